//! `nzbox test` on a plugin, and the example.

use serde_json::json;

use super::guests::example_plugin;
use super::{entry, plugin};
use crate::serve::client::Served;
use crate::support::{CommandExt, World, write};

#[test]
fn the_example_passes_its_cases_and_is_served() {
    let world = World::new();
    example_plugin(&world);
    world.nzbox(&["test", "word_tools"]).finish().expect_code(0).expect_text("4 passed");
    let server = Served::start(&world, &["--fylr-plugin", "word_tools"]);
    assert_eq!(server.get("/api/v1/plugin/extension/word_tools/greet").json(), json!({"greeting": "Hello, world"}));
    server.get("/api/v1/plugin/extension/word_tools/count").expect_error(400, "send the text");
    assert!(server.get("/api/v1/plugin/static/word_tools/word_tools.js").expect(200).text().contains("countWords"));
}

#[test]
fn a_case_fails_with_a_diff_or_with_its_own_mistake() {
    let world = World::new();
    let extensions = json!({"echo": entry("probe", &["cat"]), "crash": entry("probe", &["fill", "3000", "eprint", "boom", "exit", "1"])});
    let folder = plugin(&world, json!({"extensions": extensions}));
    let echo = "call = 'extension'\nname = 'echo'\nrequest.body = '{\"a\": [1, 2], \"b\": 3}'\n";
    let crash = "call = 'extension'\nname = 'crash'\n";
    for (case, code, text) in [
        (format!("\u{feff}version = 1\r\n{echo}expect.json.a = [1, 2]"), 0, "1 passed"),
        (format!("{echo}expect.json.b = 4"), 1, "+    \"b\": 3"),
        (format!("{echo}expect.json.a = [1]"), 1, "+      2"),
        (format!("{echo}expect.stats = 200"), 1, "[expect] has no key \"stats\""),
        (format!("{echo}request.bdy = ''"), 1, "case.toml:4: unknown field `bdy`"),
        (format!("version = 2\nlater = 1\n{echo}"), 1, "version 2; update nzbox"),
        (format!("{echo}sandbox = true\nexpect.status = 200"), 1, "denied reading"),
        (format!("{crash}expect.status = 200"), 1, "log: boom"),
        (format!("{crash}expect.headers.X-Execserver-Error = 'demo:crash: exit code 1: boom'"), 0, "1 passed"),
        ("call = 'transition'\nname = 'x'\nobjects = []".into(), 1, "demo has no \"x\""),
    ] {
        write(folder.join("tests/case.toml"), case);
        world.nzbox(&["test", "demo"]).finish().expect_code(code).expect_text(text);
    }
}

#[test]
fn a_case_without_expectations_keeps_a_snapshot() {
    let world = World::new();
    let folder = plugin(&world, json!({}));
    write(folder.join("tests/save.toml"), "call = 'db_pre_save'\ninput = 'objects.json'");
    let input = |title: &str| {
        write(
            folder.join("tests/objects.json"),
            json!([{"_objecttype": "t", "t": {"title": title, "n": null}}]).to_string(),
        )
    };
    let test = |args: &[&str]| world.nzbox(&["test", "demo"]).args(args).finish();
    input("first");
    test(&[]).expect_code(1).expect_text("--accept");
    test(&["--accept"]).expect_code(0);
    test(&[]).expect_code(0);
    input("second");
    test(&[]).expect_code(1).expect_text("-        \"title\": \"first\"");
}
