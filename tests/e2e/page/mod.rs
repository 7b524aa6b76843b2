//! The page, by HTTP and in a real browser.

mod browser;
mod in_a_browser;
mod sign_in;
mod views;

use std::path::PathBuf;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::serve::client::{Connection, Reply};
use crate::support::{CommandExt, Probe, Running, World, wait_for};

pub(crate) fn serve(world: &World) -> Running {
    world.nzbox(&["serve", "--page-only", "--page-listen", "0"]).stdout(Stdio::null()).start()
}

pub(crate) fn wait_for_link(world: &World) -> String {
    wait_for("the page", || Some(world.nzbox(&["page"]).finish()).filter(|it| it.code == Some(0))).stdout.trim().into()
}

/// Adds the sandboxed probe as `Sorter`, and gives the file that the launcher starts.
fn sorter(world: &World, steps: Value) -> PathBuf {
    world.configure(&format!("ShellOverride=.wasm={}", crate::support::NZBOX));
    world.add_probe(Probe::Sandboxed, "Sorter", steps, json!({"kind": "POST-PROCESSING"})).join("probe.wasm")
}

/// A client that is no browser.
pub(crate) struct Visitor {
    pub(crate) address: String,
    /// The session's path, with both of its slashes.
    place: String,
    cookie: String,
}

impl Visitor {
    pub(crate) fn sign_in(world: &World) -> Self {
        Self::follow(&wait_for_link(world))
    }

    /// With the link's key.
    fn before_signing_in(link: &str) -> (Self, &str) {
        let (start, key) = link.strip_prefix("http://").unwrap().split_once("sign-in?key=").unwrap();
        let (address, place) = start.split_at(start.find('/').unwrap());
        (Self { address: address.into(), place: place.into(), cookie: String::new() }, key)
    }

    pub(crate) fn follow(link: &str) -> Self {
        let (visitor, key) = Self::before_signing_in(link);
        let reply = visitor.post("sign-in", &[("key", key)]).expect(303);
        Self { cookie: reply.header("set-cookie").unwrap().split(';').next().unwrap().into(), ..visitor }
    }

    /// `headers` may name another host.
    fn send(&self, method: &str, name: &str, headers: &str, body: &str) -> Reply {
        let Self { address, place, cookie } = self;
        let host = if headers.starts_with("Host:") { String::new() } else { format!("Host: {address}\r\n") };
        let mut connection = Connection::open(address);
        let length = body.len();
        let head =
            format!("{method} {place}{name} HTTP/1.1\r\n{host}{headers}Cookie: {cookie}\r\nContent-Length: {length}");
        connection.write(format!("{head}\r\n\r\n{body}").as_bytes());
        connection.reply()
    }

    pub(crate) fn get(&self, name: &str) -> Reply {
        self.send("GET", name, "", "")
    }

    fn post(&self, name: &str, fields: &[(&str, &str)]) -> Reply {
        self.send("POST", name, "", &form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish())
    }
}
