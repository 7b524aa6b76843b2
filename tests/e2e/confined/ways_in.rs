//! Each way to have an extension confined.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use nzbox::{Download, Event, Extension, Grants, Host, Runtime};
use serde_json::json;

use super::programs::MAKE_RAR;
use super::{python, shell};
use crate::serve::client::{BEARER, Served};
use crate::support::nzbget::Nzbget;
use crate::support::{CommandExt, World, write};

const HEADER: &str =
    "#!/bin/sh\n### NZBGET POST-PROCESSING SCRIPT ###\n# Tries.\n### NZBGET POST-PROCESSING SCRIPT ###\n";

#[test]
fn a_grant_holds_for_run_the_launcher_and_the_server() {
    let world = World::new();
    let script =
        write(world.scripts.join("Try.sh"), format!("{HEADER}cat {} 2> /dev/null\nexit 93", world.config.display()));
    world.configure("Extensions=Try");
    world.launcher(&script).finish().expect_code(93).expect_text("MainDir=");

    world.nzbox(&["grant", "Try", "--sandbox"]).finish().expect_code(0).expect_text("add .sh=");
    world.nzbox(&["revoke", "Try"]).finish().expect_text("--sandbox");
    world.nzbox(&["check", "Try"]).finish().expect_code(0).expect_text("(native, not sandboxed)");
    assert_eq!(world.run("Try".as_ref(), &[]).finish().json()["runtime"], "confined");
    assert!(
        !world.launcher(&script).finish().expect_code(93).expect_text("denied reading").stdout.contains("MainDir=")
    );
    let event = json!({"kind": "post", "download": {"id": 7, "name": "Film", "directory": world.download}});
    let chain = Served::start(&world, &[]).post("/api/v1/events", &event).expect(200).json();
    assert_eq!((&chain["reports"][0]["runtime"], &chain["outcome"]), (&json!("confined"), &json!("success")));
}

#[test]
fn python_is_confined_on_request_and_an_interpreter_does_not_let_it_out() {
    let world = World::new();
    write(world.scripts.join("Try.py"), HEADER.replace("/bin/sh", "/usr/bin/env python3"));
    let runtime_after = |command: &str, flags: &[&str]| {
        world.nzbox(&[command, "Try"]).args(flags).finish().expect_code(0);
        world.nzbox(&["list", "--json"]).finish().json()["extensions"][0]["runtime"].take()
    };
    assert_eq!(runtime_after("grant", &["--confine"]), "confined");
    assert_eq!(runtime_after("revoke", &[]), "confined");
    assert_eq!(runtime_after("revoke", &["--native"]), "confined");
    world.nzbox(&["grant", "Later", "--interpreter", "python3"]).finish().expect_text("--confine");
    assert_eq!(runtime_after("revoke", &["--confine"]), "python");
    assert_eq!(runtime_after("grant", &["--interpreter", "python3"]), "confined");
    assert_eq!(runtime_after("grant", &["--sandbox"]), "python");
    assert_eq!(runtime_after("grant", &["--native"]), "native");
}

#[tokio::test]
async fn the_library_confines_several_at_once() {
    let world = World::new();
    let host = Host::builder().home(&world.home).build().unwrap();
    let extension = Extension::load(shell(&world, "echo x > \"$NZBPO_NAME\"; echo '[NZB] FINALDIR=/etc'")).unwrap();
    let run = |number: u32| {
        let call = host.run(&extension, Event::Post(Download::new(1, "Film", &world.download)));
        tokio::spawn(call.option("Name", number.to_string()).grants(Grants::default().set_confined()).into_future())
    };
    for run in (0..8).map(run).collect::<Vec<_>>() {
        let report = run.await.unwrap().unwrap();
        assert_eq!((report.runtime, report.exit_code, report.changes.len()), (Runtime::Confined, Some(93), 1));
        assert_eq!((report.directives.len(), report.denied.len()), (0, 1));
    }
}

