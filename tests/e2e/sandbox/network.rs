//! The network and the daemon's RPC. Every server here is on loopback, and started by its test.

use std::io::{BufRead, BufReader, Read, Write};

use serde_json::{Value, json};

use crate::support::nzbget::{CONTROL_PASSWORD, Nzbget};
use crate::support::server::{Server, Tls, response};
use crate::support::{CommandExt, World, guest, results, setting, write};

fn denials(report: &Value) -> String {
    report["denied"].to_string()
}

fn trust(world: &World, tls: &Tls) {
    let file =
        write(world.root.join(format!("ca-{:x}.pem", rand::random::<u32>())), tls.authority_pem.replace('\n', "\r\n"));
    world.nzbox(&["settings", "--ca-file"]).arg(file).finish().expect_code(0);
}

#[test]
fn only_the_granted_port_is_reached_by_any_means() {
    let world = World::new();
    let other = Server::http(None, |_| response("200 OK", "other"));
    let elsewhere = format!("302 Found\r\nLocation: http://{}/", other.address());
    let granted = Server::http(None, move |request| match request.line.as_str() {
        "GET /away" => response(&elsewhere, ""),
        "GET /here" => response("302 Found\r\nLocation: /", ""),
        _ => response("200 OK", &request.body.len().to_string()),
    });
    let greeter = Server::tcp(|mut stream| drop(stream.write_all(b"hello")));
    let url = |server: &Server, path: &str| format!("http://{}{path}", server.address());
    let steps = json!([
        ["get", url(&granted, "/here")],
        ["upload", url(&granted, "/"), 40_000_000],
        ["socket", format!("localhost:{}", greeter.port)],
        ["get", url(&other, "/")],
        ["get", url(&granted, "/away")],
        ["connect", "127.0.0.1", other.port],
        ["socket", other.address()],
        ["socket", format!("localhost:{}", other.port)],
        ["listen"],
        ["udp"],
    ]);
    let report = world.probe(
        steps,
        &["--allow-net", &granted.address(), "--allow-net", &format!("localhost:{}", greeter.port), "--memory", "16"],
    );
    let results = results(&report);
    assert_eq!(results[..3], ["ok 200 0", "ok 200 40000000", "ok hello"]);
    assert!(results[3..].iter().all(|result| result.starts_with("error")), "{results:?}");
    assert!(denials(&report).contains(&format!("nzbox grant probe --allow-net {}", other.address())));
    assert_eq!((other.connections(), &report["contacted"][0]), (0, &json!(granted.address())));
}

#[test]
fn tls_is_done_by_the_host_and_a_bad_certificate_is_refused() {
    let world = World::new();
    let (good, wrong_name, untrusted) =
        (Tls::for_name("localhost"), Tls::for_name("elsewhere.invalid"), Tls::for_name("127.0.0.1"));
    [&good, &wrong_name].iter().for_each(|tls| trust(&world, tls));
    let https = |tls: &Tls| Server::http(Some(tls.clone()), |_| response("200 OK", "secure"));
    let mail = |tls: Tls| {
        Server::tcp(move |mut stream| {
            stream.write_all(b"220 ready\r\n").unwrap();
            stream.read_exact(&mut [0; 10]).unwrap();
            stream.write_all(b"220 go ahead\r\n").unwrap();
            let mut secured = BufReader::new(tls.accept(stream));
            if let Some(Ok(line)) = secured.by_ref().lines().next() {
                secured.get_mut().write_all(format!("250 {line}\r\n").as_bytes()).unwrap();
            }
        })
    };
    for (tls, host, problem) in [
        (good, "localhost", None),
        (wrong_name, "localhost", Some("is not valid")),
        (untrusted, "127.0.0.1", Some("no trusted authority")),
    ] {
        let (web, mail) = (https(&tls), mail(tls));
        let steps = json!([
            ["get", format!("https://{host}:{}/", web.port)],
            ["connect", host, mail.port],
            ["receive"],
            ["send", "STARTTLS\r\n"],
            ["receive"],
            ["start-tls"],
            ["send", "NOOP\r\n"],
            ["receive"],
        ]);
        let report = world.probe(
            steps,
            &["--allow-net", &format!("{host}:{}", web.port), "--allow-net", &format!("{host}:{}", mail.port)],
        );
        let results = results(&report);
        match problem {
            None => assert_eq!([results[0], results[7]], ["ok 200 secure", "ok 250 NOOP"]),
            Some(problem) => {
                assert!([0, 5, 7].iter().all(|step| results[*step].starts_with("error")), "{results:?}");
                assert_eq!((denials(&report).matches(problem).count(), web.requests().len()), (2, 0), "{report}");
            }
        }
    }
    world.nzbox(&["settings", "--ca-file", "nzbget.conf"]).finish().expect_code(1).expect_text("holds no certificate");
}

