//! TLS on a guest's behalf.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName};
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore};

use super::pinned::Pinned;
use super::policy::Host;
use super::{Duplex, NetError};
use crate::base::error::{Error, Result};
use crate::base::text;

static SYSTEM_ROOTS: LazyLock<RootCertStore> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
});

/// The certificates in a PEM file.
pub(crate) fn read_authorities(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let lines: String = text::read(file, 16)?.lines().flat_map(|line| [line.trim(), "\n"]).collect();
    let is_sound = |certificate: &CertificateDer| webpki::anchor_from_trusted_cert(certificate).is_ok();
    let certificates: Vec<_> = CertificateDer::pem_slice_iter(lines.as_bytes()).flatten().filter(is_sound).collect();
    if certificates.is_empty() {
        return Err(Error::malformed(file, None, "it holds no certificate; give a PEM file, with BEGIN CERTIFICATE"));
    }
    Ok(certificates)
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds far faster than aws-lc")]
pub(super) async fn connector(ca_files: Vec<PathBuf>) -> Result<TlsConnector, NetError> {
    let build = move || {
        let (mut roots, mut certificates) = (SYSTEM_ROOTS.clone(), Vec::new());
        for file in ca_files {
            certificates.extend(read_authorities(&file).map_err(|error| error.to_string())?);
        }
        roots.add_parsable_certificates(certificates.iter().cloned());
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ClientConfig::builder_with_provider(provider.clone());
        let builder = builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
        let builder = if certificates.is_empty() {
            builder.with_root_certificates(roots)
        } else {
            let usual = WebPkiServerVerifier::builder_with_provider(roots.into(), provider).build();
            let pinned = Pinned { usual: usual.map_err(|error| error.to_string())?, certificates };
            builder.dangerous().with_custom_certificate_verifier(Arc::new(pinned))
        };
        Ok(Arc::new(builder.with_no_client_auth()).into())
    };
    tokio::task::spawn_blocking(build).await.unwrap_or_else(|error| Err(error.to_string())).map_err(NetError::Tls)
}

pub(super) async fn handshake(
    connector: &TlsConnector,
    host: &Host,
    stream: Box<dyn Duplex>,
) -> Result<Box<dyn Duplex>, NetError> {
    let name = match host {
        Host::Address(address) => ServerName::from(*address),
        Host::Name(name) => ServerName::try_from(name.clone()).map_err(|error| NetError::Tls(error.to_string()))?,
    };
    let error = match connector.connect(name, stream).await {
        Ok(secured) => return Ok(Box::new(secured)),
        Err(error) => error,
    };
    Err(match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(rustls::CertificateError::UnknownIssuer)) => {
            let fix = match SYSTEM_ROOTS.is_empty() {
                true => "this system has no list of them. Install ca-certificates, or name a list",
                false => "add a private one",
            };
            NetError::Certificate(format!(
                "its certificate is from no trusted authority; {fix} with `nzbox settings --ca-file FILE`"
            ))
        }
        Some(rustls::Error::InvalidCertificate(problem)) => {
            NetError::Certificate(format!("its certificate is not valid: {}", text::printable(&problem.to_string())))
        }
        _ => NetError::Tls(format!("the TLS handshake with {host} failed: {error}")),
    })
}
