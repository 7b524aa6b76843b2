//! The page's HTML. `maud` escapes every value, and [`text`] also shows what could reorder a stranger's words.

mod attention;
mod changes;
mod extensions;
mod grants;
mod runs;

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::SystemTime;

pub(super) use changes::{describe_steps, taken_back};
use maud::{DOCTYPE, Markup, html};

use super::{Fields, link};
use crate::store::home::Home;
use crate::store::pages::LIVE;
use crate::{Error, Host, Result, Runtime, printable};

const TABS: [(&str, &str); 4] =
    [("", "Attention"), ("extensions", "Extensions"), ("runs", "Runs"), ("doctor", "Doctor")];

/// What a view has to show.
struct View {
    title: String,
    tab: &'static str,
    content: Markup,
}

pub(super) fn show(host: &Host, name: &str, fields: &Fields) -> Result<Markup> {
    // Taken first, so that a change during the work is not missed.
    let stamp = stamp(&host.0.home);
    let View { title, tab, content } = match name {
        "" => attention::attention(host)?,
        "doctor" => attention::doctor(host)?,
        "extensions" => extensions::all(host)?,
        "extension" => extensions::one(host, fields)?,
        "requests" => extensions::requests(host, fields)?,
        "grant" => grants::confirmation(host, fields)?,
        "runs" => runs::all(host, fields)?,
        "run" => runs::one(host, fields.get("id"))?,
        "undo" | "redo" => changes::preview(host, fields.get("id"), name)?,
        _ => return Err(Error::NotFound("there is no such page".into())),
    };
    let done = match fields.get("done") {
        "allowed" => Some("Granted. It holds from the extension's next run."),
        "revoked" => Some("Revoked. It holds from the extension's next run."),
        "dismissed" => Some("Dismissed. It is still refused, and its runs still show it."),
        "undone" => Some("The run's changes are undone."),
        "redone" => Some("The run's changes are back."),
        _ => None,
    };
    Ok(frame(
        &title,
        Some(tab),
        &stamp,
        html! { @if let Some(done) = done { p.done role="status" { (done) } } (content) },
    ))
}

/// It changes when a run begins, logs or ends, and when a grant does.
pub(super) fn stamp(home: &Home) -> String {
    let live = home.join(LIVE).read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let files = ["history/runs-0.jsonl", "grants.json", "page/dismissed.json"].map(|name| home.join(name));
    let mark = |file: PathBuf| file.metadata().ok().map(|it| (it.ino(), it.len(), it.mtime(), it.mtime_nsec()));
    let live = live.map(|file| (crate::store::pages::is_held(&file), mark(file)));
    let marks = format!("{:?}{:?}", files.map(mark), live.collect::<Vec<_>>());
    blake3::hash(marks.as_bytes()).to_hex()[..16].into()
}

fn document(title: &str, body: Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="color-scheme" content="light dark";
                title { (printable(title)) " · nzbox" }
                link rel="icon" href="icon.svg";
                link rel="stylesheet" href="page.css";
                script src="page.js" defer {}
            }
            body { (body) }
        }
    }
}

fn frame(title: &str, tab: Option<&str>, stamp: &str, content: Markup) -> Markup {
    document(
        title,
        html! {
            a.skip href="#main" { "Skip to the content" }
            header.top {
                a.brand href="./" { img src="icon.svg" alt="" width="26" height="26"; "nzbox" }
                nav aria-label="Sections" {
                    @for (name, label) in TABS {
                        a href=(link(name, &[])) aria-current=[(tab == Some(name)).then_some("page")] { (label) }
                    }
                }
                form method="post" action="sign-out" { button.quiet { "Sign out" } }
            }
            p #offline hidden role="status" { "nzbox does not answer, so this may be out of date." }
            main #main data-stamp=(stamp) { (content) }
        },
    )
}

fn alone(content: Markup) -> Markup {
    document("Sign in", html! { main.alone { img src="icon.svg" alt="" width="48" height="48"; (content) } })
}

pub(super) fn signing_in(key: &str) -> Markup {
    alone(html! {
        h1 { "Sign in to nzbox" }
        form #sign-in method="post" action="sign-in" { (hidden("key", key)) button.primary { "Sign in" } }
    })
}

pub(super) fn signed_out(is_link_spent: bool) -> Markup {
    alone(html! {
        h1 #signed-out { @if is_link_spent { "This link is used up, or too old" } @else { "Sign in to nzbox" } }
        p { "You sign in with a link that works once. To get one, press " b { "Get a link to the page" } " in NZBGet, under Settings > nzbox." }
        p { "Or run " code { "nzbox page" } " where NZBGet runs." }
    })
}

pub(super) fn failure(error: &Error) -> Markup {
    let message = error.to_string();
    frame(
        "That did not work",
        None,
        "",
        html! {
            h1 { "That did not work" }
            div.card.bad role="alert" { @for line in message.lines() { p { (sentence(line.trim())) } } }
            p { a href="./" { "Back to the start" } }
        },
    )
}

/// Words that may be a stranger's.
fn text(words: &str) -> Markup {
    html! { bdi { (printable(words)) } }
}

/// The same, with a chance to break the line after each slash.
fn path_text(path: &str) -> Markup {
    html! { bdi { @for part in printable(path).split_inclusive('/') { (part) wbr; } } }
}

/// One of nzbox's messages, which start in lower case.
fn sentence(message: &str) -> Markup {
    let is_word =
        message.split(' ').next().is_some_and(|it| it != "nzbox" && it.bytes().all(|byte| byte.is_ascii_lowercase()));
    match message.split_at_checked(1).filter(|_| is_word) {
        Some((first, rest)) => text(&(first.to_uppercase() + rest)),
        None => text(message),
    }
}

fn hidden(name: &str, value: &str) -> Markup {
    html! { input type="hidden" name=(name) value=(value); }
}

/// The script turns it into the browser's own time.
fn time(when: SystemTime) -> Markup {
    let when = jiff::Zoned::try_from(when).unwrap_or_default();
    html! { time datetime=(when.timestamp()) { (when.strftime("%F %R")) } }
}

fn runtime_badge(runtime: Runtime) -> Markup {
    let (tone, label) = match runtime {
        Runtime::Wasm => ("good", "WebAssembly"),
        Runtime::Python => ("good", "Python on WebAssembly"),
        Runtime::Confined => ("good", "Confined process"),
        Runtime::Native => ("bad", "Not sandboxed"),
    };
    html! { span.badge.(tone) { (label) } }
}

fn extension_link(name: &str) -> Markup {
    html! { a href=(link("extension", &[("name", name)])) { (text(name)) } }
}
