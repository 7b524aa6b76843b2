//! `nzbox run` and the launcher, for post-processing.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{CommandExt, World, guest, results, wait_for, write};

const SAME_SH: &str = r#"echo "[INFO] $NZBPO_GREETING, $NZBPP_NZBNAME"
if ! rm "$NZBPP_DIRECTORY/junk.txt" 2>/dev/null; then
    echo "[WARNING] nothing to do"
    exit 95
fi
echo "[NZB] NZBPR_Removed=1"
exit 93
"#;

fn last_line(report: &Value) -> &str {
    report["log"].as_array().unwrap().last().unwrap()["text"].as_str().unwrap()
}

#[test]
fn a_shell_script_a_c_module_and_an_sdk_component_agree() {
    let world = World::new();
    for extension in [write(world.root.join("same.sh"), SAME_SH), guest("same-c.wasm"), guest("same.wasm")] {
        let junk = write(world.download.join("junk.txt"), "x");
        let run = || {
            let report = world.run(&extension, &["--option", "Greeting=Grüß dich"]).finish().expect_code(0).json();
            json!(["exit_code", "outcome", "log", "directives", "denied"].map(|key| &report[key]))
        };
        let hello = json!({"level": "info", "text": "Grüß dich, Film"});
        let removed = json!([93, "success", [hello], [{"name": "NZBPR_Removed", "value": "1"}], []]);
        assert_eq!(run(), removed, "{extension:?}");
        assert!(!junk.exists());
        assert_eq!(
            run(),
            json!([95, "none", [hello, {"level": "warning", "text": "nothing to do"}], [], []]),
            "{extension:?}"
        );
    }
}

#[test]
fn exit_codes_become_outcomes_and_pass_through_the_launcher() {
    let world = World::new();
    for (code, outcome, status) in
        [(92, "par-check", 0), (93, "success", 0), (94, "failure", 1), (95, "none", 0), (0, "failure", 1)]
    {
        for probe in ["probe", "probe.wasm"].map(guest) {
            let steps = json!([["exit", code]]).to_string();
            let report =
                world.run(&probe, &["--option", &format!("Steps={steps}")]).finish().expect_code(status).json();
            assert_eq!((&report["exit_code"], &report["outcome"]), (&json!(code), &json!(outcome)));
            assert!(code != 0 || last_line(&report).contains("exit with 93 for success"));
            world.launcher(&probe).env("NZBPO_STEPS", steps).finish().expect_code(code);
        }
    }
}

#[test]
fn the_launcher_takes_its_flags_after_the_file_too() {
    let world = World::new();
    let mut launcher = world.launcher(&guest("probe.wasm"));
    launcher.env("NZBPO_STEPS", r#"[["print", "[NZB] TOP"]]"#).finish().expect_text("ignored the directive");
    launcher.args(["--dialect", "bergamot"]).finish().expect_text("[NZB] TOP=1");
}

#[test]
fn a_preview_1_module_that_only_exits_keeps_its_code() {
    let world = World::new();
    let module = r#"(module (import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))
        (memory (export "memory") 1) (func (export "_start") (call $exit (i32.const 95))))"#;
    let module = write(world.root.join("bare.wasm"), wat::parse_str(module).unwrap());
    assert_eq!(world.run(&module, &[]).finish().expect_code(0).json()["exit_code"], 95);
}

#[test]
fn a_component_that_loses_its_exit_code_is_told_why() {
    let world = World::new();
    let finished = world.run(&guest("plain-command.wasm"), &["--option", "Code=93"]).finish().expect_code(1);
    finished.expect_text("hello").expect_text("exit code was lost").expect_text("wasm32-wasip1");
}

