//! What `nzbox check` can tell of a script beforehand.

use std::path::Path;

use serde_json::{Value, json};

use super::{script, world};
use crate::support::server::{Server, response};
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

fn suggested(checked: &Value) -> Vec<String> {
    let flag = |it: &Value| format!("{} {}", it["allow"].as_str().unwrap(), it["value"].as_str().unwrap());
    checked["requests"].as_array().unwrap().iter().map(flag).collect()
}

#[test]
fn it_names_the_line_that_needs_a_process() {
    let world = world();
    write(world.scripts.join("Try/unpack.py"), "from subprocess import Popen as Start\n\nStart('unrar')\n");
    write(world.scripts.join("Try/lib/rar/__init__.py"), "import shutil\nshutil.which('unrar')");
    write(world.scripts.join("Try/lib/fast/__init__.py"), "from . import _core");
    write(world.scripts.join("Try/lib/fast/_core.abi3.so"), "");
    for (source, cannot_start, finding) in [
        ("\nprint 'hello'", true, "main.py:2: it seems to be written for Python 2"),
        ("import urllib2", true, "main.py:1: it seems to be written for Python 2"),
        ("from lxml import etree", true, "main.py:1: the module lxml is not in the standard library"),
        ("try:\n    import lxml\nexcept ImportError:\n    exit(94)", true, "main.py:2: the module lxml is not"),
        ("import sys\nsys.path += ['lib']\nimport fast", true, "main.py:3: the module fast._core needs a C module"),
        ("def rarely():\n    import yaml\nrarely()", false, "main.py:2: the module yaml is not"),
        ("import ctypes\nctypes.CDLL('c')", false, "main.py:2: it uses ctypes.CDLL"),
        ("from subprocess import *\ncall('a')", false, "main.py:2: it uses subprocess.call"),
        ("import os\nopen(os.path.dirname(__file__) + '/state', 'w')", false, "main.py:2: it writes in its own"),
        ("import pathlib\npathlib.Path('state').touch()", false, "main.py:2: it writes in its own"),
        ("import os\nopen(os.environ['NZBOP_CONFIGFILE'])", false, "main.py:2: it uses the daemon's config"),
        ("import tarfile\ntarfile.open(name, 'w:xz')", false, "main.py:2: a sandboxed script cannot use bz2 or xz"),
        ("import unpack", false, "unpack.py:3: it uses subprocess.Popen"),
        ("import sys\nsys.path.insert(0, 'lib')\nimport rar", false, "main.py:3: rar tries to start a subprocess"),
        ("import os, sys\nif sys.platform == 'linux':\n    os.system('a')", false, "main.py:3: it uses os.system"),
        ("import os\nif not os.getenv('NZBPO_KEY'):\n    exit(94)\nos.system('a')", false, "main.py:4: it uses"),
        ("import os\non = False\ndef a():\n    on and os.system('a')\non = True\na()", false, "main.py:4: it uses"),
        ("import os\nclass A:\n    def main(self):\n        os.popen('a')\nA().run()", false, "main.py:4: it uses"),
    ] {
        let checked = check(&world, &add_extension(&world, source, json!({"Key": ""})), cannot_start.into());
        assert!(checked["verdict"] == "needs-process", "{source}\n{checked:#}");
        assert!(checked["reasons"][0].as_str().unwrap().starts_with(finding), "{checked:#}");
        let told = checked[if cannot_start { "problems" } else { "warnings" }].to_string();
        assert!(told.contains(finding) && told.contains("nzbox grant Try --confine"), "{checked:#}");
    }
    let shell = write(world.scripts.join("a.sh"), "exit 93");
    assert_eq!(world.nzbox(&["check", "--json"]).arg(shell).finish().expect_code(0).json()["verdict"], "needs-process");
}

