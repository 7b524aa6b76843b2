//! The home is safe and usable wherever it lies.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::json;

use super::{listed, python_extension};
use crate::support::disks::{Mount, USER, give, has_own_mounts, run, shared_folder};
use crate::support::{CommandExt, NZBOX, World, entries_below, guest, results, write};

/// The launcher's history has to be the command line's.
fn assert_home_is(world: &World, home: &Path) {
    let mut launcher = world.launcher(&guest("same-c.wasm"));
    let dest_dir = nzbox::Config::load(&world.config).unwrap().get("DestDir").unwrap();
    launcher.env("NZBOP_DESTDIR", dest_dir).finish().expect_code(95);
    world.nzbox(&["history"]).finish().expect_text("same-c");
    world.nzbox(&["settings"]).finish().expect_text(&format!("Settings in {}\n", home.display()));
}

fn move_config(world: &mut World) -> PathBuf {
    let moved = write(world.root.join("etc/nzbget.conf"), fs::read(&world.config).unwrap());
    fs::remove_file(std::mem::replace(&mut world.config, moved)).unwrap();
    world.root.join("etc/nzbox")
}

#[test]
fn a_download_cannot_supply_grants() {
    for has_config_apart in [false, true] {
        let mut world = World::with_empty_home();
        let mut home = world.root.join("nzbox:home");
        if has_config_apart {
            home = move_config(&mut world);
            world.root = world.root.join("dst");
            world.configure(&format!("MainDir={}", world.root.display()));
        }
        world.configure("DestDir=${MainDir}");
        let grants = json!({"allow": {"write": ["/"]}, "sandbox": false});
        let stored =
            json!({"version": 1, "extensions": {"probe": {"grants": grants}, "tidy": {"grants": {"sandbox": true}}}});
        write(world.root.join("nzbox/grants.json"), stored.to_string());
        assert_home_is(&world, &home);

        let checked = world.nzbox(&["check", "--json"]).arg(guest("same-c.wasm")).finish();
        assert!(checked.stderr.contains("is not used as the home"), "{checked:?}");
        world.nzbox(&["grant", "probe"]).finish().expect_text("no grants");
        world.nzbox(&["list", "--home", "nzbox"]).finish().expect_code(2).expect_text("cannot be the home");
        python_extension(world.scripts.join("Tidy"), json!({}));
        assert_eq!(listed(&world)["runtime"], "python", "what it kept in the sandbox stays there");
    }
}

