//! Finds the methods in an RPC request. Pure.
//!
//! NZBGet does not parse a request: it takes the first thing that looks like a method's name, wherever that is.
//! So the request is rebuilt with the checked name first, and any daemon will read the same method.

use bytes::Bytes;
use http::Method;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::rpc_params::{self, Fetch, needs_vetting};
use crate::protocol::Capability;

/// Methods that neither touch the config nor run programs. Any other needs the louder grant, future ones too.
#[rustfmt::skip]
const ORDINARY: &[&str] = &[
    "version", "status", "listgroups", "listfiles", "postqueue", "urlqueue", "history", "log", "loadlog", "writelog",
    "servervolumes", "viewfeed", "fetchfeed", "append", "appendurl", "editqueue", "scan", "rate", "scheduleresume",
    "pause", "resume", "pausedownload", "resumedownload", "pausedownload2", "resumedownload2", "pausepost",
    "resumepost", "pausescan", "resumescan",
];

/// NZBGet cuts a longer one short.
const MAX_TARGET_BYTES: usize = 1000;

/// The grant that a method in lower case needs. `None` if it is no method's name.
pub(crate) fn capability_for(method: &str) -> Option<Capability> {
    let is_name = (1..=64).contains(&method.len()) && method.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    is_name.then(|| if ORDINARY.contains(&method) { Capability::Rpc } else { Capability::RpcAdmin })
}

/// A request as it goes to the daemon.
#[derive(Debug)]
pub(crate) struct Call {
    pub(crate) target: String,
    /// In lower case.
    pub(crate) methods: Vec<String>,
    pub(crate) body: Bytes,
    pub(super) fetch: Option<Fetch>,
}

type Checked<T> = Result<T, &'static str>;
/// The methods, the body to send, and what that makes the daemon fetch.
type Rebuilt = (Vec<String>, String, Option<Fetch>);

const ALONE: &str =
    "append and editqueue must be sent by POST and one at a time, so that their parameters can be checked";

impl Call {
    pub(crate) fn parse(method: &Method, target: &str, body: &[u8]) -> Checked<Self> {
        let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
        let path = path.trim_matches('/');
        let (protocol, named) = path.split_once('/').unwrap_or((path, ""));
        let text =
            || std::str::from_utf8(body).ok().filter(|text| !text.contains('\0')).ok_or("its body is not UTF-8 text");
        let (methods, body, fetch) = match (method, protocol) {
            (&Method::GET, "xmlrpc" | "jsonrpc" | "jsonprpc") => {
                let name = checked_name(named)?;
                // NZBGet reads past the end of an escape that is cut short.
                let is_whole =
                    |escape: &str| escape.get(..2).is_some_and(|it| it.chars().all(|c| c.is_ascii_hexdigit()));
                if !query.split('%').skip(1).all(is_whole) || target.len() > MAX_TARGET_BYTES {
                    return Err("its query is too long, or has a % with no two digits after it");
                }
                if needs_vetting(&name) && !query.is_empty() {
                    return Err(ALONE);
                }
                return Ok(Self {
                    target: format!("/{protocol}/{name}{query}"),
                    methods: vec![name],
                    body: Bytes::new(),
                    fetch: None,
                });
            }
            (&Method::POST, "jsonrpc") => json(text()?)?,
            (&Method::POST, "xmlrpc") => xml(text()?)?,
            _ => return Err("only XML-RPC and JSON-RPC are passed on"),
        };
        Ok(Self { target: format!("/{protocol}"), methods, body: body.into(), fetch })
    }
}

fn checked_name(name: &str) -> Checked<String> {
    Some(name.trim().to_ascii_lowercase()).filter(|name| capability_for(name).is_some()).ok_or("it names no method")
}

