//! The ids of the host's users and groups, from its `/etc/passwd` and `/etc/group`.
//!
//! ```no_run
//! use nzbox_sdk::{accounts, files};
//!
//! let group = accounts::group_id("media").ok_or(std::io::ErrorKind::NotFound)?;
//! files::set_owner("/library/Film.mkv", None, Some(group))?;
//! # Ok::<(), std::io::Error>(())
//! ```

#[cfg(target_family = "wasm")]
use crate::bindings::host::owners;

/// The id of the user with this name.
pub fn user_id(name: &str) -> Option<u32> {
    #[cfg(target_family = "wasm")]
    return owners::users().into_iter().find(|user| user.name == name).map(|user| user.id);
    #[cfg(not(target_family = "wasm"))]
    id_in("/etc/passwd", name)
}

/// The id of the group with this name.
pub fn group_id(name: &str) -> Option<u32> {
    #[cfg(target_family = "wasm")]
    return owners::groups().into_iter().find(|group| group.name == name).map(|group| group.id);
    #[cfg(not(target_family = "wasm"))]
    id_in("/etc/group", name)
}

#[cfg(not(target_family = "wasm"))]
fn id_in(file: &str, name: &str) -> Option<u32> {
    String::from_utf8_lossy(&std::fs::read(file).ok()?).lines().find_map(|line| {
        let mut fields = line.split(':');
        fields.next().filter(|first| *first == name).and(fields.nth(1)?.parse().ok())
    })
}
