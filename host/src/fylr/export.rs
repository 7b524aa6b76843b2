//! The callbacks that rework an export, produce its files and deliver it.

use http::Response;
use serde::Serialize;
use serde_json::{Value, json};

use super::error::{Error, Result};
use super::exec::Exec;
use super::manifest::Hook;
use super::plugins::Plugins;
use super::response::{self, Body};
use crate::base::text::quoted;
use crate::base::words::word_enum;

const INTERNAL: &str = "export_file_internal";
/// The keys of `info` that an export's `%info.json%` also has at its top.
const REPEATED: [&str; 5] = ["api_url", "api_user", "api_user_access_token", "plugin_user", "plugin_user_access_token"];

word_enum! {
    /// How an export or a transport went, in the plugin's words.
    State, "a state" {
        /// It worked.
        Done = "done",
        /// It worked, and the log has something to say.
        DoneWithWarnings = "done_with_warnings",
        /// It did not work.
        Failed = "failed",
    }
}

/// An export after its plugin has run.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Exported {
    /// Its `_state`.
    pub state: State,
    /// The event that fylr would write: `EXPORT_FINISH` or `EXPORT_FAILED`.
    pub event: &'static str,
    /// Its `_plugin_log`.
    pub log: Vec<String>,
    /// The paths of the files that are not hidden.
    pub files: Vec<String>,
    /// The export as fylr would store it, for [`Plugins::export_file`] and [`Plugins::export_transport`].
    pub export: Value,
}

/// What a transport reports.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Transported {
    /// Its `_state`.
    pub state: State,
    /// The event that fylr would write: `EXPORT_TRANSPORT_FINISH` or `EXPORT_TRANSPORT_FAILED`.
    pub event: &'static str,
    /// Its `_transport_log`.
    pub log: Vec<String>,
}

impl Plugins {
    /// Runs the `export` callback that `export.produce_options.plugin` names, on an export in fylr's API format.
    pub async fn export(&self, export: Value, info: Value) -> Result<Exported, Error> {
        let exec = self.export_job(&export, "", info)?;
        let label = exec.label.clone();
        let (state, log, mut returned) = conclude(exec, "_plugin_log").await?;
        let breaks = |rule: &str| Error::Failed(format!("{label}: {rule}"));
        if !returned["export"].is_object()
            || ["_id", "_version"].iter().any(|key| returned["export"][key] != export["export"][key])
        {
            return Err(breaks(
                "its answer must be the export that it got, with the same export._id and export._version",
            ));
        }
        let files = read_back(&export, &returned["_files"])
            .ok_or_else(|| breaks("each of its _files needs export_file_internal.path"))?;
        let visible = files
            .iter()
            .filter(|file| file[INTERNAL]["hidden"] != true)
            .filter_map(path_of)
            .map(String::from)
            .collect();
        (returned["_files"], returned["_state"]) = (files.into(), state.as_str().into());
        if let Value::Object(returned) = &mut returned {
            returned.retain(|key, _| key != "_plugin_log" && key != "_log");
            returned.extend(export.get("_log").map(|log| ("_log".into(), log.clone())));
        }
        let event = if state == State::Failed { "EXPORT_FAILED" } else { "EXPORT_FINISH" };
        Ok(Exported { state, event, log, files: visible, export: returned })
    }

    /// Has the plugin produce a file that it added to the export, by calling it with that file's `plugin_action`.
    pub async fn export_file(&self, export: Value, path: &str, info: Value) -> Result<Response<Body>, Error> {
        let file =
            files_of(&export).iter().find(|file| path_of(file) == Some(path) && file[INTERNAL]["hidden"] != true);
        let file = file.ok_or_else(|| Error::NotFound(format!("the export has no visible file {}", quoted(path))))?;
        let action = file[INTERNAL]["plugin_action"].as_str().filter(|action| !action.is_empty());
        let action = action
            .ok_or_else(|| Error::Invalid(format!("{} has no plugin_action, so only fylr has it", quoted(path))))?;
        Ok(response::respond(self.export_job(&export, action, info)?).await)
    }

