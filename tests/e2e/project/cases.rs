//! How cases are read, judged and reported.

use std::fs;
use std::process::Command;

use super::{case, test};
use crate::support::server::{Server, response};
use crate::support::{CommandExt, World, guest, snapshot, write};

const RIGHT: &str = r#"[post]
name = "Café"

[files]
"film.mkv" = { size = "4 GB" }
"film.url" = "junk"

[expect]
outcome = "success"
exit_code = 93
directives = ["NZBPR_CleanupRemoved=1"]
log = ["[INFO] Removed film.url (junk)", "[INFO] Removed 1 of 2 files"]
log_contains = ["1 of 2"]
requests = []
denied = []

[expect.files]
'film.mkv' = { size = 4_000_000_000 }
"#;

#[test]
fn each_wrong_expectation_fails_with_a_diff() {
    let world = World::new();
    case(&world, "case", RIGHT);
    test(&world, &guest("cleanup.wasm"), &[]).expect_code(0).expect_text("1 passed, 0 failed");
    for (right, wrong, shown) in [
        ("\"success\"", "\"none\"", "-outcome = \"none\"\n    +outcome = \"success\"\n"),
        ("= 93", "= 95", "-exit_code = 95\n    +exit_code = 93\n"),
        ("Removed=1", "Removed=2", "-    \"NZBPR_CleanupRemoved=2\",\n    +    \"NZBPR_CleanupRemoved=1\",\n"),
        (
            "(junk)",
            "(sample)",
            "-    \"[INFO] Removed film.url (sample)\",\n    +    \"[INFO] Removed film.url (junk)\"",
        ),
        ("[\"1 of 2\"]", "[\"2 of 2\"]", "no log line contains \"2 of 2\""),
        ("requests = []", "requests = ['RPC status']", "-    \"RPC status\""),
        ("denied = []", "denied = ['reading /']", "-    \"reading /\""),
        ("4_000_000_000", "5", "-\"film.mkv\" = { size = 5 }\n    +\"film.mkv\" = { size = \"4 GB\" }\n"),
        ("{ size = 4_000_000_000 }", "'text'", "-\"film.mkv\" = \"text\"\n    +\"film.mkv\" = { size = \"4 GB\" }\n"),
        ("size = 4_000_000_000", "size = '4 GB', hex = '01'", "+\"film.mkv\" = { hex = \"00\", size = \"4 GB\" }"),
        ("size = 4_000_000_000", "mode = '600'", "+\"film.mkv\" = { mode = \"644\" }"),
        ("'film.mkv' =", "'film.url' = {}\n'film.mkv' =", "-\"film.url\" = {}"),
        ("'film.mkv' =", "#", "+\"film.mkv\" = { size = \"4 GB\" }"),
        ("outcome =", "#", "run it with --accept"),
    ] {
        case(&world, "case", RIGHT.replace(right, wrong));
        test(&world, &guest("cleanup.wasm"), &[]).expect_code(1).expect_text("FAILED   case").expect_text(shown);
    }
}

#[test]
fn a_denial_fails_a_case_that_does_not_expect_it() {
    let world = World::new();
    case(&world, "case", "scheduler = {}\nexpect.outcome = 'failure'");
    test(&world, &guest("nzb-prune.wasm"), &[]).expect_code(1).expect_text("+    \"reading ${NzbDir}\"");
}

