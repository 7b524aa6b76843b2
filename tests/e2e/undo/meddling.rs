//! Another program changes the tree during a run, between the run and its undo, and after a kill.
//!
//! Each piece of content is a token that is found nowhere else. None may be lost, unless that program destroyed it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use proptest::prelude::*;
use proptest::test_runner::TestCaseError;
use rustix::process::Signal;
use serde::Serialize;
use serde_json::{Value, json};

use super::{Paused, history, wait_for_runs};
use crate::support::disks::{Mount, has_own_mounts};
use crate::support::stage::{Disks, Stage, check, relative, steps};
use crate::support::{CommandExt, entries_below, is_undo_data, write};

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
enum Act {
    Create,
    Replace,
    Overwrite,
    Append,
    Delete,
    Rename,
    MakeFolder,
}

/// An act, and its two places, each in the download or in the library.
type Meddling = (Act, [(bool, String); 2]);

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
enum End {
    Undo,
    Cancel,
    KillGroup,
    KillAll,
}

fn meddlings() -> impl Strategy<Value = Vec<Meddling>> {
    use Act::*;
    let act = prop::sample::select(vec![Create, Create, Replace, Overwrite, Append, Delete, Rename, MakeFolder]);
    let place = (prop::bool::weighted(0.3), relative());
    prop::collection::vec((act, [place.clone(), place]), 0..6)
}

fn tokens_in(path: &Path) -> BTreeSet<String> {
    let files: Vec<_> = entries_below(path).iter().map(fs::DirEntry::path).chain([path.into()]).collect();
    let files = files.iter().filter(|file| file.symlink_metadata().is_ok_and(|it| it.is_file()));
    let mut tokens = BTreeSet::new();
    for text in files.filter_map(|file| Some(String::from_utf8_lossy(&fs::read(file).ok()?).into_owned())) {
        tokens.extend(text.split('<').filter_map(|rest| Some(format!("<{}>", rest.get(..7)?.strip_suffix('>')?))));
    }
    tokens
}

#[derive(Default)]
struct Meddler {
    given: usize,
    /// The tokens that must still be somewhere.
    owed: BTreeSet<String>,
    /// Those written since the guest's last step, which must still be just where they were put.
    placed: BTreeMap<String, PathBuf>,
}

impl Meddler {
    fn token(&mut self) -> String {
        self.given += 1;
        format!("<T{:05}>", self.given)
    }

    /// An act that fails, because the tree is not as it needs, is no act.
    fn meddle(&mut self, stage: &Stage, (act, places): &Meddling) {
        let [path, other] =
            places.clone().map(|(is_library, relative)| stage.roots()[usize::from(is_library)].join(relative));
        if [&path, &other].iter().any(|path| path.ancestors().any(Path::is_symlink)) {
            return;
        }
        let (token, present) = (self.token(), tokens_in(&path));
        let write_with = |options: &mut fs::OpenOptions, path: &Path| options.open(path)?.write_all(token.as_bytes());
        let done = match act {
            Act::Create => write_with(File::options().write(true).create_new(true), &path),
            Act::Append => write_with(File::options().append(true), &path),
            Act::Overwrite => write_with(File::options().write(true).truncate(true), &path),
            Act::Replace if path.is_file() => fs::rename(write(path.with_extension("part"), &token), &path),
            Act::Delete => fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path)),
            Act::Rename if !other.exists() => fs::rename(&path, &other),
            Act::MakeFolder => fs::create_dir(&path),
            _ => return,
        };
        if done.is_err() {
            return;
        }
        if matches!(act, Act::Replace | Act::Overwrite | Act::Delete) {
            self.owed.retain(|token| !present.contains(token));
        }
        self.placed.retain(|token, place| tokens_in(place).contains(token));
        if matches!(act, Act::Create | Act::Append | Act::Overwrite | Act::Replace) {
            self.owed.insert(token.clone());
            self.placed.insert(token, path);
        }
    }

    fn check(&self, stage: &Stage, when: &str) -> Result<(), TestCaseError> {
        let places = stage.world.undo_places();
        let kept = places.iter().flat_map(|place| entries_below(place)).map(|entry| entry.path());
        let everywhere =
            kept.filter(|path| is_undo_data(path) && !path.is_dir()).chain(stage.roots().map(PathBuf::from));
        let found: BTreeSet<_> = everywhere.flat_map(|path| tokens_in(&path)).collect();
        prop_assert_eq!(self.owed.difference(&found).collect::<Vec<_>>(), Vec::<&String>::new(), "lost {}", when);
        for (token, place) in &self.placed {
            prop_assert!(tokens_in(place).contains(token), "{} is no longer in {:?} {}", token, place, when);
        }
        Ok(())
    }
}