#[test]
fn it_says_where_it_cannot_tell() {
    let world = world();
    let package = "import subprocess\ndef used():\n    subprocess.run('a')\ndef unused():\n    subprocess.call('b')";
    write(world.scripts.join("Try/tools/__init__.py"), package);
    write(world.scripts.join("Try/leaves/__init__.py"), "import os\nos._exit(0)");
    for (source, reason) in [
        ("import tools\ntools.used()", "tools/__init__.py:3: it may use subprocess.run"),
        ("import os, requests\nrequests.get(os.environ['NZBPR_LINK'])", "main.py:2: it connects to a host"),
        ("import threading as t\nclass Worker(t.Thread): pass", "main.py:2: it starts a thread"),
        ("import os\nos.sendfile(1, 2)", "main.py:2: the sandbox's Python has no os.sendfile"),
        ("import configparser\nconfigparser.ConfigParser().read('/etc/a.ini')", "its code names"),
        ("print(unicode('a'))", "main.py:1: it uses unicode"),
        ("import leaves", "its code could not be looked through"),
        ("print('NZBOP_CONTROLIP', '/jsonrpc/saveconfig')", "it may call the daemon's method"),
    ] {
        let checked = check(&world, &add_extension(&world, source, json!({})), 0);
        assert!(checked["verdict"] == "cannot-tell", "{source}\n{checked:#}");
        assert!(checked["reasons"][0].as_str().unwrap().starts_with(reason), "{checked:#}");
    }
    assert_eq!(check(&world, &add_extension(&world, "import tools", json!({})), 0)["verdict"], "works");
}

#[test]
fn it_changes_and_sends_nothing_and_does_not_object_to_what_works() {
    let (world, server) = (world(), Server::http(None, |_| response("200 OK", "")));
    let made = world.path("dst/made");
    world.nzbox(&["grant", "Try", "--allow-write", &world.path("dst"), "--allow-net", &server.address()]).finish();
    let busy = format!(
        "import urllib.request\nprint('{{', end='')\nfor work in (lambda: open('{made}', 'w'), \
        lambda: urllib.request.urlopen('http://{}')):\n    try:\n        work()\n    except OSError:\n        pass",
        server.address()
    );
    write(world.scripts.join("Try/lib/vendored/__init__.py"), busy);
    let source = "import cgi, os, ssl, subprocess, sys\nsys.path.append('lib')\nimport vendored, fcntl\n\
        try:\n    import urllib2\nexcept ImportError:\n    pass\nif os.name == 'nt':\n    import ctypes, winreg\n    \
        ctypes.windll.kernel32\nif sys.version_info[0] < 3:\n    unicode\ntry:\n    import resource\nexcept ImportError:\n    resource = None\nif resource:\n    resource.getrlimit(0)\n# os.system('x')\nprint('os.system')\nexit(1)\n";
    let extension = add_extension(&world, source, json!({"additionalPath": "/usr/local/bin"}));
    let checked = check(&world, &extension, 0);
    let found = json!(["verdict", "reasons", "problems", "warnings"].map(|key| &checked[key]));
    assert_eq!((found, suggested(&checked)), (json!(["works", [], [], []]), vec![format!("write {made}")]));
    assert!(server.connections() == 0 && !Path::new(&made).exists());
    world.nzbox(&["check", "--sandbox", "Try"]).finish().expect_text("It works in the sandbox.");
}

#[test]
fn an_import_sees_no_password_and_cannot_fill_the_disk() {
    let world = world();
    world.configure("Try:Site2.Password=a-second-secret");
    write(
        world.scripts.join("Try/tell/__init__.py"),
        "import os\nraise ValueError([*os.environ.values()].count('a-second-secret'))",
    );
    write(
        world.scripts.join("Try/fill/__init__.py"),
        "import tempfile\nfile = tempfile.TemporaryFile()\nwhile True:\n    file.write(bytes(1 << 20))",
    );
    let reason = |source| check(&world, &add_extension(&world, source, json!({})), 0)["reasons"][0].to_string();
    assert!(reason("import tell").contains("ValueError: 0"));
    assert!(reason("import fill").contains("64 MiB"), "{}", reason("import fill"));
}

