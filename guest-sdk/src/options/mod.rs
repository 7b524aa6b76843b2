//! An extension's own options: how they are declared, and how they are read.

pub(crate) mod value;

use self::value::{Range, Shape, Value};
use crate::daemon::fold;
use crate::manifest::Permission;
use crate::{Daemon, Result, anyhow};

/// A struct of options. Implement it with [`#[derive(Options)]`](derive@crate::Options).
#[diagnostic::on_unimplemented(note = "add `#[derive(nzbox_sdk::Options)]` to `{Self}`")]
pub trait Options: Sized {
    #[doc(hidden)]
    const FIELDS: &'static [Field];

    /// `prefix` is empty, or that of one entry in a multi section, such as `Rule2.`.
    #[doc(hidden)]
    fn read(daemon: &Daemon, prefix: &str) -> Result<Self>;
}

/// One field of an options struct. The constructors run at compile time, so their panics are compile errors.
#[expect(missing_docs, reason = "built only through the constructors")]
pub enum Field {
    Setting(Setting),
    Section { name: &'static str, multi_prefix: Option<&'static str>, fields: &'static [Field] },
}

/// One option.
#[expect(missing_docs, reason = "the fields mirror `#[option(...)]`")]
pub struct Setting {
    pub name: &'static str,
    pub display_name: &'static str,
    pub description: &'static [&'static str],
    pub default: Option<&'static str>,
    pub range: Range,
    pub shape: Shape,
    pub permissions: &'static [Permission],
}

/// The type of a multi section's field.
pub trait Repeated {
    /// The options of one entry.
    type Entry: Options;
}

impl<T: Options> Repeated for Vec<T> {
    type Entry = T;
}

impl Field {
    /// An option.
    pub const fn setting(setting: Setting) -> Self {
        setting.shape.check(setting.default, setting.range);
        Self::Setting(setting)
    }

    /// Options under a heading.
    pub const fn section<T: Options>(name: &'static str) -> Self {
        Self::checked_section(name, None, T::FIELDS)
    }

    /// Options under a heading that the user can repeat.
    pub const fn multi<T: Repeated>(name: &'static str, prefix: &'static str) -> Self {
        Self::checked_section(name, Some(prefix), T::Entry::FIELDS)
    }

    const fn checked_section(name: &'static str, multi_prefix: Option<&'static str>, fields: &'static [Self]) -> Self {
        let mut rest = fields;
        while let [field, tail @ ..] = rest {
            let Self::Setting(setting) = field else { panic!("a section cannot hold another section") };
            assert!(multi_prefix.is_none() || setting.permissions.is_empty(), "`allow` cannot be in a multi section");
            rest = tail;
        }
        Self::Section { name, multi_prefix, fields }
    }

    /// Reads an option.
    pub fn value<T: Value>(&self, daemon: &Daemon, prefix: &str) -> Result<T> {
        let Self::Setting(setting) = self else { unreachable!("the derive reads sections as sections") };
        let name = [prefix, setting.name].concat();
        // Stock NZBGet leaves out an option that was never saved.
        let text = daemon
            .prefixed("NZBPO_", &name)
            .map_or_else(|| setting.default_text(daemon), |text| Ok(text.to_owned()))?;
        T::parse(&text, setting.range).map_err(|fix| anyhow!("Option {name} is \"{text}\": {fix}"))
    }

    /// Reads the entries of a multi section. As in the daemon's own sections, the first gap ends them.
    pub fn repeated<T: Options>(&self, daemon: &Daemon) -> Result<Vec<T>> {
        let Self::Section { multi_prefix: Some(prefix), .. } = self else {
            unreachable!("the derive knows multi sections")
        };
        let is_set = |entry: &String| {
            let start: String = format!("NZBPO_{entry}").chars().map(fold).collect();
            daemon.names().any(|name| name.chars().map(fold).take(start.len()).eq(start.chars()))
        };
        (1..)
            .map(|number| format!("{prefix}{number}."))
            .take_while(is_set)
            .map(|entry| T::read(daemon, &entry))
            .collect()
    }
}

impl Setting {
    fn default_text(&self, daemon: &Daemon) -> Result<String> {
        let mut rest = match self.default {
            Some(default) => default,
            None if matches!(self.shape, Shape::Integer { .. }) => return Ok(self.implied_number().to_string()),
            None => self.shape.implied_text(),
        };
        let mut text = String::new();
        while let Some((before, (key, after))) = rest.split_once("${").and_then(|(a, b)| Some((a, b.split_once('}')?)))
        {
            let value = daemon.option(key).ok_or_else(|| {
                anyhow!("Option {} is not set, and its default needs the daemon's {key}: give it a value", self.name)
            })?;
            text.extend([before, value]);
            rest = after;
        }
        Ok(text + rest)
    }

    /// The value of an integer that has no default.
    pub(crate) const fn implied_number(&self) -> i64 {
        match self.range {
            Some((min, max)) if min > 0 || max < 0 => min,
            _ => 0,
        }
    }
}
