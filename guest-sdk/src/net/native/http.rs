//! HTTP through ureq.

use std::io::{Error, ErrorKind, Read, Result};

use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, BodyReader, SendBody, http};

use super::{TRUSTED, ciphers};
use crate::net::http::{Hop, Reply};
use crate::net::timed_out;

pub(crate) fn send(hop: Hop) -> Result<Reply> {
    let mut config = Agent::config_builder()
        .http_status_as_error(false)
        .allow_non_standard_methods(true)
        .max_redirects(0)
        .proxy(None)
        .timeout_global(Some(hop.timeout));
    if hop.url.secure {
        let roots = TRUSTED.iter().map(|root| Certificate::from_der(root));
        let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(ciphers()).root_certs(RootCerts::from(roots));
        config = config.tls_config(tls.build());
    }

    let scheme = if hop.url.secure { "https" } else { "http" };
    let uri = format!("{scheme}://{}{}", hop.url.authority, hop.url.path_and_query());
    let mut request = http::Request::builder().method(hop.method).uri(uri);
    for (name, value) in hop.headers {
        request = request.header(name, value);
    }
    let invalid = |error| Error::new(ErrorKind::InvalidInput, error);
    let agent = config.build().new_agent();
    let response = match hop.body {
        Some(reader) => agent.run(request.body(SendBody::from_reader(reader)).map_err(invalid)?),
        None => agent.run(request.body(()).map_err(invalid)?),
    };

    let (head, body) = response.map_err(convert)?.into_parts();
    let headers =
        head.headers.iter().map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into()));
    Ok(Reply { status: head.status.as_u16(), headers: headers.collect(), body: Box::new(Body(body.into_reader())) })
}

struct Body(BodyReader<'static>);

impl Read for Body {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        self.0.read(buffer).map_err(|error| convert(error.into()))
    }
}

fn convert(error: ureq::Error) -> Error {
    match error {
        ureq::Error::Timeout(_) => timed_out(),
        other => other.into_io(),
    }
}
