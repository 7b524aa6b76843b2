//! nzbget.conf: finding it, changing it, and putting it back.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::process::Command;

use serde_json::json;

use super::{answering, grants, revert, runtimes, script, set_up};
use crate::support::disks::{self, USER};
use crate::support::{CommandExt, NZBOX, World, results, write};

/// The oldest first.
fn backups(world: &World) -> Vec<Vec<u8>> {
    let mut files: Vec<_> =
        world.root.join("nzbget.conf.backups").read_dir().unwrap().map(|it| it.unwrap().path()).collect();
    files.sort();
    files.iter().map(|file| fs::read(file).unwrap()).collect()
}

#[test]
fn nothing_in_the_home_can_add_a_line() {
    let world = World::new();
    write(
        world.home.join("nzbget.json"),
        json!({"version": 1, "lines": {"page": {"url": "x\nDaemonUsername=root"}}}).to_string(),
    );
    world.nzbox(&["setup", "nzbget", "--yes"]).finish().expect_code(2).expect_text("give --page-url");
}

#[test]
fn a_revert_gives_every_byte_back_however_the_file_was_saved() {
    let latin_1 = |text: &str| text.replace('\n', "\r\n").chars().map(|c| c as u8).collect();
    let utf_16 = |text: &str| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let savings: [fn(&str) -> Vec<u8>; 3] = [latin_1, utf_16, |text| format!("\u{feff}{}", text.trim_end()).into()];
    for (save, own_line) in savings.into_iter().zip(["ShellOverride=\n", "shelloverride= .sh=/bin/sh \n", ""]) {
        let world = World::new();
        script(&world, "B.sh", "#Unused=1", "true");
        let original =
            save(&format!("{}# Größe\n{own_line}Category1.Name=Vidéos\n", fs::read_to_string(&world.config).unwrap()));
        write(&world.config, &original);

        set_up(&world);
        let (changed, backups) = (fs::read(&world.config).unwrap(), || backups(&world));
        assert_eq!((runtimes(&world), backups()), (vec!["B confined".into()], vec![original.clone()]));
        set_up(&world).expect_text("B is sandboxed already").expect_text("The config needs no change");
        assert_eq!((fs::read(&world.config).unwrap(), backups().len()), (changed.clone(), 1));

        revert(&world).expect_code(0);
        assert_eq!((fs::read(&world.config).unwrap(), runtimes(&world)), (original.clone(), vec!["B native".into()]));
        assert_eq!((grants(&world, "B").len(), backups()), (0, vec![original, changed]));
        revert(&world).expect_code(0).expect_text("nothing to take back");
    }
}

#[test]
fn without_consent_nothing_changes() {
    let world = World::new();
    script(&world, "B.sh", "#Unused=1", "true");
    let original = fs::read(&world.config).unwrap();
    for answers in ["", "n\n", "\n"] {
        let said = answering(&mut world.nzbox(&["setup", "nzbget"]), answers).expect_code(1);
        said.expect_text("B will run as a confined process")
            .expect_text("+ ShellOverride=")
            .expect_text("Nothing was changed");
    }
    assert_eq!((fs::read(&world.config).unwrap(), grants(&world, "B").len()), (original, 0));
    world
        .nzbox(&["setup", "nzbget", "--yes", "--home", "elsewhere"])
        .finish()
        .expect_code(2)
        .expect_text("Leave out --home");
}

#[test]
fn the_file_stays_the_same_file_and_no_extension_reads_the_backup() {
    let world = World::new();
    let real = world.root.join("real.conf");
    fs::rename(&world.config, &real).unwrap();
    symlink(&real, &world.config).unwrap();
    let inode = real.metadata().unwrap().ino();
    set_up(&world);
    assert!(world.config.is_symlink() && real.metadata().unwrap().ino() == inode);
    assert!(fs::read_to_string(real).unwrap().contains("ShellOverride"));
    assert_eq!(world.root.join("real.conf.backups").metadata().unwrap().mode() & 0o077, 0);
    let report = world.probe(json!([["list", world.path("real.conf.backups")]]), &["--allow-read", "."]);
    assert!(results(&report)[0].starts_with("error"), "{report}");
}

#[test]
fn the_operators_own_interpreter_is_still_used() {
    let world = World::new();
    let file = script(&world, "B.sh", "#Unused=1", "echo \"[INFO] in ${BASH_VERSION:-dash}\"");
    world.configure("ShellOverride=.sh=/bin/dash");
    set_up(&world);
    let overrides = nzbox::Config::load(&world.config).unwrap().get("ShellOverride").unwrap();
    world.launcher(&file).env("NZBOP_SHELLOVERRIDE", overrides).finish().expect_code(93).expect_text("in dash");
}

