use std::fs;

use nzbox_sdk::testing::Test;
use tempfile::TempDir;

use crate::{EXTENSION, list_files};

const MB: u64 = 1 << 20;

fn download(files: &[(&str, u64)]) -> TempDir {
    let root = tempfile::tempdir().unwrap();
    for (name, size) in files {
        let path = root.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::File::create(path).unwrap().set_len(*size).unwrap();
    }
    root
}

fn left(root: &TempDir) -> Vec<String> {
    list_files(root.path()).unwrap().iter().map(|file| file.path.display().to_string()).collect()
}

#[test]
fn removes_junk_samples_and_emptied_folders() {
    let root = download(&[
        ("movie.mkv", 900 * MB),
        ("movie.sample.mkv", 20 * MB),
        ("Sample/x.mkv", 20 * MB),
        ("movie.NFO", 1),
        ("movie.sfv", 1),
        ("a/b/site.url", 1),
        ("Subs/en.srt", 1),
    ]);
    fs::create_dir(root.path().join("was-empty")).unwrap();

    let report = Test::post_process(&root).run(EXTENSION);

    assert_eq!(left(&root), ["Subs/en.srt", "movie.mkv"]);
    assert!(!root.path().join("Sample").exists() && !root.path().join("a").exists());
    assert!(root.path().join("was-empty").exists());
    assert!(report.log.contains(&"[INFO] Removed Sample/x.mkv (sample)".to_owned()));
    assert_eq!(report.directives, ["NZBPR_CleanupRemoved=5"]);
    assert_eq!(report.exit_code, 93);
}

#[test]
fn videos_with_sample_in_their_title_survive() {
    for files in [
        &[("The.Sample.2020.mkv", 50 * MB)][..],
        &[("Show.E01.Blood.Sample.mkv", 150 * MB), ("Show.E02.mkv", 160 * MB)],
        &[("Free.Sample.mkv", 700 * MB), ("Other.mkv", 4000 * MB)],
        &[("Sampler.mkv", MB), ("film.mkv", 900 * MB), ("sample.flac", MB)],
    ] {
        let root = download(files);
        assert_eq!(Test::post_process(&root).run(EXTENSION).directives, ["NZBPR_CleanupRemoved=0"], "{files:?}");
    }
}

#[test]
fn options_choose_what_goes() {
    let root = download(&[
        ("a.mkv", 9 * MB),
        ("sample.mkv", 1),
        ("a.nfo", 1),
        ("x/a.txt", 1),
        ("Docs/b.txt", 1),
        ("y/read.txt", 1),
    ]);
    Test::post_process(&root)
        .option("JunkEndings", " *.TXT ,")
        .option("Keep", "docs/*, READ.*")
        .option("RemoveSamples", "No")
        .option("RemoveEmptyFolders", "no")
        .run(EXTENSION);
    assert_eq!(left(&root), ["Docs/b.txt", "a.mkv", "a.nfo", "sample.mkv", "y/read.txt"]);
    assert!(root.path().join("x").exists());
}

#[test]
fn skips_a_failed_a_missing_and_an_all_junk_download() {
    let root = download(&[("a.mkv", 1), ("a.url", 1)]);
    assert_eq!(Test::post_process(&root).variable("NZBPP_TOTALSTATUS", "FAILURE").run(EXTENSION).exit_code, 95);
    assert_eq!(Test::post_process(root.path().join("gone")).run(EXTENSION).exit_code, 95);
    assert_eq!(Test::post_process(&root).option("JunkEndings", "mkv, url").run(EXTENSION).exit_code, 95);
    assert_eq!(left(&root), ["a.mkv", "a.url"]);
}

#[test]
fn never_follows_a_link() {
    let (root, outside) = (download(&[("a.mkv", 1)]), download(&[("b.url", 1)]));
    std::os::unix::fs::symlink(&outside, root.path().join("link")).unwrap();
    assert_eq!(Test::post_process(&root).run(EXTENSION).directives, ["NZBPR_CleanupRemoved=0"]);
    assert_eq!(left(&outside), ["b.url"]);
}
