//! The extensions, each with its sandbox and its grants.

use std::collections::HashSet;

use maud::{Markup, html};

use super::super::{Fields, link};
use super::grants::{Subject, label, one_by_one};
use super::{View, extension_link, hidden, runs, runtime_badge, sentence, text};
use crate::base::text::shown;
use crate::dispatch::{self, Outlook};
use crate::install::daemon::Nzbget;
use crate::policy::GrantStore;
use crate::run::{self, history};
use crate::{Capability, Extension, Grants, Host, Kind, Result, Runtime, printable};

const MAX_DOWNLOADS: usize = 30;
/// How far back downloads, and an extension's own runs, are looked for.
const RUNS_LOOKED_AT: usize = 300;

/// A daemon that has not been reloaded goes by its earlier config.
fn outlooks(host: &Host, extensions: &[Extension]) -> Result<Vec<Outlook>> {
    let (setup, store) = (Nzbget::of(&host.0.setup().config).setup(&host.0), GrantStore::load(&host.0.home)?);
    Ok(extensions.iter().map(|extension| dispatch::outlook(&host.0, &setup, extension, &store)).collect())
}

fn as_nzbget_runs_it(outlook: &Outlook) -> Runtime {
    outlook.daemon_runtime.unwrap_or(outlook.runtime)
}

pub(super) fn all(host: &Host) -> Result<View> {
    let (catalog, store) = (host.catalog(), GrantStore::load(&host.0.home)?);
    let outlooks = outlooks(host, catalog.extensions())?;
    let content = html! {
        h1 { "Extensions" }
        @if outlooks.is_empty() { p.card.dim { "The script folder has none. Add one with " code { "nzbox install" } ", or in NZBGet's Extension Manager." } }
        div.grid {
            @for (extension, outlook) in catalog.extensions().iter().zip(&outlooks) {
                @let (runtime, grants) = (as_nzbget_runs_it(outlook), one_by_one(&store.for_extension(extension).0));
                article.card {
                    div.row { h2 { (extension_link(extension.name())) } (runtime_badge(runtime)) }
                    p.dim.clipped { (text(&extension.manifest().about)) }
                    ul.plain.small {
                        @if !runtime.is_sandboxed() { li { "It has all of NZBGet's rights and passwords" } }
                        @else if grants.is_empty() { li { "It reaches the download, and nothing else" } }
                        @else { @for (_, words) in grants { li { (words) } } }
                    }
                    @if !outlook.warnings.is_empty() { p.warning.small { (sentence(&outlook.warnings[0])) } }
                }
            }
        }
        @if !catalog.skipped().is_empty() {
            h2 { "Passed over" }
            ul.card.plain { @for it in catalog.skipped() { li { code { (text(&shown(&it.path))) } ": " (text(&it.reason)) } } }
        }
    };
    Ok(View { title: "Extensions".into(), tab: "extensions", content })
}

pub(super) fn one(host: &Host, fields: &Fields) -> Result<View> {
    let (spelled, store) = (fields.get("name"), GrantStore::load(&host.0.home)?);
    let found = match host.extension(spelled) {
        // A fylr plugin, or one that was run by hand from elsewhere.
        Err(_) if crate::manifest::check_name(spelled.strip_prefix("fylr:").unwrap_or(spelled)).is_ok() => None,
        found => Some(found?),
    };
    let name = found.as_ref().map_or(spelled, Extension::name);
    let grants = found.as_ref().map_or_else(|| store.by_name(name), |it| store.for_extension(it).0);
    let outlook = outlooks(host, found.as_slice())?.pop();
    let (subject, mut latest) =
        (Subject { host, name, from: "extension", id: "" }, run::search(&host.0.home, name, None, 50)?);
    latest.retain(|run| run.extension == name);
    latest.truncate(5);
    let content = html! {
        div.row { h1 { (text(name)) } @if let Some(outlook) = &outlook { (runtime_badge(as_nzbget_runs_it(outlook))) } }
        @match &found {
            Some(extension) => p.dim { (text(&extension.manifest().about)) br; code { (text(&shown(extension.path()))) } },
            None => p.warning { "No extension in the script folder has this name. Its grants hold for any that takes the name." },
        }
        @for warning in outlook.iter().flat_map(|it| &it.warnings) { p.warning { (sentence(warning)) } }
        (grants_card(subject, &grants, found.is_some()))
        @if let Some((extension, outlook)) = found.as_ref().zip(outlook.as_ref()) {
            @if !extension.is_wasm() { (sandbox_card(extension, outlook.runtime)) }
            @if extension.handles(Kind::Post) { (dry_run_card(host, extension, outlook.runtime)?) }
        }
        div.row { h2 { "Its latest runs" } a href=(link("runs", &[("q", name)])) { "Search all" } }
        (runs::list(&[], &latest, "It has not run lately."))
    };
    Ok(View { title: name.into(), tab: "extensions", content })
}

