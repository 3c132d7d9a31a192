//! The hosts that a CA may sign for: its name constraints (RFC 5280 §4.2.1.10).

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use rcgen::{CidrSubnet, GeneralSubtree, NameConstraints};
use x509_parser::prelude::{GeneralName, X509Certificate};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Subtree {
    /// A name and those below it; with a leading dot, only those below.
    Domain(String),
    Network(IpNet),
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Scope {
    permitted: BTreeSet<Subtree>,
    excluded: BTreeSet<Subtree>,
}

impl Scope {
    /// A kind of name that no constraint mentions is free, so the other kind must be shut out.
    pub(super) fn only(subtrees: &[Subtree]) -> Self {
        let mut scope = Self { permitted: subtrees.iter().cloned().collect(), ..Self::default() };
        if !subtrees.iter().any(Subtree::is_domain) {
            scope.permitted.insert(Subtree::Domain("invalid".into()));
        }
        if subtrees.iter().all(Subtree::is_domain) {
            let everything = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
            scope.excluded.extend(everything.map(Subtree::Network));
        }
        scope
    }

    pub(super) fn of(ca: &X509Certificate) -> Self {
        let Ok(Some(constraints)) = ca.name_constraints() else { return Self::default() };
        let read = |subtrees: &Option<Vec<x509_parser::extensions::GeneralSubtree>>| {
            subtrees.iter().flatten().filter_map(|subtree| Subtree::read(&subtree.base)).collect()
        };
        let constraints = constraints.value;
        Self {
            permitted: read(&constraints.permitted_subtrees),
            excluded: read(&constraints.excluded_subtrees),
        }
    }

    pub(super) fn constraints(&self) -> NameConstraints {
        let write = |subtree: &Subtree| match subtree {
            Subtree::Domain(name) => GeneralSubtree::DnsName(name.clone()),
            Subtree::Network(net) => GeneralSubtree::IpAddress(CidrSubnet::from_addr_prefix(
                net.addr(),
                net.prefix_len(),
            )),
        };
        NameConstraints {
            permitted_subtrees: self.permitted.iter().map(write).collect(),
            excluded_subtrees: self.excluded.iter().map(write).collect(),
        }
    }

    /// `host` is a DNS name, or an IP address without brackets.
    pub(super) fn permits(&self, host: &str) -> bool {
        let Ok(address) = host.parse::<IpAddr>() else { return self.permits_name(host) };
        self.judge(|subtree| match subtree {
            Subtree::Network(network) => Some(network.contains(&address)),
            Subtree::Domain(_) => None,
        })
    }

    pub(super) fn permits_name(&self, name: &str) -> bool {
        self.judge(|subtree| match subtree {
            Subtree::Domain(domain) => Some(name.strip_suffix(domain).is_some_and(|rest| {
                rest.is_empty()
                    || rest.ends_with('.')
                    || domain.is_empty()
                    || domain.starts_with('.')
            })),
            Subtree::Network(_) => None,
        })
    }

    /// `holds` gives `None` for a subtree of the other kind.
    fn judge(&self, holds: impl Fn(&Subtree) -> Option<bool>) -> bool {
        self.permitted.iter().filter_map(&holds).max() != Some(false)
            && self.excluded.iter().filter_map(&holds).max() != Some(true)
    }
}

impl Subtree {
    fn is_domain(&self) -> bool {
        matches!(self, Self::Domain(_))
    }

    fn read(name: &GeneralName) -> Option<Self> {
        let address = |bytes: &[u8]| {
            let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
            v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
        };
        match name {
            GeneralName::DNSName(name) => Some(Self::Domain(name.to_ascii_lowercase())),
            GeneralName::IPAddress(bytes) => {
                let (network, mask) = bytes.split_at(bytes.len() / 2);
                IpNet::with_netmask(address(network)?, address(mask)?).ok().map(Self::Network)
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limited_ca_permits_nothing_of_the_other_kind() {
        let domain = Subtree::Domain("shop.test".into());
        let network = Subtree::Network("192.0.2.0/24".parse().unwrap());
        let hosts = ["shop.test", "a.shop.test", "myshop.test", "192.0.2.7", "198.51.100.7", "::1"];
        for (scope, expected) in [
            (Scope::default(), "111111"),
            (Scope::only(std::slice::from_ref(&domain)), "110000"),
            (Scope::only(std::slice::from_ref(&network)), "000100"),
            (Scope::only(&[domain, network]), "110100"),
        ] {
            assert_eq!(
                hosts.map(|host| u8::from(scope.permits(host)).to_string()).concat(),
                expected
            );
        }
    }
}
