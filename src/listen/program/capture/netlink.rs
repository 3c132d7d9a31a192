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
const NLM_F_CREATE: u16 = 0x400;
const NLM_F_APPEND: u16 = 0x800;
/// The flags of a message that creates something.
pub(super) const CREATE: u16 = NLM_F_ACK | NLM_F_CREATE | NLM_F_APPEND;
const NLMSG_ERROR: u16 = 2;
const NLA_F_NESTED: u16 = 0x8000;

/// A netlink socket.
pub(super) struct Netlink(OwnedFd);

impl Netlink {
    /// Opens a socket for `protocol`. `None` is `NETLINK_ROUTE`, for links, addresses and routes.
    pub(super) fn open(protocol: Option<Protocol>) -> io::Result<Self> {
        let socket =
            socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, protocol)?;
        Ok(Self(socket))
    }

    /// Sends one or more messages, reads all the replies, and returns the first error among them.
    pub(super) fn request(&self, messages: &[u8]) -> io::Result<()> {
        send(&self.0, messages, SendFlags::empty())?;
        let mut reply = [0; 4096];
        let mut result = Ok(());
        // The kernel has replied by the time that `send` returns, so there is no need to wait.
        while recv(&self.0, &mut reply, RecvFlags::DONTWAIT).is_ok() {
            let kind = u16::from_ne_bytes([reply[4], reply[5]]);
            // An acknowledgement is an NLMSG_ERROR too, with the code 0. Any other code is -errno.
            let code =
                reply[HEADER_LENGTH..].first_chunk().map_or(0, |bytes| i32::from_ne_bytes(*bytes));
            if kind == NLMSG_ERROR && code < 0 && result.is_ok() {
                result = Err(io::Error::from_raw_os_error(-code));
            }
        }
        result
    }
}

/// Encodes a request: a `struct nlmsghdr`, and then `parts`.
pub(super) fn message(kind: u16, flags: u16, parts: &[&[u8]]) -> Vec<u8> {
    const NO_SEQUENCE_OR_PORT: [u8; 8] = [0; 8];
    let body = parts.concat();
    let length = (HEADER_LENGTH + body.len()) as u32;
    let mut bytes = length.to_ne_bytes().to_vec();
    bytes.extend(kind.to_ne_bytes());
    bytes.extend((flags | NLM_F_REQUEST).to_ne_bytes());
    bytes.extend(NO_SEQUENCE_OR_PORT);
    bytes.extend(body);
    bytes
}

/// Encodes an attribute: its length, its kind and its value, padded to a multiple of four bytes.
pub(super) fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = 4 + value.len() as u16;
    let mut bytes = length.to_ne_bytes().to_vec();
    bytes.extend(kind.to_ne_bytes());
    bytes.extend(value);
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

/// Encodes an attribute that holds other attributes.
pub(super) fn nested(kind: u16, attributes: &[Vec<u8>]) -> Vec<u8> {
    attribute(kind | NLA_F_NESTED, &attributes.concat())
}

/// Encodes an attribute that holds a C string.
pub(super) fn text(kind: u16, text: &str) -> Vec<u8> {
    attribute(kind, &[text.as_bytes(), b"\0"].concat())
}

/// Encodes an attribute that holds a number in network order, as nftables wants it.
pub(super) fn number(kind: u16, number: i32) -> Vec<u8> {
    attribute(kind, &number.to_be_bytes())
}
