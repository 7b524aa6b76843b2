use proptest::prelude::*;

use super::*;
use crate::base::text::tests::{as_people_save, seeded};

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
fn relative_folders_follow_main_dir_and_defaults_do_not() {
    let config = Config::parse("NzbDir=in\nMainDir=/m\nScriptDir=one; /two,${MainDir}/three").unwrap();
    let downloads = std::env::home_dir().unwrap().join("downloads");
    assert_eq!([config.path("NzbDir"), config.path("TempDir")], [Some("/m/in".into()), Some(downloads.join("tmp"))]);
    assert_eq!(Config::parse("MainDir=/m").unwrap().script_dirs(), [downloads.join("scripts")]);
    assert_eq!(Config::default().set("MainDir", "/m").text("TempDir"), "/m/tmp");
    assert_eq!(config.script_dirs(), ["/m/one", "/two", "/m/three"].map(PathBuf::from));
}

#[test]
fn a_relative_main_dir_starts_at_the_config_and_a_quoted_one_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("nzbget.conf"), "MainDir=./usenet\nDestDir=dst").unwrap();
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
    assert!(Config::parse(&format!("K0=\n{doubling}")).unwrap_err().to_string().contains("grows too large"));
}

#[test]
fn a_reference_means_what_stood_above_it() {
    let config = Config::parse("A=1\nB=${A}${C}${A}\nA=${A}2\nC=${A}\nD=${D}").unwrap();
    assert_eq!(["A", "B", "C", "D"].map(|key| config.text(key)), ["12", "1${C}${A}", "12", "${D}"]);
}

#[test]
fn values_get_the_spelling_that_nzbget_gives_them() {
    let lines = "Unpack=TRUE\nParCheck=yes\nOutputMode=Color\nDirectWrite=perhaps\nServer1.Active=Disabled\n\
                 Category1.Unpack=on\nDecode=no\nWriteBufferSize=4096\nTidy:Unpack=true";
    let keys =
        "Unpack ParCheck OutputMode DirectWrite Server1.Active Category1.Unpack RawArticle WriteBuffer Tidy:Unpack";
    let config = Config::parse(lines).unwrap();
    let values: Vec<_> = keys.split(' ').map(|key| config.text(key)).collect();
    assert_eq!(values, ["yes", "always", "colored", "yes", "no", "yes", "yes", "4", "true"]);
}

#[test]
fn a_categorys_folder_is_relative_to_dest_dir_or_has_its_cleaned_name() {
    let lines =
        "MainDir=/m\nDestDir=d\nNzbDir=n\nCategory1.Name=a\\b > HD. \nCategory2.Name=aux\nCategory2.DestDir=Series/";
    let folders = Config::parse(lines).unwrap().download_folders();
    assert_eq!(folders, ["/m/d", "/m/n", "/m/d/a/b _ HD", "/m/d/Series", "/m/d/_aux"].map(PathBuf::from));
}

#[test]
fn a_declared_default_cannot_quote_a_secret() {
    let config = Config::parse("MainDir=/m\nDestDir=dst\nServer1.Password=x\nOther:Key=y").unwrap();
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
