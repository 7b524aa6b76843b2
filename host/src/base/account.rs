//! A user's entry in the system's own files.

use std::fs;
use std::path::PathBuf;

use crate::base::os_text;

#[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only the command line takes on groups"))]
pub(crate) struct Account {
    name: String,
    pub(crate) group: u32,
    pub(crate) folder: PathBuf,
}

fn rows(file: &str) -> Vec<Vec<String>> {
    let bytes = fs::read(file).unwrap_or_default();
    os_text::from_bytes(&bytes).lines().map(|line| line.split(':').map(String::from).collect()).collect()
}

impl Account {
    pub(crate) fn of(user: u32) -> Option<Self> {
        rows("/etc/passwd").iter().find_map(|row| match &row[..] {
            [name, _, id, group, _, folder, ..] if id.parse() == Ok(user) => {
                Some(Self { name: name.clone(), group: group.parse().ok()?, folder: os_text::to_path(folder) })
            }
            _ => None,
        })
    }

    /// Its own group first.
    #[cfg(feature = "cli")]
    pub(crate) fn groups(&self) -> Vec<u32> {
        let joined = rows("/etc/group").into_iter().filter_map(|row| match &row[..] {
            [_, _, id, members] if members.split(',').any(|name| name == self.name) => id.parse().ok(),
            _ => None,
        });
        [self.group].into_iter().chain(joined).collect()
    }
}
