//! Python's own clients, over the host's TCP and TLS.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex};

use super::{compare_success, sandboxed, script, texts, world};
use crate::support::server::{Request, Server, Tls, response};
use crate::support::{CommandExt, World, scratch, write};

/// The last that run on Python 3.9.
const REQUESTS: [&str; 5] =
    ["requests==2.32.5", "urllib3==2.5.0", "idna==3.10", "charset-normalizer==3.4.3", "certifi==2025.8.3"];

fn site(request: &Request) -> String {
    match request.line.split(['/', '?']).nth(1).unwrap() {
        "moved" => response("302 Found\r\nLocation: /here", ""),
        "here" => response("200 OK", "arrived"),
        "size" => response("200 OK", &request.body.len().to_string()),
        "large" => response("200 OK", &"y".repeat(2_000_000)),
        _ => response("404 Not Found", ""),
    }
}

/// A certificate for `localhost` that nzbox trusts, and its authority's file for native Python.
fn trusted(world: &World) -> (Tls, PathBuf) {
    let tls = Tls::for_name("localhost");
    let file = write(world.root.join("authority.pem"), &tls.authority_pem);
    world.nzbox(&["settings", "--ca-file"]).arg(&file).finish().expect_code(0);
    (tls, file)
}

fn arguments(option: String, hosts: &[String]) -> Vec<String> {
    let grants = hosts.iter().flat_map(|host| ["--allow-net".into(), host.clone()]);
    ["--option".into(), option].into_iter().chain(grants).collect()
}

fn compare_with(world: &World, script: &Path, args: &[String], authority: &Path) -> Vec<String> {
    let args: Vec<_> = args.iter().map(String::as_str).collect();
    let trust = |run: &mut Command| _ = run.env("SSL_CERT_FILE", authority).env("REQUESTS_CA_BUNDLE", authority);
    texts(&compare_success(world, script, &args, trust)).into_iter().map(String::from).collect()
}

/// The native run's come first.
#[track_caller]
fn assert_repeated<T: PartialEq>(seen: &[T], each: usize) {
    assert_eq!(seen.len(), 2 * each);
    assert!(seen[..each] == seen[each..], "the two runs sent different things");
}

#[test]
fn urllib_and_http_client_send_the_same_requests() {
    let world = world();
    let (tls, authority) = trusted(&world);
    let (plain, secure) = (Server::http(None, site), Server::http(Some(tls), site));
    let silent = Server::tcp(|mut stream| _ = stream.read(&mut [0]));
    // A port that is in use by a connection has nothing listening on it, and no other test can take it.
    let holder = TcpListener::bind("127.0.0.1:0").unwrap();
    let held = std::net::TcpStream::connect(holder.local_addr().unwrap()).unwrap();
    let closed = held.local_addr().unwrap();

    let ports = format!("Ports={} {} {} {}", plain.port, secure.port, silent.port, closed.port());
    let hosts = [plain.address(), format!("localhost:{}", secure.port), silent.address(), closed.to_string()];
    let log = compare_with(&world, &script(&world, "web.py"), &arguments(ports, &hosts), &authority);
    assert_eq!(log[4..], ["b'3000000'", "2000000", "404", "ConnectionRefusedError", "True", "False"]);
    assert_repeated(&plain.requests(), 4);
    assert_repeated(&secure.requests(), 5);
}

