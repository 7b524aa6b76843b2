//! Users and groups, from the system's own files. A static program can ask nothing else.

use std::fs;
use std::path::PathBuf;

use crate::base::os_text;

pub(crate) struct Account {
    pub(crate) name: String,
    pub(crate) id: u32,
    pub(crate) group: u32,
    pub(crate) folder: PathBuf,
}

pub(crate) struct Group {
    pub(crate) name: String,
    pub(crate) id: u32,
    pub(crate) members: Vec<String>,
}

fn rows<T>(file: &str, parse: impl Fn(&[&str]) -> Option<T>) -> Vec<T> {
    let bytes = fs::read(file).unwrap_or_default();
    let text = os_text::from_bytes(&bytes);
    let lines = text.lines().map(str::trim).filter(|line| !line.starts_with('#'));
    lines.filter_map(|line| parse(&line.split(':').collect::<Vec<_>>())).collect()
}

impl Account {
    pub(crate) fn all() -> Vec<Self> {
        rows("/etc/passwd", |row| {
            let [name, _, id, group, _, folder, ..] = *row else { return None };
            let (id, group) = (id.parse().ok()?, group.parse().ok()?);
            Some(Self { name: name.into(), id, group, folder: os_text::to_path(folder) })
        })
    }

    pub(crate) fn of(user: u32) -> Option<Self> {
        Self::all().into_iter().find(|account| account.id == user)
    }

    /// Its own group first.
    #[cfg(feature = "cli")]
    pub(crate) fn groups(&self) -> Vec<u32> {
        let joined = Group::all().into_iter().filter(|group| group.members.contains(&self.name));
        [self.group].into_iter().chain(joined.map(|group| group.id)).collect()
    }
}

impl Group {
    pub(crate) fn all() -> Vec<Self> {
        rows("/etc/group", |row| {
            let [name, _, id, members] = *row else { return None };
            let members = members.split(',').filter(|name| !name.is_empty()).map(String::from).collect();
            Some(Self { name: name.into(), id: id.parse().ok()?, members })
        })
    }
}

/// Whether other programs also find accounts elsewhere, such as in LDAP.
pub(crate) fn has_other_sources() -> bool {
    let is_local = |word: &str| ["files", "compat", "systemd"].contains(&word) || word.starts_with('[');
    let sources = rows("/etc/nsswitch.conf", |row| match *row {
        ["passwd" | "group", sources] => Some(sources.split('#').next()?.split_whitespace().all(is_local)),
        _ => None,
    });
    sources.contains(&false)
}
