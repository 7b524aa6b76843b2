//! `nzbox test` on a fylr plugin.

use std::fs;

use crate::support::{CommandExt, World, write};

const MANIFEST: &str = r#"
plugin: {name: greeter}
extensions:
  greet:
    exec:
      commands: [{prog: sh, args: [{type: value, value: greet.sh}], stdout: {type: body}}]
"#;

#[test]
fn a_plugins_cases_are_reported_like_any_others() {
    let world = World::new();
    write(world.root.join("greeter/manifest.yml"), MANIFEST);
    write(world.root.join("greeter/greet.sh"), "printf hello");
    let test = |args: &[&str]| world.nzbox(&["test", "greeter"]).args(args).finish();
    test(&[]).expect_code(2).expect_text("there are no cases");

    for (name, body) in [("right", "hello"), ("wrong", "goodbye")] {
        let text = format!("call = 'extension'\nname = 'greet'\nexpect.body = '{body}'");
        write(world.root.join(format!("greeter/tests/{name}.toml")), text);
    }
    test(&["--junit", "junit.xml"]).expect_code(1).expect_text("FAILED   wrong").expect_text("goodbye");
    assert!(fs::read_to_string(world.root.join("junit.xml")).unwrap().contains("tests=\"2\" failures=\"1\""));
    test(&["--filter", "right"]).expect_code(0).expect_text("1 case: 1 passed");
    test(&["--filter", "other"]).expect_code(2).expect_text("has \"other\" in its name");
    test(&["--native"]).expect_code(2).expect_text("do not apply");
}
