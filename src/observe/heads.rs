//! The URL and the headers of one fetch, which only the history keeps, and their masking.

use http::{HeaderMap, Version};
use serde::{Deserialize, Serialize};

const MASK: &str = "[masked]";

/// The headers whose values are shown. A secret may be in a header of any name, so all others are
/// masked.
const HARMLESS: [&str; 26] = [
    "accept",
    "accept-encoding",
    "accept-language",
    "accept-ranges",
    "age",
    "allow",
    "cache-control",
    "connection",
    "content-encoding",
    "content-language",
    "content-length",
    "content-range",
    "content-type",
    "date",
    "expires",
    "host",
    "last-modified",
    "origin",
    "proxy-status",
    "range",
    "retry-after",
    "server",
    "transfer-encoding",
    "upgrade",
    "user-agent",
    "vary",
];

/// The heads of a request and its response as they went over the wire, secrets included.
#[derive(Clone, Default)]
pub(crate) struct Heads {
    pub url: String,
    pub version: Version,
    pub request: Vec<Header>,
    pub response: Vec<Header>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Header {
    pub name: String,
    pub value: String,
}

impl Header {
    /// Copies all of `headers` as text, since a `HeaderValue` would keep its connection's whole
    /// buffer alive.
    pub(crate) fn all_of(headers: &HeaderMap) -> Vec<Self> {
        let mut all = Vec::new();
        for (name, value) in headers {
            let value = String::from_utf8_lossy(value.as_bytes()).into();
            all.push(Self { name: name.as_str().into(), value });
        }
        all
    }

    /// Returns the header with anything that may be a secret masked.
    fn masked(&self) -> Self {
        let name = self.name.as_str();
        if HARMLESS.contains(&name) || name.starts_with("sec-fetch-") {
            return self.clone();
        }
        let value = match name {
            "cookie" => mask_pairs(&self.value, ";"),
            "set-cookie" => match self.value.split_once(';') {
                Some((pair, attributes)) => format!("{};{attributes}", mask_pair(pair)),
                None => mask_pair(&self.value),
            },
            _ => MASK.into(),
        };
        Self { name: name.into(), value }
    }
}

impl Heads {
    /// Returns a copy with anything that may be a secret masked. `shown_url` is the request's URL as
    /// its event has it, with no query and no secret in its path.
    pub(crate) fn masked(&self, shown_url: &str) -> Self {
        Self {
            url: match self.url.split_once('?') {
                Some((_, query)) => format!("{shown_url}?{}", mask_pairs(query, "&")),
                None => shown_url.into(),
            },
            version: self.version,
            request: self.request.iter().map(Header::masked).collect(),
            response: self.response.iter().map(Header::masked).collect(),
        }
    }
}

fn mask_pairs(pairs: &str, separator: &str) -> String {
    pairs.split(separator).map(mask_pair).collect::<Vec<_>>().join(separator)
}

/// Masks the value of `name=value`, or the whole pair if its name may be a secret.
///
/// Base64 with its padding looks like a name with no value. So a name is shown only if it is a short
/// plain word, and a value follows it.
fn mask_pair(pair: &str) -> String {
    let Some((name, value)) = pair.split_once('=') else { return MASK.into() };
    let is_plain_word =
        name.len() <= 64 && name.chars().all(|c| c.is_ascii_alphanumeric() || " _-.".contains(c));
    let has_value = !value.trim_matches(['=', ' ']).is_empty();
    if is_plain_word && has_value { format!("{name}={MASK}") } else { MASK.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_and_harmless_headers_are_left() {
        for (name, value, expected) in [
            ("accept", "text/html", "text/html"),
            ("cookie", "sid=SECRET; SECRET; b=1", "sid=[masked];[masked]; b=[masked]"),
            ("set-cookie", "sid=SECRET; Path=/; Secure", "sid=[masked]; Path=/; Secure"),
            ("set-cookie", "SECRET==", MASK),
            ("authorization", "Bearer SECRET", MASK),
            ("x-anything", "SECRET", MASK),
            ("location", "/;stok=SECRET/", MASK),
        ] {
            let header = Header { name: name.into(), value: value.into() };
            assert_eq!(header.masked().value, expected, "{name}: {value}");
        }
    }

    #[test]
    fn a_query_keeps_its_names() {
        let url = r#"http://a.test/SECRET/x?key=SECRET&SECRET&{"pin":"SECRET="}"#.into();
        let masked = Heads { url, ..Heads::default() }.masked("http://a.test/x");
        assert_eq!(masked.url, "http://a.test/x?key=[masked]&[masked]&[masked]");
    }
}
