//! The client side: which origins we believe.

use std::io;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::{PemFile, TlsError, provider};

/// What to offer an origin in the handshake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Alpn {
    Nothing,
    Http1,
    Http2OrHttp1,
}

pub(crate) struct Trust {
    connector: TlsConnector,
}

impl Trust {
    /// Trusts the system's roots, or the built-in ones where it has none, and `extra` beside them.
    pub(crate) fn new(extra: Option<&Path>) -> Result<Self, TlsError> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        if roots.is_empty() {
            roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
        }
        if let Some(path) = extra {
            let file = PemFile::read(path)?;
            for certificate in file.certificates()? {
                roots.add(certificate).map_err(|error| file.error(error))?;
            }
        }
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Self { connector: Arc::new(config).into() })
    }

    /// Shakes hands on `tcp`, and has the origin prove that it is `host`, as it stands in a URL.
    pub(crate) async fn connect(
        &self,
        host: &str,
        alpn: Alpn,
        tcp: TcpStream,
    ) -> io::Result<OriginTls> {
        let name = ServerName::try_from(host.trim_matches(['[', ']', '.']).to_owned());
        let protocols = match alpn {
            Alpn::Nothing => vec![],
            Alpn::Http1 => vec![b"http/1.1".into()],
            Alpn::Http2OrHttp1 => vec![b"h2".into(), b"http/1.1".into()],
        };
        let connector = self.connector.with_alpn(protocols);
        connector.connect(name.map_err(io::Error::other)?, tcp).await.map(OriginTls)
    }
}

/// For a client that takes one file of roots: `ours`, and then the system's.
pub(crate) fn bundle(ours: &[CertificateDer]) -> String {
    let mut system = rustls_native_certs::load_native_certs().certs;
    system.retain(|certificate| !ours.contains(certificate));
    super::to_pem(ours) + &super::to_pem(&system)
}

/// A TLS connection to an origin. Many hang up without saying so in TLS; like a browser, we take
/// that for the end. HTTP's own framing still shows a body that was cut short.
pub(crate) struct OriginTls(TlsStream<TcpStream>);

impl OriginTls {
    pub(crate) fn is_http2(&self) -> bool {
        self.0.get_ref().1.alpn_protocol() == Some(b"h2")
    }
}

impl AsyncRead for OriginTls {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer).map(|result| match result {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
            result => result,
        })
    }
}

crate::stream::forward_writes!(OriginTls, 0);

impl crate::stream::Transport for OriginTls {}
