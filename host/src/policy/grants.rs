//! What the operator has allowed one extension.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::base::error::{Error, Result};
use crate::base::text::{self, quoted};
use crate::base::{os_text, paths};
use crate::protocol::{Capability, Environment, variable_form};
use crate::runtime::Limit;
use crate::runtime::net::{HostPattern, rpc_method};

/// Access and limits for one extension, beyond what every run gets.
///
/// ```
/// use nzbox::{Capability, Grants, Limit};
///
/// let mut grants = Grants::default();
/// grants.allow(Capability::Write, "/srv/library")?.allow(Capability::Net, "example.org:443")?;
/// grants.set_limit(Limit::Time, 600);
/// # Ok::<(), nzbox::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Grants {
    allow: BTreeMap<Capability, BTreeSet<String>>,
    limits: BTreeMap<Limit, u64>,
    sandbox: Option<bool>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    confine: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    interpreter: Option<String>,
}

impl Grants {
    /// Allows a path, a `HOST:PORT`, an RPC method or a variable. A relative path starts at the current folder.
    pub fn allow(&mut self, capability: Capability, value: &str) -> Result<&mut Self> {
        let value = normalize(capability, value)?;
        self.allow.entry(capability).or_default().insert(value);
        Ok(self)
    }

    /// Sets a limit, in its own unit. 0 means no limit.
    pub fn set_limit(&mut self, limit: Limit, value: u64) -> &mut Self {
        self.limits.insert(limit, value);
        self
    }

    /// Says whether a script or program runs in the sandbox: Python as WebAssembly, and anything else as a confined
    /// process. `false` exempts it even under the launcher.
    pub fn set_sandbox(&mut self, sandbox: bool) -> &mut Self {
        (self.sandbox, self.confine) = (Some(sandbox), false);
        self
    }

    /// Puts it in the sandbox as a confined process, even if it is Python.
    pub fn set_confined(&mut self) -> &mut Self {
        (self.sandbox, self.confine) = (Some(true), true);
        self
    }

    /// Whether [`Self::set_confined`] holds.
    pub fn is_confined(&self) -> bool {
        self.confine && self.sandbox == Some(true)
    }

    /// What keeps it in the sandbox, and nothing else.
    pub(crate) fn only_sandbox(&self) -> Self {
        Self { sandbox: self.sandbox.filter(|is_on| *is_on), confine: self.is_confined(), ..Self::default() }
    }

    /// Leaves the choice of a sandbox open.
    #[cfg(feature = "cli")]
    pub(crate) fn clear_sandbox(&mut self) -> &mut Self {
        (self.sandbox, self.confine) = (None, false);
        self
    }

    /// Takes away all but what keeps it in the sandbox, and gives what it took.
    pub(crate) fn take_access(&mut self) -> Self {
        let taken = std::mem::replace(self, self.only_sandbox());
        Self { sandbox: taken.sandbox.filter(|is_on| !is_on), confine: false, ..taken }
    }

    /// Names the program that starts the script when it is a process. A bare name is looked for on `PATH`.
    pub fn set_interpreter(&mut self, program: impl AsRef<Path>) -> Result<&mut Self> {
        let spelled = os_text::encode(program.as_ref());
        if spelled.trim().is_empty() || spelled.contains(text::is_control) {
            return Err(Error::Invalid("--interpreter: the value is empty or holds a control character".into()));
        }
        let is_path = spelled.contains('/');
        self.interpreter = Some(if is_path { normalize(Capability::Read, &spelled)? } else { spelled.trim().into() });
        Ok(self)
    }

    /// What [`Self::set_interpreter`] set.
    pub fn interpreter(&self) -> Option<PathBuf> {
        self.interpreter.as_deref().map(os_text::to_path)
    }

    /// Everything that is allowed.
    pub fn allowed(&self) -> impl Iterator<Item = (Capability, &str)> {
        self.allow.iter().flat_map(|(capability, values)| values.iter().map(|value| (*capability, value.as_str())))
    }

    /// The limits that are set.
    pub fn limits(&self) -> impl Iterator<Item = (Limit, u64)> {
        self.limits.iter().map(|(limit, value)| (*limit, *value))
    }

    /// What [`Self::set_sandbox`] set.
    pub fn sandbox(&self) -> Option<bool> {
        self.sandbox
    }

    /// Whether nothing is allowed or set.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Adds all of `other`, whose limits win.
    pub fn add(&mut self, other: &Self) -> &mut Self {
        for (capability, value) in other.allowed() {
            self.allow.entry(capability).or_default().insert(value.into());
        }
        self.limits.extend(other.limits());
        if other.sandbox.is_some() {
            (self.sandbox, self.confine) = (other.sandbox, other.confine);
        }
        self.interpreter = other.interpreter.clone().or(self.interpreter.take());
        self
    }