#[test]
fn a_server_that_stalls_or_never_ends_cannot_hold_a_run() {
    let world = World::new();
    let silent = Server::tcp(|mut stream| drop(stream.read_to_end(&mut Vec::new())));
    let half = Server::tcp(|mut stream| {
        stream.read_exact(&mut [0; 4]).unwrap();
        stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf").unwrap();
        let _ = stream.read_to_end(&mut Vec::new());
    });
    let endless = Server::tcp(|mut stream| {
        stream.read_exact(&mut [0; 4]).unwrap();
        stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
        while stream.write_all(&[0; 1000]).is_ok() {}
    });
    let run = |server: &Server, steps, limit: [&str; 2]| {
        world.probe(steps, &["--allow-net", &server.address(), limit[0], limit[1]])
    };
    let drain = |server: &Server| json!([["drain", format!("http://{}/", server.address())]]);
    let receive = json!([["connect", "127.0.0.1", silent.port], ["receive"]]);

    for (server, steps) in [(&silent, drain(&silent)), (&half, drain(&half)), (&silent, receive.clone())] {
        let report = run(server, steps, ["--net-timeout", "1"]);
        assert!(report["abort"].is_null() && results(&report).last().unwrap().starts_with("error"), "{report}");
    }
    for (server, steps) in [(&endless, drain(&endless)), (&silent, drain(&silent)), (&silent, receive)] {
        assert_eq!(run(server, steps, ["--timeout", "1"])["abort"]["limit"], "timeout");
    }
    let many = json!(vec![json!(["connect", "127.0.0.1", silent.port]); 10]);
    let report = run(&silent, many, ["--max-connections", "3"]);
    assert_eq!((&report["abort"]["limit"], &results(&report)[..3]), (&json!("max-connections"), &["ok"; 3][..]));
}

#[test]
fn a_dry_run_sends_nothing_and_lists_what_it_would_contact() {
    let world = World::new();
    let (server, daemon) = (Server::tcp(drop), Server::tcp(drop));
    world.configure(&format!("ControlIP=127.0.0.1\nControlPort={}", daemon.port));
    let steps = json!([
        ["get", format!("http://{}/", server.address())],
        ["socket", server.address()],
        ["daemon", "/jsonrpc/version"]
    ]);
    let report = world.probe(steps, &["--dry-run", "--allow-net", &server.address(), "--allow-rpc", "version"]);
    assert_eq!(report["contacted"], json!([server.address(), "RPC version"]));
    assert_eq!([server.connections(), daemon.connections()], [0, 0]);
}

