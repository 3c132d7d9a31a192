//! The client side: which origins we believe.

use std::hash::{Hash, Hasher};
use std::io;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use rustls::client::WebPkiServerVerifier;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, ReadBuf};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::verifier::{Belief, Verifier};
use super::{PemFile, TlsError, provider};
use crate::stream::Stream;

/// What to offer an origin in the handshake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Alpn {
    Nothing,
    Http1,
    Http2OrHttp1,
}

/// The roots that we trust.
pub(crate) struct Trust(Arc<WebPkiServerVerifier>);

/// One way to shake hands: whom we believe, and who we say we are. Each is equal only to its own
/// clones, and has its own TLS sessions, so no connection passes from one to another.
#[derive(Clone, Debug)]
pub(crate) struct Connector(Arc<ClientConfig>);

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
        let verifier =
            WebPkiServerVerifier::builder_with_provider(roots.into(), provider()).build();
        Ok(Self(verifier.map_err(|error| rustls::Error::General(error.to_string()))?))
    }

    /// `identity` is the files of a client certificate and of its key.
    pub(crate) fn connector(
        &self,
        belief: Belief,
        identity: Option<[&Path; 2]>,
    ) -> Result<Connector, TlsError> {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier::new(belief, self.0.clone())));
        Ok(Connector(Arc::new(match identity {
            Some(files) => builder.with_client_cert_resolver(Arc::new(read_identity(files)?)),
            None => builder.with_no_client_auth(),
        })))
    }
}

/// rustls's own check of key against certificate would refuse a version 1 certificate.
fn read_identity([certificate, key]: [&Path; 2]) -> Result<SingleCertAndKey, TlsError> {
    let (certificate, key_file) = (PemFile::read(certificate)?, PemFile::read(key)?);
    let key = provider().key_provider.load_private_key(key_file.private_key()?);
    let (key, mut chain) =
        (key.map_err(|_| key_file.unsupported_key())?, certificate.certificates()?);
    let has_key = |der: &CertificateDer| {
        let parsed = x509_parser::parse_x509_certificate(der);
        parsed.is_ok_and(|(_, parsed)| {
            key.public_key().is_some_and(|ours| *ours == *parsed.public_key().raw)
        })
    };
    let mismatch =
        || key_file.error(format!("its key is not that of {}", certificate.path.display()));
    let index = chain.iter().position(has_key).ok_or_else(mismatch)?;
    chain[..=index].rotate_right(1);
    Ok(CertifiedKey::new(chain, key).into())
}

impl Connector {
    /// Shakes hands, and has the origin prove that it is `host`, as it stands in a URL.
    pub(crate) async fn connect(
        &self,
        host: &str,
        alpn: Alpn,
        stream: Stream,
    ) -> io::Result<OriginTls> {
        let name = ServerName::try_from(host.trim_matches(['[', ']', '.']).to_owned());
        let protocols = match alpn {
            Alpn::Nothing => vec![],
            Alpn::Http1 => vec![b"http/1.1".into()],
            Alpn::Http2OrHttp1 => vec![b"h2".into(), b"http/1.1".into()],
        };
        let connector = TlsConnector::from(self.0.clone());
        connector
            .with_alpn(protocols)
            .connect(name.map_err(io::Error::other)?, stream)
            .await
            .map(OriginTls)
    }
}

impl PartialEq for Connector {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Connector {}

impl Hash for Connector {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.0).hash(state);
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
pub(crate) struct OriginTls(TlsStream<Stream>);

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