/// Puts whole files under new names into any folder, as fast as it can, until `is_over`. Gives their tokens.
fn keep_adding(stage: &Stage, is_over: &AtomicBool) -> Vec<String> {
    let mut added = Vec::new();
    for (number, root) in
        (0..2000).zip(stage.roots().into_iter().cycle()).take_while(|_| !is_over.load(Ordering::Relaxed))
    {
        let (token, folder) = (format!("<R{number:05}>"), root.join(["", "a", "c", "d", "b"][number % 5]));
        let whole = write(root.with_extension("part"), &token);
        if !folder.is_symlink() && fs::rename(whole, folder.join(format!("new-{number}"))).is_ok() {
            added.push(token);
        }
        std::thread::sleep(std::time::Duration::from_millis(3));
    }
    added
}

type Story = (Vec<(Vec<Value>, Vec<Meddling>)>, End, Vec<Meddling>, bool);

fn nothing_is_lost(disks: &Disks, (rounds, end, afterwards, is_racing): Story) -> Result<(), TestCaseError> {
    let mut meddler = Meddler::default();
    let stage = Stage::new(disks, |_, size| {
        let token = meddler.token();
        meddler.owed.insert(token.clone());
        (token + &".".repeat(size)).into()
    });
    let (world, signals) = (&stage.world, stage.world.root.join("signals"));
    fs::create_dir(&signals).unwrap();
    let go = |round: usize| signals.join(round.to_string());
    let pause =
        |(round, (steps, _)): (usize, &(Vec<Value>, _))| [steps.clone(), vec![json!(["wait-for", go(round)])]].concat();
    let steps: Vec<_> = rounds.iter().enumerate().flat_map(pause).collect();
    // Something to record, so that the run is in the history however it ends.
    let steps = [vec![json!(["create", "$NZBOP_TEMPDIR/begun"])], steps].concat();

    // While this program acts at a pause, nothing else does. The racing one stops for that.
    let racing = |work: &mut dyn FnMut()| {
        let is_over = AtomicBool::new(!is_racing);
        std::thread::scope(|scope| {
            let adder = scope.spawn(|| keep_adding(&stage, &is_over));
            work();
            is_over.store(true, Ordering::Relaxed);
            adder.join().unwrap()
        })
    };
    let mut run = None;
    for (round, (_, meddlings)) in rounds.iter().enumerate() {
        meddler.placed.clear();
        meddler.owed.extend(racing(&mut || match &mut run {
            None => {
                run = Some(Paused::start(&mut stage.command(
                    crate::support::Probe::Sandboxed,
                    &steps,
                    &["--allow-read", "signals"],
                )))
            }
            Some(run) => (write(go(round - 1), ""), run.next_pause()).1,
        }));
        meddlings.iter().for_each(|meddling| meddler.meddle(&stage, meddling));
    }
    meddler.owed.extend(racing(&mut || {
        let run = run.take().unwrap();
        match end {
            End::Undo => drop((write(go(rounds.len() - 1), ""), run.end())),
            End::Cancel => drop((run.process.signal(Signal::TERM), run.end())),
            End::KillGroup => drop((run.kill_group(), wait_for_runs(world, 1))),
            End::KillAll => run.kill_all(),
        }
    }));
    meddler.check(&stage, "when the run has ended")?;

    afterwards.iter().for_each(|meddling| meddler.meddle(&stage, meddling));
    let mut said = String::new();
    meddler.owed.extend(racing(&mut || {
        said = match end {
            End::Undo => world.nzbox(&["undo"]).finish().stderr,
            _ => world.probe(json!([]), &["--kind", "scheduler"])["log"].to_string(),
        }
    }));
    let first = history(world).pop().unwrap();
    meddler.check(&stage, &format!("after the way back: {said} {}", first["log"]))?;
    prop_assert_ne!(&first["fate"], "rollback-unfinished", "{}", said);

    // Whatever the way back has set aside, a redo can try to bring out, and that loses nothing either.
    world.nzbox(&["redo", super::id(&first)]).finish();
    meddler.check(&stage, "after the redo")
}

fn check_on(disks: Disks, cases: u64) {
    let end = prop::sample::select(vec![End::Undo, End::Cancel, End::KillGroup, End::KillAll]);
    let rounds = prop::collection::vec((steps(&[0, 3, 20], 25), meddlings()), 1..4);
    check(cases, (rounds, end, meddlings(), prop::bool::weighted(0.3)), |story| nothing_is_lost(&disks, story));
}

#[test]
fn on_two_disks() {
    check_on(Disks::plain(), 40);
}

#[test]
fn on_pools_as_an_ordinary_user() {
    if has_own_mounts() {
        for options in ["", "category.create=mfs,use_ino"] {
            check_on(Disks::shared(|folder| vec![Mount::pool(folder.join("pool"), options)]), 12);
        }
    }
}

#[test]
fn on_bindfs_and_a_bind_mount_as_an_ordinary_user() {
    if has_own_mounts() {
        let mount = |folder: &Path| {
            vec![Mount::bind(&folder.join("disk"), folder.join("downloads")), Mount::bindfs(folder.join("library"), "")]
        };
        check_on(Disks::shared(mount), 12);
    }
}
