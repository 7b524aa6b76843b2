//! The config means what it means to NZBGet.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::json;

use crate::serve::client::Served;
use crate::support::nzbget::Nzbget;
use crate::support::{CommandExt, Probe, World, guest, results, write};

fn install(world: &World) -> Command {
    let mut command = world.nzbox(&["install"]);
    command.arg(guest("same-c.wasm"));
    command
}

#[test]
fn a_script_folder_beside_the_program_is_found_or_asked_for() {
    let world = World::new();
    world.configure("ScriptDir=${AppDir}/own");
    install(&world).finish().expect_code(2).expect_text("--script-dir");
    assert!(!world.root.join("own").exists());
    install(&world).args(["--script-dir", "given"]).finish().expect_code(0);
    assert!(world.root.join("given/same-c").is_dir());

    let mut on_path =
        std::env::split_paths(&std::env::var_os("PATH").unwrap()).map(|it| it.join("nzbget")).collect::<Vec<_>>();
    on_path.retain(|program| program.is_file());
    fs::create_dir(world.root.join("app")).unwrap();
    Command::new("cp").arg(&on_path[0]).arg(world.root.join("app")).finish().expect_code(0);
    let _nzbget = Nzbget::start_from(&world, &world.root.join("app/nzbget"), &[]);
    install(&world).finish().expect_code(0);
    assert!(world.root.join("app/own/same-c").is_dir());
}

#[test]
fn with_no_script_dir_it_is_nzbgets_own_default() {
    let world = World::new();
    write(&world.config, format!("MainDir={}", world.root.display()));
    install(&world).env("HOME", world.root.join("user")).finish().expect_code(0);
    assert!(world.root.join("user/downloads/scripts/same-c").is_dir());
}

#[test]
fn the_configs_umask_and_spellings_hold_under_run_and_serve() {
    let world = World::new();
    world.configure("UMask=0002\nUnpack=true");
    let steps = |name: &str| json!([["create", world.download.join(name)], ["var", "NZBOP_UNPACK"]]);
    for build in [Probe::Sandboxed, Probe::Native] {
        let name = format!("{build:?}");
        world.add_probe(build, &name, steps(&format!("run-{name}")), json!({"kind": "POST-PROCESSING"}));
        assert_eq!(results(&world.run(name.as_ref(), &[]).finish().json()), ["ok", "ok yes"]);
        let options = json!({"Steps": steps(&format!("serve-{name}")).to_string()});
        let event = json!({"kind": "post", "download": {"directory": world.download}, "options": options});
        Served::start(&world, &[]).post(&format!("/api/v1/extensions/{name}/run"), &event).expect(200);
    }
    let modes =
        world.download.read_dir().unwrap().map(|it| it.unwrap().metadata().unwrap().permissions().mode() & 0o777);
    assert_eq!(modes.collect::<Vec<_>>(), [0o664; 4]);
}

#[test]
fn the_status_variables_agree() {
    let world = World::new();
    let steps = json!(
        ["STATUS", "TOTALSTATUS", "PARSTATUS", "UNPACKSTATUS"].map(|name| json!(["var", format!("NZBPP_{name}")]))
    );
    let failed_par = ["ok FAILURE/PAR", "ok FAILURE", "ok 1", "ok 0"];
    assert_eq!(results(&world.probe(steps.clone(), &["--status", "FAILURE/PAR"])), failed_par);
    let wrong_password = world.probe(steps.clone(), &["--status", "warning/password"]);
    assert_eq!(results(&wrong_password), ["ok WARNING/PASSWORD", "ok WARNING", "ok 0", "ok 4"]);

    world.add_probe(Probe::Sandboxed, "Tell", steps, json!({"kind": "POST-PROCESSING"}));
    let event = json!({"kind": "post", "download": {"directory": world.download, "par_status": "FAILURE"}});
    assert_eq!(results(&Served::start(&world, &[]).post("/api/v1/extensions/Tell/run", &event).json()), failed_par);
}

#[test]
fn spaces_that_nzbget_would_keep_in_a_folders_name_are_pointed_out() {
    let world = World::new();
    world.configure("InterDir=\r\nTempDir=${MainDir}/tmp\r");
    assert_eq!(world.nzbox(&["list"]).finish().stderr, "");
    world.configure("ScriptDir=${MainDir}/scripts ");
    world.nzbox(&["list"]).finish().expect_code(0).expect_text("nzbget.conf:9: ScriptDir: NZBGet takes the spaces");
}

#[test]
fn a_relative_main_dir_gives_the_launcher_and_the_command_line_one_home() {
    let world = World::new();
    world.configure("MainDir=relative");
    let mut launcher = world.launcher(&guest("same-c.wasm"));
    launcher.env("NZBOP_MAINDIR", "relative").env("NZBOP_APPDIR", &world.root).current_dir(&world.download);
    // With no home of its own there, the one beside the config would serve.
    fs::remove_dir_all(&world.home).unwrap();
    launcher.finish().expect_code(95);
    world.nzbox(&["history"]).finish().expect_text("same-c");
    assert!(world.root.join("relative/nzbox/history").is_dir());
}
