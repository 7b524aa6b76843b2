//! Long work shows its progress on a terminal, and nowhere else.

use std::process::Command;

use serde_json::json;

use crate::support::{CommandExt, Finished, World, write};

/// Runs a command with a terminal. Each call of the kinds in `slow` takes longer than nzbox waits to show progress.
fn on_a_terminal(command: &Command, slow: &str) -> Finished {
    let (trace, inject) = (format!("-etrace={slow}"), format!("-einject={slow}:delay_enter=700ms"));
    let words = [command.get_program()].into_iter().chain(command.get_args()).map(|word| word.to_str().unwrap());
    let line = shlex::try_join(["strace", "-fqq", "-o/dev/null", &trace, &inject].into_iter().chain(words)).unwrap();
    Command::new("script").args(["-qec", &line, "/dev/null"]).env("TERM", "xterm").env_remove("NZBOX_HOME").finish()
}

#[test]
fn compiling_moving_and_undoing() {
    let world = World::with_empty_home();
    let (disk, film) = (world.other_disk(), write(world.download.join("film.mkv"), "film"));
    let steps = json!([["move", film, disk.path().join("film.mkv")]]);
    let command = world.probe_command(&steps, &["--allow-write", disk.path().to_str().unwrap()]);
    let run = on_a_terminal(&command, "fsync,copy_file_range").expect_code(0);
    let run = run.expect_text("Compiling probe.wasm (").expect_text("Copying film.mkv (0%, ");
    let after_last_erasing = run.stdout.rsplit("\r\x1b[K").next().unwrap();
    assert!(after_last_erasing.starts_with('{') && !after_last_erasing.contains("Copying"), "{run:?}");

    on_a_terminal(&world.nzbox(&["undo"]), "ftruncate").expect_code(0).expect_text("Taking back run ");
    assert!(film.exists());
    let elsewhere = World::with_empty_home();
    assert_eq!(elsewhere.probe_command(&json!([]), &[]).finish().expect_code(0).stderr, "");
}