fn grants_card(subject: Subject, grants: &Grants, is_found: bool) -> Markup {
    let grants = one_by_one(grants);
    html! {
        section.card {
            div.row { h2 { "Grants" } @if is_found { a href=(link("requests", &[("name", subject.name)])) { "What does it ask for?" } } }
            @if grants.is_empty() { p.dim { "It has none. In the sandbox it reaches the download, and nothing else." } }
            ul.lines {
                @for (grant, words) in grants {
                    li { span { (words) } form method="post" action="revoke" { (subject.fields(&grant)) button { "Revoke" } } }
                }
            }
            form.inline action="grant" {
                (hidden("name", subject.name))
                select name="allow" aria-label="Kind of grant" { @for it in Capability::ALL { option value=(it) { (label(*it)) } } }
                input name="value" required aria-label="Path, host and port, method or variable" placeholder="/library, or example.org:443" autocapitalize="off" spellcheck="false";
                button { "Add…" }
            }
        }
    }
}

fn sandbox_card(extension: &Extension, runtime: Runtime) -> Markup {
    let choices = [
        (Runtime::Python, "sandbox", "WebAssembly", "The strongest. It cannot start programs."),
        (Runtime::Confined, "confine", "Confined process", "It can start programs such as unrar."),
        (Runtime::Native, "native", "No sandbox", "It has all of NZBGet's rights and passwords."),
    ];
    html! {
        section.card {
            h2 { "Sandbox" }
            ul.lines {
                @for (kind, word, name, about) in &choices[usize::from(!extension.is_python())..] {
                    li {
                        span { b { (name) } " " span.dim { (about) } }
                        @if *kind == runtime { span.badge { "In use" } }
                        @else { a.button href=(link("grant", &[("name", extension.name()), ("sandbox", word)])) aria-label={ "Use " (name) } { "Use…" } }
                    }
                }
            }
        }
    }
}

fn dry_run_card(host: &Host, extension: &Extension, runtime: Runtime) -> Result<Markup> {
    let mut seen = HashSet::new();
    let mut past =
        if runtime.is_process() { Vec::new() } else { history::read(&host.0.home, RUNS_LOOKED_AT, |_| true)? };
    past.retain(|run| {
        run.download.as_ref().is_some_and(|it| seen.insert(it.directory.clone()) && it.directory.is_dir())
    });
    Ok(html! {
        section.card {
            h2 { "Dry run" }
            @if runtime.is_process() { p.dim { "Only WebAssembly can have one. A process needs real files." } }
            @else if past.is_empty() { p.dim { "None of the latest downloads is still in its folder." } }
            @else {
                p.dim { "See what it would do to a past download. No file is touched, and nothing is sent." }
                form.inline method="post" action="dry-run" {
                    (hidden("name", extension.name()))
                    select name="id" aria-label="Download" { @for run in past.iter().take(MAX_DOWNLOADS) { option value=(run.id) { (printable(&run.subject)) } } }
                    button #dry-run { "Try it" }
                }
            }
        }
    })
}

/// This runs a script's imports in the sandbox, which may take a while.
pub(super) fn requests(host: &Host, fields: &Fields) -> Result<View> {
    let extension = host.extension(fields.get("name"))?;
    // Outside the sandbox it would need nothing.
    let mut sandbox = Grants::default();
    if !outlooks(host, std::slice::from_ref(&extension))?[0].runtime.is_sandboxed() {
        sandbox.set_sandbox(true);
    }
    let checked = dispatch::check(&run::Session::new(&host.0), &extension, &sandbox)?;
    let subject = Subject { host, name: extension.name(), from: "extension", id: "" };
    let content = html! {
        h1 { "What " (extension_link(extension.name())) " asks for" }
        p.dim { "This comes from its manifest, its options and its code. Its author can make it say anything." }
        @for remark in checked.problems.iter().chain(&checked.warnings) { p.warning { (sentence(remark)) } }
        @if checked.requests.is_empty() { p.card { "It asks for nothing." } }
        @for request in &checked.requests {
            @let grants = request.value.as_ref().and_then(|value| Grants::default().allow(request.allow, value).ok().cloned());
            article.card {
                div.row {
                    h2 { (label(request.allow)) " " (text(request.value.as_deref().unwrap_or("what an option names, which is not set"))) }
                    @if request.is_granted { span.badge.good { "Granted" } }
                }
                p { "Why: " (text(&request.reason)) }
                @if let Some(grants) = grants.filter(|_| !request.is_granted) { (subject.offer(&grants, html! {})) }
            }
        }
    };
    Ok(View { title: format!("What {} asks for", extension.name()), tab: "extensions", content })
}