#[test]
fn in_the_official_image_root_finds_the_config_and_puts_the_home_beside_it() {
    if !disks::has_own_mounts() {
        return;
    }
    let world = World::of_user();
    fs::remove_dir_all(&world.home).unwrap();
    disks::give(script(&world, "B.sh", "#Unused=1", "true").parent().unwrap(), USER, 0o755);
    let volume = tempfile::tempdir().unwrap();
    let folder = disks::shared_folder(volume.path().join("config"), USER);
    disks::give(volume.path(), 0, 0o755);
    let config = disks::give(write(folder.join("nzbget.conf"), fs::read(&world.config).unwrap()), USER, 0o600);
    // Alone among the processes that nzbox sees, and with nothing of NZBGet but its name and its flags.
    let daemon = world.root.join("nzbget");
    fs::copy("/bin/dash", &daemon).unwrap();
    let wait = write(world.root.join("wait"), "sleep 60; :");
    let inside = format!(
        "{daemon:?} {wait:?} -c {config:?} & until grep -q nzbget /proc/$!/comm; do :; done; {NZBOX} setup nzbget --yes"
    );
    let mut alone = Command::new("unshare");
    alone
        .args(["--pid", "--fork", "--mount-proc", "sh", "-c", &inside])
        .env_remove("NZBOX_CONFIG")
        .env_remove("NZBOX_HOME");
    alone
        .finish()
        .expect_code(0)
        .expect_text(&format!("home is {}/nzbox", folder.display()))
        .expect_text("Sandboxed: 1 of 1");
    for file in [config, folder.join("nzbox/grants.json"), world.scripts.join("nzbox/manifest.json")] {
        assert_eq!(file.metadata().unwrap().uid(), USER, "{file:?}");
    }
}

#[test]
fn a_config_that_cannot_be_written_stays_whole_and_nothing_is_granted() {
    if !disks::has_own_mounts() {
        return;
    }
    let world = World::of_user();
    script(&world, "B.sh", "#Unused=1", "true");
    disks::give(&world.config, 0, 0o644);
    world.nzbox(&["setup", "nzbget", "--yes"]).finish().expect_code(1).expect_text("cannot write it");
    assert!(grants(&world, "B").is_empty());

    let small = world.root.join("small");
    fs::create_dir(&small).unwrap();
    disks::run("mount", &["-t", "tmpfs", "-osize=64k", "none", small.to_str().unwrap()].map(AsRef::as_ref));
    let text = format!("{:#<4090}\n", fs::read_to_string(&world.config).unwrap());
    let config = disks::give(write(small.join("nzbget.conf"), &text), USER, 0o600);
    disks::fill_up(&small, 0);
    let mut set_up = world.bare_nzbox();
    set_up.args(["setup", "nzbget", "--yes", "--config"]).arg(&config).finish().expect_text("No space left");
    assert_eq!(fs::read_to_string(config).unwrap(), text);
}

#[test]
fn root_writes_its_own_config_and_makes_no_home_in_a_system_folder() {
    if !disks::has_own_mounts() {
        return;
    }
    let world = World::of_user();
    disks::run("mount", &["-t", "tmpfs", "-omode=755", "none", "/opt"].map(AsRef::as_ref));
    let config = disks::give(write("/opt/nzbget.conf", fs::read(&world.config).unwrap()), 0, 0o644);
    let as_root = |args: &[&str]| Command::new(NZBOX).args(args).arg("--config").arg(&config).finish();
    script(&world, "B.sh", "#Unused=1", "true");
    as_root(&["setup", "nzbget", "--yes"])
        .expect_code(0)
        .expect_text("nzbox/nzbget.conf.backups")
        .expect_text("1 of 1");
    assert!(fs::read_to_string(&config).unwrap().contains("ShellOverride") && config.metadata().unwrap().uid() == 0);

    write(&config, format!("MainDir=/opt\nQueueDir={}", world.root.display()));
    as_root(&["doctor"]);
    assert!(!fs::exists("/opt/nzbox").unwrap());
}

#[test]
fn a_line_that_nzbget_passes_over_is_not_relied_on() {
    let world = World::new();
    world.configure("ShellOverride = .rb=ruby");
    world.nzbox(&["setup", "nzbget", "--yes"]).finish().expect_code(2).expect_text("Take the space out");
    world.nzbox(&["doctor"]).finish().expect_code(1).expect_text("Take the space out");
}

#[test]
fn a_task_that_set_up_did_not_write_stays_and_is_named() {
    let world = World::new();
    set_up(&world);
    world.nzbox(&["setup", "nzbget", "--yes", "--no-page"]).finish().expect_code(0);
    world.configure("Task1.Time=*\nTask1.Command=Process\nTask1.Param=nzbox serve --page-only --config own");
    set_up(&world).expect_text("Task1 starts the page, and stays");
    revert(&world).expect_code(0).expect_text("Task1.Param still starts nzbox");
}
