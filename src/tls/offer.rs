//! What a client's hello offered, for the log. rustls does not show a hello that it refuses.

use tls_parser::{
    TlsExtension, TlsMessage, TlsMessageHandshake, parse_tls_client_hello_extensions,
    parse_tls_plaintext,
};

/// Enough to tell a client by, and a bound on a log line.
const MAX_LISTED: usize = 40;

/// `bytes` are the first that the client sent.
pub(crate) fn describe_offer(bytes: &[u8]) -> Option<String> {
    let (_, record) = parse_tls_plaintext(bytes).ok()?;
    let TlsMessage::Handshake(TlsMessageHandshake::ClientHello(hello)) = record.msg.first()? else {
        return None;
    };
    let extensions = hello.ext.and_then(|bytes| parse_tls_client_hello_extensions(bytes).ok());
    let (mut versions, mut groups) = (vec![hello.version], Vec::new());
    for extension in extensions.map(|(_, extensions)| extensions).unwrap_or_default() {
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
