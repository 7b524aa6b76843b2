//! The variables that the daemon passes.

use std::borrow::Cow;
use std::ffi::OsString;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use crate::{Context, Result};

/// The daemon that sent an event. Every event has one, as its field `daemon`.
///
/// ```
/// fn queue_folder(task: &nzbox_sdk::Scheduler) -> Option<&str> {
///     task.daemon.option("QueueDir")
/// }
/// ```
#[derive(Clone)]
pub struct Daemon {
    variables: Arc<[Variable]>,
}

struct Variable {
    name: Cow<'static, str>,
    text: Cow<'static, str>,
    /// The value as it came, if that is not UTF-8. Natively, a path need not be.
    raw: Option<OsString>,
}

impl Daemon {
    #[cfg(not(target_family = "wasm"))]
    pub(crate) fn from_environment() -> Self {
        Self::new(std::env::vars_os())
    }

    /// The variables are needed until the instance ends, so they all borrow from one text that is never freed.
    #[cfg(target_family = "wasm")]
    pub(crate) fn from_environment() -> Self {
        let packed = crate::bindings::host::variables::all();
        let (text, mut start) = (&*packed.text.leak(), 0);
        let mut piece = |end: u32| text[std::mem::replace(&mut start, end as usize)..end as usize].into();
        let pairs = packed.ends.as_chunks().0.iter();
        Self {
            variables: pairs
                .map(|&[name, value]| Variable { name: piece(name), text: piece(value), raw: None })
                .collect(),
        }
    }

    #[cfg(not(target_family = "wasm"))]
    pub(crate) fn new(variables: impl IntoIterator<Item = (OsString, OsString)>) -> Self {
        let variables = variables.into_iter().map(|(name, value)| Variable {
            name: name.to_string_lossy().into_owned().into(),
            text: value.to_string_lossy().into_owned().into(),
            raw: value.to_str().is_none().then_some(value),
        });
        Self { variables: variables.collect() }
    }

    /// One of the daemon's own options, such as `DestDir`, in any letter case. The sandbox leaves out secrets.
    pub fn option(&self, name: &str) -> Option<&str> {
        self.prefixed("NZBOP_", name)
    }

    /// A folder that lasts between runs. In the sandbox it is this extension's alone. Natively it is the daemon's
    /// `TempDir`, so give files a name that no other extension will use.
    pub fn private_dir(&self) -> Result<&Path> {
        self.required_path("NZBOP_TEMPDIR")
    }

    /// Any variable by its full name, for those that no event has a field for.
    pub fn variable(&self, name: &str) -> Option<&str> {
        self.find(name).map(|variable| &*variable.text)
    }

    pub(crate) fn prefixed(&self, prefix: &str, name: &str) -> Option<&str> {
        self.variable(&[prefix, name].concat())
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.variables.iter().map(|variable| &*variable.name)
    }

    /// `None` if the variable is absent or empty.
    pub(crate) fn path(&self, name: &str) -> Option<&Path> {
        let variable = self.find(name).filter(|variable| !variable.text.is_empty())?;
        Some(variable.raw.as_ref().map_or(Path::new(&*variable.text), Path::new))
    }

    pub(crate) fn required_path(&self, name: &str) -> Result<&Path> {
        self.path(name).with_context(|| format!("The daemon did not set {name}"))
    }

    /// The exact spelling wins, because two names can fold to the same.
    fn find(&self, name: &str) -> Option<&Variable> {
        // nzbox sorts them. In any other order this mostly misses, and the search below takes over.
        if let Ok(index) = self.variables.binary_search_by(|variable| (*variable.name).cmp(name)) {
            return self.variables.get(index);
        }
        let alike = |variable: &&Variable| variable.name.chars().map(fold).eq(name.chars().map(fold));
        let mut variables = self.variables.iter().filter(|variable| variable.name.len() == name.len());
        variables.clone().find(|variable| variable.name == name).or_else(|| variables.find(alike))
    }
}

/// How the daemon spells a name for shells.
pub(crate) fn fold(character: char) -> char {
    let is_punctuation = !character.is_ascii_alphanumeric() && r#" .:*!"$%&/()=`+~#'{}[]@-"#.contains(character);
    if is_punctuation { '_' } else { character.to_ascii_uppercase() }
}

/// Shows no variables, because natively they hold passwords.
impl fmt::Debug for Daemon {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_struct("Daemon").finish_non_exhaustive()
    }
}
