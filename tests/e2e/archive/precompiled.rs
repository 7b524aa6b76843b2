//! The Python runtime's compiled code runs with nzbox's rights, so it is taken only from where the program could be.

use std::fs;
use std::os::unix::fs::{PermissionsExt, lchown};
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{archive, nzbox_in, unpack};
use crate::support::{CommandExt, World, disks, write};

fn code_in(app: &Path) -> PathBuf {
    app.join("lib/nzbox").read_dir().unwrap().next().unwrap().unwrap().path().join("nzbox-python.cwasm")
}

/// Compiling Python takes many seconds, so a limit of one tells whether that was begun.
fn is_used(program: &Path, world: &World) -> bool {
    let script = write(world.scripts.join("Done.py"), "exit(93)");
    let mut run = Command::new(program);
    run.args(["run", "--sandbox", "--json", "--compile-timeout", "1", "--home"]).arg(&world.home);
    let report = run.arg(script).arg("--dir").arg(&world.download).env_clear().finish().json();
    assert!(report["exit_code"] == 93 || report["abort"]["limit"] == "compile-timeout", "{report}");
    report["exit_code"] == 93
}

#[test]
fn it_is_used_unless_others_could_have_written_it_or_it_does_not_load() {
    let world = World::with_empty_home();
    let app = unpack(&world, "app");
    let (program, code) = (app.join("bin/nzbox"), code_in(&app));
    assert!(is_used(&program, &world));
    nzbox_in(&app, &world, &["setup", "python", "--python", "/nowhere"]).expect_code(0).expect_text("is ready");

    for path in code.ancestors().take(4) {
        let before = path.metadata().unwrap().permissions();
        fs::set_permissions(path, fs::Permissions::from_mode(0o777)).unwrap();
        assert!(!is_used(&program, &world), "{path:?}");
        // As on Unraid, where everyone may write everything.
        fs::set_permissions(&program, fs::Permissions::from_mode(0o777)).unwrap();
        assert!(is_used(&program, &world), "{path:?}");
        fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
        fs::set_permissions(path, before).unwrap();
    }

    fs::rename(app.join("bin"), app.join("scripts")).unwrap();
    assert!(!is_used(&app.join("scripts/nzbox"), &world), "for this program, ../lib could be a download");
    fs::rename(app.join("scripts"), app.join("bin")).unwrap();
    write(&code, "for another processor");
    assert!(!is_used(&program, &world));
}

#[test]
fn another_users_is_not_used() {
    archive();
    if disks::has_own_mounts() {
        let world = World::with_empty_home();
        let app = unpack(&world, "app");
        lchown(code_in(&app), Some(disks::OTHER_USER), None).unwrap();
        assert!(!is_used(&app.join("bin/nzbox"), &world));
    }
}

#[test]
fn no_grant_lets_a_guest_change_it() {
    let world = World::with_empty_home();
    let app = unpack(&world, "app");
    let tries = "import os\ncode = os.environ['NZBPO_CODE']\nlibrary = os.path.dirname(os.path.dirname(code))\n\
                 for change in (lambda: open(code, 'r+b'), lambda: os.remove(code), lambda: os.mkdir(library + '/new'),\n\
                 lambda: os.rename(os.path.dirname(library), library + '/../../old')):\n    \
                 try: change()\n    except OSError: continue\n    exit(94)\nexit(93)";
    write(world.scripts.join("Try.py"), tries);
    let code = format!("Code={}", code_in(&app).display());
    let args = ["run", "scripts/Try.py", "--sandbox", "--dir", "dst/Film", "--allow-write", "app", "--option", &code];
    nzbox_in(&app, &world, &args).expect_code(0).expect_text("denied writing");
}
