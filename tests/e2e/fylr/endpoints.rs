//! The rules for `extensions`, each with a native program and a sandboxed one.

use serde_json::{Value, json};

use super::{BUILDS, call, command, entry, fylr, plugin, serve, url};
use crate::serve::client::{BEARER, Connection, Served, TOKEN};
use crate::support::{World, wait_for, write};

const FAILURE: &str = "x-execserver-error";

#[test]
fn every_method_and_each_way_to_pass_the_token_works_and_the_plugin_never_sees_it() {
    for build in BUILDS {
        let world = World::new();
        let server = serve(&world, json!({"dump/info": entry(build, &["print", "%info.json%", "env", "NZBOX_TOKEN"])}));
        let (path, fylrs) = (url("dump/info"), format!("X-Fylr-Authorization: Bearer {TOKEN}"));
        for method in ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND"] {
            let text = server.send(&format!("{method} {path}"), &[BEARER], b"").expect(200).text();
            assert_eq!(text.strip_suffix("unset;").unwrap().parse::<Value>().unwrap()["request"]["method"], method);
            server.send(&format!("{method} {path}"), &[], b"").expect_error(401, "token");
        }
        assert!(
            server
                .send(&format!("HEAD {path}"), &[BEARER], b"")
                .expect(200)
                .header("server-timing")
                .unwrap()
                .starts_with("exec;dur=")
        );

        let referer = format!("Referer: http://nzbox.test/page?access%5Ftoken={TOKEN}");
        for (query, header) in
            [(format!("&access_token={TOKEN}"), &*referer), (String::new(), BEARER), (String::new(), &fylrs)]
        {
            let text = server
                .send(&format!("GET {path}?a=1&a=%C3%A9+x{query}"), &[header, "x-my-name: v"], b"")
                .expect(200)
                .text();
            let mut request = text.strip_suffix("unset;").unwrap().parse::<Value>().unwrap()["request"].take();
            let (url, mut values) = (request["url"].take(), json!({"a": ["1", "é x"]}));
            if !query.is_empty() {
                values["access_token"] = json!(["withheld"]);
            }
            let raw_query = format!("a=1&a=%C3%A9+x{}", query.replace(TOKEN, "withheld"));
            assert_eq!(json!([url["Path"], url["RawQuery"]]), json!([path, raw_query]));
            let header = json!({"X-My-Name": ["v"], "Content-Length": ["0"]});
            assert_eq!(
                request,
                json!({"method": "GET", "host": "nzbox.test", "url": null, "query": values, "header": header})
            );
        }
        server
            .send(&format!("GET {path}?access_token=wrong"), &["X-Fylr-Authorization: Bearer wrong"], b"")
            .expect(401);
        call(&server, "dump", b"").expect_error(404, "there are dump/info");
        server.get("/api/v1/plugin/extension/other/x").expect_error(404, "there are demo");
        assert!(!server.log().contains(TOKEN));
        assert!(server.get("/metrics").text().contains("nzbox_fylr_calls_total{plugin=\"demo\",status=\"200\"} 11"));
    }
}

#[test]
fn replacements_are_made_once_and_request_data_stays_data() {
    for build in BUILDS {
        let world = World::new();
        let prog = format!("%_exec.pluginDir%/{build}");
        let places = entry(&prog, &["print", "%_exec.pluginDir%|%_exec.GOOS%-%_exec.GOARCH%|100%|%unknown%"]);
        let server = serve(
            &world,
            json!({"places": places, "info": entry(build, &["print", "%info.json%", "eprint", "%_input.url%"])}),
        );
        let system = std::env::consts::OS.replace("macos", "darwin");
        let processor = std::env::consts::ARCH.replace("x86_64", "amd64").replace("aarch64", "arm64");
        assert_eq!(
            call(&server, "places", b"").text(),
            format!("{}|{system}-{processor}|100%|%unknown%", world.path("demo"))
        );

        let data = "%_exec.pluginDir% %_input.url% %info.json% $(id) \"'";
        let reply = server.send(&format!("GET {}", url("info")), &[BEARER, &format!("X-Data: {data}")], b"");
        assert_eq!(reply.json()["request"]["header"]["X-Data"][0], data);
        assert_eq!(reply.header("content-type"), Some("application/json; charset=utf-8"));
    }
}

