//! The network inside the namespace. It has only a loopback, on which every address is local, so UDP
//! is refused at once. TCP and DNS are redirected to the helper's port.
//!
//! The numbers are those of linux/rtnetlink.h and linux/netfilter/nf_tables.h.

use std::io;
use std::net::IpAddr;

use super::netlink::{CREATE, NLM_F_ACK, Netlink, attribute, message, nested, number, text};

/// The port that the helper listens on. No program wants to listen on this one.
pub(super) const HELPER_PORT: u16 = 1;
/// A connection with this mark is the helper's own, and is not redirected.
pub(super) const HELPER_MARK: u32 = 0x6A61_726B;
/// The index of the interface `lo`.
const LOOPBACK: [u8; 4] = 1_u32.to_ne_bytes();
const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;

/// Does what `ip link set lo up`, `ip address add … dev lo` and `ip route add local default dev lo` do.
///
/// `lo` gets the machine's own addresses, so that a program picks between IPv4 and IPv6 as it does
/// outside.
pub(super) fn bring_up(machine_addresses: &[IpAddr]) -> io::Result<()> {
    let netlink = Netlink::open(None)?;
    netlink.request(&set_loopback_up())?;
    // These may fail: the kernel may have no IPv6, and two interfaces may have one address.
    for address in machine_addresses {
        netlink.request(&add_address(*address)).ok();
    }
    netlink.request(&add_route(AF_INET6, None)).ok();
    let ipv4_source = machine_addresses.iter().copied().find(IpAddr::is_ipv4);
    netlink.request(&add_route(AF_INET, ipv4_source))
}

fn set_loopback_up() -> Vec<u8> {
    const RTM_NEWLINK: u16 = 16;
    const IFF_UP: [u8; 4] = 1_u32.to_ne_bytes();
    // struct ifinfomsg: family and type, interface, flags, and which flags to change.
    message(RTM_NEWLINK, NLM_F_ACK, &[&[0; 4], &LOOPBACK, &IFF_UP, &IFF_UP])
}

fn add_address(address: IpAddr) -> Vec<u8> {
    const RTM_NEWADDR: u16 = 20;
    const IFA_F_NODAD: u8 = 2;
    const IFA_LOCAL: u16 = 2;
    let (family, prefix_length) = if address.is_ipv4() { (AF_INET, 32) } else { (AF_INET6, 128) };
    // struct ifaddrmsg: family, prefix length, flags and scope, and then the interface.
    let head = [family, prefix_length, IFA_F_NODAD, 0];
    message(RTM_NEWADDR, CREATE, &[&head, &LOOPBACK, &attribute(IFA_LOCAL, &octets(address))])
}

/// Returns the message that makes every address of `family` local.
fn add_route(family: u8, source: Option<IpAddr>) -> Vec<u8> {
    const RTM_NEWROUTE: u16 = 24;
    const RT_TABLE_LOCAL: u8 = 255;
    const RTPROT_BOOT: u8 = 3;
    const RT_SCOPE_HOST: u8 = 254;
    const RTN_LOCAL: u8 = 2;
    const RTA_OIF: u16 = 4;
    const RTA_PREFSRC: u16 = 7;
    // struct rtmsg: family, two prefix lengths, TOS, table, protocol, scope, type and flags.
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

const TABLE_AND_CHAIN: &str = "capture";
const NFNL_SUBSYS_NFTABLES: u8 = 10;
const NFT_META_MARK: i32 = 3;
const NFT_META_L4PROTO: i32 = 16;
const NFT_CMP_EQ: i32 = 0;
const NFT_CMP_NEQ: i32 = 1;
const NFTA_DATA_VALUE: u16 = 1;

/// Installs the rules that redirect the program's traffic to the helper.
///
/// Keep the socket that it returns, because closing that would wait for the kernel to tidy up.
/// In the words of `nft`, the rules are:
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
    const NFNL_MSG_BATCH_BEGIN: u16 = 0x10;
    const NFNL_MSG_BATCH_END: u16 = 0x11;
    const NFT_MSG_NEWTABLE: u16 = 0;
    const TCP: u8 = 6;
    const UDP: u8 = 17;
    const DNS_PORT: u16 = 53;
    let messages = [
        batch_marker(NFNL_MSG_BATCH_BEGIN),
        create(NFT_MSG_NEWTABLE, &[]),
        create_chain(),
        create_redirect_rule(&[
            load_meta(NFT_META_L4PROTO),
            compare(NFT_CMP_EQ, &[TCP]),
            load_meta(NFT_META_MARK),
            compare(NFT_CMP_NEQ, &HELPER_MARK.to_ne_bytes()),
        ]),
        create_redirect_rule(&[
            load_meta(NFT_META_L4PROTO),
            compare(NFT_CMP_EQ, &[UDP]),
            load_destination_port(),
            compare(NFT_CMP_EQ, &DNS_PORT.to_be_bytes()),
        ]),
        batch_marker(NFNL_MSG_BATCH_END),
    ];
    let netlink = Netlink::open(Some(rustix::net::netlink::NETFILTER))?;
    netlink.request(&messages.concat())?;
    Ok(netlink)
}