    /// Runs the `export_transport` callback that the transport's `plugin` names.
    pub async fn export_transport(&self, export: Value, transport: Value, info: Value) -> Result<Transported, Error> {
        let reference = transport["plugin"].as_str();
        let reference =
            reference.ok_or_else(|| Error::Invalid("the transport needs `plugin`, as PLUGIN:PROCEDURE".into()))?;
        let mut exec = self.job_about(&export, Hook::Transport, reference, info)?;
        exec.info["transport"] = transport;
        let (state, log, _) = conclude(exec, "_transport_log").await?;
        let event = if state == State::Failed { "EXPORT_TRANSPORT_FAILED" } else { "EXPORT_TRANSPORT_FINISH" };
        Ok(Transported { state, event, log })
    }

    fn export_job(&self, export: &Value, action: &str, info: Value) -> Result<Exec> {
        let reference = export["export"]["produce_options"]["plugin"].as_str();
        let reference = reference.ok_or_else(|| {
            Error::Invalid("the export needs export.produce_options.plugin, as PLUGIN:PROCEDURE".into())
        })?;
        let mut exec = self.job_about(export, Hook::Export, reference, info)?;
        exec.info["plugin_action"] = action.into();
        Ok(exec)
    }

    fn job_about(&self, export: &Value, hook: Hook, reference: &str, info: Value) -> Result<Exec> {
        let mut export = export.clone();
        let Some(fields) = export.as_object_mut() else {
            return Err(Error::Invalid("the export must be a map".into()));
        };
        if !fields.entry("_files").or_insert(json!([])).is_array() {
            return Err(Error::Invalid("the export's _files must be a list".into()));
        }
        let (plugin, name) = self.resolve(reference)?;
        let mut exec = Exec::new(self, plugin, hook, name, info)?;
        let info = exec.info.take();
        exec.info = REPEATED.iter().filter_map(|key| Some((*key, info.get(key)?.clone()))).collect();
        if let Some(url) = info["api_url"].as_str() {
            exec.info["api_callback"] =
                json!({"url": format!("{}/api/v1", url.trim_end_matches('/')), "token": info["api_user_access_token"]});
        }
        exec.info["info"] = info;
        exec.input = json!({"export": export}).to_string().into();
        exec.export = Some(export);
        Ok(exec)
    }
}

/// The state, the log and the whole answer.
async fn conclude(exec: Exec, log_key: &str) -> Result<(State, Vec<String>, Value)> {
    let (label, secrets, mut answer) = (exec.label.clone(), exec.find_secrets(), exec.collect().await?);
    // A plugin that reports its failure may exit with an error too. Its log says more than that.
    if answer.json.as_ref().is_ok_and(|json| json["_state"] == "failed") {
        answer.failure.take_if(|failure| failure.has_exited);
    }
    let returned = answer.into_json()?;
    // fylr's manual spells this state both ways.
    let spelled =
        returned["_state"].as_str().map(|it| if it == "done_with_warning" { "done_with_warnings" } else { it });
    let state = State::ALL.iter().find(|state| Some(state.as_str()) == spelled).ok_or_else(|| {
        Error::Failed(format!("{label}: the _state of its answer must be done, done_with_warnings or failed"))
    })?;
    let log: Option<Vec<String>> = serde_json::from_value(returned[log_key].clone())
        .map_err(|_| Error::Failed(format!("{label}: its {log_key} must be a list of texts")))?;
    Ok((*state, log.iter().flatten().map(|line| secrets.mask(line).into()).collect(), returned))
}

fn files_of(export: &Value) -> &[Value] {
    export["_files"].as_array().map_or(&[], Vec::as_slice)
}

fn path_of(file: &Value) -> Option<&str> {
    file[INTERNAL]["path"].as_str().or_else(|| file["path"].as_str())
}

/// Only each file's internal part is taken from the plugin.
fn read_back(export: &Value, returned: &Value) -> Option<Vec<Value>> {
    let before: std::collections::HashMap<_, _> =
        files_of(export).iter().filter_map(|file| Some((path_of(file)?, file))).collect();
    let read = |file: &Value| {
        let path = path_of(file)?;
        let mut kept = before.get(path).map_or_else(|| json!({}), |own| (*own).clone());
        (kept["path"], kept[INTERNAL]) = (path.into(), file[INTERNAL].clone());
        Some(kept)
    };
    if returned.is_null() { Some(Vec::new()) } else { returned.as_array()?.iter().map(read).collect() }
}
