use proptest::prelude::*;

use super::*;
use crate::text::tests::{as_people_save, seeded};

#[test]
fn reads_every_saved_form() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("nzbget.conf");
    for bytes in as_people_save("# Note\n\n  maindir = /srv/café \nDESTDIR=${MainDir}/done/\nTidy:Keep=a=b # c\n") {
        std::fs::write(&file, bytes).unwrap();
        let config = Config::load(&file).unwrap();
        assert_eq!(config.text("DestDir"), "/srv/café/done");
        assert_eq!(config.text("tidy:keep"), "a=b # c");
    }
}

#[test]
fn defaults_and_relative_folders_follow_main_dir() {
    let config = Config::parse("NzbDir=in\nMainDir=/m\nScriptDir=one; /two,${MainDir}/three").unwrap();
    assert_eq!([config.text("NzbDir"), config.text("TempDir")], ["/m/in", "/m/tmp"]);
    assert_eq!(config.script_dirs(), ["/m/one", "/two", "/m/three"].map(PathBuf::from));
}

#[test]
fn a_relative_main_dir_starts_at_the_config_and_a_quoted_one_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("nzbget.conf"), "MainDir=./usenet").unwrap();
    let config = Config::load(folder.path().join("nzbget.conf")).unwrap();
    assert_eq!(config.path("DestDir").unwrap(), folder.path().join("usenet/dst"));
    assert!(
        Config::parse("\nScriptDir=\"/a b\"")
            .unwrap_err()
            .to_string()
            .starts_with("nzbget.conf:2: ScriptDir: NZBGet takes quotes")
    );
}

#[test]
fn a_leading_tilde_is_the_home_folder() {
    let config = Config::parse("MainDir=~/usenet").unwrap();
    assert_eq!(config.path("MainDir").unwrap(), std::env::home_dir().unwrap().join("usenet"));
}

#[test]
fn old_keys_get_their_new_names() {
    let config = Config::parse("$MAINDIR=/m\nDefScript=A\nCategory1.Name=TV\nCategory1.PostScript=B").unwrap();
    assert_eq!(config.text("MainDir"), "/m");
    assert_eq!(config.extensions_for("Films"), ["A"]);
    assert_eq!(config.extensions_for("tv"), ["B"]);
}

#[test]
fn a_bad_line_is_named_and_not_repeated() {
    let error = Config::parse("MainDir=/m\nhunter2\n").unwrap_err().to_string();
    assert_eq!(error, "nzbget.conf:2: expected Key=Value; start a comment with #");
    let error = Config::parse("\nEventInterval=soon").unwrap().number("EventInterval").unwrap_err().to_string();
    assert_eq!(error, "nzbget.conf:2: EventInterval: \"soon\" is not a whole number");
}

#[test]
fn runaway_references_are_refused() {
    let doubling: String = (1..60).map(|n| format!("K{n}=${{K{0}}}${{K{0}}}\n", n - 1)).collect();
    for text in ["A=${B}\nB=${A}".into(), format!("K0=\n{doubling}")] {
        assert!(Config::parse(&text).unwrap_err().to_string().contains("refers to itself or grows too large"));
    }
}

#[test]
fn a_declared_default_cannot_quote_a_secret() {
    let config = Config::parse("MainDir=/m\nServer1.Password=x\nOther:Key=y").unwrap();
    let asked = "${ControlPassword}${Server1.Password}${Other:Key}";
    assert_eq!(config.expand_harmless(&format!("${{DestDir}}/{asked}")), format!("/m/dst/{asked}"));
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn plain_values_come_back(pairs in prop::collection::btree_map("k[a-z0-9.:]{0,8}", "[!-#%-}]{0,12}", 0..8)) {
        let text: String = pairs.iter().map(|(key, value)| format!(" {} = {value}\r\n", key.to_uppercase())).collect();
        let config = Config::parse(&text).unwrap();
        for (key, value) in pairs {
            prop_assert_eq!(config.get(&key), Some(value));
        }
    }

    #[test]
    fn any_text_parses_or_names_a_line(text in r"(\$\{|\}|A|MainDir|DestDir|=|\n|~/|#|\PC){0,40}") {
        match Config::parse(&text) {
            Ok(config) => prop_assert!(config.options().count() > 100),
            Err(error) => prop_assert!(matches!(error, Error::Malformed { line: Some(_), .. }), "{error}"),
        }
    }
}
