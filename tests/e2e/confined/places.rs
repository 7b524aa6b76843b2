//! Where a process's temporary files go, and those that it keeps beside its own code.

use std::fs;

use serde_json::json;

use super::{confined, expect_denial, lines, shell};
use crate::support::{CommandExt, World, set_age, snapshot, write};

#[test]
fn tmp_is_its_own() {
    let (world, anothers) = (World::new(), tempfile::NamedTempFile::new_in("/tmp").unwrap());
    let (name, anothers) = (format!("/tmp/nzbox-test-{:x}", rand::random::<u64>()), anothers.path().display());
    let work = format!(
        "mkdir -p {name}/deep; cd {name}; (cd deep && echo run >> count); wc -l < deep/count; ls \"$TMPDIR\"
         cd \"$NZBPP_DIRECTORY\"; touch \"$TMPDIR/left\"; (echo x > {anothers}) 2> /dev/null"
    );
    for count in ["1", "2"] {
        let report = confined(&world, &shell(&world, &work), &[]);
        assert_eq!(lines(&report), [count]);
        expect_denial(&report, &format!("writing {anothers}"));
    }
    assert!(fs::metadata(name).is_err() && fs::metadata(anothers.to_string()).unwrap().len() == 0);
}

#[test]
fn a_download_that_is_moved_to_tmp_is_not_lost_in_silence() {
    let world = World::new();
    write(world.download.join("film"), "film");
    let report = confined(&world, &shell(&world, &format!("mv film /tmp/film-{:x}", rand::random::<u64>())), &[]);
    assert!(
        lines(&report)[0].contains("is from the download, and is now in the extension's private folder"),
        "{report}"
    );
}

#[test]
fn it_keeps_files_beside_itself_and_its_code_stays_as_it_is() {
    let world = World::new();
    let settings = write(world.scripts.join("Try/settings.cfg"), "shipped\n");
    write(world.scripts.join("Try/lib/helper"), "#!/bin/sh\n");
    let script = shell(
        &world,
        r#"cd "$(dirname "$0")"; test -w . && mkdir -p logs && echo run >> logs/log && wc -l < logs/log
           cat settings.cfg; echo changed > new.cfg; mv new.cfg settings.cfg; echo x > lib/state; ls -m . lib | tr '\n' ' '; echo
           for code in Try.sh lib/helper lib/new.py manifest.json; do (echo x >> $code) 2> /dev/null && echo wrote $code; done
           rm -f Try.sh 2> /dev/null"#,
    );
    set_age(&settings, 1);
    let (before, listing) = (snapshot(&world.scripts, true), ".: Try.sh, lib, logs, settings.cfg  lib: helper, state");
    assert_eq!(lines(&confined(&world, &script, &[])), ["1", "shipped", listing]);
    assert_eq!(lines(&confined(&world, &script, &[])), ["2", "changed", listing]);
    assert_eq!(snapshot(&world.scripts, true), before);

    world.nzbox(&["undo"]).finish().expect_code(0);
    write(&settings, "edited by the operator\n");
    assert_eq!(lines(&confined(&world, &script, &[])), ["2", "edited by the operator", listing]);
}

#[test]
fn a_program_outside_the_system_needs_a_grant_and_an_interpreter_brings_its_own() {
    let world = World::new();
    fs::create_dir_all(world.root.join("tools/bin")).unwrap();
    let tool = world.path("tools/bin/bash");
    fs::copy("/bin/bash", &tool).unwrap();
    write(world.root.join("tools/lib/data"), "data");
    let script = shell(&world, &format!("{tool} -c 'cat {}' 2> /dev/null", world.path("tools/lib/data")));
    expect_denial(&confined(&world, &script, &[]), &format!("--allow-read {tool}"));
    assert_eq!(lines(&confined(&world, &script, &["--interpreter", &tool])), ["data"]);

    // Its first line is a stranger's, and opens nothing.
    let report = confined(&world, &write(world.scripts.join("Try/other"), format!("#!{tool}\nexit 93")), &[]);
    assert_eq!(report["abort"]["reason"], json!("not-started"));
    expect_denial(&report, &format!("--allow-read {tool}"));
}

