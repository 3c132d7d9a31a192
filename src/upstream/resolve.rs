//! From a host to addresses: `--resolve` rules, then the names that mean loopback, then DNS.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::{fmt, io};

/// One host, every name below a suffix, or every host. Hosts are canonical.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum HostPattern {
    Exact(String),
    /// The suffix, with its leading dot.
    Below(String),
    Any,
}

impl HostPattern {
    pub(crate) fn matches(&self, host: &str) -> bool {
        match self {
            Self::Exact(exact) => host == exact,
            Self::Below(suffix) => host.ends_with(suffix),
            Self::Any => true,
        }
    }

    fn specificity(&self) -> usize {
        match self {
            Self::Exact(_) => usize::MAX,
            Self::Below(suffix) => suffix.len(),
            Self::Any => 0,
        }
    }
}

impl fmt::Display for HostPattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exact(host) => f.write_str(host),
            Self::Below(suffix) => write!(f, "*{suffix}"),
            Self::Any => f.write_str("*"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ResolveRule {
    pub pattern: HostPattern,
    pub address: IpAddr,
}

#[derive(Clone, Debug)]
pub(crate) struct Resolver {
    /// The most specific first.
    rules: Vec<ResolveRule>,
}

impl Resolver {
    pub(crate) fn new(mut rules: Vec<ResolveRule>) -> Self {
        rules.sort_by_key(|rule| std::cmp::Reverse(rule.pattern.specificity()));
        Self { rules }
    }

    pub(super) async fn resolve(&self, host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        match self.known(host) {
            Some(known) => {
                Ok(known.into_iter().map(|address| SocketAddr::new(address, port)).collect())
            }
            None => Ok(tokio::net::lookup_host((host, port)).await?.collect()),
        }
    }

    /// The addresses that need no DNS. It gets no say in `localhost` (RFC 6761 §6.3), which counts as secure.
    pub(super) fn known(&self, host: &str) -> Option<Vec<IpAddr>> {
        let one = self.mapped(host).or_else(|| literal(host)).map(|address| vec![address]);
        one.or_else(|| {
            is_localhost(host).then(|| vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()])
        })
    }

    /// Whether the host is `localhost` or the like, and we do connect to loopback for it.
    pub(crate) fn is_loopback(&self, host: &str) -> bool {
        is_loopback_name(host)
            && self.mapped(host).is_none_or(|address| address.to_canonical().is_loopback())
    }

    /// Whether a rule other than `*` maps the host.
    pub(super) fn singles_out(&self, host: &str) -> bool {
        self.rules.iter().any(|rule| rule.pattern != HostPattern::Any && rule.pattern.matches(host))
    }

    /// `*` leaves loopback addresses alone: whoever writes one means that very address.
    fn mapped(&self, host: &str) -> Option<IpAddr> {
        let rule = self.rules.iter().find(|rule| rule.pattern.matches(host))?;
        (rule.pattern != HostPattern::Any || !is_loopback_literal(host)).then_some(rule.address)
    }
}

pub(crate) fn is_loopback_name(host: &str) -> bool {
    is_localhost(host) || is_loopback_literal(host)
}

pub(super) fn literal(host: &str) -> Option<IpAddr> {
    host.trim_matches(['[', ']']).parse().ok()
}

fn is_loopback_literal(host: &str) -> bool {
    literal(host).is_some_and(|address| address.to_canonical().is_loopback())
}

fn is_localhost(host: &str) -> bool {
    let before = host.trim_end_matches('.').strip_suffix("localhost");
    before.is_some_and(|labels| labels.is_empty() || labels.ends_with('.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolver() -> Resolver {
        let rule =
            |pattern, address: &str| ResolveRule { pattern, address: address.parse().unwrap() };
        Resolver::new(vec![
            rule(HostPattern::Any, "127.0.0.9"),
            rule(HostPattern::Below(".shop.test".into()), "127.0.0.2"),
            rule(HostPattern::Exact("www.shop.test".into()), "127.0.0.3"),
            rule(HostPattern::Exact("away.localhost".into()), "192.0.2.1"),
        ])
    }

    #[tokio::test]
    async fn the_most_specific_rule_wins() {
        for (host, address) in [
            ("www.shop.test", "127.0.0.3:80"),
            ("a.b.shop.test", "127.0.0.2:80"),
            ("shop.test", "127.0.0.9:80"),
            ("192.0.2.7", "127.0.0.9:80"),
            ("[::1]", "[::1]:80"),
        ] {
            assert_eq!(resolver().resolve(host, 80).await.unwrap(), [address.parse().unwrap()]);
        }
    }

    #[test]
    fn loopback_is_a_matter_of_both_name_and_address() {
        for host in ["localhost", "app.localhost", "localhost.", "127.8.0.1", "[::1]"] {
            assert!(resolver().is_loopback(host), "{host}");
        }
        for host in ["away.localhost", "www.shop.test", "notlocalhost", "localhost.test", "0.0.0.0"]
        {
            assert!(!resolver().is_loopback(host), "{host}");
        }
    }
}
