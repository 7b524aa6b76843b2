//! A notification, in each webhook's format.

use nzbox_sdk::Choice;
use nzbox_sdk::net::{Request, json};

#[derive(Choice, Clone, Copy)]
pub(crate) enum Format {
    Json,
    Text,
    Discord,
    Slack,
}

pub(crate) struct Message<'a> {
    pub(crate) event: &'a str,
    pub(crate) verb: &'a str,
    pub(crate) name: &'a str,
    pub(crate) category: &'a str,
    pub(crate) status: &'a str,
}

impl Message<'_> {
    pub(crate) fn text(&self) -> String {
        let Self { verb, name, status, .. } = self;
        if status.is_empty() { format!("{verb}: {name}") } else { format!("{verb}: {name} ({status})") }
    }

    /// A stranger chose the download's name, so it must not be able to ping a whole channel.
    pub(crate) fn put_in<'r>(&self, request: Request<'r>, format: Format) -> Request<'r> {
        let Self { event, name, category, status, .. } = self;
        let text = self.text();
        match format {
            Format::Json => request
                .json(&json!({ "event": event, "text": text, "name": name, "category": category, "status": status })),
            Format::Text => request.header("Content-Type", "text/plain; charset=utf-8").body(text),
            Format::Discord => request.json(&json!({ "content": text, "allowed_mentions": { "parse": [] } })),
            Format::Slack => {
                request.json(&json!({ "text": text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;") }))
            }
        }
    }
}
