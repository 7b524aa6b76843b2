//! What `nzbox check` can tell of a script beforehand.

use std::path::Path;

use serde_json::{Value, json};

use super::{script, world};
use crate::support::{CommandExt, World, write};

fn check(world: &World, extension: &Path, code: i32) -> Value {
    world.nzbox(&["check", "--sandbox", "--json"]).arg(extension).finish().expect_code(code).json()
}

fn add_extension(world: &World, source: &str, options: Value) -> std::path::PathBuf {
    let options = options.as_object().unwrap().iter().map(|(name, value)| json!({"name": name, "value": value}));
    let manifest = json!({"main": "main.py", "kind": "POST-PROCESSING", "options": options.collect::<Vec<_>>()});
    write(world.scripts.join("Try/manifest.json"), manifest.to_string());
    write(world.scripts.join("Try/main.py"), source);
    world.scripts.join("Try")
}

#[test]
fn it_names_the_line_that_cannot_work() {
    let world = world();
    write(world.scripts.join("Try/unpack.py"), "from subprocess import Popen as Start\n\nStart('unrar')\n");
    for (source, list, finding) in [
        ("\nprint 'hello'", "problems", "main.py:2: it seems to be written for Python 2"),
        ("import urllib2", "problems", "main.py:1: it seems to be written for Python 2"),
        ("import ctypes", "problems", "main.py:1: the module ctypes needs a C module"),
        ("from lxml import etree", "problems", "main.py:1: the module lxml is not in the standard library"),
        ("def rarely():\n    import yaml", "warnings", "main.py:2: the module yaml is not"),
        ("import unpack", "warnings", "unpack.py:3: it uses subprocess.Popen"),
        ("import threading as t\nclass Worker(t.Thread): pass", "warnings", "main.py:2: it uses threading.Thread"),
    ] {
        let checked = check(&world, &add_extension(&world, source, json!({})), (list == "problems").into());
        let text = checked[list][0].as_str().unwrap_or_default();
        assert!(text.starts_with(finding) && text.contains("nzbox grant Try --native"), "{checked}");
    }
    write(world.scripts.join("Try/lib/fast/_core.abi3.so"), "");
    let checked = check(&world, &add_extension(&world, "import fast", json!({})), 0);
    assert!(checked["warnings"][0].as_str().unwrap().starts_with("lib/fast/_core.abi3.so is a C module"));
}

#[test]
fn it_neither_runs_a_script_nor_objects_to_what_works() {
    let world = world();
    write(world.scripts.join("Try/lib/vendored/__init__.py"), "");
    let source = "import ssl, subprocess, vendored\ntry:\n    import urllib2\nexcept ImportError:\n    pass\n\
        # os.system('x')\nprint('os.system')\nraise SystemExit(1)\n";
    let checked = check(&world, &add_extension(&world, source, json!({})), 0);
    assert_eq!(json!([checked["problems"], checked["warnings"], checked["requests"]]), json!([[], [], []]));
}

#[test]
fn it_suggests_the_grants_that_options_and_code_imply() {
    let world = world();
    let (library, list) = (world.path("library"), write(world.root.join("words.txt"), ""));
    let options = json!({
        "MoviesDir": library, "SeriesDirs": format!("{library}/, /srv/tv"), "WordList": list, "Unrar": "/bin/sh",
        "WebRoot": "/not-a-folder", "Server": "mail.example.org", "Port": 587, "PlexHost": "plex.lan:32400",
        "EmbyUrl": "http://emby.lan/api", "EmbyPort": 8096, "Hook": "https://example.org/a?token=b", "Verbose": "no",
        "Password": "/not/a/path",
    });
    let source = std::fs::read_to_string(script(&world, "Tidy.py")).unwrap() + "daemon.saveconfig([])\n";
    let checked = check(&world, &add_extension(&world, &source, options), 0);
    let suggested = checked["requests"].as_array().unwrap().iter().map(|it| json!([it["allow"], it["value"]]));
    let expected = json!([
        ["write", library],
        ["write", "/srv/tv"],
        ["read", list],
        ["net", "mail.example.org:587"],
        ["net", "plex.lan:32400"],
        ["net", "emby.lan:8096"],
        ["net", "example.org:443"],
        ["rpc", "listgroups"],
    ]);
    assert_eq!(Value::from_iter(suggested).to_string(), expected.to_string());
}
