//! What the page shows and does, by HTTP.

use std::fs;

use serde_json::json;

use super::{Visitor, serve, sorter};
use crate::support::{CommandExt, World, snapshot, write};

/// The value of the first hidden field with this name.
fn field<'a>(page: &'a str, name: &str) -> &'a str {
    page.split_once(&format!("name=\"{name}\" value=\"")).expect(page).1.split('"').next().unwrap()
}

#[test]
fn a_grant_with_a_warning_takes_a_tick_and_warns_as_the_command_line_does() {
    let world = World::new();
    sorter(&world, json!([]));
    let _page = serve(&world);
    let visitor = Visitor::sign_in(&world);
    for (allow, value) in
        [("rpc-admin", "config"), ("env", "NZBOP_SERVER1_PASSWORD"), ("rpc", "editqueue"), ("write", "/no/such")]
    {
        let page = visitor.get(&format!("grant?name=Sorter&allow={allow}&value={value}")).expect(200).text();
        let fields = [("name", "Sorter"), ("allow", allow), ("value", value)];
        visitor.post("allow", &fields).expect(if allow == "write" { 303 } else { 400 });
        let warned = world.nzbox(&["grant", "Sorter", &format!("--allow-{allow}"), value]).finish().stderr;
        assert!(
            !warned.is_empty() && warned.lines().all(|line| page.contains(&line["warning: ".len()..])),
            "{warned}\n{page}"
        );
        visitor.post("revoke", &fields).expect(303);
    }
    world.nzbox(&["grant", "Sorter"]).finish().expect_text("no grants");
    visitor.post("allow", &[("name", "Sorter"), ("sandbox", "native")]).expect(400);
    visitor.post("allow", &[("name", "Sorter"), ("allow", "read"), ("value", "relative")]).expect(400);
    visitor
        .post("allow", &[("name", "Sorter"), ("allow", "rpc-admin"), ("value", "config"), ("sure", "yes")])
        .expect(303);
    world.nzbox(&["grant", "Sorter"]).finish().expect_text("--allow-rpc-admin config");
}

#[test]
fn denials_are_grouped_and_go_when_they_are_granted_or_dismissed() {
    let world = World::new();
    let sorter = sorter(&world, json!([["write", world.path("library/film"), ""], ["read", world.config]]));
    (0..3).for_each(|_| _ = world.launcher(&sorter).finish());
    let _page = serve(&world);
    let visitor = Visitor::sign_in(&world);
    let page = visitor.get("").text();
    assert_eq!((page.matches("3 times").count(), page.matches(">Allow<").count()), (2, 1), "{page}");
    world.nzbox(&["grant", "Sorter", "--allow-write", "library"]).finish().expect_code(0);
    let page = visitor.get("").text();
    assert!(page.contains("1 thing needs you") && !page.contains(">Allow<"), "{page}");
    visitor.post("dismiss", &[("key", field(&page, "key"))]).expect(303);
    world.launcher(&sorter).finish();
    assert!(visitor.get("").text().contains("Nothing needs you"));
}

#[test]
fn runs_are_found_by_any_word_and_come_in_pages() {
    let world = World::new();
    let script = write(world.scripts.join("Say.sh"), "echo \"$NZBPO_WORDS\"; exit 93");
    for number in 0..53 {
        let words = format!("Words=line {}", if number == 1 { "ÜBER \"quoted\"" } else { "" });
        world.run(&script, &["--name", &format!("Film{number:02}"), "--option", &words]).finish().expect_code(0);
    }
    let _page = serve(&world);
    let visitor = Visitor::sign_in(&world);
    let found = |query: &str| visitor.get(&format!("runs?{query}")).expect(200).text();
    for query in ["q=film01", "q=%C3%BCber+LINE", "q=%22quoted"] {
        assert_eq!((found(query).matches("id=\"run-").count(), found(query).contains("Film01")), (1, true), "{query}");
    }
    assert!(found("q=exit_code").contains("No run has"));
    let first = found("");
    let older = found(&first.split_once("./runs?").unwrap().1.split('"').next().unwrap().replace("&amp;", "&"));
    assert_eq!([first, older].map(|page| page.matches("id=\"run-").count()), [50, 3]);
}

#[test]
fn a_dry_run_on_a_past_download_touches_nothing() {
    let world = World::new();
    write(world.download.join("film.nfo"), "junk");
    sorter(&world, json!([["remove", "$NZBPP_DIRECTORY/film.nfo"], ["var", "NZBPP_CATEGORY"]]));
    world
        .launcher(&write(world.root.join("other.sh"), "exit 93"))
        .env("NZBPP_CATEGORY", "Films")
        .finish()
        .expect_code(93);
    let (_page, before) = (serve(&world), snapshot(&world.download, true));
    let visitor = Visitor::sign_in(&world);
    let id = world.nzbox(&["history", "--json"]).finish().json()[0]["id"].as_str().unwrap().to_owned();
    assert!(visitor.get("extension?name=Sorter").text().contains(&format!("<option value=\"{id}\">Film")));
    let reply = visitor.post("dry-run", &[("name", "Sorter"), ("id", &id)]).expect(303);
    let page = visitor.get(&reply.header("location").unwrap()[2..]).expect(200).text();
    assert!(["What it would change", "film.nfo", "ok Films"].iter().all(|it| page.contains(it)), "{page}");
    assert_eq!(snapshot(&world.download, true), before);
    fs::remove_dir_all(&world.download).unwrap();
    assert!(visitor.post("dry-run", &[("name", "Sorter"), ("id", &id)]).expect(404).text().contains("is gone"));
}

#[test]
fn an_undo_does_only_what_was_shown() {
    let world = World::new();
    let note = world.download.join("note");
    let report = world.run(&sorter(&world, json!([["write", note, "new"]])), &[]).finish().json();
    let (_page, id) = (serve(&world), report["id"].as_str().unwrap());
    let visitor = Visitor::sign_in(&world);
    let preview = visitor.get(&format!("undo?id={id}")).text();
    visitor.post("undo", &[("id", id), ("steps", "other")]).expect(400);
    write(&note, "edited since");
    assert!(visitor.get(&format!("undo?id={id}")).text().contains("because of what has changed since"));
    visitor.post("undo", &[("id", id), ("steps", field(&preview, "steps"))]).expect(409);
    assert_eq!(fs::read_to_string(note).unwrap(), "edited since");
}

#[test]
fn no_log_is_left_behind_by_a_run_that_is_killed() {
    let world = World::new();
    let _page = serve(&world);
    let visitor = Visitor::sign_in(&world);
    let script = write(world.root.join("slow.sh"), "exec sleep 100");
    let run = world.launcher(&script).start();
    crate::support::wait_for("the run", || visitor.get("").text().contains("Running").then_some(()));
    drop(run);
    crate::support::wait_for("its end", || (!visitor.get("").text().contains("Running")).then_some(()));
    assert_eq!(world.home.join("page/live").read_dir().unwrap().count(), 0);
}
