//! The one interface to every kind of store.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::backend::{Edit, Listing, Swap};
use super::budget::{CacheBudget, DEFAULT_CACHE_SIZE, SaveBudget};
use super::error::StoreError;
use super::idle::IdleLimits;
use super::memory::Memory;
use super::name::JarName;
use super::redis::{Redis, RedisUrl};
use super::seal::Sealer;
use super::sqlite::Sqlite;
use crate::cookie::{Jar, Timestamp};

/// A generation that no backend has.
const NEVER_CHECKED: u64 = u64::MAX;

/// Where jars are kept.
#[derive(Clone)]
pub(crate) enum StoreLocation {
    Memory,
    /// A SQLite file in this state directory, which must exist.
    Sqlite(PathBuf),
    Redis(Box<RedisUrl>),
}

/// Named jars, and the notes by which processes agree, in one of the backends.
pub(crate) struct Store {
    pub(super) backend: Backend,
    pub(super) sealer: Arc<Sealer>,
    /// The generation of the backend at which our encryption key, or our having none, was last
    /// found to be right.
    key_checked_at: AtomicU64,
}

pub(super) enum Backend {
    Memory(Memory),
    Sqlite(Sqlite),
    Redis(Arc<Redis>),
}

impl Store {
    /// Opens a store with the default cache size. For SQLite this blocks. Redis is reached when it
    /// is first needed, and again after a failure.
    pub(crate) fn open(
        place: StoreLocation,
        sealer: Sealer,
        idle: IdleLimits,
    ) -> Result<Self, StoreError> {
        Self::open_with_cache(place, sealer, idle, DEFAULT_CACHE_SIZE)
    }

    /// Returns an empty store in memory, for requests that must carry none of a real jar's cookies.
    pub(crate) fn scratch() -> Self {
        Self {
            backend: Backend::Memory(Memory::default()),
            sealer: Arc::default(),
            key_checked_at: 0.into(),
        }
    }

    /// Opens a store whose copies of jars in memory take `cache_size` bytes at most.
    pub(crate) fn open_with_cache(
        place: StoreLocation,
        sealer: Sealer,
        idle: IdleLimits,
        cache_size: usize,
    ) -> Result<Self, StoreError> {
        let budget = CacheBudget::new(cache_size);
        let sealer = Arc::new(sealer);
        let backend = match place {
            StoreLocation::Memory => Backend::Memory(Memory::default()),
            StoreLocation::Sqlite(state_dir) => {
                Backend::Sqlite(Sqlite::open(&state_dir, sealer.clone(), budget)?)
            }
            StoreLocation::Redis(url) => {
                Backend::Redis(Redis::start(*url, sealer.clone(), idle, budget))
            }
        };
        Ok(Self { backend, sealer, key_checked_at: NEVER_CHECKED.into() })
    }

