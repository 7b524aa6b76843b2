use std::path::Path;

use proptest::prelude::*;

use super::*;
use crate::Error;
use crate::base::text::tests::{as_people_save, seeded};

fn from_header(text: &str) -> crate::Result<Option<Manifest>> {
    header::parse(text, "Tidy", Path::new("Tidy.py"))
}

fn from_json(text: &str) -> crate::Result<Manifest> {
    json::parse(text, "Tidy", Path::new("manifest.json")).map(|(manifest, _)| manifest)
}

fn summary(manifest: &Manifest) -> Vec<(&str, &str, &OptionType)> {
    manifest.options.iter().map(|option| (&*option.name, &*option.default, &option.value_type)).collect()
}

fn choice(words: &[&str]) -> OptionType {
    OptionType::Choice { choices: words.iter().map(ToString::to_string).collect() }
}

const HEADER: &str = "#!/usr/bin/env python
### TASK TIME: *:00, 04:30
##############################
### NZBGET POST-PROCESSING/SCHEDULER SCRIPT

# Tidies the café.
#
# Example=x
#
# NOTE: Needs nothing.

##############################
### OPTIONS                ###

# Really delete (yes, no).
#Delete=no

# How deep (1-100).
#
# Deeper is slower (a, b).
#depth = 0

# Smallest size (Megabytes).
#Size=5

# Order (name, size, age).
#Order=name

# Who to tell (your name, or mine).
#Mail=me@example.org

#ApiKey=

# Try it.
#Test[Danger]@Send a test

### SHELVES ###

# What it is called.
#Shelf1.Name=Films
#Shelf2.Name=Series

### NZBGET POST-PROCESSING/SCHEDULER SCRIPT ###
### QUEUE EVENTS: nzb_added, NZB_DELETED ###
#Late=1
";

#[test]
fn a_header_with_every_oddity() {
    let manifest = from_header(HEADER).unwrap().unwrap();
    assert_eq!(manifest.kinds, [Kind::Post, Kind::Scheduler]);
    assert_eq!(manifest.about, "Tidies the café.");
    assert_eq!(manifest.requirements, ["Needs nothing."]);
    assert_eq!(manifest.task_time, "*:00, 04:30");
    assert_eq!(manifest.queue_events, ["NZB_ADDED", "NZB_DELETED"]);
    assert_eq!(
        summary(&manifest),
        [
            ("Delete", "no", &OptionType::YesNo),
            ("depth", "0", &OptionType::Number { min: Some(1.0), max: Some(100.0) }),
            ("Size", "5", &OptionType::Text),
            ("Order", "name", &choice(&["name", "size", "age"])),
            ("Mail", "me@example.org", &OptionType::Text),
            ("ApiKey", "", &OptionType::Password),
            ("Shelf1.Name", "Films", &OptionType::Text),
        ]
    );
    assert_eq!((&*manifest.commands[0].name, &*manifest.commands[0].action), ("Test", "Send a test"));
    assert_eq!(manifest.sections, [Section { name: "SHELVES".into(), multi_prefix: Some("Shelf".into()) }]);
    assert_eq!(manifest.option("shelf7.name").unwrap().name, "Shelf1.Name");
}

#[test]
fn a_header_reads_alike_however_it_is_saved() {
    let clean = from_header(HEADER).unwrap();
    let mut forms = as_people_save(HEADER);
    forms.push(HEADER.replace('\n', "  \n").into());
    forms.push(
        HEADER.replace("NZBGET POST-PROCESSING/SCHEDULER SCRIPT", "NZBGet  post-processing / Scheduler script").into(),
    );
    for bytes in forms {
        assert_eq!(from_header(&text::decode(&bytes)).unwrap(), clean);
    }
}

#[test]
fn a_header_needs_no_options_and_no_end() {
    let manifest = from_header("### NZBGET SCHEDULER SCRIPT\n# Task Time: 1-5;08:00\n# Wakes.\nimport os\n#X=1\n");
    let manifest = manifest.unwrap().unwrap();
    assert_eq!((&*manifest.about, &*manifest.task_time, manifest.options.len()), ("Wakes.", "1-5;08:00", 0));
}

