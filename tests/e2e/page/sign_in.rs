//! Who gets in.

use std::fs;

use serde_json::json;

use super::{Visitor, serve, sorter, wait_for_link};
use crate::serve::client::{BEARER, Served, TOKEN};
use crate::support::{CommandExt, World, files_with, results};

const GRANT: [(&str, &str); 3] = [("name", "Sorter"), ("allow", "net"), ("value", "example.org:443")];

#[test]
fn a_link_works_once_and_not_for_long() {
    let world = World::new();
    let _page = serve(&world);
    let link = wait_for_link(&world);
    let (stranger, key) = Visitor::before_signing_in(&link);
    assert!(files_with(key, &[&world.root]).is_empty());
    stranger.get(&format!("sign-in?key={key}")).expect(200);
    stranger.post("sign-in", &[("key", "")]).expect(403);
    let statuses: Vec<_> = std::thread::scope(|scope| {
        let tries: Vec<_> = (0..8).map(|_| scope.spawn(|| stranger.post("sign-in", &[("key", key)]).status)).collect();
        tries.into_iter().map(|it| it.join().unwrap()).collect()
    });
    assert_eq!(statuses.iter().filter(|status| **status == 303).count(), 1, "{statuses:?}");

    let link = wait_for_link(&world);
    let stored = world.home.join("page/links").read_dir().unwrap().next().unwrap().unwrap().path();
    let end: i64 = fs::read_to_string(&stored).unwrap().parse().unwrap();
    fs::write(stored, (end - 301).to_string()).unwrap();
    let (late, key) = Visitor::before_signing_in(&link);
    late.post("sign-in", &[("key", key)]).expect(403);
}

#[test]
fn a_session_outlasts_the_server_but_not_a_sign_out_and_holds_only_in_its_place() {
    let world = World::new();
    let first = serve(&world);
    let mut visitor = Visitor::sign_in(&world);
    drop(first);
    let _second = serve(&world);
    let other = Visitor::sign_in(&world);
    visitor.address.clone_from(&other.address);
    let page = visitor.get("").expect(200);
    assert!(page.header("content-security-policy").unwrap().starts_with("default-src 'none'"));
    Visitor { cookie: visitor.cookie.clone(), ..other }.get("").expect(401);
    world.nzbox(&["page", "--sign-out"]).finish().expect_code(0);
    visitor.get("").expect(401);
}

#[test]
fn the_apis_token_opens_nothing_here_and_a_session_nothing_there() {
    let world = World::new();
    sorter(&world, json!([]));
    let server = Served::start(&world, &[]);
    let visitor = Visitor::sign_in(&world);
    let holder =
        Visitor { cookie: format!("nzbox={TOKEN}"), place: visitor.place.clone(), address: visitor.address.clone() };
    for (method, name) in [("GET", ""), ("GET", "runs"), ("GET", "stamp"), ("POST", "allow")] {
        holder.send(method, name, &format!("{BEARER}\r\n"), "name=Sorter&allow=net&value=a.example:1").expect(401);
        server.send(&format!("{method} {}{name}", visitor.place), &[BEARER], b"").expect(404);
    }
    server.send("GET /api/v1/history", &[&format!("Cookie: {}", visitor.cookie)], b"").expect(401);
    for headers in
        ["Origin: http://127.0.0.1:1\r\n", "Origin: null\r\n", "Sec-Fetch-Site: same-site\r\n", "Host: a.example\r\n"]
    {
        visitor.send("POST", "allow", headers, "name=Sorter&allow=net&value=a.example:1").expect(403);
    }
    visitor.get("allow?name=Sorter&allow=net&value=a.example:1").expect(404);
    visitor.send("POST", "allow", "", &"x".repeat(70_000)).expect(413);
    world.nzbox(&["grant", "Sorter"]).finish().expect_text("no grants");
    visitor.post("allow", &GRANT).expect(303);
    world.nzbox(&["grant", "Sorter"]).finish().expect_text("--allow-net example.org:443");
}

#[test]
fn behind_a_proxy_it_takes_the_name_that_it_is_told() {
    let world = World::new();
    let _server = Served::start(&world, &["--page-url", "https://box.example.org/nzbox/"]);
    let link = wait_for_link(&world);
    let path = link.strip_prefix("https://box.example.org/nzbox/").unwrap();
    let served = fs::read_to_string(world.home.join("page/served").read_dir().unwrap().next().unwrap().unwrap().path());
    let address = served.unwrap().parse::<serde_json::Value>().unwrap()["address"].as_str().unwrap().to_owned();
    assert!(address.starts_with("127.0.0.1:"));
    let link = format!("http://{address}/nzbox/{path}");
    let (visitor, key) = Visitor::before_signing_in(&link);
    let headers = "Host: box.example.org\r\nOrigin: https://box.example.org\r\n";
    let reply = visitor.send("POST", "sign-in", headers, &format!("key={key}")).expect(303);
    assert!(reply.header("set-cookie").unwrap().ends_with("HttpOnly; SameSite=Lax; Secure"));
}

#[test]
fn no_grant_lets_an_extension_reach_the_page_or_its_files() {
    let world = crate::python::world();
    let _page = serve(&world);
    let Visitor { address, .. } = Visitor::sign_in(&world);
    let port = address.rsplit(':').next().unwrap();
    let grants = ["--allow-net", &address, "--allow-net", &format!("localhost:{port}"), "--allow-write", "/"];
    let report = world.probe(
        json!([["list", world.home.join("page")], ["write", world.home.join("page/links/own"), "9999999999"]]),
        &grants,
    );
    assert!(results(&report).iter().all(|it| it.starts_with("error")), "{report}");

    let tries = format!(
        "import socket\nfor host in ['127.0.0.1', 'localhost']:\n try: socket.create_connection((host, {port})).send(b'x'); print('reached')\n except OSError: print('refused')"
    );
    let script = crate::support::write(world.scripts.join("Try.py"), tries);
    for sandbox in ["--sandbox", "--confine"].into_iter().take(if cfg!(confines) { 2 } else { 1 }) {
        let report = world.run(&script, &grants[..4]).arg(sandbox).finish().json().to_string();
        assert!(
            report.matches("refused").count() >= 2
                && !report.contains("reached")
                && report.contains("nzbox's own page"),
            "{report}"
        );
    }
}
