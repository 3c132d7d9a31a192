//! Jars in a SQLite file that several processes may share.
//!
//! Requests read from a [`Cache`]. One thread, the [`DatabaseWorker`], owns the database: it loads
//! jars, and applies edits in groups, one transaction a group. The [`Stamp`] tells a request, for
//! the price of one small read, whether another process has written since.

mod cache;
mod chores;
mod database;
mod fault;
mod rows;
mod stamp;
mod worker;

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Instant;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::backend::{Edit, Listing, Swap};
use super::budget::CacheBudget;
use super::error::StoreError;
use super::job::PendingEdit;
use super::name::JarName;
use super::seal::Sealer;
use crate::cookie::{Jar, Timestamp};
use cache::{Cache, CachedJar};
use database::{Database, LOCK_TIMEOUT, lock_retry_delay};
use fault::DatabaseFault;
use stamp::Stamp;
use worker::{DatabaseWorker, WorkerCommand};

pub(super) const DATABASE_FILE: &str = "jars.sqlite";
const STAMP_FILE: &str = "jars.stamp";

/// The store that keeps jars in a SQLite file. Requests use it, and it passes work to the worker.
pub(super) struct Sqlite {
    cache: Arc<Cache>,
    commands: mpsc::Sender<Vec<WorkerCommand>>,
    /// The commands that will be sent together.
    batch: Mutex<Vec<WorkerCommand>>,
}

impl Sqlite {
    /// Opens or creates the files in `state_dir`, and starts the worker's thread. It blocks.
    pub(super) fn open(
        state_dir: &Path,
        sealer: Arc<Sealer>,
        budget: CacheBudget,
    ) -> Result<Self, StoreError> {
        let path = state_dir.join(STAMP_FILE);
        let unusable = |error: std::io::Error| StoreError::Unusable {
            path: path.clone(),
            detail: error.to_string(),
        };
        let stamp = Stamp::open(&path).map_err(unusable)?;
        // SQLite fails, rather than waits, when two processes set up a new file at once.
        let opened = stamp.exclusively(|| Database::open(&state_dir.join(DATABASE_FILE)));
        let database = opened.map_err(unusable)??;

        let cache = Arc::new(Cache::new(stamp, budget));
        let (commands, inbox) = mpsc::channel();
        let worker = DatabaseWorker::new(database, cache.clone(), sealer);
        let thread = std::thread::Builder::new().name("sqlite".into());
        thread.spawn(move || worker.run(&inbox)).map_err(unusable)?;
        Ok(Self { cache, commands, batch: Mutex::default() })
    }

    pub(super) async fn read<T>(
        &self,
        name: &JarName,
        look: impl FnOnce(&Jar) -> T,
    ) -> Result<T, StoreError> {
        let entry: Arc<CachedJar> = match self.cache.current(name).await {
            Some(entry) => entry,
            None => self.call_worker(|sender| WorkerCommand::Load(name.clone(), sender)).await??,
        };
        entry.mark_used();
        Ok(look(&entry.state.read().jar))
    }

    pub(super) async fn update<E: Edit>(
        &self,
        name: &JarName,
        edit: E,
    ) -> Result<E::Output, StoreError> {
        // An edit that changes nothing need not go to the worker.
        if let Some(entry) = self.cache.current(name).await
            && !self.is_about_to_write(name)
        {
            let mut state = entry.state.write();
            // An edit that repeats an uncommitted one must wait for the disk as well.
            if !state.uncommitted && !edit.changes(&state.jar) {
                return Ok(edit.apply(&mut state.jar));
            }
        }
        self.call_worker(|sender| {
            WorkerCommand::Edit(name.clone(), PendingEdit::boxed(edit, sender), Handle::current())
        })
        .await?
    }

    /// True if the last command of the batch edits this jar. One more edit then costs less than to
    /// find out whether it would change anything.
    fn is_about_to_write(&self, name: &JarName) -> bool {
        matches!(self.batch.lock().last(), Some(WorkerCommand::Edit(jar, ..)) if jar == name)
    }

