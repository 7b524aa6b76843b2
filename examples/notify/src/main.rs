//! An extension that calls a webhook on post-processing and queue events.

mod message;
#[cfg(test)]
mod tests;

use std::time::Duration;

use message::{Format, Message};
use nzbox_sdk::net::Request;
use nzbox_sdk::{
    Choice, Command, Context, Options, Outcome, Password, PostProcess, Queue, QueueEvent, Result, ensure, info,
};

#[derive(Options)]
struct Notify {
    /// The webhook's address.
    #[option(allow(net, reason = "to send the notifications"))]
    url: String,

    /// What the webhook expects.
    ///
    /// - Json: an object with event, text, name, category and status.
    /// - Text: one plain line, as for ntfy.
    /// - Discord, Slack: a chat message.
    format: Format,

    /// Sent as a bearer token, unless it is empty.
    token: Option<Password>,

    /// What to report, with commas between: any of Success, Failure, Added, Deleted and UrlFailed.
    #[option(default = "Success, Failure, Added, Deleted, UrlFailed")]
    events: Vec<Occasion>,

    /// How long to wait for the webhook (seconds).
    #[option(default = 15, range = 1..=300)]
    timeout: u64,
}

#[derive(Choice, PartialEq)]
enum Occasion {
    Success,
    Failure,
    Added,
    Deleted,
    UrlFailed,
}

/// Calls a webhook when a download is added, finishes or fails.
#[nzbox_sdk::extension(queue_events(NzbAdded, NzbDeleted, UrlCompleted))]
impl Notify {
    fn finished(&self, download: &PostProcess) -> Result<Outcome> {
        let (occasion, event, verb) = if download.succeeded() {
            (Occasion::Success, "success", "Downloaded")
        } else {
            (Occasion::Failure, "failure", "Failed")
        };
        if !self.events.contains(&occasion) {
            return Ok(Outcome::Skipped);
        }
        self.send(&Message {
            event,
            verb,
            name: &download.name,
            category: &download.category,
            status: &download.status,
        })?;
        Ok(Outcome::Success)
    }

    fn queue_changed(&self, download: &Queue) -> Result {
        let (occasion, event, verb, status) = match download.event {
            QueueEvent::NzbAdded => (Occasion::Added, "added", "Added", None),
            QueueEvent::NzbDeleted => (Occasion::Deleted, "deleted", "Deleted", download.delete_status.as_deref()),
            _ => (Occasion::UrlFailed, "url-failed", "Could not fetch", download.url_status.as_deref()),
        };
        if !self.events.contains(&occasion) {
            return Ok(());
        }
        let status = status.unwrap_or_default();
        self.send(&Message { event, verb, name: &download.name, category: &download.category, status })
    }

    /// Sends a test message with these settings.
    #[command(action = "Send a test")]
    fn test(&self, _: &Command) -> Result {
        self.send(&Message { event: "test", verb: "Test", name: "notifications work", category: "", status: "" })
    }
}

impl Notify {
    fn send(&self, message: &Message) -> Result {
        ensure!(!self.url.is_empty(), "Option Url is empty: set it to the webhook's address");
        let mut request =
            message.put_in(Request::post(&self.url), self.format).timeout(Duration::from_secs(self.timeout));
        if let Some(token) = &self.token {
            request = request.header("Authorization", &format!("Bearer {}", token.expose().trim()));
        }
        request.send().and_then(|response| response.error_for_status()).context("Cannot send the notification")?;
        info!("Sent: {}", message.text());
        Ok(())
    }
}
