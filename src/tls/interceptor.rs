//! The server side of intercepted TLS, with a leaf for each name from a bounded cache.

use std::io;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::server::{Acceptor, ResolvesServerCertUsingSni};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use time::OffsetDateTime;
use tokio::io::AsyncWriteExt;
use tokio_rustls::{LazyConfigAcceptor, StartHandshake};

use super::authority::Authority;
use super::crypto::provider;
use super::error::TlsError;
use super::hello::{HTTP_PROTOCOLS, Hello};
use super::leaf::{self, KeyKind, Leaf, LeafIssuer, LeafShape};
use super::old;
use crate::wire::{HttpVersion, Stream};

const CACHED_LEAVES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const RECORD_HEADER_LENGTH: usize = 5;

/// Accepts TLS from clients in the name of any origin.
pub(crate) struct Interceptor {
    issuer: Arc<LeafIssuer>,
    /// The server's settings, except for the certificate. Its clones share one cache of TLS sessions.
    template: ServerConfig,
    leaves: Mutex<LruCache<(String, KeyKind), Arc<CachedLeaf>>>,
    /// The OpenSSL fallback for clients that rustls refuses, with `--old-tls-clients`.
    old: Option<old::Acceptor>,
}

/// A leaf, with the server's settings that present it.
struct CachedLeaf {
    leaf: Leaf,
    config: Arc<ServerConfig>,
    issued_at: OffsetDateTime,
}

impl CachedLeaf {
    /// True in the first half of the leaf's life. A clock that was set, forward or back, ends that
    /// too.
    fn is_fresh(&self, now: OffsetDateTime) -> bool {
        (self.issued_at..self.issued_at + leaf::LIFETIME / 2).contains(&now)
    }
}

impl Interceptor {
    pub(crate) fn new(authority: Authority, shape: LeafShape) -> Result<Self, TlsError> {
        let mut template = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(ResolvesServerCertUsingSni::new()));
        template.alpn_protocols = HTTP_PROTOCOLS.map(Vec::from).into();
        // wolfSSL 5.5 hangs up on rustls's tickets. They would save no more than a signature.
        template.send_tls13_tickets = 0;
        // rustls counts a record's header too.
        template.max_fragment_size = shape.record_size.map(|size| size + RECORD_HEADER_LENGTH);
        let leaves = Mutex::new(LruCache::new(CACHED_LEAVES));
        let old = if shape.old_tls { Some(old::Acceptor::new(shape.record_size)?) } else { None };
        Ok(Self { issuer: Arc::new(LeafIssuer::new(authority, shape)), template, leaves, old })
    }

    pub(crate) fn authority(&self) -> &Authority {
        &self.issuer.authority
    }

    /// True if the CA's name constraints let it sign for `host`, given as it stands in a URL.
    pub(crate) fn may_pose_as(&self, host: &str) -> bool {
        self.issuer.authority.scope.permits(bare_host(host))
    }

    /// Finishes the handshake that `hello` began, in the name of `host`, given as it stands in a URL.
    ///
    /// Returns the decrypted connection and, if ALPN chose one, its version of HTTP.
    pub(crate) async fn accept(
        &self,
        host: &str,
        hello: Hello,
        mut stream: Stream,
    ) -> io::Result<(Stream, Option<HttpVersion>)> {
        let name = bare_host(host);
        let now = OffsetDateTime::now_utc();
        let accepted = match (hello.parsed, &self.old) {
            (Ok(accepted), _) => accepted,
            (Err(_), Some(old)) => return self.accept_old(old, name, now, stream).await,
            (Err((error, mut alert)), None) => {
                let mut bytes = Vec::new();
                alert.write_all(&mut bytes)?;
                stream.write_all(&bytes).await?;
                return Err(io::Error::other(error));
            }
        };
        let kind = KeyKind::for_client(&accepted.client_hello());
        let config = self.leaf_for(name, kind, now).await.map_err(io::Error::other)?.config.clone();
        if let Some(old) = &self.old
            && rustls_would_refuse(stream.ahead(), &config)
        {
            return self.accept_old(old, name, now, stream).await;
        }
        // rustls has read the hello already, from the bytes that we looked ahead at.
        stream.skip(hello.length);
        let tls = StartHandshake::from_parts(accepted, stream).into_stream(config).await?;
        let (_, session) = tls.get_ref();
        let version = session.alpn_protocol().map(HttpVersion::of_alpn);
        Ok((Stream::new(tls), version))
    }

    /// Does the handshake with OpenSSL, which reads the hello again from `stream`.
    async fn accept_old(
        &self,
        old: &old::Acceptor,
        name: &str,
        now: OffsetDateTime,
        stream: Stream,
    ) -> io::Result<(Stream, Option<HttpVersion>)> {
        tracing::debug!(host = name, "rustls refuses the client's hello, so OpenSSL takes over");
        let rsa = self.leaf_for(name, KeyKind::Rsa, now).await.map_err(io::Error::other)?;
        let ecdsa = self.leaf_for(name, KeyKind::Ecdsa, now).await.map_err(io::Error::other)?;
        let (tls, protocol) = old.accept(&[&rsa.leaf, &ecdsa.leaf], stream).await?;
        Ok((tls, protocol.map(|protocol| HttpVersion::of_alpn(&protocol))))
    }

    /// Does a handshake as ourselves, for HTTP/1.1. If the user gave no `identity`, our CA issues a
    /// certificate for the name that the client asks for, or else for `address`.
    pub(crate) async fn accept_own(
        &self,
        identity: Option<Arc<SingleCertAndKey>>,
        address: IpAddr,
        stream: Stream,
    ) -> io::Result<Stream> {
        let start = LazyConfigAcceptor::new(Acceptor::default(), stream).await?;
        let mut config = self.template.clone();
        config.alpn_protocols = vec![b"http/1.1".into()];
        config.cert_resolver = match identity {
            Some(identity) => identity,
            None => {
                let hello = start.client_hello();
                let name = hello.server_name().map_or(address.to_string(), Into::into);
                let kind = KeyKind::for_client(&hello);
                let cached = self.leaf_for(&name, kind, OffsetDateTime::now_utc()).await;
                cached.map_err(io::Error::other)?.config.cert_resolver.clone()
            }
        };
        Ok(Stream::new(start.into_stream(config.into()).await?))
    }

    /// Returns the cached leaf for `name` if it is fresh, and otherwise issues one.
    async fn leaf_for(
        &self,
        name: &str,
        kind: KeyKind,
        now: OffsetDateTime,
    ) -> Result<Arc<CachedLeaf>, TlsError> {
        let cache_key = (name.to_owned(), kind);
        if let Some(cached) = self.leaves.lock().get(&cache_key)
            && cached.is_fresh(now)
        {
            return Ok(cached.clone());
        }
        let issuer = self.issuer.clone();
        let name = name.to_owned();
        let issued = tokio::task::spawn_blocking(move || issuer.issue(&name, kind, now)).await;
        let leaf = issued.map_err(|error| TlsError::Issue(error.to_string()))??;
        let certified =
            CertifiedKey::from_der(leaf.chain.clone(), leaf.key.clone_key(), &provider())?;
        let mut config = self.template.clone();
        config.cert_resolver = Arc::new(SingleCertAndKey::from(certified));
        let cached = Arc::new(CachedLeaf { leaf, config: Arc::new(config), issued_at: now });
        self.leaves.lock().put(cache_key, cached.clone());
        Ok(cached)
    }
}

