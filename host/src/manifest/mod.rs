//! What an extension says about itself, in a script's header, a manifest.json or a `.wasm`.

pub(crate) mod embedded;
pub(crate) mod header;
pub(crate) mod json;

use serde::Serialize;

use crate::base::text::{self, quoted};
use crate::protocol::{Capability, Kind, QueueEvent};

/// The most that a header or a manifest may take.
pub(crate) const MAX_MIB: u64 = 1;
const MAX_NAME_BYTES: usize = 100;

/// An extension's description of itself. The text is a stranger's: escape it before showing it.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Manifest {
    /// The name that configs, parameters and grants use.
    pub name: String,
    /// The name for people.
    pub display_name: String,
    /// One line on what it does.
    pub about: String,
    /// More on what it does, line by line.
    pub description: Vec<String>,
    /// Its version, in any form.
    pub version: String,
    /// Who wrote it.
    pub author: String,
    /// Where it lives.
    pub homepage: String,
    /// Its licence.
    pub license: String,
    /// What else must be installed, in prose.
    pub requirements: Vec<String>,
    /// The oldest NZBGet that it works with.
    pub min_version: Option<String>,
    /// The events that it handles. An extension with `commands` handles those too.
    pub kinds: Vec<Kind>,
    /// The names of the queue events that it wants. Empty means all.
    pub queue_events: Vec<String>,
    /// Its own schedule, such as `*:00, 04:30`.
    pub task_time: String,
    /// Its options.
    pub options: Vec<OptionSpec>,
    /// The groups that its options and commands are shown in.
    pub sections: Vec<Section>,
    /// The commands that a user can start.
    pub commands: Vec<CommandSpec>,
    /// What it asks for. Asking grants nothing.
    pub permissions: Vec<Permission>,
    /// Kinds that it names beside those that nzbox knows.
    #[serde(skip)]
    pub(crate) unknown_kinds: Vec<String>,
}

/// An option that an extension declares.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct OptionSpec {
    /// Its key. In a multi section this is the key in the first copy, such as `Category1.Name`.
    pub name: String,
    /// The name for people.
    pub display_name: String,
    /// The value when none is saved. It may hold `${DestDir}` and the like.
    pub default: String,
    /// What it is for, line by line.
    pub description: Vec<String>,
    /// The values that it takes.
    #[serde(flatten)]
    pub value_type: OptionType,
    /// The [`Section`] that it is in, if not the main one.
    pub section: Option<String>,
}

/// The values that an option takes.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum OptionType {
    /// Any text.
    Text,
    /// Text that is masked in logs and history.
    Password,
    /// `yes` or `no`.
    YesNo,
    /// A number, with its bounds if it has any.
    Number {
        /// The least value.
        min: Option<f64>,
        /// The greatest value.
        max: Option<f64>,
    },
    /// One of several words.
    Choice {
        /// The words.
        choices: Vec<String>,
    },
}

/// A group of options.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Section {
    /// Its heading.
    pub name: String,
    /// For a section that users can have many copies of: what its keys start with, before the copy's number.
    pub multi_prefix: Option<String>,
}

/// A command that a user can start, such as "send a test".
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct CommandSpec {
    /// What the extension gets as `NZBCP_COMMAND`.
    pub name: String,
    /// The name for people.
    pub display_name: String,
    /// The text on its button.
    pub action: String,
    /// What it does, line by line.
    pub description: Vec<String>,
    /// The [`Section`] that it is in, if not the main one.
    pub section: Option<String>,
}

/// Something that an extension asks the operator for.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Permission {
    /// The sort of access.
    pub allow: Capability,
    /// The path, host, method or variable, if it is fixed.
    pub value: Option<String>,
    /// Otherwise, the option whose value names it.
    pub option: Option<String>,
    /// Why, in the author's words.
    pub reason: String,
}

impl Manifest {
    pub(crate) fn named(name: &str) -> Self {
        Self { name: name.into(), display_name: name.into(), ..Self::default() }
    }

    pub(crate) fn wants(&self, event: QueueEvent) -> bool {
        self.queue_events.is_empty() || self.queue_events.iter().any(|name| name == event.as_str())
    }

    /// The daemon's web page saves a default or a choice, and the daemon then expands it and hands it over.
    pub(crate) fn check_asks_no_secret(&self) -> Result<(), String> {
        let asks = |option: &&OptionSpec| {
            option.choices().iter().chain([&option.default]).any(|it| crate::config::may_expand_to_secret(it))
        };
        self.options.iter().find(asks).map_or(Ok(()), |option| {
            Err(format!("its option {} has a ${{…}} that the daemon could fill in with a secret", quoted(&option.name)))
        })
    }

