//! Starts other tests again, with a confined process as the sandboxed probe, and on other systems.

use std::process::Command;

use crate::support::disks::{as_user, has_own_mounts};
use crate::support::{CommandExt, guest, setting};

const FOR_ANY_USER: &[&str] = &[
    "sandbox::files::",
    "sandbox::agreement::on_two_disks",
    "sandbox::limits::every_limit",
    "sandbox::limits::long_names",
    "sandbox::network::only_the_granted",
    "sandbox::network::the_daemon_is_called",
    "sandbox::output::a_folder_that",
    "sandbox::names::the_incoming_folder",
    "sandbox::grants::a_denial_prints",
];
/// They are confined in any setting.
const OWN: &[&str] = &[
    "confined::endings",
    "confined::escapes",
    "confined::network",
    "confined::places",
    "confined::programs",
    "confined::sharing",
    "confined::writes",
];

fn pass(mut tests: Command, system: &str, filters: &[&[&str]]) {
    guest("probe");
    let finished = tests.args(filters.concat()).env(setting::VARIABLE, system).finish().expect_code(0);
    for filter in filters.concat() {
        assert!(finished.stdout.contains(&format!("test {filter}")), "no test is called {filter}");
    }
    // Such as a test that was left out.
    let _ = std::io::Write::write_all(&mut std::io::stderr(), finished.stderr.as_bytes());
}

fn tests() -> Command {
    Command::new(std::env::current_exe().unwrap())
}

#[test]
fn as_this_system_is() {
    pass(tests(), "plain", &[FOR_ANY_USER]);
}

#[test]
fn in_a_container_without_landlock() {
    pass(tests(), "container", &[FOR_ANY_USER, OWN, &["sandbox::agreement::"]]);
}

#[test]
fn in_a_container_without_landlock_as_an_ordinary_user() {
    if has_own_mounts() {
        let mut tests = as_user(std::env::current_exe().unwrap());
        tests.current_dir("/").env("HOME", "/nonexistent");
        pass(tests, "container", &[FOR_ANY_USER, OWN]);
    }
}
