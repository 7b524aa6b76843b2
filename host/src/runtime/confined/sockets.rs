//! A process's network. nzbox makes each socket, and connects it once the policy has seen the address.
//!
//! In the place of a UDP socket, the process gets one end of a pair. nzbox answers name lookups at the other.

use std::collections::{HashMap, HashSet};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::sync::{Arc, Mutex};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, Shutdown, SocketFlags, SocketType};
use tokio_util::sync::CancellationToken;

use super::call::{Answer, Call, Reply, done, fail};
use super::supervisor::Supervisor;
use super::sys;
use crate::base::os_text;
use crate::base::text::printable;
use crate::base::threads::locked;
use crate::runtime::Limit;
use crate::runtime::net::{Connection, NAME_SERVER, Way};

/// C libraries try these by themselves, and do without.
const OPTIONAL_SERVICES: [&str; 4] = ["/var/run/nscd/", "/run/nscd/", "/run/systemd/", "/dev/log"];
/// By this port on loopback, musl finds out which kinds of address the machine has.
const PROBED_PORT: u16 = 65535;
const SLACK: u64 = 256;

/// By their inode numbers.
#[derive(Default)]
pub(super) struct Sockets {
    /// TCP sockets, until they are connected. After that, only the process must be able to keep them open.
    unconnected: Arc<Mutex<HashMap<u64, Arc<OwnedFd>>>>,
    /// Each that may still be open.
    open: HashMap<u64, (AddressFamily, SocketType)>,
    /// Each task that answers lookups holds a clone.
    tasks: Arc<()>,
    ended: CancellationToken,
}

impl Drop for Sockets {
    fn drop(&mut self) {
        self.ended.cancel();
        locked(&self.unconnected).values().for_each(|socket| _ = net::shutdown(socket, Shutdown::Both));
    }
}

enum Address {
    Internet(SocketAddr),
    Local(String),
    Other,
}

fn read_address(call: &Call) -> io::Result<Address> {
    let length = usize::try_from(call.int(2)).ok().filter(|length| (2..=128).contains(length)).ok_or(Errno::INVAL)?;
    let bytes = call.read(call.args[1], length)?;
    let internet = |ip: Option<IpAddr>| {
        let address = ip.map(|ip| SocketAddr::new(ip, u16::from_be_bytes([bytes[2], bytes[3]])));
        address.map(Address::Internet).ok_or_else(|| Errno::INVAL.into())
    };
    match u16::from_ne_bytes([bytes[0], bytes[1]]).into() {
        libc::AF_INET => internet(bytes.get(4..).and_then(<[u8]>::first_chunk::<4>).map(|ip| (*ip).into())),
        libc::AF_INET6 => internet(bytes.get(8..).and_then(<[u8]>::first_chunk::<16>).map(|ip| (*ip).into())),
        libc::AF_UNIX => {
            let name = bytes[2..].split(|byte| *byte == 0).find(|name| !name.is_empty()).unwrap_or_default();
            Ok(Address::Local(os_text::from_bytes(name).into()))
        }
        _ => Ok(Address::Other),
    }
}

fn inode_in(name: &std::path::Path) -> Option<u64> {
    name.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok()
}

impl Supervisor {
    pub(super) fn make_socket(&mut self, call: &Call) -> Answer {
        let (family, kind) = match (call.int(0), call.int(1) & 0xf, call.int(2)) {
            // It can do nothing without `connect` or `bind`, whose denial can name the socket.
            (libc::AF_UNIX, libc::SOCK_STREAM, _) => return Ok(Reply::LetThrough),
            (family @ (libc::AF_INET | libc::AF_INET6), kind, protocol) => match (kind, protocol) {
                (libc::SOCK_STREAM, 0 | libc::IPPROTO_TCP) => {
                    (AddressFamily::from_raw(family as u16), SocketType::STREAM)
                }
                (libc::SOCK_DGRAM, 0 | libc::IPPROTO_UDP) => {
                    (AddressFamily::from_raw(family as u16), SocketType::DGRAM)
                }
                _ => {
                    self.refuse("a raw socket, as for ping".into(), "an extension can only use TCP");
                    return fail(Errno::PERM);
                }
            },
            _ => return fail(Errno::AFNOSUPPORT),
        };
        let most = self.guard.limits().amount(Limit::Connections);
        if self.sockets.open.len() as u64 >= most {
            self.forget_closed_sockets();
        }
        // A process can keep a socket where no look finds it. One for UDP has a task here, which may still be ending.
        if self.sockets.open.len() as u64 >= most
            || Arc::strong_count(&self.sockets.tasks) as u64 > most.saturating_add(SLACK)
        {
            return Err(self.guard.pass(Limit::Connections));
        }
        let file = match kind {
            SocketType::STREAM => net::socket_with(family, kind, SocketFlags::CLOEXEC, None)?,
            _ => self.stand_in_for_udp()?,
        };
        let inode = rustix::fs::fstat(&file)?.st_ino;
        rustix::io::ioctl_fionbio(&file, call.int(1) & libc::SOCK_NONBLOCK != 0)?;
        if kind == SocketType::STREAM {
            locked(&self.sockets.unconnected).insert(inode, Arc::new(file.try_clone()?));
        }
        self.sockets.open.insert(inode, (family, kind));
        Ok(Reply::Descriptor { file, closes_on_exec: call.int(1) & libc::SOCK_CLOEXEC != 0 })
    }