    pub(crate) fn kind(&self) -> &'static str {
        match self.backend {
            Backend::Memory(_) => "memory",
            Backend::Sqlite(_) => "sqlite",
            Backend::Redis(_) => "redis",
        }
    }

    /// Tells the store a server's idle limits. A server calls this at start-up, and when they change.
    pub(crate) fn serve_with(&self, idle: IdleLimits) {
        if let Backend::Redis(store) = &self.backend {
            store.serve_with(idle);
        }
    }

    pub(crate) fn outlives_process(&self) -> bool {
        !matches!(self.backend, Backend::Memory(_))
    }

    /// True if jarkeeper processes on other machines may use this store.
    pub(crate) fn is_shared_between_machines(&self) -> bool {
        matches!(self.backend, Backend::Redis(_))
    }

    /// Lends `look` the jar, with every update that any process has finished. A jar that was
    /// never written is empty.
    pub(crate) async fn read<T>(
        &self,
        name: &JarName,
        look: impl FnOnce(&Jar) -> T,
    ) -> Result<T, StoreError> {
        match self.checked_backend().await? {
            Backend::Memory(store) => Ok(store.read(name, look)),
            Backend::Sqlite(store) => store.read(name, look).await,
            Backend::Redis(store) => store.read(name, look).await,
        }
    }

    /// Applies `edit`, and returns once the result would survive the death of this process.
    pub(crate) async fn update<E: Edit>(
        &self,
        name: &JarName,
        edit: E,
    ) -> Result<E::Output, StoreError> {
        match self.checked_backend().await? {
            Backend::Memory(store) => Ok(store.update(name, &edit)),
            Backend::Sqlite(store) => store.update(name, edit).await,
            Backend::Redis(store) => store.update(name, edit).await,
        }
    }

    /// Returns the first jars that fit `listing`, in order of name.
    pub(crate) async fn names(&self, listing: Listing) -> Result<Vec<JarName>, StoreError> {
        match self.checked_backend().await? {
            Backend::Memory(store) => Ok(store.names(&listing)),
            Backend::Sqlite(store) => store.names(listing).await,
            Backend::Redis(store) => store.names(&listing).await,
        }
    }

    /// Counts the jars inside `owner` that have a cookie that has not expired.
    pub(crate) async fn count_inside(
        &self,
        owner: &str,
        now: Timestamp,
    ) -> Result<usize, StoreError> {
        match &self.backend {
            Backend::Memory(store) => Ok(store.count_inside(owner, now)),
            Backend::Sqlite(store) => store.count_inside(owner, now).await,
            Backend::Redis(store) => store.count_inside(owner, now).await,
        }
    }

    /// Changes a note, as one step among all processes. A missing note starts as the default.
    ///
    /// `change` runs again if another process changes the note first.
    pub(crate) async fn update_note<N, T>(
        &self,
        key: &str,
        change: impl Fn(&mut N) -> T,
    ) -> Result<T, StoreError>
    where
        N: Clone + Default + PartialEq + Serialize + DeserializeOwned,
    {
        let bad_note = |_| StoreError::BadNote(key.into());
        loop {
            let old_json = match &self.backend {
                Backend::Memory(store) => store.note(key),
                Backend::Sqlite(store) => store.note(key).await?,
                Backend::Redis(store) => store.note(key).await?,
            };
            let old_note: N = if old_json.is_empty() {
                N::default()
            } else {
                serde_json::from_str(&old_json).map_err(bad_note)?
            };
            let mut note = old_note.clone();
            let output = change(&mut note);
            if note == old_note {
                return Ok(output);
            }
            let new_json = serde_json::to_string(&note).map_err(bad_note)?;
            let swap = match &self.backend {
                Backend::Memory(store) => store.swap_note(key, &old_json, new_json),
                Backend::Sqlite(store) => store.swap_note(key, old_json, new_json).await?,
                Backend::Redis(store) => store.swap_note(key, &old_json, &new_json).await?,
            };
            if swap == Swap::Done {
                return Ok(output);
            }
            tracing::debug!("a note was changed by somebody else, so our change runs again");
        }
    }

    /// Removes the notes whose keys start with `prefix`, which is a plain word and a colon.
    pub(crate) async fn remove_notes(&self, prefix: &'static str) -> Result<(), StoreError> {
        match self.checked_backend().await? {
            Backend::Memory(store) => store.remove_notes(prefix),
            Backend::Sqlite(store) => store.remove_notes(prefix).await?,
            Backend::Redis(store) => store.remove_notes(prefix).await?,
        }
        Ok(())
    }

    /// Checks that the store can serve requests.
    pub(crate) async fn check(&self) -> Result<(), StoreError> {
        match self.checked_backend().await? {
            Backend::Memory(_) => Ok(()),
            Backend::Sqlite(store) => store.check().await,
            Backend::Redis(store) => store.check().await,
        }
    }

    /// Finishes the waiting writes, and saves the times of use.
    pub(crate) async fn close(&self) {
        match &self.backend {
            Backend::Memory(_) => {}
            Backend::Sqlite(store) => store.close().await,
            Backend::Redis(store) => store.sweep(SaveBudget::UNLIMITED).await,
        }
    }

    /// Returns the backend, once our encryption key is known to be right for the data behind it.
    async fn checked_backend(&self) -> Result<&Backend, StoreError> {
        let generation = match &self.backend {
            Backend::Redis(store) => store.generation(),
            Backend::Memory(_) | Backend::Sqlite(_) => 0,
        };
        if self.key_checked_at.load(Relaxed) != generation {
            // Callers do not queue for this: with the store down, each would wait for all before it.
            Box::pin(self.check_key()).await?;
            self.key_checked_at.store(generation, Relaxed);
        }
        Ok(&self.backend)
    }
}
