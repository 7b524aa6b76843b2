//! Which hosts and addresses a run may reach. Pure: nothing here opens a socket.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::sync::Arc;

use super::rpc_params::Fetch;
use crate::protocol::Capability;
use crate::runtime::Refusal;

/// Where a guest is told that the daemon is. A connection there ends inside nzbox.
pub(crate) const GUEST_RPC_HOST: &str = "127.0.0.1";
pub(crate) const GUEST_RPC_USER: &str = "nzbox";

/// Endings that no public name has.
const LOCAL_ENDINGS: &[&str] = &[".localhost", ".local", ".lan", ".home", ".home.arpa", ".internal", ".localdomain"];

pub(crate) fn is_local_name(name: &str) -> bool {
    !name.contains('.') || LOCAL_ENDINGS.iter().any(|ending| name.ends_with(ending))
}

#[derive(Clone)]
pub(crate) struct NetPolicy {
    pub(crate) hosts: Vec<HostPattern>,
    /// In lower case.
    pub(crate) rpc_methods: Vec<String>,
    /// What the guest has in place of the control password.
    pub(crate) rpc_secret: String,
    pub(crate) daemon: Daemon,
    /// Asked at each connection, since nzbox's page may start during a run.
    pub(crate) is_pages_port: Arc<dyn Fn(u16) -> bool + Send + Sync>,
}

#[derive(Clone)]
pub(crate) struct Daemon {
    /// Its `ControlIP`, which may be a name or the path of a socket. `None` if no daemon is configured.
    pub(crate) host: Option<String>,
    pub(crate) port: u16,
    pub(crate) secure_port: Option<u16>,
    /// `user:password`.
    pub(crate) login: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Host {
    /// In lower case, with no final dot.
    Name(String),
    Address(IpAddr),
}

impl FromStr for Host {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        if let Ok(address) = bare.parse::<IpAddr>() {
            return Ok(Self::Address(address.to_canonical()));
        }
        let name = text.strip_suffix('.').unwrap_or(text).to_ascii_lowercase();
        let is_label = |label: &str| {
            (1..=63).contains(&label.len()) && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        };
        // The system's resolver reads 2130706433 and 0x7f.1 as addresses.
        let is_number = |label: &str| label.starts_with("0x") || label.chars().all(|c| c.is_ascii_digit());
        if name.len() > 253 || !name.split('.').all(is_label) || name.rsplit('.').next().is_some_and(is_number) {
            return Err("that is neither a host name in ASCII nor a full IP address".into());
        }
        Ok(Self::Name(name))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => f.write_str(name),
            Self::Address(IpAddr::V6(address)) => write!(f, "[{address}]"),
            Self::Address(address) => address.fmt(f),
        }
    }
}

/// `example.org:443`, `*.example.org:443`, `192.168.1.5:8096`, `[::1]:80`, or a URL.
#[derive(Clone, Debug)]
pub(crate) struct HostPattern {
    host: Host,
    is_for_subdomains: bool,
    port: u16,
}

impl FromStr for HostPattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (default_port, authority) = match text.trim().split_once("://") {
            None => (None, text.trim()),
            Some((scheme, rest)) => {
                let port =
                    [("http", 80), ("https", 443)].into_iter().find(|(known, _)| scheme.eq_ignore_ascii_case(known));
                let authority = rest.split(['/', '?', '#']).next().and_then(|it| it.rsplit('@').next());
                (port.map(|(_, port)| port), authority.unwrap_or_default())
            }
        };
        let (name, port) =
            match authority.rsplit_once(':').filter(|(name, _)| !name.contains(':') || name.ends_with(']')) {
                Some((name, port)) => (name, port.parse().ok().filter(|port| *port != 0)),
                None => (authority, default_port),
            };
        let port = port.ok_or("give a host and a port, such as example.org:443 or [::1]:8080")?;
        let (host, is_for_subdomains) = (name.strip_prefix("*.").unwrap_or(name).parse()?, name.starts_with("*."));
        if is_for_subdomains && !matches!(&host, Host::Name(name) if name.contains('.')) {
            return Err("*. needs a whole domain after it, such as *.example.org".into());
        }
        Ok(Self { host, is_for_subdomains, port })
    }
}

impl fmt::Display for HostPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}:{}", if self.is_for_subdomains { "*." } else { "" }, self.host, self.port)
    }
}

