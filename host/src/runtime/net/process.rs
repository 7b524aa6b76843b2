//! The network as a confined process meets it: it asks a name server, and then connects to an address.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use simple_dns::rdata::RData;
use simple_dns::{CLASS, Packet, PacketFlag, QTYPE, RCODE, ResourceRecord, TYPE};

use super::policy::{Host, Route};
use super::{Connection, MAX_LOOKED_UP, Network, Wire};
use crate::base::threads::locked;
use crate::runtime::Refusal;

/// What a process is told. Its questions never leave nzbox.
pub(crate) const NAME_SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 53);
/// From here on, in a range that leads nowhere, each address stands for a name that nzbox does not look up. So the
/// denial comes with the connection, and can name the port too.
const FIRST_MADE_UP: u32 = Ipv4Addr::new(240, 0, 0, 1).to_bits();
/// So that an answer fits in 512 bytes.
const MAX_ADDRESSES: usize = 8;

#[derive(Default)]
pub(super) struct Lookups {
    /// Each with whether a connection was tried.
    made_up: std::sync::Mutex<Vec<(Host, bool)>>,
    /// A lookup holds a thread.
    one_at_a_time: tokio::sync::Mutex<()>,
}

pub(crate) enum Way {
    Direct,
    /// To the RPC proxy, or to a test's replies.
    Inside(Connection),
    Refused,
}

impl Network {
    /// `None` if it is no question about a name.
    pub(crate) async fn answer_lookup(&self, query: &[u8]) -> Option<Vec<u8>> {
        let Some(query) = Packet::parse(query).ok().filter(|query| query.questions.len() == 1) else {
            self.refuse_datagrams();
            return None;
        };
        let (question, mut reply) = (query.questions[0].clone(), Packet::new_reply(query.id()));
        reply.set_flags(PacketFlag::RECURSION_DESIRED | PacketFlag::RECURSION_AVAILABLE);
        let addresses = match question.qtype {
            QTYPE::TYPE(TYPE::A | TYPE::AAAA) => self.addresses_of(&question.qname.to_string()).await,
            _ => None,
        };
        if addresses.is_none() {
            *reply.rcode_mut() = RCODE::NameError;
        }
        let records = addresses.into_iter().flatten().map(|address| {
            let data = match address {
                IpAddr::V4(address) => RData::A(address.into()),
                IpAddr::V6(address) => RData::AAAA(address.into()),
            };
            ResourceRecord::new(question.qname.clone(), CLASS::IN, 0, data)
        });
        reply.answers.extend(records.filter(|record| record.match_qtype(question.qtype)).take(MAX_ADDRESSES));
        reply.questions.push(question);
        reply.build_bytes_vec_compressed().ok()
    }

    async fn addresses_of(&self, name: &str) -> Option<Vec<IpAddr>> {
        let host = name.parse().ok().filter(|host| matches!(host, Host::Name(_)))?;
        if self.0.policy.knows(&host) && matches!(self.0.wire, Wire::Real { .. }) {
            let _turn = self.0.lookups.one_at_a_time.lock().await;
            let found = tokio::net::lookup_host((host.to_string(), 0)).await.ok()?;
            let addresses: Vec<_> = found.map(|address| address.ip()).collect();
            addresses.iter().for_each(|address| self.remember(name, *address));
            return Some(addresses);
        }
        let mut made_up = locked(&self.0.lookups.made_up);
        if made_up.len() < MAX_LOOKED_UP && made_up.iter().all(|(known, _)| *known != host) {
            made_up.push((host.clone(), false));
        }
        let place = made_up.iter().position(|(known, _)| *known == host)?;
        Some(vec![Ipv4Addr::from_bits(FIRST_MADE_UP + place as u32).into()])
    }

    fn place_of_made_up(&self, address: IpAddr) -> Option<usize> {
        let IpAddr::V4(address) = address else { return None };
        let place = address.to_bits().checked_sub(FIRST_MADE_UP)? as usize;
        (place < locked(&self.0.lookups.made_up).len()).then_some(place)
    }

    pub(crate) async fn way_to(&self, address: SocketAddr) -> Way {
        let (ip, port, policy) = (address.ip().to_canonical(), address.port(), &self.0.policy);
        let (localhost, mut host) = (Host::Name("localhost".into()), Host::Address(ip));
        // The process finds this name in its hosts file.
        if ip == Ipv4Addr::LOCALHOST && policy.route(&localhost, port).is_ok() {
            host = localhost;
        }
        let made_up = self.place_of_made_up(ip);
        if let Some(place) = made_up {
            let (name, is_used) = &mut locked(&self.0.lookups.made_up)[place];
            (host, *is_used) = (name.clone(), true);
        }
        if made_up.is_none()
            && policy.route(&host, port) != Ok(Route::Daemon)
            && matches!(self.0.wire, Wire::Real { .. })
        {
            return if self.allows_socket_to(host, address) { Way::Direct } else { Way::Refused };
        }
        self.connect(&host.to_string(), port).await.map_or(Way::Refused, Way::Inside)
    }

    /// The C library tries each address that it has been given in this way, to sort them. That is no denial.
    pub(crate) fn refuse_datagrams_to(&self, address: SocketAddr) {
        let ip = address.ip().to_canonical();
        if !ip.is_loopback() && self.place_of_made_up(ip).is_none() && !locked(&self.0.looked_up).contains_key(&ip) {
            self.refuse_datagrams();
        }
    }

    fn refuse_datagrams(&self) {
        self.refuse(Refusal::outright("sending by UDP".into(), "an extension can only use TCP"));
    }

    /// A process that has only looked such a name up has been given a wrong address.
    pub(crate) fn tell_unused_lookups(&self) {
        let own_name = rustix::system::uname().nodename().to_string_lossy().parse().ok();
        let unused = locked(&self.0.lookups.made_up).clone().into_iter().filter(|(_, is_used)| !is_used);
        for (host, _) in unused.filter(|(host, _)| Some(host) != own_name.as_ref() && !self.0.policy.knows(host)) {
            self.allows_lookup(&host.to_string());
        }
    }
}
