//! The lines that nzbget.conf needs, and how they are taken out again after NZBGet has rewritten the file.

use std::net::SocketAddr;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::base::os_text;
use crate::config::edit::ConfigText;

const OVERRIDE: &str = "ShellOverride";
const TASK_FIELDS: [&str; 6] = ["Time", "WeekDays", "Command", "Param", "DownloadRate", "Process"];
const PAGE_COMMAND: &str = " serve --page-only ";

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Additions {
    /// Such as `.py=/app/nzbox`. They stand before the operator's own, which nzbox goes on using as interpreters.
    pub(crate) overrides: Vec<String>,
    /// Whether the line itself is new.
    has_made_line: bool,
    /// Whether a task starts the page.
    pub(super) has_task: bool,
    /// Where that listens, and how browsers reach it.
    pub(crate) page: PageTask,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct PageTask {
    pub(crate) listen: Option<SocketAddr>,
    pub(crate) url: Option<String>,
}

/// NZBGet knows only single quotes, and doubles one that is meant.
fn task_word(word: &str) -> String {
    if word.contains([' ', '\'']) { format!("'{}'", word.replace('\'', "''")) } else { word.into() }
}

impl PageTask {
    pub(super) fn command(&self, program: &Path, config: &Path) -> String {
        let [program, config] = [program, config].map(|path| task_word(&os_text::encode(path)));
        let mut command = format!("{program}{PAGE_COMMAND}--config {config}");
        command.extend(self.listen.map(|address| format!(" --page-listen {address}")));
        command.extend(self.url.as_deref().map(|url| format!(" --page-url {}", task_word(url))));
        command
    }
}

fn has_task(text: &ConfigText, number: usize) -> bool {
    TASK_FIELDS.iter().any(|field| text.get(&format!("Task{number}.{field}")).is_some())
}

/// NZBGet reads tasks up to the first number that is missing.
fn free_task(text: &ConfigText) -> usize {
    (1..).find(|number| !has_task(text, *number)).unwrap_or(1)
}

pub(super) fn page_task(text: &ConfigText) -> Option<usize> {
    (1..free_task(text))
        .find(|number| text.get(&format!("Task{number}.Param")).is_some_and(|it| it.contains(PAGE_COMMAND)))
}

/// A task that a gap in the numbers hides from NZBGet, and that a new one would bring to life.
pub(super) fn dormant_task(text: &ConfigText) -> Option<usize> {
    Some(free_task(text) + 1).filter(|next| page_task(text).is_none() && has_task(text, *next))
}

fn remove_page_task(text: &mut ConfigText) {
    let (Some(own), end) = (page_task(text), free_task(text)) else { return };
    for field in TASK_FIELDS.iter().rev() {
        text.remove(&format!("Task{own}.{field}"));
        (own + 1..end)
            .for_each(|later| text.rename(&format!("Task{later}.{field}"), &format!("Task{}.{field}", later - 1)));
    }
}

/// A problem and its fix, if NZBGet passes the line over.
pub(crate) fn unread_override(text: &ConfigText) -> Option<(String, &'static str)> {
    let problem = "NZBGet does not read the config's line for ShellOverride, which has a space beside that name";
    text.has_spaces_around(OVERRIDE).then(|| (problem.into(), "Take the space out"))
}

/// The keys of the options by which NZBGet starts nzbox.
pub(crate) fn lines_with_nzbox(text: &ConfigText) -> Vec<String> {
    let mut entries = crate::base::text::list(text.get(OVERRIDE).unwrap_or_default());
    let overrides = entries.any(|entry| entry.ends_with("nzbox")).then(|| OVERRIDE.into());
    overrides.into_iter().chain(page_task(text).map(|number| format!("Task{number}.Param"))).collect()
}

impl Additions {
    fn others_overrides(&self, text: &ConfigText) -> String {
        let (mut own, mut others) = (self.overrides.clone(), String::new());
        for entry in text.get(OVERRIDE).unwrap_or_default().split_inclusive([',', ';']) {
            // Each only once, since the operator may have the same further on.
            match own.iter().position(|own| own == entry.trim_end_matches([',', ';']).trim()) {
                Some(at) if entry.ends_with([',', ';']) => _ = own.remove(at),
                Some(_) => _ = others.pop(),
                None => others += entry,
            }
        }
        others.trim().into()
    }

    pub(super) fn removed_from(&self, text: &ConfigText) -> ConfigText {
        let (mut text, others) = (text.clone(), self.others_overrides(text));
        if self.has_task {
            remove_page_task(&mut text);
        }
        match text.get(OVERRIDE) {
            Some(_) if others.is_empty() && self.has_made_line => text.remove(OVERRIDE),
            Some(_) => text.set(OVERRIDE, &others),
            None => {}
        }
        text
    }

    /// The text with these `overrides` in place of the earlier ones, and with the page's task or without.
    pub(super) fn replaced_in(
        &self,
        text: &ConfigText,
        overrides: &[String],
        task: Option<&str>,
    ) -> (ConfigText, Self) {
        let (mut new, others) = (text.clone(), self.others_overrides(text));
        let is_first_already = |wanted: &&String| {
            let ending = wanted.split_inclusive('=').next().unwrap_or_default();
            crate::base::text::list(&others).find(|entry| entry.starts_with(ending)) == Some(wanted)
        };
        let overrides: Vec<_> = overrides.iter().filter(|it| !is_first_already(it)).cloned().collect();
        let value: Vec<_> = overrides.iter().cloned().chain(Some(others).filter(|it| !it.is_empty())).collect();
        if !value.is_empty() || text.get(OVERRIDE).is_some() {
            new.set(OVERRIDE, &value.join(","));
        }
        match (task, page_task(text)) {
            (Some(command), Some(number)) if self.has_task => new.set(&format!("Task{number}.Param"), command),
            (Some(command), None) if dormant_task(text).is_none() => {
                for (field, value) in [("Time", "*"), ("Command", "Process"), ("Param", command)] {
                    new.set(&format!("Task{}.{field}", free_task(text)), value);
                }
            }
            (None, Some(_)) if self.has_task => remove_page_task(&mut new),
            _ => {}
        }
        // One that the operator has written stays theirs.
        let has_task = task.is_some() && (self.has_task || page_task(text).is_none());
        let has_made_line = text.get(OVERRIDE).is_none();
        (new, Self { overrides, has_made_line, has_task, page: self.page.clone() })
    }

    pub(super) fn absorb(&mut self, later: Self) {
        let new: Vec<_> = later.overrides.into_iter().filter(|entry| !self.overrides.contains(entry)).collect();
        self.overrides.extend(new);
        self.has_made_line |= later.has_made_line;
        self.has_task |= later.has_task;
        self.page = later.page;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const TASK: &str = "/nzbox serve --page-only --config /c";

    fn set_up(text: &str, known: &mut Additions) -> String {
        let (new, added) = known.replaced_in(
            &ConfigText::parse(text.as_bytes()).unwrap(),
            &[".py=/nzbox".into(), ".sh=/nzbox".into()],
            Some(TASK),
        );
        known.absorb(added);
        String::from_utf8(new.to_bytes()).unwrap()
    }

    fn revert(text: &str, known: &Additions) -> String {
        String::from_utf8(known.removed_from(&ConfigText::parse(text.as_bytes()).unwrap()).to_bytes()).unwrap()
    }

    #[test]
    fn what_the_operator_has_saved_since_stays() {
        let mut known = Additions::default();
        let saved = set_up("ShellOverride=.py=/venv/python\n", &mut known).replace("python", "python; .rb=ruby")
            + "Task1.WeekDays=\nTask2.Time=3:00\nTask2.Command=PauseDownload\n";
        let expected = "ShellOverride=.py=/venv/python; .rb=ruby\nTask1.Time=3:00\nTask1.Command=PauseDownload\n";
        assert_eq!(revert(&saved, &known), expected);
    }

    #[test]
    fn a_task_behind_a_gap_is_not_brought_to_life() {
        assert!(!set_up("Task2.Command=PauseDownload\n", &mut Additions::default()).contains("Task1"));
    }

    proptest! {
        #![proptest_config(crate::base::text::tests::seeded(500))]

        #[test]
        fn a_second_set_up_changes_nothing_and_a_revert_gives_every_byte_back(
            text in "A=1(\r?\n(#?shelloverride ?= ?((.py=/nzbox|.py=python2|.sh=/nzbox)[,;]? ?){0,3}|Task[12].Time=1:00|Task1.Param=own serve --page-only -x|)){0,4}"
        ) {
            let mut known = Additions::default();
            let once = set_up(&text, &mut known);
            prop_assert_eq!(&set_up(&once, &mut known), &once);
            prop_assert_eq!(revert(&once, &known), text);
        }
    }
}
