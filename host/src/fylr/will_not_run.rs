//! Finds what in a plugin will not run here, without running anything.

use serde::Serialize;
use serde_json::{Value, json};

use super::info;
use super::manifest::{Command, Hook};
use super::placeholders::{self, PLUGIN_DIR};
use super::plugin::Plugin;
use super::plugins::Plugins;
use super::program::{combine, runtime_for};
use crate::base::os_text;
use crate::base::paths::has_ending;
use crate::base::text::{printable, shown};
use crate::catalog::Runtime;
use crate::policy::{GrantStore, Grants};
use crate::runtime::native::find_program;
use crate::store::python;

#[derive(Serialize)]
pub(crate) struct Gap {
    /// Its keys in the manifest.
    pub(crate) entry: String,
    pub(crate) reason: String,
}

impl Plugins {
    /// For `nzbox fylr list` and the server.
    pub(crate) fn describe(&self) -> Value {
        let describe = |plugin: &Plugin| {
            let mut described = plugin.describe();
            described["will_not_run"] = json!(self.will_not_run(plugin));
            described
        };
        json!({"plugins": self.list().iter().map(describe).collect::<Vec<_>>(), "warnings": self.warnings()})
    }

    pub(crate) fn will_not_run(&self, plugin: &Plugin) -> Vec<Gap> {
        let stored =
            GrantStore::load(&self.0.host.home).unwrap_or_default().by_name(&format!("fylr:{}", plugin.name()));
        let grants = combine(stored, &self.0.grants);
        let entries = plugin.manifest.entries.iter().filter_map(|((hook, name), entry)| {
            let reason = entry.as_ref().map_or_else(
                |mistake| Some(mistake.clone()),
                |entry| {
                    let user = || info::build(&self.0.info, Value::Null, plugin, entry).err().map(|it| it.to_string());
                    // A callback's caller may still bring the token along.
                    let user = (*hook == Hook::Extension).then(user).flatten();
                    entry.commands.iter().find_map(|command| self.lack(plugin, command, &grants)).or(user)
                },
            );
            Some((format!("{}.{name}", hook.section()), reason?))
        });
        let gaps = entries.chain(unsupported(plugin.manifest()));
        gaps.map(|(entry, reason)| Gap { entry: printable(&entry).into(), reason }).collect()
    }

    fn lack(&self, plugin: &Plugin, command: &Command, grants: &Grants) -> Option<String> {
        let plugin_dir = os_text::encode(&plugin.folder);
        let values: Vec<_> = [(PLUGIN_DIR, &*plugin_dir)].into_iter().chain(placeholders::platform()).collect();
        let filled = |text: &str| placeholders::replace(text, &values);
        let (program, own) = (filled(&command.prog), |path: &str| plugin.folder.join(os_text::to_path(path)));
        let is_wasm = has_ending(program.as_ref(), "wasm");
        // A later argument may name a file that is still to be written.
        let script = command.args.iter().find(|arg| !arg.starts_with('-')).filter(|arg| arg.starts_with(PLUGIN_DIR));
        let is_own_program = is_wasm || command.prog.starts_with(PLUGIN_DIR);
        let mut files = is_own_program.then(|| program.clone()).into_iter().chain(script.map(|it| filled(it)));
        if let Some(missing) = files.find(|file| !file.contains('%') && !own(file).exists()) {
            return Some(format!("{} is not there; it may have to be built", shown(&own(&missing))));
        }
        let missing = || {
            let is_missing = find_program(&[&program, &os_text::encode(&own(&program))]).is_none();
            is_missing.then(|| format!("{} is not on PATH, or has no run bit", printable(&program)))
        };
        match runtime_for(&program, grants) {
            Runtime::Wasm => None,
            Runtime::Python => python::find_runtime(&self.0.host.home).err(),
            Runtime::Native => missing(),
            Runtime::Confined => crate::runtime::confined::check_system().err().or_else(missing),
        }
    }
}

/// The server-side parts that need fylr's own database or file workers.
fn unsupported(manifest: &Value) -> Vec<(String, String)> {
    let members = |key: &str| manifest[key].as_object().into_iter().flatten();
    let is_known = |name: &str| Hook::ALL.iter().any(|hook| hook.section().split('.').take(2).eq(["callbacks", name]));
    let uploads = members("collection_upload").map(|(name, _)| format!("collection_upload.{name}"));
    let updates = members("custom_types").filter(|(_, it)| !it["update"].is_null());
    let callbacks = members("callbacks").filter(|(name, _)| !is_known(name));
    let recipes = (!manifest["fas_config"].is_null()).then(|| "fas_config".to_owned());
    let entries = (uploads.chain(updates.map(|(name, _)| format!("custom_types.{name}.update"))))
        .chain(callbacks.map(|(name, _)| format!("callbacks.{name}")))
        .chain(recipes);
    entries.map(|entry| (entry, "only a real fylr runs this kind of entry".into())).collect()
}
