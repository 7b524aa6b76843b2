//! Names and connections, with glibc, musl and Node. Every server is on loopback.

use std::io::Write;
use std::net::UdpSocket;

use serde_json::json;

use super::{confined, expect, expect_denial, lines, shell};
use crate::support::server::{Server, Tls, response};
use crate::support::{World, guest, snapshot, write};

#[test]
fn curl_fetches_from_a_granted_host_and_undo_removes_the_file() {
    let (world, tls) = (World::new(), Tls::for_name("localhost"));
    write(world.download.join("authority.pem"), &tls.authority_pem);
    let (before, other) = (snapshot(&world.download, true), Server::tcp(drop));
    let server = Server::http(Some(tls), |request| response("200 OK", &request.body.len().to_string()));
    let script = format!(
        "head -c 900000 /dev/zero | curl -sS -H Expect: --cacert authority.pem --data-binary @- -o answer https://localhost:{}/
         cat answer; echo; curl -s {}; echo $?",
        server.port,
        other.address()
    );
    let granted = format!("localhost:{}", server.port);
    let report = confined(&world, &shell(&world, &script), &["--allow-net", &granted]);
    assert_eq!(
        (lines(&report), &report["contacted"], other.connections()),
        (vec!["900000", "7"], &json!([granted]), 0)
    );
    expect_denial(&report, &format!("--allow-net {}", other.address()));
    crate::support::CommandExt::finish(&mut world.nzbox(&["undo"])).expect_code(0);
    assert_eq!(snapshot(&world.download, true), before);
}

/// Each prints what the server at `$host` and `$port` says first.
pub(super) fn clients(world: &World) -> [&'static str; 3] {
    std::fs::copy(guest("lookup"), world.download.join("lookup")).unwrap();
    [
        "./lookup $host $port",
        "python3 -c \"import socket; print(socket.create_connection(('$host', $port)).recv(9).decode())\" 2> /dev/null",
        "node -e \"require('net').connect($port, '$host').on('data', (it) => console.log('' + it))\" 2> /dev/null",
    ]
}

#[test]
fn a_denial_names_the_host_with_each_c_library() {
    let (world, greeter) = (World::new(), Server::tcp(|mut stream| drop(stream.write_all(b"hello"))));
    for client in clients(&world) {
        // nzbox looks up no name that is not granted, so nothing leaves this machine.
        let script = format!("port={}; for host in localhost nas.invalid; do {client}; done", greeter.port);
        let report =
            confined(&world, &shell(&world, &script), &["--allow-net", &format!("localhost:{}", greeter.port)]);
        assert_eq!((lines(&report)[0], report["denied"].as_array().unwrap().len()), ("hello", 1), "{client}");
        expect_denial(&report, &format!("--allow-net nas.invalid:{}", greeter.port));
    }
    expect_denial(&confined(&world, &shell(&world, "getent hosts other.invalid"), &[]), "looking up other.invalid");
}

#[test]
fn nothing_but_a_granted_connection_leaves() {
    let (world, tcp, udp) = (World::new(), Server::tcp(drop), UdpSocket::bind("127.0.0.1:0").unwrap());
    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let start = format!(
        "tcp, udp, closed = [('127.0.0.1', port) for port in ({}, {}, {})]\nfrom socket import *",
        tcp.port,
        udp.local_addr().unwrap().port(),
        closed.port()
    );
    let report = expect(
        &world,
        &["--allow-net", &udp.local_addr().unwrap().to_string(), "--allow-net", &closed.to_string()],
        &start,
        &[
            ("socket().connect(tcp)", "EACCES"),
            ("socket().connect(closed)", "ECONNREFUSED"),
            ("create_connection(closed, timeout=60)", "ECONNREFUSED"),
            ("socket().sendto(b'x', MSG_FASTOPEN, tcp)", "ENOTSUP"),
            ("socket().sendmsg([b'x'], [], MSG_FASTOPEN, tcp)", "ENOTSUP"),
            ("socket().sendto(b'x', MSG_NOSIGNAL, tcp)", "EPIPE"),
            ("socket().listen()", "EACCES"),
            ("socket().bind(closed)", "EACCES"),
            ("socket(AF_INET, SOCK_STREAM, IPPROTO_SCTP)", "EPERM"),
            ("socket(AF_INET, SOCK_RAW, IPPROTO_ICMP)", "EPERM"),
            ("socket(AF_INET, SOCK_DGRAM).connect(udp)", "ENETUNREACH"),
            ("socket(AF_INET, SOCK_DGRAM).sendto(b'x', udp), time.sleep(0.2)", "(1, None)"),
        ],
    );
    udp.set_nonblocking(true).unwrap();
    assert!(udp.recv(&mut [0]).is_err() && tcp.connections() == 0);
    expect_denial(&report, "an extension can only connect");
}

#[test]
fn only_connections_that_are_open_at_once_count() {
    let (world, server) = (World::new(), Server::tcp(drop));
    let connect = format!("socket.create_connection(('127.0.0.1', {}))", server.port);
    let args = ["--allow-net", &server.address(), "--max-connections", "3"];
    expect(&world, &args, "", &[(&format!("len([{connect}.close() for _ in range(20)])"), "20")]);
    let report = expect(&world, &args, &format!("held = [{connect} for _ in range(4)]"), &[]);
    assert_eq!(report["abort"]["limit"], "max-connections");
}
