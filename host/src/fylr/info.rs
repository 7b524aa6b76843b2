//! The `info` map: what a plugin is told about the call, its config and its users.

use serde_json::{Value, json};

use super::error::{Error, Result};
use super::manifest::{Entry, PluginUser};
use super::plugin::Plugin;
use crate::manifest::sounds_secret;
use crate::policy::Secrets;

const USER_TOKENS: &str = "user_tokens";

/// Maps are merged key by key, and any other value is replaced. `null` as a whole adds nothing.
pub(crate) fn merge(base: &mut Value, added: Value) {
    match (base, added) {
        (_, Value::Null) => {}
        (Value::Object(base), Value::Object(added)) => {
            for (key, value) in added {
                // A user is one value: parts of two would make a third.
                let is_whole = value.is_null() || key == "api_user" || value.get("_basetype").is_some();
                let slot = base.entry(key).or_insert(Value::Null);
                if is_whole { *slot = value } else { merge(slot, value) }
            }
        }
        (base, added) => *base = added,
    }
}

/// Whether the parts that are looked into are maps.
pub(super) fn check(info: &Value) -> Result<(), String> {
    let plugins = info["config"]["plugin"].as_object().into_iter().flatten();
    let fixed = [("info", info), ("config", &info["config"]), ("config.plugin", &info["config"]["plugin"])];
    let mut parts = fixed.into_iter().chain([(USER_TOKENS, &info[USER_TOKENS])]).chain(
        plugins.flat_map(|(_, own)| [("config.plugin.NAME", own), ("config.plugin.NAME.config", &own["config"])]),
    );
    parts
        .find(|(_, part)| !part.is_object() && !part.is_null())
        .map_or(Ok(()), |(key, _)| Err(format!("{key} must be a map")))
}

/// The host's values, then the call's. A plugin gets no other plugin's config, and no token that is not its own.
pub(super) fn build(hosts: &Value, calls: Value, plugin: &Plugin, entry: &Entry) -> Result<Value> {
    check(&calls).map_err(Error::Invalid)?;
    let mut info = json!({});
    merge(&mut info, hosts.clone());
    merge(&mut info, calls);

    let mut own = json!({"config": plugin.manifest.defaults});
    merge(&mut own, info["config"]["plugin"][plugin.name()].take());
    let mut system = json!({"config": {}});
    merge(&mut system, info["config"]["system"].take());
    if let Some(languages) = system["config"].get("languages").filter(|_| info.get("languages").is_none()) {
        info["languages"] = languages.clone();
    }
    info["config"] = json!({"system": system, "plugin": {plugin.name(): own}});

    let mut take = |key| info.as_object_mut().and_then(|info| info.shift_remove(key)).unwrap_or_default();
    let [tokens, user, token] = [USER_TOKENS, "plugin_user", "plugin_user_access_token"].map(&mut take);
    if let Some(wanted) = &entry.plugin_user {
        (info["plugin_user"], info["plugin_user_access_token"]) =
            if token.is_null() { plugin_user(wanted, plugin, &info, &tokens)? } else { (user, token) };
    }
    Ok(info)
}

/// The user and the token. With no user set, or the calling one, they are the caller's.
fn plugin_user(wanted: &PluginUser, plugin: &Plugin, info: &Value, tokens: &Value) -> Result<(Value, Value)> {
    let config = &info["config"]["plugin"][plugin.name()]["config"];
    let user = match (&wanted.base_config, &wanted.reference) {
        (Some(path), _) => path.split('.').fold(config, |value, key| &value[key]).clone(),
        (None, Some(reference)) => json!({"_basetype": "user", "user": {"reference": reference}}),
        (None, None) => Value::Null,
    };
    let (names, callers) = (names_of(&user), names_of(&info["api_user"]));
    let is_the_caller = user.is_null() || names.iter().any(|name| callers.contains(name));
    match names.iter().find_map(|(_, name)| tokens.get(name)).filter(|_| !is_the_caller) {
        Some(token) => Ok((user, token.clone())),
        None if is_the_caller || wanted.is_optional => {
            Ok((info["api_user"].clone(), info["api_user_access_token"].clone()))
        }
        None => Err(Error::Invalid(match names.first() {
            Some((_, name)) => format!(
                "{} acts as the user {}, and only a fylr can issue tokens; give one under {USER_TOKENS} in the info",
                plugin.name(),
                crate::base::text::quoted(name)
            ),
            None => format!("{}'s plugin user needs user._id, user.login or user.reference in the info", plugin.name()),
        })),
    }
}

fn names_of(user: &Value) -> Vec<(&'static str, String)> {
    let name = |key| match &user["user"][key] {
        Value::String(text) if !text.is_empty() => Some((key, text.clone())),
        Value::Number(number) => Some((key, number.to_string())),
        _ => None,
    };
    ["_id", "login", "reference"].into_iter().filter_map(name).collect()
}

/// Tokens, cookies, passwords and a transport's `pw:` options, to mask in logs.
pub(super) fn find_secrets(value: &Value, secrets: &mut Secrets) {
    for (key, inner) in value.as_object().into_iter().flatten() {
        let is_login = ["cookie", "authorization", "proxy-authorization"].contains(&&*key.to_ascii_lowercase());
        if is_login || key.starts_with("pw:") || key.ends_with("token") || sounds_secret(key) {
            inner
                .as_array()
                .into_iter()
                .flatten()
                .chain([inner])
                .filter_map(Value::as_str)
                .for_each(|it| secrets.add(it));
        }
        find_secrets(inner, secrets);
    }
    value.as_array().into_iter().flatten().for_each(|inner| find_secrets(inner, secrets));
}
