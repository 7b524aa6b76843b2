//! The host's side of the interfaces in `nzbox:extension`.

use std::io;
use std::time::Duration;

pub(super) use self::nzbox::extension::files;
use self::nzbox::extension::{folders, owners, tcp, time_zone, variables};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use rustix::io::Errno;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use wasmtime::component::Resource;

use super::state::State;
use crate::base::account::{Account, Group};
use crate::base::os_text;
use crate::runtime::Limit;
use crate::runtime::fs::{At, FileKind, OpenMode, ROOT, Stat, Time, User, Vfs};
use crate::runtime::net::{Connection, NetError, within};

wasmtime::component::bindgen!({
    path: "wit",
    imports: { "nzbox:extension/tcp": async | trappable, default: trappable },
    exports: { default: async },
    with: { "nzbox:extension/tcp.connection": Socket },
});

const MAX_READ: u32 = 1 << 20;

type FileResult<T> = wasmtime::Result<Result<T, files::Error>>;

pub(super) fn absolute(path: &str) -> io::Result<At<'_>> {
    let relative = path.strip_prefix('/').ok_or(Errno::INVAL)?.trim_start_matches('/');
    Ok(At(ROOT, if relative.is_empty() { "." } else { relative }))
}

impl State {
    pub(super) fn file_call<T>(&self, operation: impl FnOnce(&mut Vfs) -> io::Result<T>) -> FileResult<T> {
        let result = self.files.with(operation);
        self.guard.check()?;
        Ok(result.map_err(|error| match Errno::from_io_error(&error) {
            Some(Errno::NOENT) => files::Error::NotFound,
            Some(Errno::ACCESS | Errno::PERM | Errno::ROFS) => files::Error::Denied,
            Some(Errno::EXIST | Errno::NOTEMPTY) => files::Error::AlreadyExists,
            Some(Errno::NOTDIR) => files::Error::NotADirectory,
            Some(Errno::ISDIR) => files::Error::IsADirectory,
            Some(Errno::NOSPC | Errno::DQUOT) => files::Error::NoSpace,
            Some(Errno::INVAL | Errno::NAMETOOLONG | Errno::LOOP) => files::Error::Invalid,
            _ => files::Error::Io,
        }))
    }
}

impl variables::Host for State {
    fn all(&mut self) -> wasmtime::Result<variables::Packed> {
        let pieces = || self.variables.iter().flat_map(|(name, value)| [name, value]);
        let mut text = String::with_capacity(pieces().map(|piece| piece.len()).sum());
        let ends = pieces().map(|piece| {
            text.push_str(piece);
            u32::try_from(text.len())
        });
        Ok(variables::Packed { ends: ends.collect::<Result<_, _>>()?, text })
    }
}

impl folders::Host for State {
    fn entries(&mut self, folder: String) -> FileResult<Vec<folders::Entry>> {
        let (mut entries, mut room) = (Vec::new(), self.guard.limits().amount(Limit::Memory));
        let mut add = |name: String, stat: Stat| {
            // The guest could not hold more either.
            let bytes = size_of::<folders::Entry>() + name.len();
            room = room.checked_sub(bytes as u64).ok_or_else(|| self.guard.pass(Limit::Memory))?;
            let kind = match stat.kind {
                FileKind::File => folders::Kind::File,
                FileKind::Folder => folders::Kind::Folder,
                FileKind::Link => folders::Kind::Link,
                FileKind::Special => folders::Kind::Other,
            };
            let Time(seconds, nanoseconds) = stat.traits.modified;
            entries.push(folders::Entry { name, kind, size: stat.size, modified: (seconds, nanoseconds) });
            Ok(())
        };
        let listed = self.file_call(|vfs| {
            let folder = vfs.open(absolute(&folder)?, OpenMode { folder: true, ..OpenMode::READ })?;
            (vfs.look_through(folder, &mut add), vfs.close(folder)).0
        })?;
        entries.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(listed.map(|()| entries))
    }
}

impl files::Host for State {
    fn mode(&mut self, path: String) -> FileResult<u32> {
        self.file_call(|vfs| Ok(vfs.stat_at(absolute(&path)?, true)?.traits.mode))
    }

    fn set_mode(&mut self, path: String, mode: u32) -> FileResult<()> {
        self.file_call(|vfs| vfs.set_mode(absolute(&path)?, mode))
    }

    fn move_(&mut self, source: String, destination: String) -> FileResult<()> {
        self.file_call(|vfs| vfs.move_to(absolute(&source)?, absolute(&destination)?))
    }

    fn copy(&mut self, source: String, destination: String) -> FileResult<u64> {
        self.file_call(|vfs| vfs.copy(absolute(&source)?, absolute(&destination)?))
    }
}

impl owners::Host for State {
    fn current(&mut self) -> wasmtime::Result<owners::Identity> {
        let User { id, group, groups } = User::current();
        Ok(owners::Identity { user: id, group, groups })
    }

    fn users(&mut self) -> wasmtime::Result<Vec<owners::User>> {
        let user = |Account { name, id, group, folder }| owners::User {
            name,
            id,
            group,
            folder: os_text::encode(&folder).into(),
        };
        Ok(Account::all().into_iter().map(user).collect())
    }