impl HostPattern {
    fn names(&self, host: &Host) -> bool {
        match (&self.host, host) {
            (Host::Name(domain), Host::Name(name)) if self.is_for_subdomains => {
                name.strip_suffix(domain).is_some_and(|rest| rest.ends_with('.'))
            }
            _ => self.host == *host,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Route {
    /// To the RPC proxy.
    Daemon,
    Granted,
}

impl NetPolicy {
    /// Whether any port of a host is granted.
    pub(super) fn knows(&self, host: &Host) -> bool {
        self.hosts.iter().any(|pattern| pattern.names(host))
    }

    fn grants(&self, host: &Host, port: u16) -> bool {
        self.hosts.iter().any(|pattern| pattern.port == port && pattern.names(host))
    }

    /// Decides by name, before anything is looked up.
    pub(super) fn route(&self, host: &Host, port: u16) -> Result<Route, Refusal> {
        if port == self.daemon.port && [GUEST_RPC_HOST, "localhost"].contains(&&*host.to_string()) {
            return Ok(Route::Daemon);
        }
        if self.grants(host, port) {
            return Ok(Route::Granted);
        }
        Err(Refusal::ungranted(format!("connecting to {host}:{port}"), Capability::Net, &format!("{host}:{port}")))
    }

    /// Decides on an address that a guest gives to `append`.
    pub(super) fn let_daemon_fetch(&self, Fetch { host, port, is_named_by_server }: &Fetch) -> Result<(), Refusal> {
        let what = format!("having the daemon fetch from {host}:{port}");
        let is_granted = host.parse().is_ok_and(|host| self.grants(&host, *port));
        // Under any of its names, it may let itself in with no password. On the web's own ports a grant tells them apart.
        if [Some(self.daemon.port), self.daemon.secure_port].contains(&Some(*port))
            && !(is_granted && [80, 443].contains(port))
        {
            return Err(Refusal::outright(what, "that is the daemon's own port"));
        }
        if (self.is_pages_port)(*port) && !(is_granted && [80, 443].contains(port)) {
            return Err(Refusal::outright(what, "that is the port of nzbox's own page"));
        }
        if *is_named_by_server && !is_granted {
            let what = what + " under a name of that server's choice";
            return Err(Refusal::ungranted(what, Capability::Net, &format!("{host}:{port}")));
        }
        Ok(())
    }

    /// Decides on an address that a granted host has resolved to.
    pub(super) fn admit(
        &self,
        host: &Host,
        address: SocketAddr,
        is_this_machine: impl Fn(IpAddr) -> bool,
    ) -> Result<(), Refusal> {
        let (ip, port) = (address.ip().to_canonical(), address.port());
        // The daemon may let its own machine in with no password at all.
        let is_daemons = || {
            let configured = self.daemon.host.as_deref().and_then(|host| host.parse().ok());
            ip.is_loopback()
                || ip.is_unspecified()
                || [Host::Address(ip), host.clone()].iter().any(|it| Some(it) == configured.as_ref())
                || is_this_machine(ip)
        };
        if (port == self.daemon.port || Some(port) == self.daemon.secure_port) && is_daemons() {
            let why = "that is the daemon. Call it by HTTP or nzbox's TCP at NZBOP_CONTROLIP, under --allow-rpc";
            return Err(Refusal::outright(format!("connecting to {host}:{port}"), why));
        }
        if (self.is_pages_port)(port) && is_daemons() {
            return Err(Refusal::outright(format!("connecting to {host}:{port}"), "that is nzbox's own page"));
        }
        let literal = Host::Address(ip);
        match scope(ip) {
            Scope::Public => Ok(()),
            Scope::Private if matches!(host, Host::Name(name) if is_local_name(name)) => Ok(()),
            _ if self.grants(&literal, port) => Ok(()),
            _ => {
                let what = format!("connecting to {host}:{port}, which leads to the private address {literal}");
                Err(Refusal::ungranted(what, Capability::Net, &format!("{literal}:{port}")))
            }
        }
    }
}

enum Scope {
    Public,
    /// This machine or its own network.
    Private,
    /// Link-local, multicast and reserved. A cloud's metadata service is here.
    Special,
}

fn scope(address: IpAddr) -> Scope {
    match address {
        IpAddr::V4(address) => match address.octets() {
            [100, 100, 100, 200] | [0 | 224..=255, ..] | [169, 254, ..] | [192, 0, 0, _] => Scope::Special,
            [10 | 127, ..] | [172, 16..=31, ..] | [192, 168, ..] | [100, 64..=127, ..] | [198, 18..=19, ..] => {
                Scope::Private
            }
            _ => Scope::Public,
        },
        IpAddr::V6(address) => match address.segments() {
            // NAT64 and 6to4 carry an IPv4 address.
            [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => {
                scope(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into())
            }
            [0xfd00, 0xec2, ..] | [0x2001, 0, ..] => Scope::Special,
            [0, 0, 0, 0, 0, 0, 0, 1] | [0xfc00..=0xfdff, ..] => Scope::Private,
            [0x2000..=0x3fff, ..] => Scope::Public,
            _ => Scope::Special,
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn policy(hosts: &[&str]) -> NetPolicy {
        let daemon =
            Daemon { host: Some("10.0.0.9".into()), port: 6789, secure_port: Some(6791), login: String::new() };
        let hosts = hosts.iter().map(|host| host.parse().unwrap()).collect();
        NetPolicy {
            hosts,
            rpc_methods: Vec::new(),
            rpc_secret: String::new(),
            daemon,
            is_pages_port: Arc::new(|port| port == 6792),
        }
    }

    #[test]
    fn patterns_have_one_spelling() {
        for (text, expected) in [
            (" Example.ORG.:443 ", "example.org:443"),
            ("https://me:pw@example.org/hook?to=a@b:1", "example.org:443"),
            ("HTTP://[::1]/", "[::1]:80"),
            ("[::ffff:10.0.0.1]:8", "10.0.0.1:8"),
            ("*.example.org:25", "*.example.org:25"),
        ] {
            assert_eq!(text.parse::<HostPattern>().unwrap().to_string(), expected);
        }
        for text in
            ["example.org", "::1", "*:443", "*.org:443", "a b:1", "a:0", "a:65536", "2130706433:80", "0x7f.1:80"]
        {
            assert!(text.parse::<HostPattern>().is_err(), "{text}");
        }
    }

    #[test]
    fn only_the_granted_host_and_port_have_a_route() {
        let policy = policy(&["example.org:443", "*.example.net:443"]);
        let route = |host: &str, port| policy.route(&host.parse().unwrap(), port).ok();
        assert_eq!([route("EXAMPLE.org.", 443), route("a.b.example.net", 443)], [Some(Route::Granted); 2]);
        assert_eq!(route("127.0.0.1", 6789), Some(Route::Daemon));
        for (host, port) in [("example.org", 80), ("a.example.org", 443), ("example.net", 443), ("badexample.net", 443)]
        {
            assert_eq!(route(host, port), None, "{host}:{port}");
        }
    }

    fn admits(policy: &NetPolicy, host: &str, address: &str) -> bool {
        policy.admit(&host.parse().unwrap(), address.parse().unwrap(), |ip| ip.to_string() == "192.168.1.2").is_ok()
    }

    #[test]
    fn a_public_name_does_not_lead_to_a_private_address() {
        let policy = policy(&["192.168.1.5:80"]);
        assert!(admits(&policy, "example.org", "203.0.113.7:80") && admits(&policy, "example.org", "[2001:db8::1]:80"));
        for address in [
            "127.0.0.1",
            "0.0.0.0",
            "10.1.1.1",
            "172.16.0.1",
            "192.168.1.6",
            "100.64.0.1",
            "169.254.169.254",
            "224.0.0.1",
            "[::1]",
            "[::]",
            "[fe80::1]",
            "[fd12::1]",
            "[::ffff:10.0.0.1]",
            "[64:ff9b::a00:1]",
            "[2002:7f00:1::]",
        ] {
            assert!(!admits(&policy, "example.org", &format!("{address}:80")), "{address}");
        }
        assert!(admits(&policy, "example.org", "192.168.1.5:80"), "the operator has granted the address");
        assert!(admits(&policy, "nas", "192.168.1.6:80") && admits(&policy, "nas.lan", "[fd12::1]:80"));
        assert!(!admits(&policy, "metadata.internal", "169.254.169.254:80"));
    }

    #[test]
    fn no_grant_reaches_the_page() {
        for address in ["127.0.0.2:6792", "[::ffff:127.0.0.1]:6792", "0.0.0.0:6792", "192.168.1.2:6792"] {
            assert!(!admits(&policy(&[address]), "nas", address), "{address}");
        }
        let fetch = Fetch { host: "nas".into(), port: 6792, is_named_by_server: false };
        assert!(policy(&["nas:6792"]).let_daemon_fetch(&fetch).is_err());
        assert!(admits(&policy(&[]), "other-nas", "192.168.1.3:6792"));
    }

    #[test]
    fn no_network_grant_reaches_the_daemon() {
        for address in
            ["127.0.0.2:6789", "[::1]:6789", "0.0.0.0:6789", "192.168.1.2:6789", "10.0.0.9:6789", "127.0.0.1:6791"]
        {
            assert!(!admits(&policy(&[address]), "nas", address), "{address}");
        }
        assert!(admits(&policy(&[]), "other-nas", "192.168.1.3:6789"));
    }
}
