//! The network as the host offers it.

mod http;
mod tcp;

pub(super) use http::send;
pub(super) use tcp::Stream;
