//! Extended attributes. On Linux, ACLs are among them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;

use serde::{Deserialize, Serialize};

use crate::base::os_text;

const DEFAULT_ACL: &str = "system.posix_acl_default";

/// Names and values, with stray bytes as [`os_text`] spells them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Attributes(pub(crate) BTreeMap<String, String>);

/// Whether a guest may set it. As root, the rest could carry privileges. Those of a pool are its controls.
pub(super) fn is_harmless(name: &str) -> bool {
    (name.starts_with("user.") && !name.starts_with("user.mergerfs."))
        || (name.starts_with("system.") && name.contains("acl"))
}

impl Attributes {
    pub(super) fn add_harmless(&mut self, other: &Self) {
        self.0.extend(other.0.clone().into_iter().filter(|(name, _)| is_harmless(name)));
    }

    pub(super) fn has_privileges(&self) -> bool {
        self.0.contains_key("security.capability")
    }

    pub(super) fn drop_privileges(&mut self) {
        self.0.retain(|name, _| !["security.capability", "security.ima", "security.evm"].contains(&name.as_str()));
    }

    /// What a new folder takes over from the one that it is in.
    pub(super) fn inherited(&self) -> Self {
        Self(self.0.get_key_value(DEFAULT_ACL).map(|(name, acl)| (name.clone(), acl.clone())).into_iter().collect())
    }

    /// In a folder with a default ACL, the widest mode that something new gets. The umask then has no say.
    pub(super) fn default_mode(&self) -> Option<u32> {
        const OWNER: u8 = 0x01;
        const GROUP: u8 = 0x04;
        const MASK: u8 = 0x10;
        const OTHERS: u8 = 0x20;
        // A version, and then for each entry its tag, its rights and an id, in little-endian.
        let acl = os_text::to_bytes(self.0.get(DEFAULT_ACL)?);
        let rights = |tag| acl.get(4..)?.chunks_exact(8).find(|entry| entry[0] == tag).map(|it| u32::from(it[2] & 7));
        Some(rights(OWNER)? << 6 | rights(MASK).or(rights(GROUP))? << 3 | rights(OTHERS)?)
    }
}

#[cfg(any(target_os = "linux", target_os = "macos"))]
impl Attributes {
    /// A disk that has none gives none.
    pub(super) fn of(file: &File) -> io::Result<Self> {
        use rustix::buffer::spare_capacity;
        use rustix::io::Errno;

        // Linux allows no more for a value, or for all names together.
        let (mut names, mut value) = (Vec::with_capacity(64 << 10), Vec::with_capacity(64 << 10));
        match rustix::fs::flistxattr(file, spare_capacity(&mut names)) {
            Ok(_) | Err(Errno::NOTSUP | Errno::NOSYS) => {}
            Err(error) => return Err(error.into()),
        }
        let mut attributes = Self::default();
        for name in names.split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
            value.clear();
            if rustix::fs::fgetxattr(file, name, spare_capacity(&mut value)).is_ok() {
                attributes.0.insert(os_text::from_bytes(name).into(), os_text::from_bytes(&value).into());
            }
        }
        Ok(attributes)
    }

    /// Leaves the file with just these. It goes on after a failure, and gives the first.
    pub(super) fn give_to(&self, file: &File) -> io::Result<()> {
        let (present, mut result) = (Self::of(file)?, Ok(()));
        // The system puts labels of its own on new files.
        for name in present.0.keys().filter(|name| !self.0.contains_key(*name) && !name.starts_with("security.")) {
            result = result.and(rustix::fs::fremovexattr(file, &*os_text::to_bytes(name)));
        }
        // Backwards, `user.` comes before an ACL, which may take away the right to set it.
        for (name, value) in self.0.iter().rev().filter(|(name, value)| present.0.get(*name) != Some(value)) {
            let (name, value) = (os_text::to_bytes(name), os_text::to_bytes(value));
            result = result.and(rustix::fs::fsetxattr(file, &*name, &value, rustix::fs::XattrFlags::empty()));
        }
        Ok(result?)
    }
}

#[cfg(not(any(target_os = "linux", target_os = "macos")))]
impl Attributes {
    pub(super) fn of(_: &File) -> io::Result<Self> {
        Ok(Self::default())
    }

    pub(super) fn give_to(&self, _: &File) -> io::Result<()> {
        if self.0.is_empty() { Ok(()) } else { Err(io::ErrorKind::Unsupported.into()) }
    }
}
