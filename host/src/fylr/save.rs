//! The callbacks that run before objects are saved, and how their answers are merged.

use std::collections::HashMap;

use serde_json::{Map, Value, json};

use super::error::{Error, Result};
use super::exec::Exec;
use super::manifest::Hook;
use super::plugins::Plugins;
use crate::base::text::quoted;

const ALL_FIELDS: &str = "_all_fields";
const CONTEXT: &str = "_callback_context";
/// The system fields that a plugin may change: comment, pool, tags and rights.
const OPEN_FIELDS: [&str; 5] = ["_comment", "_pool", "_tags", "_acl", "_private_acl"];

impl Plugins {
    /// Runs every plugin's `db_pre_save` steps on objects in fylr's API format, and gives what would be saved.
    ///
    /// Each step gets the objects that its filter matches, as the steps before it left them. For an object that
    /// is being updated, put the stored one under its `_current`.
    pub async fn db_pre_save(&self, mut objects: Vec<Value>, info: Value) -> Result<Vec<Value>, Error> {
        check(&objects)?;
        for plugin in self.list() {
            for step in plugin.manifest.steps.iter().filter(|step| plugin.has(Hook::DbPreSave, &step.callback)) {
                let matches = |object: &&mut Value| {
                    step.objecttypes.as_ref().is_none_or(|names| names.iter().any(|name| name == objecttype(object)))
                };
                let matched: Vec<_> = objects.iter_mut().filter(matches).collect();
                if !matched.is_empty() {
                    revise(Exec::new(self, plugin, Hook::DbPreSave, &step.callback, info.clone())?, None, matched)
                        .await?;
                }
            }
        }
        Ok(objects)
    }

    /// Runs the `transition_db_pre_save` callback `PLUGIN:NAME`. The action's own `info` belongs in `info`.
    pub async fn transition(
        &self,
        action_type: &str,
        mut objects: Vec<Value>,
        info: Value,
    ) -> Result<Vec<Value>, Error> {
        check(&objects)?;
        let (plugin, name) = self.resolve(action_type)?;
        revise(Exec::new(self, plugin, Hook::Transition, name, info)?, None, objects.iter_mut().collect()).await?;
        Ok(objects)
    }

    /// Runs the `webhook_db_pre_save` callback `PLUGIN:NAME`, or else sends a webhook to the endpoint of that name.
    ///
    /// An endpoint gets a webhook's payload, which has no config and no token. Its `%info.json%` has them.
    pub async fn webhook(&self, target: &str, mut objects: Vec<Value>, info: Value) -> Result<Vec<Value>, Error> {
        check(&objects)?;
        let (plugin, name) = self.resolve(target)?;
        let hook = if plugin.has(Hook::Webhook, name) { Hook::Webhook } else { Hook::Extension };
        let exec = Exec::new(self, plugin, hook, name, info)?;
        let public = exec.info.as_object().into_iter().flatten().filter(|(key, _)| {
            !["config", "api_user_access_token", "plugin_user", "plugin_user_access_token"].contains(&key.as_str())
        });
        let public =
            (hook == Hook::Extension).then(|| public.map(|(key, value)| (key.clone(), value.clone())).collect());
        revise(exec, public, objects.iter_mut().collect()).await?;
        Ok(objects)
    }
}

fn objecttype(object: &Value) -> &str {
    object["_objecttype"].as_str().unwrap_or_default()
}

fn check(objects: &[Value]) -> Result<()> {
    let is_unfit = |object: &Value| objecttype(object).starts_with('_') || !object[objecttype(object)].is_object();
    objects.iter().position(is_unfit).map_or(Ok(()), |index| {
        Err(Error::Invalid(format!("objects[{index}] needs `_objecttype`, and its fields in a map under that name")))
    })
}

/// Sends the objects to one callback, and applies its answer to them.
async fn revise(mut exec: Exec, info: Option<Value>, mut objects: Vec<&mut Value>) -> Result<()> {
    let (mut places, mut sent) = (HashMap::new(), Vec::new());
    for (index, object) in objects.iter().enumerate() {
        // The same call gets the same hashes, so that a test's output repeats.
        let hash = blake3::hash(format!("{index} {object}").as_bytes()).to_hex()[..32].to_owned();
        let mut object = (**object).clone();
        object[CONTEXT] = json!({"hash": hash, "original_mask": object["_mask"].as_str().unwrap_or(ALL_FIELDS)});
        object["_mask"] = ALL_FIELDS.into();
        places.insert(hash, index);
        sent.push(object);
    }
    exec.input = json!({"info": info.as_ref().unwrap_or(&exec.info), "objects": sent}).to_string().into();

    let label = exec.label.clone();
    let answer = exec.collect().await?.into_json()?;
    let breaks = |rule: String| Error::Failed(format!("{label}: {rule}"));
    let returned = answer["objects"].as_array();
    let returned = returned
        .ok_or_else(|| breaks("its answer has no list `objects`; for no change, print {\"objects\": []}".into()))?;
    for (index, new) in returned.iter().enumerate() {
        let breaks = |rule: &str| breaks(format!("objects[{index}] of its answer {rule}"));
        let hash = new[CONTEXT]["hash"]
            .as_str()
            .ok_or_else(|| breaks("has no _callback_context.hash; return it as it came"))?;
        let place = places
            .remove(hash)
            .ok_or_else(|| breaks(&format!("has the hash {}, which is unknown or used twice", quoted(hash))))?;
        if new.get("_mask").is_some_and(|mask| mask != ALL_FIELDS) {
            return Err(breaks("must use the mask _all_fields"));
        }
        let name = objecttype(objects[place]).to_owned();
        let fields = new[&name].as_object().ok_or_else(|| breaks(&format!("has no map {}", quoted(&name))))?;
        take_over(&mut objects[place][&name], fields, |key| is_users_field(key) || OPEN_FIELDS.contains(&key));
        if let Some(new) = new.as_object() {
            take_over(objects[place], new, |key| OPEN_FIELDS.contains(&key));
        }
    }
    Ok(())
}

fn is_users_field(key: &str) -> bool {
    !key.starts_with('_') || key.starts_with("_nested:") || key.starts_with("_reverse_nested:")
}

/// The open keys become those of `new`, so one that the plugin has dropped is lost, as it is in fylr.
fn take_over(old: &mut Value, new: &Map<String, Value>, is_open: impl Fn(&str) -> bool) {
    if let Value::Object(old) = old {
        old.retain(|key, _| !is_open(key) || new.contains_key(key));
        old.extend(new.iter().filter(|(key, _)| is_open(key)).map(|(key, value)| (key.clone(), value.clone())));
    }
}
