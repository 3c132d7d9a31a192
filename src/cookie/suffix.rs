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
    pub(super) https: bool,
    pub(super) domain: Host,
}

impl SuffixList {
    /// The site of a URL with this host, whose scheme is `https` or else `http`.
    pub fn site(&self, https: bool, host: &Host) -> Site {
        let domain = host.enclosing(self.registrable_domain(host));
        Site { https, domain: domain.unwrap_or_else(|| host.clone()) }
    }

    /// The host's public suffix and one label more; the host itself where there is no such label.
    pub(super) fn registrable_domain<'a>(&self, host: &'a Host) -> &'a str {
        let name = host.as_str();
        let owned = name.len().saturating_sub(self.suffix_length(host) + 1);
        match name.get(..owned).and_then(|labels| labels.rfind('.')) {
            Some(dot) if host.ip().is_none() => &name[dot + 1..],
            _ => name,
        }
    }

    pub(super) fn suffix_length(&self, host: &Host) -> usize {
        if host.ip().is_some() {
            return 0;
        }
        self.suffix(host).map_or(host.as_str().len(), |suffix| suffix.as_bytes().len())
    }

    pub(super) fn suffix<'a>(&self, host: &'a Host) -> Option<psl::Suffix<'a>> {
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
            let Some(rule) = line.split_whitespace().next().filter(|rule| !rule.starts_with("//"))
            else {
                continue;
            };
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

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.https { "https" } else { "http" }, self.domain)
    }
}
