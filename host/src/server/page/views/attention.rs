//! What needs the operator: denials, and the doctor's findings.

use maud::{Markup, html};

use super::super::link;
use super::grants::Subject;
use super::{View, extension_link, hidden, runs, sentence, text};
use crate::base::text::count;
use crate::install::doctor::{Finding, Severity, examine};
use crate::run::{self, Outstanding};
use crate::{Host, Result};

const MAX_DENIALS: usize = 30;
const LATEST_RUNS: usize = 6;

pub(super) fn attention(host: &Host) -> Result<View> {
    let (denials, latest) = (run::outstanding(&host.0)?, run::search(&host.0.home, "", None, LATEST_RUNS)?);
    let mut problems = examine(&host.0)?;
    let is_native = |it: &&Finding| it.severity == Severity::Note && it.topic == "extension";
    let native: Vec<_> = problems.iter().filter(is_native).filter_map(|finding| finding.extension.clone()).collect();
    problems.retain(|finding| finding.severity == Severity::Problem);
    let waiting = denials.len() + problems.len();
    let content = html! {
        div #waiting data-live data-steady {
            @if waiting == 0 {
                div.calm { span.tick aria-hidden="true" {} div { h1 { "Nothing needs you" } p.dim { "No denial is waiting, and the doctor finds no problem." } } }
            } @else {
                h1 { (count(waiting, "thing")) @if waiting == 1 { " needs you" } @else { " need you" } }
                @for denial in denials.iter().take(MAX_DENIALS) { (denial_card(host, denial)) }
                @if denials.len() > MAX_DENIALS { p.dim { (denials.len() - MAX_DENIALS) " older denials come up as you deal with these." } }
                @if !problems.is_empty() { h2 { "The doctor's findings" } (findings(&problems)) }
            }
            @if !native.is_empty() {
                p.dim { "Not sandboxed: " @for (at, name) in native.iter().enumerate() { @if at > 0 { ", " } (extension_link(name)) } }
            }
        }
        section #latest data-live {
            div.row { h2 { "Latest runs" } a href=(link("runs", &[])) { "All runs" } }
            (runs::list(&run::running(&host.0.home), &latest, "No extension has run yet. Each run appears here as it starts."))
        }
    };
    Ok(View {
        title: if waiting == 0 { "Attention".into() } else { format!("({waiting}) Attention") },
        tab: "",
        content,
    })
}

fn denial_card(host: &Host, Outstanding { extension, denial, run, subject, times, key }: &Outstanding) -> Markup {
    let dismiss = html! {
        form method="post" action="dismiss" { (hidden("key", key)) button id={ "dismiss-" (key) } { "Dismiss" } }
    };
    html! {
        article.card.denial {
            h2 { (extension_link(extension)) " was denied " (text(&denial.what)) }
            p.dim {
                @if *times > 1 { (count(*times, "time")) ", the latest in " } @else { "In " }
                a href=(link("run", &[("id", run)])) { @if subject.is_empty() { "a run" } @else { "its run on " (text(subject)) } }
            }
            (Subject { host, name: extension, from: "", id: key }.remedy(denial, dismiss))
        }
    }
}

fn findings(findings: &[Finding]) -> Markup {
    html! {
        ul.card.findings {
            @for finding in findings {
                @let (tone, label) = match finding.severity {
                    Severity::Problem => ("bad", "Problem"),
                    Severity::Note => ("odd", "Note"),
                    Severity::Ok => ("good", "Fine"),
                };
                li {
                    span.badge.(tone) { (label) }
                    div {
                        p { @if let Some(name) = &finding.extension { (extension_link(name)) ": " (text(&finding.text)) } @else { (sentence(&finding.text)) } }
                        @if let Some(fix) = &finding.fix {
                            p.dim { "Fix: " @if fix.starts_with("nzbox ") { code { (text(fix)) } } @else { (text(fix)) } }
                        }
                    }
                }
            }
        }
    }
}

pub(super) fn doctor(host: &Host) -> Result<View> {
    let mut all = examine(&host.0)?;
    all.sort_by_key(|finding| finding.severity);
    let problems = all.iter().filter(|finding| finding.severity == Severity::Problem).count();
    let content = html! {
        h1 { @if problems == 0 { "The doctor finds no problem" } @else { "The doctor finds " (count(problems, "problem")) } }
        p.dim { "How NZBGet would really start each extension, and what the sandbox rests on." }
        (findings(&all))
    };
    Ok(View { title: "Doctor".into(), tab: "doctor", content })
}
