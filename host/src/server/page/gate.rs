//! What every request to the page passes: the checks against other sites, and the sign-in.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header};

use super::super::connections::{self, Client};
use super::{Fields, Page, html, redirect, views};
use crate::base::threads::blocking;
use crate::runtime::net::is_local_name;
use crate::store::sign_in;

const COOKIE: &str = "nzbox";
const MAX_FORM_BYTES: usize = 64 << 10;
const FORM_TIME: Duration = Duration::from_secs(10);

const HEADERS: [(&str, &str); 7] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
         form-action 'self'; base-uri 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    ("x-frame-options", "DENY"),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    // With no-referrer, a form's Origin would be null.
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

const FILES: [(&str, &str, &str); 3] = [
    ("page.css", "text/css; charset=utf-8", include_str!("page.css")),
    ("page.js", "text/javascript; charset=utf-8", include_str!("page.js")),
    ("icon.svg", "image/svg+xml", include_str!("icon.svg")),
];

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

/// A stranger's site can point its own name at this machine, but no address, and no name that only this network knows.
fn is_own_host(headers: &HeaderMap, url: Option<&Uri>) -> bool {
    let authority =
        text(headers, "host").filter(|it| !it.contains('@')).and_then(|it| it.parse::<http::uri::Authority>().ok());
    authority.is_some_and(|authority| {
        let name = authority.host().to_ascii_lowercase();
        name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || is_local_name(&name)
            || url.and_then(Uri::host).is_some_and(|own| own.eq_ignore_ascii_case(&name))
    })
}

/// Another port of this machine is another origin too. A client that sends neither header is no browser.
fn is_from_own_origin(headers: &HeaderMap, url: Option<&Uri>) -> bool {
    let is_own = |origin: &str| {
        let authority = origin.split_once("://").map(|(_, authority)| authority);
        let own = [text(headers, "host"), url.and_then(Uri::authority).map(|it| it.as_str())];
        authority.is_some_and(|it| own.into_iter().flatten().any(|own| own.eq_ignore_ascii_case(it)))
    };
    text(headers, "sec-fetch-site").is_none_or(|site| site == "same-origin")
        && text(headers, "origin").is_none_or(is_own)
}

fn cookies(headers: &HeaderMap) -> Vec<String> {
    let pairs = headers.get_all(header::COOKIE).iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    let own = pairs.filter_map(|pair| str::from_utf8(pair).ok()?.trim().strip_prefix(COOKIE)?.strip_prefix('='));
    own.take(8).map(String::from).collect()
}

pub(super) async fn answer(page: Arc<Page>, request: Request) -> Response {
    let mut response = admit(page, request).await;
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    if response.status().is_client_error() {
        // What is left of a body would be taken for the next request.
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

async fn admit(page: Arc<Page>, request: Request) -> Response {
    let ((head, body), url) = (request.into_parts(), page.url.as_ref());
    let is_post = head.method == Method::POST;
    if !is_own_host(&head.headers, url) {
        let why = "This is not a name of nzbox's page. To allow it, start the page with --page-url.\n";
        return (StatusCode::FORBIDDEN, why).into_response();
    } else if !is_post && ![Method::GET, Method::HEAD].contains(&head.method) {
        return StatusCode::METHOD_NOT_ALLOWED.into_response();
    } else if is_post && !is_from_own_origin(&head.headers, url) {
        return (StatusCode::FORBIDDEN, "This request comes from another site.\n").into_response();
    }
    let mut parts = head.uri.path().rsplit('/').map(String::from);
    let (name, place) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
    if let Some((_, kind, contents)) = FILES.iter().find(|(file, ..)| *file == name && !is_post) {
        return ([(header::CONTENT_TYPE, *kind)], *contents).into_response();
    }
    let fields = match is_post {
        true => match tokio::time::timeout(FORM_TIME, axum::body::to_bytes(body, MAX_FORM_BYTES)).await {
            Ok(Ok(bytes)) => Fields::parse(&bytes),
            _ => return (StatusCode::PAYLOAD_TOO_LARGE, "The form is too large, or too slow.\n").into_response(),
        },
        false => Fields::parse(head.uri.query().unwrap_or_default().as_bytes()),
    };

    let Ok(turn) = page.turns.clone().acquire_owned().await else {
        return StatusCode::SERVICE_UNAVAILABLE.into_response();
    };
    blocking(move || {
        let (home, _turn) = (&page.home, turn);
        let session = cookies(&head.headers).into_iter().find(|cookie| sign_in::is_signed_in(home, &place, cookie));
        match (session, &*name) {
            (Some(_), "sign-in") => redirect("./"),
            (Some(cookie), "sign-out") if is_post => {
                sign_in::sign_out(home, &place, &cookie);
                page.with_cookie("", Duration::ZERO)
            }
            (Some(_), _) if head.extensions.get::<Arc<Client>>().is_some_and(|client| !client.trust()) => {
                connections::too_many().into_response()
            }
            (Some(_), name) => page.route(is_post, name, &fields),
            // Chat programs fetch a link to show a preview, which must not spend it.
            (None, "sign-in") if !is_post => html(StatusCode::OK, views::signing_in(fields.get("key"))),
            (None, "sign-in") => match sign_in::spend_link(home, &place, fields.get("key")) {
                Ok(Some(cookie)) => page.with_cookie(&cookie, sign_in::SESSION_LIFE),
                Ok(None) => html(StatusCode::FORBIDDEN, views::signed_out(true)),
                Err(error) => html(StatusCode::INTERNAL_SERVER_ERROR, views::failure(&error)),
            },
            (None, _) => html(StatusCode::UNAUTHORIZED, views::signed_out(false)),
        }
    })
    .await
}

impl Page {
    /// With no `Path`, the cookie is for the session's place, wherever a proxy has put that.
    fn with_cookie(&self, value: &str, life: Duration) -> Response {
        let secure = if self.url.as_ref().and_then(Uri::scheme_str) == Some("https") { "; Secure" } else { "" };
        let cookie = format!("{COOKIE}={value}; Max-Age={}; HttpOnly; SameSite=Lax{secure}", life.as_secs());
        ([(header::SET_COOKIE, cookie)], redirect("./")).into_response()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(pairs: &[(&'static str, &'static str)]) -> HeaderMap {
        pairs
            .iter()
            .map(|(name, value)| (header::HeaderName::from_static(name), HeaderValue::from_static(value)))
            .collect()
    }

    #[test]
    fn only_a_name_that_no_stranger_can_hold_is_answered() {
        let url = Uri::from_static("https://box.example.org/nzbox");
        let is_own = |host| is_own_host(&headers(&[("host", host)]), Some(&url));
        assert!(
            ["127.0.0.1:6792", "[::1]:1", "localhost", "tower:6792", "NAS.local", "box.example.org"]
                .into_iter()
                .all(is_own)
        );
        for host in
            ["evil.example", "127.0.0.1.evil.example", "nas.local.evil.example:6792", "evil.example.", "a@nas", ""]
        {
            assert!(!is_own(host), "{host}");
        }
        assert!(!is_own_host(&HeaderMap::new(), None));
    }

    #[test]
    fn a_form_must_come_from_the_page_itself() {
        let is_own = |more: &[_]| is_from_own_origin(&headers(&[&[("host", "nas:6792")], more].concat()), None);
        assert!(is_own(&[("origin", "http://nas:6792"), ("sec-fetch-site", "same-origin")]) && is_own(&[]));
        for other in [("origin", "http://nas:6789"), ("origin", "null"), ("sec-fetch-site", "same-site")] {
            assert!(!is_own(&[other]), "{other:?}");
        }
    }
}
