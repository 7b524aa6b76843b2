//! Small servers on loopback, plain or with a test authority's certificate.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::{self, ServerConfig, ServerConnection, StreamOwned};

pub(crate) struct Server {
    pub(crate) port: u16,
    connections: Arc<AtomicUsize>,
    requests: Arc<Mutex<Vec<Request>>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Request {
    /// Such as `GET /path`.
    pub(crate) line: String,
    /// With names in lower case.
    pub(crate) headers: Vec<(String, String)>,
    pub(crate) body: Vec<u8>,
}

impl Server {
    /// Calls `serve` on a thread of its own for each connection.
    pub(crate) fn tcp(serve: impl Fn(TcpStream) + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (port, connections) = (listener.local_addr().unwrap().port(), Arc::new(AtomicUsize::new(0)));
        let (counter, serve) = (connections.clone(), Arc::new(serve));
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                counter.fetch_add(1, Ordering::SeqCst);
                let serve = serve.clone();
                std::thread::spawn(move || serve(stream));
            }
        });
        Self { port, connections, requests: Arc::default() }
    }

    /// Answers one request on each connection with what `reply` gives: see [`response`].
    pub(crate) fn http(tls: Option<Tls>, reply: impl Fn(&Request) -> String + Send + Sync + 'static) -> Self {
        let requests = Arc::new(Mutex::new(Vec::new()));
        let seen = requests.clone();
        let server = Self::tcp(move |stream| {
            let mut stream: Box<dyn Duplex> = match &tls {
                Some(tls) => Box::new(tls.accept(stream)),
                None => Box::new(stream),
            };
            if let Some(request) = read_request(&mut BufReader::new(&mut stream)) {
                let reply = reply(&request);
                seen.lock().unwrap().push(request);
                let _ = stream.write_all(reply.as_bytes());
            }
        });
        Self { requests, ..server }
    }

    pub(crate) fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub(crate) fn connections(&self) -> usize {
        self.connections.load(Ordering::SeqCst)
    }

    pub(crate) fn requests(&self) -> Vec<Request> {
        self.requests.lock().unwrap().clone()
    }
}

trait Duplex: Read + Write {}
impl<T: Read + Write> Duplex for T {}

/// `status` may go on with further header lines.
pub(crate) fn response(status: &str, body: &str) -> String {
    format!("HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

fn read_line(input: &mut impl BufRead) -> Option<String> {
    input.lines().next()?.ok()
}

fn read_request(input: &mut impl BufRead) -> Option<Request> {
    let mut request = Request { line: read_line(input)?.rsplit_once(' ')?.0.into(), ..Request::default() };
    while let Some((name, value)) = read_line(input)?.split_once(':') {
        request.headers.push((name.to_lowercase(), value.trim().into()));
    }
    let header = |wanted| request.headers.iter().find(|(name, _)| name == wanted).map(|(_, value)| value.clone());
    if header("transfer-encoding").is_none() {
        let length = header("content-length").map_or(Some(0), |length| length.parse().ok())?;
        input.take(length).read_to_end(&mut request.body).ok()?;
        return Some(request);
    }
    loop {
        let length = u64::from_str_radix(&read_line(input)?, 16).ok()?;
        input.take(length).read_to_end(&mut request.body).ok()?;
        read_line(input)?;
        if length == 0 {
            return Some(request);
        }
    }
}

/// A server's certificate, from an authority of its own.
#[derive(Clone)]
pub(crate) struct Tls {
    pub(crate) authority_pem: String,
    config: Arc<ServerConfig>,
}

impl Tls {
    pub(crate) fn for_name(name: &str) -> Self {
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(rcgen::DnType::CommonName, format!("Test authority for {name}"));
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::new([name.to_owned()]).unwrap().signed_by(&key, &authority).unwrap();
        Self::with(&certificate, &key, authority.pem())
    }

    /// `openssl req -x509`: its own authority, with the name in its subject alone.
    pub(crate) fn as_openssl_makes_it(name: &str) -> Self {
        let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        let certificate = params.self_signed(&key).unwrap();
        Self::with(&certificate, &key, certificate.pem())
    }

    #[allow(deprecated, reason = "the provider that nzbox itself uses")]
    fn with(certificate: &rcgen::Certificate, key: &KeyPair, authority_pem: String) -> Self {
        let config = ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let key = PrivateKeyDer::try_from(key.serialize_der()).unwrap();
        Self { authority_pem, config: config.with_single_cert(vec![certificate.der().clone()], key).unwrap().into() }
    }

    pub(crate) fn accept(&self, stream: TcpStream) -> StreamOwned<ServerConnection, TcpStream> {
        StreamOwned::new(ServerConnection::new(self.config.clone()).unwrap(), stream)
    }
}
