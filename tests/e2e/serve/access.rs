//! The token, and what the server makes of requests that it cannot take.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use super::client::{BEARER, Served, TOKEN};
use super::{add_commands, command};
use crate::support::{CommandExt, World, results, wait_for, write};

#[test]
fn every_described_route_exists_and_all_but_health_need_the_token() {
    let world = World::new();
    fs::create_dir(world.root.join("nzb")).unwrap();
    let server = Served::start(&world, &[]);
    let described = server.get("/api/v1/openapi.json").expect(200).json();
    let paths = described["paths"].as_object().unwrap();
    for (path, methods) in paths {
        for method in methods.as_object().unwrap().keys().filter(|key| *key != "parameters") {
            let line = format!("{} {}", method.to_uppercase(), path.replace(['{', '}'], ""));
            let longer = format!("{BEARER}x");
            for headers in [&[][..], &[&BEARER[..BEARER.len() - 1]], &[&longer], &["Authorization: Bearer"]] {
                let reply = server.send(&line, headers, b"").expect(if path == "/health" { 200 } else { 401 });
                assert_eq!(reply.header("www-authenticate").is_some(), path != "/health");
            }
            let reply = server.send(&line, &[BEARER], b"");
            assert!(![401, 405, 500].contains(&reply.status) && !reply.text().contains("no such route"), "{line}");
        }
    }
    let routes = include_str!("../../../host/src/server/api.rs").matches(".route(").count();
    assert_eq!(paths.len(), routes, "a route is missing from openapi.json");
    for reference in described.to_string().split("\"$ref\":\"#").skip(1) {
        assert!(described.pointer(reference.split('"').next().unwrap()).is_some(), "{reference:.40}");
    }

    server.send("GET /nowhere", &[], b"").expect_error(401, "Bearer");
    server.send(&format!("GET /api/v1/extensions?access_token={TOKEN}"), &[], b"").expect(401);
    server.get("/nowhere").expect_error(404, "no such route");
    server.send("PUT /api/v1/extensions", &[BEARER], b"").expect_error(405, "another method");
    assert!(!server.log().contains(TOKEN));
}

#[test]
fn the_first_start_makes_a_private_token() {
    let world = World::new();
    let mut command = Served::command(&world, &[]);
    command.env_remove("NZBOX_TOKEN");
    let (file, first) = (world.home.join("token"), Served::launch(&world, &mut command));
    let token = fs::read_to_string(&file).unwrap().trim().to_owned();
    assert_eq!((token.len(), file.metadata().unwrap().permissions().mode() & 0o777), (64, 0o600));
    assert!(first.address.starts_with("127.0.0.1:") && first.log().contains("nzbox/token"));
    assert!(!first.log().contains(&token));
    drop(first);

    let second = Served::launch(&world, &mut command);
    second.send("GET /metrics", &[&format!("authorization: bearer {token}")], b"").expect(200);
    second.get("/metrics").expect(401);

    fs::set_permissions(&file, fs::Permissions::from_mode(0o644)).unwrap();
    Served::command(&world, &[]).env_remove("NZBOX_TOKEN").finish().expect_code(1).expect_text("chmod 600");
    Served::command(&world, &[]).env("NZBOX_TOKEN", " ").finish().expect_code(2).expect_text("NZBOX_TOKEN");
    world
        .nzbox(&["serve", "--listen", &second.address])
        .env("NZBOX_TOKEN", TOKEN)
        .finish()
        .expect_text("cannot listen");
}

#[test]
fn no_extension_gets_the_token() {
    let world = World::new();
    add_commands(&world);
    let file = write(world.home.join("token"), TOKEN);
    world.nzbox(&["grant", "Boxed", "--allow-read", &world.path("")]).finish().expect_code(0);
    let server = Served::start(&world, &[]);
    for (name, step) in [("Native", json!(["var", "NZBOX_TOKEN"])), ("Boxed", json!(["read", file]))] {
        let report = server.post(&format!("/api/v1/extensions/{name}/run"), &command(json!([step]))).json();
        assert!(results(&report)[0].starts_with("error"), "{report}");
    }
}