#[test]
fn the_daemon_is_called_by_granted_method_and_its_password_stays_hidden() {
    let world = World::new();
    let nzbget = Nzbget::start(&world);
    let xml = |method: &str| {
        format!("<?xml version='1.0'?><methodCall><methodName>{method}</methodName><params></params></methodCall>")
    };
    let multicall = |method: &str| {
        let member = |name| {
            format!(
                "<value><struct><member><name>methodName</name><value><string>{name}</string></value></member></struct></value>"
            )
        };
        xml("system.multicall").replace("<params>", &format!("<params>{}{}", member("version"), member(method)))
    };
    let dump = world.download.join("dump");
    let steps = json!([
        ["daemon", "/jsonrpc/version"],
        ["daemon", "/jsonrpc", r#"{"params": [{"method": "config"}], "method": "version"}"#],
        ["daemon", "/xmlrpc", xml("version")],
        ["daemon", "/xmlrpc/version"],
        ["daemon", "/xmlrpc", multicall("version")],
        ["daemon", "/jsonrpc/config"],
        ["daemon", "/jsonprpc/config?=f"],
        ["daemon", "/jsonrpc/version", r#"{"method": "listgroups"}"#],
        ["daemon", "/xmlrpc", xml("config")],
        ["daemon", "/xmlrpc", multicall("config")],
        ["daemon", "/index.html"],
        ["get", format!("http://127.0.0.1:{}/jsonrpc/version", nzbget.port)],
        // For a process, the daemon's usual address is the proxy's.
        ["socket", format!("127.0.0.{}:{}", 1 + u8::from(setting::confines()), nzbget.port)],
        ["dump", dump],
    ]);
    let report = world.probe(steps, &["--allow-rpc", "version", "--allow-net", &format!("127.0.0.1:{}", nzbget.port)]);
    let results = results(&report);
    assert_eq!(
        results[0],
        format!("ok 200 {}", nzbget.get("/jsonrpc/version").escape_debug()),
        "the reply is unchanged"
    );
    let version = nzbget.call("version");
    assert!(
        results[..5]
            .iter()
            .all(|it| it.starts_with("ok 200 ") && it.contains(version.as_str().unwrap()) && !it.contains("cookie")),
        "{results:#?}"
    );
    assert!(results[5..10].iter().all(|result| result.starts_with("ok 403 nzbox")), "{results:#?}");
    assert!(
        results[10].starts_with("ok 400") && results[11].starts_with("ok 401") && results[12].starts_with("error"),
        "{results:#?}"
    );
    assert!(["--allow-rpc-admin config", "--allow-rpc listgroups"].iter().all(|flag| denials(&report).contains(flag)));

    let variables: Value = std::fs::read_to_string(dump).unwrap().parse().unwrap();
    assert!(!format!("{variables}{report}").contains(CONTROL_PASSWORD));
    assert!(variables["NZBOP_CONTROLPASSWORD"].as_str().unwrap().chars().all(|c| c.is_ascii_alphanumeric()));
    world.nzbox(&["grant", "probe", "--allow-rpc", "config"]).finish().expect_code(2).expect_text("--allow-rpc-admin");
    world.nzbox(&["grant", "probe", "--allow-rpc-admin", "config"]).finish().expect_text("THIS UNDOES THE SANDBOX");
    world.nzbox(&["grant", "probe", "--allow-rpc", "editqueue"]).finish().expect_text("turn on your other extensions");
}

#[test]
fn the_notify_example_sends_its_test() {
    let world = World::new();
    let hook = Server::http(None, |_| response("204 No Content", ""));
    let args = ["--command", "test", &format!("--option=Url=http://{}/hook", hook.address())];
    world
        .run(&guest("notify.wasm"), &args)
        .finish()
        .expect_code(1)
        .expect_text(&format!("--allow-net {}", hook.address()));
    world.run(&guest("notify.wasm"), &args).args(["--allow-net", &hook.address()]).finish().expect_code(0);
    assert_eq!(hook.requests().iter().map(|request| request.line.as_str()).collect::<Vec<_>>(), ["POST /hook"]);
}

#[test]
fn a_self_signed_certificate_is_accepted_once_it_is_given() {
    let (world, tls) = (World::new(), Tls::as_openssl_makes_it("localhost"));
    let server = Server::http(Some(tls.clone()), |_| response("200 OK", "hello"));
    let get = || {
        let grants = ["--allow-net", &format!("localhost:{}", server.port), "--allow-net", &server.address()];
        results(&world.probe(json!([["get", format!("https://localhost:{}/", server.port)]]), &grants)).concat()
    };
    assert!(get().starts_with("error"));
    crate::support::write(world.root.join("server.pem"), &tls.authority_pem);
    world.nzbox(&["settings", "--ca-file", "server.pem"]).finish().expect_code(0);
    assert_eq!(get(), "ok 200 hello");
}
