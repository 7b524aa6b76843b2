//! Manifests, zips, `fylr.yml`, static files and the base config.

use std::fs;
use std::io::{Cursor, Write};
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use zip::write::{SimpleFileOptions, ZipWriter};

use super::{call, entry, fylr, plugin};
use crate::serve::client::{Served, TOKEN};
use crate::support::{CommandExt, Finished, World, write};

const MANIFEST: &str = "plugin:\n  name: zipped # Café\nbase_url_prefix: web\nextensions:\n  run:\n    exec:\n      commands:\n        \
    - prog: '%_exec.pluginDir%/run.sh'\n          stdout: {type: body}\n          args: [{type: value, value: no}, {value: 007}]\n";

fn pack(file: PathBuf, fill: impl FnOnce(&mut ZipWriter<Cursor<Vec<u8>>>)) -> PathBuf {
    let mut zip = ZipWriter::new(Cursor::new(Vec::new()));
    fill(&mut zip);
    write(file, zip.finish().unwrap().into_inner())
}

fn zip_of(file: PathBuf, entries: &[(&str, &str)]) -> PathBuf {
    pack(file, |zip| {
        for (name, text) in entries {
            zip.start_file(*name, SimpleFileOptions::default().unix_permissions(0o755)).unwrap();
            zip.write_all(text.as_bytes()).unwrap();
        }
    })
}

fn list(world: &World, flag: &str, path: &Path) -> Finished {
    fs::create_dir_all(world.root.join("tmp")).unwrap();
    world.nzbox(&["fylr", "list", "--json", flag]).arg(path).env("TMPDIR", world.root.join("tmp")).finish()
}

fn names(listed: &Value) -> Vec<&str> {
    listed["plugins"].as_array().unwrap().iter().map(|plugin| plugin["name"].as_str().unwrap()).collect()
}

#[test]
fn static_files_come_from_a_folder_or_a_zip_and_no_path_climbs_out() {
    let world = World::new();
    let folder = plugin(&world, json!({"base_url_prefix": "web"}));
    write(folder.join("web/css/a b.css"), "p {}");
    std::os::unix::fs::symlink(&world.config, folder.join("web/out")).unwrap();
    std::os::unix::fs::symlink("../manifest.yml", folder.join("web/up")).unwrap();
    std::process::Command::new("mkfifo").arg(folder.join("web/fifo")).finish().expect_code(0);
    let entries = [
        ("top/manifest.yml", MANIFEST),
        ("top\\web\\css\\a b.css", "p {}"),
        ("top/run.sh", "#!/bin/sh\necho $1 $2"),
        ("__MACOSX/x", ""),
    ];
    zip_of(world.root.join("p.zip"), &entries);
    write(world.root.join("climber/manifest.yml"), "plugin: {name: climber}\nbase_url_prefix: ..");
    fs::create_dir(world.root.join("tmp")).unwrap();
    let mut command =
        Served::command(&world, &["--fylr-plugin", "demo", "--fylr-plugin", "p.zip", "--fylr-plugin", "climber"]);
    let mut server = Served::launch(&world, command.env("TMPDIR", world.root.join("tmp")));

    for name in ["demo", "zipped"] {
        let base = format!("/api/v1/plugin/static/{name}");
        let reply = server.send(&format!("GET {base}/css/a%20b.css?access_token={TOKEN}"), &[], b"").expect(200);
        assert_eq!((&*reply.text(), reply.header("content-type")), ("p {}", Some("text/css")));
        server.send(&format!("GET {base}/css/a%20b.css"), &[], b"").expect(401);
        let config = world.path("nzbget.conf");
        for path in [
            "../manifest.yml",
            "%2e%2e%2fmanifest.yml",
            "css/../../manifest.yml",
            &config,
            "out",
            "up",
            "fifo",
            "css",
            "a%00",
        ] {
            server.get(&format!("{base}/{path}")).expect_error(404, "has no file");
        }
    }
    server.get("/api/v1/plugin/static/climber/nzbget.conf").expect(404);
    assert_eq!(server.get("/api/v1/plugin/extension/zipped/run").expect(200).text(), "no 007\n");
    assert_eq!(names(&server.get("/api/v1/plugin").json()), ["demo", "zipped", "climber"]);

    server.post("/api/v1/reload", &json!({})).expect(200);
    server.process.signal(rustix::process::Signal::TERM);
    assert_eq!((server.process.exit_code(), fs::read_dir(world.root.join("tmp")).unwrap().count()), (Some(0), 0));
}

