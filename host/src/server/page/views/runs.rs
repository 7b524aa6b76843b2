//! The list of runs, and one run in full.

use maud::{Markup, html};

use super::super::{Fields, link};
use super::grants::Subject;
use super::{View, changes, extension_link, runtime_badge, sentence, text, time};
use crate::base::text::{count, quoted};
use crate::run;
use crate::{Abort, Error, Fate, Grants, Host, Outcome, Report, Result};

const RUNS_ON_A_PAGE: usize = 50;

fn outcome(run: &Report, is_running: bool) -> Markup {
    let (tone, label) = match run.outcome {
        _ if is_running => ("live", "Running"),
        Outcome::Success => ("good", "Success"),
        Outcome::Failure => ("bad", "Failure"),
        Outcome::ParCheck => ("odd", "Par-check"),
        Outcome::None => ("", "Skipped"),
    };
    html! { span.badge.(tone) { (label) } }
}

fn fate(fate: Fate) -> Option<String> {
    match fate {
        Fate::Kept => None,
        Fate::Simulated => Some("dry run".into()),
        fate => Some(fate.as_str().replace('-', " ")),
    }
}

fn subject(run: &Report) -> Markup {
    if run.subject.is_empty() {
        html! { "A " (run.kind) " event" }
    } else {
        text(&run.subject)
    }
}

pub(super) fn list(running: &[Report], ended: &[Report], when_empty: &str) -> Markup {
    let running = running.iter().filter(|run| !ended.iter().any(|it| it.id == run.id));
    let runs: Vec<_> = running.map(|run| (run, true)).chain(ended.iter().map(|run| (run, false))).collect();
    let notes = |run: &Report| {
        let counts =
            [(run.changes.len(), "change"), (run.denied.len(), "denial")].into_iter().filter(|(number, _)| *number > 0);
        counts.map(|(number, thing)| count(number, thing)).chain(fate(run.fate)).collect::<Vec<_>>().join(", ")
    };
    html! {
        @if runs.is_empty() { p.card.dim { (when_empty) } } @else {
            ul.card.runs {
                @for (run, is_running) in runs {
                    li { a id={ "run-" (run.id) } href=(link("run", &[("id", &run.id)])) {
                        (outcome(run, is_running))
                        span.what { b { (text(&run.extension)) } " " (subject(run)) }
                        span.notes.dim { (notes(run)) }
                        (time(run.started))
                    } }
                }
            }
        }
    }
}

pub(super) fn all(host: &Host, fields: &Fields) -> Result<View> {
    let (home, words, before) = (&host.0.home, fields.get("q").trim(), fields.all("before").next());
    let running = if words.is_empty() && before.is_none() { run::running(home) } else { Vec::new() };
    let mut runs = run::search(home, words, before, RUNS_ON_A_PAGE + 1)?;
    let has_more = runs.drain(runs.len().min(RUNS_ON_A_PAGE)..).len() > 0;
    let content = html! {
        h1 { "Runs" }
        form.inline role="search" action="runs" {
            input #search type="search" name="q" value=(words) aria-label="Search the runs" placeholder="A download, a file, or words from a log";
            button { "Search" }
        }
        section #runs data-live {
            (list(&running, &runs, if words.is_empty() { "No extension has run yet." } else { "No run has all of those words." }))
            @if let Some(last) = runs.last().filter(|_| has_more) {
                p { a.button #older href=(link("runs", &[("q", words), ("before", &last.id)])) { "Older runs" } }
            }
        }
    };
    Ok(View { title: "Runs".into(), tab: "runs", content })
}

pub(super) fn one(host: &Host, id: &str) -> Result<View> {
    let home = &host.0.home;
    // In this order, a run that ends meanwhile is found in one or the other.
    let (running, ended) = (run::running(home).into_iter().find(|run| run.id == id), run::history::find(home, id)?);
    let is_running = ended.is_none() && running.is_some();
    let run = ended.or(running).ok_or_else(|| Error::NotFound(format!("no run has the id {}", quoted(id))))?;
    let (grants, ways) = (host.grants(&run.extension)?, run::ways_back(home, id));
    let about = Subject { host, name: &run.extension, from: "run", id };
    let more = match run.abort {
        Some(Abort::Limit { limit, value })
            if !grants.limits().any(|(set, to)| set == limit && (to == 0 || to > value)) =>
        {
            Some(Grants::default().set_limit(limit, value.saturating_mul(2)).clone())
        }
        _ => None,
    };
    let content = html! {
        div #summary data-live data-steady {
            h1 { (subject(&run)) }
            p.facts {
                (outcome(&run, is_running)) (runtime_badge(run.runtime))
                @if let Some(fate) = fate(run.fate) { span.badge.odd { (sentence(&fate)) } }
                (extension_link(&run.extension)) (time(run.started))
                @if !is_running { span.dim { (format!("{:.0?}", run.duration)) } }
            }
            @if let Some(abort) = &run.abort {
                div.card.bad { p { (sentence(&abort.to_string())) } @if let Some(more) = more { (about.offer(&more, html! {})) } }
            }
            @for denial in &run.denied {
                article.card.denial[!denial.is_lifted_by(&grants)] {
                    div.row { h2 { "Denied " (text(&denial.what)) } @if denial.is_lifted_by(&grants) { span.badge.good { "Granted since" } } }
                    @if !denial.is_lifted_by(&grants) { (about.remedy(denial, html! {})) }
                }
            }
            @if !run.changes.is_empty() || !ways.is_empty() {
                section.card {
                    div.row {
                        h2 { @if run.fate == Fate::Simulated { "What it would change" } @else { "What it changed" } }
                        div.buttons { @for way in ways { a.button id=(way) href=(link(way, &[("id", id)])) { (sentence(way)) "…" } } }
                    }
                    (changes::before_and_after(&run.changes, |_| true))
                }
            } @else if !is_running {
                p.dim { @if run.runtime.is_sandboxed() { "It changed no file." } @else { "Outside the sandbox, nzbox does not see what an extension changes." } }
            }
            @for (title, lines) in [("What it asked of NZBGet", run.directives.iter().map(ToString::to_string).collect()), ("What it contacted", run.contacted.clone())] {
                @if !lines.is_empty() { section.card { h2 { (title) } ul.plain { @for line in lines { li { code { (text(&line)) } } } } } }
            }
        }
        h2 #log-title { "Log" }
        ol #log .card.log data-live tabindex="0" aria-labelledby="log-title" {
            @for entry in &run.log { li.(entry.level) { span.level { (entry.level) } (text(&entry.text)) } }
            @if run.log.is_empty() { li.detail { span.level {} "It has logged nothing." } }
            @if run.omitted > 0 { li.detail { span.level {} (run.omitted) " more lines or changes are left out." } }
        }
    };
    Ok(View { title: format!("{} · {}", run.extension, run.subject), tab: "runs", content })
}
