//! Replicas on one store need one CA and one admin token. Each says in a note which it has.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::cookie::Timestamp;
use crate::store::{Store, StoreError};
use crate::tls;

const NOTE: &str = "replicas";
const REFRESH_EVERY: Duration = Duration::from_secs(30);
const RETRY_EVERY: Duration = Duration::from_secs(1);

/// The running replicas, by a random name.
type Roll = BTreeMap<String, Replica>;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Replica {
    ca: String,
    /// A few digits of a digest.
    token: Option<String>,
    /// It counts as gone after this, in milliseconds since 1970.
    until: i64,
}

pub(super) struct Presence<'a> {
    store: &'a Store,
    name: String,
    own: Replica,
}

impl<'a> Presence<'a> {
    /// `None` for a store that has no replicas.
    pub(super) fn new(store: &'a Store, ca: &[u8], token: Option<&str>) -> Option<Self> {
        let token = token.map(|token| format!("{:.13}", tls::fingerprint(token.as_bytes())));
        let own = Replica { ca: tls::fingerprint(ca), token, until: 0 };
        store.has_replicas().then_some(Self {
            store,
            name: format!("{:.16}", tls::secret().ok()?),
            own,
        })
    }

    /// Compares itself with the others as soon as the store answers, and then stays on the roll.
    pub(super) async fn keep(&self) {
        let others = loop {
            match self.sign().await {
                Ok(others) => break others,
                Err(_) => tokio::time::sleep(RETRY_EVERY).await,
            }
        };
        if let Some(other) = others.values().find(|other| other.ca != self.own.ca) {
            tracing::warn!(
                ours = self.own.ca,
                theirs = other.ca,
                "another replica has another CA, so HTTPS will fail on one of us. Give all the same --ca-cert and --ca-key"
            );
        }
        if others.values().any(|other| {
            other.token.as_ref().zip(self.own.token.as_ref()).is_some_and(|(a, b)| a != b)
        }) {
            tracing::warn!(
                "another replica has another admin token. Give all the same JARKEEPER_ADMIN_TOKEN"
            );
        }
        tracing::info!(others = others.len() - 1, "joined the replicas");
        loop {
            tokio::time::sleep(REFRESH_EVERY).await;
            self.sign().await.ok();
        }
    }

    pub(super) async fn leave(&self) {
        self.store.amend(NOTE, |roll: &mut Roll| drop(roll.remove(&self.name))).await.ok();
    }

    async fn sign(&self) -> Result<Roll, StoreError> {
        let now = Timestamp::from(SystemTime::now());
        let own = Replica { until: (now + REFRESH_EVERY * 3).unix_millis(), ..self.own.clone() };
        let sign = |roll: &mut Roll| {
            roll.retain(|_, replica| replica.until > now.unix_millis());
            roll.insert(self.name.clone(), own.clone());
            roll.clone()
        };
        self.store.amend(NOTE, sign).await
    }
}