fn json(text: &str) -> Checked<Rebuilt> {
    #[derive(Deserialize)]
    struct Request<'a> {
        method: String,
        #[serde(borrow)]
        id: Option<&'a RawValue>,
        #[serde(borrow)]
        params: Option<&'a RawValue>,
        #[serde(borrow)]
        jsonrpc: Option<&'a RawValue>,
    }

    let request: Request = serde_json::from_str(text).map_err(|_| "it is not one JSON object with one method")?;
    let name = checked_name(&request.method)?;
    let mut body = format!("{{\"method\":\"{name}\"");
    let [jsonrpc, id, mut params] = [request.jsonrpc, request.id, request.params].map(|it| it.map(RawValue::get));
    // NZBGet reads parameters from the first "params" to the very end.
    if [jsonrpc, id].iter().flatten().any(|text| text.contains("\"params\"")) {
        return Err("it has a second \"params\"");
    }
    let (vetted, fetch) =
        params.filter(|_| needs_vetting(&name)).map(|it| rpc_params::vet_json(&name, it)).transpose()?.unzip();
    params = vetted.as_deref().or(params);
    for (key, value) in [("jsonrpc", jsonrpc), ("id", id), ("params", params)] {
        body.extend(value.map(|value| format!(",\"{key}\":{value}")));
    }
    Ok((vec![name], body + "}", fetch.flatten()))
}

fn xml(text: &str) -> Checked<Rebuilt> {
    let found = text.split_once("<methodName>").and_then(|(_, rest)| rest.split_once("</methodName>"));
    let (name, rest) =
        found.filter(|(_, rest)| !rest.contains("<methodName")).ok_or("it does not have one methodName")?;
    let (name, methods) = match name.trim().eq_ignore_ascii_case("system.multicall") {
        true => ("system.multicall".into(), multicall(rest)?),
        false => checked_name(name).map(|name| (name.clone(), vec![name]))?,
    };
    let (rest, fetch) = match needs_vetting(&name) {
        true => rpc_params::vet_xml(&name, text)?,
        false if methods.iter().any(|method| needs_vetting(method)) => return Err(ALONE),
        false => (rest.into(), None),
    };
    Ok((methods, format!("<?xml version=\"1.0\"?>\n<methodCall>\n<methodName>{name}</methodName>{rest}"), fetch))
}

