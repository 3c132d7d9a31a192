//! What a site rule is for: a host, and perhaps a port, a scheme and a path prefix.

use std::fmt;

use url::Url;

use crate::cookie::Host;
use crate::store::JarName;
use crate::upstream::{HostPattern, Origin, Scheme};

/// One item of a site rule's `host`. A port or a scheme that is `None` matches any.
#[derive(Clone, Debug)]
pub(crate) struct SitePattern {
    pub host: HostPattern,
    pub port: Option<u16>,
    pub https: Option<bool>,
    /// The path prefix, such as `/wiki`: whole segments with no slash at the end. It is empty for any path.
    pub path: String,
}

/// What is known of where a request goes. A pattern that asks for more does not match.
#[derive(Clone, Copy, Default)]
pub(crate) struct Address<'a> {
    pub host: &'a str,
    pub port: Option<u16>,
    pub https: Option<bool>,
    pub path: &'a str,
}

/// Names of jars, in which `*` stands for any text.
#[derive(Clone, Default)]
pub(crate) struct JarPatterns(pub Vec<String>);

impl SitePattern {
    /// Returns the pattern for all URLs with the host and port of `url`.
    pub(crate) fn around(url: &Url) -> Self {
        let host = HostPattern::Exact(url.host_str().unwrap_or_default().into());
        Self { host, port: url.port(), https: None, path: String::new() }
    }

    pub(crate) fn matches(&self, address: Address) -> bool {
        // `example.com.` is the same host as `example.com`.
        let undotted = address.host.strip_suffix('.');
        (self.host.matches(address.host) || undotted.is_some_and(|host| self.host.matches(host)))
            && (self.port.is_none() || self.port == address.port)
            && (self.https.is_none() || self.https == address.https)
            && (self.path.is_empty() || self.contains_path(address.path))
    }

    /// True if `path` is at or below the pattern's path.
    ///
    /// The path is read as an origin would read it: percent-decoded, without `;parameters`, and with `.`
    /// and `..` resolved. So `/wiki/../admin` is not below `/wiki`.
    fn contains_path(&self, path: &str) -> bool {
        let decoded = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
        let mut segments = Vec::new();
        for segment in decoded.split('/').filter_map(|segment| segment.split(';').next()) {
            match segment {
                "" | "." => {}
                ".." => {
                    segments.pop();
                }
                _ => segments.push(segment),
            }
        }
        let mut segments = segments.into_iter();
        self.path.split('/').skip(1).all(|wanted| segments.next() == Some(wanted))
    }

    /// Returns a URL that the pattern matches, or `None` if the pattern is for more than one host.
    pub(crate) fn example(&self) -> Option<Url> {
        if !matches!(self.host, HostPattern::Exact(_)) {
            return None;
        }
        let with_scheme = Self { https: Some(self.https.unwrap_or(false)), ..self.clone() };
        with_scheme.to_string().parse().ok()
    }

    /// True if this pattern matches every request that `other` matches.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        let host = other.host.to_string();
        self.matches(Address {
            host: &host,
            port: other.port,
            https: other.https,
            path: &other.path,
        })
    }
}

impl fmt::Display for SitePattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = match self.https {
            Some(true) => "https://",
            Some(false) => "http://",
            None => "",
        };
        let port = self.port.map(|port| format!(":{port}")).unwrap_or_default();
        write!(f, "{scheme}{}{port}{}", self.host, self.path)
    }
}

impl<'a> Address<'a> {
    pub(crate) fn of_host(host: &'a Host) -> Self {
        Self { host: host.as_str(), ..Self::default() }
    }

    pub(crate) fn of(origin: &'a Origin, path: &'a str) -> Self {
        let https = Some(origin.scheme == Scheme::Https);
        Self { host: &origin.host, port: Some(origin.port), https, path }
    }

    pub(crate) fn of_url(url: &'a Url) -> Self {
        Self {
            host: url.host_str().unwrap_or_default(),
            port: url.port_or_known_default(),
            https: Some(matches!(url.scheme(), "https" | "wss")),
            path: url.path(),
        }
    }
}

impl JarPatterns {
    pub(crate) fn includes(&self, jar: &JarName) -> bool {
        // A caller chooses the part after the slash freely. So a pattern that does not speak of that
        // part must hold for the owner too, or `guest/me@staff` would pass for `*@staff`.
        self.0.iter().any(|pattern| {
            matches_glob(pattern, jar.as_str())
                && (pattern.contains('/') || matches_glob(pattern, jar.split().0))
        })
    }
}

/// True if `text` matches `pattern`, in which `*` stands for any text.
fn matches_glob(pattern: &str, text: &str) -> bool {
    // Every request under a login rule comes here, and most patterns are one of these two kinds.
    if pattern == "*" || pattern == text {
        return true;
    }
    // The text must start with the first part, end with the last, and have the others between, in order.
    let mut parts = pattern.split('*');
    let Some(mut rest) = text.strip_prefix(parts.next().unwrap_or_default()) else { return false };
    let Some(last) = parts.next_back() else { return rest.is_empty() };
    for part in parts {
        let Some((_, after)) = rest.split_once(part) else { return false };
        rest = after;
    }
    rest.ends_with(last)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_any_text_and_all_else_for_itself() {
        let jars = ["a", "ab", "a/b", "aba", "b"];
        for (pattern, expected) in [
            ("a", &["a"][..]),
            ("*", &jars),
            ("a/*", &["a/b"]),
            ("a*a", &["aba"]),
            ("*b*", &["ab", "aba", "b"]),
            ("*/b", &["a/b"]),
            ("?", &[]),
        ] {
            let patterns = JarPatterns(vec![pattern.into()]);
            let included: Vec<_> =
                jars.into_iter().filter(|jar| patterns.includes(&jar.parse().unwrap())).collect();
            assert_eq!(included, expected, "{pattern}");
        }
    }
}
