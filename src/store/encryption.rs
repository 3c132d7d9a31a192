//! Whether a store is encrypted, and with which key. A note says so.

use std::sync::Arc;

use base64::prelude::*;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

use super::backend::Listing;
use super::error::StoreError;
use super::jars::{Backend, Store};
use crate::cookie::Jar;

const NOTE: &str = "encryption";

/// The note that says whether a store has a key. Its field names are a released format.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct EncryptionNote {
    /// An empty text, sealed with the store's key, in Base64. Only the right key opens it.
    proof: Option<String>,
    /// True once the values that were stored before the key are sealed too.
    complete: bool,
}

impl Store {
    /// Checks the key. The first time that there is one, it seals the values that are in the store.
    pub(crate) async fn prepare(self: &Arc<Self>) -> Result<(), StoreError> {
        let note = self.check_key().await?;
        if note.complete || !self.sealer.has_key() {
            return Ok(());
        }
        self.rewrite_all_jars().await?;
        if let Backend::Sqlite(store) = &self.backend {
            store.scrub().await?;
        }
        self.update_note(NOTE, |note: &mut EncryptionNote| note.complete = true).await
    }

    /// Saves every cookie again, which seals its value.
    async fn rewrite_all_jars(self: &Arc<Self>) -> Result<(), StoreError> {
        let mut after = None;
        loop {
            let names = self.names(Listing { after, limit: 1000, ..Listing::default() }).await?;
            if names.is_empty() {
                return Ok(());
            }
            after = names.last().cloned();
            let mut tasks = JoinSet::new();
            for name in names {
                let store = self.clone();
                tasks.spawn(async move { store.update(&name, Jar::mark_all_changed).await });
            }
            for result in tasks.join_all().await {
                result?;
            }
        }
    }

    /// Fails unless our key, or our having none, is right for the store. A store that has no key yet
    /// takes ours.
    pub(super) async fn check_key(&self) -> Result<EncryptionNote, StoreError> {
        let mut our_proof = None;
        if self.sealer.has_key() {
            let sealed = self.sealer.seal_bytes(b"", NOTE.as_bytes())?;
            our_proof = Some(BASE64_STANDARD.encode(sealed));
            self.try_key_on_jars_if_note_is_lost().await?;
        }
        let note = self
            .update_note(NOTE, |note: &mut EncryptionNote| {
                if note.proof.is_none() {
                    note.proof.clone_from(&our_proof);
                }
                note.clone()
            })
            .await?;
        if let Some(proof) = &note.proof {
            // A proof that is not Base64 fails to open, as one by another key does.
            let sealed = BASE64_STANDARD.decode(proof).unwrap_or_default();
            self.sealer.open_bytes(&sealed, NOTE.as_bytes())?;
        }
        Ok(note)
    }

    /// Fails if Redis has no note, but has jars that our key cannot decrypt.
    ///
    /// Redis may have lost the note, and been filled again by processes with another key.
    async fn try_key_on_jars_if_note_is_lost(&self) -> Result<(), StoreError> {
        let Backend::Redis(store) = &self.backend else { return Ok(()) };
        if store.note(NOTE).await?.is_empty() {
            for name in store.names(&Listing { limit: 100, ..Listing::default() }).await? {
                store.read(&name, |_| ()).await?;
            }
        }
        Ok(())
    }
}