#[test]
fn bodies_pass_whole_and_need_not_be_read() {
    let body: Vec<u8> = (0..3_000_000u32).map(|at| (at % 251) as u8).collect();
    for build in BUILDS {
        let world = World::new();
        let (mut by_url, mut unwired) = (entry(build, &["cat"]), entry(build, &["cat", "print", "to the log"]));
        by_url["exec"]["commands"][0]["stdin"] = json!({"url": "%_input.url%"});
        by_url["exec"]["commands"][0]["stdout"] = json!({"method": "POST", "url": "%_output.url%"});
        unwired["exec"]["commands"][0].as_object_mut().unwrap().retain(|key, _| !key.starts_with("std"));
        let server = serve(
            &world,
            json!({"body": entry(build, &["cat"]), "url": by_url, "unwired": unwired, "deaf": entry(build, &["print", "ok"])}),
        );
        for name in ["body", "url"] {
            let reply = call(&server, name, &body).expect(200);
            assert!(reply.is_whole && reply.body == body, "{build} {name}");
            assert_eq!(reply.header("content-type"), Some("application/octet-stream"));
        }
        assert_eq!(call(&server, "deaf", &body).expect(200).text(), "ok");
        assert_eq!(call(&server, "unwired", b"unseen").expect(200).text(), "");
        assert!(server.log().contains("demo: to the log"));
    }
}

#[test]
fn the_writer_sets_status_and_headers_and_lasts_for_one_run() {
    for build in BUILDS {
        let world = World::new();
        let headers = "X-Fylr-Response-Status: 201\r\nContent-Type: text/csv\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\n";
        let out = "%_output.url%";
        let server = serve(
            &world,
            json!({
                "write": entry(build, &["post", out, headers, "a,b", "post", out, "", "again"]),
                "echo": entry(build, &["echo", out, "%_input.url%"]),
                "read": entry(build, &["get", "%_input.url%"]),
                "odd": entry(build, &["post", out, "X-Fylr-Response-Status: 101\r\n", ""]),
                "half": entry(build, &["post-half", out]),
                "tell": entry(build, &["print", out]),
            }),
        );
        let reply = call(&server, "write", b"").expect(201);
        let copied: Vec<_> =
            reply.headers.iter().filter(|(name, _)| !["date", "server-timing"].contains(&&**name)).collect();
        let mut copied: Vec<_> = copied.iter().map(|(name, value)| format!("{name}: {value}")).collect();
        copied.sort();
        assert_eq!(copied, ["content-length: 3", "content-type: text/csv", "set-cookie: a=1", "set-cookie: b=2"]);
        assert!(reply.text() == "a,b" && server.log().contains("HTTP/1.1 409"));

        let long = "word ".repeat(100_000);
        assert!(call(&server, "echo", long.as_bytes()).expect(200).text() == long);
        let read = server.send(&format!("PUT {}", url("read")), &[BEARER, "Content-Type: text/x-mine"], b"sent").text();
        assert!(read.contains("text/x-mine") && read.ends_with("\r\n\r\nsent"), "{read}");
        call(&server, "odd", b"").expect_error(500, "from 200 to 599");
        call(&server, "half", b"").expect_error(500, "did not finish");

        let (first, second) = (call(&server, "tell", b"").text(), call(&server, "tell", b"").text());
        assert_ne!(first.split('/').nth(3), second.split('/').nth(3));
    }
}

#[test]
fn the_endpoints_need_their_secret_and_end_with_the_run() {
    let world = World::new();
    let server = serve(&world, json!({"tell": entry("probe", &["eprint", "at %_input.url% ;", "sleep"])}));
    let mut caller = server.connect();
    caller.begin(&format!("POST {}", url("tell")), &[BEARER], b"private");
    let told = wait_for("the URL", || Some(server.log().split_once("at http://")?.1.split_once(" ;")?.0.to_owned()));
    let (address, path) = told.split_once('/').unwrap();
    let mut other = Connection::open(address);
    other.ask(&format!("GET /{}/reader", "0".repeat(32)), &[], b"").expect(404);
    assert_eq!(other.ask(&format!("GET /{path}"), &[], b"").text(), "private");
    drop(caller);
    assert!(other.is_closed());
}