/// Removes the brackets of an IPv6 address, and the final dot of a name.
fn bare_host(host: &str) -> &str {
    host.trim_matches(['[', ']', '.'])
}

/// True if rustls would refuse `hello` under `config`. This is found by a trial that sends nothing.
fn rustls_would_refuse(mut hello: &[u8], config: &Arc<ServerConfig>) -> bool {
    let mut acceptor = Acceptor::default();
    while let Ok(1..) = acceptor.read_tls(&mut hello) {
        match acceptor.accept() {
            Ok(Some(accepted)) => return accepted.into_connection(config.clone()).is_err(),
            // The hello goes on in bytes that have not been read yet.
            Ok(None) => {}
            Err(_) => return true,
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use time::Duration;

    use super::*;

    #[tokio::test]
    async fn leaves_are_reused_then_renewed_and_the_cache_is_bounded() {
        let dir = tempfile::tempdir().unwrap();
        let interceptor = Interceptor::new(
            crate::tls::open_authority(dir.path(), &Default::default()).unwrap(),
            LeafShape::default(),
        )
        .unwrap();
        let start = OffsetDateTime::now_utc();
        let leaf_on_day = async |name: &str, days| {
            let now = start + Duration::days(days);
            interceptor.leaf_for(name, KeyKind::Ecdsa, now).await.unwrap()
        };
        let first = leaf_on_day("a.test", 0).await;
        assert!(Arc::ptr_eq(&first, &leaf_on_day("a.test", 14).await));
        assert!(!Arc::ptr_eq(&first, &leaf_on_day("a.test", 16).await));
        for number in 0..CACHED_LEAVES.get() {
            leaf_on_day(&format!("{number}.test"), 0).await;
        }
        assert_eq!(interceptor.leaves.lock().len(), CACHED_LEAVES.get());
    }
}
