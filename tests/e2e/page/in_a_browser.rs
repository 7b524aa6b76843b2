//! What an operator does, and what a stranger's site or text could try.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::Stdio;

use serde_json::json;

use super::browser::{Browser, ENTER, STRANGERS_NAME, TAB};
use super::{serve, sorter, wait_for_link};
use crate::support::{CommandExt, Probe, World, full_snapshot, wait_for, write};

fn signed_in(world: &World) -> (Browser, String) {
    let (browser, link) = (Browser::start(), wait_for_link(world));
    browser.open(&link).wait_for("Latest runs");
    (browser, link.split_once("sign-in").unwrap().0.into())
}

#[test]
fn a_denial_is_allowed_the_next_run_succeeds_and_is_undone() {
    let world = World::new();
    let (film, moved) = (write(world.download.join("film.mkv"), "frames"), world.root.join("library/Film.mkv"));
    write(world.download.join("film.nfo"), "junk");
    fs::create_dir(world.root.join("library")).unwrap();
    let sorter = sorter(&world, json!([["remove", "$NZBPP_DIRECTORY/film.nfo"], ["rename", film, moved]]));
    let _page = serve(&world);
    let (browser, _) = signed_in(&world);
    browser.wait_for("Nothing needs you");

    world.launcher(&sorter).env("NZBPO_LIBRARY", world.path("library")).finish().expect_text("denied");
    browser.wait_for("Sorter was denied").wait_for(&format!("Read and change {} and all", world.path("library")));
    browser.click("Allow", "Granted.").wait_for("Nothing needs you");
    world.nzbox(&["grant", "Sorter"]).finish().expect_text(&format!("  --allow-write {}\n", world.path("library")));

    write(world.download.join("film.nfo"), "junk");
    let before = full_snapshot(&world.download, true, &[]);
    world.launcher(&sorter).finish().expect_code(93);
    assert!(moved.exists() && !film.exists());
    browser.click("2 changes", "What it changed");
    let trees = || {
        browser.evaluate("[...document.querySelectorAll('.tree')].map(it => [...it.querySelectorAll('.file:not(.folder)')].map(it => it.textContent))")
    };
    assert_eq!(trees(), json!([["film.mkvmoved", "film.nfodeleted"], ["Film.mkvmoved"]]));

    browser.click("Undo…", "This would make 2 changes");
    assert_eq!((trees(), moved.exists()), (json!([["Film.mkvmoved"], ["film.mkvmoved", "film.nforestored"]]), true));
    browser.click("Undo", "are undone");
    assert_eq!((full_snapshot(&world.download, true, &[]), moved.exists()), (before, false));
    browser.click("Redo…", "Redo this run?").click("Redo", "are back");
    assert_eq!((moved.exists(), browser.errors()), (true, json!([])));
}

#[test]
fn a_launchers_log_shows_as_it_grows() {
    let world = World::new();
    let go = world.root.join("go");
    let text = format!("echo first; until test -e {go:?}; do sleep 0.05; done; echo second; exit 93");
    let (script, _page) = (write(world.scripts.join("Slow.sh"), text), serve(&world));
    let (browser, _) = signed_in(&world);
    let mut run = world.launcher(&script).stdout(Stdio::null()).start();
    browser.click("Running", "first");
    assert!(!browser.text().contains("second"));
    write(go, "");
    browser.wait_for("second").wait_for("Success");
    assert_eq!(run.exit_code(), Some(93));
}

#[test]
fn markup_in_any_field_stays_text() {
    const MARKUP: &str = r#""'><img src=x onerror=alert(1)><b id=planted>&lt;"#;
    let world = World::new();
    let (inside, outside) = (world.download.join(MARKUP), world.root.join("library").join(MARKUP));
    let steps = json!([
        ["write", inside, ""],
        ["write", outside, ""],
        ["print", format!("{MARKUP}\u{202e}")],
        ["print", "[NZB] NZBPR_A=<i id=planted>"]
    ]);
    let asks = json!([{"allow": "read", "value": outside.join("asked"), "reason": MARKUP}]);
    let manifest =
        json!({"kind": "POST-PROCESSING", "about": MARKUP, "author": MARKUP, "version": MARKUP, "permissions": asks});
    let folder = world.add_probe(Probe::Sandboxed, "A<img onerror>", steps, manifest);
    write(world.scripts.join(format!("{MARKUP}.py")), "");
    world
        .nzbox(&["grant", "A<img onerror>", "--allow-read", &world.path(MARKUP), "--allow-env", "<b id"])
        .finish()
        .expect_code(0);
    let report = world.run(&folder, &["--name", MARKUP, "--category", MARKUP]).finish().json();
    let _page = serve(&world);
    let (browser, place) = signed_in(&world);

    let (name, id) = ("A%3Cimg+onerror%3E", report["id"].as_str().unwrap());
    let typed: String = form_urlencoded::byte_serialize(MARKUP.as_bytes()).collect();
    for view in
        ["", "extensions", "extension?name=N", "requests?name=N", "runs", "runs?q=T", "run?id=I", "undo?id=I", "doctor"]
            .into_iter()
            .chain(["grant?name=N&allow=read&value=/T", "run?id=T", "extension?name=T/", "runs?done=T&before=T&q=img"])
    {
        browser.open(&format!(
            "{place}{}",
            view.replace("=N", &format!("={name}")).replace("=I", &format!("={id}")).replace('T', &typed)
        ));
        let foreign =
            browser.evaluate("document.querySelectorAll('#planted, [onerror], main img, main script').length");
        let text = browser.text();
        assert!(foreign == 0 && !text.contains('\u{202e}'), "{view}: {text}");
        assert!(text.contains("<img src=x onerror=alert(1)>") || view.contains("before"), "{view}: {text}");
    }
    // Even markup that got through could do nothing.
    browser.open(&place);
    assert_eq!(
        browser.evaluate("(() => { try { document.body.innerHTML = '<b>' } catch (error) { return error.name } })()"),
        "TypeError"
    );
}

