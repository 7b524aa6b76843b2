use nzbox_sdk::testing::{Report, Test};

use crate::EXTENSION;

const BOTH: &[u8] = br#"<meta type="category">TV &gt; HD</meta> <meta type="password"> p&amp;w </meta>"#;

fn scan(name: &str, head: &[u8], adjust: impl Fn(Test) -> Test) -> Report {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join(name);
    std::fs::write(&file, [b"<?xml version='1.0'?>\n<nzb><head>", head, b"</head><file/></nzb>"].concat()).unwrap();
    adjust(Test::scan(file)).run(EXTENSION)
}

#[test]
fn takes_both_from_the_head_and_logs_no_password() {
    let report = scan("a.nzb", BOTH, |test| test);
    assert_eq!(report.directives, ["NZBPR_*Unpack:Password=p&w", "CATEGORY=TV HD"]);
    assert!(!report.log.concat().contains("p&w"));
}

#[test]
fn a_password_in_the_name_wins_and_leaves_the_name() {
    let directives = scan("Film {{a}b}}.NZB", BOTH, |test| test).directives;
    assert_eq!(directives[..2], ["NZBNAME=Film.NZB", "NZBPR_*Unpack:Password=a}b"]);
}

#[test]
fn keeps_what_the_user_has_set() {
    let preset = |test: Test| test.variable("NZBNP_CATEGORY", "mine").variable("NZBPR_*Unpack:Password", "mine");
    assert!(scan("a.nzb", BOTH, preset).directives.is_empty());
    assert_eq!(
        scan("a.nzb", BOTH, |test| preset(test).option("ReplaceCategory", "yes")).directives,
        ["CATEGORY=TV HD"]
    );
}

#[test]
fn maps_categories() {
    let mapped = |map: &str| scan("a.nzb", BOTH, |test| test.option("CategoryMap", map));
    assert_eq!(mapped("Movies=Films, tv = Series").directives[1], "CATEGORY=Series");
    assert_eq!(mapped("Movies=Films").directives.len(), 1);
    assert_eq!(mapped("Films").exit_code, 94);
}

#[test]
fn a_category_cannot_climb_out_of_its_folder() {
    assert_eq!(scan("a.nzb", b"<meta type='category'>../../etc</meta>", |test| test).directives, ["CATEGORY=etc"]);
}

#[test]
fn reads_latin_1() {
    let report = scan("a.nzb", b"<meta type='password'>\xe9t\xe9</meta>", |test| test);
    assert_eq!(report.directives, ["NZBPR_*Unpack:Password=été"]);
}

#[test]
fn lets_broken_and_other_files_pass() {
    for report in [scan("a.nzb", b"<meta", |test| test), scan("a.zip", BOTH, |test| test)] {
        assert_eq!((report.exit_code, report.directives.len()), (93, 0));
    }
}
