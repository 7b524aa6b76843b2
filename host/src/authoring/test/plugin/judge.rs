//! Compares a plugin's answer with what its case expects, and with its snapshot.

use std::path::Path;

use serde_json::{Map, Value};

use super::{MAX_CASE_MIB, Verdict};
use crate::Result;
use crate::base::error::IoContext;
use crate::base::text::{self, printable, shown};

pub(super) fn judge(result: &Value, mut expect: Map<String, Value>, file: &Path, accept: bool) -> Result<Verdict> {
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
            return Ok(Verdict::Failed(difference(&pretty(&expected), &pretty(&found))));
        }
        if !snapshot.exists() {
            return Ok(Verdict::Passed);
        }
    }
    let mut result = result.clone();
    if let Some(fields) = result.as_object_mut().filter(|fields| fields.contains_key("json")) {
        fields.shift_remove("body");
    }
    if accept {
        return std::fs::write(&snapshot, pretty(&result)).cannot("write", &snapshot).map(|()| Verdict::Passed);
    }
    if !snapshot.exists() {
        let advice = format!("it has no [expect] and no {}; if this is right, run with --accept", shown(&snapshot));
        return Ok(Verdict::Failed(format!("{advice}\n{}", difference("", &pretty(&result)))));
    }
    let saved = text::read(&snapshot, 4 * MAX_CASE_MIB)?;
    let is_same = saved.parse::<Value>().is_ok_and(|saved| saved == result);
    Ok(if is_same { Verdict::Passed } else { Verdict::Failed(difference(&saved, &pretty(&result))) })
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
