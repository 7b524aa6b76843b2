//! Text from a download never becomes protocol.

use nzbox_sdk::testing::{Report, Test};
use nzbox_sdk::{PostProcess, Result, warning};

#[nzbox_sdk::extension]
fn echo(download: &PostProcess) -> Result {
    let text = &download.name;
    match download.category.as_str() {
        "value" => download.set_parameter("Name", text)?,
        "name" => download.set_parameter(text, "value")?,
        "path" => download.set_final_dirs([text])?,
        _ => warning!("{text}"),
    }
    Ok(())
}

fn used_as(role: &str, text: &str) -> Report {
    Test::post_process("/d").variable("NZBPP_CATEGORY", role).variable("NZBPP_NZBNAME", text).run(EXTENSION)
}

#[test]
fn a_log_line_stays_one_line() {
    assert_eq!(used_as("log", "a\r\n[NZB] MARK=BAD").log, [r"[WARNING] a\r\n[NZB\] MARK=BAD"]);
    assert_eq!(used_as("log", "[NZB] MARK=BAD").log, [r"[WARNING] [NZB\] MARK=BAD"]);
    assert_eq!(used_as("log", "\x1b[2J\u{85}\u{2028}").log, [r"[WARNING] \u{1b}[2J\u{85}\u{2028}"]);
    assert_eq!(used_as("log", "Amélie [1080p] \"日本\"").log, ["[WARNING] Amélie [1080p] \"日本\""]);
}

#[test]
fn a_long_line_ends_before_the_daemons_buffer_does() {
    let line = &used_as("log", &"é".repeat(20_000)).log[0];
    assert!(line.len() < 10_000 && line.ends_with("é…"));
}

#[test]
fn a_directive_that_would_be_misread_is_an_error() {
    let long = "x".repeat(11_000);
    for (role, text) in [
        ("value", "a\n[NZB] MARK=BAD"),
        ("value", "a\0"),
        ("value", &long),
        ("name", "a\nb"),
        ("name", "a=b"),
        ("name", ""),
        ("path", "/a|/etc"),
        ("path", "relative"),
        ("path", "/a "),
    ] {
        let report = used_as(role, text);
        assert_eq!((report.exit_code, report.directives.len(), report.log.len()), (94, 0, 1), "{role} {text:?}");
    }
    assert_eq!(used_as("value", "a=b é").directives, ["NZBPR_Name=a=b é"]);
}
