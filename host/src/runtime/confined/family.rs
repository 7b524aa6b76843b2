//! The processes of one run, as `/proc` shows them: the keeper's descendants.

use std::collections::HashMap;

use rustix::process::Pid;

use super::call::read_start;

#[derive(Clone, Copy)]
pub(super) struct Family {
    pub(super) keeper: Pid,
}

#[derive(Clone, Copy)]
pub(super) struct Process {
    pub(super) id: Pid,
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
        Some(Self { id: Pid::from_raw(id)?, parent, group, threads: fields.get(17)?.parse().ok()? })
    }

    /// What it holds in memory that no file backs.
    pub(super) fn memory_bytes(&self) -> u64 {
        let status = std::fs::read(format!("/proc/{}/status", self.id)).unwrap_or_default();
        let kibibytes = |line: &str| {
            let value = ["RssAnon:", "RssShmem:", "VmSwap:"].iter().find_map(|name| line.strip_prefix(name))?;
            value.trim().strip_suffix(" kB")?.parse::<u64>().ok()
        };
        String::from_utf8_lossy(&status).lines().filter_map(kibibytes).sum::<u64>() << 10
    }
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

    pub(super) fn ids(self) -> Vec<Pid> {
        self.members().iter().map(|member| member.id).collect()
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
