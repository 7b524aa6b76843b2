//! Keeps passwords out of logs and history.

use std::borrow::Cow;

use crate::manifest::{Manifest, OptionType, sounds_secret};
use crate::protocol::Environment;

const MASK: &str = "********";
/// Masking shorter values would give them away, by the gaps in ordinary words.
const MIN_LENGTH: usize = 4;

/// The passwords that one run's extension could know.
#[derive(Clone, Default)]
pub(crate) struct Secrets(Vec<String>);

impl std::fmt::Debug for Secrets {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(MASK)
    }
}

impl Secrets {
    pub(crate) fn find(variables: &Environment, manifest: &Manifest) -> Self {
        let mut secrets = Self::default();
        for (key, value) in variables.under("NZBPO_") {
            if manifest.option(key).map_or_else(|| sounds_secret(key), |it| it.value_type == OptionType::Password) {
                secrets.add(value);
            }
        }
        for (key, value) in variables.under("NZBOP_").chain(variables.under("NZBPR_")) {
            if value.len() >= MIN_LENGTH && sounds_secret(key) {
                secrets.add(value);
            }
        }
        secrets
    }

    pub(crate) fn add(&mut self, secret: &str) {
        if secret.len() >= MIN_LENGTH && !self.0.iter().any(|known| known == secret) {
            // Longest first, or a password that holds another would be left in part.
            self.0.insert(self.0.partition_point(|known| known.len() > secret.len()), secret.into());
        }
    }

    pub(crate) fn to_vec(&self) -> Vec<String> {
        self.0.clone()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn is_in(&self, text: &str) -> bool {
        self.0.iter().any(|secret| text.contains(secret))
    }

    pub(crate) fn mask<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let mut text = Cow::from(text);
        for secret in &self.0 {
            if text.contains(secret) {
                text = text.replace(secret, MASK).into();
            }
        }
        text
    }
}