#[test]
fn a_long_header_is_read_whole() {
    let options: String = (0..400).map(|n| format!("# About {n}.\n#Option{n}=x\n\n")).collect();
    let manifest = from_header(&format!("### NZBGET SCAN SCRIPT\n### OPTIONS\n{options}### NZBGET SCAN SCRIPT"));
    assert_eq!(manifest.unwrap().unwrap().options.len(), 400);
}

#[test]
fn decoys_are_not_headers() {
    assert_eq!(from_header("### NZBGET SCRIPT CONFIGURATION\nprint('### NZBGET SCAN SCRIPT')").unwrap(), None);
    let error = from_header("\"\"\"Start with\n### NZBGET SCAN SCRIPT\n\"\"\"").unwrap_err();
    assert!(error.to_string().starts_with("Tidy.py:2: the NZBGET signature is inside a docstring"), "{error}");
    assert!(from_header("\"\"\"It's '''fine'''.\"\"\"\n### NZBGET SCAN SCRIPT").unwrap().is_some());
    let error = from_header("\n### NZBGET POSTPROCESS SCRIPT").unwrap_err();
    assert!(error.to_string().starts_with("Tidy.py:2: \"POSTPROCESS\" is no kind"), "{error}");
}

const JSON: &str = r#"{
  "main": "main.py", "name": "Tidy", "kind": "SCAN/QUEUE", "version": "2.0 beta", "about": "Tidies the café.",
  "nzbgetMinVersion": "23", "queueEvents": "NZB_ADDED, NZB_DOWNLOADED",
  "sections": [{"name": "Shelves", "prefix": "Shelf", "multi": true}, {"name": "Bins", "prefix": "Bin", "multi": true}],
  "options": [
    {"name": "Bare", "value": "x"},
    {"name": "Zero", "value": 0.0, "select": []},
    {"name": "Port", "value": 25, "select": [1, 65535]},
    {"name": "Size", "value": "5", "select": ["MB"]},
    {"name": "Mode", "value": "a", "select": ["a", "b"]},
    {"name": "Password", "value": ""},
    {"name": "Name", "value": "Films", "section": "shelves"},
    {"name": "Name", "value": "Junk", "section": "Bins"}
  ],
  "commands": [{"name": "Test", "action": "Send"}],
  "permissions": [{"allow": "write", "option": "Shelf1.Name", "reason": "To file things."}]
}"#;

#[test]
fn a_manifest_with_every_oddity() {
    let manifest = from_json(JSON).unwrap();
    assert_eq!(manifest.kinds, [Kind::Scan, Kind::Queue]);
    assert_eq!((&*manifest.version, manifest.min_version.as_deref()), ("2.0 beta", Some("23")));
    assert!(manifest.wants(QueueEvent::NzbAdded) && !manifest.wants(QueueEvent::NzbDeleted));
    assert_eq!(
        summary(&manifest),
        [
            ("Bare", "x", &OptionType::Text),
            ("Zero", "0", &OptionType::Number { min: None, max: None }),
            ("Port", "25", &OptionType::Number { min: Some(1.0), max: Some(65535.0) }),
            ("Size", "5", &OptionType::Text),
            ("Mode", "a", &choice(&["a", "b"])),
            ("Password", "", &OptionType::Password),
            ("Shelf1.Name", "Films", &OptionType::Text),
            ("Bin1.Name", "Junk", &OptionType::Text),
        ]
    );
    assert_eq!(manifest.permissions[0].allow, Capability::Write);
}

#[test]
fn a_manifest_reads_alike_however_it_is_saved() {
    let clean = from_json(JSON).unwrap();
    let mut forms = as_people_save(JSON);
    forms.push(JSON.replace("\"kind\": \"SCAN/QUEUE\"", "\"Kind \": \" scan / queue\"").into());
    for bytes in forms {
        assert_eq!(from_json(&text::decode(&bytes)).unwrap(), clean);
    }
}