#[test]
fn a_failure_shows_as_far_as_the_2048_byte_and_4k_rules_allow() {
    for build in BUILDS {
        let world = World::new();
        let sizes = [0, 2047, 2048, 4096, 4097, 1_000_000];
        let failing = |size: &usize| {
            (
                size.to_string(),
                entry(build, &["fill", &size.to_string(), "eprint", "né\u{1b}\r\nX-Planted: 1", "exit", "1"]),
            )
        };
        let server = serve(&world, sizes.iter().map(failing).collect());
        let failure = call(&server, "0", b"").expect_error(500, "demo:0: exit code 1: né");
        assert_eq!(failure.header(FAILURE), Some(r"demo:0: exit code 1: n\u{e9}\x1b | X-Planted: 1"));
        for (size, status, has_header) in
            [(2047, 500, true), (2048, 200, true), (4096, 200, true), (4097, 200, false), (1_000_000, 200, false)]
        {
            let reply = call(&server, &size.to_string(), b"").expect(status);
            assert_eq!((reply.header(FAILURE).is_some(), reply.is_whole), (has_header, has_header), "{build} {size}");
            assert!(reply.body.len() == size || (size > 4097 && reply.body.len() > 4096), "{build} {size}");
        }
    }
}

#[test]
fn errors_in_the_api_format_set_the_status() {
    for build in BUILDS {
        let world = World::new();
        let printing = |error: Value, code| entry(build, &["print", &error.to_string(), "exit", code]);
        let server = serve(
            &world,
            json!({
                "bare": printing(json!({"code": "my.error", "error": "no", "params": {"a": 1}, "statuscode": 402}), "1"),
                "long": printing(json!({"code": "my.error", "error": "x".repeat(3000), "statuscode": 403}), "1"),
                "wrapped": printing(json!({"error": {"code": "my.error", "error": "no", "statuscode": 400}}), "0"),
                "odd-status": printing(json!({"code": "my.error", "statuscode": 99}), "1"),
                "no-error": printing(json!({"code": "DE", "statuscode": 404}), "0"),
                "bad-json": entry(build, &["print", "{\"code\":", "exit", "1"]),
            }),
        );
        let bare = call(&server, "bare", b"").expect_error(402, "no");
        assert_eq!((&bare.json()["params"], bare.header("x-fylr-error-code")), (&json!({"a": 1}), Some("my.error")));
        call(&server, "long", b"").expect_error(403, "xxx");
        assert!(call(&server, "wrapped", b"").expect_error(400, "no").header(FAILURE).unwrap().contains("my.error"));
        call(&server, "odd-status", b"").expect(500);
        assert_eq!(call(&server, "no-error", b"").expect(200).header(FAILURE), None);
        assert!(call(&server, "bad-json", b"").expect(500).header(FAILURE).unwrap().contains("exit code 1"));
    }
}

#[test]
fn commands_share_a_folder_and_stop_at_the_first_failure() {
    let world = World::new();
    let commands = [
        command("probe.wasm", &["write", "%_exec.workDir%/note", "left"]),
        command("probe", &["read", "note", "exit", "7"]),
        command("probe", &["print", "not reached"]),
    ];
    write(world.root.join("demo/old.sh"), "printf %s \"$1\"");
    let server = serve(
        &world,
        json!({
            "chain": {"exec": {"commands": commands}},
            "old-style": entry("sh", &["old.sh", "manifest.yml"]),
            "missing": entry("no-such-program", &[]),
        }),
    );
    let reply = call(&server, "chain", b"").expect(500);
    assert_eq!((&*reply.text(), reply.header(FAILURE)), ("left;", Some("demo:chain: exit code 7")));
    assert_eq!(call(&server, "old-style", b"").text(), "manifest.yml");
    call(&server, "missing", b"").expect_error(500, "cannot run \"no-such-program\"");
    assert_eq!(std::fs::read_dir(world.home.join("tmp")).unwrap().count(), 0);
}

