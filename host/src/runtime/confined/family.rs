//! The processes of one run, as `/proc` shows them: the keeper's descendants.

use std::collections::HashMap;
use std::fs::Metadata;

use rustix::process::Pid;

use super::call::read_start;

#[derive(Clone, Copy)]
pub(super) struct Family {
    pub(super) keeper: Pid,
}

#[derive(Clone, Copy)]
pub(super) struct Process {
    pub(super) id: Pid,
    /// One that is alive. Once the first has ended, `/proc` shows no memory or descriptor under its id.
    pub(super) thread: Pid,
    parent: i32,
    pub(super) group: i32,
    pub(super) threads: u64,
}

impl Process {
    pub(super) fn look_up(id: i32) -> Option<Self> {
        let text = read_start(&format!("/proc/{id}/stat")).ok()?;
        // Its name comes first, in brackets, and can hold anything.
        let fields: Vec<_> = text.rsplit_once(") ")?.1.split(' ').take(18).collect();
        let (parent, group) = (fields.get(1)?.parse().ok()?, fields.get(2)?.parse().ok()?);
        let (id, threads) = (Pid::from_raw(id)?, fields.get(17)?.parse().ok()?);
        let other_thread = || {
            let mut names = std::fs::read_dir(format!("/proc/{id}/task")).ok()?.flatten().map(|it| it.file_name());
            names.find_map(|name| Pid::from_raw(name.to_str()?.parse().ok()?).filter(|it| *it != id))
        };
        let thread = (fields[0] == "Z" && threads > 1).then(other_thread).flatten().unwrap_or(id);
        Some(Self { id, thread, parent, group, threads })
    }

    /// What its descriptors are open on.
    pub(super) fn open_files(&self) -> impl Iterator<Item = Metadata> + use<> {
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", self.thread)).into_iter().flatten();
        descriptors.filter_map(|entry| entry.ok()?.path().metadata().ok())
    }

    /// What it holds in memory that no file backs. After a fork, both processes count the same pages.
    pub(super) fn memory_bytes(&self) -> u64 {
        self.sum_in("status", ["RssAnon:", "RssShmem:", "VmSwap:"]).unwrap_or_default()
    }

    /// Its share of that, which takes longer to find out.
    fn shared_out_memory_bytes(&self) -> u64 {
        self.sum_in("smaps_rollup", ["Pss_Anon:", "Pss_Shmem:", "SwapPss:"]).unwrap_or_else(|| self.memory_bytes())
    }

    fn sum_in(&self, file: &str, names: [&str; 3]) -> Option<u64> {
        let text = std::fs::read(format!("/proc/{}/{file}", self.thread)).ok()?;
        let kibibytes = |line: &str| {
            let value = names.iter().find_map(|name| line.strip_prefix(name))?;
            value.trim().strip_suffix(" kB")?.parse::<u64>().ok()
        };
        String::from_utf8_lossy(&text).lines().filter_map(kibibytes).reduce(u64::saturating_add).map(|sum| sum << 10)
    }
}

/// Of all these together, with each page counted once.
pub(super) fn exact_memory_bytes(members: &[Process]) -> u64 {
    let shares: HashMap<_, _> = members.iter().map(|it| (it.id.as_raw_pid(), it.shared_out_memory_bytes())).collect();
    // Until it starts its program, the child of a `vfork` shows its parent's very figures. Forks that do the same work
    // can too, but their parent is not held up. If the child has gone on meanwhile, its figures have changed.
    let is_borrowed = |member: &Process, own: u64| {
        shares.get(&member.parent) == Some(&own)
            && (is_held_up(member.parent) || member.shared_out_memory_bytes() != own)
    };
    let own = |member: &Process| shares.get(&member.id.as_raw_pid()).filter(|own| !is_borrowed(member, **own));
    members.iter().filter_map(own).sum()
}

/// Whether one of its threads is in a wait that no signal's handler can end, as for the child of a `vfork`.
fn is_held_up(process: i32) -> bool {
    let mut threads = std::fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten();
    threads.any(|thread| {
        let text = read_start(&format!("{}/stat", thread.path().display())).unwrap_or_default();
        text.rsplit_once(") ").is_some_and(|(_, fields)| fields.starts_with('D'))
    })
}

impl Family {
    pub(super) fn members(self) -> Vec<Process> {
        let mut children = HashMap::<_, Vec<_>>::new();
        let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        for process in entries.filter_map(|entry| Process::look_up(entry.file_name().to_str()?.parse().ok()?)) {
            children.entry(process.parent).or_default().push(process);
        }
        let (mut members, mut next) = (children.remove(&self.keeper.as_raw_pid()).unwrap_or_default(), 0);
        while let Some(member) = members.get(next) {
            members.extend(children.remove(&member.id.as_raw_pid()).unwrap_or_default());
            next += 1;
        }
        members
    }

    pub(super) fn includes(self, id: i32) -> bool {
        let descends = || {
            let line = std::iter::successors(Process::look_up(id), |process| Process::look_up(process.parent));
            line.take(1 << 16).any(|process| process.parent == self.keeper.as_raw_pid())
        };
        // An ancestor may end during the walk.
        descends() || descends()
    }
}
