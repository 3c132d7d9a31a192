//! Our own reader of a ClientHello (RFC 8446 §4.1.2). rustls shows nothing of a hello that it
//! refuses.

use rustls::{CipherSuite, NamedGroup};

const HANDSHAKE_RECORD: u8 = 22;
const CLIENT_HELLO: u8 = 1;
const RANDOM_LENGTH: usize = 32;
/// How many ids of one kind a log line lists. That is enough to recognise a client by.
const MAX_LISTED: usize = 40;

// The extensions that we read.
const SERVER_NAME: u16 = 0;
const SUPPORTED_GROUPS: u16 = 10;
const ALPN: u16 = 16;
const SUPPORTED_VERSIONS: u16 = 43;

/// What a client offers in its hello.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Offer<'a> {
    pub server_name: Option<&'a [u8]>,
    /// The protocols that the client lists, or `None` if it sends no ALPN.
    pub protocols: Option<Vec<&'a [u8]>>,
    versions: Vec<u16>,
    suites: Vec<u16>,
    groups: Vec<u16>,
}

/// Takes TLS's fields from the front of some bytes. Each method gives `None` if they end too soon.
struct FieldReader<'a>(&'a [u8]);

impl<'a> Offer<'a> {
    /// Reads the hello from `bytes`, the first that the client sent. It must fit their first record.
    pub(super) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut stream = FieldReader(bytes);
        let &[HANDSHAKE_RECORD, _, _] = stream.take(3)? else { return None };
        let mut record = stream.vector(2)?;
        let &[CLIENT_HELLO] = record.take(1)? else { return None };
        let mut hello = record.vector(3)?;

        let mut offer = Self { versions: vec![hello.number()?], ..Self::default() };
        hello.take(RANDOM_LENGTH)?;
        let _session_id = hello.vector(1)?;
        offer.suites = hello.vector(2)?.numbers();
        let _compression = hello.vector(1)?;
        // The oldest clients have no extensions at all.
        let mut extensions = hello.vector(2).unwrap_or(FieldReader(&[]));
        while let (Some(kind), Some(body)) = (extensions.number(), extensions.vector(2)) {
            // An extension that is broken tells us nothing, but the others still may.
            offer.read_extension(kind, body);
        }
        Some(offer)
    }

    /// Notes what one extension says. Returns `None` if the extension is cut short.
    fn read_extension(&mut self, kind: u16, mut body: FieldReader<'a>) -> Option<()> {
        match kind {
            SERVER_NAME => {
                let mut names = body.vector(2)?;
                let _name_type = names.take(1)?;
                self.server_name = Some(names.vector(2)?.0);
            }
            ALPN => {
                let mut names = body.vector(2)?;
                let mut protocols = Vec::new();
                while let Some(name) = names.vector(1) {
                    protocols.push(name.0);
                }
                self.protocols = Some(protocols);
            }
            SUPPORTED_GROUPS => self.groups = body.vector(2)?.numbers(),
            SUPPORTED_VERSIONS => self.versions = body.vector(1)?.numbers(),
            _ => {}
        }
        Some(())
    }
}

impl<'a> FieldReader<'a> {
    fn take(&mut self, length: usize) -> Option<&'a [u8]> {
        self.0.split_off(..length)
    }

    fn number(&mut self) -> Option<u16> {
        Some(u16::from_be_bytes(self.take(2)?.try_into().ok()?))
    }

    fn numbers(mut self) -> Vec<u16> {
        std::iter::from_fn(|| self.number()).collect()
    }

    /// Takes a field that starts with its length, in `length_bytes` bytes.
    fn vector(&mut self, length_bytes: usize) -> Option<Self> {
        let mut length = 0;
        for &byte in self.take(length_bytes)? {
            length = length * 256 + usize::from(byte);
        }
        self.take(length).map(Self)
    }
}

/// Describes what a client offered, for the log. `bytes` are the first that it sent.
pub(crate) fn describe_offer(bytes: &[u8]) -> Option<String> {
    let Offer { versions, suites, groups, .. } = Offer::parse(bytes)?;
    Some(format!(
        "{}; cipher suites {}; groups {}",
        list(&versions, version_name),
        list(&suites, |id| name_or_number(CipherSuite::from(id).as_str(), id)),
        list(&groups, |id| name_or_number(NamedGroup::from(id).as_str(), id))
    ))
}

fn name_or_number(name: Option<&str>, number: u16) -> String {
    name.map_or(format!("{number:#06x}"), Into::into)
}

fn version_name(number: u16) -> String {
    match number {
        0x0300 => "SSL 3".into(),
        0x0301..=0x0304 => format!("TLS 1.{}", number - 0x0301),
        _ => format!("{number:#06x}"),
    }
}

/// Joins the names of the first `MAX_LISTED` ids, and counts the rest.
fn list(ids: &[u16], name: fn(u16) -> String) -> String {
    let first = ids.iter().take(MAX_LISTED).map(|&id| name(id)).collect::<Vec<_>>().join(", ");
    match ids.len() {
        0 => "none".into(),
        1..=MAX_LISTED => first,
        count => format!("{first} and {} more", count - MAX_LISTED),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rustls::{ClientConfig, ClientConnection, RootCertStore};

    use super::*;

    #[test]
    fn a_real_hello_is_read_and_no_part_of_it_is_one() {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder = ClientConfig::builder_with_provider(provider);
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let mut config =
            builder.with_root_certificates(RootCertStore::empty()).with_no_client_auth();
        config.alpn_protocols = vec![b"h2".into(), b"mqtt".into()];
        let mut client =
            ClientConnection::new(config.into(), "a.test".try_into().unwrap()).unwrap();
        let mut hello = Vec::new();
        client.write_tls(&mut hello).unwrap();

        let offer = Offer::parse(&hello).unwrap();
        assert_eq!(offer.server_name, Some(&b"a.test"[..]));
        assert_eq!(offer.protocols, Some(vec![&b"h2"[..], b"mqtt"]));
        let described = describe_offer(&hello).unwrap();
        assert!(described.starts_with("TLS 1.3, TLS 1.2; cipher suites TLS13_"), "{described}");
        for length in 0..hello.len() {
            assert_eq!(Offer::parse(&hello[..length]), None);
        }
    }
}
