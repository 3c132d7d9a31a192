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
pub(super) struct Unsaved(Mutex<HashMap<(String, String), String>>);

/// One lasting value of one account.
pub(crate) struct LastingValue<'a> {
    store: &'a Store,
    unsaved: &'a Unsaved,
    /// The key of the account's note, and the value's name in it.
    place: (String, String),
    first_value: String,
}

impl Unsaved {
    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }
}

impl<'a> LastingValue<'a> {
    /// A new `first_value` in the settings starts anew, since a person has then fetched a new token.
    pub(super) fn new(
        store: &'a Store,
        unsaved: &'a Unsaved,
        note: String,
        name: &str,
        first_value: String,
    ) -> Self {
        // The digest is short, since the first value may be a password.
        let tag = hex(digest(&SHA256, first_value.as_bytes()).as_ref());
        Self { store, unsaved, place: (note, format!("{name} {tag:.4}")), first_value }
    }

    /// The newest value.
    pub(crate) async fn read(&self) -> Result<String, StoreError> {
        let (note, name) = &self.place;
        let unsaved = self.unsaved.0.lock().get(&self.place).cloned();
        if let Some(value) = unsaved {
            self.store.set_lasting_value(note, name, &value).await?;
            self.unsaved.0.lock().remove(&self.place);
            return Ok(value);
        }
        Ok(self.store.lasting_value(note, name).await?.unwrap_or(self.first_value.clone()))
    }

    /// If this fails, the process still has the value for the account's next login.
    pub(crate) async fn write(&self, value: &str) -> Result<(), StoreError> {
        let (note, name) = &self.place;
        self.unsaved.0.lock().insert(self.place.clone(), value.into());
        let mut tries = 1;
        while let Err(error) = self.store.set_lasting_value(note, name, value).await {
            if tries == TRIES {
                return Err(error);
            }
            tries += 1;
            tokio::time::sleep(PAUSE_BETWEEN_TRIES).await;
        }
        self.unsaved.0.lock().remove(&self.place);
        Ok(())
    }

    /// Goes back to an empty first value after the origin has refused a later one. A rule that starts
    /// with no token has another way to log in.
    pub(crate) async fn drop_if_optional(&self) -> Result<(), StoreError> {
        if self.first_value.is_empty() { self.write("").await } else { Ok(()) }
    }
}
