//! The host's side of `nzbox:python/parity`: what the Python runtime needs to treat files as native Python does.

use rustix::fs::Access;
use rustix::io::Errno;
use wasmtime::StoreContextMut;
use wasmtime::component::Linker;

use super::state::State;
use super::wasi_files::to_hash;
use super::world::absolute;
use crate::base::text::quoted;
use crate::base::{account, os_text};
use crate::protocol::Capability;
use crate::runtime::Refusal;
use crate::runtime::fs::{FileKind, Stat, Time, umask};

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

type Fields = (u32, u64, u64, u64, u32, u32, u64);
type Times = (i64, u32, i64, u32, i64, u32);

fn as_python_has_it((stat, disk): (Stat, u64)) -> (Fields, Times) {
    let kind = match stat.kind {
        FileKind::File => 0o100_000,
        FileKind::Folder => 0o040_000,
        FileKind::Link => 0o120_000,
        FileKind::Special => 0,
    };
    let (traits, [Time(a, a_nanos), Time(m, m_nanos), Time(c, c_nanos)]) =
        (stat.traits, [stat.accessed, stat.traits.modified, stat.changed]);
    let fields = (kind | traits.mode, to_hash(stat.id).lower, disk, stat.links, traits.user, traits.group, stat.size);
    (fields, (a, a_nanos, m, m_nanos, c, c_nanos))
}

pub(super) fn add_to_linker(linker: &mut Linker<State>) -> wasmtime::Result<()> {
    type Store<'a> = StoreContextMut<'a, State>;
    let mut parity = linker.instance("nzbox:python/parity")?;
    parity.func_wrap("stat", |store: Store, (path, follow): (String, bool)| {
        Ok((store.data().file_call(|vfs| vfs.stat_with_disk(absolute(&path)?, follow))?.map(as_python_has_it),))
    })?;
    parity.func_wrap(
        "access",
        |store: Store, (path, follow, read, write, run): (String, bool, bool, bool, bool)| {
            let wishes = [(read, Access::READ_OK), (write, Access::WRITE_OK), (run, Access::EXEC_OK)];
            let rights = wishes.into_iter().filter_map(|(is_wished, right)| is_wished.then_some(right)).collect();
            Ok((store.data().file_call(|vfs| vfs.check_access(absolute(&path)?, follow, rights))?.is_ok(),))
        },
    )?;
    parity.func_wrap("measure-disk", |store: Store, (path,): (String,)| {
        Ok((store.data().file_call(|vfs| vfs.measure_disk(absolute(&path)?))?.map(|it| {
            let (blocks, files) = ([it.f_blocks, it.f_bfree, it.f_bavail], [it.f_files, it.f_ffree, it.f_favail]);
            [&[it.f_bsize, it.f_frsize][..], &blocks, &files, &[it.f_flag.bits(), it.f_namemax]].concat()
        }),))
    })?;
    parity.func_wrap("is-ungranted-in-home", |store: Store, (path,): (String,)| {
        let is_in_home = std::env::home_dir().is_some_and(|home| os_text::to_path(&path).starts_with(home));
        Ok((is_in_home && store.data().file_call(|vfs| Ok(vfs.is_ungranted(absolute(&path)?)))? == Ok(true),))
    })?;
    parity.func_wrap("has-other-accounts", |_: Store, (): ()| Ok((account::has_other_sources(),)))?;
    parity.func_wrap("missed-variable", |store: Store, (name,): (String,)| {
        store.data().output.refuse(Refusal::ungranted(
            format!("the variable {}", quoted(&name)),
            Capability::Env,
            &name,
        ));
        Ok(())
    })?;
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