    /// This kind of socket sends to its other end, whatever address a message has.
    fn stand_in_for_udp(&self) -> io::Result<OwnedFd> {
        let (theirs, ours) = net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        rustix::io::ioctl_fionbio(&ours, true)?;
        let (ours, network) = (tokio::net::UnixDatagram::from_std(ours.into())?, self.network.clone());
        let task = self.sockets.tasks.clone();
        tokio::spawn(self.sockets.ended.clone().run_until_cancelled_owned(async move {
            let (_task, mut query) = (task, [0; 1500]);
            while let Ok(length @ 1..) = ours.recv(&mut query).await {
                if let Some(answer) = network.answer_lookup(&query[..length]).await {
                    let _ = ours.send(&answer).await;
                }
            }
        }));
        Ok(theirs)
    }

    pub(super) fn forget_closed_sockets(&mut self) {
        if self.sockets.open.is_empty() {
            return;
        }
        // A fork that is under way can slip past one look.
        let files = (0..2).flat_map(|_| self.family.members()).flat_map(|member| member.open_files());
        let held: HashSet<_> = files.filter(|file| file.file_type().is_socket()).map(|file| file.ino()).collect();
        self.sockets.open.retain(|inode, _| held.contains(inode));
        for (_, socket) in locked(&self.sockets.unconnected).extract_if(|inode, _| !held.contains(inode)) {
            // This ends an attempt to connect that is still under way.
            let _ = net::shutdown(socket, Shutdown::Both);
        }
    }

    fn socket_of(&self, call: &Call) -> Option<(u64, AddressFamily, SocketType)> {
        let inode = (!self.sockets.open.is_empty()).then(|| inode_in(&call.name_of(call.int(0)).ok()?))??;
        self.sockets.open.get(&inode).map(|(family, kind)| (inode, *family, *kind))
    }

    pub(super) fn connect(&mut self, call: &Call) -> Answer {
        let (address, (inode, family, kind)) = match (read_address(call)?, self.socket_of(call)) {
            (Address::Local(name), _) if OPTIONAL_SERVICES.iter().any(|it| name.starts_with(it)) => {
                return fail(Errno::NOENT);
            }
            (Address::Local(name), _) => {
                self.refuse(format!("connecting to the socket {}", printable(&name)), "an extension can only use TCP");
                return fail(Errno::ACCESS);
            }
            (Address::Internet(address), Some(socket)) => (address, socket),
            _ => return fail(Errno::AFNOSUPPORT),
        };
        if address.is_ipv4() != (family == AddressFamily::INET) {
            return fail(Errno::AFNOSUPPORT);
        }
        if kind == SocketType::DGRAM {
            let is_probe = address.ip().is_loopback() && address.port() == PROBED_PORT;
            if address == NAME_SERVER || is_probe {
                return Ok(Reply::Value(0));
            }
            self.network.refuse_datagrams_to(address);
            return fail(Errno::NETUNREACH);
        }
        let socket = locked(&self.sockets.unconnected).get(&inode).cloned().ok_or(Errno::ISCONN)?;
        let (address, relay) = match tokio::runtime::Handle::current().block_on(self.network.way_to(address)) {
            Way::Refused => return fail(Errno::ACCESS),
            Way::Direct => (address, None),
            Way::Inside(connection) => {
                let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
                let ip = if address.is_ipv4() {
                    Ipv4Addr::LOCALHOST.into()
                } else {
                    Ipv4Addr::LOCALHOST.to_ipv6_mapped().into()
                };
                (SocketAddr::new(ip, listener.local_addr()?.port()), Some((listener, connection)))
            }
        };
        let (listener, id, unconnected) = (self.listener.clone(), call.id, self.sockets.unconnected.clone());
        let (runtime, ended) = (tokio::runtime::Handle::current(), self.sockets.ended.clone());
        // It may take minutes, and other threads of the run must not wait for it.
        std::thread::Builder::new().spawn(move || {
            sys::block_signals();
            let started = net::connect(&socket, &address);
            if let (Some((door, connection)), Ok(own)) = (relay, net::getsockname(&socket)) {
                runtime.spawn(ended.run_until_cancelled_owned(relay_to(door, own.try_into().ok(), connection)));
            }
            listener.answer(id, Some(started.map(|()| 0)));
            if started == Err(Errno::INPROGRESS) {
                let _ = poll(&mut [PollFd::new(&socket, PollFlags::OUT)], None);
            }
            if started.is_ok() || net::getpeername(&socket).is_ok() {
                locked(&unconnected).remove(&inode);
            }
        })?;
        Ok(Reply::Later)
    }

