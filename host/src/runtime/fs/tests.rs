//! The timer that settles a scheduler extension's changes. A real one waits five minutes.

use std::time::Instant;

use super::journal::{Extent, Keeps, Retention, holdings};
use super::*;
use crate::runtime::{Limits, Refusal, Sink, Stream};

struct Nowhere;

impl Sink for Nowhere {
    fn write(&mut self, _: Stream, _: &[u8]) {}

    fn refused(&mut self, _: Refusal) {}
}

pub(crate) fn silent() -> Output {
    Output(Arc::new(Mutex::new(Nowhere)))
}

fn scheduler(root: &Path, settle_after: Duration) -> FileSystem {
    let plan = Plan {
        home: root.join("home"),
        run: "run".into(),
        label: serde_json::Value::Null,
        secrets: Vec::new(),
        keeps: Keeps::UndoData,
        retention: Retention { age: Duration::MAX, bytes: u64::MAX, pausing_at: 0 },
        settle_after: Some(settle_after),
        on_first_change: None,
    };
    let mounts = Mounts { mounts: vec![Mount::new(root, Role::Write)], ..Mounts::default() };
    FileSystem::new(|| mounts, Storage::Real(Box::new(plan)), Guard::new(Limits::default()), silent())
}

fn make_folder(files: &FileSystem, path: &Path) {
    files.with(|vfs| vfs.create_folder(At(ROOT, &path.to_str().unwrap()[1..]), 0o777)).unwrap();
}

#[test]
fn changes_become_final_while_the_guest_does_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().canonicalize().unwrap();
    let (files, started) = (scheduler(&root, Duration::from_millis(20)), Instant::now());
    make_folder(&files, &root.join("work"));
    while !holdings(&root.join("home")).iter().any(|holding| holding.can_undo) {
        assert!(started.elapsed() < Duration::from_secs(120), "they never settled");
        std::thread::sleep(Duration::from_millis(5));
    }
    assert!(!journal::has_running(&root.join("home")), "a kill would take nothing back");
    assert_eq!((files.finish(false).ending.extent, root.join("work").exists()), (Extent::Nothing, true));
}

#[test]
fn changes_that_have_not_settled_are_rolled_back() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().canonicalize().unwrap();
    let files = scheduler(&root, Duration::from_secs(3600));
    make_folder(&files, &root.join("work"));
    assert_eq!((files.finish(false).ending.extent, root.join("work").exists()), (Extent::Whole, false));
}