    /// Takes away all that `other` names. Its limits go back to their defaults, whatever its values.
    pub fn remove(&mut self, other: &Self) -> &mut Self {
        for (capability, value) in other.allowed() {
            self.allow.entry(capability).or_default().remove(value);
        }
        self.allow.retain(|_, values| !values.is_empty());
        self.limits.retain(|limit, _| !other.limits.contains_key(limit));
        // To stop confining Python leaves it in the sandbox, as WebAssembly.
        if other.sandbox == self.sandbox {
            (self.sandbox, self.confine) = (self.sandbox.filter(|_| other.confine), false);
        }
        self.interpreter.take_if(|_| other.interpreter.is_some());
        self
    }

    pub(crate) fn values(&self, capability: Capability) -> impl Iterator<Item = &str> {
        self.allow.get(&capability).into_iter().flatten().map(String::as_str)
    }

    pub(crate) fn paths(&self, capability: Capability) -> impl Iterator<Item = PathBuf> {
        self.values(capability).map(os_text::to_path)
    }

    /// Whether these grants hold `value`, which is in normal form, or a folder above it.
    pub(crate) fn cover(&self, capability: Capability, value: &str) -> bool {
        let within = |capability| self.paths(capability).any(|granted| os_text::to_path(value).starts_with(granted));
        match capability {
            Capability::Read => within(Capability::Read) || within(Capability::Write),
            Capability::Write => within(Capability::Write),
            Capability::Env if Environment::is_protocol(value) => {
                self.values(capability).any(|granted| variable_form(granted) == variable_form(value))
            }
            _ => self.values(capability).any(|granted| granted == value),
        }
    }
}

/// The one spelling in which a value is stored and compared.
pub(crate) fn normalize(capability: Capability, value: &str) -> Result<String> {
    let refuse = |problem: &str| Error::Invalid(format!("--allow-{capability} {}: {problem}", quoted(value)));
    if value.trim().is_empty() || value.contains(text::is_control) {
        return Err(refuse("the value is empty or holds a control character"));
    }
    match capability {
        Capability::Read | Capability::Write => {
            let path = match (value.strip_prefix("~/"), std::env::home_dir()) {
                (Some(rest), Some(home)) => home.join(os_text::to_path(rest)),
                _ => os_text::to_path(value),
            };
            Ok(os_text::encode(&paths::absolute(&path)?).into_owned())
        }
        Capability::Net => {
            value.parse::<HostPattern>().map(|host| host.to_string()).map_err(|problem| refuse(&problem))
        }
        Capability::Rpc | Capability::RpcAdmin => {
            let method = value.trim().to_ascii_lowercase();
            match rpc_method::capability_for(&method) {
                None => Err(refuse("name one method, such as listgroups")),
                Some(Capability::RpcAdmin) if capability == Capability::Rpc => Err(refuse(
                    "this is not one of the daemon's ordinary methods. It may read or write the config, with every \
                     password, or run programs. To hand over that much, use --allow-rpc-admin",
                )),
                Some(Capability::Rpc) if capability == Capability::RpcAdmin => {
                    Err(refuse("--allow-rpc is enough for this"))
                }
                Some(_) => Ok(method),
            }
        }
        Capability::Env if value.contains(['=', '*']) && !value.starts_with("NZBPR_*") => {
            Err(refuse("name one variable, such as NZBOP_SERVER1_HOST or TZ"))
        }
        Capability::Env => Ok(value.trim().into()),
    }
}

impl Capability {
    /// What an operator should know before granting `value`, if it is more than its name suggests.
    pub fn warning(self, value: &str) -> Option<&'static str> {
        let is_one_of = |methods: &[&str]| methods.iter().any(|method| method.eq_ignore_ascii_case(value));
        Some(match self {
            Self::RpcAdmin => {
                "THIS UNDOES THE SANDBOX. The method can read or write the daemon's config, with every password, \
                 or run programs with the daemon's rights."
            }
            Self::Rpc if is_one_of(&["editqueue"]) => {
                "This method can delete downloads and set their names, categories and parameters, \
                 and so turn on your other extensions and feed them input."
            }
            Self::Rpc if is_one_of(&["append", "appendurl"]) => {
                "This method can make the daemon fetch any URL, and do all that a hostile NZB can. It can set \
                 parameters, and so turn on your other extensions and feed them input."
            }
            Self::Rpc if is_one_of(&["listgroups", "history", "postqueue", "urlqueue", "viewfeed"]) => {
                "Its replies hold each download's parameters and URL, which may contain an indexer's key."
            }
            Self::Env if crate::manifest::sounds_secret(value) => "This hands a password to the extension.",
            Self::Read | Self::Write if value == "/" => "This is every file on the machine.",
            _ => return None,
        })
    }
}
