//! Requests to the kernel's network stack (netlink(7)). The usual crates for nftables bind C
//! libraries, which a static binary cannot carry.

use std::io;
use std::os::fd::OwnedFd;

use rustix::net::{
    AddressFamily, Protocol, RecvFlags, SendFlags, SocketFlags, SocketType, recv, send, socket_with,
};

const HEADER_LENGTH: usize = 16;
const NLM_F_REQUEST: u16 = 0x1;
pub(super) const NLM_F_ACK: u16 = 0x4;
/// With NLM_F_CREATE and NLM_F_APPEND.
pub(super) const CREATE: u16 = NLM_F_ACK | 0x400 | 0x800;
const NLMSG_ERROR: u16 = 2;
const NLA_F_NESTED: u16 = 0x8000;

pub(super) struct Netlink(OwnedFd);

impl Netlink {
    /// With no `protocol`, that of links, addresses and routes.
    pub(super) fn open(protocol: Option<Protocol>) -> io::Result<Self> {
        Ok(Self(socket_with(
            AddressFamily::NETLINK,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            protocol,
        )?))
    }

    /// The kernel has answered by the time that it has taken the messages.
    pub(super) fn ask(&self, messages: &[u8]) -> io::Result<()> {
        send(&self.0, messages, SendFlags::empty())?;
        let mut answer = [0; 4096];
        let mut result = Ok(());
        while recv(&self.0, &mut answer, RecvFlags::DONTWAIT).is_ok() {
            let code =
                answer[HEADER_LENGTH..].first_chunk().map_or(0, |bytes| i32::from_ne_bytes(*bytes));
            if answer[4..6] == NLMSG_ERROR.to_ne_bytes() && code < 0 {
                result = result.and(Err(io::Error::from_raw_os_error(-code)));
            }
        }
        result
    }
}

pub(super) fn message(kind: u16, flags: u16, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    let length = (HEADER_LENGTH + body.len()) as u32;
    [
        &length.to_ne_bytes()[..],
        &kind.to_ne_bytes(),
        &(flags | NLM_F_REQUEST).to_ne_bytes(),
        &[0; 8],
        &body,
    ]
    .concat()
}

pub(super) fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes =
        [&(4 + value.len() as u16).to_ne_bytes()[..], &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

pub(super) fn nested(kind: u16, attributes: &[Vec<u8>]) -> Vec<u8> {
    attribute(kind | NLA_F_NESTED, &attributes.concat())
}

pub(super) fn text(kind: u16, text: &str) -> Vec<u8> {
    attribute(kind, &[text.as_bytes(), b"\0"].concat())
}

/// In network order, as nftables wants it.
pub(super) fn number(kind: u16, number: i32) -> Vec<u8> {
    attribute(kind, &number.to_be_bytes())
}
