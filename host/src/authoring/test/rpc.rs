//! A case's RPC replies, in the daemon's JSON and XML.

use bytes::Bytes;
use http::Response;
use http::header::{CONTENT_TYPE, HeaderValue};
use toml::Value;

use super::junit::escape;
use crate::runtime::net::Asked;

/// A result, or an error's text.
pub(super) type Answer = Result<Value, String>;

/// A call's parameters, as the extension wrote them.
pub(super) fn parameters(asked: &Asked) -> String {
    let body = String::from_utf8_lossy(&asked.body);
    let xml = || Some(body.split_once("<params>")?.1.rsplit_once("</params>")?.0.lines().map(str::trim).collect());
    let query = || Some(asked.url.split_once('?')?.1.into());
    json_member(asked, "params").or_else(xml).or_else(query).unwrap_or_default()
}

fn json_member(asked: &Asked, name: &str) -> Option<String> {
    serde_json::from_slice::<serde_json::Value>(&asked.body).ok()?.get(name).map(ToString::to_string)
}

/// There is one answer for each of the call's methods.
pub(super) fn response(asked: &Asked, answers: &[Answer]) -> Response<Bytes> {
    let (content_type, body) = match answers {
        [answer] if !asked.url.starts_with("/xmlrpc") => ("application/json", json_reply(asked, answer)),
        answers => ("text/xml", xml_reply(asked, answers)),
    };
    let mut response = Response::new(body.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

fn json_reply(asked: &Asked, answer: &Answer) -> String {
    let id = json_member(asked, "id").map(|id| format!("\"id\" : {id},\n")).unwrap_or_default();
    let (key, value) = match answer {
        Ok(result) => ("result", json(result)),
        Err(text) => ("error", json(&fault(["code", "message"], text))),
    };
    format!("{{\n\"version\" : \"1.1\",\n{id}\"{key}\" : {value}\n}}")
}

/// One member on each line, as NZBGet writes it, because some scripts read it line by line.
fn json(value: &Value) -> String {
    let string = |text: &str| serde_json::Value::from(text).to_string();
    match value {
        Value::Array(items) => format!("[\n{}\n]", items.iter().map(json).collect::<Vec<_>>().join(",\n")),
        Value::Table(table) => {
            let members: Vec<_> = table.iter().map(|(key, item)| format!("{} : {}", string(key), json(item))).collect();
            format!("{{\n{}\n}}", members.join(",\n"))
        }
        Value::String(text) => string(text),
        Value::Datetime(time) => string(&time.to_string()),
        Value::Float(number) => serde_json::Value::from(*number).to_string(),
        Value::Integer(_) | Value::Boolean(_) => value.to_string(),
    }
}

fn xml_reply(asked: &Asked, answers: &[Answer]) -> String {
    let fault = |text: &String| fault(["faultCode", "faultString"], text);
    let params = |result: &Value| format!("<params><param>{}</param></params>", xml(result));
    let is_multicall = String::from_utf8_lossy(&asked.body).contains("<methodName>system.multicall<");
    let content = match answers {
        [Ok(result)] if !is_multicall => params(result),
        [Err(text)] if !is_multicall => format!("<fault>{}</fault>", xml(&fault(text))),
        answers => {
            let wrapped = |answer: &Answer| answer.as_ref().map_or_else(fault, |result| vec![result.clone()].into());
            params(&Value::Array(answers.iter().map(wrapped).collect()))
        }
    };
    format!("<?xml version=\"1.0\"?>\n<methodResponse>\n{content}\n</methodResponse>")
}

fn xml(value: &Value) -> String {
    let member =
        |(key, item): (&String, &Value)| format!("<member><name>{}</name>{}</member>\n", escape(key), xml(item));
    let inner = match value {
        Value::Array(items) => format!("<array><data>\n{}</data></array>", items.iter().map(xml).collect::<String>()),
        Value::Table(table) => format!("<struct>\n{}</struct>", table.iter().map(member).collect::<String>()),
        Value::String(text) => format!("<string>{}</string>", escape(text)),
        Value::Datetime(time) => format!("<string>{time}</string>"),
        Value::Float(number) => format!("<double>{number}</double>"),
        Value::Integer(number) => format!("<i4>{number}</i4>"),
        Value::Boolean(is_true) => format!("<boolean>{}</boolean>", u8::from(*is_true)),
    };
    format!("<value>{inner}</value>")
}

fn fault([code, message]: [&str; 2], text: &str) -> Value {
    Value::Table([(code.into(), 1.into()), (message.into(), text.into())].into_iter().collect())
}