#[test]
fn bad_requests_get_a_clear_error_and_the_server_goes_on() {
    let world = World::new();
    add_commands(&world);
    let server = Served::start(&world, &["--max-body", "1"]);
    let download = json!({"directory": world.download});
    for (body, message) in [
        (json!({"kind": "unpack"}), "unpack"),
        (json!({"kind": "post"}), "needs `download`"),
        (json!({"kind": "post", "download": {"directory": "Film"}}), "absolute path"),
        (json!({"kind": "post", "download": {"folder": "/x"}}), "unknown field `folder`"),
        (json!({"kind": "post", "download": download, "grants": {}}), "unknown field `grants`"),
        (json!({"kind": "post", "download": download, "task": 1}), "`task` has no place"),
        (json!({"kind": "post", "download": download, "dry_run": true}), "for one extension"),
        (json!({"kind": "scheduler"}), "for one extension"),
    ] {
        server.post("/api/v1/events", &body).expect_error(400, message);
    }
    server.send("POST /api/v1/events", &[BEARER], &[b'['; 100_000]).expect_error(400, "not an event");
    server.post("/api/v1/extensions/Nobody/run", &json!({})).expect_error(404, "there are Boxed, Native");
    server.post("/api/v1/extensions/Boxed/run", &json!({"kind": "scheduler"})).expect_error(400, "takes no scheduler");
    server.get("/api/v1/extensions/%ff").expect_error(400, "UTF-8");
    server.get("/api/v1/history?limit=many").expect_error(400, "limit");
    server.get("/api/v1/history?limit=1001").expect_error(400, "at most 1000");

    server.send("POST /api/v1/events", &[BEARER], &vec![b' '; 3 << 20]).expect_error(413, "--max-body");
    let head = format!("POST /api/v1/events HTTP/1.1\r\nHost: x\r\n{BEARER}\r\n");
    let mut announced = server.connect();
    announced.write(format!("{head}Content-Length: 99999999999\r\n\r\n").as_bytes());
    announced.reply().expect(413);
    let mut chunked = server.connect();
    chunked.write(format!("{head}Transfer-Encoding: chunked\r\n\r\n200000\r\n{}", " ".repeat(2 << 20)).as_bytes());
    chunked.reply().expect(413);
    let mut garbled = server.connect();
    garbled.write(b"\x16\x03\x01 not HTTP\r\n\r\n");
    garbled.reply().expect(400);
    server.connect().write(format!("{head}Content-Length: 9\r\n\r\n{{").as_bytes());

    server.wait_for_calls(0);
    server.post("/api/v1/extensions/Boxed/run", &command(json!([]))).expect(200);
}

#[test]
fn one_connection_too_many_gets_503() {
    let world = World::new();
    let server = Served::start(&world, &[]);
    let open: Vec<_> = (0..512)
        .map(|_| {
            let mut connection = server.connect();
            connection.ask("GET /metrics", &[BEARER], b"").expect(200);
            connection
        })
        .collect();
    let refusal = server.get("/health").expect_error(503, "too many connections");
    assert_eq!(refusal.header("retry-after"), Some("1"));
    drop(open);
    wait_for("a free connection", || (server.get("/health").status == 200).then_some(()));
}

#[test]
fn clients_without_the_token_cannot_keep_out_one_that_has_it() {
    let world = World::new();
    let server = Served::start(&world, &[]);
    let mut trusted = server.connect();
    trusted.ask("GET /metrics", &[BEARER], b"").expect(200);
    let mut strangers: Vec<_> = (0..600).map(|_| server.connect()).collect();

    server.get("/metrics").expect(200);
    trusted.ask("GET /metrics", &[BEARER], b"").expect(200);
    assert!(strangers[0].is_closed());
    strangers[599].ask("GET /health", &[], b"").expect(200);
}