#[test]
fn a_bad_zip_is_refused_and_leaves_nothing() {
    let world = World::new();
    let zip = |name: &str| zip_of(world.root.join("p.zip"), &[("manifest.yml", MANIFEST), (name, &"x".repeat(70_000))]);
    let refuse = |file: PathBuf, why| {
        drop(list(&world, "--fylr-plugin", &file).expect_code(1).expect_text("p.zip").expect_text(why))
    };
    for name in ["../escaped", "a/../../escaped", "..\\escaped", &world.path("tmp/escaped")] {
        refuse(zip(name), "leads out of the plugin");
    }
    refuse(
        pack(world.root.join("p.zip"), |zip| zip.add_symlink("web", "..", SimpleFileOptions::default()).unwrap()),
        "is a link",
    );
    for (claimed, why) in [(4_000_000_000u32, "expands to over 512 MiB"), (10, "cannot unpack big")] {
        let (file, real) = (zip("big"), 70_000u32.to_le_bytes());
        let mut bytes = fs::read(&file).unwrap();
        while let Some(at) = bytes.windows(4).position(|size| size == real) {
            bytes[at..at + 4].copy_from_slice(&claimed.to_le_bytes());
        }
        refuse(write(file, bytes), why);
    }
    refuse(write(world.root.join("p.zip"), "<html>Not found</html>"), "not a zip");
    refuse(zip_of(world.root.join("p.zip"), &[("a.txt", "")]), "no manifest.yml");
    refuse(zip_of(world.root.join("p.zip"), &[("top/manifest.yml", "plugin: [")]), "p.zip/top/manifest.yml:");
    assert_eq!(fs::read_dir(world.root.join("tmp")).unwrap().count(), 0);
}

#[test]
fn manifests_read_as_people_save_them_and_bad_ones_say_why() {
    let world = World::new();
    let load = |bytes: &[u8]| list(&world, "--fylr-plugin", &write(world.root.join("p/manifest.yml"), bytes));
    let clean = load(MANIFEST.as_bytes()).expect_code(0).json();
    let utf16: Vec<u8> = format!("\u{feff}{MANIFEST}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [format!("\u{feff}{}", MANIFEST.replace('\n', "\r\n")).into_bytes(), utf16] {
        assert_eq!(load(&saved).json(), clean);
    }
    let shared: String = (0..200).map(|number| format!("  e{number}: {{<<: *shared, later: .inf}}\n")).collect();
    let shared = format!("plugin: {{name: p}}\n7: &shared {{exec: {{commands: [prog: x]}}}}\nextensions:\n{shared}");
    let listed = load(shared.as_bytes()).expect_code(0).json();
    assert_eq!(
        (&listed["warnings"], &listed["plugins"][0]["manifest"]["7"]["exec"]["commands"]),
        (&json!([]), &json!([{"prog": "x"}]))
    );

    load(b"plugin:\n  name: \xc3\xf3\xed\n")
        .expect_code(1)
        .expect_text("manifest.yml:2: this is in a legacy code page");
    let laughs: String =
        (1..12).map(|level| format!("a{level}: &a{level} [{}]\n", format!("*a{},", level - 1).repeat(9))).collect();
    let long_text = format!("a: &a {}\nb: [{}]", "x".repeat(1 << 20), "*a,".repeat(20_000));
    for (text, why) in [
        (format!("a0: &a0 lol\n{laughs}"), "aliases expand too far"),
        (long_text, "aliases expand too far"),
        ("[".repeat(100_000), "manifest.yml"),
        ("#".repeat(5 << 20), "larger than 4 MiB"),
        ("plugin:\n  name: a\n name: b\n".into(), "manifest.yml:3"),
        ("plugin:\u{a0}\n  name: a\n".into(), "line 1 has a no-break space"),
        (String::new(), "plugin.name is missing"),
        ("plugin: {name: ../x}".into(), "plugin.name cannot be"),
        ("plugin: {name: a}\nextensions: [b]".into(), "extensions must be a map"),
    ] {
        load(text.as_bytes()).expect_code(1).expect_text(why);
    }
}

