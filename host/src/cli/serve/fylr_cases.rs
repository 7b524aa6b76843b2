//! `nzbox test` for a fylr plugin: the TOML files in its `tests` folder.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use http_body_util::BodyExt;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::fylr_call::{self, Form, HttpRequest, Outcome, Payload};
use super::fylr_command::Sources;
use crate::cli::args::Common;
use crate::error::IoContext;
use crate::fylr::{self, PluginsBuilder};
use crate::runtime::locked;
use crate::text::{self, printable, shown};
use crate::{Error, Grants, Result, os_text};

const VERSION: u32 = 1;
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

/// Each case's name, and a pass or what is wrong. With `accept`, results become the cases' snapshots.
pub(in crate::cli) async fn run(
    common: &Common,
    dir: &Path,
    filter: Option<&str>,
    accept: bool,
) -> Result<Vec<(String, Result<(), String>)>> {
    let (host, folder, mut sources) = (common.host()?, dir.join("tests"), Sources::default());
    sources.plugins.push(dir.into());
    // A broken manifest is one error, not one for each case.
    sources.builder(&host)?.build()?;
    let entries = if folder.exists() { Some(folder.read_dir().cannot("list", &folder)?) } else { None };
    let mut files: Vec<_> = entries.into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    files.retain(|file| crate::catalog::has_ending(file, "toml"));
    files.sort();

    let mut interrupted = std::pin::pin!(crate::cli::interrupted());
    let mut verdicts = Vec::new();
    for file in files {
        let name = printable(&os_text::encode(file.file_stem().unwrap_or_default())).into_owned();
        if !name.starts_with('.') && filter.is_none_or(|filter| name.contains(filter)) {
            let verdict = run_case(sources.builder(&host)?, &file, accept, interrupted.as_mut()).await;
            let is_interrupted = verdict.as_ref().is_ok_and(Option::is_none);
            verdicts.push((
                name,
                verdict.map_or_else(|error| Err(error.to_string()), |it| it.unwrap_or(Err("cancelled".into()))),
            ));
            if is_interrupted {
                break;
            }
        }
    }
    Ok(verdicts)
}

fn load(file: &Path) -> Result<Case> {
    #[derive(Deserialize)]
    struct Versioned {
        version: Option<u32>,
    }

    let text = text::read(file, MAX_CASE_MIB)?;
    let malformed = |error: toml::de::Error| {
        let line = error.span().map(|span| text[..text.floor_char_boundary(span.start)].matches('\n').count() + 1);
        Error::malformed(file, line, printable(error.message()))
    };
    let version = toml::from_str::<Versioned>(&text).map_err(malformed)?.version.unwrap_or(VERSION);
    if version != VERSION {
        return Err(Error::malformed(
            file,
            None,
            format!("this nzbox reads cases of version {VERSION}, not {version}"),
        ));
    }
    let case: Case = toml::from_str(&text).map_err(malformed)?;
    match case.expect.keys().find(|key| !RESULT_KEYS.contains(&key.as_str())) {
        Some(key) => Err(Error::malformed(
            file,
            None,
            format!("[expect] has no key {}, only {}", text::quoted(key), RESULT_KEYS.join(", ")),
        )),
        None => Ok(case),
    }
}

/// `None` if it was interrupted.
async fn run_case(
    builder: PluginsBuilder,
    file: &Path,
    accept: bool,
    interrupted: impl Future<Output = ()>,
) -> Result<Option<Result<(), String>>> {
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
    let mut builder = builder.info(payload.info.take()).on_log(move |_, entry| {
        let mut lines = locked(&lines);
        let surplus = (lines.len() + 1).saturating_sub(MAX_LOG_LINES);
        lines.drain(..surplus);
        lines.push(format!("\n  log: {}", entry.text));
    });
    // A case can narrow what its plugin may do, but never widen it.
    if sandbox {
        builder = builder.grants(Grants::default().set_sandbox(true));
    }
    let plugins = builder.build()?;
    let work = async { describe(fylr_call::perform(&plugins, call, &name, request, payload).await).await };
    let result = tokio::select! {
        result = work => Some(result),
        () = interrupted => None,
    };
    plugins.shutdown().await;
    let Some(result) = result else { return Ok(None) };
    let verdict =
        judge(&result.map_err(|error| Error::malformed(file, None, error.to_string()))?, expect, file, accept)?;
    Ok(Some(verdict.map_err(|difference| difference + &locked(&log).concat())))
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

fn judge(result: &Value, mut expect: Map<String, Value>, file: &Path, accept: bool) -> Result<Result<(), String>> {
    let snapshot = file.with_extension("snap");
    if let Some(Value::Object(headers)) = expect.get_mut("headers") {
        *headers = std::mem::take(headers).into_iter().map(|(name, value)| (name.to_lowercase(), value)).collect();
    }
    if !expect.is_empty() {
        let expects_failure = expect.contains_key("error")
            || expect.get("status").is_some_and(|status| status.as_u64() >= Some(400))
            || expect.get("headers").is_some_and(|headers| headers.get("x-execserver-error").is_some());
        let expected = Value::Object(expect);
        let mut found = part_like(result, &expected);
        if let Some(failure) = result.get("error").or_else(|| result["headers"].get("x-execserver-error"))
            && (!expects_failure || found != expected)
            && found.get("error").is_none()
        {
            found["error"] = failure.clone();
        }
        if found != expected {
            return Ok(Err(difference(&pretty(&expected), &pretty(&found))));
        }
        if !snapshot.exists() {
            return Ok(Ok(()));
        }
    }
    let mut result = result.clone();
    if let Some(fields) = result.as_object_mut().filter(|fields| fields.contains_key("json")) {
        fields.shift_remove("body");
    }
    if accept {
        return std::fs::write(&snapshot, pretty(&result)).cannot("write", &snapshot).map(Ok);
    }
    if !snapshot.exists() {
        let advice = format!("it has no [expect] and no {}; if this is right, run with --accept", shown(&snapshot));
        return Ok(Err(format!("{advice}\n{}", difference("", &pretty(&result)))));
    }
    let saved = text::read(&snapshot, 4 * MAX_CASE_MIB)?;
    let is_same = saved.parse::<Value>().is_ok_and(|saved| saved == result);
    Ok(if is_same { Ok(()) } else { Err(difference(&saved, &pretty(&result))) })
}

/// As much of `whole` as `pattern` speaks of. Maps may hold more, and lists may not.
fn part_like(whole: &Value, pattern: &Value) -> Value {
    match (whole, pattern) {
        (Value::Object(whole), Value::Object(pattern)) => {
            pattern.iter().filter_map(|(key, inner)| Some((key.as_str(), part_like(whole.get(key)?, inner)))).collect()
        }
        (Value::Array(whole), Value::Array(pattern)) => {
            whole.iter().enumerate().map(|(at, item)| part_like(item, pattern.get(at).unwrap_or(item))).collect()
        }
        _ => whole.clone(),
    }
}

fn pretty(value: &Value) -> String {
    format!("{value:#}\n")
}

fn difference(expected: &str, found: &str) -> String {
    let diff = similar::TextDiff::from_lines(expected, found).unified_diff().header("expected", "found").to_string();
    diff.lines().map(printable).collect::<Vec<_>>().join("\n")
}
