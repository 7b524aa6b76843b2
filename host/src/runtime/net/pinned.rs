//! Accepts a server whose certificate is the very one that the operator has given.
//!
//! `openssl req -x509` marks a certificate as an authority's, and names its host only in the subject. rustls refuses both.

use std::sync::Arc;

use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::client::{WebPkiServerVerifier, verify_server_name};
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};

/// The tag, length and number of the common name's identifier.
const COMMON_NAME: &[u8] = &[6, 3, 0x55, 4, 3];

#[derive(Debug)]
pub(super) struct Pinned {
    pub(super) usual: Arc<WebPkiServerVerifier>,
    pub(super) certificates: Vec<CertificateDer<'static>>,
}

/// The dates are checked before either of these.
fn is_excusable(error: &CertificateError) -> bool {
    match error {
        CertificateError::Other(other) => other.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity),
        other => matches!(other, CertificateError::NotValidForNameContext { .. }),
    }
}

fn has_common_name(certificate: &CertificateDer, name: &str) -> bool {
    let Ok(certificate) = webpki::EndEntityCert::try_from(certificate) else { return false };
    let subject = certificate.subject();
    let text_at = |start: usize| match subject[start..].strip_prefix(COMMON_NAME)? {
        [_tag, length, text @ ..] => text.get(..usize::from(*length)),
        _ => None,
    };
    (0..subject.len()).filter_map(text_at).any(|text| text.eq_ignore_ascii_case(name.as_bytes()))
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.usual.verify_server_cert(certificate, intermediates, name, ocsp, now) {
            Err(Error::InvalidCertificate(error))
                if is_excusable(&error) && self.certificates.contains(certificate) => {}
            verdict => return verdict,
        }
        match verify_server_name(&ParsedCertificate::try_from(certificate)?, name) {
            Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. }))
                if presented.is_empty() && has_common_name(certificate, &name.to_str()) => {}
            verdict => verdict?,
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, KeyPair, date_time_ymd};
    use tokio_rustls::rustls::{RootCertStore, crypto};

    use super::*;

    fn self_signed(names: &[&str], common_name: &str, last_year: i32) -> CertificateDer<'static> {
        let mut params = CertificateParams::new(names.iter().map(ToString::to_string).collect::<Vec<_>>()).unwrap();
        (params.is_ca, params.not_after) = (IsCa::Ca(BasicConstraints::Unconstrained), date_time_ymd(last_year, 1, 1));
        params.distinguished_name.push(DnType::CommonName, common_name);
        params.self_signed(&KeyPair::generate().unwrap()).unwrap().into()
    }

    #[allow(deprecated, reason = "it is the provider that connections use")]
    fn accepts(given: &CertificateDer<'static>, shown: &CertificateDer, host: &str) -> bool {
        let mut roots = RootCertStore::empty();
        roots.add(given.clone()).unwrap();
        let usual = WebPkiServerVerifier::builder_with_provider(roots.into(), crypto::ring::default_provider().into());
        let pinned = Pinned { usual: usual.build().unwrap(), certificates: vec![given.clone()] };
        pinned.verify_server_cert(shown, &[], &host.try_into().unwrap(), &[], UnixTime::now()).is_ok()
    }

    #[test]
    fn only_the_very_certificate_passes_and_only_for_its_name_and_time() {
        let (named, bare) = (self_signed(&["nas.lan"], "other.lan", 4000), self_signed(&[], "NAS.lan", 4000));
        let expired = self_signed(&["nas.lan"], "nas.lan", 2001);
        assert!(accepts(&named, &named, "nas.lan") && accepts(&bare, &bare, "nas.lan"));
        assert!(!accepts(&named, &named, "other.lan") && !accepts(&bare, &bare, "other.lan"));
        assert!(!accepts(&named, &bare, "nas.lan") && !accepts(&expired, &expired, "nas.lan"));
    }
}