#[test]
fn a_mistake_in_one_entry_costs_only_that_entry_and_a_reload_mends_it() {
    let world = World::new();
    let mut fetching = entry("probe", &["cat"]);
    fetching["exec"]["commands"][0]["stdin"] = json!({"url": "http://127.0.0.1:1/"});
    plugin(&world, json!({"extensions": {"good": entry("probe", &[]), "bad": fetching}}));
    let server = Served::start(&world, &["--fylr-plugin", "demo"]);
    call(&server, "good", b"").expect(200);
    call(&server, "bad", b"").expect_error(500, "extensions.bad.exec.commands[0].stdin must be");
    fylr(&world, &["list"]).expect_code(0).expect_text("extensions: bad, good").expect_text("warning: ");

    write(world.root.join("demo/manifest.yml"), "plugin: [");
    server.post("/api/v1/reload", &json!({})).expect_error(422, "manifest.yml");
    call(&server, "good", b"").expect(200);
    plugin(&world, json!({"extensions": {"bad": entry("probe", &[])}}));
    server.post("/api/v1/reload", &json!({})).expect(200);
    call(&server, "bad", b"").expect(200);
}

#[test]
fn a_fylr_yml_lists_plugins_and_folders_of_them() {
    let world = World::new();
    for (place, name) in [
        ("all/a", "a"),
        ("all/deeper/b", "b"),
        ("all/off", "off"),
        ("all/.git/c", "c"),
        ("all/a/inner", "d"),
        ("one", "one"),
    ] {
        write(world.root.join(place).join("manifest.yml"), format!("plugin: {{name: {name}}}"));
    }
    write(world.root.join("all/broken/manifest.yml"), "plugin: {}");
    zip_of(world.root.join("all/z.zip"), &[("manifest.yml", MANIFEST)]);
    let text = "fylr+:\n  db: {driver: sqlite3}\n  plugin:\n    paths+: [../all, ../one, ../gone]\n    defaults: {off: {enabled: false}}\n";
    let listed = list(&world, "--fylr-yml", &write(world.root.join("etc/fylr.yml"), text)).expect_code(0).json();
    assert_eq!(names(&listed), ["a", "b", "zipped", "one"]);
    let warnings = listed["warnings"].to_string();
    assert!(
        warnings.contains("broken/manifest.yml: plugin.name is missing") && warnings.contains("gone"),
        "{warnings}"
    );

    write(world.root.join("all/twin/manifest.yml"), "plugin: {name: A}");
    list(&world, "--fylr-plugin", &world.root.join("all")).expect_code(2).expect_text("both named");
    list(&world, "--fylr-plugin", &world.download).expect_code(1).expect_text("no manifest.yml");
    list(&world, "--fylr-yml", &world.root.join("one/manifest.yml")).expect_code(1).expect_text("fylr.plugin.paths");

    plugin(&world, json!({"extensions": {"slow": entry("probe", &["sleep"])}}));
    write(world.root.join("fylr.yml"), "fylr: {plugin: {paths: [demo]}, execserver: {pluginJobTimeoutSec: 1}}");
    world.nzbox(&["fylr", "extension", "slow", "--fylr-yml", "fylr.yml"]).finish().expect_text("time limit of 1 s");
}

