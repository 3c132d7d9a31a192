//! The server side of intercepted TLS, with a leaf for each name from a bounded cache.

use std::io;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::server::{AcceptedAlert, Acceptor, ResolvesServerCertUsingSni};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use time::OffsetDateTime;
use tokio::io::AsyncWriteExt;
use tokio_rustls::{LazyConfigAcceptor, StartHandshake};

use super::authority::Authority;
use super::crypto::provider;
use super::error::TlsError;
use super::hello::{HTTP_PROTOCOLS, Hello};
use super::leaf::{self, KeyKind, Leaf, LeafShape, Mint};
use super::old;
use crate::wire::Stream;

const CACHED_LEAVES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub(crate) struct Interceptor {
    mint: Arc<Mint>,
    /// All but the certificate. Its clones share one cache of TLS sessions.
    template: ServerConfig,
    leaves: Mutex<LruCache<(String, KeyKind), Arc<Issued>>>,
    old: Option<old::Acceptor>,
}

struct Issued {
    leaf: Leaf,
    config: Arc<ServerConfig>,
    time: OffsetDateTime,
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
        template.max_fragment_size = shape.record_size.map(|size| size + 5);
        let leaves = Mutex::new(LruCache::new(CACHED_LEAVES));
        let old = shape.old_tls.then(|| old::Acceptor::new(shape.record_size)).transpose()?;
        Ok(Self { mint: Arc::new(Mint::new(authority, shape)), template, leaves, old })
    }

    pub(crate) fn authority(&self) -> &Authority {
        &self.mint.authority
    }

    /// Whether the CA's name constraints let it sign for `host`, given as it stands in a URL.
    pub(crate) fn may_pose_as(&self, host: &str) -> bool {
        self.mint.authority.scope.permits(host.trim_matches(['[', ']', '.']))
    }

    /// Answers `hello` as `host`, given as it stands in a URL. Returns the decrypted connection,
    /// and whether it speaks HTTP/2 if ALPN settled that.
    pub(crate) async fn accept(
        &self,
        host: &str,
        hello: Hello,
        mut stream: Stream,
    ) -> io::Result<(Stream, Option<bool>)> {
        let now = OffsetDateTime::now_utc();
        let issued = async |kind| {
            let name = host.trim_matches(['[', ']', '.']).to_owned();
            self.issued_at((name, kind), now).await.map_err(io::Error::other)
        };
        let (error, mut alert) = match hello.parsed {
            Ok(accepted) => {
                let config =
                    issued(KeyKind::for_client(&accepted.client_hello())).await?.config.clone();
                match self.old.as_ref().and_then(|_| refusal(stream.ahead(), &config)) {
                    Some(refusal) => refusal,
                    None => {
                        stream.skip(hello.length);
                        let tls = StartHandshake::from_parts(accepted, stream)
                            .into_stream(config)
                            .await?;
                        let is_http2 = tls.get_ref().1.alpn_protocol().map(|name| name == b"h2");
                        return Ok((Stream::new(tls), is_http2));
                    }
                }
            }
            Err(refusal) => refusal,
        };
        if let Some(old) = &self.old {
            let leaves = [issued(KeyKind::Rsa).await?, issued(KeyKind::Ecdsa).await?];
            let (tls, protocol) = old.accept(&leaves.each_ref().map(|it| &it.leaf), stream).await?;
            return Ok((tls, protocol.map(|name| name == b"h2")));
        }
        let mut bytes = Vec::new();
        alert.write_all(&mut bytes)?;
        stream.write_all(&bytes).await?;
        Err(io::Error::other(error))
    }

    /// Shakes hands as ourselves, for HTTP/1.1. With no `identity` of the user's, the certificate
    /// is our CA's, for the name that the client asks for, or else for `address`.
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
                let key = (
                    hello.server_name().map_or(address.to_string(), Into::into),
                    KeyKind::for_client(&hello),
                );
                let issued = self.issued_at(key, OffsetDateTime::now_utc()).await;
                issued.map_err(io::Error::other)?.config.cert_resolver.clone()
            }
        };
        Ok(Stream::new(start.into_stream(config.into()).await?))
    }

    async fn issued_at(
        &self,
        key: (String, KeyKind),
        now: OffsetDateTime,
    ) -> Result<Arc<Issued>, TlsError> {
        // A clock that was set, forward or back, renews a leaf too.
        let is_fresh = |it: &&Arc<Issued>| (it.time..it.time + leaf::LIFETIME / 2).contains(&now);
        if let Some(issued) = self.leaves.lock().get(&key).filter(is_fresh) {
            return Ok(issued.clone());
        }
        let mint = self.mint.clone();
        let (name, kind) = key.clone();
        let issued = tokio::task::spawn_blocking(move || mint.issue(&name, kind, now)).await;
        let leaf = issued.map_err(|error| TlsError::Issue(error.to_string()))??;
        let certified =
            CertifiedKey::from_der(leaf.chain.clone(), leaf.key.clone_key(), &provider())?;
        let mut config = self.template.clone();
        config.cert_resolver = Arc::new(SingleCertAndKey::from(certified));
        let issued = Arc::new(Issued { leaf, config: Arc::new(config), time: now });
        self.leaves.lock().put(key, issued.clone());
        Ok(issued)
    }
}

/// Why rustls would refuse `hello`, found by a trial that sends nothing.
fn refusal(mut hello: &[u8], config: &Arc<ServerConfig>) -> Option<(rustls::Error, AcceptedAlert)> {
    let mut acceptor = Acceptor::default();
    while acceptor.read_tls(&mut hello).ok()? > 0 {
        if let Some(parsed) = acceptor.accept().transpose() {
            return parsed.and_then(|accepted| accepted.into_connection(config.clone())).err();
        }
    }
    None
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
        let config = async |name: &str, days| {
            let now = start + Duration::days(days);
            interceptor.issued_at((name.into(), KeyKind::Ecdsa), now).await.unwrap()
        };
        let first = config("a.test", 0).await;
        assert!(Arc::ptr_eq(&first, &config("a.test", 14).await));
        assert!(!Arc::ptr_eq(&first, &config("a.test", 16).await));
        for number in 0..CACHED_LEAVES.get() {
            config(&format!("{number}.test"), 0).await;
        }
        assert_eq!(interceptor.leaves.lock().len(), CACHED_LEAVES.get());
    }
}
