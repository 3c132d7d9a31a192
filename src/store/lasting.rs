//! Secrets that belong to an account and outlive its sessions, such as a rotating refresh token.
//! They are in a note, since no jar owns them. With a key they are encrypted as cookies are.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use super::error::StoreError;
use super::jars::{Backend, Store};

/// How many values one account keeps. A value's name changes with its first value in the settings,
/// and replicas may differ in that for a while.
const MAX_VALUES: usize = 8;

/// The note that holds one account's values. A note of a later format is refused as unreadable, and
/// left alone.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "format")]
enum LastingNote {
    /// The newest value comes first.
    #[serde(rename = "1")]
    First { values: Vec<StoredLastingValue> },
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct StoredLastingValue {
    name: String,
    /// The value itself, or if it is sealed its Base64.
    text: String,
    is_sealed: bool,
}

impl Default for LastingNote {
    fn default() -> Self {
        Self::First { values: Vec::new() }
    }
}

impl Store {
    /// Reads the value `name` of the note `key`. Values from before the store had a key are sealed
    /// now.
    pub(crate) async fn lasting_value(
        &self,
        key: &str,
        name: &str,
    ) -> Result<Option<String>, StoreError> {
        let values = self.seal_lasting_values(key).await?;
        let Some(value) = values.into_iter().find(|value| value.name == name) else {
            return Ok(None);
        };
        if !value.is_sealed {
            return Ok(Some(value.text));
        }
        let damaged = || StoreError::BadNote(key.into());
        let sealed = BASE64_STANDARD.decode(value.text).map_err(|_| damaged())?;
        let plain = self.sealer.open_bytes(&sealed, &associated_data(key, name))?;
        String::from_utf8(plain).map(Some).map_err(|_| damaged())
    }

    /// Stores the value `name` in the note `key`, as durably as a cookie.
    pub(crate) async fn set_lasting_value(
        &self,
        key: &str,
        name: &str,
        text: &str,
    ) -> Result<(), StoreError> {
        let mut new = StoredLastingValue { name: name.into(), text: text.into(), is_sealed: false };
        self.seal_if_plain(key, &mut new)?;
        self.update_note(key, |LastingNote::First { values }: &mut LastingNote| {
            values.retain(|value| value.name != name);
            values.insert(0, new.clone());
            values.truncate(MAX_VALUES);
        })
        .await?;
        match &self.backend {
            Backend::Redis(store) => store.replicate_note(key).await,
            Backend::Memory(_) | Backend::Sqlite(_) => Ok(()),
        }
    }

    /// Seals those of the note's values that were stored before the store had a key.
    pub(crate) async fn encrypt_lasting_values(&self, key: &str) -> Result<(), StoreError> {
        self.seal_lasting_values(key).await?;
        Ok(())
    }

    /// Seals the note's plain values if the store has a key, and returns all its values.
    async fn seal_lasting_values(&self, key: &str) -> Result<Vec<StoredLastingValue>, StoreError> {
        let seal = |LastingNote::First { values }: &mut LastingNote| {
            let before = values.clone();
            for value in values.iter_mut() {
                self.seal_if_plain(key, value)?;
            }
            Ok::<_, StoreError>((before, values.clone()))
        };
        let (before, after) = self.update_note(key, seal).await??;
        // SQLite's files may still hold the plain text.
        if before != after
            && let Backend::Sqlite(store) = &self.backend
        {
            store.scrub().await?;
        }
        Ok(after)
    }

    /// Seals a value of the note `key`, unless it is sealed already or the store has no key.
    fn seal_if_plain(&self, key: &str, value: &mut StoredLastingValue) -> Result<(), StoreError> {
        if value.is_sealed || !self.sealer.has_key() {
            return Ok(());
        }
        let sealed =
            self.sealer.seal_bytes(value.text.as_bytes(), &associated_data(key, &value.name))?;
        value.text = BASE64_STANDARD.encode(sealed);
        value.is_sealed = true;
        Ok(())
    }
}

/// Returns the data that binds a sealed value to its account and name. Whoever can write to the
/// store must not be able to move a value to an account of their own.
fn associated_data(key: &str, name: &str) -> Vec<u8> {
    [key.as_bytes(), name.as_bytes()].join(&0)
}
