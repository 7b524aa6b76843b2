//! What `nzbox doctor` finds.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::{script, set_up};
use crate::support::{CommandExt, NZBOX, World, disks, write};

/// The problems, each as `topic: text`. Each finding that is not fine must have a fix.
#[track_caller]
fn problems(world: &World) -> Vec<String> {
    let finished = world.nzbox(&["doctor", "--json"]).finish();
    let (answer, mut problems) = (finished.json(), Vec::new());
    for finding in answer["findings"].as_array().unwrap() {
        assert_eq!(finding["severity"] == "ok", finding["fix"].is_null(), "{finding}");
        let line = || format!("{}: {}", finding["topic"].as_str().unwrap(), finding["text"].as_str().unwrap());
        problems.extend((finding["severity"] == "problem").then(line));
    }
    assert_eq!((answer["is_sound"] == true, finished.code == Some(0)), (problems.is_empty(), problems.is_empty()));
    problems
}

#[track_caller]
fn expect_only(world: &World, start: &str) {
    let found = problems(world);
    assert!(found.len() == 1 && found[0].starts_with(start), "{found:#?}");
}

fn sound_world() -> World {
    let world = World::new();
    script(&world, "B.sh", "#Unused=1", "true");
    set_up(&world);
    assert_eq!(problems(&world), [""; 0]);
    world
}

#[test]
fn a_library_among_the_downloads_until_it_is_a_categorys_folder() {
    let world = sound_world();
    world.nzbox(&["grant", "B", "--allow-write", "dst/media/films"]).finish().expect_code(0);
    expect_only(&world, "library: a download that is named media");
    world.configure("Category1.Name=media");
    expect_only(&world, "library: a download that is named films");
    world.configure("Category2.Name=Films\nCategory2.DestDir=media/films");
    assert_eq!(problems(&world), [""; 0]);
}

#[test]
fn risky_grants_an_open_home_and_a_missing_runtime() {
    let world = sound_world();
    world.nzbox(&["grant", "B", "--allow-rpc-admin", "config", "--allow-rpc", "log"]).finish().expect_code(0);
    expect_only(&world, "grants: it has --allow-rpc-admin config");
    world.nzbox(&["doctor"]).finish().expect_text("nzbox revoke B --allow-rpc log");
    world.nzbox(&["revoke", "B"]).finish().expect_code(0);

    fs::set_permissions(&world.home, fs::Permissions::from_mode(0o777)).unwrap();
    expect_only(&world, "home: every user can write");
    fs::set_permissions(&world.home, fs::Permissions::from_mode(0o700)).unwrap();
    script(&world, "Late.py", "#Unused=1", "pass");
    expect_only(&world, "extension: it does not run, because the Python runtime is missing");
}

#[test]
fn a_program_that_has_moved_until_set_up_is_run_again() {
    let world = sound_world();
    let gone = fs::read_to_string(&world.config).unwrap().replace(NZBOX, "/gone/nzbox");
    write(&world.config, gone);
    assert!(problems(&world)[0].contains("/gone/nzbox is not there"));
    set_up(&world);
    assert_eq!(problems(&world), [""; 0]);
}

#[test]
fn a_disk_with_no_room_for_undo_data() {
    if !disks::has_own_mounts() {
        return;
    }
    let world = sound_world();
    disks::run("mount", &["-t", "tmpfs", "-osize=8m", "none", &world.path("dst")].map(AsRef::as_ref));
    disks::fill_up(&world.root.join("dst"), 4096);
    expect_only(&world, "undo: the disk of");
}

#[test]
fn what_only_looks_sandboxed() {
    let manifest = |main: &str| format!(r#"{{"kind": "POST-PROCESSING", "main": "{main}"}}"#);
    let (inner, outer, plain) = (manifest("a.sh"), manifest("X.nzbox"), format!("#!/bin/sh\n{}", super::HEADER));
    let expanding = format!("#!/bin/sh\nexec {NZBOX} \"--home=$(id)\" \"$0\"\n");
    let installed = |stub| {
        vec![
            ("X/manifest.json", &*outer),
            ("X/X.nzbox", stub),
            ("X/sandboxed/manifest.json", &inner),
            ("X/sandboxed/a.sh", ""),
        ]
    };
    let markup = r#"{"kind": "POST-PROCESSING", "main": "a.sh", "about": "<img src=x onerror=go()>"}"#;
    let secret =
        r#"{"kind": "POST-PROCESSING", "main": "a.sh", "options": [{"name": "A", "value": "${Server1.Host}"}]}"#;
    for (files, found) in [
        (installed("#!/bin/bash\n"), "it is not sandboxed"),
        (installed("#!nzbox\n"), "it is not sandboxed"),
        (installed(&expanding), "it is not sandboxed"),
        (vec![("Hid.nzbox-buttons", &*plain)], "it is not sandboxed"),
        (vec![("nzbox/nzbox.nzbox-buttons", "#!/bin/sh")], "would not sandbox it"),
        (vec![("X/manifest.json", &inner), ("X/a.sh", ""), ("X/Two.run", &plain)], "Two.run is no extension to nzbox"),
        (vec![("M, the tool.sh", &plain)], "does not run when NZBGet starts it"),
        (vec![("X/manifest.json", "{")], "either does not run or is not sandboxed"),
        (vec![("X/manifest.json", markup), ("X/a.sh", "")], "with markup"),
        (vec![("X/manifest.json", secret), ("X/a.sh", "")], "it does not run, because"),
    ] {
        let world = sound_world();
        files.iter().for_each(|(name, text)| _ = write(world.scripts.join(name), text));
        assert!(problems(&world).concat().contains(found), "{files:?}: {:?}", problems(&world));
    }
}
