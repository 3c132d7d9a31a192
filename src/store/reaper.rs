//! Deleting the jars that nobody comes back for.

use std::time::{Duration, SystemTime};

use super::backend::Listing;
use super::error::StoreError;
use super::idle::{Idle, MAX_GRAIN};
use super::jars::Store;
use super::name::JarName;
use crate::cookie::{Jar, Timestamp};

impl Idle {
    /// Deletes idle jars for as long as it is polled, so that those nobody comes back for go too.
    pub(crate) async fn reap(current: impl Fn() -> Self, store: &Store) {
        loop {
            let idle = current();
            if let Some(limit) = idle.jar
                && let Err(error) = idle.reap_once(store, limit).await
            {
                tracing::warn!("could not delete idle jars: {error}");
            }
            tokio::time::sleep(idle.jar.unwrap_or(MAX_GRAIN).min(MAX_GRAIN)).await;
        }
    }

    async fn reap_once(self, store: &Store, limit: Duration) -> Result<(), StoreError> {
        let now = Timestamp::from(SystemTime::now());
        let mut after: Option<JarName> = None;
        loop {
            let listing = Listing {
                after: after.take(),
                last_used_before: Some(now - limit),
                limit: 1000,
                inside: None,
            };
            for name in store.names(listing).await? {
                match store.update(&name, move |jar: &mut Jar| self.expire(jar, now)).await {
                    Err(error @ StoreError::WrongKey) => {
                        tracing::warn!(jar = %name, "could not delete an idle jar: {error}")
                    }
                    result => result?,
                }
                after = Some(name);
            }
            if after.is_none() {
                return Ok(());
            }
        }
    }
}