#[test]
fn bergamot_spellings_parse() {
    let manifest = from_json(
        r#"{"kind": ["POST-PROCESSING", "COMMAND"], "description": "One.\nTwo.", "options": [
            {"name": "Key", "type": "password"}, {"name": "Tls", "value": true, "type": "bool"},
            {"name": "Host", "value": "h", "type": "string", "description": "Where."}]}"#,
    )
    .unwrap();
    assert_eq!((manifest.kinds.as_slice(), manifest.description.len()), (&[Kind::Post, Kind::Command][..], 2));
    assert_eq!(
        summary(&manifest),
        [("Key", "", &OptionType::Password), ("Tls", "yes", &OptionType::YesNo), ("Host", "h", &OptionType::Text)]
    );
}

#[test]
fn mistakes_get_their_line_and_cause() {
    for (text, expected) in [
        ("{\n\"kind\": \"SCAN\",\n}", "manifest.json:3: not valid JSON: trailing comma"),
        ("{\n\"kind\": \"SCAM\"}", "manifest.json:2: \"SCAM\" is no kind"),
        ("{\"kind\": \"SCAN\",\n\n\"options\": {}}", "manifest.json:3: \"options\" must be a list"),
        ("{\"kind\": \"SCAN\",\n\"name\": \"../up\"}", "manifest.json:2: \"../up\" cannot be an extension's name"),
        ("{}", "manifest.json: \"kind\" is missing"),
        (&"[".repeat(100_000), "manifest.json:1: not valid JSON: recursion limit"),
    ] {
        let error = from_json(text).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

fn read_embedded(bytes: &[u8]) -> crate::Result<Option<String>> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    embedded::read(file.path())
}

fn component_with_manifest() -> Vec<u8> {
    wat::parse_str(r#"(component (core module (@custom "other" "x") (@custom "nzbox-manifest" "{}")))"#).unwrap()
}

#[test]
fn an_embedded_manifest_is_found_in_a_nested_module() {
    let bytes = component_with_manifest();
    assert_eq!(read_embedded(&bytes).unwrap().as_deref(), Some("{}"));
    assert_eq!(read_embedded(&wat::parse_str("(module (memory 1))").unwrap()).unwrap(), None);
    assert!(read_embedded(&bytes[..bytes.len() - 1]).unwrap_err().to_string().contains("cut short"));
    assert!(read_embedded(b"<html>").unwrap_err().to_string().contains("not WebAssembly"));
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn declared_options_come_back(options in prop::collection::btree_map("[A-Za-z]{1,8}", "[!-~]{0,10}", 0..6)) {
        let body: String = options.iter().map(|(name, value)| format!("# Text.\n#{name}={value}\n\n")).collect();
        let items: Vec<_> = options.iter().map(|(name, value)| serde_json::json!({"name": name, "value": value})).collect();
        let header = from_header(&format!("### NZBGET FEED SCRIPT\n### OPTIONS\n{body}")).unwrap().unwrap();
        let json = from_json(&serde_json::json!({"kind": "FEED", "options": items}).to_string()).unwrap();
        prop_assert_eq!(summary(&header), summary(&json));
        prop_assert!(header.options.iter().map(|option| (&option.name, &option.default)).eq(&options));
    }

    #[test]
    fn any_header_text_is_safe(text in r#"(### |NZBGET SCAN SCRIPT|#|\n|=|@|\(|\)\.|-|1\.|'''|TASK TIME:|\PC){0,50}"#) {
        if let Ok(Some(manifest)) = from_header(&format!("### NZBGET SCAN SCRIPT\n{text}")) {
            prop_assert!(manifest.options.iter().all(|option| is_key(&option.name)));
        }
    }

    #[test]
    fn a_damaged_manifest_is_an_error_or_sound(at in 0..JSON.len(), with in r#"[\]\[{}":,0-9a-z\\]{0,3}"#) {
        let at = JSON.floor_char_boundary(at);
        match from_json(&format!("{}{with}{}", &JSON[..at], &JSON[JSON.ceil_char_boundary(at + 1)..])) {
            Ok(manifest) => prop_assert!(check_name(&manifest.name).is_ok()),
            Err(error) => prop_assert!(matches!(error, Error::Malformed { .. }), "{error}"),
        }
    }

    #[test]
    fn a_damaged_binary_is_never_an_io_error(at in 0..40usize, byte: u8) {
        let mut bytes = component_with_manifest();
        bytes[at] = byte;
        prop_assert!(!matches!(read_embedded(&bytes), Err(Error::Io { .. })), "byte {at} set to {byte}");
    }
}
