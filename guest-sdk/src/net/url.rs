//! An HTTP or HTTPS address. Errors never quote one, because a webhook's path is a secret.

use std::io::{Error, ErrorKind, Result};

use fluent_uri::{Uri, UriRef};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

/// What people and servers leave raw in addresses, though the standard forbids it.
const LEFT_RAW: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'^').add(b'`').add(b'{').add(b'|').add(b'}');

pub(super) struct Url {
    uri: Uri<String>,
    pub(super) secure: bool,
    /// The host in lower case, and the port unless it is the usual one.
    pub(super) authority: String,
}

impl Url {
    pub(super) fn parse(text: &str) -> Result<Self> {
        Self::new(Uri::try_from(reference(text)?).map_err(|_| invalid("must start with http:// or https://"))?)
    }

    /// Where a redirect to `location` leads.
    pub(super) fn join(&self, location: &str) -> Result<Self> {
        let target = reference(location)?.resolve_against(&self.uri.strip_fragment());
        Self::new(target.map_err(|_| invalid("is not valid"))?)
    }

    fn new(uri: Uri<String>) -> Result<Self> {
        let (secure, usual_port) = match uri.scheme().as_str().to_ascii_lowercase().as_str() {
            "http" => (false, 80),
            "https" => (true, 443),
            _ => return Err(invalid("must start with http:// or https://")),
        };
        let parts = uri.authority().filter(|parts| !parts.host().is_empty()).ok_or_else(|| invalid("has no host"))?;
        let host = parts.host().to_ascii_lowercase();
        let authority = match parts.port_to_u16().map_err(|_| invalid("has a port above 65535"))? {
            Some(port) if port != usual_port => format!("{host}:{port}"),
            _ => host,
        };
        Ok(Self { uri, secure, authority })
    }

    pub(super) fn same_origin(&self, other: &Self) -> bool {
        self.secure == other.secure && self.authority == other.authority
    }

    pub(super) fn path_and_query(&self) -> String {
        let path = if self.uri.path().is_empty() { "/" } else { self.uri.path().as_str() };
        self.uri.query().map_or_else(|| path.to_owned(), |query| format!("{path}?{query}"))
    }

    /// The user and password before the `@`.
    pub(super) fn credentials(&self) -> Option<(String, String)> {
        let both = self.uri.authority()?.userinfo()?.as_str();
        let (user, password) = both.split_once(':').unwrap_or((both, ""));
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        Some((decode(user), decode(password)))
    }
}

fn reference(text: &str) -> Result<UriRef<String>> {
    let text = utf8_percent_encode(text.trim(), LEFT_RAW).to_string();
    // Brackets are allowed around an IPv6 address alone, but queries such as `id[]=1` are common.
    let (start, query) = text.split_at(text.find('?').unwrap_or(text.len()));
    let text = start.to_owned() + &query.replace('[', "%5B").replace(']', "%5D");
    UriRef::parse(text).map_err(|(error, _)| invalid(&format!("is not valid: {error}")))
}

fn invalid(problem: &str) -> Error {
    Error::new(ErrorKind::InvalidInput, format!("the URL {problem}"))
}

#[cfg(test)]
mod tests {
    use super::Url;

    fn parts(url: &Url) -> (bool, &str, String) {
        (url.secure, &url.authority, url.path_and_query())
    }

    #[test]
    fn takes_addresses_as_people_write_them() {
        let url = Url::parse(" HTTPS://me:p%40ss@Example.org:443/a b/é?id[]=1#top").unwrap();
        assert_eq!(parts(&url), (true, "example.org", "/a%20b/%C3%A9?id%5B%5D=1".into()));
        assert_eq!(url.credentials(), Some(("me".into(), "p@ss".into())));
        assert_eq!(parts(&Url::parse("http://[::1]:81").unwrap()), (false, "[::1]:81", "/".into()));
    }

    #[test]
    fn refuses_other_addresses_without_quoting_them() {
        for text in ["example.org/secret", "ftp://example.org/secret", "http:///secret", "http://a:70000/secret", ""] {
            let message = Url::parse(text).err().expect(text).to_string();
            assert!(message.starts_with("the URL ") && !message.contains("secret"), "{message}");
        }
    }

    #[test]
    fn a_redirect_is_relative_to_its_request() {
        let url = Url::parse("https://example.org/a/b/c?x#top").unwrap();
        assert_eq!(parts(&url.join("../d?y").unwrap()), (true, "example.org", "/a/d?y".into()));
        assert!(url.same_origin(&url.join("https://EXAMPLE.org:443/").unwrap()));
        for elsewhere in ["http://example.org/", "//example.org:444/", "//example.com/"] {
            assert!(!url.same_origin(&url.join(elsewhere).unwrap()), "{elsewhere}");
        }
    }
}
