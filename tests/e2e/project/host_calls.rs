//! The SDK's calls to the host, in the real sandbox.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::{Project, case, test};
use crate::support::server::{Server, Tls};
use crate::support::{CommandExt, World, scratch, write};

fn host_calls() -> &'static Path {
    static BUILT: OnceLock<PathBuf> = OnceLock::new();
    BUILT.get_or_init(|| {
        let (world, built) = (World::new(), scratch().join("host-calls.wasm"));
        let project = Project::new(&world, "host-calls", "post").with_net();
        project.write("src/main.rs", include_str!("guests/host_calls.rs"));
        project.nzbox(&["build", "--output", built.to_str().unwrap()]).expect_code(0);
        built
    })
}

#[test]
fn files_are_listed_copied_moved_and_given_modes_and_owners() {
    let world = World::new();
    let text = r#"
        post = {}
        files.first = { text = "hello", mode = "640" }
        files."extras/a" = ""
        [expect]
        outcome = "success"
        log = [
            "[INFO] copied 5 bytes of mode 640",
            "[INFO] (Some(0), Some(0), None)",
            "[INFO] Err(PermissionDenied)",
            "[INFO] Err(AlreadyExists)",
            "[INFO] Err(NotFound)",
            "[INFO] Err(PermissionDenied)",
            '[INFO] ("extras", Folder, None, true)',
            '[INFO] ("first", File, Some(5), true)',
            '[INFO] ("moved", File, Some(5), true)',
            "[INFO] [Err(NotADirectory), Err(NotFound), Err(PermissionDenied)]",
        ]
        denied = ["writing /etc/passwd", "the mode of ${DestDir}/Download/first", "reading /etc"]
        files = { first = { text = "hello", mode = "640" }, moved = { text = "hello", mode = "600" }, "extras/a" = "" }
    "#;
    case(&world, "files", text);
    test(&world, host_calls(), &[]).expect_code(0);
}

#[test]
fn the_clock_the_time_zone_and_randomness_are_the_cases() {
    let world = World::new();
    let with_seed = |seed: u8| {
        let clock = format!("now = 2024-07-01T00:00:00Z, time_zone = 'CET-1CEST,M3.5.0,M10.5.0/3', seed = {seed}");
        case(&world, "clock", format!("scheduler = {{}}\nclock = {{ {clock} }}"));
        let shown = "1719792000020 ms, Offset { seconds: 7200, daylight_saving: true, abbreviation: \"CEST\" }";
        test(&world, host_calls(), &[]).expect_text(shown).expect_text("random ").stdout
    };
    assert_eq!(with_seed(1), with_seed(1));
    assert_ne!(with_seed(1), with_seed(2));
}

#[test]
fn a_panic_is_a_logged_failure_and_other_queue_events_are_passed_over() {
    let world = World::new();
    let expect = "files.first = 'x'\n[expect]\nfiles.first = 'x'\ndirectives = []";
    let panicked = "log_contains = ['[ERROR] The extension panicked at src/main.rs', 'on purpose']";
    case(&world, "panic", format!("queue.NZB_ADDED = {{}}\n{expect}\noutcome = 'failure'\n{panicked}"));
    case(&world, "other", format!("queue.NZB_NAMED = {{}}\n{expect}\noutcome = 'none'"));
    test(&world, host_calls(), &[]).expect_code(0);

    let mut launcher = world.bare_nzbox();
    launcher.arg(host_calls()).env("NZBOP_MAINDIR", &world.root).env("NZBNA_DIRECTORY", &world.download);
    assert_eq!(launcher.env("NZBNA_EVENT", "NZB_TELEPORTED").finish().expect_code(95).stdout, "");
}

fn shout(mut stream: impl Read + Write) {
    let mut word = [0; 4];
    if stream.read_exact(&mut word).is_ok() {
        stream.write_all(&word.to_ascii_uppercase()).and_then(|()| stream.flush()).unwrap();
        let _ = stream.read(&mut word);
    }
}

#[test]
fn tcp_needs_a_grant_and_tls_a_trusted_certificate() {
    let (world, tls) = (World::new(), Tls::for_name("127.0.0.1"));
    let authority = write(world.root.join("ca.pem"), &tls.authority_pem);
    let (plain, secure) = (Server::tcp(shout), Server::tcp(move |stream| shout(tls.accept(stream))));
    let echo = |server: &Server, args: &[&str]| {
        let mut run = world.nzbox(&["run", "--command", "Echo", "--option", &format!("Port={}", server.port)]);
        run.arg(host_calls()).args(args).finish()
    };
    echo(&plain, &[]).expect_code(1).expect_text("--allow-net");
    assert_eq!(plain.connections(), 0);
    echo(&plain, &["--allow-net", &plain.address()]).expect_code(0).expect_text("PING, then Err(TimedOut)");

    let with_tls = ["--allow-net", &secure.address(), "--option", "Tls=yes"];
    echo(&secure, &with_tls).expect_code(1).expect_text("certificate");
    world.nzbox(&["settings", "--ca-file"]).arg(authority).finish().expect_code(0);
    echo(&secure, &with_tls).expect_code(0).expect_text("PING, then Err(TimedOut)");
}
