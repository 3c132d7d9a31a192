//! Jars in a SQLite file that several processes may share.
//!
//! Requests read from a [`Cache`]. One thread, the [`Worker`], owns the database: it loads jars,
//! and applies edits in groups, one transaction a group. The [`Stamp`] tells a request, for the
//! price of one small read, whether another process has written since.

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

use super::backend::{Edit, Listing};
use super::budget::CacheBudget;
use super::error::StoreError;
use super::job::Pending;
use super::name::JarName;
use super::seal::Sealer;
use crate::cookie::{Jar, Timestamp};
use cache::{Cache, Entry};
use database::{Database, LOCK_PATIENCE, lock_pause};
use stamp::Stamp;
use worker::{Command, Worker};

pub(super) const DATABASE_FILE: &str = "jars.sqlite";
const STAMP_FILE: &str = "jars.stamp";

pub(super) struct Sqlite {
    cache: Arc<Cache>,
    commands: mpsc::Sender<Vec<Command>>,
    /// The commands that will be sent together.
    batch: Mutex<Vec<Command>>,
}

impl Sqlite {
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
        let open = || Database::open(&state_dir.join(DATABASE_FILE));
        let database = stamp.exclusively(open).map_err(unusable)??;

        let cache = Arc::new(Cache::new(stamp, budget));
        let (commands, inbox) = mpsc::channel();
        let worker = Worker::new(database, cache.clone(), sealer);
        let thread = std::thread::Builder::new().name("sqlite".into());
        thread.spawn(move || worker.run(&inbox)).map_err(unusable)?;
        Ok(Self { cache, commands, batch: Mutex::default() })
    }

    pub(super) async fn read<T>(
        &self,
        name: &JarName,
        look: impl FnOnce(&Jar) -> T,
    ) -> Result<T, StoreError> {
        let entry: Arc<Entry> = match self.cache.current(name).await {
            Some(entry) => entry,
            None => self.ask(|reply| Command::Load(name.clone(), reply)).await??,
        };
        entry.mark_used();
        Ok(look(&entry.state.read().jar))
    }

    pub(super) async fn update<E: Edit>(
        &self,
        name: &JarName,
        edit: E,
    ) -> Result<E::Output, StoreError> {
        if let Some(entry) = self.cache.current(name).await
            && !self.is_about_to_write(name)
        {
            let mut state = entry.state.write();
            // An edit that repeats an uncommitted one must wait for the disk as well.
            if !state.uncommitted && !edit.changes(&state.jar) {
                return Ok(edit.apply(&mut state.jar));
            }
        }
        self.ask(|reply| {
            Command::Edit(name.clone(), Pending::boxed(edit, reply), Handle::current())
        })
        .await?
    }

    /// Whether the last command of the batch edits this jar. One more edit then costs less than to
    /// find out whether it would change anything.
    fn is_about_to_write(&self, name: &JarName) -> bool {
        matches!(self.batch.lock().last(), Some(Command::Edit(jar, ..)) if jar == name)
    }

    pub(super) async fn names(&self, listing: Listing) -> Result<Vec<JarName>, StoreError> {
        self.with(move |database| database.read(|db| rows::names(db, &listing))).await
    }

    pub(super) async fn count_inside(
        &self,
        owner: &str,
        now: Timestamp,
    ) -> Result<usize, StoreError> {
        let owner = owner.to_owned();
        self.with(move |database| database.run(|db| rows::count_inside(db, &owner, now))).await
    }

    pub(super) async fn note(&self, key: &str) -> Result<String, StoreError> {
        let key = key.to_owned();
        self.with(move |database| database.run(|db| rows::note(db, &key))).await
    }

    pub(super) async fn swap_note(
        &self,
        key: &str,
        old: String,
        new: String,
    ) -> Result<bool, StoreError> {
        let texts = Arc::new([key.to_owned(), old, new]);
        self.write_notes(move |db| rows::swap_note(db, &texts[0], &texts[1], &texts[2])).await
    }

    pub(super) async fn remove_notes(&self, prefix: &'static str) -> Result<(), StoreError> {
        self.write_notes(move |db| rows::remove_notes(db, prefix)).await
    }

    /// Runs `write` in a transaction, and waits for a while if another process has the lock.
    async fn write_notes<T: Send + 'static>(
        &self,
        write: impl Fn(&rusqlite::Connection) -> Result<T, fault::Fault> + Clone + Send + 'static,
    ) -> Result<T, StoreError> {
        let start = Instant::now();
        loop {
            let write = write.clone();
            match self.with(move |database: &Database| database.write(|db| write(db))).await {
                Err(StoreError::Locked { .. }) if start.elapsed() < LOCK_PATIENCE => {
                    tokio::time::sleep(lock_pause(start)).await
                }
                result => return result,
            }
        }
    }

    /// Rewrites the files, so that no earlier value lingers in them.
    pub(super) async fn scrub(&self) -> Result<(), StoreError> {
        self.with(|database| {
            database.run(|db| Ok(db.execute_batch("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")?))
        })
        .await
    }

    pub(super) async fn check(&self) -> Result<(), StoreError> {
        self.with(|database| database.read(database::check_format)).await
    }

    pub(super) async fn close(&self) {
        // An error means that the worker has stopped already.
        self.ask(Command::Close).await.ok();
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        self.ask(|reply| Command::Other(Box::new(move |database| drop(reply.send(work(database))))))
            .await?
    }

    async fn ask<T>(
        &self,
        command: impl FnOnce(oneshot::Sender<T>) -> Command,
    ) -> Result<T, StoreError> {
        let (reply, answer) = oneshot::channel();
        self.batch.lock().push(command(reply));
        // The other requests that are ready add theirs first. Woken for each, the worker would
        // take the core and commit it alone.
        let dispatch = Dispatch(self);
        tokio::task::yield_now().await;
        drop(dispatch);
        answer.await.map_err(|_| StoreError::Closed)
    }
}

/// Sends the batch when it is dropped, so that a cancelled caller leaves no command behind.
struct Dispatch<'a>(&'a Sqlite);

impl Drop for Dispatch<'_> {
    fn drop(&mut self) {
        let mut batch = self.0.batch.lock();
        if !batch.is_empty() {
            // If the worker has stopped, each caller finds its reply dropped.
            self.0.commands.send(std::mem::take(&mut batch)).ok();
        }
    }
}
