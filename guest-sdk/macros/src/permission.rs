//! `allow(...)`, on an extension or on an option.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{LitStr, Result, meta::ParseNestedMeta};

const KINDS: [&str; 5] = ["read", "write", "net", "rpc", "env"];

/// Parses `allow(net = "host:443", reason = "…")`, or `allow(net, reason = "…")` when `option` holds the value.
pub(crate) fn parse(allow: &ParseNestedMeta, option: bool) -> Result<TokenStream> {
    let (mut asked, mut reason) = (None, None);
    allow.parse_nested_meta(|meta| {
        if meta.path.is_ident("reason") {
            reason = Some(meta.value()?.parse::<LitStr>()?);
            return Ok(());
        }
        let Some(kind) = KINDS.into_iter().find(|kind| meta.path.is_ident(kind)) else {
            return Err(meta.error("expected `read`, `write`, `net`, `rpc`, `env` or `reason`"));
        };
        if asked.is_some() {
            return Err(meta.error("give each permission its own `allow(...)`"));
        }
        let value = if option { String::new() } else { meta.value()?.parse::<LitStr>()?.value() };
        asked = Some((kind, value));
        Ok(())
    })?;
    let (kind, value) =
        asked.ok_or_else(|| allow.error("say what to allow: `read`, `write`, `net`, `rpc` or `env`"))?;
    let reason = reason.ok_or_else(|| allow.error("add `reason = \"…\"`: the operator reads it before granting"))?;
    Ok(quote!(::nzbox_sdk::__private::Permission { allow: #kind, value: #value, reason: #reason }))
}
