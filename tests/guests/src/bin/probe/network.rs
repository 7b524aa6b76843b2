//! The steps that use the network.

use std::io::{self, Read, Write};
use std::time::Duration;

use nzbox_sdk::net::{Connection, Request};
use nzbox_sdk::{Context, Result};

use crate::number;

/// Longer than any test waits, so that it is the host's limits that end a stall.
const PATIENCE: Duration = Duration::from_secs(600);

pub(crate) fn step(words: &[&str], connections: &mut Vec<Connection>) -> Option<Result<String>> {
    try_step(words, connections).transpose()
}

fn try_step(words: &[&str], connections: &mut Vec<Connection>) -> Result<Option<String>> {
    Ok(Some(match *words {
        ["get", url] => answer(Request::get(url))?,
        ["drain", url] => io::copy(&mut Request::get(url).timeout(PATIENCE).send()?, &mut io::sink())?.to_string(),
        ["upload", url, size] => answer(Request::post(url).body_from(io::repeat(b'x').take(number(size)), None))?,
        ["daemon", target, ref body @ ..] => {
            let option = |name| std::env::var(format!("NZBOP_CONTROL{name}")).unwrap_or_default();
            let url = format!("http://{}:{}{target}", option("IP"), option("PORT"));
            let request = body.first().map_or_else(|| Request::get(&url), |body| Request::post(&url).body(*body));
            answer(request.basic_auth(&option("USERNAME"), &option("PASSWORD")))?
        }
        ["connect", host, port] => {
            connections.push(Connection::open(host, number(port) as u16, PATIENCE)?);
            String::new()
        }
        ["start-tls"] => {
            let secured = connections.pop().context("no connection")?.start_tls()?;
            connections.push(secured);
            String::new()
        }
        ["send", text] => {
            connections.last_mut().context("no connection")?.write_all(text.as_bytes()).map(|()| String::new())?
        }
        ["receive"] => receive(connections.last_mut().context("no connection")?)?,
        #[cfg(target_family = "wasm")]
        ["socket" | "listen" | "udp", ..] => return crate::sockets::step(words).transpose(),
        #[cfg(not(target_family = "wasm"))]
        ["socket", address] => receive(&mut std::net::TcpStream::connect(address)?)?,
        #[cfg(not(target_family = "wasm"))]
        ["listen"] => std::net::TcpListener::bind("127.0.0.1:0").map(|_| String::new())?,
        #[cfg(not(target_family = "wasm"))]
        ["udp"] => std::net::UdpSocket::bind("127.0.0.1:0").map(|_| String::new())?,
        _ => return Ok(None),
    }))
}

fn answer(request: Request) -> Result<String> {
    let response = request.timeout(PATIENCE).send()?;
    let cookie = response.header("set-cookie").map(|cookie| format!(" cookie {cookie}")).unwrap_or_default();
    Ok(format!("{}{cookie} {}", response.status(), response.text()?))
}

fn receive(stream: &mut impl Read) -> io::Result<String> {
    let mut bytes = [0; 1000];
    stream.read(&mut bytes).map(|length| String::from_utf8_lossy(&bytes[..length]).trim().into())
}