#[test]
fn levels_and_directives_are_read_in_order() {
    let world = World::new();
    let final_dirs = format!("{0}/a|{0}/b", world.download.display());
    let steps = json!([
        ["print", "[DEBUG] a\n[DETAIL] b \r\n\nc\n[WARNING] d"],
        ["eprint", "[ERROR] e"],
        ["print", format!("[NZB] FINALDIR={final_dirs}\n[NZB] MARK=BAD\n[NZB] PRIORITY=5\n[NZB] NONSENSE=1")],
        ["repeat", "no line break", 1],
    ]);
    for probe in ["probe", "probe.wasm"].map(guest) {
        let report = world.run(&probe, &["--option", &format!("Steps={steps}")]).finish().json();
        let log: Vec<_> =
            report["log"].as_array().unwrap().iter().map(|it| format!("{} {}", it["level"], it["text"])).collect();
        assert_eq!(
            log[..5],
            [r#""debug" "a""#, r#""detail" "b""#, r#""info" "c""#, r#""warning" "d""#, r#""error" "e""#]
        );
        assert!(
            log[5].starts_with("\"error\"") && log[5].contains("PRIORITY=5") && log[6].contains("no such directive")
        );
        assert_eq!(last_line(&report), "no line break");
        assert_eq!(
            report["directives"],
            json!([{"name": "FINALDIR", "value": final_dirs}, {"name": "MARK", "value": "BAD"}])
        );
    }
}

#[test]
fn the_cleanup_example_prints_a_readable_report() {
    let world = World::new();
    write(world.download.join("film.mkv"), "film");
    let junk = write(world.download.join("film.nfo"), "junk");
    let finished = world.nzbox(&["run", "--dir", "dst/Film"]).arg(guest("cleanup.wasm")).finish().expect_code(0);
    assert!(!finished.stdout.contains('\x1b'), "colour is for a terminal");
    finished
        .expect_text("Removed film.nfo")
        .expect_text(&format!("deleted {}", junk.display()))
        .expect_text("Cleanup: success");
    assert!(guest("cleanup.wasm").metadata().unwrap().len() < 250_000);
}

#[test]
fn a_wrong_call_exits_2_and_a_bad_file_1() {
    let world = World::new();
    let cleanup = guest("cleanup.wasm");
    let cleanup = cleanup.to_str().unwrap();
    write(world.root.join("page.wasm"), "<html>");
    write(world.root.join("empty.wasm"), wat::parse_str("(component)").unwrap());
    write(
        world.root.join("foreign.wasm"),
        wat::parse_str(r#"(module (import "env" "f" (func)) (func (export "_start")))"#).unwrap(),
    );
    for (args, code, text) in [
        (&["run", cleanup][..], 2, "needs --dir"),
        (&["run", cleanup, "--dir", "nowhere"], 2, "no such folder"),
        (&["run", cleanup, "--kind", "scheduler"], 2, "takes no scheduler event"),
        (&["run", cleanup, "--kind", "sideways"], 2, "use one of post, scan"),
        (&["run", cleanup, "--dir", "dst", "--allow-net", "example.org"], 2, "give a host and a port"),
        (&["run", "Nobody", "--dir", "dst"], 2, "no extension is named \"Nobody\""),
        (&["lsit"], 2, "neither a command nor a file"),
        (&[cleanup], 2, "nzbox run"),
        (&["run", "page.wasm", "--dir", "dst"], 1, "page.wasm: this is not WebAssembly"),
        (&["run", "empty.wasm", "--dir", "dst"], 1, "no entry point"),
        (&["run", "foreign.wasm", "--dir", "dst"], 1, "not a WASI preview 1 program"),
    ] {
        world.nzbox(args).finish().expect_code(code).expect_text(text);
    }
}

#[test]
fn scripts_run_as_people_save_them() {
    let world = World::new();
    let script = "#!/bin/sh\necho \"[INFO] $(basename \"$0\") in $(basename \"$PWD\")\"\nexit 93\n";
    let windows = format!("\u{feff}{}", script.replace('\n', "\r\n"));
    for (name, text) in [("plain.sh", script), ("no-ending", script), ("windows.SH", &windows), ("windows", &windows)] {
        let report = world.run(&write(world.scripts.join(name), text), &[]).finish().expect_code(0).json();
        assert_eq!(last_line(&report), format!("{name} in scripts"));
    }
    let script = write(world.scripts.join("a.py"), "");
    world.run(&script, &[]).env("PATH", "/nowhere").finish().expect_code(1).expect_text("python3 is not on PATH");

    let shell = write(world.root.join("own-shell"), "#!/bin/sh\necho \"given $1\"\nexit 93");
    fs::set_permissions(&shell, fs::Permissions::from_mode(0o755)).unwrap();
    world.configure(&format!("ShellOverride=.sh=/bin/sh; .PY = {}", shell.display()));
    world.run(&script, &[]).finish().expect_code(0).expect_text(&format!("given {}", script.display()));
}

#[test]
fn a_native_child_inherits_all_but_stale_protocol_variables() {
    let world = World::new();
    let steps = json!([["var", "KEPT"], ["var", "NZBPR_STALE"], ["var", "NZBOX_TOKEN"], ["var", "NZBOP_VERSION"]]);
    let mut run = world.run(&guest("probe"), &["--option", &format!("Steps={steps}")]);
    let report = run.envs([("KEPT", "yes"), ("NZBPR_STALE", "x"), ("NZBOX_TOKEN", "x")]).finish().json();
    let missing = "error environment variable not found";
    assert_eq!(results(&report), ["ok yes", missing, missing, "ok 26.1"]);
}

#[test]
fn an_environment_that_is_too_large_is_named_before_the_spawn() {
    let world = World::new();
    world.configure(&format!("Huge={}", "x".repeat(3 << 20)));
    world.run(&guest("probe"), &[]).finish().expect_code(1).expect_text("Shorten the largest: \\\"NZBOP_H");
}

fn is_alive(pid: &str) -> bool {
    fs::read_to_string(format!("/proc/{}/stat", pid.trim())).is_ok_and(|stat| !stat.contains(") Z "))
}

#[test]
fn a_silent_native_extension_and_its_children_stop_on_cancel_timeout_or_a_killed_launcher() {
    let world = World::new();
    // The line is more than a pipe holds, so the script goes on only once nzbox is watching it.
    let source = "trap '' INT\nprintf '%70000s\\n' ''\nsleep 600 &\necho $! > \"$NZBPP_DIRECTORY/pid\"\nwait";
    let script = write(world.root.join("deaf.sh"), source);
    for (mut command, signal, code) in [
        (world.run(&script, &["--timeout", "1"]), None, Some(1)),
        (world.run(&script, &[]), Some(Signal::TERM), Some(1)),
        (world.launcher(&script), Some(Signal::INT), Some(94)),
        (world.launcher(&script), Some(Signal::KILL), None),
    ] {
        let mut host = command.stdout(Stdio::null()).start();
        let pid = wait_for("the script", || {
            fs::read_to_string(world.download.join("pid")).ok().filter(|it| it.ends_with('\n'))
        });
        signal.inspect(|signal| host.signal(*signal));
        assert_eq!(host.exit_code(), code);
        wait_for("its child to end", || (!is_alive(&pid)).then_some(()));
        fs::remove_file(world.download.join("pid")).unwrap();
    }
}

#[test]
fn a_background_child_does_not_hold_the_run() {
    let world = World::new();
    let script = write(world.root.join("starter.sh"), "sleep 600 &\necho $!\nexit 93");
    let report = world.run(&script, &[]).finish().expect_code(0).json();
    let pid = rustix::process::Pid::from_raw(last_line(&report).parse().unwrap()).unwrap();
    rustix::process::kill_process(pid, Signal::KILL).expect("it was left running");
}

#[test]
fn output_arrives_while_the_extension_runs_and_a_signal_stops_it() {
    use std::io::{BufRead, BufReader};
    let world = World::new();
    for (probe, wait) in
        [("probe", json!(["spin"])), ("probe.wasm", json!(["spin"])), ("probe.wasm", json!(["sleep", 600_000]))]
    {
        let steps = json!([["print", "ready"], wait]).to_string();
        let mut launcher = world.launcher(&guest(probe)).env("NZBPO_STEPS", steps).stdout(Stdio::piped()).start();
        let mut lines = BufReader::new(launcher.0.stdout.take().unwrap()).lines().map(Result::unwrap);
        assert_eq!(lines.next().unwrap(), "[INFO] ready");
        launcher.signal(Signal::INT);
        assert_eq!(lines.next().unwrap(), "[ERROR] cancelled");
        assert_eq!(launcher.exit_code(), Some(94));
    }
}

#[test]
fn compiled_code_is_cached_and_follows_the_file() {
    let world = World::with_empty_home();
    let module = world.root.join("same.wasm");
    let compiled = || {
        let files = world.home.join("cache").read_dir().unwrap().map(|entry| entry.unwrap().path());
        files
            .filter(|file| file.extension().unwrap() == "cwasm")
            .map(|it| (it.metadata().unwrap().modified().unwrap(), it))
            .collect::<Vec<_>>()
    };
    let run = || world.run(&module, &["--option", "Greeting=hi"]).finish();
    fs::copy(guest("same-c.wasm"), &module).unwrap();
    run().expect_text("hi, Film");
    let first = compiled();
    run().expect_text("hi, Film");
    assert_eq!((first.len(), &compiled()), (1, &first));
    assert_eq!(world.home.metadata().unwrap().permissions().mode() & 0o777, 0o700);

    fs::write(&first[0].1, "damaged").unwrap();
    run().expect_text("hi, Film");
    fs::copy(guest("plain-command.wasm"), &module).unwrap();
    run().expect_text("hello");
}

#[test]
fn eight_launchers_share_one_empty_home() {
    let world = World::with_empty_home();
    let launchers = (0..8).map(|number| {
        let download = write(world.root.join(format!("dst/{number}/junk.txt")), "x").with_file_name("");
        world.launcher(&guest("same.wasm")).env("NZBPP_DIRECTORY", download).stdout(Stdio::null()).start()
    });
    for mut launcher in launchers.collect::<Vec<_>>() {
        assert_eq!(launcher.exit_code(), Some(93));
    }
    let history = world.nzbox(&["history", "--json"]).finish().json();
    assert!(history.as_array().unwrap().iter().map(|run| run["changes"].as_array().unwrap().len()).eq([1; 8]));
}