/// NZBGet splits a multicall at each `</struct>`, and takes the first string after the first name in each piece.
/// Only the one shape in which that and a real XML parser agree is let through.
fn multicall(params: &str) -> Checked<Vec<String>> {
    const SHAPE: &str = "each call in a multicall must be a struct of methodName, then params, with no struct inside";
    if params.contains("<!") || params.contains("<?") {
        return Err("a multicall must hold no comment and no CDATA");
    }
    let (calls, end) = params.rsplit_once("</struct>").ok_or(SHAPE)?;
    let names_in = |text: &str| text.matches("name>").count() + text.matches("<name").count();
    let method = |call: &str| {
        let (before, rest) = call.split_once("<name>methodName</name>")?;
        let rest = ["<value>", "<string>"].iter().try_fold(rest, |rest, tag| rest.trim_start().strip_prefix(tag))?;
        let (name, rest) = rest.split_once("</string>")?;
        let is_alone = names_in(before) == 0 && names_in(&rest.replacen("<name>params</name>", "", 1)) == 0;
        checked_name(name).ok().filter(|checked| is_alone && checked.len() == name.len())
    };
    calls.split("</struct>").map(|call| method(call).filter(|_| names_in(end) == 0).ok_or(SHAPE)).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn post(target: &str, body: &str) -> Checked<Call> {
        Call::parse(&Method::POST, target, body.as_bytes())
    }

    fn multi(calls: &[&str]) -> Checked<Vec<String>> {
        let calls: String = calls.iter().map(|members| format!("<value><struct>{members}</struct></value>")).collect();
        post("/xmlrpc", &format!("<methodName>system.multicall</methodName><params>{calls}</params>"))
            .map(|it| it.methods)
    }

    fn member(name: &str, value: &str) -> String {
        format!("<member>\n<name>{name}</name>\n<value><string>{value}</string></value></member>")
    }

    #[test]
    fn a_decoy_before_the_method_is_not_what_the_daemon_reads() {
        let call =
            post("/jsonrpc/config", r#"{"params": [{"method": "config"}], "x": 1, "method": "Version", "id": 7}"#)
                .unwrap();
        assert_eq!((call.target.as_str(), call.methods), ("/jsonrpc", vec!["version".into()]));
        assert_eq!(call.body, r#"{"method":"version","id":7,"params":[{"method": "config"}]}"#);
        assert!(post("/jsonrpc", r#"{"method": "version", "method": "config"}"#).is_err());
        assert!(post("/xmlrpc", "<!--<methodName>version</methodName>--><methodName>config</methodName>").is_err());
    }

    #[test]
    fn no_parameter_gets_past_the_vetting_by_another_way() {
        let sly = r#"{"method": "editqueue", "id": {"params": ["HistorySetName", "../x", 1]}, "params": ["GroupPause", "", 1]}"#;
        assert!(post("/jsonrpc", sly).is_err());
        assert!(post("/jsonrpc", &sly.replace("{\"params", "{\"other")).is_ok());
        assert_eq!(multi(&[&(member("methodName", "append") + &member("params", "x"))]), Err(ALONE));
        for target in ["/jsonprpc/editqueue?=f&=HistorySetName&=../x&=1", "/jsonprpc/status?=f%"] {
            assert!(Call::parse(&Method::GET, target, b"").is_err(), "{target}");
        }
    }

    #[test]
    fn get_forms_name_the_method_in_the_path() {
        let get = |target| Call::parse(&Method::GET, target, b"ignored").map(|call| (call.target, call.body.len()));
        assert_eq!(get("/jsonrpc/ListGroups?=0"), Ok(("/jsonrpc/listgroups?=0".into(), 0)));
        assert_eq!(get("/jsonprpc/status?=callback"), Ok(("/jsonprpc/status?=callback".into(), 0)));
        for target in
            ["/jsonrpc", "/jsonrpc/version/../config", "/xmlrpc/%63onfig", "/index.html", "/u:p/jsonrpc/config"]
        {
            assert!(get(target).is_err(), "{target}");
        }
    }

    #[test]
    fn every_call_in_a_multicall_is_found() {
        let call = |name| member("methodName", name) + &member("params", "x");
        assert_eq!(multi(&[&call("version"), &call("Config")]).unwrap(), ["version", "config"]);
        for sly in [
            member("params", "config") + &member("methodName", "version"),
            member("methodName", "version") + &member("methodName", "config"),
            member("methodName", "version") + &member("method&#78;ame", "config"),
            format!("</name><string>config</string>{}", call("version")),
            format!("<!-- -->{}", call("version")),
            call("system.multicall"),
        ] {
            assert!(multi(&[&call("status"), &sly]).is_err(), "{sly}");
        }
    }

    proptest! {
        #![proptest_config(crate::base::text::tests::seeded(2000))]

        #[test]
        fn nzbget_would_run_only_the_methods_that_were_found(
            params in "(<name>methodName</name><value><string>(log|config)</string>|</struct>|</struct>|</name>|<string>dump</string>|<string/>|<name>params</name>){1,6}"
        ) {
            if let Ok(call) = post("/xmlrpc", &format!("<methodName>system.multicall</methodName>{params}")) {
                let body = std::str::from_utf8(&call.body).unwrap();
                let pieces = body.rsplit_once("</struct>").unwrap().0.split("</struct>");
                let read = pieces.map(|it| it.split_once("</name>")?.1.split_once("<string>")?.1.split("</string>").next());
                prop_assert!(read.eq(call.methods.iter().map(|method| Some(method.as_str()))), "{body}");
            }
        }
    }
}
