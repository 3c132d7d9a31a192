//! The network inside. It has only a loopback, on which every address is local, so UDP is refused
//! at once. TCP and DNS are redirected to the helper's port.
//!
//! The numbers are those of linux/rtnetlink.h and linux/netfilter/nf_tables.h.

use std::io;
use std::net::IpAddr;

use super::netlink::{CREATE, NLM_F_ACK, Netlink, attribute, message, nested, number, text};

/// One that no program wants to listen on.
pub(super) const HELPER_PORT: u16 = 1;
/// A connection with this mark is the helper's own, and is not redirected.
pub(super) const HELPER_MARK: u32 = 0x6A61_726B;
const LOOPBACK: [u8; 4] = 1_u32.to_ne_bytes();
const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;

/// As `ip link set lo up`, `ip address add … dev lo` and `ip route add local default dev lo` would.
/// With the `machine`'s own addresses, a program picks between IPv4 and IPv6 as it does outside.
pub(super) fn bring_up(machine: &[IpAddr]) -> io::Result<()> {
    const RTM_NEWLINK: u16 = 16;
    const IFF_UP: [u8; 4] = 1_u32.to_ne_bytes();
    let netlink = Netlink::open(None)?;
    netlink.ask(&message(RTM_NEWLINK, NLM_F_ACK, &[&[0; 4], &LOOPBACK, &IFF_UP, &IFF_UP]))?;
    // The kernel may have no IPv6, and two interfaces may have one address.
    for address in machine {
        netlink.ask(&add_address(*address)).ok();
    }
    netlink.ask(&add_route(AF_INET6, None)).ok();
    netlink.ask(&add_route(AF_INET, machine.iter().copied().find(IpAddr::is_ipv4)))
}

fn add_address(address: IpAddr) -> Vec<u8> {
    const RTM_NEWADDR: u16 = 20;
    const IFA_F_NODAD: u8 = 2;
    const IFA_LOCAL: u16 = 2;
    let (family, bits) = if address.is_ipv4() { (AF_INET, 32) } else { (AF_INET6, 128) };
    message(
        RTM_NEWADDR,
        CREATE,
        &[&[family, bits, IFA_F_NODAD, 0], &LOOPBACK, &attribute(IFA_LOCAL, &octets(address))],
    )
}

fn add_route(family: u8, source: Option<IpAddr>) -> Vec<u8> {
    const RTM_NEWROUTE: u16 = 24;
    const RT_TABLE_LOCAL: u8 = 255;
    const RTPROT_BOOT: u8 = 3;
    const RT_SCOPE_HOST: u8 = 254;
    const RTN_LOCAL: u8 = 2;
    const RTA_OIF: u16 = 4;
    const RTA_PREFSRC: u16 = 7;
    let head = [family, 0, 0, 0, RT_TABLE_LOCAL, RTPROT_BOOT, RT_SCOPE_HOST, RTN_LOCAL, 0, 0, 0, 0];
    let source = source.map(|source| attribute(RTA_PREFSRC, &octets(source))).unwrap_or_default();
    message(RTM_NEWROUTE, CREATE, &[&head, &attribute(RTA_OIF, &LOOPBACK), &source])
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// Closing the result would wait for the kernel to tidy up, so keep it. In the words of `nft`:
///
/// ```text
/// table inet capture {
///     chain capture {
///         type nat hook output priority -100
///         meta l4proto tcp meta mark != HELPER_MARK redirect to HELPER_PORT
///         udp dport 53 redirect to HELPER_PORT
///     }
/// }
/// ```
pub(super) fn redirect() -> io::Result<Netlink> {
    const NAME: &str = "capture";
    const NFTABLES: u8 = 10;
    const BATCH_BEGIN: u16 = 0x10;
    const BATCH_END: u16 = 0x11;
    const NEW_TABLE: u16 = 0;
    const NEW_CHAIN: u16 = 3;
    const NEW_RULE: u16 = 6;
    const INET: u8 = 1;
    const OUTPUT_HOOK: i32 = 3;
    let batch = |kind| message(kind, 0, &[&[0, 0, 0, NFTABLES]]);
    let create = |kind: u16, attributes: &[Vec<u8>]| {
        message(
            u16::from(NFTABLES) << 8 | kind,
            CREATE,
            &[&[INET, 0, 0, 0], &text(1, NAME), &attributes.concat()],
        )
    };
    let rule = |tests: [Vec<u8>; 4]| {
        create(NEW_RULE, &[text(2, NAME), nested(4, &[tests.concat(), redirect_to(HELPER_PORT)])])
    };
    let hook = nested(4, &[number(1, OUTPUT_HOOK), number(2, -100)]);
    let messages = [
        batch(BATCH_BEGIN),
        create(NEW_TABLE, &[]),
        create(NEW_CHAIN, &[text(3, NAME), hook, text(7, "nat")]),
        rule([
            load(PROTOCOL),
            compare(EQUAL, &[TCP]),
            load(MARK),
            compare(UNEQUAL, &HELPER_MARK.to_ne_bytes()),
        ]),
        rule([
            load(PROTOCOL),
            compare(EQUAL, &[UDP]),
            load_port(),
            compare(EQUAL, &53_u16.to_be_bytes()),
        ]),
        batch(BATCH_END),
    ];
    let netlink = Netlink::open(Some(rustix::net::netlink::NETFILTER))?;
    netlink.ask(&messages.concat())?;
    Ok(netlink)
}

const REGISTER: i32 = 1;
const MARK: i32 = 3;
const PROTOCOL: i32 = 16;
const EQUAL: i32 = 0;
const UNEQUAL: i32 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;

fn load(key: i32) -> Vec<u8> {
    expression("meta", &[number(2, key)])
}

/// The two bytes at offset 2 of the transport header.
fn load_port() -> Vec<u8> {
    expression("payload", &[number(2, 2), number(3, 2), number(4, 2)])
}

fn compare(operator: i32, value: &[u8]) -> Vec<u8> {
    expression("cmp", &[number(2, operator), nested(3, &[attribute(1, value)])])
}

fn redirect_to(port: u16) -> Vec<u8> {
    [
        expression("immediate", &[nested(2, &[attribute(1, &port.to_be_bytes())])]),
        expression("redir", &[]),
    ]
    .concat()
}

/// Each of ours has its register as its first attribute.
fn expression(name: &str, attributes: &[Vec<u8>]) -> Vec<u8> {
    nested(1, &[text(1, name), nested(2, &[number(1, REGISTER), attributes.concat()])])
}
