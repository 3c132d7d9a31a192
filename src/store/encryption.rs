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

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Encryption {
    /// Nothing, sealed with the store's key.
    proof: Option<String>,
    /// Whether the values from before the key are sealed too.
    complete: bool,
}

impl Store {
    /// Checks the key. The first time that there is one, it seals the values that are there.
    pub(crate) async fn prepare(self: &Arc<Self>) -> Result<(), StoreError> {
        if self.check_key().await?.complete || !self.sealer.is_on() {
            return Ok(());
        }
        let mut after = None;
        loop {
            let names = self.names(Listing { after, limit: 1000, ..Listing::default() }).await?;
            after = names.last().cloned();
            let reseal = |name| {
                let store = self.clone();
                async move { store.update(&name, Jar::mark_all_changed).await }
            };
            let tasks: JoinSet<_> = names.into_iter().map(reseal).collect();
            tasks.join_all().await.into_iter().collect::<Result<(), _>>()?;
            if after.is_none() {
                break;
            }
        }
        if let Backend::Sqlite(store) = &self.backend {
            store.scrub().await?;
        }
        self.amend(NOTE, |note: &mut Encryption| note.complete = true).await
    }

    /// A store that has no key yet takes ours.
    pub(super) async fn check_key(&self) -> Result<Encryption, StoreError> {
        let ours = self
            .sealer
            .is_on()
            .then(|| self.sealer.seal_bytes(b"", NOTE.as_bytes()))
            .transpose()?;
        // Redis may have lost the note, and been filled again by replicas with another key.
        if let (Backend::Redis(store), Some(_)) = (&self.backend, &ours)
            && store.note(NOTE).await?.is_empty()
        {
            for name in store.names(&Listing { limit: 100, ..Listing::default() }).await? {
                store.read(&name, |_| ()).await?;
            }
        }
        let adopt = |note: &mut Encryption| {
            note.proof =
                note.proof.take().or(ours.as_ref().map(|proof| BASE64_STANDARD.encode(proof)));
            note.clone()
        };
        let note = self.amend(NOTE, adopt).await?;
        if let Some(proof) = &note.proof {
            self.sealer
                .open_bytes(&BASE64_STANDARD.decode(proof).unwrap_or_default(), NOTE.as_bytes())?;
        }
        Ok(note)
    }
}
