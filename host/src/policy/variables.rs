//! The variables that a sandboxed extension gets.

use std::collections::HashSet;
use std::path::Path;

use super::Grants;
use crate::base::os_text;
use crate::base::text::strip_prefix_any_case;
use crate::catalog::Extension;
use crate::config;
use crate::protocol::{Capability, Environment, variable_form};
use crate::runtime::net::{GUEST_RPC_HOST, GUEST_RPC_USER};

const EVENT_PREFIXES: &[&str] = &["NZBPP_", "NZBNP_", "NZBNA_", "NZBSP_", "NZBFP_", "NZBCP_", "NZBPO_"];

/// Withholds all that is not known to be harmless, and points the guest at its own folder and RPC address.
pub(crate) fn guest_variables(
    all: &Environment,
    extension: &Extension,
    grants: &Grants,
    private_folder: &Path,
    (rpc_port, rpc_secret): (u16, &str),
) -> Environment {
    let granted: HashSet<_> = grants.values(Capability::Env).map(variable_form).collect();
    // A parameter's own spelling shows whose it is. A shell on the way may have left only its other form.
    let spelled_owners = all.under("NZBPR_").filter_map(|(name, _)| Some(name.split_once(':')?.0));
    let owners = spelled_owners.chain(crate::base::text::list(all.get("NZBOP_EXTENSIONS").unwrap_or_default()));
    let others = owners.filter(|owner| !owner.starts_with('*') && !extension.answers_to(owner));
    let other_prefixes: HashSet<_> = others.map(|owner| variable_form(owner) + "_").collect();
    let is_anothers = |key: &str| {
        let (is_own, form) =
            (key.split_once(':').is_some_and(|(owner, _)| extension.answers_to(owner)), variable_form(key));
        !is_own && other_prefixes.iter().any(|prefix| form.len() > prefix.len() && form.starts_with(prefix))
    };

    let is_granted = |name: &str| !granted.is_empty() && granted.contains(&variable_form(name));
    let mut guest = all.filtered(|name| match name.split_at_checked(6) {
        // A guest never holds the control password, whatever is granted.
        Some(("NZBOP_", key)) if strip_prefix_any_case(key, "Control").is_some() => false,
        Some(("NZBOP_", key)) => config::is_harmless(key) || is_granted(name),
        Some(("NZBPR_", key)) => !is_anothers(key) || is_granted(name),
        Some((prefix, _)) => EVENT_PREFIXES.contains(&prefix),
        None => false,
    });
    for prefix in EVENT_PREFIXES.iter().filter(|prefix| **prefix != "NZBPO_") {
        let name = format!("{prefix}URL");
        if let Some(url) = all.get(&name).filter(|_| !is_granted(&name)) {
            guest.set(&name, without_credentials(url));
        }
    }
    for name in grants.values(Capability::Env).filter(|name| !Environment::is_protocol(name)) {
        if let Some(value) = std::env::var_os(name) {
            guest.set(name, os_text::encode(&value));
        }
    }

    let private_folder = os_text::encode(private_folder);
    guest.set("TMPDIR", &*private_folder);
    guest.set_twice("NZBOP_", "TempDir", &private_folder);
    guest.set_twice("NZBOP_", "ControlIP", GUEST_RPC_HOST);
    guest.set_twice("NZBOP_", "ControlPort", &rpc_port.to_string());
    guest.set_twice("NZBOP_", "ControlUsername", GUEST_RPC_USER);
    guest.set_twice("NZBOP_", "ControlPassword", rpc_secret);
    guest
}

/// Tells a variable that the sandbox has kept back from one that a native run would not have either.
#[derive(Clone, Default)]
pub(crate) struct Withheld(pub(crate) Environment);

impl Withheld {
    /// For a name that the guest does not have: whether a grant would give it.
    pub(crate) fn has(&self, name: &str) -> bool {
        match Environment::is_protocol(name) {
            true => self.0.get(name).is_some() && strip_prefix_any_case(name, "NZBOP_Control").is_none(),
            false => !name.starts_with("NZBOX_") && !name.contains(['=', '\0']) && std::env::var_os(name).is_some(),
        }
    }
}

/// An NZB's URL holds the user's key for the indexer, as a login or among the parameters.
pub(super) fn without_credentials(url: &str) -> String {
    const KEYS: &[&str] = &["r", "i", "key", "api", "user", "username", "uid", "pass", "passkey", "auth", "rsstoken"];
    let Some((scheme, rest)) = url.split_once("://") else { return url.into() };
    let (authority, tail) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let mut clean = format!("{scheme}://{}", authority.rsplit('@').next().unwrap_or_default());
    for piece in tail.split_inclusive(['?', '&']) {
        match piece.split_once('=') {
            Some((key, value)) if KEYS.contains(&&*key.to_lowercase()) || crate::manifest::sounds_secret(key) => {
                clean.extend([key, "=withheld", if value.ends_with('&') { "&" } else { "" }]);
            }
            _ => clean += piece,
        }
    }
    clean
}
