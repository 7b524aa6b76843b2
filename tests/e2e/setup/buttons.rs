//! The section in NZBGet's own settings.

use std::fs;

use serde_json::json;

use super::{script, set_up};
use crate::page::{Visitor, wait_for_link};
use crate::support::nzbget::Nzbget;
use crate::support::{CommandExt, World, wait_for};

/// What the button's dialog shows.
fn press(nzbget: &Nzbget, button: &str, options: serde_json::Value) -> String {
    // The name that it has before NZBGet 23, and the one since.
    let names = ["nzbox/nzbox.nzbox-buttons", "nzbox"];
    assert!(
        names.iter().any(|name| nzbget.call_with("startscript", json!([name, button, "settings", options])) == true)
    );
    wait_for("the button", || {
        let lines = nzbget.call_with("logscript", json!([0, 100]));
        let lines: Vec<_> = lines.as_array()?.iter().filter_map(|line| line["Text"].as_str()).collect();
        lines.last()?.starts_with("Script ").then(|| lines.join("\n"))
    })
}

#[test]
fn they_show_the_findings_the_denials_and_a_link_that_is_in_no_log() {
    let world = World::new();
    script(&world, "B.sh", "#Unused=1", &format!("touch {}", world.path("library/film")));
    world.configure("Extensions=B.sh\nDetailTarget=both\nDebugTarget=log");
    set_up(&world);
    let nzbget = Nzbget::start(&world);
    nzbget.download("Film", "", &[("film.mkv", 10)]);
    assert!(nzbget.call_with("configtemplates", json!([true])).to_string().contains("Get a link to the page"));

    assert!(press(&nzbget, "Doctor", json!([])).contains("B: it runs in the sandbox, as a confined process"));
    assert!(press(&nzbget, "Denials", json!([])).contains("nzbox grant B --allow-write"));
    wait_for_link(&world);
    let shown = press(&nzbget, "Page", json!([]));
    let link = shown.split_whitespace().find(|word| word.starts_with("http://")).expect(&shown);
    Visitor::follow(link).get("").expect(200);
    let logs = nzbget.log() + &nzbget.call_with("log", json!([0, 1000])).to_string();
    assert!(logs.contains("It works once") && !logs.contains(link.rsplit('=').next().unwrap()), "{logs}");
}

#[test]
fn no_link_is_shown_where_others_could_get_it() {
    let world = World::new();
    set_up(&world);
    let nzbget = Nzbget::start(&world);
    wait_for_link(&world);
    let (sound, own_copy) = (fs::read_to_string(&world.config).unwrap(), world.root.join("copy.conf"));
    fs::write(&own_copy, &sound).unwrap();
    let lie = json!([{"Name": "ConfigFile", "Value": own_copy}, {"Name": "RestrictedUsername", "Value": ""}]);
    for (line, why) in [("RestrictedUsername=guest", "restricted user"), ("DebugTarget=screen", "DebugTarget")] {
        fs::write(&world.config, format!("{sound}{line}\n")).unwrap();
        let shown = press(&nzbget, "Page", lie.clone());
        assert!(shown.contains(why) && !shown.contains("key="), "{shown}");
    }
    assert!(!world.nzbox(&["list"]).finish().expect_code(0).stdout.contains("nzbox"));
}

#[test]
fn a_restricted_user_counts_until_nzbget_has_forgotten_it() {
    let world = World::new();
    world.configure("RestrictedUsername=guest");
    set_up(&world);
    let nzbget = Nzbget::start(&world);
    wait_for_link(&world);
    world.configure("RestrictedUsername=");
    assert!(press(&nzbget, "Page", json!([])).contains("restricted user"));
}
