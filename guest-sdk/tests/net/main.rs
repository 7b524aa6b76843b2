//! The native network clients, against servers on loopback.

#![cfg(feature = "net")]

mod http;
mod rpc;
mod server;
mod tcp;
