//! Public suffixes, and the sites that they mark out.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use publicsuffix::Psl;

use super::Host;

/// A Public Suffix List, private suffixes included. The default is the built-in one; parse the
/// text of `public_suffix_list.dat` for a newer one.
#[derive(Clone, Default)]
pub struct SuffixList(Option<Arc<publicsuffix::List>>);

/// The text is not a Public Suffix List.
#[derive(Clone, Debug, thiserror::Error)]
#[error("not a Public Suffix List: {0}")]
pub struct InvalidSuffixList(String);

/// A scheme and a registrable domain, such as `https://example.com`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Site {
    https: bool,
    domain: Host,
}

impl SuffixList {
    /// Returns the site of a URL with this host. `https` is false if the URL's scheme is `http`.
    pub fn site(&self, https: bool, host: &Host) -> Site {
        let domain = self.registrable_host(host).unwrap_or_else(|| host.clone());
        Site { https, domain }
    }

    /// Returns the registrable domain of `host` as a [`Host`].
    pub(super) fn registrable_host(&self, host: &Host) -> Option<Host> {
        host.enclosing(self.registrable_domain(host))
    }

    /// Returns the host's public suffix and one label more, or the host itself if it has no such
    /// label.
    fn registrable_domain<'a>(&self, host: &'a Host) -> &'a str {
        let name = host.as_str();
        // In `www.shop.co.uk`, the labels before the suffix are `www.shop`.
        let labels_end = name.len().saturating_sub(self.suffix_length(host) + 1);
        match name.get(..labels_end).and_then(|labels| labels.rfind('.')) {
            Some(dot) if host.ip().is_none() => &name[dot + 1..],
            _ => name,
        }
    }

    /// True if the list names this very host, as it does `com` but not `localhost`.
    #[cfg(feature = "cli")]
    pub(crate) fn lists(&self, host: &Host) -> bool {
        self.suffix(host).is_some_and(|suffix| suffix.is_known() && suffix == host.as_str())
    }

    /// Returns the length in bytes of the host's public suffix. An IP address has none.
    pub(super) fn suffix_length(&self, host: &Host) -> usize {
        if host.ip().is_some() {
            return 0;
        }
        self.suffix(host).map_or(host.as_str().len(), |suffix| suffix.as_bytes().len())
    }

    fn suffix<'a>(&self, host: &'a Host) -> Option<psl::Suffix<'a>> {
        match &self.0 {
            Some(list) => list.suffix(host.as_str().as_bytes()),
            None => psl::List.suffix(host.as_str().as_bytes()),
        }
    }
}

impl FromStr for SuffixList {
    type Err = InvalidSuffixList;

    fn from_str(text: &str) -> Result<Self, InvalidSuffixList> {
        // The parser skips all that precedes this marker, which a list of one's own may lack.
        let mut rules = String::from("// ===BEGIN ICANN DOMAINS===\n");
        for (line, number) in text.lines().zip(1..) {
            let Some(rule) = line.split_whitespace().next() else { continue };
            if rule.starts_with("//") {
                continue;
            }
            // Without its exception mark and its wildcards, a rule must be a host name.
            let name = rule.trim_start_matches('!').replace('*', "x");
            if name.parse::<Host>().is_err() {
                return Err(InvalidSuffixList(format!("line {number} is not a rule")));
            }
            rules.extend([rule, "\n"]);
        }
        match rules.parse() {
            Ok(list) => Ok(Self(Some(Arc::new(list)))),
            Err(publicsuffix::Error::InvalidList) => Err(InvalidSuffixList("no rules".into())),
            Err(error) => Err(InvalidSuffixList(error.to_string())),
        }
    }
}

impl fmt::Debug for SuffixList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0.is_some() { "SuffixList(loaded)" } else { "SuffixList(built in)" })
    }
}

#[cfg(feature = "cli")]
impl Site {
    /// Parses a site in the form that `Display` writes.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (scheme, domain) = text.split_once("://")?;
        let https = match scheme {
            "https" => true,
            "http" => false,
            _ => return None,
        };
        Some(Self { https, domain: domain.parse().ok()? })
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.https { "https" } else { "http" }, self.domain)
    }
}