    pub(super) async fn names(&self, listing: Listing) -> Result<Vec<JarName>, StoreError> {
        self.with_database(move |database| database.read(|db| rows::names(db, &listing))).await
    }

    pub(super) async fn count_inside(
        &self,
        owner: &str,
        now: Timestamp,
    ) -> Result<usize, StoreError> {
        let owner = owner.to_owned();
        self.with_database(move |database| database.run(|db| rows::count_inside(db, &owner, now)))
            .await
    }

    pub(super) async fn note(&self, key: &str) -> Result<String, StoreError> {
        let key = key.to_owned();
        self.with_database(move |database| database.run(|db| rows::note(db, &key))).await
    }

    /// Sets the note to `new`, if it is still `old`.
    pub(super) async fn swap_note(
        &self,
        key: &str,
        old: String,
        new: String,
    ) -> Result<Swap, StoreError> {
        let key = key.to_owned();
        self.write_notes(move |db| rows::swap_note(db, &key, &old, &new)).await
    }

    pub(super) async fn remove_notes(&self, prefix: &'static str) -> Result<(), StoreError> {
        self.write_notes(move |db| rows::remove_notes(db, prefix)).await
    }

    /// Runs `write` in a transaction. While another process has the lock, it tries again for up to
    /// `LOCK_TIMEOUT`.
    async fn write_notes<T: Send + 'static>(
        &self,
        write: impl Fn(&rusqlite::Connection) -> Result<T, DatabaseFault> + Send + Sync + 'static,
    ) -> Result<T, StoreError> {
        let write = Arc::new(write);
        let start = Instant::now();
        loop {
            let write = write.clone();
            match self.with_database(move |database| database.write(&*write)).await {
                Err(StoreError::Locked { .. }) if start.elapsed() < LOCK_TIMEOUT => {
                    tokio::time::sleep(lock_retry_delay(start)).await;
                }
                result => return result,
            }
        }
    }

    /// Rewrites the files, so that no earlier value lingers in them.
    pub(super) async fn scrub(&self) -> Result<(), StoreError> {
        self.with_database(|database| {
            database.run(|db| Ok(db.execute_batch("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")?))
        })
        .await
    }

    pub(super) async fn check(&self) -> Result<(), StoreError> {
        self.with_database(|database| database.read(database::check_format)).await
    }

    pub(super) async fn close(&self) {
        // An error means that the worker has stopped already.
        self.call_worker(WorkerCommand::Close).await.ok();
    }

    /// Runs `work` on the worker's thread, and returns its result.
    async fn with_database<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.call_worker(|sender| {
            WorkerCommand::Other(Box::new(move |database| {
                sender.send(work(database)).ok();
            }))
        })
        .await?
    }

    /// Sends the worker a command, and waits for the result. `make_command` is given the sender for
    /// that.
    async fn call_worker<T>(
        &self,
        make_command: impl FnOnce(oneshot::Sender<T>) -> WorkerCommand,
    ) -> Result<T, StoreError> {
        let (sender, receiver) = oneshot::channel();
        self.batch.lock().push(make_command(sender));
        // The other requests that are ready add theirs first. Woken for each, the worker would
        // take the core and commit it alone.
        let send_batch = SendBatchOnDrop(self);
        tokio::task::yield_now().await;
        drop(send_batch);
        receiver.await.map_err(|_| StoreError::Closed)
    }
}

/// Sends the batch when it is dropped, so that a cancelled caller leaves no command behind.
struct SendBatchOnDrop<'a>(&'a Sqlite);

impl Drop for SendBatchOnDrop<'_> {
    fn drop(&mut self) {
        let mut batch = self.0.batch.lock();
        if !batch.is_empty() {
            // If the worker has stopped, each caller finds its sender dropped.
            self.0.commands.send(std::mem::take(&mut batch)).ok();
        }
    }
}