#[test]
fn a_mistake_in_a_case_is_an_error_even_with_accept() {
    let world = World::new();
    for (text, shown) in [
        ("[post]\n[expcet]", "case.toml:2: unknown field `expcet`"),
        ("[post]\nnmae = 'x'", "case.toml:2: unknown field `nmae`"),
        ("[queue.NZB_ADDED]\nnmae = 'x'", "unknown field `nmae`"),
        ("[queue.NZB_ADED]", "use one of FILE_DOWNLOADED"),
        ("[post]\n[expect]\nlogs = []", "case.toml:3: unknown field `logs`"),
        ("[post]\n[expect.files]\na = { szie = 1 }", "unknown field `szie`"),
        ("[post]\n[files]\nfilm.mkv = ''", "unknown field `mkv`"),
        ("[post]\n[clock]\nsede = 1", "unknown field `sede`"),
        ("[post]\n[grants]\nwirte = []", "use one of read, write"),
        ("[post]\n[limits]\ntimeuot = 1", "use one of timeout"),
        ("[post]\n[options]\nKepe = 'x'", "Cleanup has no option \"Kepe\"; it has JunkEndings"),
        ("[post]\n[config]\nUnpakc = true", "\"Unpakc\" is not one of the daemon's options"),
        ("[post]\n[config]\ndestdir = 'x'", "nzbox sets \"destdir\" itself"),
        ("[post]\n[[http]]\nurl = 'http://a.example'\nstatsu = 1", "unknown field `statsu`"),
        ("[post]\n[[http]]\nurl = 'a.example'", "start the url with http"),
        ("[post]\n[[rpc]]\nmethod = 'status'", "either a result or an error"),
        ("[post]\n[files]\na = { size = '2 TiB' }", "at most 1 TiB"),
        ("[post]\n[files]\na = { text = 'long', size = 1 }", "less than its contents"),
        ("[post]\n[files]\na = { text = '', hex = '' }", "only one of"),
        ("[post]\n[files]\na = { mode = 644 }", "octal digits in quotes"),
        ("[post]\n[files]\na = ''\n'./a' = ''", "are the same file"),
        ("[post]\n[files]\na = ''\n'a/b' = ''", "cannot make \"a/b\""),
        ("[scan]\nfile = 'a.nzb'", "must be one of those under [files]"),
        ("[post]\nqueued_file = 'a|/b'", "must hold no \"|\""),
        ("[queue.NZB_ADDED]\ndirectory = \"a\\u0000/b\"", "is not in the case's temporary tree"),
        ("[scheduler]", "takes no scheduler event"),
        ("", "exactly one event"),
        ("[post]\n[scheduler]", "exactly one event"),
        ("version = 2\nfuture = true", "version 2; update nzbox"),
        ("[post", "case.toml:1: "),
        (&"#".repeat(5 << 20), "larger than 4 MiB"),
    ] {
        let file = case(&world, "case", text);
        test(&world, &guest("cleanup.wasm"), &["--accept"]).expect_code(1).expect_text("ERROR ").expect_text(shown);
        assert!(fs::read_to_string(file).unwrap() == text);
    }
}

#[test]
fn no_path_in_a_case_leaves_its_tree_and_nothing_is_left_behind() {
    let world = World::new();
    let (temporary, outside) = (world.root.join("tmp"), world.path("outside"));
    fs::create_dir(&temporary).unwrap();
    write(world.root.join("outside/secret"), "secret");
    fs::create_dir(world.root.join("cases")).unwrap();
    std::os::unix::fs::symlink(&outside, world.root.join("cases/link")).unwrap();
    let mut texts = vec!["post.name = '..'".to_owned(), "post = {}\nfiles.a.from = 'link/secret'".into()];
    for path in [&outside, "../../../../../outside", "${MainDir}/../../../outside", "${MainDir}x", "${Home}"] {
        texts.extend([
            format!("post = {{}}\nfiles.'{path}/new' = ''"),
            format!("post = {{}}\nfiles.a.link = '{path}'"),
            format!("post = {{}}\ngrants.write = ['{path}']"),
            format!("post = {{}}\ngrants.read = ['{path}']"),
            format!("post.directory = '{path}'"),
            format!("post.queued_file = '{path}/secret'"),
            format!("scan.file = '{path}/secret'"),
            format!("feed.file = '{path}/secret'"),
        ]);
    }
    texts.extend([&outside, "../outside"].map(|path| format!("post = {{}}\nfiles.a.from = '{path}/secret'")));
    texts.iter().enumerate().for_each(|(number, text)| _ = case(&world, &number.to_string(), text));
    case(&world, "closed", "post = {}\nfiles = { 'a/' = { mode = '500' }, 'a/b' = '' }\nexpect.outcome = 'success'");

    let before = snapshot(outside.as_ref(), true);
    let mut nzbox = world.nzbox(&["test", "--extension"]);
    let tested = nzbox.arg(guest("cleanup.wasm")).env("TMPDIR", &temporary).finish().expect_text(": 1 passed");
    let refusals = ["is not in the case's temporary tree", "is outside the folder with the cases"];
    assert_eq!(refusals.map(|text| tested.stdout.matches(text).count()), [texts.len() - 3, 3], "{}", tested.stdout);
    assert_eq!(snapshot(outside.as_ref(), true), before);
    assert_eq!(temporary.read_dir().unwrap().count(), 0);
}

