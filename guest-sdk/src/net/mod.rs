//! HTTP, TCP and the daemon's RPC ([`Daemon::call`](crate::Daemon::call)). Needs the feature `net`.
//!
//! Every call blocks. In the sandbox only granted hosts and methods can be reached, and the host does TLS. Natively
//! the system's certificates are trusted, or those in `SSL_CERT_FILE`, and no proxy is used.

mod http;
#[cfg_attr(target_family = "wasm", path = "wasm/mod.rs")]
#[cfg_attr(not(target_family = "wasm"), path = "native/mod.rs")]
mod platform;
mod rpc;
mod tcp;
mod url;

use std::io::{Error, ErrorKind};

pub use http::{Request, Response};
pub use serde_json::{Value, json};
pub use tcp::Connection;

fn timed_out() -> Error {
    Error::new(ErrorKind::TimedOut, "the server took too long")
}

/// Names the server in an error, and keeps the error's kind.
fn from_server(address: &str, error: Error) -> Error {
    Error::new(error.kind(), format!("{address}: {error}"))
}
