//! Sends `wasi:http` requests. Redirects are the guest's to follow, so each hop is a new request and is checked.

use std::error::Error as _;
use std::io;

use http::uri::Scheme;
use http::{Request, Response, Uri};
use http_body_util::BodyExt;
use hyper_util::rt::TokioIo;
use wasmtime_wasi_http::{Error, RequestOptions, WasiBody, WasiHttpHooks};

use super::idle::Idle;
use super::{NetError, Network, within};

/// Drives a connection while its body is read. Dropping it closes the connection.
type Driver = Box<dyn Future<Output = Result<(), Error>> + Send>;

impl WasiHttpHooks for Network {
    fn send_request(
        &mut self,
        request: Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Driver,
    ) -> Box<dyn Future<Output = Result<(Response<WasiBody>, Driver), Error>> + Send> {
        Box::new(send(self.clone(), request, options.unwrap_or_default()))
    }
}

async fn send(
    network: Network,
    mut request: Request<WasiBody>,
    options: RequestOptions,
) -> Result<(Response<WasiBody>, Driver), Error> {
    let uri = request.uri().clone();
    let authority = uri.authority().filter(|it| !it.as_str().contains('@')).ok_or(Error::HttpRequestUriInvalid)?;
    let uses_tls = uri.scheme() == Some(&Scheme::HTTPS);
    let port = authority.port_u16().unwrap_or(if uses_tls { 443 } else { 80 });
    let connection = within(network.timeout(options.connect_timeout), async {
        let plain = network.connect(authority.host(), port).await?;
        if uses_tls { network.start_tls(plain).await } else { Ok(plain) }
    });
    let stream =
        Idle::new(connection.await?, network.timeout(options.first_byte_timeout.max(options.between_bytes_timeout)));

    *request.uri_mut() = uri.path_and_query().map_or_else(Uri::default, |path| path.clone().into());
    let (mut sender, driver) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let mut driver = Box::pin(async { driver.await.map_err(from_hyper) });
    let response = sender.send_request(request);
    tokio::pin!(response);
    let (response, driver): (_, Driver) = tokio::select! {
        biased;
        response = &mut response => (response, Box::new(driver)),
        ended = &mut driver => {
            drop((driver, sender));
            (response.await, Box::new(std::future::ready(ended)))
        }
    };
    Ok((response.map_err(from_hyper)?.map(|body| body.map_err(from_hyper).boxed_unsync()), driver))
}

fn from_hyper(error: hyper::Error) -> Error {
    match error.source().and_then(|source| source.downcast_ref::<io::Error>()).map(io::Error::kind) {
        Some(io::ErrorKind::TimedOut) => Error::ConnectionReadTimeout,
        Some(_) => Error::ConnectionTerminated,
        None => error.into(),
    }
}

impl From<NetError> for Error {
    fn from(error: NetError) -> Self {
        match error {
            NetError::Denied(_) => Self::HttpRequestDenied,
            NetError::NameNotFound(text) => Self::DnsError { rcode: Some(text), info_code: None },
            NetError::Refused(_) => Self::ConnectionRefused,
            NetError::TimedOut => Self::ConnectionTimeout,
            NetError::Certificate(_) => Self::TlsCertificateError,
            NetError::Tls(_) => Self::TlsProtocolError,
            NetError::Io(text) => Self::InternalError(Some(text)),
        }
    }
}
