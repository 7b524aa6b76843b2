//! What a guest could have the daemon do in its place.

use std::fs;

use serde_json::{Value, json};

use crate::support::nzbget::{Nzbget, parameter};
use crate::support::server::{Server, response};
use crate::support::{CommandExt, World, guest, results, snapshot, write};

fn call(method: &str, params: Value) -> Value {
    json!(["daemon", "/jsonrpc", json!({"method": method, "params": params}).to_string()])
}

fn append(name: &str, content: &str, category: &str) -> Value {
    call("append", json!([name, content, category, 0, false, true, "", 0, "SCORE"]))
}

#[test]
fn a_parameter_that_names_a_file_never_reaches_the_daemon() {
    let (world, daemon) = (World::new(), Server::http(None, |_| response("200 OK", "{}")));
    world.configure(&format!("ControlIP=127.0.0.1\nControlPort={}", daemon.port));
    let steps = json!([
        append("../../other/backup.zip", "eA==", ""),
        append("a.nzb", "eA==", "../scripts"),
        call("editqueue", json!(["HistorySetName", "../../library", [1]])),
        append("a.nzb", &format!("http://localhost:{}/jsonprpc/saveconfig", daemon.port), ""),
        append("", "http://127.0.0.1:1/names-it-itself", ""),
        append("Film.nzb", "eA==", "Movies > HD"),
    ]);
    let report = world.probe(steps, &["--allow-rpc", "append,editqueue"]);
    let statuses: Vec<_> = results(&report).iter().map(|result| &result[3..6]).collect();
    assert_eq!(statuses, ["400", "400", "400", "403", "403", "200"]);
    assert_eq!(daemon.requests().len(), 1);
}

#[test]
fn a_real_daemon_reads_a_vetted_call_as_it_was_meant() {
    let world = World::new();
    let nzbget = Nzbget::start(&world);
    nzbget.call("pausedownload");
    let nzb = r#"<?xml version="1.0"?><nzb xmlns="http://www.newzbin.com/DTD/2003/nzb"><file subject="&quot;a.mkv&quot; yEnc (1/1)">
        <groups><group>g</group></groups><segments><segment bytes="9" number="1">a@b</segment></segments></file></nzb>"#;
    let content = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, nzb);
    let added = call("append", json!(["Café.nzb", content, "tv", 0, false, true, "", 0, "SCORE", [["Key", "one"]]]));
    let string = |text: &str| format!("<param><value><string>{text}</string></value></param>");
    let renamed = format!(
        "<?xml version='1.0'?><methodCall><methodName>editqueue</methodName><params>{}{}<param><value><array><data>\
         <value><int>1</int></value></data></array></value></param></params></methodCall>",
        string("GroupSetCategory"),
        string("&#302;&#302; &amp; more"),
    );
    world.probe(json!([added, ["daemon", "/xmlrpc", renamed]]), &["--allow-rpc", "append,editqueue"]);
    let group = nzbget.call("listgroups")[0].take();
    assert_eq!((&group["NZBName"], &group["Category"]), (&json!("Café"), &json!("ĮĮ & more")), "{}", nzbget.log());
    assert_eq!(parameter(&group, "Key"), Some("one"));
}

#[test]
fn the_incoming_folder_takes_no_archive_and_no_name_that_the_daemon_would_misread() {
    for kind in ["scan", "post"] {
        let world = World::new();
        let (file, outer) = (write(world.root.join("nzb/a.nzb"), "<nzb/>"), write(world.root.join("work/in/x.7z"), ""));
        let steps = json!([
            ["write", world.path("nzb/links.ZIP"), "x"],
            ["rename", file, world.path("nzb/a.rar")],
            ["copy", file, world.path("nzb/a.tar.gz")],
            ["link", file, world.path("nzb/a.tgz")],
            ["move", outer.parent(), world.path("nzb/in")],
            ["symlink", "a.nzb", world.path("nzb/link.nzb")],
            ["mkdir", world.path("nzb/a|")],
            ["mkdir", world.path("nzb/\\..\\scripts")],
            ["copy", file, world.path("nzb/b.nzb")],
        ]);
        let mut args = vec!["--kind", kind, "--file", file.to_str().unwrap(), "--allow-write", "work"];
        args.extend(["--allow-write", "nzb"].into_iter().filter(|_| kind == "post"));
        let report = world.probe(steps, &args);
        assert_eq!(results(&report), [&["error PermissionDenied"; 8][..], &["ok 6"]].concat(), "{kind}");
        assert!(snapshot(&world.root.join("nzb"), false).keys().eq(["a.nzb", "b.nzb"]));
    }
}

#[test]
fn a_shared_folder_is_closed_however_it_is_named_or_reached() {
    let world = World::new();
    world.configure("Category1.Name=Movies > HD\nCategory2.Name=tv\nCategory2.DestDir=Series");
    let earlier = ["Movies _ HD", "Series"].map(|name| write(world.root.join("dst").join(name).join("old/film"), "x"));
    std::os::unix::fs::symlink("Series", world.root.join("dst/link")).unwrap();
    let steps = json!([["remove-all", "$NZBPP_DIRECTORY/old"]]);
    for folder in ["dst/Movies _ HD", "dst/Series", "dst/link"] {
        let mut command = world.nzbox(&["run", "--json", "--dir", folder, &format!("--option=Steps={steps}")]);
        command.arg(guest("probe.wasm")).finish().expect_text("it holds other downloads too");
    }
    // As the daemon starts it through a shell, and with a category that climbs.
    let elsewhere = write(world.root.join("library/old/film"), "x");
    for folder in ["dst/Movies _ HD", "dst/../library"] {
        let mut launcher = world.launcher(&guest("probe.wasm"));
        launcher.env("NZBOP_CATEGORY1_NAME", "Movies > HD").env("NZBPP_DIRECTORY", world.path(folder));
        launcher.env("NZBPO_STEPS", steps.to_string()).finish().expect_text("denied the download's folder");
    }
    assert!(earlier.iter().chain([&elsewhere]).all(|file| fs::exists(file).unwrap()));
}

#[test]
fn a_download_cannot_be_sent_into_the_incoming_folder() {
    let world = World::new();
    world.configure("NzbDir=${MainDir}/shared/nzb");
    let lines = ["shared", "shared/nzb/x", "shared/library"]
        .map(|it| json!(["print", format!("[NZB] DIRECTORY={}", world.path(it))]));
    let report = world.probe(json!(lines), &["--allow-write", "shared"]);
    assert_eq!(report["directives"].as_array().unwrap().len(), 1, "{report}");
    assert!(report["directives"].to_string().contains("shared/library"));
}