#[test]
fn a_spent_link_opens_nothing_and_a_browser_finds_its_own_session_again() {
    let world = World::new();
    let _page = serve(&world);
    let (link, browser) = (wait_for_link(&world), Browser::start());
    browser.open(&link).wait_for("Nothing needs you");
    Browser::start().open(&link).wait_for("used up, or too old");

    let address = link.split('/').take(3).collect::<Vec<_>>().join("/");
    browser.open(&address).wait_for("Nothing needs you").click("Sign out", "a link that works once");
    browser.open(&link).wait_for("used up, or too old");
}

#[test]
fn another_origin_can_neither_act_nor_read_nor_frame_even_if_it_knows_the_path() {
    let world = World::new();
    sorter(&world, json!([]));
    let _page = serve(&world);
    let (browser, place) = signed_in(&world);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (other, (sender, requests)) = (listener.local_addr().unwrap(), std::sync::mpsc::channel());
    let fields = [("name", "Sorter"), ("allow", "write"), ("value", "/library")]
        .map(|(name, value)| format!("<input name={name} value={value}>"));
    let trap = format!(
        "<iframe src='{place}'></iframe><form method=post action='{place}allow'>{}<button>Win</button></form>",
        fields.concat()
    );
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let mut request = vec![0; 8192];
            let _ = stream.read(&mut request).map(|_| sender.send(String::from_utf8_lossy(&request).into_owned()));
            let _ = write!(stream, "HTTP/1.0 200 OK\r\nContent-Type: text/html\r\n\r\n{trap}");
        }
    });

    browser.open(&format!("http://{other}/"));
    assert!(!requests.recv().unwrap().contains("nzbox="), "another port of the same host got the cookie");
    wait_for("the frame's refusal", || browser.errors().to_string().contains("frame-ancestors").then_some(()));
    assert_eq!(
        browser.evaluate(&format!("fetch('{place}', {{credentials: 'include'}}).then(() => 'read', () => 'refused')")),
        "refused"
    );
    browser.click("Win", "comes from another site");
    world.nzbox(&["grant", "Sorter"]).finish().expect_text("no grants");
    browser.open(&wait_for_link(&world).replace("127.0.0.1", STRANGERS_NAME)).wait_for("not a name of nzbox's page");
}

#[test]
fn it_works_by_keyboard_on_a_phone_and_in_the_dark() {
    let world = World::new();
    let long = world.root.join("library").join("Long.Name.".repeat(20));
    let sorter = sorter(&world, json!([["write", world.download.join("Name.".repeat(40)), ""], ["write", long, ""]]));
    let report = world.run(&sorter, &["--name", &"Film.".repeat(40)]).finish().json();
    let _page = serve(&world);
    let (browser, place) = signed_in(&world);
    let colour = || browser.evaluate("getComputedStyle(document.body).backgroundColor");
    let light = colour();
    browser.emulate("setEmulatedMedia", json!({"features": [{"name": "prefers-color-scheme", "value": "dark"}]}));
    assert_ne!(colour(), light);

    browser.emulate(
        "setDeviceMetricsOverride",
        json!({"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": true}),
    );
    let run = format!("run?id={}", report["id"].as_str().unwrap());
    for view in ["extensions", "extension?name=Sorter", "runs", &run, "doctor", ""] {
        assert_eq!(
            browser.open(&format!("{place}{view}")).evaluate("document.documentElement.scrollWidth"),
            360,
            "{view}"
        );
    }
    assert!((0..20).any(|_| (browser.press(TAB), browser.evaluate("document.activeElement.textContent")).1 == "Allow"));
    browser.press(ENTER);
    browser.wait_for("Granted.");
}
