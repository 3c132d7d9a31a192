//! Canonical host names (§5.1.2) and domain matching (§5.1.3).

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

/// The longest name that DNS can carry, with a trailing dot.
pub(super) const MAX_LENGTH: usize = 254;

/// A canonical host: a lower-case ASCII name, an IPv4 address, or an IPv6 address in brackets.
///
/// As in browsers, a name may have underscores or a single label, and a trailing dot makes
/// another host. Cloning is cheap.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Host {
    text: Arc<str>,
    is_ip: bool,
}

/// The text is neither a host name nor an IP address.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a valid host name or IP address")]
#[non_exhaustive]
pub struct InvalidHost;

impl Host {
    /// Returns the host of `url`, if it has a valid one.
    pub(crate) fn of_url(url: &url::Url) -> Option<Self> {
        url.host_str()?.parse().ok()
    }

    /// Returns the canonical text, as it stands in a URL.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// Returns the IP address, or `None` if this host is a name.
    pub fn ip(&self) -> Option<IpAddr> {
        if !self.is_ip {
            return None;
        }
        self.text.trim_matches(['[', ']']).parse().ok()
    }

    /// Returns the canonical text without copying it.
    #[cfg(feature = "cli")]
    pub(crate) fn shared(&self) -> Arc<str> {
        self.text.clone()
    }

    /// True if this host is `domain`, or a name below `domain` (§5.1.3).
    pub(crate) fn domain_matches(&self, domain: &str) -> bool {
        match self.text.strip_suffix(domain) {
            Some("") => true,
            Some(rest) => !self.is_ip && rest.ends_with('.'),
            None => false,
        }
    }

    /// Returns `domain` as a host, if this host domain-matches it.
    pub(super) fn enclosing(&self, domain: &str) -> Option<Self> {
        if self.as_str() == domain {
            return Some(self.clone());
        }
        self.domain_matches(domain).then(|| Self { text: domain.into(), is_ip: false })
    }
}

impl FromStr for Host {
    type Err = InvalidHost;

    fn from_str(text: &str) -> Result<Self, InvalidHost> {
        if is_canonical_name(text) {
            return Ok(Self { text: text.into(), is_ip: false });
        }
        match url::Host::parse(text).map_err(|_| InvalidHost)? {
            url::Host::Ipv4(ip) => Ok(IpAddr::from(ip).into()),
            url::Host::Ipv6(ip) => Ok(IpAddr::from(ip).into()),
            url::Host::Domain(name) => {
                let mut labels = name.strip_suffix('.').unwrap_or(&name).split('.');
                if name.len() <= MAX_LENGTH && labels.all(is_label) {
                    Ok(Self { text: name.into(), is_ip: false })
                } else {
                    Err(InvalidHost)
                }
            }
        }
    }
}

/// True if `text` is a name that the URL parser would leave as it is, so that the parser can be
/// skipped. Most names are: in lower case, with no Punycode, and with a last label that cannot be
/// a number.
fn is_canonical_name(text: &str) -> bool {
    let mut labels = text.as_bytes().rsplit(|&byte| byte == b'.');
    text.len() <= MAX_LENGTH
        && labels.next().is_some_and(|last| is_canonical_label(last) && !last[0].is_ascii_digit())
        && labels.all(is_canonical_label)
}

fn is_canonical_label(label: &[u8]) -> bool {
    !label.is_empty()
        && !label.starts_with(b"xn--")
        && label.iter().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_'))
}

fn is_label(label: &str) -> bool {
    !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-' || b == b'_')
}

impl From<IpAddr> for Host {
    fn from(ip: IpAddr) -> Self {
        let text = match ip {
            IpAddr::V4(ip) => ip.to_string(),
            IpAddr::V6(ip) => url::Host::<String>::Ipv6(ip).to_string(),
        };
        Self { text: text.into(), is_ip: true }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}
