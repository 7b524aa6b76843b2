//! The config as `NZBOP_*` variables, and back.

use super::Config;
use crate::protocol::Environment;

impl Environment {
    /// `NZBOP_*`.
    pub(crate) fn of_daemon(config: &Config) -> Self {
        let mut variables = Self::default();
        config.options().for_each(|(key, value)| variables.set_twice("NZBOP_", &key, &value));
        variables.to_pairs().into_iter().collect()
    }

    /// The config that a daemon's `NZBOP_*` variables stand for.
    #[cfg(feature = "cli")]
    pub(crate) fn to_config(&self) -> Config {
        let mut config = Config::default();
        let count = self.under("NZBOP_").count();
        config.index.reserve(count);
        config.entries.reserve(count);
        for (key, value) in self.under("NZBOP_") {
            // A shell in between drops the names that have a dot.
            config.set(if key.starts_with("CATEGORY") { key.replacen('_', ".", 1) } else { key.into() }, value);
        }
        config
    }
}
