//! Why a call of a plugin has no result, and the error format of fylr's API.

use std::fmt;

use http::StatusCode;
use serde_json::{Map, Value, json};

use crate::base::text::printable;

pub(super) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call of a plugin has no result.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There is no such plugin, endpoint, callback or file.
    #[error("{0}")]
    NotFound(String),
    /// What the caller supplied is not what fylr would.
    #[error("{0}")]
    Invalid(String),
    /// The plugin answered with an error of its own.
    #[error("{0}")]
    Rejected(ApiError),
    /// The plugin did not start, crashed, passed a limit, or gave an answer that breaks the rules.
    #[error("{0}")]
    Failed(String),
}

impl Error {
    /// The status that an API answers with.
    pub fn status(&self) -> StatusCode {
        match self {
            Self::NotFound(_) => StatusCode::NOT_FOUND,
            Self::Invalid(_) => StatusCode::BAD_REQUEST,
            Self::Rejected(error) => error.status().unwrap_or(StatusCode::INTERNAL_SERVER_ERROR),
            Self::Failed(_) => StatusCode::INTERNAL_SERVER_ERROR,
        }
    }

    /// The error in fylr's API format.
    pub fn to_json(&self) -> Value {
        let code = match self {
            Self::Rejected(error) => return Value::Object(error.0.clone()),
            Self::NotFound(_) => "not-found",
            Self::Invalid(_) => "invalid",
            Self::Failed(_) => "plugin-failed",
        };
        json!({"code": code, "error": self.to_string(), "realm": "api", "statuscode": self.status().as_u16()})
    }
}

/// An error that a plugin wrote in fylr's API format. [`Error::to_json`] gives all of it.
#[derive(Clone, Debug)]
pub struct ApiError(Map<String, Value>);

impl ApiError {
    /// Under a top-level `error` it counts whatever the exit code. A bare one counts only after a failure.
    pub(super) fn find(output: &Value, has_failed: bool) -> Option<Self> {
        let candidates = [output.get("error"), Some(output).filter(|_| has_failed)];
        let has_code = |error: &&Map<_, _>| error.get("code").is_some_and(Value::is_string);
        let mut error = candidates.into_iter().flatten().filter_map(Value::as_object).find(has_code)?.clone();
        error.entry("realm").or_insert("api".into());
        Some(Self(error))
    }

    /// Its `code`, which names a text in the plugin's translations.
    pub fn code(&self) -> &str {
        self.text("code").unwrap_or_default()
    }

    /// Its `error`, or else its `err`.
    pub fn message(&self) -> Option<&str> {
        self.text("error").or_else(|| self.text("err"))
    }

    /// Its `statuscode`, if that is a status which can end a request.
    pub fn status(&self) -> Option<StatusCode> {
        final_status(self.0.get("statuscode")?.as_u64()?)
    }

    fn text(&self, key: &str) -> Option<&str> {
        self.0.get(key)?.as_str()
    }
}

impl fmt::Display for ApiError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the plugin answered with the error {}", printable(self.code()))?;
        self.message().map_or(Ok(()), |message| write!(f, ": {}", printable(message)))
    }
}

pub(super) fn final_status(number: u64) -> Option<StatusCode> {
    StatusCode::from_u16(u16::try_from(number).ok().filter(|number| (200..600).contains(number))?).ok()
}
