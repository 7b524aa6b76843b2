//! A Python `prog` in the sandbox.

use serde_json::json;

use super::guests::example_plugin;
use super::{entry, fylr, plugin};
use crate::support::{CommandExt, write};

const SCRIPT: &str = r#"import sys, tempfile, urllib.request
import helper

def attempt(path: str) -> str:
    try:
        return open(path).read()
    except OSError:
        return "refused"

tempfile.mkstemp()
words: list[str] = [sys.platform, helper.WORD, urllib.request.urlopen(sys.argv[1]).read().decode(), attempt(sys.argv[3])]
urllib.request.urlopen(urllib.request.Request(sys.argv[2], " ".join(words).encode(), {"x-fylr-response-status": "202"}))
"#;

#[test]
fn a_script_runs_sandboxed_on_request_and_reaches_its_two_urls() {
    let world = crate::python::world();
    let outside = write(world.root.join("outside.txt"), "read");
    let args = ["-u", "main.py", "%_input.url%", "%_output.url%", outside.to_str().unwrap()];
    let folder = plugin(&world, json!({"extensions": {"run": entry("python3", &args)}}));
    write(folder.join("main.py"), SCRIPT);
    write(folder.join("helper.py"), "WORD: str = 'imported'");
    write(folder.join("body"), "sent");
    let answer = fylr(&world, &["extension", "run", "--sandbox", "-i", "--body", "body"]).expect_code(0);
    assert!(answer.stdout.starts_with("202") && answer.stdout.ends_with("linux imported sent refused"), "{answer:?}");
    assert_eq!(answer.stderr.matches("denied").count(), 1, "{answer:?}");

    example_plugin(&world);
    world.nzbox(&["grant", "fylr:word_tools", "--sandbox"]).finish().expect_code(0);
    world.nzbox(&["test", "word_tools"]).finish().expect_code(0).expect_text("4 passed");
}
