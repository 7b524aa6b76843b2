use std::io::Cursor;

use nzbox_sdk::QueueEvent;
use nzbox_sdk::testing::Test;

use crate::{EXTENSION, rar};

const VIDEO: &str = "Film.2020.1080p-GRP";
const SOFTWARE: &str = "Editor.v2";

/// Each member holds 130 bytes, which takes two bytes to write down in RAR 5.
fn rar4(names: &[&str]) -> Vec<u8> {
    let mut archive = b"Rar!\x1a\x07\x00\0\0\x73\0\0\x0d\0\0\0\0\0\0\0".to_vec();
    for name in names {
        let length = name.len() as u8;
        let header = [&[0, 0, 0x74, 0, 0x80, 32 + length, 0, 130, 0, 0, 0][..], &[0; 15], &[length, 0, 0, 0, 0, 0]];
        archive.extend([&header.concat(), name.as_bytes(), &[0xff; 130]].concat());
    }
    archive
}

fn rar5(names: &[&str]) -> Vec<u8> {
    let mut archive = b"Rar!\x1a\x07\x01\x00\0\0\0\0\x03\x01\0\0".to_vec();
    for name in names {
        let length = name.len() as u8;
        let header = [0, 0, 0, 0, 15 + length, 2, 2, 0x82, 1, 4, 0x82, 1, 0, 0, 0, 0, 0, 0, 1, length];
        archive.extend([&header, name.as_bytes(), &[0xff; 130]].concat());
    }
    archive
}

fn is_marked(download: &str, (name, contents): (&str, &[u8]), adjust: impl Fn(Test) -> Test) -> bool {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(name), contents).unwrap();
    let test = Test::queue(QueueEvent::FileDownloaded, &folder).variable("NZBNA_NZBNAME", download);
    let report = adjust(test).run(EXTENSION);
    assert_eq!(report.exit_code, 93);
    report.directives.contains(&"MARK=BAD".to_owned())
}

#[test]
fn a_program_is_a_fake_only_where_a_video_is_expected() {
    assert!(is_marked(VIDEO, ("Codec.EXE", b""), |test| test));
    assert!(is_marked(SOFTWARE, ("setup.exe", b""), |test| test.variable("NZBNA_CATEGORY", "movies")));
    assert!(!is_marked(SOFTWARE, ("setup.exe", b"MZ"), |test| test));
    assert!(!is_marked(VIDEO, ("Codec.EXE", b""), |test| test.option("HarmlessFiles", "codec.exe")));
    assert!(!is_marked(VIDEO, ("film.mkv", b"\x1a\x45\xdf\xa3"), |test| test));
}

#[test]
fn a_program_that_poses_as_a_video_is_always_a_fake() {
    assert!(is_marked(SOFTWARE, ("film.mkv.lnk", b""), |test| test));
    assert!(is_marked(SOFTWARE, ("film.mkv", b"MZ\x90"), |test| test));
}

#[test]
fn looks_into_archives_whatever_their_name() {
    for archive in [rar4, rar5] {
        assert!(is_marked(VIDEO, ("a8f3", &archive(&["film.mkv", "x\\play.exe"])), |test| test));
        assert!(!is_marked(VIDEO, ("a.rar", &archive(&["film.mkv", "film.nfo"])), |test| test));
    }
}

#[test]
fn a_cut_or_damaged_archive_is_listed_as_far_as_it_goes() {
    for archive in [rar4(&["a", "b"]), rar5(&["a", "b"])] {
        assert_eq!(rar::names(Cursor::new(&archive)).unwrap(), ["a", "b"]);
        for index in 0..archive.len() {
            let listed = rar::names(Cursor::new(&archive[..index])).unwrap().concat();
            assert!("ab".starts_with(&listed));
            let mut damaged = archive.clone();
            damaged[index] = !damaged[index];
            assert!(rar::names(Cursor::new(damaged)).is_ok());
        }
    }
}

#[test]
fn a_folder_that_does_not_exist_yet_is_fine() {
    let parent = tempfile::tempdir().unwrap();
    let report = Test::queue(QueueEvent::NzbDownloaded, parent.path().join(VIDEO)).run(EXTENSION);
    assert_eq!((report.exit_code, report.log.len()), (93, 0));
}
