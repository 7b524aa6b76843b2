//! How a script comes to be sandboxed, and that it never gets out by itself.

use serde_json::json;

use super::{script, world};
use crate::support::nzbget::{Nzbget, parameter};
use crate::support::{CommandExt, NZBOX, World, write};

const WHERE_AM_I: &str = "### NZBGET POST-PROCESSING SCRIPT\n# Says where it runs.\n### NZBGET POST-PROCESSING SCRIPT\n\
    import sys\nprint('sandboxed' if sys.platform == 'wasi' else 'at large')\nsys.exit(93)\n";

#[test]
fn a_script_is_native_until_it_is_asked_into_the_sandbox() {
    let world = world();
    world.configure("ScriptDir=${MainDir}/scripts");
    let script = write(world.scripts.join("Where.py"), WHERE_AM_I);
    world.run(&script, &[]).finish().expect_text("at large");
    world.launcher(&script).finish().expect_code(93).expect_text("[INFO] sandboxed");
    world.nzbox(&["grant", "Where", "--sandbox"]).finish().expect_code(0);
    world.run(&script, &[]).finish().expect_text("sandboxed");
    world.nzbox(&["grant", "Where", "--native"]).finish().expect_code(0);
    world.launcher(&script).finish().expect_code(93).expect_text("[INFO] at large");
}

#[test]
fn no_python_is_needed_on_the_path() {
    let world = world();
    let (script, empty) = (write(world.scripts.join("Where.py"), WHERE_AM_I), &world.download);
    assert_eq!(world.run(&script, &[]).env("PATH", empty).finish().json()["exit_code"], json!(null));
    world.run(&script, &["--sandbox"]).env("PATH", empty).finish().expect_code(0).expect_text("sandboxed");
    world.launcher(&script).env("PATH", empty).finish().expect_code(93);
}

#[test]
fn without_the_runtime_a_script_does_not_run_at_all() {
    let world = World::new();
    let finished = world.launcher(&write(world.scripts.join("Where.py"), WHERE_AM_I)).finish();
    assert!(!finished.expect_code(94).expect_text("nzbox setup python").stdout.contains("at large"));
}

#[test]
fn a_real_nzbget_sandboxes_python_through_shell_override() {
    let world = world();
    script(&world, "Tidy.py");
    world.configure(&format!("ShellOverride=.py={NZBOX}\nExtensions=Tidy.py"));
    let daemon = Nzbget::start(&world);
    let download = |name: &str| {
        let entry = daemon.download(name, "", &[("film.mkv", 1000), ("junk.txt", 10)]);
        assert!(world.root.join("dst").join(name).join("film.mkv").is_file());
        assert!(!world.root.join("dst").join(name).join("junk.txt").exists(), "{}", daemon.log());
        let parameters = ["Groups", "SeesPassword"].map(|name| parameter(&entry, name));
        json!([entry["ScriptStatuses"][0]["Status"], parameters])
    };

    assert_eq!(download("Denied"), json!(["FAILURE", [null, null]]));
    assert!(daemon.log().contains("nzbox grant Tidy --allow-rpc listgroups"), "{}", daemon.log());
    world.nzbox(&["grant", "Tidy", "--allow-rpc", "listgroups"]).finish().expect_code(0);
    assert_eq!(download("Granted"), json!(["SUCCESS", ["1", "False"]]), "{}", daemon.log());
    world.nzbox(&["grant", "Tidy", "--native"]).finish().expect_code(0);
    assert_eq!(download("Exempt"), json!(["SUCCESS", ["1", "True"]]), "{}", daemon.log());
}