#[test]
fn a_home_beside_the_config_is_found_and_none_is_passed_over() {
    let mut world = World::new();
    let (beside, file) = (move_config(&mut world), write(world.download.join("a"), "a"));
    world.nzbox(&["grant", "probe", "--timeout", "99"]).finish().expect_code(0);
    world.probe(json!([["remove", file]]), &[]);
    write(beside.join("nzbox"), "an unpacked release");
    assert_home_is(&world, &world.home);

    fs::remove_file(beside.join("nzbox")).unwrap();
    world.nzbox(&["grant", "probe"]).finish().expect_text("--timeout 99").expect_text("run: mv -T");
    write(beside.join("grants.json"), r#"{"version": 1, "extensions": {}}"#);
    world.nzbox(&["grant", "probe"]).finish().expect_code(2).expect_text("are both homes");

    fs::remove_dir_all(&beside).unwrap();
    fs::rename(&world.home, &beside).unwrap();
    assert_home_is(&world, &beside);
    world.nzbox(&["grant", "probe"]).finish().expect_text("--timeout 99");
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert!(file.exists(), "its undo data has moved along");
}

#[test]
fn a_guest_cannot_make_a_folder_that_would_become_the_home() {
    let mut world = World::new();
    let steps = json!([["mkdir", move_config(&mut world)], ["mkdir", world.root.join("etc/other")]]);
    assert_eq!(results(&world.probe(steps, &["--allow-write", "etc"])), ["error PermissionDenied", "ok"]);
}

#[test]
fn code_that_another_user_could_have_written_is_not_loaded() {
    let world = World::with_empty_home();
    let run = || world.run(&guest("same-c.wasm"), &[]).finish().expect_code(0);
    let code_in = |folder: &Path| {
        let mut files = entries_below(folder).into_iter().map(|entry| entry.path());
        files.find(|file| file.extension().is_some_and(|ending| ending == "cwasm")).unwrap()
    };
    run();
    let code = code_in(&world.home);
    fs::set_permissions(&code, fs::Permissions::from_mode(0o664)).unwrap();
    run();
    assert_eq!(code.metadata().unwrap().mode() & 0o777, 0o600, "it is compiled again");

    fs::set_permissions(world.home.join("cache"), fs::Permissions::from_mode(0o777)).unwrap();
    run();
    code_in(&world.root.join(format!("nzbox:cache-{}", rustix::process::geteuid().as_raw())));
}

#[test]
fn it_runs_with_the_home_on_a_noexec_disk() {
    if !has_own_mounts() {
        return;
    }
    let world = World::with_empty_home();
    let disk = Mount::disk(&world.home, 100);
    give(&disk.path, 0, 0o700);
    run("mount", &["-oremount,noexec".as_ref(), &disk.path]);
    for _ in 0..2 {
        assert_eq!(world.run(&guest("same-c.wasm"), &[]).finish().json()["exit_code"], 95);
    }
}

#[test]
fn root_acts_as_the_user_whose_home_it_is() {
    if !has_own_mounts() {
        return;
    }
    for layout in ["home alone", "queue elsewhere", "made by root", "the user's own tilde"] {
        let world = World::with_empty_home();
        give(&world.root, 0, 0o755);
        let (mut grant, mut home) = (world.nzbox(&[]), world.home.clone());
        match layout {
            "home alone" => {
                grant = world.bare_nzbox();
                grant.arg("--home").arg(shared_folder(&home, USER));
            }
            "made by root" => {
                give(shared_folder(&home, 0), 0, 0o755);
                shared_folder(world.root.join("queue"), USER);
            }
            "queue elsewhere" => {
                world.configure(&format!("QueueDir={}", shared_folder(world.root.join("a/b/queue"), USER).display()))
            }
            _ => {
                // That user's folder is `/`.
                home = shared_folder(world.root.join("own"), USER).join("nzbox");
                give(write(&world.config, format!("MainDir=~{}\nQueueDir=queue", world.path("own"))), USER, 0o600);
                grant.env("HOME", "/nowhere");
            }
        }
        grant.args(["grant", "probe", "--timeout", "99"]).finish().expect_code(0);
        let files = entries_below(&home);
        assert!(files.len() >= 2 && files.iter().all(|it| it.metadata().unwrap().uid() == USER), "{layout}");
    }
}

#[test]
fn it_runs_in_three_gibibytes_of_address_space() {
    let (world, mut command) = (World::with_empty_home(), Command::new("sh"));
    command
        .args(["-c", "ulimit -v 3145728 && exec \"$@\"", "sh", NZBOX, "run", "--json", "--config"])
        .arg(&world.config);
    let report = command.arg("--dir").arg(&world.download).arg(guest("same-c.wasm")).finish().json();
    assert_eq!(report["exit_code"], 95, "{report}");
}

#[test]
#[cfg(all(target_os = "linux", not(target_feature = "crt-static")))]
fn a_home_without_locks_names_the_cause_and_the_fix() {
    let world = World::new();
    let source =
        write(world.root.join("share.c"), "#include <errno.h>\nint flock(int f, int o) { errno = ENOLCK; return -1; }");
    let share = world.root.join("share.so");
    Command::new("cc").args(["-shared", "-fPIC", "-o"]).args([&share, &source]).finish().expect_code(0);
    let probe = world.probe_command(&json!([["create", "$NZBPP_DIRECTORY/a"]]), &[]);
    for mut command in [probe, world.nzbox(&["grant", "probe", "--timeout", "1"])] {
        command.env("LD_PRELOAD", &share).finish().expect_text("its disk has no file locks. Move the home");
    }
}

#[test]
fn a_home_among_downloads_stays_the_home_when_they_move() {
    let world = World::with_empty_home();
    world.configure("DestDir=${MainDir}");
    world.nzbox(&["grant", "probe", "--timeout", "99"]).finish().expect_code(0);
    world.configure("DestDir=${MainDir}/dst");
    world.nzbox(&["grant", "probe"]).finish().expect_text("--timeout 99");
    write(world.home.join("grants.json"), "what a download had left");
    world.nzbox(&["grant", "probe"]).finish().expect_code(2).expect_text("are both homes");
}

#[test]
fn with_another_home_a_guest_still_cannot_write_the_usual_ones() {
    let mut world = World::new();
    let unpacked = write(move_config(&mut world).join("README"), "a release");
    fs::rename(&world.home, world.root.join("other")).unwrap();
    let steps = json!([["mkdir", world.home], ["create", unpacked.with_file_name("grants.json")], ["read", unpacked]]);
    let report = world.probe(steps, &["--home", "other", "--allow-write", "."]);
    assert_eq!(results(&report), ["error PermissionDenied", "error PermissionDenied", "ok a release"]);
}

#[test]
fn another_users_home_or_link_is_not_trusted_and_a_root_daemons_stays_usable() {
    if !has_own_mounts() {
        return;
    }
    let world = World::with_empty_home();
    give(&world.root, 0, 0o777);
    give(
        write(shared_folder(&world.home, USER).join("grants.json"), r#"{"version": 1, "extensions": {}}"#),
        USER,
        0o600,
    );
    world.launcher(&guest("same-c.wasm")).finish().expect_code(94).expect_text("belongs to another user, 1500");

    give(&world.root, USER, 0o755);
    world.launcher(&guest("same-c.wasm")).finish().expect_code(95);
    world.nzbox(&["history"]).finish().expect_code(0).expect_text("same-c");

    let (roots, link) = (give(shared_folder(world.root.join("roots"), 0), 0, 0o755), world.root.join("link"));
    std::os::unix::fs::symlink(&roots, &link)
        .and_then(|()| std::os::unix::fs::lchown(&link, Some(USER), None))
        .unwrap();
    world
        .nzbox(&["grant", "probe", "--native", "--home", "link"])
        .finish()
        .expect_code(1)
        .expect_text("acts as user 1500");
    assert!(entries_below(&roots).is_empty());
}

#[test]
fn a_newcomers_slips_get_a_warning_that_names_the_fix() {
    let world = World::new();
    let typo = world.nzbox(&["grant", "Sortr", "--allow-write", &world.path("libary")]).finish().expect_code(0);
    typo.expect_text("libary does not exist yet").expect_text("nzbox revoke Sortr");
    world.nzbox(&["undo", "Sorter"]).finish().expect_code(1).expect_text("no run has the id");
    let mut lost = world.bare_nzbox();
    lost.env("HOME", &world.root).env_remove("NZBOX_HOME").env_remove("XDG_DATA_HOME");
    lost.args(["grant", "Sorter", "--allow-net", "example.org"]).finish().expect_text("set NZBOX_CONFIG");
}
