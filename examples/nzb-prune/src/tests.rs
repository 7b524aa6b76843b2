use std::fs::{self, File};
use std::time::{Duration, SystemTime};

use nzbox_sdk::testing::Test;
use tempfile::TempDir;

use crate::EXTENSION;

const AGES_IN_DAYS: [(&str, u64); 4] =
    [("old.nzb.queued", 91), ("tv/old.zip.processed", 400), ("new.nzb.queued", 89), ("old.nzb", 400)];

fn incoming_folder() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("tv")).unwrap();
    for (name, days) in AGES_IN_DAYS {
        File::create(folder.path().join(name))
            .unwrap()
            .set_modified(SystemTime::now() - Duration::from_hours(24 * days))
            .unwrap();
    }
    folder
}

fn left(folder: &TempDir) -> Vec<&'static str> {
    AGES_IN_DAYS.iter().map(|(name, _)| *name).filter(|name| folder.path().join(name).exists()).collect()
}

#[test]
fn removes_only_old_leftovers_and_follows_no_link() {
    let (folder, outside) = (incoming_folder(), incoming_folder());
    std::os::unix::fs::symlink(&outside, folder.path().join("link")).unwrap();
    assert_eq!(Test::scheduler().variable("NZBOP_NZBDIR", folder.path()).run(EXTENSION).exit_code, 93);
    assert_eq!(left(&folder), ["new.nzb.queued", "old.nzb"]);
    assert_eq!(left(&outside).len(), 4);
}

#[test]
fn the_preview_removes_nothing() {
    let folder = incoming_folder();
    let report = Test::command("Preview").option("Folder", folder.path()).option("KeepDays", "1").run(EXTENSION);
    assert_eq!(report.log.last().unwrap(), "[INFO] Files to remove: 3");
    assert_eq!(left(&folder).len(), 4);
}

#[test]
fn an_empty_folder_option_is_an_error() {
    let report = Test::scheduler().option("Folder", "").run(EXTENSION);
    assert_eq!(report.log, ["[ERROR] Option Folder is \"\": use an absolute path"]);
}
