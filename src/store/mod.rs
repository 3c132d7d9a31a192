//! Named jars, in memory or in SQLite, behind one interface.
//!
//! The rules stay in the cookie engine: a store lends out a [`Jar`] to read, or runs an [`Edit`]
//! on one and saves what that changed.

mod idle;
mod memory;
mod name;
mod sqlite;

use std::path::{Path, PathBuf};

pub(crate) use idle::Idle;
pub(crate) use name::{InvalidName, JarName};

use crate::cookie::{Jar, Timestamp};
use memory::Memory;
use sqlite::Sqlite;

/// Where jars are kept.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum StoreKind {
    #[default]
    Sqlite,
    Memory,
}

impl StoreKind {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Sqlite => "sqlite",
            Self::Memory => "memory",
        }
    }
}

pub(crate) enum Store {
    Memory(Memory),
    Sqlite(Sqlite),
}

/// Which jars to name. A jar exists while it holds a cookie.
#[derive(Clone)]
pub(crate) struct Listing {
    pub after: Option<JarName>,
    pub last_used_before: Timestamp,
    pub limit: usize,
}

/// A change to one jar. It runs on the jar's latest state, with no other edit between its reads
/// and its writes, whichever process made the others.
pub(crate) trait Edit: Send + 'static {
    type Output: Send + 'static;

    fn apply(&self, jar: &mut Jar) -> Self::Output;

    /// False spares the store a write, where `apply` would change nothing worth saving.
    fn changes(&self, _jar: &Jar) -> bool {
        true
    }
}

impl<T: Send + 'static, F: Fn(&mut Jar) -> T + Send + 'static> Edit for F {
    type Output = T;

    fn apply(&self, jar: &mut Jar) -> T {
        self(jar)
    }
}

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error(
        "{path} is damaged ({detail}) and was left untouched. \
         Restore it from a backup, or move it away to start with empty jars"
    )]
    Damaged { path: PathBuf, detail: String },
    #[error(
        "{path} has format {found}, from a newer jarkeeper, and was left untouched. \
         Upgrade jarkeeper, or use another --state-dir"
    )]
    Newer { path: PathBuf, found: i64 },
    #[error("{path} is locked by another program. Close that program's transaction")]
    Locked { path: PathBuf },
    #[error("cannot use {path}: {detail}. Check its permissions and the free disk space")]
    Unusable { path: PathBuf, detail: String },
    #[error("the store has been closed. Try again once jarkeeper has restarted")]
    Closed,
}

impl Store {
    /// Opens the store. It blocks, and `state_dir` must exist.
    pub(crate) fn open(kind: &StoreKind, state_dir: &Path) -> Result<Self, StoreError> {
        match kind {
            StoreKind::Memory => Ok(Self::Memory(Memory::default())),
            StoreKind::Sqlite => Sqlite::open(state_dir).map(Self::Sqlite),
        }
    }

    pub(crate) fn kind(&self) -> StoreKind {
        match self {
            Self::Memory(_) => StoreKind::Memory,
            Self::Sqlite(_) => StoreKind::Sqlite,
        }
    }

    /// Lends `look` the jar, with every update that any process has finished. A jar that was
    /// never written is empty.
    pub(crate) async fn read<T>(
        &self,
        name: &JarName,
        look: impl FnOnce(&Jar) -> T,
    ) -> Result<T, StoreError> {
        match self {
            Self::Memory(store) => Ok(store.read(name, look)),
            Self::Sqlite(store) => store.read(name, look).await,
        }
    }

    /// Applies `edit`, and returns once the result would survive the death of this process.
    pub(crate) async fn update<E: Edit>(
        &self,
        name: &JarName,
        edit: E,
    ) -> Result<E::Output, StoreError> {
        match self {
            Self::Memory(store) => Ok(store.update(name, &edit)),
            Self::Sqlite(store) => store.update(name, edit).await,
        }
    }

    /// The first jars that fit `listing`, in order of name.
    pub(crate) async fn names(&self, listing: Listing) -> Result<Vec<JarName>, StoreError> {
        match self {
            Self::Memory(store) => Ok(store.names(&listing)),
            Self::Sqlite(store) => store.names(listing).await,
        }
    }

    /// Whether the store can serve requests.
    pub(crate) async fn check(&self) -> Result<(), StoreError> {
        match self {
            Self::Memory(_) => Ok(()),
            Self::Sqlite(store) => store.check().await,
        }
    }

    /// Finishes the writes in hand, and refuses later ones.
    pub(crate) async fn close(&self) {
        match self {
            Self::Memory(_) => {}
            Self::Sqlite(store) => store.close().await,
        }
    }
}

#[cfg(test)]
mod tests;
