//! The server side of intercepted TLS: a configuration for each name, from a bounded cache.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::server::{ClientHello, ResolvesServerCertUsingSni};
use rustls::sign::SingleCertAndKey;
use time::OffsetDateTime;

use super::leaf::{self, KeyKind, LeafShape, Mint};
use super::{Authority, TlsError, provider};

/// The ALPN names that we speak to clients, best first.
pub(crate) const HTTP_PROTOCOLS: [&[u8]; 3] = [b"h2", b"http/1.1", b"http/1.0"];
const CACHED_LEAVES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub(crate) struct Interceptor {
    mint: Arc<Mint>,
    /// All but the certificate. Its clones share one cache of TLS sessions.
    template: ServerConfig,
    leaves: Mutex<LruCache<(String, KeyKind), Leaf>>,
}

struct Leaf {
    config: Arc<ServerConfig>,
    issued: OffsetDateTime,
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
        Ok(Self { mint: Arc::new(Mint::new(authority, shape)), template, leaves })
    }

    pub(crate) fn authority(&self) -> &Authority {
        &self.mint.authority
    }

    /// Whether the CA's name constraints let it sign for `host`, given as it stands in a URL.
    pub(crate) fn may_pose_as(&self, host: &str) -> bool {
        self.mint.authority.scope.permits(host.trim_matches(['[', ']', '.']))
    }

    /// The configuration with which to answer `hello` as `host`, given as it stands in a URL.
    pub(crate) fn config<'a>(
        &'a self,
        host: &str,
        hello: &ClientHello,
    ) -> impl Future<Output = Result<Arc<ServerConfig>, TlsError>> + use<'a> {
        let name = host.trim_matches(['[', ']', '.']).to_owned();
        self.config_at((name, KeyKind::for_client(hello)), OffsetDateTime::now_utc())
    }

    async fn config_at(
        &self,
        key: (String, KeyKind),
        now: OffsetDateTime,
    ) -> Result<Arc<ServerConfig>, TlsError> {
        // A clock that was set, forward or back, renews a leaf too.
        let is_fresh =
            |leaf: &&Leaf| (leaf.issued..leaf.issued + leaf::LIFETIME / 2).contains(&now);
        if let Some(leaf) = self.leaves.lock().get(&key).filter(is_fresh) {
            return Ok(leaf.config.clone());
        }
        let (mint, (name, kind)) = (self.mint.clone(), key.clone());
        let issued = tokio::task::spawn_blocking(move || mint.issue(&name, kind, now)).await;
        let certified = issued.map_err(|error| TlsError::Issue(error.to_string()))??;
        let mut config = self.template.clone();
        config.cert_resolver = Arc::new(SingleCertAndKey::from(certified));
        let config = Arc::new(config);
        self.leaves.lock().put(key, Leaf { config: config.clone(), issued: now });
        Ok(config)
    }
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
            interceptor.config_at((name.into(), KeyKind::Ecdsa), now).await.unwrap()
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
