//! One call of a plugin, as `nzbox fylr` and a test case describe it.

use std::collections::BTreeMap;

use bytes::Bytes;
use http::{Request, Response};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::extension::TokenIsFylrs;
use super::{Body, Error, Plugins};

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Form {
    Extension,
    DbPreSave,
    Transition,
    Webhook,
    Export,
    ExportFile,
    ExportTransport,
}

/// What only a real fylr has.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Payload {
    pub(crate) info: Value,
    objects: Option<Vec<Value>>,
    export: Option<Value>,
    transport: Option<Value>,
}

impl Payload {
    /// Also takes a bare list of objects, as it is posted to fylr, and what `nzbox fylr export` printed.
    pub(crate) fn parse(mut value: Value) -> Result<Self, String> {
        match &mut value {
            Value::Array(objects) => return Ok(Self { objects: Some(std::mem::take(objects)), ..Self::default() }),
            Value::Object(fields) => {
                fields.retain(|key, _| !["state", "event", "log", "files"].contains(&key.as_str()))
            }
            _ => {}
        }
        serde_json::from_value(value).map_err(|error| crate::printable(&error.to_string()).into())
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct HttpRequest {
    pub(crate) method: Option<String>,
    #[serde(deserialize_with = "pairs")]
    pub(crate) query: Vec<(String, String)>,
    #[serde(deserialize_with = "pairs")]
    pub(crate) headers: Vec<(String, String)>,
    #[serde(deserialize_with = "bytes")]
    pub(crate) body: Bytes,
}

fn pairs<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Vec<(String, String)>, D::Error> {
    Ok(BTreeMap::deserialize(input)?.into_iter().collect())
}

fn bytes<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Bytes, D::Error> {
    String::deserialize(input).map(Bytes::from)
}

impl HttpRequest {
    fn build(self, plugin: &str, name: &str) -> Result<Request<Bytes>, Error> {
        const KEPT: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'_').remove(b'-').remove(b'.');
        let encode = |text: &str| utf8_percent_encode(text, KEPT).to_string();
        let query: Vec<_> =
            self.query.iter().map(|(name, value)| format!("{}={}", encode(name), encode(value))).collect();
        let uri = format!("/api/v1/plugin/extension/{}/{}?{}", encode(plugin), encode(name), query.join("&"));
        let method = self.method.unwrap_or_else(|| if self.body.is_empty() { "GET" } else { "POST" }.into());
        let request = Request::builder().method(method.to_ascii_uppercase().as_str()).uri(uri);
        let request = self.headers.iter().fold(request, |request, (name, value)| request.header(name, value));
        request.body(self.body).map_err(|error| Error::Invalid(format!("the request cannot be made: {error}")))
    }
}

pub(crate) enum Outcome {
    Json(Value),
    Http(Response<Body>),
}

/// `name` is the endpoint, the callback or the file's path, where the form has one.
pub(crate) async fn perform(
    plugins: &Plugins,
    form: Form,
    name: &str,
    request: HttpRequest,
    payload: Payload,
) -> Result<Outcome, Error> {
    let Payload { info, objects, export, transport } = payload;
    let needs = |key: &str| Error::Invalid(format!("this call needs `{key}` in its input"));
    let (objects, export) = (objects.ok_or_else(|| needs("objects")), export.ok_or_else(|| needs("export")));
    let saved = |objects: Vec<Value>| Outcome::Json(json!({"objects": objects}));
    Ok(match form {
        Form::Extension => {
            let (plugin, name) = plugins.resolve(name)?;
            let mut request = request.build(plugin.name(), name)?;
            request.extensions_mut().insert(TokenIsFylrs);
            Outcome::Http(plugins.extension(plugin.name(), name, request).await?)
        }
        Form::DbPreSave => saved(plugins.db_pre_save(objects?, info).await?),
        Form::Transition => saved(plugins.transition(name, objects?, info).await?),
        Form::Webhook => saved(plugins.webhook(name, objects?, info).await?),
        Form::Export => Outcome::Json(json!(plugins.export(export?, info).await?)),
        Form::ExportFile => Outcome::Http(plugins.export_file(export?, name, info).await?),
        Form::ExportTransport => Outcome::Json(json!(
            plugins.export_transport(export?, transport.ok_or_else(|| needs("transport"))?, info).await?
        )),
    })
}
