//! The one interface to every kind of store.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::backend::{Edit, Listing};
use super::budget::{CacheBudget, DEFAULT_CACHE_SIZE, SaveBudget};
use super::error::StoreError;
use super::idle::Idle;
use super::memory::Memory;
use super::name::JarName;
use super::redis::{Redis, RedisUrl};
use super::seal::Sealer;
use super::sqlite::Sqlite;
use crate::cookie::{Jar, Timestamp};

/// Where jars are kept.
#[derive(Clone)]
pub(crate) enum Place {
    Memory,
    /// With the state directory, which must exist.
    Sqlite(PathBuf),
    Redis(Box<RedisUrl>),
}

pub(crate) struct Store {
    pub(super) backend: Backend,
    pub(super) sealer: Arc<Sealer>,
    /// The generation of the backend that our key, or our having none, is known to fit.
    fits: AtomicU64,
}

pub(super) enum Backend {
    Memory(Memory),
    Sqlite(Sqlite),
    Redis(Arc<Redis>),
}

impl Store {
    /// For SQLite it blocks. Redis is reached when it is first needed, and again after a failure.
    pub(crate) fn open(place: Place, sealer: Sealer, idle: Idle) -> Result<Self, StoreError> {
        Self::open_with_cache(place, sealer, idle, DEFAULT_CACHE_SIZE)
    }

    /// An empty store in memory, for requests that must carry none of a real jar's cookies.
    pub(crate) fn scratch() -> Self {
        Self { backend: Backend::Memory(Memory::default()), sealer: Arc::default(), fits: 0.into() }
    }

    /// Its copies of jars take `cache_size` bytes at most.
    pub(crate) fn open_with_cache(
        place: Place,
        sealer: Sealer,
        idle: Idle,
        cache_size: usize,
    ) -> Result<Self, StoreError> {
        let budget = CacheBudget::new(cache_size);
        let sealer = Arc::new(sealer);
        let backend = match place {
            Place::Memory => Backend::Memory(Memory::default()),
            Place::Sqlite(state_dir) => {
                Backend::Sqlite(Sqlite::open(&state_dir, sealer.clone(), budget)?)
            }
            Place::Redis(url) => Backend::Redis(Redis::start(*url, sealer.clone(), idle, budget)),
        };
        Ok(Self { backend, sealer, fits: u64::MAX.into() })
    }

    pub(crate) fn kind(&self) -> &'static str {
        match self.backend {
            Backend::Memory(_) => "memory",
            Backend::Sqlite(_) => "sqlite",
            Backend::Redis(_) => "redis",
        }
    }

    /// A server gives its idle times at start-up, and when they change.
    pub(crate) fn serve_with(&self, idle: Idle) {
        if let Backend::Redis(store) = &self.backend {
            store.serve_with(idle);
        }
    }

    pub(crate) fn outlives_process(&self) -> bool {
        !matches!(self.backend, Backend::Memory(_))
    }

    /// Whether processes on other machines may use it.
    pub(crate) fn has_replicas(&self) -> bool {
        matches!(self.backend, Backend::Redis(_))
    }

    /// Lends `look` the jar, with every update that any process has finished. A jar that was
    /// never written is empty.
    pub(crate) async fn read<T>(
        &self,
        name: &JarName,
        look: impl FnOnce(&Jar) -> T,
    ) -> Result<T, StoreError> {
        match self.fitting().await? {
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
        match self.fitting().await? {
            Backend::Memory(store) => Ok(store.update(name, &edit)),
            Backend::Sqlite(store) => store.update(name, edit).await,
            Backend::Redis(store) => store.update(name, edit).await,
        }
    }

    /// The first jars that fit `listing`, in order of name.
    pub(crate) async fn names(&self, listing: Listing) -> Result<Vec<JarName>, StoreError> {
        match self.fitting().await? {
            Backend::Memory(store) => Ok(store.names(&listing)),
            Backend::Sqlite(store) => store.names(listing).await,
            Backend::Redis(store) => store.names(&listing).await,
        }
    }

    /// How many jars inside `owner` have a cookie that has not expired.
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
    pub(crate) async fn amend<N, T>(
        &self,
        key: &str,
        change: impl Fn(&mut N) -> T,
    ) -> Result<T, StoreError>
    where
        N: Clone + Default + PartialEq + Serialize + DeserializeOwned,
    {
        let unreadable = |_| StoreError::BadNote(key.into());
        loop {
            let old = match &self.backend {
                Backend::Memory(store) => store.note(key),
                Backend::Sqlite(store) => store.note(key).await?,
                Backend::Redis(store) => store.note(key).await?,
            };
            let before: N = if old.is_empty() {
                N::default()
            } else {
                serde_json::from_str(&old).map_err(unreadable)?
            };
            let mut note = before.clone();
            let output = change(&mut note);
            if note == before {
                return Ok(output);
            }
            let new = serde_json::to_string(&note).map_err(unreadable)?;
            let swapped = match &self.backend {
                Backend::Memory(store) => store.swap_note(key, &old, new),
                Backend::Sqlite(store) => store.swap_note(key, old, new).await?,
                Backend::Redis(store) => store.swap_note(key, &old, &new).await?,
            };
            if swapped {
                return Ok(output);
            }
        }
    }

    /// Removes the notes whose keys start with `prefix`, which is a plain word and a colon.
    pub(crate) async fn remove_notes(&self, prefix: &'static str) -> Result<(), StoreError> {
        match self.fitting().await? {
            Backend::Memory(store) => store.remove_notes(prefix),
            Backend::Sqlite(store) => store.remove_notes(prefix).await?,
            Backend::Redis(store) => store.remove_notes(prefix).await?,
        }
        Ok(())
    }

    /// Whether the store can serve requests.
    pub(crate) async fn check(&self) -> Result<(), StoreError> {
        match self.fitting().await? {
            Backend::Memory(_) => Ok(()),
            Backend::Sqlite(store) => store.check().await,
            Backend::Redis(store) => store.check().await,
        }
    }

    /// Finishes the writes in hand, and saves the times of use.
    pub(crate) async fn close(&self) {
        match &self.backend {
            Backend::Memory(_) => {}
            Backend::Sqlite(store) => store.close().await,
            Backend::Redis(store) => store.sweep(SaveBudget::UNLIMITED).await,
        }
    }

    async fn fitting(&self) -> Result<&Backend, StoreError> {
        let generation = match &self.backend {
            Backend::Redis(store) => store.generation(),
            _ => 0,
        };
        if self.fits.load(Relaxed) != generation {
            // Not one at a time: with the store away, each caller would wait for all before it.
            Box::pin(self.check_key()).await?;
            self.fits.store(generation, Relaxed);
        }
        Ok(&self.backend)
    }
}
