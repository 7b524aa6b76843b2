//! A guest's way out. HTTP, TCP and the daemon's RPC all go through [`Network::connect`].

mod http;
mod idle;
mod pinned;
mod policy;
#[cfg(confines)]
mod process;
mod rpc;
pub(crate) mod rpc_method;
mod rpc_params;
mod stand_in;
mod tls;

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub(crate) use policy::{Daemon, GUEST_RPC_HOST, GUEST_RPC_USER, HostPattern, NetPolicy};
use policy::{Host, Route};
#[cfg(confines)]
pub(crate) use process::{NAME_SERVER, Way};
pub(crate) use stand_in::Responder;
pub(crate) use tls::read_authorities;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::OnceCell;
#[cfg(feature = "cli")]
pub(crate) use {policy::is_local_name, rpc::UNREACHABLE, rpc::ask, stand_in::Asked};

use super::{Guard, Limit, Output, Refusal};
use crate::base::text::quoted;
use crate::base::threads::locked;

/// Bounds on what a guest can make the host remember.
const MAX_CONTACTS: usize = 100;
const MAX_LOOKED_UP: usize = 4096;

/// What lies behind a granted host.
#[derive(Clone)]
pub(crate) enum Wire {
    /// The host itself. These PEM files hold authorities to trust beside the system's.
    Real { ca_files: Vec<PathBuf> },
    /// Nothing: this is a dry run.
    Cut,
    /// A test's replies.
    Canned(Responder),
}

/// One run's network. Clones share it.
#[derive(Clone)]
pub(crate) struct Network(Arc<Shared>);

struct Shared {
    policy: NetPolicy,
    wire: Wire,
    guard: Guard,
    output: Output,
    /// Each open connection holds a clone.
    slots: Arc<()>,
    tls: OnceCell<tokio_rustls::TlsConnector>,
    contacts: Mutex<Vec<String>>,
    /// The granted names that a guest or a process has had resolved to each address.
    looked_up: Mutex<HashMap<IpAddr, Vec<Host>>>,
    #[cfg(confines)]
    lookups: process::Lookups,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum NetError {
    #[error("{0}")]
    Denied(String),
    #[error("{0}")]
    NameNotFound(String),
    #[error("{0}")]
    Refused(String),
    #[error("the server stayed silent for too long")]
    TimedOut,
    #[error("{0}")]
    Certificate(String),
    #[error("{0}")]
    Tls(String),
    #[error("{0}")]
    Io(String),
}

impl From<io::Error> for NetError {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::TimedOut { Self::TimedOut } else { Self::Io(error.to_string()) }
    }
}

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub(crate) struct Connection {
    pub(crate) stream: Box<dyn Duplex>,
    host: Host,
    port: u16,
    /// For a server inside this process, which needs no TLS: whether the guest has asked for it.
    stand_in_tls: Option<Arc<AtomicBool>>,
    _slot: Arc<()>,
}

pub(crate) async fn within<T>(
    timeout: Duration,
    work: impl Future<Output = Result<T, NetError>>,
) -> Result<T, NetError> {
    tokio::time::timeout(timeout, work).await.unwrap_or(Err(NetError::TimedOut))
}

/// Only an address of this machine can be bound. Nothing is sent.
fn is_this_machine(address: IpAddr) -> bool {
    UdpSocket::bind((address, 0)).map_or_else(|error| error.kind() != io::ErrorKind::AddrNotAvailable, |_| true)
}

impl Network {
    pub(crate) fn new(policy: NetPolicy, wire: Wire, guard: Guard, output: Output) -> Self {
        let (slots, tls, contacts, looked_up) = Default::default();
        Self(Arc::new(Shared {
            policy,
            wire,
            guard,
            output,
            slots,
            tls,
            contacts,
            looked_up,
            #[cfg(confines)]
            lookups: Default::default(),
        }))
    }

    /// The hosts and RPC methods that the run used, or in a dry run would have used.
    pub(crate) fn contacts(&self) -> Vec<String> {
        locked(&self.0.contacts).clone()
    }

    fn note_contact(&self, contact: String) {
        let mut contacts = locked(&self.0.contacts);
        if contacts.len() < MAX_CONTACTS && !contacts.contains(&contact) {
            contacts.push(contact);
        }
    }

    /// A guest may ask for a shorter timeout than the run's, but not for a longer one.
    pub(crate) fn timeout(&self, asked: Option<Duration>) -> Duration {
        let limit = self.0.guard.limits().duration(Limit::NetworkTime);
        asked.into_iter().chain(limit).min().unwrap_or(Duration::MAX).min(Duration::from_secs(u32::MAX.into()))
    }

    fn refuse(&self, refusal: Refusal) -> NetError {
        let text = format!("nzbox denied {}: {}", refusal.what, refusal.why.as_deref().unwrap_or("it is not granted"));
        self.0.output.refuse(refusal);
        NetError::Denied(text)
    }

    fn parse_host(&self, name: &str) -> Result<Host, NetError> {
        name.parse()
            .map_err(|why: String| self.refuse(Refusal::outright(format!("connecting to {}", quoted(name)), &why)))
    }

