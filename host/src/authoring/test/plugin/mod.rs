//! `nzbox test` for a fylr plugin: the TOML files in its `tests` folder.

mod judge;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use http_body_util::BodyExt;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tokio_util::sync::CancellationToken;

use super::case::parse_versioned;
use super::{Suite, Tested, Verdict};
use crate::base::text;
use crate::base::threads::locked;
use crate::fylr::call::{Form, HttpRequest, Outcome, Payload, perform};
use crate::fylr::{self, PluginsBuilder};
use crate::{Error, Result};

const MAX_CASE_MIB: u64 = 16;
const MAX_BODY_MIB: usize = 16;
const MAX_LOG_LINES: usize = 40;
const RESULT_KEYS: [&str; 11] =
    ["status", "headers", "body", "json", "objects", "state", "event", "log", "files", "export", "error"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    #[serde(rename = "version")]
    _version: Option<u32>,
    call: Form,
    #[serde(default)]
    name: String,
    #[serde(default)]
    sandbox: bool,
    #[serde(default)]
    request: HttpRequest,
    /// A JSON or YAML file beside the case, for what TOML cannot hold.
    input: Option<PathBuf>,
    info: Option<Value>,
    objects: Option<Value>,
    export: Option<Value>,
    transport: Option<Value>,
    #[serde(default)]
    expect: Map<String, Value>,
}

impl Suite {
    pub(crate) async fn run_plugin(&self, builder: impl Fn() -> Result<PluginsBuilder>) -> Result<Vec<Tested>> {
        self.run_each(async |file| run_case(builder()?, file, self.accepts, &self.stop).await).await
    }
}

fn load(file: &Path) -> Result<Case> {
    let case: Case = parse_versioned(&text::read(file, MAX_CASE_MIB)?, file)?;
    match case.expect.keys().find(|key| !RESULT_KEYS.contains(&key.as_str())) {
        Some(key) => Err(Error::malformed(
            file,
            None,
            format!("[expect] has no key {}, only {}", text::quoted(key), RESULT_KEYS.join(", ")),
        )),
        None => Ok(case),
    }
}

async fn run_case(builder: PluginsBuilder, file: &Path, accept: bool, stop: &CancellationToken) -> Result<Verdict> {
    let Case { call, name, sandbox, request, input, info, objects, export, transport, expect, .. } = load(file)?;
    let mut values = input.map_or(Ok(json!({})), |input| fylr::read_data(&file.with_file_name("").join(input)))?;
    if values.is_array() {
        values = json!({"objects": values});
    }
    let own = [("info", info), ("objects", objects), ("export", export), ("transport", transport)];
    fylr::merge(&mut values, own.into_iter().filter_map(|(key, value)| Some((key, value?))).collect());
    let mut payload = Payload::parse(values).map_err(|problem| Error::malformed(file, None, problem))?;

    let log = Arc::new(Mutex::new(Vec::new()));
    let lines = log.clone();
    let mut builder = builder.on_trial().info(payload.info.take()).on_log(move |_, entry| {
        let mut lines = locked(&lines);
        let surplus = (lines.len() + 1).saturating_sub(MAX_LOG_LINES);
        lines.drain(..surplus);
        lines.push(format!("\n  log: {}", entry.text));
    });
    // A case can narrow what its plugin may do, but never widen it.
    if sandbox {
        builder = builder.sandboxed();
    }
    let plugins = builder.build()?;
    let work = async { describe(perform(&plugins, call, &name, request, payload).await).await };
    let result = stop.run_until_cancelled(work).await.unwrap_or(Err(fylr::Error::Failed("cancelled".into())));
    plugins.shutdown().await;
    let result = result.map_err(|error| Error::malformed(file, None, error.to_string()))?;
    Ok(match judge::judge(&result, expect, file, accept)? {
        Verdict::Failed(difference) => Verdict::Failed(difference + &locked(&log).concat()),
        verdict => verdict,
    })
}

/// The result as JSON, without what changes from run to run. A wrong call is the case's own mistake.
async fn describe(outcome: Result<Outcome, fylr::Error>) -> Result<Value, fylr::Error> {
    let (head, mut body) = match outcome {
        Err(error @ (fylr::Error::NotFound(_) | fylr::Error::Invalid(_))) => return Err(error),
        Err(error) => return Ok(json!({"error": error.to_json()})),
        Ok(Outcome::Json(result)) => return Ok(result),
        Ok(Outcome::Http(response)) => response.into_parts(),
    };
    let headers = head.headers.iter().filter(|(name, _)| *name != "server-timing");
    let headers: Value =
        headers.map(|(name, value)| (name.as_str(), String::from_utf8_lossy(value.as_bytes()))).collect();
    let (mut result, mut bytes) = (json!({"status": head.status.as_u16(), "headers": headers}), Vec::new());
    while let Some(frame) = body.frame().await {
        match frame {
            Ok(frame) => bytes.extend(frame.into_data().unwrap_or_default()),
            Err(error) => result["error"] = error.to_json(),
        }
        if bytes.len() > MAX_BODY_MIB << 20 {
            return Err(fylr::Error::Invalid(format!("a case cannot hold an answer of over {MAX_BODY_MIB} MiB")));
        }
    }
    result["body"] = String::from_utf8_lossy(&bytes).into();
    if let Ok(json) = serde_json::from_slice(&bytes) {
        result["json"] = json;
    }
    Ok(result)
}