#[test]
fn a_link_in_a_venv_opens_nothing() {
    let world = World::new();
    let secret = write(world.root.join("secret/file"), "the secret");
    fs::create_dir_all(world.scripts.join("Try/venv/bin")).unwrap();
    for (target, link) in [(secret.parent().unwrap(), "lib64"), ("/bin/bash".as_ref(), "bin/bash")] {
        std::os::unix::fs::symlink(target, world.scripts.join("Try/venv").join(link)).unwrap();
    }
    let script = shell(&world, &format!("cat {} 2> /dev/null", secret.display()));
    expect_denial(&confined(&world, &script, &["--interpreter", "scripts/Try/venv/bin/bash"]), "secret/file");
}

#[test]
fn a_write_beside_itself_stays_in_view_whatever_its_time() {
    let world = World::new();
    set_age(write(world.scripts.join("Try/state"), "shipped"), 1);
    set_age(write(world.download.join("older"), "older"), 100);
    let work = r#"state="$(dirname "$0")/state"; cp -p older "$state"; rm "$state" 2> /dev/null || cat "$state""#;
    assert_eq!(lines(&confined(&world, &shell(&world, work), &[])), ["older"]);
}

#[test]
fn steps_up_and_renames_lead_where_they_do_natively() {
    let world = World::new();
    write(world.scripts.join("Try/settings"), "shipped");
    write(world.scripts.join("Try/data"), "data");
    write(world.download.join("film"), "film");
    let start = "own = os.path.dirname(__file__)\nopen(own + '/settings', 'w').write('changed')\nos.mkdir(own + '/logs')\nnew = '/var/tmp/' + os.urandom(8).hex()";
    let table = [
        ("os.mkdir('sub'), os.chdir('sub'), os.rmdir('../sub'), open('../film').read()", "(None, None, None, 'film')"),
        ("os.chdir('..'), os.listdir()", "(None, ['film'])"),
        ("open(own + '/../Try/settings').read()", "changed"),
        ("open(own + '/logs/../data').read(), os.path.isfile(own + '/logs/../Try.py')", "('data', True)"),
        ("os.chdir(own + '/logs'), open('../data').read()", "(None, 'data')"),
        ("os.rename('../logs', '../old'), os.mkdir('../logs'), open('last', 'w').close()", "(None, None, None)"),
        ("os.chdir('..'), os.getcwd() == own, os.listdir('old'), os.listdir('logs')", "(None, True, ['last'], [])"),
        ("open('missing/../data')", "ENOENT"),
        ("open('data/../data')", "ENOTDIR"),
        (
            "os.system(f'mkdir -p {new}/a/b'), os.chdir(new), os.symlink('a/b', 'link'), os.getcwd() == new",
            "(0, None, None, True)",
        ),
        ("os.listdir('/var')", "[]"),
        ("open('link/../f', 'w').close(), sorted(os.listdir('a'))", "(None, ['b', 'f'])"),
        ("os.rmdir(new + '/a/b/../b/.')", "EINVAL"),
        ("os.rmdir(new + '/a/b/.//')", "EINVAL"),
        ("os.stat(new + '/a/b/../f/.')", "ENOTDIR"),
        ("os.stat(own + '/settings/.')", "ENOTDIR"),
        ("sorted(os.listdir(new + '/a/.')), 'old' in os.listdir(own + '/./')", "(['b', 'f'], True)"),
        ("open(os.path.relpath(os.environ['NZBPP_DIRECTORY'] + '/film')).read()", "film"),
        ("os.makedirs('/'.join('deeper-than-fts-keeps')), os.system(f'find $HOME {new} > /dev/null')", "(None, 0)"),
    ];
    super::expect(&world, &[], start, &table);
}
