//! A client's hello, read by looking ahead. rustls does not show one that it refuses, so for old
//! clients another parser finds what they ask for.

use std::io;

use rustls::server::{Accepted, AcceptedAlert, Acceptor};
use tls_parser::{
    TlsClientHelloContents, TlsExtension, TlsMessage, TlsMessageHandshake,
    parse_tls_client_hello_extensions, parse_tls_plaintext,
};

use crate::wire::Stream;

/// The ALPN names that we speak to clients, best first.
pub(super) const HTTP_PROTOCOLS: [&[u8]; 3] = [b"h2", b"http/1.1", b"http/1.0"];
/// Enough to tell a client by, and a bound on a log line.
const MAX_LISTED: usize = 40;

pub(crate) struct Hello {
    pub server_name: Option<String>,
    /// Whether it lists HTTP, if it lists any protocols.
    pub offers_http: Option<bool>,
    /// What rustls made of it.
    pub(super) parsed: Result<Accepted, (rustls::Error, AcceptedAlert)>,
    /// How many bytes that took.
    pub(super) length: usize,
}

impl Hello {
    pub(crate) async fn read(stream: &mut Stream) -> io::Result<Self> {
        let mut acceptor = Acceptor::default();
        let mut length = 0;
        let parsed = loop {
            if length == stream.ahead().len() && stream.look_ahead().await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            length += acceptor.read_tls(&mut &stream.ahead()[length..])?;
            if let Some(parsed) = acceptor.accept().transpose() {
                break parsed;
            }
        };
        let is_http = |protocol: &[u8]| HTTP_PROTOCOLS.contains(&protocol);
        let mut hello = Self { server_name: None, offers_http: None, parsed, length };
        if let Ok(accepted) = &hello.parsed {
            hello.server_name = accepted.client_hello().server_name().map(Into::into);
            hello.offers_http = accepted.client_hello().alpn().map(|mut all| all.any(is_http));
            return Ok(hello);
        }
        for extension in parse(stream.ahead()).map(|(_, all)| all).unwrap_or_default() {
            match extension {
                TlsExtension::SNI(names) => {
                    hello.server_name = names.first().map(|it| String::from_utf8_lossy(it.1).into())
                }
                TlsExtension::ALPN(all) => hello.offers_http = Some(all.into_iter().any(is_http)),
                _ => {}
            }
        }
        Ok(hello)
    }
}

fn parse(bytes: &[u8]) -> Option<(TlsClientHelloContents<'_>, Vec<TlsExtension<'_>>)> {
    let (_, record) = parse_tls_plaintext(bytes).ok()?;
    let first = record.msg.into_iter().next()?;
    let TlsMessage::Handshake(TlsMessageHandshake::ClientHello(hello)) = first else { return None };
    let extensions = hello.ext.and_then(|bytes| parse_tls_client_hello_extensions(bytes).ok());
    Some((hello, extensions.map(|(_, extensions)| extensions).unwrap_or_default()))
}

/// What a client offered, for the log. `bytes` are the first that it sent.
pub(crate) fn describe_offer(bytes: &[u8]) -> Option<String> {
    let (hello, extensions) = parse(bytes)?;
    let mut versions = vec![hello.version];
    let mut groups = Vec::new();
    for extension in extensions {
        match extension {
            TlsExtension::SupportedVersions(offered) => versions = offered,
            TlsExtension::EllipticCurves(offered) => groups = offered,
            _ => {}
        }
    }
    let version = |number: u16| match number {
        0x0300 => "SSL 3".into(),
        0x0301..=0x0304 => format!("TLS 1.{}", number - 0x0301),
        _ => format!("{number:#06x}"),
    };
    let suites = hello
        .ciphers
        .iter()
        .map(|id| id.get_ciphersuite().map_or(format!("{:#06x}", id.0), |s| s.name.into()));
    Some(format!(
        "{}; cipher suites {}; groups {}",
        list(versions.iter().map(|offered| version(offered.0))),
        list(suites),
        list(groups.iter().map(|group| format!("{group:?}")))
    ))
}

fn list(items: impl ExactSizeIterator<Item = String>) -> String {
    match (items.len(), items.take(MAX_LISTED).collect::<Vec<_>>().join(", ")) {
        (0, _) => "none".into(),
        (..=MAX_LISTED, all) => all,
        (count, first) => format!("{first} and {} more", count - MAX_LISTED),
    }
}
