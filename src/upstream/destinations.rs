//! Which addresses we connect to. The rules apply to the address that a name resolves to.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

/// Amazon's metadata service, whose IPv4 address is link-local.
const METADATA: Ipv6Addr = Ipv6Addr::new(0xfd00, 0xec2, 0, 0, 0, 0, 0, 0x254);

#[derive(Clone, Debug, Default)]
pub(crate) struct Destinations {
    /// If there are any, no other is allowed.
    pub allow: Vec<IpNet>,
    pub deny: Vec<IpNet>,
    pub link_local: bool,
    /// Whether clients that are not on our loopback may reach it.
    pub loopback_for_all: bool,
}

/// Each message follows the origin's name.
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
    pub(super) fn judge(&self, address: IpAddr, may_loop_back: bool) -> Result<(), Denial> {
        let address = address.to_canonical();
        let is_in = |networks: &[IpNet]| networks.iter().any(|network| network.contains(&address));
        let is_link_local = match address {
            IpAddr::V4(address) => address.is_link_local(),
            IpAddr::V6(address) => address.is_unicast_link_local() || address == METADATA,
        };
        // To connect to the unspecified address is to connect to loopback.
        let loopback: IpAddr =
            if address.is_ipv4() { [127, 0, 0, 1].into() } else { Ipv6Addr::LOCALHOST.into() };
        match () {
            () if is_in(&self.deny) => Err(Denial::Denied),
            () if address.is_unspecified() => self.judge(loopback, may_loop_back),
            () if !self.allow.is_empty() && !is_in(&self.allow) => Err(Denial::NotAllowed),
            () if is_link_local && !self.link_local => Err(Denial::LinkLocal),
            () if address.is_loopback() && !may_loop_back && !self.loopback_for_all => {
                Err(Denial::Loopback)
            }
            () => Ok(()),
        }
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
