use std::io::{BufReader, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::time::Duration;

use nzbox_sdk::net::{Connection, Request};
use rcgen::{CertifiedKey, KeyPair};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::server::{read_request, reply};

const PATIENCE: Duration = Duration::from_secs(30);

fn serve(handle: impl Fn(TcpStream) + Send + 'static) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || listener.incoming().for_each(|client| handle(client.unwrap())));
    port
}

#[allow(deprecated, reason = "the SDK is built with ring")]
fn accept_tls(identity: &CertifiedKey<KeyPair>, socket: TcpStream) -> StreamOwned<ServerConnection, TcpStream> {
    let config = ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![identity.cert.der().clone()], identity.signing_key.serialize_der().try_into().unwrap());
    StreamOwned::new(ServerConnection::new(config.unwrap().into()).unwrap(), socket)
}

fn identity() -> CertifiedKey<KeyPair> {
    rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap()
}

fn read_two(stream: &mut impl Read) -> [u8; 2] {
    let mut bytes = [0; 2];
    stream.read_exact(&mut bytes).unwrap();
    bytes
}

#[test]
fn a_silent_peer_times_out() {
    let port = serve(|mut client| drop(client.read(&mut [0])));
    let mut connection = Connection::open("127.0.0.1", port, PATIENCE).unwrap();
    connection.set_timeout(Duration::from_millis(20)).unwrap();
    assert_eq!(connection.read(&mut [0]).unwrap_err().kind(), ErrorKind::TimedOut);
}

#[test]
fn an_unknown_certificate_is_refused() {
    let identity = identity();
    let port = serve(move |client| drop(accept_tls(&identity, client).read(&mut [0])));
    let by_tcp = Connection::open("127.0.0.1", port, PATIENCE).unwrap().start_tls().unwrap_err();
    let by_http = Request::get(&format!("https://127.0.0.1:{port}")).send().unwrap_err();
    for error in [by_tcp, by_http] {
        assert!(error.to_string().contains("certificate"), "{error}");
    }
}

/// Trust comes from the environment, so the clients run in a second process of this test.
#[test]
fn a_trusted_certificate_is_accepted() {
    if let (Ok(mail), Ok(web)) = (std::env::var("TEST_MAIL_PORT"), std::env::var("TEST_WEB_PORT")) {
        let mut plain = Connection::open("127.0.0.1", mail.parse().unwrap(), PATIENCE).unwrap();
        assert_eq!(&read_two(&mut plain), b"go");
        let mut secure = plain.start_tls().unwrap();
        secure.write_all(b"hi").unwrap();
        assert_eq!(&read_two(&mut secure), b"hi");
        assert_eq!(Request::get(&format!("https://127.0.0.1:{web}")).send().unwrap().text().unwrap(), "private");
        return;
    }

    let (for_mail, for_web) = (identity(), identity());
    let trusted = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&trusted, for_mail.cert.pem() + &for_web.cert.pem()).unwrap();
    let mail = serve(move |mut client| {
        client.write_all(b"go").unwrap();
        let mut client = accept_tls(&for_mail, client);
        let echo = read_two(&mut client);
        client.write_all(&echo).unwrap();
    });
    let web = serve(move |client| {
        let mut client = BufReader::new(accept_tls(&for_web, client));
        read_request(&mut client);
        client.get_mut().write_all(reply(200, "private").as_bytes()).unwrap();
    });

    let output = Command::new(std::env::current_exe().unwrap())
        .arg("a_trusted_certificate_is_accepted")
        .env("SSL_CERT_FILE", trusted.path())
        .envs([("TEST_MAIL_PORT", mail.to_string()), ("TEST_WEB_PORT", web.to_string())])
        .output()
        .unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout);
    assert!(stdout.contains("ok. 1 passed"), "{stdout}");
}
