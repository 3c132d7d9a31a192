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
    pub(super) text: Arc<str>,
    is_ip: bool,
}

/// The text is neither a host name nor an IP address.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a valid host name or IP address")]
#[non_exhaustive]
pub struct InvalidHost;

impl Host {
    pub(crate) fn of_url(url: &url::Url) -> Option<Self> {
        url.host_str()?.parse().ok()
    }

    /// The canonical text, as it stands in a URL.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The address, if this host is not a name.
    pub fn ip(&self) -> Option<IpAddr> {
        self.is_ip.then(|| self.text.trim_matches(['[', ']']).parse().ok()).flatten()
    }

    /// Whether this host is `domain`, or a name below it (§5.1.3).
    pub(crate) fn domain_matches(&self, domain: &str) -> bool {
        match self.text.strip_suffix(domain) {
            Some("") => true,
            Some(rest) => !self.is_ip && rest.ends_with('.'),
            None => false,
        }
    }

    /// `domain` as a host, if this host domain-matches it.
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

/// True for most names, which then need no URL parser: lower case, no Punycode, and a last label
/// that cannot be a number.
fn is_canonical_name(text: &str) -> bool {
    let is_plain = |label: &[u8]| {
        let is_allowed = |byte: &u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_');
        !label.is_empty() && !label.starts_with(b"xn--") && label.iter().all(is_allowed)
    };
    let mut labels = text.as_bytes().rsplit(|&byte| byte == b'.');
    text.len() <= MAX_LENGTH
        && labels.next().is_some_and(|last| is_plain(last) && !last[0].is_ascii_digit())
        && labels.all(is_plain)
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