#[test]
fn a_vendored_requests_sends_the_same_requests() {
    let vendored = scratch().join(REQUESTS.join("+"));
    if !vendored.is_dir() {
        let partial = tempfile::tempdir_in(scratch()).unwrap();
        let mut pip = Command::new("python3");
        pip.args(["-m", "venv"]).arg(partial.path()).finish().expect_code(0);
        let mut pip = Command::new(partial.path().join("bin/pip"));
        pip.args(["install", "--no-deps", "--target"]).arg(partial.path().join("out")).args(REQUESTS);
        pip.finish().expect_code(0);
        std::fs::rename(partial.path().join("out"), &vendored).unwrap();
    }
    let world = world();
    Command::new("cp").arg("-R").arg(vendored.join(".")).arg(&world.scripts).finish().expect_code(0);
    let (tls, authority) = trusted(&world);
    let (plain, secure) = (Server::http(None, site), Server::http(Some(tls), site));

    let hosts = [plain.address(), format!("localhost:{}", secure.port)];
    let urls = format!("Urls=http://{} https://{}", hosts[0], hosts[1]);
    let log = compare_with(&world, &script(&world, "with_requests.py"), &arguments(urls, &hosts), &authority);
    assert_eq!(log, [&world.path("scripts/requests/__init__.py"), "arrived", "8", "404", "arrived", "8", "404"]);
    assert_repeated(&plain.requests(), 4);
    assert_repeated(&secure.requests(), 4);
}

/// Takes mail until the client quits or asks for TLS.
fn serve_mail(stream: &mut (impl Read + Write), greets: bool, heard: &Mutex<Vec<String>>) {
    let (mut input, mut is_in_message) = (BufReader::new(stream), false);
    if greets {
        input.get_mut().write_all(b"220 ready\r\n").unwrap();
    }
    while let Some(Ok(line)) = input.by_ref().lines().next() {
        // Newer versions of smtplib spell commands in capitals.
        let line = line.to_lowercase();
        let reply = match line.split(' ').next().unwrap() {
            "." => "250 taken\r\n",
            _ if is_in_message => "",
            "ehlo" => "250-hello\r\n250-STARTTLS\r\n250 AUTH PLAIN\r\n",
            "starttls" => "220 go on\r\n",
            "auth" => "235 welcome\r\n",
            "data" => "354 go on\r\n",
            "quit" => "221 bye\r\n",
            _ => "250 ok\r\n",
        };
        is_in_message = reply.is_empty() || line == "data";
        heard.lock().unwrap().push(line.clone());
        input.get_mut().write_all(reply.as_bytes()).unwrap();
        if ["starttls", "quit"].contains(&&*line) {
            return;
        }
    }
}

#[test]
fn smtplib_sends_the_same_mail_over_starttls_and_tls() {
    let world = world();
    let ((tls, authority), heard) = (trusted(&world), Arc::new(Mutex::new(Vec::new())));
    let [upgraded, secure] = [true, false].map(|starts_plain| {
        let (tls, heard) = (tls.clone(), heard.clone());
        Server::tcp(move |mut stream| {
            if starts_plain {
                serve_mail(&mut stream, true, &heard);
            }
            serve_mail(&mut tls.accept(stream), !starts_plain, &heard);
        })
    });
    let hosts = [upgraded.port, secure.port].map(|port| format!("localhost:{port}"));
    let args = arguments(format!("Ports={} {}", upgraded.port, secure.port), &hosts);
    compare_with(&world, &script(&world, "mail.py"), &args, &authority);
    let heard = heard.lock().unwrap();
    assert!(heard.contains(&"subject: done".into()));
    assert_repeated(&heard, 22);
}

#[test]
fn a_script_cannot_turn_the_certificate_check_off_or_go_beyond_its_grants() {
    let world = world();
    let server = Server::http(Some(Tls::for_name("localhost")), site);
    let host = format!("localhost:{}", server.port);
    let source = format!(
        "import ssl, urllib.request\ntry:\n    urllib.request.urlopen('https://{host}/here', \
         context=ssl._create_unverified_context())\nexcept OSError as error:\n    print(type(error.reason).__name__)\nexit(93)"
    );
    let script = write(world.scripts.join("Careless.py"), source);

    let report = sandboxed(&world, &script, &[]);
    assert!(report["denied"][0]["grant"].as_str().unwrap().contains(&format!("--allow-net {host}")));
    assert_eq!((texts(&report).pop(), server.connections()), (Some("PermissionError"), 0));

    let report = sandboxed(&world, &script, &["--allow-net", &host]);
    assert!(report["denied"][0]["reason"].as_str().unwrap().contains("--ca-file"));
    assert_eq!((texts(&report).pop(), server.requests().len()), (Some("SSLCertVerificationError"), 0));
}