    pub(super) fn bind(&mut self, call: &Call) -> Answer {
        match read_address(call)? {
            // Each outgoing connection binds like this by itself.
            Address::Internet(address) if address.ip().is_unspecified() && address.port() == 0 => return Ok(done(())),
            // Programs find out in this way whether the machine has IPv6.
            Address::Internet(address) if address == (Ipv6Addr::LOCALHOST, 0).into() => return Ok(done(())),
            Address::Internet(address) => self.network.refuse_listening(address),
            Address::Local(_) | Address::Other => return self.listen(),
        }
        fail(Errno::ACCESS)
    }

    pub(super) fn listen(&mut self) -> Answer {
        self.refuse("listening on a socket".into(), "an extension can only connect");
        fail(Errno::ACCESS)
    }

    /// Resolvers check who has answered. The kernel tells nothing of a pair's other end, and leaves these bytes alone.
    pub(super) fn receive(&mut self, call: &Call, sender: impl FnOnce() -> io::Result<u64>) -> Answer {
        if let Some((_, AddressFamily::INET, SocketType::DGRAM)) = self.socket_of(call)
            && let sender @ 1.. = sender()?
        {
            let (family, port) = ((libc::AF_INET as u16).to_ne_bytes(), NAME_SERVER.port().to_be_bytes());
            call.write(sender, &[&family[..], &port, &Ipv4Addr::LOCALHOST.octets(), &[0; 8]].concat())?;
        }
        Ok(Reply::LetThrough)
    }
}

/// Those that could steer a packet elsewhere are of no effect, or missing.
pub(super) fn set_option(level: i32, option: i32) -> Answer {
    use libc::*;
    match (level, option) {
        (SOL_SOCKET, SO_KEEPALIVE | SO_LINGER | SO_RCVBUF | SO_SNDBUF | SO_RCVTIMEO | SO_SNDTIMEO | SO_RCVLOWAT)
        | (SOL_SOCKET, SO_REUSEADDR | SO_OOBINLINE | SO_BROADCAST)
        | (IPPROTO_TCP, TCP_NODELAY | TCP_CORK | TCP_QUICKACK | TCP_MAXSEG | TCP_USER_TIMEOUT)
        | (IPPROTO_TCP, TCP_KEEPIDLE | TCP_KEEPINTVL | TCP_KEEPCNT) => Ok(Reply::LetThrough),
        (IPPROTO_IP | IPPROTO_IPV6, _) => Ok(Reply::Value(0)),
        _ => fail(Errno::NOPROTOOPT),
    }
}

/// Joins the process's socket, and no other that finds the door, to a server inside nzbox.
async fn relay_to(door: TcpListener, expected: Option<SocketAddr>, mut connection: Connection) -> io::Result<()> {
    door.set_nonblocking(true)?;
    let (door, expected) = (tokio::net::TcpListener::from_std(door)?, expected.ok_or(Errno::NOTCONN)?);
    let accept = async {
        loop {
            let (stream, from) = door.accept().await?;
            if (from.ip(), from.port()) == (expected.ip().to_canonical(), expected.port()) {
                return Ok::<_, io::Error>(stream);
            }
        }
    };
    let mut stream = tokio::time::timeout(std::time::Duration::from_secs(60), accept).await??;
    drop(door);
    stream.set_nodelay(true)?;
    tokio::io::copy_bidirectional(&mut stream, &mut connection.stream).await.map(drop)
}