#[test]
fn a_time_limit_a_cancel_and_a_client_that_goes_away_each_stop_the_program() {
    for build in BUILDS {
        let world = World::new();
        let limited = |steps: &[&str], seconds: u32| json!({"exec": {"timeoutSec": seconds, "commands": [command(build, steps)]}});
        let endless = ["fill", "99999999999999"];
        let mut server = serve(
            &world,
            json!({
                "spin": limited(&["spin"], 1), "unread": limited(&endless, 1), "endless": limited(&endless, 900), "sleep": limited(&["sleep"], 900),
            }),
        );
        call(&server, "spin", b"").expect_error(500, "time limit of 1 s");
        let begin = |server: &Served, name| {
            let mut connection = server.connect();
            connection.begin(&format!("GET {}", url(name)), &[BEARER, "X-Call-Id: mine"], b"");
            connection
        };
        let mut unread = begin(&server, "unread");
        unread.head().expect(200);
        server.wait_for_calls(0);
        assert!(std::iter::from_fn(|| unread.chunk()).all(|chunk| !chunk.is_empty()));

        for name in ["endless", "sleep"] {
            let leaving = begin(&server, name);
            server.wait_for_calls(1);
            drop(leaving);
            server.wait_for_calls(0);
        }
        let mut cancelled = begin(&server, "sleep");
        wait_for("the call", || (server.send("DELETE /api/v1/calls/mine", &[BEARER], b"").status == 204).then_some(()));
        cancelled.reply().expect_error(500, "cancelled");

        let mut interrupted = begin(&server, "sleep");
        server.wait_for_calls(1);
        server.process.signal(rustix::process::Signal::TERM);
        assert!([500, 503].contains(&interrupted.reply().status));
        assert_eq!(server.process.exit_code(), Some(0));
    }
}

#[test]
fn the_command_line_calls_an_endpoint() {
    let world = World::new();
    let extensions = json!({"echo": entry("probe.wasm", &["cat", "print", "%info.json%"]), "fail": entry("probe", &["eprint", "why", "exit", "3"])});
    plugin(&world, json!({"extensions": extensions}));
    let body = write(world.root.join("body"), "sent");
    let args =
        ["extension", "demo:echo", "-i", "--query", "a=b&c", "-H", "X-Mine: k=v", "--body", body.to_str().unwrap()];
    let answered = fylr(&world, &args).expect_code(0).expect_text("200 OK\n");
    let request = answered.stdout.split_once("\n\nsent").unwrap().1.parse::<Value>().unwrap()["request"].take();
    assert_eq!(
        json!([request["method"], request["query"], request["header"]]),
        json!(["POST", {"a": ["b&c"]}, {"X-Mine": ["k=v"]}])
    );
    fylr(&world, &["extension", "fail"]).expect_code(1).expect_text("nzbox: demo:fail: exit code 3: why");
    fylr(&world, &["extension", "other"]).expect_code(2).expect_text("there are echo, fail");
}

#[test]
fn a_body_or_an_answer_past_its_limit_is_refused() {
    let world = World::new();
    let endless = entry("probe", &["fill", "70000000"]);
    plugin(
        &world,
        json!({"extensions": {"echo": entry("probe", &["cat"])}, "callbacks": {"webhook_db_pre_save": {"long": endless}}}),
    );
    let body = world.root.join("body");
    std::fs::File::create(&body).unwrap().set_len((512 << 20) + 1).unwrap();
    fylr(&world, &["extension", "echo", "--body", body.to_str().unwrap()])
        .expect_code(1)
        .expect_text("larger than 512 MiB");
    super::fylr_on(&world, &["webhook", "long"], &json!({"objects": []}))
        .expect_code(1)
        .expect_text("answered with over 64 MiB");
}

#[test]
fn a_page_gets_fylrs_token_in_its_query_and_finds_its_files_below_base() {
    let world = World::new();
    let manifest = json!({"base_url_prefix": "web", "extensions": {"page": entry("probe", &["print", "%info.json%"])}});
    let folder = plugin(&world, manifest);
    write(folder.join("web/page.css"), "p {}");
    let info = write(world.root.join("info.yml"), "api_user_access_token: of-fylr");
    let server =
        Served::start(&world, &["--fylr-plugin", folder.to_str().unwrap(), "--fylr-info", info.to_str().unwrap()]);
    for (given, headers, seen) in [(TOKEN, &[][..], "of-fylr"), ("a-users-own", &[BEARER], "a-users-own")] {
        let reply = server.send(&format!("GET {}?access_token={given}", url("page")), headers, b"").expect(200);
        assert_eq!(reply.text().parse::<Value>().unwrap()["request"]["query"], json!({"access_token": [seen]}));
        assert!(!reply.text().contains(TOKEN));
    }
    assert_eq!(server.get("/api/v1/plugin/static/base/demo/page.css").expect(200).text(), "p {}");
    server.get("/api/v1/plugin/static/base/demo/../manifest.yml").expect(404);
}