    pub(crate) async fn connect(&self, name: &str, port: u16) -> Result<Connection, NetError> {
        let host = self.parse_host(name)?;
        let route = self.0.policy.route(&host, port).map_err(|refusal| self.refuse(refusal))?;
        let slot = self.0.slots.clone();
        if Arc::strong_count(&slot) as u64 - 1 > self.0.guard.limits().amount(Limit::Connections) {
            return Err(self.0.guard.pass(Limit::Connections).into());
        }
        if route == Route::Granted {
            self.note_contact(format!("{host}:{port}"));
        }
        let uses_tls = Arc::new(AtomicBool::new(false));
        let (stream, is_stand_in) = match (route, &self.0.wire) {
            (Route::Daemon, _) => (rpc::serve(self.clone()), true),
            (Route::Granted, Wire::Real { .. }) => (Box::new(self.dial(&host, port).await?) as _, false),
            (Route::Granted, Wire::Canned(responder)) => (stand_in::canned(responder, &host, port, &uses_tls), true),
            (Route::Granted, Wire::Cut) => {
                return Err(NetError::Denied("this is a dry run, so nothing is sent".into()));
            }
        };
        Ok(Connection { stream, host, port, stand_in_tls: is_stand_in.then_some(uses_tls), _slot: slot })
    }

    /// Resolves once, and connects only to addresses that the policy has seen.
    async fn dial(&self, host: &Host, port: u16) -> Result<TcpStream, NetError> {
        let not_found = || NetError::NameNotFound(format!("{host} has no address"));
        let addresses = match host {
            Host::Address(address) => vec![SocketAddr::new(*address, port)],
            Host::Name(name) => {
                tokio::net::lookup_host((name.as_str(), port)).await.map_err(|_| not_found())?.collect()
            }
        };
        let verdicts =
            addresses.iter().map(|address| self.0.policy.admit(host, *address, is_this_machine).map(|()| *address));
        let (admitted, refused): (Vec<_>, Vec<_>) = verdicts.partition(Result::is_ok);
        let mut failure = match refused.into_iter().find_map(Result::err) {
            Some(refusal) if admitted.is_empty() => self.refuse(refusal),
            _ => not_found(),
        };
        // One dead address, often an IPv6 one, must leave time for the others.
        let patience = self.timeout(None) / admitted.len().clamp(1, 4) as u32;
        for address in admitted.into_iter().flatten() {
            let refused = |error| NetError::Refused(format!("cannot connect to {host}:{port}: {error}"));
            match within(patience, async { TcpStream::connect(address).await.map_err(refused) }).await {
                Ok(stream) => return Ok(stream.set_nodelay(true).map(|()| stream)?),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    pub(crate) async fn start_tls(&self, connection: Connection) -> Result<Connection, NetError> {
        let (None, Wire::Real { ca_files }) = (&connection.stand_in_tls, &self.0.wire) else {
            connection.stand_in_tls.iter().for_each(|uses_tls| uses_tls.store(true, Ordering::Relaxed));
            return Ok(connection);
        };
        let connector = self.0.tls.get_or_try_init(|| tls::connector(ca_files.clone())).await?;
        match tls::handshake(connector, &connection.host, connection.stream).await {
            Ok(stream) => Ok(Connection { stream, ..connection }),
            Err(NetError::Certificate(why)) => {
                let refusal = Refusal::outright(format!("TLS with {}:{}", connection.host, connection.port), &why);
                Err(NetError::Certificate(self.refuse(refusal).to_string()))
            }
            Err(error) => Err(error),
        }
    }

    /// For `wasi:sockets`.
    pub(crate) fn allows_lookup(&self, name: &str) -> bool {
        let Ok(host) = self.parse_host(name) else { return false };
        match (&host, &self.0.wire) {
            (Host::Address(_), _) => true,
            _ if !self.0.policy.knows(&host) => {
                let why = "no port of it is granted; give --allow-net HOST:PORT to `nzbox grant`";
                self.refuse(Refusal::outright(format!("looking up {host}"), why));
                false
            }
            (_, Wire::Real { .. }) => true,
            _ => {
                self.note_contact(host.to_string());
                false
            }
        }
    }

    /// A name that was allowed has resolved to this address.
    pub(crate) fn remember(&self, name: &str, address: IpAddr) {
        let mut looked_up = locked(&self.0.looked_up);
        if looked_up.len() >= MAX_LOOKED_UP {
            looked_up.clear();
        }
        let names = looked_up.entry(address.to_canonical()).or_default();
        names.extend(name.parse().ok().filter(|host| !names.contains(host)));
        names.drain(..names.len().saturating_sub(8));
    }

    /// For `wasi:sockets` and for processes, which connect only to an address.
    pub(crate) fn allows_socket(&self, address: SocketAddr) -> bool {
        self.allows_socket_to(Host::Address(address.ip().to_canonical()), address)
    }

    /// As `host`, or under any name that has resolved to the address.
    fn allows_socket_to(&self, host: Host, address: SocketAddr) -> bool {
        let (ip, port, policy) = (address.ip().to_canonical(), address.port(), &self.0.policy);
        let mut hosts = locked(&self.0.looked_up).get(&ip).cloned().unwrap_or_default();
        hosts.push(host);
        let verdict = |host: &Host| policy.route(host, port).and_then(|_| policy.admit(host, address, is_this_machine));
        let host = hosts.iter().find(|host| verdict(host).is_ok()).unwrap_or(&hosts[0]);
        let is_granted = verdict(host).map_err(|refusal| self.refuse(refusal)).is_ok();
        if is_granted {
            self.note_contact(format!("{host}:{port}"));
        }
        is_granted && matches!(self.0.wire, Wire::Real { .. })
    }

    pub(crate) fn refuse_listening(&self, address: SocketAddr) {
        self.refuse(Refusal::outright(format!("listening on {address}"), "an extension can only connect"));
    }
}
