use std::fs;
use std::path::Path;

use nzbox_sdk::testing::Test;
use tempfile::TempDir;

use crate::{EXTENSION, list_files};

/// Sizes are in megabytes.
fn tree(files: &[(&str, u64)]) -> TempDir {
    let root = tempfile::tempdir().unwrap();
    for (name, size) in files {
        let path = root.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::File::create(path).unwrap().set_len(size << 20).unwrap();
    }
    root
}

fn download(root: &TempDir, name: &str) -> Test {
    Test::post_process(root.path().join("dl")).variable("NZBPP_NZBNAME", name).variable("NZBOP_DESTDIR", root.path())
}

fn listing(root: &TempDir) -> Vec<String> {
    let relative = |path: &Path| path.strip_prefix(root).unwrap().display().to_string();
    let mut paths: Vec<_> = list_files(root.path()).unwrap().iter().map(|file| relative(&file.path)).collect();
    paths.sort();
    paths
}

#[test]
fn sorts_a_pack_with_its_subtitles() {
    let root = tree(&[
        ("dl/show.s01e01.mkv", 300),
        ("dl/Subs/show.s01e01.en.srt", 0),
        ("dl/Show.S02E01/x.mp4", 300),
        ("dl/show.s01e03.sample.mkv", 60),
        ("dl/show.s01e04.mkv", 1),
    ]);
    let report = download(&root, "Show.Pack").run(EXTENSION);
    assert_eq!(
        listing(&root),
        [
            "dl/show.s01e03.sample.mkv",
            "dl/show.s01e04.mkv",
            "series/Show/Season 01/Show - S01E01.en.srt",
            "series/Show/Season 01/Show - S01E01.mkv",
            "series/Show/Season 02/Show - S02E01.mp4",
        ]
    );
    let show = root.path().join("series/Show");
    assert_eq!(report.directives, [format!("FINALDIR={0}/Season 01|{0}/Season 02", show.display())]);
    assert_eq!(report.exit_code, 93);
}

#[test]
fn only_the_main_video_takes_the_downloads_name() {
    let root = tree(&[("dl/a8f3.mkv", 4000), ("dl/bonus.avi", 200)]);
    download(&root, "Film.2020.1080p").run(EXTENSION);
    assert_eq!(listing(&root), ["dl/bonus.avi", "movies/Film (2020)/Film (2020).mkv"]);

    let root = tree(&[("dl/a.mkv", 700), ("dl/b.mkv", 690)]);
    assert_eq!(download(&root, "Film.2020").run(EXTENSION).exit_code, 95);
}

#[test]
fn never_overwrites() {
    let root = tree(&[("dl/Film.2020.mkv", 900), ("dl/Film.2020.srt", 0), ("movies/Film (2020)/Film (2020).mkv", 1)]);
    let before = listing(&root);
    let report = download(&root, "Film.2020").run(EXTENSION);
    assert_eq!(listing(&root), before);
    assert!(report.log[0].starts_with("[WARNING] Left ") && report.directives.is_empty());
}

#[test]
fn moves_nothing_when_it_should_not_or_cannot() {
    let root = tree(&[("dl/Film.2020.mkv", 900), ("file", 0)]);
    let test = || download(&root, "Film.2020");
    for (test, exit_code) in [
        (test().variable("NZBPP_TOTALSTATUS", "WARNING"), 95),
        (test().option("Categories", "tv"), 95),
        (test().option("MoviesDir", ""), 95),
        (test().option("MoviesDir", "movies"), 94),
        (test().option("MoviesDir", root.path().join("file")), 94),
    ] {
        assert_eq!(test.run(EXTENSION).exit_code, exit_code);
        assert_eq!(listing(&root), ["dl/Film.2020.mkv", "file"]);
    }
}
