//! An account's lasting values, such as a refresh token that is good once. Only the login that holds
//! the account's gate uses them, so no two replicas spend the same one.

use std::collections::HashMap;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use parking_lot::Mutex;

use crate::store::{Store, StoreError};
use crate::system::text::hex;

const TRIES: u32 = 3;
const PAUSE_BETWEEN_TRIES: Duration = Duration::from_millis(200);

/// The values that the store has failed to take, by their note and name. Each is the only copy there is.
#[derive(Default)]
pub(super) struct UnsavedValues(Mutex<HashMap<ValueKey, String>>);

/// Where a lasting value is in the store.
#[derive(Clone, PartialEq, Eq, Hash)]
struct ValueKey {
    /// The key of the account's note.
    note: String,
    /// The value's name in that note.
    name: String,
}

/// One lasting value of one account.
pub(crate) struct LastingValue<'a> {
    store: &'a Store,
    unsaved: &'a UnsavedValues,
    key: ValueKey,
    first_value: String,
}

impl UnsavedValues {
    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }
}

impl<'a> LastingValue<'a> {
    /// Names one lasting value. A new `first_value` in the settings starts anew, since a person has
    /// then fetched a new token.
    pub(super) fn new(
        store: &'a Store,
        unsaved: &'a UnsavedValues,
        note: String,
        name: &str,
        first_value: String,
    ) -> Self {
        // The digest is short, since the first value may be a password.
        let tag = hex(digest(&SHA256, first_value.as_bytes()).as_ref());
        let key = ValueKey { note, name: format!("{name} {tag:.4}") };
        Self { store, unsaved, key, first_value }
    }

    /// Returns the newest value. One that the store failed to take earlier is stored first.
    pub(crate) async fn read(&self) -> Result<String, StoreError> {
        let ValueKey { note, name } = &self.key;
        let unsaved = self.unsaved.0.lock().get(&self.key).cloned();
        if let Some(value) = unsaved {
            self.store.set_lasting_value(note, name, &value).await?;
            self.unsaved.0.lock().remove(&self.key);
            return Ok(value);
        }
        Ok(self.store.lasting_value(note, name).await?.unwrap_or(self.first_value.clone()))
    }

    /// Stores a new value. If this fails, the process still has the value for the account's next
    /// login.
    pub(crate) async fn write(&self, value: &str) -> Result<(), StoreError> {
        let ValueKey { note, name } = &self.key;
        self.unsaved.0.lock().insert(self.key.clone(), value.into());
        let mut tries = 1;
        while let Err(error) = self.store.set_lasting_value(note, name, value).await {
            if tries == TRIES {
                return Err(error);
            }
            tracing::debug!(%error, tries, "cannot store a lasting value, and will try again");
            tries += 1;
            tokio::time::sleep(PAUSE_BETWEEN_TRIES).await;
        }
        self.unsaved.0.lock().remove(&self.key);
        Ok(())
    }

    /// Goes back to an empty first value after the origin has refused a later one. A rule that starts
    /// with no token has another way to log in.
    pub(crate) async fn drop_if_optional(&self) -> Result<(), StoreError> {
        if self.first_value.is_empty() { self.write("").await } else { Ok(()) }
    }
}
