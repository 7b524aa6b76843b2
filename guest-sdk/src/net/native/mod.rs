//! The network of a native build.

mod http;
mod tcp;

use std::sync::{Arc, LazyLock};

pub(super) use http::send;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
pub(super) use tcp::Stream;

static TRUSTED: LazyLock<Vec<CertificateDer>> = LazyLock::new(|| rustls_native_certs::load_native_certs().certs);

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds far faster than aws-lc")]
fn ciphers() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}
