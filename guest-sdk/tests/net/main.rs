//! The native network clients, against servers on loopback.

mod http;
mod rpc;
mod server;
mod tcp;
