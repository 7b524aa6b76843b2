//! Undo data in format 1. The `journal-*.json` files list what a finished and a killed run left on the disks.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, CWD, Timestamps, utimensat};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{history, recorded};
use crate::support::{CommandExt, World, is_undo_data, snapshot, write};

struct Remains {
    world: World,
    other: TempDir,
}

impl Remains {
    /// `moment` is "before" or "after" the run.
    fn new(file: &str, moment: &str) -> Self {
        let world = World::new();
        let other = world.other_disk();
        fs::remove_dir(&world.download).unwrap();
        let listed = recorded(&format!("journal-{file}"));
        let listed =
            listed.replace("$ROOT", world.root.to_str().unwrap()).replace("$OTHER", other.path().to_str().unwrap());
        let mut by_inode = HashMap::new();
        for (path, file) in listed.parse::<Value>().unwrap()[moment].as_object().unwrap() {
            let first_name = file["inode"].as_u64().map(|inode| by_inode.entry(inode).or_insert(path.clone()));
            if let Some(target) = file["target"].as_str() {
                symlink(target, path).unwrap();
                let time = Duration::from_nanos(file["modified"].as_u64().unwrap()).try_into().unwrap();
                let times = Timestamps { last_access: time, last_modification: time };
                utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
                continue;
            } else if let Some(first_name) = first_name.filter(|first_name| *first_name != path) {
                fs::hard_link(first_name, path).unwrap();
            } else if let Some(text) = file["text"].as_str() {
                let time = SystemTime::UNIX_EPOCH + Duration::from_nanos(file["modified"].as_u64().unwrap());
                File::open(write(path, text)).unwrap().set_modified(time).unwrap();
            } else {
                fs::create_dir_all(path).unwrap();
            }
            let mode = u32::from_str_radix(file["mode"].as_str().unwrap(), 8).unwrap();
            fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
        }
        Self { world, other }
    }

    fn state(&self) -> [BTreeMap<PathBuf, String>; 2] {
        [&self.world.root.join("dst"), self.other.path()]
            .map(|root| snapshot(root, true).into_iter().filter(|(path, _)| !is_undo_data(&root.join(path))).collect())
    }
}

#[test]
fn a_finished_run_is_undone_and_redone() {
    let remains = Remains::new("finished.json", "after");
    let (world, after) = (&remains.world, remains.state());
    assert_eq!(history(world)[0]["can_undo"], true);
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert_eq!(remains.state(), Remains::new("finished.json", "before").state());
    world.nzbox(&["redo"]).finish().expect_code(0);
    assert_eq!(remains.state(), after);
}

#[test]
fn a_finished_run_is_not_undone_over_later_changes() {
    for name in ["edited2", "new/file", "replaced"] {
        let remains = Remains::new("finished.json", "after");
        write(remains.world.root.join("dst/Renamed").join(name), "the user's own");
        let meddled = remains.state();
        remains.world.nzbox(&["undo"]).finish().expect_code(1).expect_text("has changed");
        assert_eq!(remains.state(), meddled);
    }
}

#[test]
fn a_killed_run_is_recovered() {
    let remains = Remains::new("killed.json", "after");
    remains.world.probe(json!([]), &["--kind", "scheduler"]);
    assert_eq!(remains.state(), Remains::new("killed.json", "before").state());
    let run = history(&remains.world).remove(1);
    assert!(run["fate"] == "rolled-back" && run["changes"] != json!([]), "{run}");
}
