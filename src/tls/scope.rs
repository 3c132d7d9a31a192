//! The hosts that a CA may sign for: its name constraints (RFC 5280 §4.2.1.10).

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use rcgen::{CidrSubnet, GeneralSubtree, NameConstraints};
use x509_parser::prelude::{GeneralName, X509Certificate};

/// A set of hosts that one constraint names.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Subtree {
    /// A DNS name and its subdomains. With a leading dot, only the subdomains.
    Domain(String),
    Network(IpNet),
}

/// A CA's name constraints. The default permits every host.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct NameScope {
    permitted: BTreeSet<Subtree>,
    excluded: BTreeSet<Subtree>,
}

/// A host as a certificate names it.
#[derive(Clone, Copy)]
enum CertifiedName<'a> {
    Dns(&'a str),
    Ip(IpAddr),
}

impl NameScope {
    /// Returns the constraints that permit `subtrees` and nothing else.
    pub(super) fn only(subtrees: &[Subtree]) -> Self {
        let mut scope = Self { permitted: subtrees.iter().cloned().collect(), ..Self::default() };
        // A kind of name that no constraint mentions is free, so a missing kind must be shut out.
        if !subtrees.iter().any(Subtree::is_domain) {
            scope.permitted.insert(Subtree::Domain("invalid".into()));
        }
        if subtrees.iter().all(Subtree::is_domain) {
            let everything = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
            scope.excluded.extend(everything.map(Subtree::Network));
        }
        scope
    }

    /// Reads the constraints in a CA's certificate.
    pub(super) fn of(ca: &X509Certificate) -> Self {
        let Ok(Some(extension)) = ca.name_constraints() else { return Self::default() };
        Self {
            permitted: read_subtrees(extension.value.permitted_subtrees.as_deref()),
            excluded: read_subtrees(extension.value.excluded_subtrees.as_deref()),
        }
    }

    /// Returns the constraints in the form that rcgen writes into a certificate.
    pub(super) fn constraints(&self) -> NameConstraints {
        NameConstraints {
            permitted_subtrees: self.permitted.iter().map(Subtree::to_rcgen).collect(),
            excluded_subtrees: self.excluded.iter().map(Subtree::to_rcgen).collect(),
        }
    }

    /// True if the CA may sign for `host`, which is a DNS name or an IP address without brackets.
    pub(super) fn permits(&self, host: &str) -> bool {
        match host.parse() {
            Ok(address) => self.allows(CertifiedName::Ip(address)),
            Err(_) => self.allows(CertifiedName::Dns(host)),
        }
    }

    /// True if the CA may sign for `name` as a DNS name, even if it is spelt like an IP address.
    pub(super) fn permits_as_dns_name(&self, name: &str) -> bool {
        self.allows(CertifiedName::Dns(name))
    }

    fn allows(&self, name: CertifiedName) -> bool {
        let is_dns = matches!(name, CertifiedName::Dns(_));
        let is_kind_limited = self.permitted.iter().any(|subtree| subtree.is_domain() == is_dns);
        let is_permitted = self.permitted.iter().any(|subtree| subtree.contains(name));
        let is_excluded = self.excluded.iter().any(|subtree| subtree.contains(name));
        (is_permitted || !is_kind_limited) && !is_excluded
    }
}

impl Subtree {
    fn is_domain(&self) -> bool {
        matches!(self, Self::Domain(_))
    }

    fn contains(&self, name: CertifiedName) -> bool {
        match (self, name) {
            (Self::Network(network), CertifiedName::Ip(address)) => network.contains(&address),
            (Self::Domain(domain), CertifiedName::Dns(name)) => {
                let Some(front) = name.strip_suffix(domain) else { return false };
                let is_whole_labels =
                    front.is_empty() || front.ends_with('.') || domain.starts_with('.');
                // The empty domain contains every name.
                is_whole_labels || domain.is_empty()
            }
            _ => false,
        }
    }

    /// Reads a constraint's name. Returns `None` unless it is a DNS name or a valid network.
    fn read(name: &GeneralName) -> Option<Self> {
        match name {
            GeneralName::DNSName(name) => Some(Self::Domain(name.to_ascii_lowercase())),
            GeneralName::IPAddress(bytes) => {
                let (address, mask) = bytes.split_at(bytes.len() / 2);
                let network = IpNet::with_netmask(ip_address(address)?, ip_address(mask)?).ok()?;
                Some(Self::Network(network))
            }
            _ => None,
        }
    }

    fn to_rcgen(&self) -> GeneralSubtree {
        match self {
            Self::Domain(name) => GeneralSubtree::DnsName(name.clone()),
            Self::Network(network) => {
                let subnet = CidrSubnet::from_addr_prefix(network.addr(), network.prefix_len());
                GeneralSubtree::IpAddress(subnet)
            }
        }
    }
}

fn read_subtrees(
    subtrees: Option<&[x509_parser::extensions::GeneralSubtree]>,
) -> BTreeSet<Subtree> {
    subtrees.unwrap_or_default().iter().filter_map(|subtree| Subtree::read(&subtree.base)).collect()
}

/// Reads an address of 4 or of 16 bytes.
fn ip_address(bytes: &[u8]) -> Option<IpAddr> {
    if let Ok(v4) = <[u8; 4]>::try_from(bytes) {
        return Some(v4.into());
    }
    <[u8; 16]>::try_from(bytes).ok().map(IpAddr::from)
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
            (NameScope::default(), &hosts[..]),
            (NameScope::only(std::slice::from_ref(&domain)), &["shop.test", "a.shop.test"]),
            (NameScope::only(std::slice::from_ref(&network)), &["192.0.2.7"]),
            (NameScope::only(&[domain, network]), &["shop.test", "a.shop.test", "192.0.2.7"]),
        ] {
            let permitted: Vec<_> = hosts.into_iter().filter(|host| scope.permits(host)).collect();
            assert_eq!(permitted, expected);
        }
    }
}
