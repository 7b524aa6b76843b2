//! What the sandbox hid, and a run asked for, is in its report.

use std::fs;

use serde_json::{Value, json};

use super::{texts, world};
use crate::support::{CommandExt, World, guest, write};

fn run(world: &World, source: &str, args: &[&str]) -> Value {
    let start = "import os, shutil\ndownload = os.environ['NZBPP_DIRECTORY']\n";
    let script = write(world.scripts.join("Try.py"), format!("{start}{source}\nexit(93)"));
    world.run(&script, args).arg("--sandbox").env("GREETING", "hello").finish().json()
}

/// The flags of each suggested grant, or else the reason.
fn advice(report: &Value) -> Vec<String> {
    let flags = |grant: &str| grant["nzbox grant Try ".len()..].split(" --config").next().unwrap().to_owned();
    let denials = report["denied"].as_array().unwrap().iter();
    denials.map(|it| it["grant"].as_str().map_or_else(|| it["reason"].as_str().unwrap().into(), flags)).collect()
}

#[test]
fn the_users_folder_is_real_where_it_is_granted_and_a_film_never_vanishes_in_silence() {
    let (world, tv) = (world(), "user/tv");
    fs::create_dir_all(world.root.join(tv)).unwrap();
    let run = |how: &str, args: &[&str]| {
        write(world.download.join("a.mkv"), "film".repeat(1000));
        let source = format!(
            "import os, pathlib, shutil\nfilm, tv = os.environ['NZBPP_DIRECTORY'] + '/a.mkv', os.path.expanduser('~/tv')\n\
            os.makedirs(tv, exist_ok=True)\nos.makedirs(os.path.expanduser('~/.cache'), exist_ok=True)\n{how}\nexit(93)"
        );
        let mut command = world.run(&write(world.scripts.join("Try.py"), source), args);
        command.arg("--sandbox").env("HOME", world.root.join("user")).finish().expect_code(0).json()
    };
    for how in ["shutil.move(film, tv)", "shutil.move(film, pathlib.Path.home() / 'tv')"] {
        let report = run(how, &["--allow-write", &world.path(tv)]);
        assert_eq!((texts(&report), &report["denied"]), (vec![], &json!([])));
        fs::remove_file(world.root.join(tv).join("a.mkv")).unwrap();
    }
    assert!(!world.root.join("user/.cache").exists());
    for how in ["shutil.move(film, tv)", "shutil.copyfile(film, tv + '/b.mkv')\nos.remove(film)"] {
        let report = run(how, &[]);
        let [warning] = texts(&report)[..] else { panic!("{report:#}") };
        assert!(warning.contains("private folder") && warning.contains(&format!("--allow-write {}", world.path(tv))));
    }
    let passing_through =
        "shutil.move(film, tv + '/c')\nshutil.move(tv + '/c', film)\nopen(tv + '/note', 'w').write('a')";
    assert_eq!(texts(&run(passing_through, &[])), [] as [&str; 0]);
}

#[test]
fn a_program_that_was_looked_for_is_named_although_the_script_goes_on() {
    let world = world();
    let probe = "import subprocess\nfor _ in range(2):\n    try:\n        subprocess.Popen(['unrar'])\n    \
        except FileNotFoundError:\n        pass";
    let report = run(&world, probe, &[]);
    let [warning] = texts(&report)[..] else { panic!("{report:#}") };
    assert!(warning.contains("subprocess (unrar)") && warning.contains("--confine") && report["exit_code"] == 93);

    let search =
        "print(any(os.path.exists(f'{it}/{name}') for it in os.environ['PATH'].split(':') for name in {names}))";
    let report = run(&world, &search.replace("{names}", "['no-such-program', 'sh']"), &[]);
    let [reason] = &advice(&report)[..] else { panic!("{report:#}") };
    assert!(reason.contains("--confine") && report["denied"][0]["what"] == "the program sh");
    assert_eq!(advice(&run(&world, &search.replace("{names}", "['no-such-program']"), &[])), [] as [&str; 0]);
}

