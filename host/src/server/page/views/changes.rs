//! Changes to files as two trees, and what an undo or a redo would do.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use maud::{Markup, html};

use super::super::actions::direction;
use super::super::link;
use super::super::trees::trees;
use super::{View, frame, hidden, path_text, sentence, text};
use crate::base::text::{count, shown};
use crate::{Action, Change, Error, Host, Report, Result, run};

const MAX_ROWS: usize = 500;
/// Deeper folders share a row.
const MAX_DEPTH: usize = 8;

type Row<'a> = (&'a PathBuf, &'a Action);

/// `rows` are in order, and all lie below `above`.
fn branches(mut rows: &[Row], above: &Path, depth: usize) -> Markup {
    let mut items = Vec::new();
    while let [(first, _), ..] = rows {
        let top: PathBuf = first.components().take(above.components().count().max(1) + 1).collect();
        let alike =
            if depth < MAX_DEPTH { rows.iter().take_while(|(path, _)| path.starts_with(&top)).count() } else { 1 };
        let group;
        (group, rows) = rows.split_at(alike);
        let last = group[group.len() - 1].0;
        let shared = first.ancestors().find(|folder| last.starts_with(folder)).unwrap_or(first);
        // A single file is shown in its folder too.
        let is_far = group.len() == 1 && depth < MAX_DEPTH && shared != top;
        let own = shared.parent().filter(|_| is_far).unwrap_or(shared);
        let (action, inside) = if own == *first { (Some(*group[0].1), &group[1..]) } else { (None, group) };
        items.push(html! {
            li {
                span.file.(action.map_or("folder", Action::as_str)) {
                    span.name { (path_text(&shown(own.strip_prefix(above).unwrap_or(own)))) @if !inside.is_empty() { "/" } }
                    @if let Some(action) = action { span.mark { (action.as_str().replace('-', " ")) } }
                }
                @if !inside.is_empty() { (branches(inside, own, depth + 1)) }
            }
        });
    }
    html! { ul { @for item in items { (item) } } }
}

fn tree(title: &str, files: &BTreeMap<PathBuf, Action>) -> Markup {
    html! {
        div.tree {
            h3.caption { (title) }
            @if files.is_empty() { p.dim { "None of them is there." } }
            (branches(&files.iter().take(MAX_ROWS).collect::<Vec<_>>(), "".as_ref(), 0))
            @if files.len() > MAX_ROWS { p.dim { "And " (files.len() - MAX_ROWS) " more." } }
        }
    }
}

pub(super) fn before_and_after(changes: &[Change], exists: impl Fn(&Path) -> bool) -> Markup {
    let trees = trees(changes, exists);
    html! {
        div.trees { (tree("Before", &trees.before)) (tree("After", &trees.after)) }
        @for change in changes.iter().filter(|change| !change.reversible).take(20) { p.warning { (sentence(&change.to_string())) } }
    }
}

/// Short, and the same for the same steps.
pub(in super::super) fn describe_steps(foreseen: &Report) -> String {
    blake3::hash(format!("{:?}", foreseen.reverted).as_bytes()).to_hex()[..16].into()
}

/// `way` is `undo` or `redo`.
pub(super) fn preview(host: &Host, id: &str, way: &str) -> Result<View> {
    let (run, back) = (run::history::find(&host.0.home, id)?, link("run", &[("id", id)]));
    let foreseen = match run::foresee(&host.0.home, id, direction(way)) {
        Err(Error::Conflict(obstacles)) => Err(obstacles),
        other => Ok(other?),
    };
    let content = html! {
        h1 { (sentence(way)) " this run?" }
        @if let Some(run) = &run { p.dim { (text(&run.extension)) " on " a href=(back) { (text(&run.subject)) } } }
        @match foreseen {
            Ok(foreseen) => section.card {
                h2 { "This would make " (count(foreseen.reverted.len(), "change")) }
                (before_and_after(&foreseen.reverted, |path| path.symlink_metadata().is_ok()))
                @for warning in &foreseen.log { p.warning { (sentence(&warning.text)) } }
                p.dim { "You can take this back in turn. NZBGet is not told of it." }
                form.buttons method="post" action=(way) {
                    (hidden("id", id)) (hidden("steps", &describe_steps(&foreseen)))
                    button.primary #confirm { (sentence(way)) }
                    a.button href=(back) { "Cancel" }
                }
            },
            Err(obstacles) => section.card.bad role="alert" {
                h2 { "It cannot, because of what has changed since" }
                ul { @for obstacle in obstacles { li { (text(&obstacle)) } } }
                p.dim { "Nothing was touched. Put those back as they were, and try again." }
            },
        }
    };
    Ok(View { title: format!("{way} {id}"), tab: "runs", content })
}

/// For an undo or a redo that has something to say.
pub(in super::super) fn taken_back(report: &Report, is_finished: bool) -> Markup {
    let title = if is_finished { "It is done, with remarks" } else { "It has stopped on the way" };
    frame(
        title,
        Some("runs"),
        "",
        html! {
            h1 { (title) }
            @for entry in &report.log { p.warning { (sentence(&entry.text)) } }
            ul.card.plain { @for step in report.reverted.iter().take(MAX_ROWS) { li { (sentence(&step.to_string())) } } }
            p { a.button href=(link("run", &[("id", &report.id)])) { "Back to the run" } }
        },
    )
}
