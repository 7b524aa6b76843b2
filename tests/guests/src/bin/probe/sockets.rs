//! The steps that use `wasi:sockets`. They call it directly, because a preview 1 libc has no sockets.

use std::io::ErrorKind;

use nzbox_sdk::{Context, Result};
use wasip2::sockets::instance_network::instance_network;
use wasip2::sockets::ip_name_lookup::resolve_addresses;
use wasip2::sockets::network::{ErrorCode, IpAddress, IpAddressFamily, IpSocketAddress, Ipv4SocketAddress};
use wasip2::sockets::tcp_create_socket::create_tcp_socket;
use wasip2::sockets::udp_create_socket::create_udp_socket;

pub(crate) fn step(words: &[&str]) -> Option<Result<String>> {
    Some(match *words {
        ["socket", address] => greeting(address),
        ["listen"] => listen().map(|()| String::new()),
        ["udp"] => create_udp_socket(IpAddressFamily::Ipv4).map(|_| String::new()).map_err(Into::into),
        _ => return None,
    })
}

/// What the server at `HOST:PORT` says first.
fn greeting(address: &str) -> Result<String> {
    let ((host, port), network) = (address.rsplit_once(':').context("no port")?, instance_network());
    let found = resolve_addresses(&network, host)?;
    let address = loop {
        match found.resolve_next_address() {
            Err(ErrorCode::WouldBlock) => found.subscribe().block(),
            Ok(Some(IpAddress::Ipv6(_))) => {}
            Ok(Some(IpAddress::Ipv4(address))) => break address,
            Ok(None) => return Err(std::io::Error::from(ErrorKind::NotFound).into()),
            Err(error) => return Err(error.into()),
        }
    };
    let socket = create_tcp_socket(IpAddressFamily::Ipv4)?;
    socket.start_connect(&network, IpSocketAddress::Ipv4(Ipv4SocketAddress { address, port: port.parse()? }))?;
    socket.subscribe().block();
    let (input, _output) = socket.finish_connect()?;
    Ok(String::from_utf8_lossy(&input.blocking_read(1000).ok().context("the server said nothing")?).into())
}

fn listen() -> Result<()> {
    let socket = create_tcp_socket(IpAddressFamily::Ipv4)?;
    let loopback = IpSocketAddress::Ipv4(Ipv4SocketAddress { address: (127, 0, 0, 1), port: 0 });
    socket.start_bind(&instance_network(), loopback).and_then(|()| socket.finish_bind())?;
    Ok(socket.start_listen().and_then(|()| socket.finish_listen())?)
}