#[test]
fn what_an_option_turns_off_is_a_warning_until_it_is_turned_on() {
    let world = world();
    let source = "import os\ndef option(name): return os.environ.get('NZBPO_' + name.upper())\nPROBE = option('Probe') == 'yes'\n\
        def probe():\n    os.system('ffprobe')\ndef main():\n    if not PROBE:\n        return\n    probe()\nmain()";
    let checked = check(&world, &add_extension(&world, source, json!({"Probe": "no"})), 0);
    assert!(checked["verdict"] == "works" && checked["warnings"][0].as_str().unwrap().starts_with("main.py:5"));
    world.configure("Try:Probe=yes");
    assert_eq!(check(&world, &world.scripts.join("Try"), 0)["verdict"], "needs-process");
}

#[test]
fn it_foresees_variables_methods_hosts_and_folders() {
    let world = world();
    world.configure("Server1.Host=news.example.org\nServer1.Port=563\nServer1.Password=news-secret");
    let [all, incoming] = ["dst", "nzb"].map(|folder| world.path(folder));
    let rpc = "import os, urllib.request\ndef call(text):\n    url = 'http://%s/jsonrpc/' % os.environ['NZBOP_CONTROLIP']\n    \
        urllib.request.urlopen(url, text)\n";
    for (source, options, expected) in [
        (&*format!("{rpc}call('{{\"method\": \"rate\"}}')\ncall('status')"), json!({}), "rpc rate, rpc status"),
        (
            "import os, socket\nfor n in ids:\n    socket.create_connection((os.environ['NZBOP_Server%s.Host' % n], 1))",
            json!({}),
            "env NZBOP_SERVER1_HOST, net news.example.org:563",
        ),
        (
            "import os\nos.getenv('NZBOP_SERVER1_PASSWORD'), os.getenv('NZBOP_DESTDIR')",
            json!({}),
            "env NZBOP_SERVER1_PASSWORD",
        ),
        ("import os\nos.listdir(os.environ['NZBOP_NZBDIR'])", json!({}), &format!("read {incoming}")),
        (
            "import os\nopen(f\"{os.environ['NZBPP_DIRECTORY']}/../{name}.txt\", 'w')",
            json!({}),
            &format!("write {all}"),
        ),
        ("open('/srv/logs/%s.log' % name, 'a')", json!({}), "write /srv/logs"),
        (
            "import os, shutil\ndef put(a, b):\n    shutil.move(a, b)\nput(name, os.environ['NZBOP_DESTDIR'])",
            json!({}),
            &format!("write {all}"),
        ),
        ("import pathlib\n(pathlib.Path('/srv/logs') / name).write_text('')", json!({}), "write /srv/logs"),
        ("import sqlite3\nsqlite3.connect('/srv/a/b.db'), sqlite3.connect(':memory:')", json!({}), "write /srv/a"),
        ("import logging\nlogging.basicConfig(filename='/srv/a.log')", json!({}), "write /srv/a.log"),
        (
            "import requests\nweb = requests.Session()\nweb.get(a)\nweb.post('https://b.example.org/')",
            json!({"Url": "https://a.example.org/"}),
            "net a.example.org:443, net b.example.org:443",
        ),
        (
            "import os\nfrom xmlrpc.client import ServerProxy\n\
            with ServerProxy(f\"http://{os.environ['NZBOP_CONTROLIP']}/xmlrpc\") as daemon:\n    daemon.rate(5)",
            json!({}),
            "rpc rate",
        ),
        ("pass", json!({"DestDir": ".."}), &format!("write {all}")),
        ("import requests\nrequests.post('https://example.org/' + name)", json!({}), "net example.org:443"),
        ("import os\nopen('/srv/' + os.environ['NZBPO_PASSWORD'] + '/a')", json!({"Password": "hunter2"}), "read /srv"),
    ] {
        let checked = check(&world, &add_extension(&world, source, options), 0);
        assert_eq!((suggested(&checked).join(", "), &checked["verdict"]), (expected.into(), &json!("needs-grants")));
    }
    world.nzbox(&["grant", "Try", "--allow-read", "/srv"]).finish().expect_code(0);
    assert_eq!(check(&world, &world.scripts.join("Try"), 0)["verdict"], "works");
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
