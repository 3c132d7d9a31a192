//! The client side of TLS: the handshake with an origin.

use std::future::{Ready, ready};
use std::hash::{Hash, Hasher};
use std::io;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::Uri;
use hyper_rustls::{FixedServerNameResolver, HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use rustls::pki_types::{PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio::io::{AsyncRead, ReadBuf};
use tokio_rustls::client::TlsStream;
use tower_service::Service;

use super::crypto::provider;
use super::error::TlsError;
use super::old;
use super::pem_file::{PemFile, pem_block, to_pem};
use super::trust::Trust;
use super::verifier::{CertificatePolicy, Verifier};
use crate::wire::{HttpVersion, Stream, Transport};

/// The protocols to offer an origin in the handshake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Alpn {
    Nothing,
    Http1,
    Http2OrHttp1,
}

/// The settings for a handshake: which certificates we trust, and which one we present.
///
/// A connector is equal only to its own clones, and has its own TLS sessions. So no connection
/// passes from one connector to another.
#[derive(Clone, Debug)]
pub(crate) struct Connector(Arc<TlsLibrary>);

#[derive(Debug)]
enum TlsLibrary {
    /// One configuration for each [`Alpn`], in the order of `Alpn::ALL`.
    Rustls([Arc<ClientConfig>; 3]),
    OpenSsl(old::Connector),
}

/// Hands hyper-rustls the connection that our dialer has made.
struct DialledStream(Option<Stream>);

/// A TLS connection to an origin. Many origins hang up without TLS's `close_notify`; like a browser,
/// we take that for the end of the stream. HTTP's own framing still shows a body that was cut short.
struct OriginTls(TlsStream<TokioIo<TokioIo<Stream>>>);

impl Alpn {
    const ALL: [Self; 3] = [Self::Nothing, Self::Http1, Self::Http2OrHttp1];

    fn protocols(self) -> &'static [&'static [u8]] {
        match self {
            Self::Nothing => &[],
            Self::Http1 => &[b"http/1.1"],
            Self::Http2OrHttp1 => &[b"h2", b"http/1.1"],
        }
    }
}

impl Connector {
    /// Makes a connector that uses rustls. `identity` is the files of a client certificate and its
    /// key.
    pub(crate) fn new(
        trust: &Trust,
        certificate_policy: CertificatePolicy,
        identity: Option<[&Path; 2]>,
    ) -> Result<Self, TlsError> {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier::new(
                certificate_policy,
                trust.verifier(),
            )));
        let config = match identity {
            Some(files) => builder.with_client_cert_resolver(Arc::new(read_identity(files)?)),
            None => builder.with_no_client_auth(),
        };
        let configs = Alpn::ALL.map(|alpn| {
            let mut config = config.clone();
            config.alpn_protocols = alpn.protocols().iter().map(|name| name.to_vec()).collect();
            Arc::new(config)
        });
        Ok(Self(Arc::new(TlsLibrary::Rustls(configs))))
    }

    /// Makes a connector that uses OpenSSL, for an origin with `old_tls`. The arguments are those of
    /// [`new`](Self::new).
    pub(crate) fn old(
        trust: &Trust,
        certificate_policy: CertificatePolicy,
        identity: Option<[&Path; 2]>,
    ) -> Result<Self, TlsError> {
        let connector = old::Connector::new(
            trust.certificates(),
            &trust.old_roots,
            certificate_policy,
            identity,
        )?;
        Ok(Self(Arc::new(TlsLibrary::OpenSsl(connector))))
    }

    pub(crate) fn is_old(&self) -> bool {
        matches!(*self.0, TlsLibrary::OpenSsl(_))
    }

    /// Does the handshake, in which the origin must prove that it is `host`, given as it stands in a
    /// URL. Returns the connection, and true if ALPN chose HTTP/2.
    pub(crate) async fn connect(
        &self,
        host: &str,
        alpn: Alpn,
        stream: Stream,
    ) -> io::Result<(Stream, HttpVersion)> {
        let host = host.trim_matches(['[', ']', '.']);
        let config = match &*self.0 {
            TlsLibrary::Rustls(configs) => configs[alpn as usize].clone(),
            TlsLibrary::OpenSsl(old) => return old.connect(host, alpn.protocols(), stream).await,
        };
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let name = Arc::new(FixedServerNameResolver::new(name));
        let mut https = HttpsConnector::new(DialledStream(Some(stream)), config, true, name);
        // Only the scheme is read, since the name and the connection are given.
        match https.call(Uri::from_static("https://origin")).await.map_err(io::Error::other)? {
            MaybeHttpsStream::Https(tls) => {
                let tls = tls.into_inner();
                let (_, session) = tls.get_ref();
                let version = HttpVersion::of_alpn(session.alpn_protocol().unwrap_or_default());
                Ok((Stream::new(OriginTls(tls)), version))
            }
            MaybeHttpsStream::Http(_) => Err(io::Error::other("no handshake took place")),
        }
    }
}

/// Reads the files of a certificate and of its key.
pub(crate) fn read_identity(files: [&Path; 2]) -> Result<SingleCertAndKey, TlsError> {
    Ok(read_certified_key(files)?.into())
}

/// Reads and checks the files of a certificate and of its key, and joins them in one PEM text, for a
/// library that takes that.
pub(crate) fn read_identity_as_pem(files: [&Path; 2]) -> Result<String, TlsError> {
    let [_, key_path] = files;
    let key = PemFile::read(key_path)?.private_key()?;
    let label = match key {
        PrivateKeyDer::Pkcs1(_) => "RSA PRIVATE KEY",
        PrivateKeyDer::Sec1(_) => "EC PRIVATE KEY",
        _ => "PRIVATE KEY",
    };
    let chain = read_certified_key(files)?.cert;
    Ok(to_pem(&chain) + &pem_block(label, key.secret_der()))
}

/// Reads a key and its chain, and checks that they belong together. rustls's own check of that would
/// refuse a version 1 certificate.
fn read_certified_key([certificate_path, key_path]: [&Path; 2]) -> Result<CertifiedKey, TlsError> {
    let key_file = PemFile::read(key_path)?;
    let key = provider()
        .key_provider
        .load_private_key(key_file.private_key()?)
        .map_err(|_| key_file.unsupported_key())?;
    let chain = PemFile::read(certificate_path)?.chain(&key_file, |der| {
        let Ok((_, certificate)) = x509_parser::parse_x509_certificate(der) else { return false };
        key.public_key().is_some_and(|ours| *ours == *certificate.public_key().raw)
    })?;
    Ok(CertifiedKey::new(chain, key))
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

impl Service<Uri> for DialledStream {
    type Response = TokioIo<Stream>;
    type Error = io::Error;
    type Future = Ready<io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Uri) -> Self::Future {
        ready(self.0.take().map(TokioIo::new).ok_or(io::ErrorKind::NotConnected.into()))
    }
}

impl Connection for Stream {
    fn connected(&self) -> Connected {
        Connected::new()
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

crate::wire::forward_writes!(OriginTls, 0);

impl Transport for OriginTls {
    fn carrier(&self) -> Option<&Stream> {
        let (stream, _) = self.0.get_ref();
        Some(stream.inner().inner())
    }
}
