//! The host's side of `nzbox:python/parity`: what the Python runtime needs to treat files as native Python does.

use rustix::io::Errno;
use wasmtime::StoreContextMut;
use wasmtime::component::Linker;

use super::state::State;
use super::world::absolute;
use crate::runtime::fs::umask;

/// Those that WASI's C library or `nzbox:extension/files` cannot tell from others.
const ERROR_NAMES: [(Errno, &str); 10] = [
    (Errno::ACCESS, "EACCES"),
    (Errno::BUSY, "EBUSY"),
    (Errno::DQUOT, "EDQUOT"),
    (Errno::FBIG, "EFBIG"),
    (Errno::LOOP, "ELOOP"),
    (Errno::NAMETOOLONG, "ENAMETOOLONG"),
    (Errno::NOSPC, "ENOSPC"),
    (Errno::NOTEMPTY, "ENOTEMPTY"),
    (Errno::PERM, "EPERM"),
    (Errno::ROFS, "EROFS"),
];

pub(super) fn add_to_linker(linker: &mut Linker<State>) -> wasmtime::Result<()> {
    type Store<'a> = StoreContextMut<'a, State>;
    let mut parity = linker.instance("nzbox:python/parity")?;
    parity.func_wrap("umask", |_: Store, (): ()| Ok((umask(),)))?;
    parity.func_wrap("default-mode", |store: Store, (folder,): (String,)| {
        Ok((store.data().file_call(|vfs| vfs.default_mode(absolute(&folder)?))?.ok().flatten(),))
    })?;
    parity.func_wrap("copy-attributes", |store: Store, (source, destination): (String, String)| {
        Ok((store.data().file_call(|vfs| vfs.copy_attributes(absolute(&source)?, absolute(&destination)?))?.is_ok(),))
    })?;
    parity.func_wrap("last-error", |store: Store, (): ()| {
        let last = store.data().files.last_error();
        Ok((ERROR_NAMES.iter().find(|(error, _)| Some(*error) == last).map(|(_, name)| *name),))
    })
}
