//! An extension's options as `NZBPO_*` variables.

use std::collections::{BTreeMap, BTreeSet};

use super::Extension;
use crate::base::text::strip_prefix_any_case;
use crate::config::Config;
use crate::manifest::Manifest;
use crate::protocol::Environment;

impl Environment {
    /// Sets one `NZBPO_*`, in the spelling that the extension declares.
    pub(crate) fn set_option(&mut self, manifest: &Manifest, key: &str, value: &str) {
        let declared = manifest.option(key).map(|option| match manifest.copy_number(option, key) {
            Some(number) => copy_key(&option.name, number),
            None => option.name.clone(),
        });
        self.set_twice("NZBPO_", declared.as_deref().unwrap_or(key), value);
    }

    /// `NZBPO_*` for what the config holds as `Name:Option` or `Name/Option`. Today's name wins over the old one.
    pub(crate) fn add_saved_options(&mut self, extension: &Extension, config: &Config) {
        for name in extension.names().rev() {
            for key in config.keys() {
                let option = strip_prefix_any_case(key, name).and_then(|rest| rest.strip_prefix([':', '/']));
                // With a further colon this is `Name/Other.py:Option`, which belongs to a script in the folder Name.
                if let Some(option) = option.filter(|option| !option.is_empty() && !option.contains(':')) {
                    self.set_option(extension.manifest(), option, &config.text(key));
                }
            }
        }
    }

    /// Fills in the declared default of each option that was never saved, in every copy of a multi section.
    pub(crate) fn add_default_options(&mut self, manifest: &Manifest, config: &Config) {
        let mut copies: BTreeMap<&str, BTreeSet<u32>> = BTreeMap::new();
        for option in &manifest.options {
            if let Some(prefix) = manifest.multi_prefix(option.section.as_deref()) {
                let numbers = self.under("NZBPO_").filter_map(|(key, _)| manifest.copy_number(option, key));
                copies.entry(prefix).or_default().extend(numbers);
            }
        }
        for option in &manifest.options {
            let numbers = manifest.multi_prefix(option.section.as_deref()).and_then(|prefix| copies.get(prefix));
            let keys = match numbers
                .filter(|numbers| !numbers.is_empty() && manifest.copy_number(option, &option.name).is_some())
            {
                Some(numbers) => numbers.iter().map(|number| copy_key(&option.name, *number)).collect(),
                None => vec![option.name.clone()],
            };
            for key in keys {
                let saved = self.option(&key).map(String::from);
                self.set_twice("NZBPO_", &key, &saved.unwrap_or_else(|| config.expand_harmless(&option.default)));
            }
        }
    }
}

/// `Category3.Name` from `Category1.Name` and 3.
fn copy_key(first: &str, number: u32) -> String {
    first.replacen("1.", &format!("{number}."), 1)
}
