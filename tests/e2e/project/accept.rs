//! `nzbox test --accept`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::{case, test};
use crate::support::{World, guest, write};

const GIVEN: &str = "# Why.\n[post]\n\n[files]\n'film.mkv' = { size = '4 GB' } # Large.\n'film.url' = ''\n";

#[test]
fn only_what_differs_is_rewritten() {
    let world = World::new();
    let text = |outcome: &str, files: &str| {
        let expect =
            format!("[expect]\n# Kept.\noutcome = {outcome} # Too.\nexit_code=93\n\n[expect.files]\n{files}\n");
        format!("{GIVEN}{expect}\n# Last.\n[options]\nKeep = ''\n").replace('\n', "\r\n")
    };
    let file = case(&world, "case", text("'none'", "'film.mkv' = {}\n'film.url' = {}"));
    fs::set_permissions(&file, fs::Permissions::from_mode(0o664)).unwrap();
    test(&world, &guest("cleanup.wasm"), &["--accept"]).expect_code(0).expect_text("-\"film.url\" = {}");
    assert_eq!(fs::read_to_string(&file).unwrap(), text("\"success\"", "\"film.mkv\" = {}"));
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o664);
}

#[test]
fn what_was_accepted_passes_in_every_layout() {
    let world = World::new();
    write(world.root.join("cases/data/start.bin"), [0xff, 0, 1]);
    let odd_files = r#"
        "quote\"'\\\n\u202e.txt" = "a\r\n'''\"\"\"\u001b\n[expect]\n"
        "binary" = { from = "data/start.bin" }
        "empty/" = {}
        "link" = { link = "binary" }
        "${TempDir}/state" = "${DestDir}"
    "#;
    let endings = [
        "",
        odd_files,
        "[expect]",
        "[expect]\noutcome = 'none'\nlog = [\n'a', # b\n]\nfiles = { a = {} }",
        "[expect]\nlog_contains = ['1 of 2'] # No outcome.\n[options]",
        "[expect.files]\n'film.mkv' = 'text'",
        "[expect.files]\n[expect.files.'film.mkv']\nmode = '600'\nmodified = 2020-01-01",
        &format!("{odd_files}[expect.files]\nbinary = {{ hex = '00' }}\nlink = 'text'"),
        &format!("{odd_files}[expect.files]\nbinary = {{ from = 'data/start.bin' }}"),
    ];
    endings.iter().enumerate().for_each(|(number, end)| _ = case(&world, &number.to_string(), format!("{GIVEN}{end}")));
    test(&world, &guest("cleanup.wasm"), &["--accept"]).expect_code(0).expect_text("0 passed, 0 failed, 9 accepted");
    test(&world, &guest("cleanup.wasm"), &[]).expect_code(0).expect_text("9 passed");
}

#[test]
fn a_layout_that_would_lose_something_is_left_alone() {
    let world = World::new();
    let text = format!("{GIVEN}[expect.files]\n[options]\nKeep = 'x'\n[expect.files.gone]\nsize = 1\n");
    let file = case(&world, "case", &text);
    test(&world, &guest("cleanup.wasm"), &["--accept"]).expect_code(1).expect_text("the case is as it was");
    assert_eq!(fs::read_to_string(file).unwrap(), text);
}

#[test]
fn results_too_large_for_a_case_are_not_written() {
    let world = World::new();
    let script = write(world.root.join("talk.sh"), "head -c 4500000 /dev/zero | tr '\\0' a | fold -w 100000; exit 93");
    let file = case(&world, "case", "[post]");
    test(&world, &script, &["--accept"]).expect_code(1).expect_text("the results are over 4 MiB");
    assert_eq!(fs::read_to_string(file).unwrap(), "[post]");
}

#[test]
fn a_guessed_code_page_is_not_written_back() {
    let (world, bytes) = (World::new(), b"[post] # \x93\xfa\x96\x7b\n");
    let file = case(&world, "case", bytes);
    test(&world, &guest("cleanup.wasm"), &["--accept"]).expect_code(1).expect_text("save it as UTF-8");
    assert_eq!(fs::read(file).unwrap(), bytes);
}

#[test]
fn the_private_folder_is_the_one_that_a_case_names() {
    let world = World::new();
    let script = write(world.root.join("Count.sh"), "echo again >> $NZBOP_TEMPDIR/state; exit 93");
    let files =
        "[files]\n'${TempDir}/state' = 'once '\n[expect.files]\n'./' = {}\n'${TempDir}/state' = \"once again\\n\"";
    case(&world, "case", format!("[post]\n[expect]\noutcome = 'success'\n{files}"));
    test(&world, &script, &["--sandbox"]).expect_code(0).expect_text("1 passed");
}
