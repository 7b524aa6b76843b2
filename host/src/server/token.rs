//! The bearer token: where it comes from, and whether a request has it.

use std::os::unix::fs::PermissionsExt;

use http::HeaderMap;

use crate::base::error::IoContext;
use crate::base::text::{self, shown};
use crate::store::home::{Home, write_atomically};
use crate::{Error, Result};

const VARIABLE: &str = "NZBOX_TOKEN";
const FILE: &str = "token";

/// Only the hash is kept. Hashes compare in constant time, and hide the token's length.
pub(super) struct Token(blake3::Hash);

impl Token {
    /// `NZBOX_TOKEN`, else the one in the home, which the first start makes.
    pub(super) fn establish(home: &Home) -> Result<Self> {
        const RULE: &str = "a token is one or more ASCII letters, digits or signs, with no spaces";
        if let Some(token) = std::env::var_os(VARIABLE) {
            let token = token.to_str().and_then(Self::parse);
            return token.ok_or_else(|| Error::Invalid(format!("{VARIABLE}: {RULE}; unset it to have one made")));
        }
        let (path, _lock) = (home.join(FILE), home.lock(FILE)?);
        if !path.exists() {
            let token = blake3::Hash::from_bytes(rand::random()).to_hex();
            write_atomically(&path, format!("{token}\n").as_bytes())?;
        }
        if path.metadata().cannot("read", &path)?.permissions().mode() & 0o077 != 0 {
            return Err(Error::malformed(
                &path,
                None,
                "other users can get at this token; `chmod 600` it, or delete it",
            ));
        }
        tracing::info!("the token is in {}", shown(&path));
        Self::parse(&text::read(&path, 1)?)
            .ok_or_else(|| Error::malformed(&path, None, format!("{RULE}; delete the file to have one made")))
    }

    fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic()))
            .then(|| Self(blake3::hash(text.as_bytes())))
    }

    pub(super) fn is(&self, offered: &str) -> bool {
        self.0 == blake3::hash(offered.as_bytes())
    }

    /// Whether the header `name` holds `Bearer` and the token.
    pub(super) fn is_in(&self, headers: &HeaderMap, name: &str) -> bool {
        let values = headers.get_all(name).iter().filter_map(|value| value.to_str().ok());
        values.filter_map(|value| text::strip_prefix_any_case(value, "Bearer ")).any(|offered| self.is(offered.trim()))
    }
}