#[test]
fn info_holds_the_base_config_and_the_plugin_user() {
    let world = World::new();
    let acting = |user: Value| {
        let mut dump = entry("probe", &["print", "%info.json%", "eprint", "%info.json%"]);
        dump["plugin_user"] = user;
        dump
    };
    let parameters = json!({"word": {"type": "text", "default": "hi"}, "on": {"type": "bool"}, "size": {"default": 3}, "who": {"type": "user"}});
    plugin(
        &world,
        json!({"base_config": [{"name": "main", "parameters": parameters}], "extensions": {
            "plain": acting(Value::Null),
            "configured": acting(json!({"base_config": "main.who"})),
            "root": acting(json!({"reference": "system:root"})),
        }}),
    );
    let user = |id: u32| json!({"_basetype": "user", "user": {"_id": id}});
    let ask = |name, who: Value| {
        let info = json!({
            "api_url": "http://127.0.0.1:1", "api_user": user(1), "api_user_access_token": "token-one", "user_tokens": {"2": "token-two"},
            "config": {
                "system": {"config": {"languages": {"database": ["de-DE"]}}},
                "plugin": {"demo": {"config": {"main": {"size": 5, "who": who}}}, "other": {"config": {"key": "theirs"}}},
            },
        });
        let file = write(world.root.join("info.yml"), info.to_string());
        fylr(&world, &["extension", name, "--fylr-info", file.to_str().unwrap()])
    };
    let plain = ask("plain", user(2));
    assert!(
        !plain.stdout.contains("token-two")
            && !plain.stdout.contains("plugin_user")
            && !plain.stderr.contains("token-one")
    );
    let info = plain.json();
    assert_eq!(
        info["config"]["plugin"],
        json!({"demo": {"config": {"main": {"word": "hi", "on": false, "size": 5, "who": user(2)}}}})
    );
    assert_eq!(json!([info["api_url"], info["languages"]]), json!(["http://127.0.0.1:1", {"database": ["de-DE"]}]));

    for (who, id, token) in [(Value::Null, 1, "token-one"), (user(1), 1, "token-one"), (user(2), 2, "token-two")] {
        let info = ask("configured", who).json();
        assert_eq!(
            json!([info["plugin_user"], info["plugin_user_access_token"], info["api_user"]]),
            json!([user(id), token, user(1)])
        );
    }
    ask("configured", user(3)).expect_code(2).expect_text("under user_tokens");
    ask("root", Value::Null).expect_code(2).expect_text("system:root");
    let file = write(world.root.join("info.yml"), "config: {plugin: {demo: [1]}}");
    fylr(&world, &["list", "--fylr-info", file.to_str().unwrap()])
        .expect_code(1)
        .expect_text("info.yml: config.plugin.NAME must be a map");
}

#[test]
fn list_says_what_will_not_run() {
    let world = World::new();
    let extensions = json!({
        "fine": entry("probe", &[]),
        "unbuilt": entry("python3", &["%_exec.pluginDir%/build/main.py"]),
        "foreign": entry("no-such-interpreter", &[]),
    });
    let updated = json!({"kind": {"update": entry("probe", &[])}, "plain": {}});
    plugin(&world, json!({"extensions": extensions, "collection_upload": {"copy": {}}, "custom_types": updated}));
    let gaps = || {
        let listed = super::fylr(&world, &["list", "--json"]).json()["plugins"][0]["will_not_run"].take();
        listed.as_array().unwrap().iter().map(|gap| gap["entry"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(
        gaps(),
        ["extensions.foreign", "extensions.unbuilt", "collection_upload.copy", "custom_types.kind.update"]
    );
    super::fylr(&world, &["list"]).expect_code(0).expect_text("build/main.py is not there");
    let natively = gaps();
    world.nzbox(&["grant", "fylr:demo", "--sandbox"]).finish().expect_code(0);
    assert_eq!(gaps(), natively);
}