#[test]
fn a_test_case_answers_its_requests() {
    let world = World::new();
    let work = "import urllib.request, xmlrpc.client as rpc
open('note', 'wb').write(urllib.request.urlopen('http://media.example/').read())
print(rpc.ServerProxy('http://{0}USERNAME}:{0}PASSWORD}@{0}IP}:{0}PORT}/xmlrpc'.format(**os.environ)).version())";
    let script = python(&world, &work.replace("{0}", "{NZBOP_CONTROL"));
    let case = "post = {}\ngrants = {net = ['media.example:80'], rpc = ['version']}\n\
                [[http]]\nurl = 'http://media.example/'\nbody = 'hi'\n[[rpc]]\nmethod = 'version'\nresult = '26'\n\
                [expect]\noutcome = 'success'\nlog = ['[INFO] 26']\n[expect.files]\nnote = 'hi'";
    let test = |case: &str| {
        write(script.with_file_name("cases/fetch.toml"), case);
        world.nzbox(&["test", "--confine"]).arg(&script).env("PATH", "/usr/bin:/bin").finish()
    };
    assert_eq!(test(case).expect_code(0).stderr, "");
    test(&case.replace("http://", "https://")).expect_code(1).expect_text("does TLS by itself");
}

#[test]
fn a_fylr_plugin_in_node() {
    let world = World::new();
    let script = format!(
        "const fs = require('fs'), input = fs.readFileSync(0, 'utf8'); fs.writeFileSync('work', input);
         process.stdout.write(fs.readFileSync('work', 'utf8') + fs.existsSync({:?}));",
        world.config
    );
    write(world.root.join("demo/echo.js"), script);
    let args = [json!({"type": "value", "value": "%_exec.pluginDir%/echo.js"})];
    let command = json!({"prog": "node", "args": args, "stdin": {"type": "body"}, "stdout": {"type": "body"}});
    let manifest = json!({"plugin": {"name": "demo"}, "extensions": {"echo": {"exec": {"commands": [command]}}}});
    write(world.root.join("demo/manifest.yml"), format!("{manifest:#}"));
    for (flags, answer) in [(&[][..], "sent true"), (&["--sandbox-plugins"], "sent false")] {
        let server = Served::start(&world, &[&["--fylr-plugin", "demo"], flags].concat());
        assert_eq!(
            server.send("POST /api/v1/plugin/extension/demo/echo", &[BEARER], b"sent ").expect(200).text(),
            answer
        );
    }
}

#[test]
fn under_a_real_nzbget_an_installed_script_unpacks_and_finds_no_password() {
    let world = World::new();
    let spy = r#"env; cat "$NZBOP_CONFIGFILE"; for id in $(seq $((PPID - 50)) $$); do cat /proc/$id/environ /proc/$id/fd/[3-9]; done"#;
    let text = format!(
        "{HEADER}cd \"$NZBPP_DIRECTORY\"; \"$(dirname \"$0\")/unpack\" && rm film.rar\n({spy}) > seen 2>&1\nexit 93"
    );
    write(world.root.join("Unpack/main.sh"), text);
    write(
        world.root.join("Unpack/manifest.json"),
        json!({"name": "Unpack", "kind": "POST-PROCESSING", "main": "main.sh"}).to_string(),
    );
    let helper = write(world.root.join("Unpack/unpack"), "#!/bin/sh\nexec unrar x film.rar");
    fs::set_permissions(helper, fs::Permissions::from_mode(0o755)).unwrap();
    world.nzbox(&["install", "Unpack"]).finish().expect_code(0);
    world.configure("Extensions=Unpack/Unpack.nzbox\nServer1.Username=me\nServer1.Password=news-secret\nUnpack=no");

    let nzbget = Nzbget::start(&world);
    fs::create_dir_all(world.root.join("articles/Show")).unwrap();
    Command::new("sh").args(["-c", MAKE_RAR]).current_dir(world.root.join("articles/Show")).finish().expect_code(0);
    let entry = nzbget.download("Show", "", &[]);
    assert_eq!(entry["ScriptStatuses"][0]["Status"], "SUCCESS", "{}", nzbget.log());
    let read = |name: &str| fs::read_to_string(world.root.join("dst/Show").join(name)).ok();
    assert_eq!((read("film.mkv"), read("film.rar")), (Some("frames".repeat(1000)), None));
    let seen = read("seen").unwrap();
    assert!(seen.contains("NZBPP_NZBNAME=Show") && !seen.contains("secret"), "{seen}");
    assert!(["denied looking into /proc", "nzbget.conf: nzbox's own files"].iter().all(|it| nzbget.log().contains(it)));
}
