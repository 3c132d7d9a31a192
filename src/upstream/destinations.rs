//! Which addresses we connect to. The rules apply to the address that a name resolves to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

/// The IPv6 address of Amazon's metadata service. It counts as link-local, as its IPv4 address is.
const METADATA: Ipv6Addr = Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254);

/// The rules on which addresses clients may reach through the proxy.
#[derive(Clone, Debug, Default)]
pub(crate) struct Destinations {
    /// The only networks that may be reached, unless the list is empty.
    pub allow: Vec<IpNet>,
    pub deny: Vec<IpNet>,
    /// True if link-local addresses may be reached.
    pub link_local: bool,
    /// True if even clients that are not on our loopback may reach our loopback.
    pub loopback_for_all: bool,
}

/// Why an address may not be reached. Each message is written to follow the origin's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Denial {
    #[error("has an address that --deny-destination lists. Change that to reach it")]
    Denied,
    #[error("has no address that --allow-destination lists. Add one to reach it")]
    NotAllowed,
    #[error(
        "has a link-local address, where clouds keep their secrets. To reach it, give --allow-link-local"
    )]
    LinkLocal,
    #[error(
        "is on the proxy's own loopback, and this client is not. To reach it, give --allow-remote-loopback"
    )]
    Loopback,
}

impl Destinations {
    /// Checks `address` against the rules. `may_loop_back` is that of the `Origin`.
    pub(super) fn judge(&self, address: IpAddr, may_loop_back: bool) -> Result<(), Denial> {
        let address = address.to_canonical();
        if is_in_any(&self.deny, address) {
            return Err(Denial::Denied);
        }
        // To connect to the unspecified address is to connect to loopback.
        if address.is_unspecified() {
            let loopback = match address {
                IpAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
                IpAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
            };
            return self.judge(loopback, may_loop_back);
        }
        if !self.allow.is_empty() && !is_in_any(&self.allow, address) {
            return Err(Denial::NotAllowed);
        }
        if is_link_local(address) && !self.link_local {
            return Err(Denial::LinkLocal);
        }
        if address.is_loopback() && !may_loop_back && !self.loopback_for_all {
            return Err(Denial::Loopback);
        }
        Ok(())
    }
}

pub(super) fn is_in_any(networks: &[IpNet], address: IpAddr) -> bool {
    networks.iter().any(|network| network.contains(&address))
}

fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local() || address == METADATA,
    }
}

#[cfg(test)]
mod tests {
    use super::{Denial::*, *};

    #[test]
    fn every_spelling_of_an_address_meets_the_rules() {
        let networks = |text: &str| vec![text.parse().unwrap()];
        let usual = Destinations::default();
        let lifted = Destinations { link_local: true, loopback_for_all: true, ..usual.clone() };
        let listed = Destinations {
            allow: networks("192.0.2.0/24"),
            deny: networks("192.0.2.128/25"),
            ..usual.clone()
        };
        let no_loopback = Destinations { deny: networks("127.0.0.0/8"), ..usual.clone() };
        for (rules, addresses, is_local, expected) in [
            (&usual, "169.254.0.9 ::ffff:169.254.0.9 fe80::9 fd00:ec2::254", true, Err(LinkLocal)),
            (&usual, "127.9.9.9 ::1 ::ffff:127.0.0.1 0.0.0.0 ::", false, Err(Loopback)),
            (&usual, "127.9.9.9 0.0.0.0", true, Ok(())),
            (&usual, "192.0.2.1 2001:db8::1", false, Ok(())),
            (&lifted, "169.254.0.9 fe80::9 127.0.0.1", false, Ok(())),
            (&listed, "192.0.2.1 ::ffff:192.0.2.1", false, Ok(())),
            (&listed, "192.0.2.129", true, Err(Denied)),
            (&listed, "198.51.100.1 127.0.0.1 2001:db8::1", true, Err(NotAllowed)),
            (&no_loopback, "0.0.0.0 ::ffff:0.0.0.0", true, Err(Denied)),
        ] {
            for address in addresses.split(' ') {
                assert_eq!(rules.judge(address.parse().unwrap(), is_local), expected, "{address}");
            }
        }
    }
}