fn batch_marker(kind: u16) -> Vec<u8> {
    // struct nfgenmsg: family, version, and two bytes for the subsystem.
    message(kind, 0, &[&[0, 0, 0, NFNL_SUBSYS_NFTABLES]])
}

/// Returns the message that creates our table, or a chain or a rule in it.
fn create(kind: u16, attributes: &[Vec<u8>]) -> Vec<u8> {
    const NFPROTO_INET: u8 = 1;
    // NFTA_TABLE_NAME, NFTA_CHAIN_TABLE and NFTA_RULE_TABLE all have this number.
    const TABLE: u16 = 1;
    let kind = u16::from(NFNL_SUBSYS_NFTABLES) << 8 | kind;
    let head = [NFPROTO_INET, 0, 0, 0];
    message(kind, CREATE, &[&head, &text(TABLE, TABLE_AND_CHAIN), &attributes.concat()])
}

fn create_chain() -> Vec<u8> {
    const NFT_MSG_NEWCHAIN: u16 = 3;
    const NFTA_CHAIN_NAME: u16 = 3;
    const NFTA_CHAIN_HOOK: u16 = 4;
    const NFTA_CHAIN_TYPE: u16 = 7;
    const NFTA_HOOK_HOOKNUM: u16 = 1;
    const NFTA_HOOK_PRIORITY: u16 = 2;
    const NF_INET_LOCAL_OUT: i32 = 3;
    let hook = [number(NFTA_HOOK_HOOKNUM, NF_INET_LOCAL_OUT), number(NFTA_HOOK_PRIORITY, -100)];
    let attributes = [
        text(NFTA_CHAIN_NAME, TABLE_AND_CHAIN),
        nested(NFTA_CHAIN_HOOK, &hook),
        text(NFTA_CHAIN_TYPE, "nat"),
    ];
    create(NFT_MSG_NEWCHAIN, &attributes)
}

/// Returns the message for a rule that redirects a packet to the helper if it meets `conditions`.
fn create_redirect_rule(conditions: &[Vec<u8>]) -> Vec<u8> {
    const NFT_MSG_NEWRULE: u16 = 6;
    const NFTA_RULE_CHAIN: u16 = 2;
    const NFTA_RULE_EXPRESSIONS: u16 = 4;
    // `redir` takes its port from the register.
    let expressions =
        [conditions.concat(), load_value(&HELPER_PORT.to_be_bytes()), expression("redir", &[])];
    let attributes =
        [text(NFTA_RULE_CHAIN, TABLE_AND_CHAIN), nested(NFTA_RULE_EXPRESSIONS, &expressions)];
    create(NFT_MSG_NEWRULE, &attributes)
}

fn load_meta(key: i32) -> Vec<u8> {
    const NFTA_META_KEY: u16 = 2;
    expression("meta", &[number(NFTA_META_KEY, key)])
}

fn load_destination_port() -> Vec<u8> {
    const NFTA_PAYLOAD_BASE: u16 = 2;
    const NFTA_PAYLOAD_OFFSET: u16 = 3;
    const NFTA_PAYLOAD_LEN: u16 = 4;
    const NFT_PAYLOAD_TRANSPORT_HEADER: i32 = 2;
    let attributes = [
        number(NFTA_PAYLOAD_BASE, NFT_PAYLOAD_TRANSPORT_HEADER),
        number(NFTA_PAYLOAD_OFFSET, 2),
        number(NFTA_PAYLOAD_LEN, 2),
    ];
    expression("payload", &attributes)
}

fn load_value(value: &[u8]) -> Vec<u8> {
    const NFTA_IMMEDIATE_DATA: u16 = 2;
    expression("immediate", &[nested(NFTA_IMMEDIATE_DATA, &[attribute(NFTA_DATA_VALUE, value)])])
}

/// Returns the expression that ends a rule unless what was last loaded compares so with `value`.
fn compare(operator: i32, value: &[u8]) -> Vec<u8> {
    const NFTA_CMP_OP: u16 = 2;
    const NFTA_CMP_DATA: u16 = 3;
    let data = nested(NFTA_CMP_DATA, &[attribute(NFTA_DATA_VALUE, value)]);
    expression("cmp", &[number(NFTA_CMP_OP, operator), data])
}

/// Encodes one step of a rule. A step loads a value into a register, or uses the value there.
fn expression(name: &str, attributes: &[Vec<u8>]) -> Vec<u8> {
    const NFTA_LIST_ELEM: u16 = 1;
    const NFTA_EXPR_NAME: u16 = 1;
    const NFTA_EXPR_DATA: u16 = 2;
    // Every kind of expression that we use names its register in the attribute with this number.
    const REGISTER: u16 = 1;
    const NFT_REG_1: i32 = 1;
    let data = nested(NFTA_EXPR_DATA, &[number(REGISTER, NFT_REG_1), attributes.concat()]);
    nested(NFTA_LIST_ELEM, &[text(NFTA_EXPR_NAME, name), data])
}
