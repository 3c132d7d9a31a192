//! The messages of SOCKS5 (RFC 1928) and of its password login (RFC 1929), for client and server.

use std::io;
use std::net::IpAddr;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

pub(crate) const VERSION: u8 = 5;
/// The login's two messages have a version of their own.
pub(crate) const LOGIN_VERSION: u8 = 1;

// The ways to authenticate (§3).
pub(crate) const NO_LOGIN: u8 = 0;
pub(crate) const PASSWORD_LOGIN: u8 = 2;
pub(crate) const NO_METHOD: u8 = 0xFF;

/// The only command that we support (§4).
pub(crate) const CONNECT: u8 = 1;

// The replies (§6). A login's reply is `SUCCEEDED` or `FAILED`.
pub(crate) const SUCCEEDED: u8 = 0;
pub(crate) const FAILED: u8 = 1;
pub(crate) const NOT_ALLOWED: u8 = 2;
pub(crate) const HOST_UNREACHABLE: u8 = 4;
pub(crate) const COMMAND_NOT_SUPPORTED: u8 = 7;

// The types of address (§5).
const IPV4: u8 = 1;
const NAME: u8 = 3;
const IPV6: u8 = 4;

/// A request or its reply, which have the same form.
#[derive(Debug, PartialEq)]
pub(crate) struct Message {
    /// The command in a request, or the reply code in a reply.
    pub code: u8,
    pub address: Address,
    pub port: u16,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Address {
    Ip(IpAddr),
    Name(Vec<u8>),
}

impl Message {
    pub(crate) async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        expect_version(stream, VERSION).await?;
        let code = stream.read_u8().await?;
        let _reserved = stream.read_u8().await?;
        let address = match stream.read_u8().await? {
            IPV4 => Address::Ip(stream.read_u32().await?.to_be_bytes().into()),
            IPV6 => Address::Ip(stream.read_u128().await?.to_be_bytes().into()),
            NAME => Address::Name(read_field(stream).await?),
            _ => return Err(io::ErrorKind::InvalidData.into()),
        };
        Ok(Self { code, address, port: stream.read_u16().await? })
    }

    pub(crate) fn to_bytes(&self) -> io::Result<Vec<u8>> {
        let reserved = 0;
        let mut bytes = vec![VERSION, self.code, reserved];
        match &self.address {
            Address::Ip(IpAddr::V4(ip)) => {
                bytes.push(IPV4);
                bytes.extend(ip.octets());
            }
            Address::Ip(IpAddr::V6(ip)) => {
                bytes.push(IPV6);
                bytes.extend(ip.octets());
            }
            Address::Name(name) => {
                bytes.push(NAME);
                bytes.extend(field(name)?);
            }
        }
        bytes.extend(self.port.to_be_bytes());
        Ok(bytes)
    }
}

/// Reads the byte that every message starts with, and fails unless it is `version`.
pub(crate) async fn expect_version(
    stream: &mut (impl AsyncRead + Unpin),
    version: u8,
) -> io::Result<()> {
    if stream.read_u8().await? != version {
        return Err(io::ErrorKind::InvalidData.into());
    }
    Ok(())
}

/// Reads a byte that gives a length, and then that many bytes.
pub(crate) async fn read_field(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; stream.read_u8().await?.into()];
    stream.read_exact(&mut bytes).await?;
    Ok(bytes)
}

/// Returns `bytes` after one byte that gives their length. Fails if there are more than 255.
pub(crate) fn field(bytes: &[u8]) -> io::Result<Vec<u8>> {
    let length = u8::try_from(bytes.len()).map_err(|_| io::ErrorKind::InvalidInput)?;
    Ok([&[length], bytes].concat())
}

/// Writes a message and flushes it, because the peer sends nothing until it has the whole message.
pub(crate) async fn send(stream: &mut (impl AsyncWrite + Unpin), message: &[u8]) -> io::Result<()> {
    stream.write_all(message).await?;
    stream.flush().await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn each_type_of_address_is_read_and_written_and_no_part_of_one_is_a_message() {
        for (bytes, address) in [
            (&b"\x05\x01\0\x01\x7F\0\0\x01\x01\xBB"[..], Address::Ip([127, 0, 0, 1].into())),
            (b"\x05\x01\0\x03\x06a.test\x01\xBB", Address::Name(b"a.test".into())),
            (
                b"\x05\x01\0\x04\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x01\x01\xBB",
                Address::Ip("::1".parse().unwrap()),
            ),
        ] {
            let message = Message { code: CONNECT, address, port: 443 };
            assert_eq!(Message::read(&mut &*bytes).await.unwrap(), message);
            assert_eq!(message.to_bytes().unwrap(), bytes);
            for length in 0..bytes.len() {
                assert!(Message::read(&mut &bytes[..length]).await.is_err());
            }
        }
    }
}