    fn groups(&mut self) -> wasmtime::Result<Vec<owners::Group>> {
        Ok(Group::all().into_iter().map(|Group { name, id, members }| owners::Group { name, id, members }).collect())
    }

    fn owner_of(&mut self, path: String, follow: bool) -> FileResult<owners::Owner> {
        let found = self.file_call(|vfs| vfs.stat_at(absolute(&path)?, follow))?;
        Ok(found.map(|it| owners::Owner { user: it.traits.user, group: it.traits.group }))
    }

    fn set_owner(&mut self, path: String, follow: bool, user: Option<u32>, group: Option<u32>) -> FileResult<()> {
        self.file_call(|vfs| vfs.set_owner(absolute(&path)?, follow, user, group))
    }
}

impl time_zone::Host for State {
    fn offset_at(&mut self, unix_seconds: i64) -> wasmtime::Result<time_zone::Offset> {
        let moment = Timestamp::from_second(unix_seconds).unwrap_or(if unix_seconds < 0 {
            Timestamp::MIN
        } else {
            Timestamp::MAX
        });
        let info = self.time_zone.get_or_insert_with(TimeZone::system).to_offset_info(moment);
        Ok(time_zone::Offset {
            seconds: info.offset().seconds(),
            daylight_saving: info.dst().is_dst(),
            abbreviation: info.abbreviation().into(),
        })
    }
}

/// A guest's TCP connection.
#[expect(unreachable_pub, reason = "the generated bindings re-export it")]
pub struct Socket {
    /// `None` after a failed handshake.
    connection: Option<Connection>,
    timeout: Duration,
}

type TcpResult<T> = wasmtime::Result<Result<T, tcp::Error>>;

impl From<NetError> for tcp::Error {
    fn from(error: NetError) -> Self {
        match error {
            NetError::Denied(text) => Self::Denied(text),
            NetError::NameNotFound(text) => Self::NameNotFound(text),
            NetError::Refused(text) => Self::Refused(text),
            NetError::TimedOut => Self::TimedOut,
            NetError::Certificate(text) | NetError::Tls(text) => Self::Tls(text),
            NetError::Io(text) => Self::Io(text),
        }
    }
}

fn closed() -> NetError {
    NetError::Io("the connection is closed".into())
}

impl State {
    fn timeout(&self, milliseconds: Option<u32>) -> Duration {
        self.network.timeout(milliseconds.map(|it| Duration::from_millis(it.into())))
    }
}

impl tcp::Host for State {}

impl tcp::HostConnection for State {
    async fn open(&mut self, host: String, port: u16, timeout_ms: Option<u32>) -> TcpResult<Resource<Socket>> {
        let timeout = self.timeout(timeout_ms);
        Ok(match within(timeout, self.network.connect(&host, port)).await {
            Ok(connection) => Ok(self.table.push(Socket { connection: Some(connection), timeout })?),
            Err(error) => Err(error.into()),
        })
    }

    async fn set_timeout(&mut self, socket: Resource<Socket>, timeout_ms: Option<u32>) -> wasmtime::Result<()> {
        self.table.get_mut(&socket)?.timeout = self.timeout(timeout_ms);
        Ok(())
    }

    async fn start_tls(&mut self, socket: Resource<Socket>) -> TcpResult<()> {
        let Socket { connection, timeout } = self.table.get_mut(&socket)?;
        let secured =
            within(*timeout, async { self.network.start_tls(connection.take().ok_or_else(closed)?).await }).await;
        Ok(secured.map(|secured| *connection = Some(secured)).map_err(Into::into))
    }

    async fn read(&mut self, socket: Resource<Socket>, max: u32) -> TcpResult<Vec<u8>> {
        let Socket { connection, timeout } = self.table.get_mut(&socket)?;
        let read = within(*timeout, async {
            let mut bytes = vec![0; max.min(MAX_READ) as usize];
            let length = match connection.as_mut().ok_or_else(closed)?.stream.read(&mut bytes).await {
                // Many servers close without TLS's goodbye. Mail and HTTP mark their own ends.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => 0,
                length => length?,
            };
            bytes.truncate(length);
            Ok(bytes)
        });
        Ok(read.await.map_err(Into::into))
    }

    async fn write(&mut self, socket: Resource<Socket>, bytes: Vec<u8>) -> TcpResult<()> {
        let Socket { connection, timeout } = self.table.get_mut(&socket)?;
        let written = async {
            let stream = &mut connection.as_mut().ok_or_else(closed)?.stream;
            // The timeout is for silence, not for the whole of a large write.
            for piece in bytes.chunks(64 << 10) {
                within(*timeout, async { Ok(stream.write_all(piece).await?) }).await?;
            }
            within(*timeout, async { Ok(stream.flush().await?) }).await
        };
        Ok(written.await.map_err(Into::into))
    }

    async fn drop(&mut self, socket: Resource<Socket>) -> wasmtime::Result<()> {
        self.table.delete(socket)?;
        Ok(())
    }
}
