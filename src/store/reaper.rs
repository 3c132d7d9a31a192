//! Deleting the jars that nobody comes back for.

use std::time::{Duration, SystemTime};

use super::backend::Listing;
use super::error::StoreError;
use super::idle::{IdleLimits, MAX_SLACK};
use super::jars::Store;
use crate::cookie::{Jar, Timestamp};

impl IdleLimits {
    /// Deletes idle jars at regular times, for as long as it is polled. Without this, a jar that
    /// nobody comes back for would stay. `current` returns the limits, which a reload may change.
    pub(crate) async fn reap(current: impl Fn() -> Self, store: &Store) {
        loop {
            let idle = current();
            if let Some(limit) = idle.jar
                && let Err(error) = idle.reap_once(store, limit).await
            {
                tracing::warn!("could not delete idle jars: {error}");
            }
            tokio::time::sleep(idle.jar.unwrap_or(MAX_SLACK).min(MAX_SLACK)).await;
        }
    }

    /// Deletes every jar that has been unused for longer than `limit`.
    async fn reap_once(self, store: &Store, limit: Duration) -> Result<(), StoreError> {
        let now = Timestamp::from(SystemTime::now());
        let mut after = None;
        loop {
            let listing =
                Listing { after, last_used_before: Some(now - limit), limit: 1000, inside: None };
            let mut names = store.names(listing).await?;
            if names.is_empty() {
                return Ok(());
            }
            for name in &names {
                match store.update(name, move |jar: &mut Jar| self.expire(jar, now)).await {
                    Ok(()) => {}
                    // One jar that cannot be decrypted must not keep the others from being deleted.
                    Err(error @ StoreError::WrongKey) => {
                        tracing::warn!(jar = %name, "could not delete an idle jar: {error}");
                    }
                    Err(error) => return Err(error),
                }
            }
            after = names.pop();
        }
    }
}