#[test]
fn an_archive_that_cannot_be_opened_is_not_taken_for_another_file() {
    let world = world();
    write(world.download.join("a.tar.xz"), b"\xfd7zXZ\0");
    write(world.download.join("a.txt"), "text");
    let source = |name| format!("import tarfile\nassert not tarfile.is_tarfile(download + '/{name}')");
    assert!(texts(&run(&world, &source("a.tar.xz"), &[]))[0].contains("cannot use xz compression"));
    assert_eq!(texts(&run(&world, &source("a.txt"), &[])), [] as [&str; 0]);
}

#[test]
fn a_withheld_variable_is_a_denial_and_one_that_is_nowhere_is_not() {
    let world = world();
    world.configure("Server1.Host=news.example.org\nServer1.Password=news-secret");
    let source = "os.getenv('NZBOP_SERVER1_PASSWORD'), os.getenv('NZBOP_SERVER9_HOST'), 'NZBPP_NONE' in os.environ\n\
        os.getenv('NZBOX_TEST_NONE'), os.getenv('GREETING')\nimport locale, tempfile\ntempfile.gettempdir()\n\
        os.environ['NZBOP_SERVER1_PASSWORD']";
    let report = run(&world, source, &[]);
    assert_eq!(advice(&report), ["--allow-env GREETING --allow-env NZBOP_SERVER1_PASSWORD"]);
    let granted = run(&world, source, &["--allow-env", "GREETING", "--allow-env", "NZBOP_SERVER1_PASSWORD"]);
    assert_eq!((&granted["exit_code"], &granted["denied"]), (&json!(93), &json!([])));
}

#[test]
fn a_suggested_grant_serves_the_next_download_too() {
    let world = world();
    let (all, library, logs) = (world.path("dst"), world.path("dst/library"), world.path("logs"));
    write(world.root.join("dst/library/ca.pem"), "");
    let option = ["--option", &format!("Destination={library}")];
    for (source, args, expected) in [
        ("open(download + '/../Film.txt', 'w')", &[][..], format!("--allow-write {all}")),
        ("os.listdir(os.path.dirname(download))", &[], format!("--allow-read {all}")),
        (&format!("open('{logs}/Film.log', 'w')"), &[], format!("--allow-write {logs}")),
        ("os.path.isdir(os.environ['NZBPO_DESTINATION'])", &option, format!("--allow-write {library}")),
        ("os.path.exists(os.environ['NZBPO_DESTINATION'] + '/new')", &option, format!("--allow-write {library}")),
        ("open('/usr/local/bin/x', 'w')", &[], "no extension should write in such a system folder".into()),
        ("open('/home/alice/Film/Show/e1.mkv', 'w')", &[], "--allow-write /home/alice/Film/Show/e1.mkv".into()),
        ("open('/home/alice/Film.log', 'w')", &[], "--allow-write /home/alice/Film.log".into()),
        ("os.makedirs('/home/alice/tv/Show')", &[], "--allow-write /home/alice/tv".into()),
        ("open(os.environ['NZBPO_DESTINATION'] + '/ca.pem')", &option, format!("--allow-read {library}")),
        (
            "open('/srv/a/' + os.environ['NZBPO_PASSWORD'], 'w')",
            &["--option", "Password=it's-secret"],
            "--allow-write '/srv/a/********'".into(),
        ),
    ] {
        assert_eq!(advice(&run(&world, source, args)), [expected], "{source}");
    }
}

#[test]
fn a_preview_1_program_starts_in_its_own_folder() {
    let world = World::new();
    write(world.scripts.join("Own/manifest.json"), json!({"main": "own.wasm", "kind": "POST"}).to_string());
    fs::copy(guest("own-files.wasm"), world.scripts.join("Own/own.wasm")).unwrap();
    write(world.scripts.join("Own/data.txt"), "beside");
    write(world.scripts.join("Own/lib/more.txt"), "below");
    let report = world.run(&world.scripts.join("Own"), &[]).finish().json();
    assert_eq!(texts(&report), ["beside", "below", "beside", "none", "none", "listed data.txt"]);
    assert_eq!(
        report["denied"].as_array().unwrap().iter().map(|it| &it["what"]).collect::<Vec<_>>(),
        ["reading /etc/passwd"]
    );
}
