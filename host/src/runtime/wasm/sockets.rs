//! Puts `wasi:sockets`, which a guest's standard library uses, under the run's network policy.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use wasmtime::StoreContextMut;
use wasmtime::component::{Linker, Resource};
use wasmtime_wasi::WasiCtxBuilder;
use wasmtime_wasi::p2::SocketResult;
use wasmtime_wasi::p2::bindings::sockets::ip_name_lookup::{self, HostResolveAddressStream, ResolveAddressStream};
use wasmtime_wasi::p2::bindings::sockets::network::{self, ErrorCode, IpAddress, IpAddressFamily};
use wasmtime_wasi::p2::bindings::sockets::tcp::{self, TcpSocket};
use wasmtime_wasi::p2::bindings::sockets::{instance_network, tcp_create_socket, udp, udp_create_socket};
use wasmtime_wasi::sockets::{SocketAddrUse, WasiSockets, WasiSocketsView};

use super::imports::WASI;
use super::state::State;
use crate::runtime::Limit;
use crate::runtime::net::Network;

/// The name behind each lookup in progress.
pub(super) type Lookups = HashMap<u32, String>;

type Reply<T> = wasmtime::Result<(Result<T, ErrorCode>,)>;

pub(super) fn configure(wasi: &mut WasiCtxBuilder, network: &Network) {
    let network = network.clone();
    wasi.allow_udp(false).allow_tcp(true).allow_ip_name_lookup(true).socket_addr_check(move |address, purpose| {
        let is_allowed = match purpose {
            SocketAddrUse::TcpConnect => network.allows_socket(address),
            // Each outgoing connection binds like this by itself.
            SocketAddrUse::TcpBind if address.ip().is_unspecified() && address.port() == 0 => true,
            _ => {
                network.refuse_listening(address);
                false
            }
        };
        Box::pin(std::future::ready(is_allowed))
    });
}

pub(super) fn add_to_linker(linker: &mut Linker<State>) -> wasmtime::Result<()> {
    network::add_to_linker::<_, WasiSockets>(linker, &Default::default(), State::sockets)?;
    instance_network::add_to_linker::<_, WasiSockets>(linker, State::sockets)?;
    ip_name_lookup::add_to_linker::<_, WasiSockets>(linker, State::sockets)?;
    tcp::add_to_linker::<_, WasiSockets>(linker, State::sockets)?;
    tcp_create_socket::add_to_linker::<_, WasiSockets>(linker, State::sockets)?;
    udp::add_to_linker::<_, WasiSockets>(linker, State::sockets)?;
    udp_create_socket::add_to_linker::<_, WasiSockets>(linker, State::sockets)?;

    let mut lookup = linker.instance(&format!("wasi:sockets/ip-name-lookup@{WASI}"))?;
    lookup.func_wrap("resolve-addresses", resolve)?;
    lookup.func_wrap("[method]resolve-address-stream.resolve-next-address", next_address)?;
    linker.instance(&format!("wasi:sockets/tcp-create-socket@{WASI}"))?.func_wrap("create-tcp-socket", create_socket)
}

fn reply<T>(result: SocketResult<T>) -> Reply<T> {
    result.map_or_else(|error| Ok((Err(error.downcast()?),)), |value| Ok((Ok(value),)))
}

/// Sockets and lookups cost the host a descriptor or a thread each.
fn check_count<T: 'static>(state: &mut State) -> wasmtime::Result<()> {
    if state.table.iter_mut().filter(|entry| entry.is::<T>()).count() as u64
        >= state.guard.limits().amount(Limit::Connections)
    {
        return Err(state.guard.pass(Limit::Connections).into());
    }
    Ok(())
}

fn create_socket(mut store: StoreContextMut<State>, (family,): (IpAddressFamily,)) -> Reply<Resource<TcpSocket>> {
    check_count::<TcpSocket>(store.data_mut())?;
    reply(tcp_create_socket::Host::create_tcp_socket(&mut store.data_mut().sockets(), family))
}

fn resolve(
    mut store: StoreContextMut<State>,
    (handle, name): (Resource<network::Network>, String),
) -> Reply<Resource<ResolveAddressStream>> {
    let state = store.data_mut();
    check_count::<ResolveAddressStream>(state)?;
    // A lookup alone carries data out, in the name.
    if !state.network.allows_lookup(&name) {
        return Ok((Err(ErrorCode::AccessDenied),));
    }
    let stream = ip_name_lookup::Host::resolve_addresses(&mut state.sockets(), handle, name.clone());
    reply(stream.inspect(|stream| drop(state.lookups.insert(stream.rep(), name))))
}

fn next_address(
    mut store: StoreContextMut<State>,
    (stream,): (Resource<ResolveAddressStream>,),
) -> Reply<Option<IpAddress>> {
    let (state, lookup) = (store.data_mut(), stream.rep());
    let found = state.sockets().resolve_next_address(stream);
    if let (Ok(Some(address)), Some(name)) = (&found, state.lookups.get(&lookup)) {
        let address: IpAddr = match *address {
            IpAddress::Ipv4((a, b, c, d)) => Ipv4Addr::new(a, b, c, d).into(),
            IpAddress::Ipv6((a, b, c, d, e, f, g, h)) => Ipv6Addr::new(a, b, c, d, e, f, g, h).into(),
        };
        state.network.remember(name, address);
    }
    reply(found)
}
