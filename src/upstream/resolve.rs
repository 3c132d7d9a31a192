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

/// One `--resolve` rule: hosts that match `pattern` are reached at `address`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ResolveRule {
    pub pattern: HostPattern,
    pub address: IpAddr,
}

/// The addresses that are known without DNS. This is plain data, and does no I/O.
#[derive(Clone, Debug)]
pub(crate) struct HostMap {
    /// The `--resolve` rules, with the most specific first.
    rules: Vec<ResolveRule>,
}

impl HostMap {
    pub(crate) fn new(mut rules: Vec<ResolveRule>) -> Self {
        rules.sort_by_key(|rule| std::cmp::Reverse(rule.pattern.specificity()));
        Self { rules }
    }

    /// Returns the addresses of `host` if they are known without DNS.
    ///
    /// DNS gets no say in `localhost` (RFC 6761 §6.3), because that name counts as secure.
    pub(super) fn known(&self, host: &str) -> Option<Vec<IpAddr>> {
        if let Some(address) = self.mapped(host).or_else(|| literal(host)) {
            return Some(vec![address]);
        }
        if is_localhost(host) {
            return Some(vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]);
        }
        None
    }

    /// True if `host` is a name or an address of loopback, and no rule maps it elsewhere.
    pub(crate) fn is_loopback(&self, host: &str) -> bool {
        is_loopback_name(host)
            && self.mapped(host).is_none_or(|address| address.to_canonical().is_loopback())
    }

    /// True if a rule other than `*` maps `host`.
    pub(super) fn has_rule_for(&self, host: &str) -> bool {
        self.rules.iter().any(|rule| rule.pattern != HostPattern::Any && rule.pattern.matches(host))
    }

    /// Returns the address that the most specific rule gives `host`.
    fn mapped(&self, host: &str) -> Option<IpAddr> {
        let rule = self.rules.iter().find(|rule| rule.pattern.matches(host))?;
        // `*` leaves loopback addresses alone: whoever writes one means that very address.
        if rule.pattern == HostPattern::Any && is_loopback_literal(host) {
            return None;
        }
        Some(rule.address)
    }
}

/// Returns the addresses of `host`, from `host_map` if that knows them and otherwise from DNS.
pub(super) async fn resolve(
    host_map: &HostMap,
    host: &str,
    port: u16,
) -> io::Result<Vec<SocketAddr>> {
    match host_map.known(host) {
        Some(known) => {
            Ok(known.into_iter().map(|address| SocketAddr::new(address, port)).collect())
        }
        None => Ok(tokio::net::lookup_host((host, port)).await?.collect()),
    }
}

/// True if `host` is `localhost`, a name below it, or a loopback address.
pub(crate) fn is_loopback_name(host: &str) -> bool {
    is_localhost(host) || is_loopback_literal(host)
}

/// Returns the IP address that `host` spells out, or `None` if it is a name.
pub(super) fn literal(host: &str) -> Option<IpAddr> {
    host.trim_matches(['[', ']']).parse().ok()
}

fn is_loopback_literal(host: &str) -> bool {
    literal(host).is_some_and(|address| address.to_canonical().is_loopback())
}

fn is_localhost(host: &str) -> bool {
    let host = host.trim_end_matches('.');
    host == "localhost" || host.ends_with(".localhost")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host_map() -> HostMap {
        let rule =
            |pattern, address: &str| ResolveRule { pattern, address: address.parse().unwrap() };
        HostMap::new(vec![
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
            assert_eq!(resolve(&host_map(), host, 80).await.unwrap(), [address.parse().unwrap()]);
        }
    }

    #[test]
    fn loopback_is_a_matter_of_both_name_and_address() {
        for host in ["localhost", "app.localhost", "localhost.", "127.8.0.1", "[::1]"] {
            assert!(host_map().is_loopback(host), "{host}");
        }
        for host in ["away.localhost", "www.shop.test", "notlocalhost", "localhost.test", "0.0.0.0"]
        {
            assert!(!host_map().is_loopback(host), "{host}");
        }
    }
}
