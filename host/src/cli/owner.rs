//! Root acts as the user whose home it works in. Files of root's in there would lock the daemon out.

use std::io;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::Path;

use crate::base::account::Account;
use crate::base::error::IoContext;
use crate::policy::is_system_folder;
use crate::run::history;
use crate::store::home::{Home, create_private_dir};
use crate::{Config, Result};

/// Gives the user that this process has become, if any. Call it before there is a second thread.
/// `is_named` says that the operator, and not the config, has chosen the home.
pub(super) fn become_owner(home: &Home, config: &Config, is_named: bool) -> Result<Option<u32>> {
    if !rustix::process::geteuid().is_root() {
        return Ok(None);
    }
    let (home, queue_dir) = (home.path(), config.known_folder("QueueDir"));
    let own = |path: &Path| path.symlink_metadata().ok();
    let link = home.ancestors().filter_map(own).find(|it| it.is_symlink() && it.uid() != 0);
    // An empty folder that root has made says where the home is to be, and not whose it is.
    let is_unclaimed = link.is_none()
        && own(home).is_some_and(|it| it.is_dir() && it.uid() == 0)
        && home.read_dir().is_ok_and(|mut names| names.next().is_none());
    let above = home.ancestors().skip(1);
    let places = (!is_unclaimed).then_some(home).into_iter().chain(queue_dir.as_deref()).chain(above);
    // A daemon that runs as root has made the history. But a user's link must not lead root anywhere.
    let is_roots = own(&home.join(history::FOLDER)).is_some_and(|it| it.is_dir() && it.uid() == 0);
    let nearest = places.into_iter().find_map(|it| it.metadata().ok()).filter(|it| it.uid() != 0 && !is_roots);
    let Some(found) = link.or(nearest) else { return Ok(None) };
    let (user, account) = (found.uid(), Account::of(found.uid()));
    let groups = account.as_ref().map_or(vec![found.gid()], Account::groups);
    // The daemon's user may not be able to make it there.
    let is_roots_to_make =
        !home.exists() && home.parent().is_some_and(|above| above.metadata().is_ok_and(|it| it.uid() == 0));
    // The daemon's user may have written the config.
    if (is_unclaimed || is_roots_to_make) && (is_named || !home.parent().is_some_and(is_system_folder)) {
        create_private_dir(home).and_then(|()| lchown(home, Some(user), Some(groups[0]))).cannot("create", home)?;
    }
    // If the home was found by way of root's own `~`, that has to stay.
    let is_by_tilde = std::env::home_dir().is_some_and(|own| own.parent().is_some() && home.starts_with(own));
    let folder = account.map(|account| account.folder).filter(|_| !is_by_tilde);
    switch(user, &groups, folder.as_deref()).cannot("act as the owner of", home)?;
    Ok(Some(user))
}

#[expect(unsafe_code)]
fn switch(user: u32, groups: &[u32], folder: Option<&Path>) -> io::Result<()> {
    // SAFETY: the pointer is good for that many groups, and no other thread is there to read the environment.
    let has_switched = unsafe {
        folder.inspect(|folder| std::env::set_var("HOME", folder));
        libc::setgroups(groups.len() as _, groups.as_ptr()) == 0
            && libc::setgid(groups[0]) == 0
            && libc::setuid(user) == 0
    };
    if has_switched { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Until this, the process's entries in /proc stay root's, and its new user cannot trace it.
pub(super) fn open_up() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::Dumpable);
}
