//! A plugin's own HTTP endpoints.

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response, header};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde_json::{Map, Value, json};

use super::error::Error;
use super::exec::Exec;
use super::manifest::Hook;
use super::plugins::Plugins;
use super::response::{self, Body};

/// The caller's token is for this host, and would let a plugin run every other.
const TOKEN_HEADERS: [&str; 2] = ["authorization", "x-fylr-authorization"];
const TOKEN_PARAMETER: &str = "access_token";

/// In a request's `Extensions`, this says that its `access_token` is not this host's, so the plugin may have it.
#[derive(Clone, Copy)]
pub(crate) struct TokenIsFylrs;

impl Plugins {
    /// Answers a request with the endpoint `name` under a plugin's `extensions`. It checks no token.
    ///
    /// A plugin that fails gives a response too. The request's `Extensions` are kept until its programs have ended.
    pub async fn extension(&self, plugin: &str, name: &str, request: Request<Bytes>) -> Result<Response<Body>, Error> {
        let (head, input) = request.into_parts();
        let request = describe(&head, self.0.info["api_user_access_token"].as_str().unwrap_or("withheld"));
        let exec = Exec::new(self, self.get(plugin)?, Hook::Extension, name, json!({"request": request}))?;
        let input_type = head.headers.get(header::CONTENT_TYPE).cloned();
        Ok(response::respond(exec.with_input(input, input_type, head.extensions)).await)
    }
}

/// Names and values, decoded as a form's are.
pub(crate) fn query_pairs(query: &str) -> impl Iterator<Item = (String, String)> {
    let decode = |text: &str| percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned();
    let pairs = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    pairs.map(move |(name, value)| (decode(name), decode(value)))
}

/// `info.request`. A plugin takes the token in the query for fylr's API, so that one stands in for this host's.
fn describe(head: &Parts, fylrs_token: &str) -> Value {
    let is_hosts = head.extensions.get::<TokenIsFylrs>().is_none();
    let is_token = |pair: &str| is_hosts && query_pairs(pair).any(|(name, _)| name == TOKEN_PARAMETER);
    let stand_in = format!("{TOKEN_PARAMETER}={}", utf8_percent_encode(fylrs_token, NON_ALPHANUMERIC));
    let pairs =
        head.uri.query().unwrap_or_default().split('&').map(|pair| if is_token(pair) { &stand_in } else { pair });
    let query = pairs.collect::<Vec<_>>().join("&");
    let path = percent_decode_str(head.uri.path()).decode_utf8_lossy();
    let text = |value: &http::HeaderValue| String::from_utf8_lossy(value.as_bytes()).into_owned();
    let headers =
        head.headers.iter().filter(|(name, _)| !TOKEN_HEADERS.contains(&name.as_str()) && *name != header::HOST);
    json!({
        "method": head.method.as_str(),
        "host": head.headers.get(header::HOST).map(text).unwrap_or_default(),
        // As Go writes its url.URL.
        "url": {
            "Scheme": "", "Opaque": "", "User": null, "Host": "", "Path": path,
            "RawPath": if path == head.uri.path() { "" } else { head.uri.path() },
            "OmitHost": false, "ForceQuery": false, "RawQuery": query, "Fragment": "", "RawFragment": "",
        },
        "query": grouped(query_pairs(&query)),
        "header": grouped(headers.map(|(name, value)| (title_case(name.as_str()), text(value)))),
    })
}

/// Each name with the list of its values, as Go writes them.
fn grouped(pairs: impl Iterator<Item = (String, String)>) -> Map<String, Value> {
    let mut groups = Map::new();
    for (name, value) in pairs {
        if let Value::Array(values) = groups.entry(name).or_insert(json!([])) {
            values.push(value.into());
        }
    }
    groups
}

fn title_case(name: &str) -> String {
    let starts_word = [true].into_iter().chain(name.chars().map(|c| c == '-'));
    name.chars().zip(starts_word).map(|(c, is_first)| if is_first { c.to_ascii_uppercase() } else { c }).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::text::tests::seeded(500))]

        #[test]
        fn a_query_arrives_whole_but_for_the_token(value: String, token in "access(_|%5[fF])(t|%74)oken") {
            let uri = format!("/e?{token}=SECRET&v={}&{token}=SECRET", utf8_percent_encode(&value, NON_ALPHANUMERIC));
            let described = describe(&Request::get(uri).body(()).unwrap().into_parts().0, "a&b");
            prop_assert_eq!(&described["query"], &json!({"access_token": ["a&b", "a&b"], "v": [value]}));
            prop_assert!(!described.to_string().contains("SECRET"));
        }
    }
}
