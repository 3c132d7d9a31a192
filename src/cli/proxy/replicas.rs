//! Warns when the jarkeeper replicas on one store differ in their CA or their admin token. Each
//! replica lists its own in a note in the store, and compares them with the others'.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::cookie::Timestamp;
use crate::store::{Store, StoreError};
use crate::tls;

const NOTE: &str = "replicas";
const REFRESH_INTERVAL: Duration = Duration::from_secs(30);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// The running replicas, each under a random name.
type Registry = BTreeMap<String, Replica>;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Replica {
    /// The fingerprint of the replica's CA.
    ca: String,
    /// The first few digits of the admin token's digest.
    token: Option<String>,
    /// The time after which the replica counts as gone, in milliseconds since 1970.
    until: i64,
}

/// This process's entry in the registry of replicas.
pub(super) struct Registration<'a> {
    store: &'a Store,
    name: String,
    own: Replica,
}

impl<'a> Registration<'a> {
    /// Returns `None` for a store that replicas cannot share.
    pub(super) fn new(store: &'a Store, ca: &[u8], token: Option<&str>) -> Option<Self> {
        if !store.is_shared_between_machines() {
            return None;
        }
        let token = token.map(|token| format!("{:.13}", tls::fingerprint(token.as_bytes())));
        let own = Replica { ca: tls::fingerprint(ca), token, until: 0 };
        let name = format!("{:.16}", tls::secret().ok()?);
        Some(Self { store, name, own })
    }

    /// Registers as soon as the store is up, warns of replicas that differ, and then renews the entry
    /// for ever.
    pub(super) async fn maintain(&self) {
        let registry = loop {
            match self.register().await {
                Ok(registry) => break registry,
                Err(_) => tokio::time::sleep(RETRY_INTERVAL).await,
            }
        };
        self.warn_of_differences(&registry);
        tracing::info!(others = registry.len() - 1, "joined the other instances");
        loop {
            tokio::time::sleep(REFRESH_INTERVAL).await;
            if let Err(error) = self.register().await {
                tracing::debug!(%error, "could not renew this instance's entry, and will try again");
            }
        }
    }

    pub(super) async fn unregister(&self) {
        let removal = self.store.update_note(NOTE, |registry: &mut Registry| {
            registry.remove(&self.name);
        });
        // An entry that cannot be removed expires by itself.
        removal.await.ok();
    }

    /// Adds or renews our entry, and drops the expired ones. Returns all entries, ours among them.
    async fn register(&self) -> Result<Registry, StoreError> {
        let now = Timestamp::from(SystemTime::now());
        let own = Replica { until: (now + REFRESH_INTERVAL * 3).unix_millis(), ..self.own.clone() };
        self.store
            .update_note(NOTE, |registry: &mut Registry| {
                registry.retain(|_, replica| replica.until > now.unix_millis());
                registry.insert(self.name.clone(), own.clone());
                registry.clone()
            })
            .await
    }

    fn warn_of_differences(&self, registry: &Registry) {
        if let Some(other) = registry.values().find(|other| other.ca != self.own.ca) {
            tracing::warn!(
                ours = self.own.ca,
                theirs = other.ca,
                "another instance has another CA, so HTTPS will fail on one of us. Give all the same --ca-cert and --ca-key"
            );
        }
        let mut tokens = registry.values().filter_map(|other| other.token.as_ref());
        if let Some(ours) = &self.own.token
            && tokens.any(|theirs| theirs != ours)
        {
            tracing::warn!(
                "another instance has another admin token. Give all the same JARKEEPER_ADMIN_TOKEN"
            );
        }
    }
}