#[test]
fn a_case_reads_alike_however_it_was_saved() {
    let world = World::new();
    let marked =
        format!("\u{feff}version = 1\n{}", RIGHT.replace("[expect.files]\n'", "[expect.files]\n'${DestDir}/Café/"));
    case(&world, "bom-crlf", marked.replace('\n', "\r\n"));
    case(&world, "utf-16", marked.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    case(&world, "latin-1", marked.replacen('é', "\\u00e9", 1).chars().skip(1).map(|c| c as u8).collect::<Vec<_>>());
    test(&world, &guest("cleanup.wasm"), &[]).expect_code(0).expect_text("3 passed");
}

#[test]
fn the_filter_chooses_cases_and_finding_none_is_no_pass() {
    let world = World::new();
    test(&world, &guest("cleanup.wasm"), &[]).expect_code(2).expect_text("there are no cases");
    case(&world, "right", RIGHT);
    case(&world, "broken", "[");
    test(&world, &guest("cleanup.wasm"), &[]).expect_code(1).expect_text("1 passed, 1 failed");
    test(&world, &guest("cleanup.wasm"), &["--filter", "igh"]).expect_code(0).expect_text("1 case: 1 passed");
    test(&world, &guest("cleanup.wasm"), &["--filter", "other"]).expect_code(2).expect_text("no case in");
}

#[test]
fn odd_text_stays_text_in_junit_and_on_the_terminal() {
    let world = World::new();
    case(&world, "a <&\">\x1b[2J", RIGHT);
    case(&world, "b", RIGHT.replace("\"film.url\"", r#""]]><x>\u001b[2J\uffff.url""#));
    case(&world, "c", r#""\u001b[2J<" = 1"#);
    let mut nzbox = world.nzbox(&["test", "--junit", "out/junit.xml", "--extension"]);
    let tested = nzbox.arg(guest("cleanup.wasm")).env("CLICOLOR_FORCE", "1").finish().expect_code(1);
    assert!(!tested.stdout.contains("\x1b[2J"));

    let script = "import xml.etree.ElementTree as T\nsuite = T.parse('out/junit.xml').getroot()[0]\n\
        print(suite.attrib, [(c.get('name'), [(p.tag, ']]><x>' in p.text) for p in c]) for c in suite])";
    let parsed = Command::new("python3").args(["-c", script]).current_dir(&world.root).finish().expect_code(0);
    parsed
        .expect_text("{'name': 'Cleanup', 'tests': '3', 'failures': '1', 'errors': '1'}")
        .expect_text(r#"[('a <&">\\x1b[2J', []), ('b', [('failure', True)]), ('c', [('error', False)])]"#);
}

#[test]
fn a_granted_server_is_never_reached_and_replies_must_match_requests() {
    let (world, server) = (World::new(), Server::http(None, |_| response("200 OK", "")));
    let address = server.address();
    let given = format!("post = {{}}\noptions.Url = 'http://{address}/hook'\ngrants.net = ['{address}']\n");
    case(&world, "case", format!("{given}expect.outcome = 'failure'\n[[http]]\nurl = 'http://{address}/other'"));
    test(&world, &guest("notify.wasm"), &["--accept"])
        .expect_code(1)
        .expect_text(&format!("no reply for POST http://{address}/hook"))
        .expect_text("/other\" was never asked for");
    case(&world, "case", format!("{given}expect.outcome = 'success'\n[[http]]\nurl = 'http://{address}/hook'"));
    test(&world, &guest("notify.wasm"), &[]).expect_code(0);
    assert_eq!(server.connections(), 0);
}

#[test]
fn an_extension_that_cannot_start_does_not_pass_for_a_failure() {
    let world = World::new();
    case(&world, "case", "post = {}\nexpect.outcome = 'failure'");
    let no_entry = write(world.root.join("empty.wasm"), b"\0asm\x01\0\0\0");
    test(&world, &no_entry, &[]).expect_code(1).expect_text("ERROR    case");
}