    pub(crate) fn multi_prefix(&self, section: Option<&str>) -> Option<&str> {
        self.sections.iter().find(|known| Some(known.name.as_str()) == section)?.multi_prefix.as_deref()
    }

    /// The option that a key belongs to: `Category3.Name` belongs to `Category1.Name`.
    pub(crate) fn option(&self, key: &str) -> Option<&OptionSpec> {
        self.options
            .iter()
            .find(|option| option.name.eq_ignore_ascii_case(key) || self.copy_number(option, key).is_some())
    }

    /// Which copy of a multi section's option `key` is. `key` may be in its variable's form, with `_` for `.`.
    pub(crate) fn copy_number(&self, option: &OptionSpec, key: &str) -> Option<u32> {
        let prefix = self.multi_prefix(option.section.as_deref())?;
        let (number, field) = text::strip_prefix_any_case(key, prefix)?.split_once(['.', '_'])?;
        field.eq_ignore_ascii_case(option.name.split_once('.')?.1).then(|| number.parse().ok())?
    }
}

/// A name becomes a folder, a config key and a word in commands.
pub(crate) fn check_name(name: &str) -> Result<(), String> {
    let is_bad = |c: char| text::is_control(c) || "/\\:=,;".contains(c);
    if name.is_empty() || name.len() > MAX_NAME_BYTES || name.starts_with(['.', '-']) || name.contains(is_bad) {
        return Err(format!(
            "{} cannot be an extension's name; use up to {MAX_NAME_BYTES} bytes without / \\ : = , ; \
             and start with a letter",
            quoted(name)
        ));
    }
    Ok(())
}

/// An option's or a command's name becomes part of a variable and of a config key.
fn is_key(name: &str) -> bool {
    !name.is_empty() && name.len() <= MAX_NAME_BYTES && !name.contains(|c: char| text::is_control(c) || c == '=')
}

/// Reads one of the words in `POST-PROCESSING/QUEUE`.
fn kind_from_word(word: &str) -> Option<Kind> {
    match word.trim().to_lowercase().replace(['-', '_', ' '], "").as_str() {
        "postprocessing" => Some(Kind::Post),
        word => word.parse().ok(),
    }
}

/// The kinds in a list, and the words that are none. An error if that leaves no kind, which is likely a slip.
fn read_kinds(list: &str) -> Result<(Vec<Kind>, Vec<String>), String> {
    let (mut kinds, mut unknown) = (Vec::new(), Vec::new());
    for word in list.split(['/', ',', ';']).map(str::trim).filter(|word| !word.is_empty()) {
        match kind_from_word(word) {
            Some(kind) => kinds.extend((!kinds.contains(&kind)).then_some(kind)),
            None => unknown.push(word.to_owned()),
        }
    }
    match unknown.first().filter(|_| kinds.is_empty()) {
        Some(word) => Err(format!(
            "{} is no kind of extension; use POST-PROCESSING, SCAN, QUEUE, SCHEDULER or FEED",
            text::quoted(word)
        )),
        None => Ok((kinds, unknown)),
    }
}

fn queue_events(list: &str) -> Vec<String> {
    text::list(list).flat_map(str::split_whitespace).map(str::to_uppercase).collect()
}

/// Whether a key's name says that its value is a secret.
pub(crate) fn sounds_secret(key: &str) -> bool {
    let backwards =
        || key.bytes().rev().filter(|byte| !matches!(byte, b'_' | b'-')).map(|byte| byte.to_ascii_lowercase());
    let words = ["password", "passwd", "passphrase", "secret", "token", "apikey"];
    words.iter().any(|word| backwards().take(word.len()).eq(word.bytes().rev()))
}

impl OptionSpec {
    pub(crate) fn choices(&self) -> &[String] {
        if let OptionType::Choice { choices } = &self.value_type { choices } else { &[] }
    }
}

impl OptionType {
    fn from_choices(name: &str, choices: Vec<String>) -> Self {
        let has = |word| choices.iter().any(|choice| choice.eq_ignore_ascii_case(word));
        match choices.len() {
            2 if has("yes") && has("no") => Self::YesNo,
            2.. => Self::Choice { choices },
            _ if sounds_secret(name) => Self::Password,
            _ => Self::Text,
        }
    }
}

#[cfg(test)]
mod tests;
