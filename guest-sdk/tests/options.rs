//! One struct gives both the manifest and the values.

use std::path::{Path, PathBuf};

use nzbox_sdk::testing::Test;
use nzbox_sdk::{Choice, Command, Feed, FeedItem, Options, Password, Queue, Scheduler, Verdict};
use serde_json::{Value, json};

#[derive(Choice, Debug, PartialEq)]
enum Quality {
    Any,
    #[choice(name = "1080p")]
    FullHd,
}

#[derive(Options, Debug)]
struct Settings {
    /// Where "films"
    /// go.
    ///
    #[doc = "A back\\slash, a\ttab and é."]
    #[option(default = "${DestDir}/films", allow(write, reason = "to move films"))]
    library: PathBuf,
    #[option(name = "Offset", display_name = "Offset (hours)", default = -3, range = -12..=14)]
    hours: i8,
    #[option(range = 1..=9)]
    attempts: u8,
    #[option(default = true)]
    be_loud: bool,
    quality: Quality,
    #[option(range = 1..=65535)]
    ports: Vec<u16>,
    limit: Option<u64>,
    #[option(section)]
    login: Login,
    #[option(multi = "Rule")]
    rules: Vec<Rule>,
}

#[derive(Options, Debug)]
struct Login {
    secret: Password,
}

#[derive(Options, Debug, PartialEq)]
struct Rule {
    word: String,
    #[option(default = "1080p")]
    quality: Quality,
}

/// Does a bit
/// of everything.
///
/// - One
/// - Two
#[nzbox_sdk::extension(
    queue_events(NzbAdded, UrlCompleted),
    task_time = "*:00",
    allow(rpc = "status", reason = "to look")
)]
impl Settings {
    fn feed(_: &Feed) {}

    fn item(_: &FeedItem) -> Verdict {
        Verdict::Undecided
    }

    fn task(&self, _: &Scheduler) {}

    fn queue(_: &Queue) {}

    /// Tries it.
    #[command(action = "Try")]
    fn send_test(&self, _: &Command) {}
}

fn test() -> Test {
    Test::scheduler().variable("NZBOP_DESTDIR", "/dst")
}

#[test]
fn the_manifest_says_what_the_code_declares() {
    let option = |name: &str, value: Value, select: Value, more: Value| {
        let mut option =
            json!({ "name": name, "displayName": name, "description": [], "value": value, "select": select });
        option.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        option
    };
    let description = json!({ "description": ["Where \"films\" go.", "A back\\slash, a\ttab and é."] });
    let options = [
        option("Library", json!("${DestDir}/films"), json!([]), description),
        option("Offset", json!(-3), json!([-12, 14]), json!({ "displayName": "Offset (hours)" })),
        option("Attempts", json!(1), json!([1, 9]), json!({})),
        option("BeLoud", json!("yes"), json!(["yes", "no"]), json!({})),
        option("Quality", json!("Any"), json!(["Any", "1080p"]), json!({})),
        option("Ports", json!(""), json!([]), json!({})),
        option("Limit", json!(""), json!([]), json!({})),
        option("Secret", json!(""), json!([]), json!({ "type": "password", "section": "Login" })),
        option("Word", json!(""), json!([]), json!({ "section": "Rules" })),
        option("Quality", json!("1080p"), json!(["Any", "1080p"]), json!({ "section": "Rules" })),
    ];
    let expected = json!({
        "name": "NzboxSdk",
        "displayName": "Nzbox Sdk",
        "kind": "QUEUE/SCHEDULER/FEED",
        "version": env!("CARGO_PKG_VERSION"),
        "author": "",
        "homepage": "",
        "license": "MIT OR Apache-2.0",
        "about": "Does a bit of everything.",
        "description": ["- One", "- Two"],
        "queueEvents": "NZB_ADDED, URL_COMPLETED",
        "taskTime": "*:00",
        "options": options,
        "sections": [{ "name": "Login", "prefix": "", "multi": false }, { "name": "Rules", "prefix": "Rule", "multi": true }],
        "commands": [{ "name": "SendTest", "displayName": "SendTest", "action": "Try", "description": ["Tries it."] }],
        "permissions": [
            { "allow": "rpc", "value": "status", "reason": "to look" },
            { "allow": "write", "option": "Library", "reason": "to move films" },
        ],
    });
    assert_eq!(serde_json::from_str::<Value>(EXTENSION.manifest()).unwrap(), expected);
}

#[test]
fn an_option_that_was_never_saved_has_its_default() {
    let settings: Settings = test().options().unwrap();
    assert_eq!(settings.library, Path::new("/dst/films"));
    assert_eq!((settings.hours, settings.attempts, settings.be_loud), (-3, 1, true));
    assert_eq!((settings.quality, settings.limit), (Quality::Any, None));
    assert!(settings.ports.is_empty() && settings.rules.is_empty());

    let error = Test::scheduler().options::<Settings>().unwrap_err().to_string();
    assert_eq!(error, "Option Library is not set, and its default needs the daemon's DestDir: give it a value");
}

#[test]
fn spaces_and_letter_case_are_forgiven_except_in_a_password() {
    let test = test().option("OFFSET", " +2 ").option("beloud", " NO").option("Quality", "1080P ");
    let settings: Settings =
        test.option("Ports", " 1, 2 ,,").option("Limit", "5").option("Secret", " Pw").options().unwrap();
    assert!(!format!("{settings:?}").contains("Pw"));
    assert_eq!(settings.login.secret.expose(), " Pw");
    assert_eq!((settings.hours, settings.be_loud, settings.quality), (2, false, Quality::FullHd));
    assert_eq!((settings.ports, settings.limit), (vec![1, 2], Some(5)));
}

#[test]
fn a_multi_section_is_read_up_to_its_first_gap() {
    let test = test().option("Rule1.Word", "a").option("RULE2_QUALITY", "any").option("Rule31.Word", "lost");
    let rules =
        [Rule { word: "a".into(), quality: Quality::FullHd }, Rule { word: String::new(), quality: Quality::Any }];
    assert_eq!(test.options::<Settings>().unwrap().rules, rules);
}

#[test]
fn a_bad_value_names_the_option_the_value_and_the_fix() {
    for (name, value, fix) in [
        ("Offset", "15", "use a whole number from -12 to 14"),
        ("Attempts", "", "use a whole number from 1 to 9"),
        ("BeLoud", "maybe", "use yes or no"),
        ("Rule1.Quality", "4k", "use one of Any, 1080p"),
        ("Ports", "1, http", "in place of \"http\", use a whole number from 1 to 65535"),
    ] {
        let report = test().option(name, value).run(EXTENSION);
        assert_eq!(report.log, [format!("[ERROR] Option {name} is \"{value}\": {fix}")]);
        assert_eq!(report.exit_code, 94);
    }
}
