//! The thread that owns the database.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;
use rusqlite::Connection;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::cache::{Cache, CachedJar, JarState};
use super::chores::Chores;
use super::database::{Database, Flush, LOCK_TIMEOUT, check_format, lock_retry_delay};
use super::fault::DatabaseFault;
use super::rows::{self, JarRow, JarUpdate};
use crate::cookie::{Change, Cookie, Jar, Timestamp};
use crate::store::error::StoreError;
use crate::store::job::{Job, PendingEdit, ResultSender};
use crate::store::name::JarName;
use crate::store::seal::Sealer;

/// How many batches of commands one commit may serve.
const MAX_BATCHES: usize = 256;

/// What a task asks the worker to do.
pub(super) enum WorkerCommand {
    /// Brings a jar into the cache, or confirms that the cached one is current.
    Load(JarName, ResultSender<Arc<CachedJar>>),
    /// An edit of a jar, and the runtime of the task that waits for it.
    Edit(JarName, Box<dyn Job>, Handle),
    /// Work that concerns no cached jar.
    Other(Box<dyn FnOnce(&Database) + Send>),
    /// Stops the worker, once the waiting edits are done.
    Close(oneshot::Sender<()>),
}

/// Carries out commands, and does the chores between them. Only the worker touches the database.
pub(super) struct DatabaseWorker {
    database: Database,
    cache: Arc<Cache>,
    sealer: Arc<Sealer>,
    /// The stamp and jar version of the next commit. It counts from a random start, so that no
    /// two processes use the same.
    next_version: i64,
    /// The edits that wait for the write lock, in their order.
    waiting: Vec<WaitingEdit>,
    chores: Chores,
}

struct WaitingEdit {
    jar: JarName,
    job: Box<dyn Job>,
    since: Instant,
    /// The runtime of the task that waits for the result. Nobody waits for a chore.
    runtime: Option<Handle>,
}

/// A task's request for a jar.
struct WaitingLoad {
    jar: JarName,
    sender: ResultSender<Arc<CachedJar>>,
}

/// The jars that the edits of one transaction have reached.
#[derive(Default)]
struct TouchedJars {
    /// The jars that have been edited in memory.
    edited: HashMap<JarName, Arc<CachedJar>>,
    /// The jars that could not be decrypted. Their edits were skipped.
    undecryptable: HashMap<JarName, StoreError>,
}

/// The results of one commit for the tasks of one runtime.
struct RuntimeResults {
    runtime: Handle,
    results: Vec<(Box<dyn Job>, Result<(), StoreError>)>,
}

impl DatabaseWorker {
    pub(super) fn new(database: Database, cache: Arc<Cache>, sealer: Arc<Sealer>) -> Self {
        let next_version = RandomState::new().hash_one(std::process::id()).cast_signed();
        Self { database, cache, sealer, next_version, waiting: Vec::new(), chores: Chores::new() }
    }

    /// Serves `inbox` until the store is closed or dropped.
    pub(super) fn run(mut self, inbox: &Receiver<Vec<WorkerCommand>>) {
        let mut closers = Vec::new();
        while closers.is_empty() || !self.waiting.is_empty() {
            let first_batch = match inbox.recv_timeout(self.time_until_work()) {
                Ok(batch) => Some(batch),
                Err(RecvTimeoutError::Timeout) => None,
                Err(RecvTimeoutError::Disconnected) => break,
            };
            // All that arrived during the last commit goes into the next.
            let batches = first_batch.into_iter().chain(inbox.try_iter()).take(MAX_BATCHES);
            let now = Instant::now();
            let mut loads = Vec::new();
            for command in batches.flatten() {
                match command {
                    WorkerCommand::Load(jar, sender) => loads.push(WaitingLoad { jar, sender }),
                    WorkerCommand::Edit(jar, job, runtime) => {
                        let runtime = Some(runtime);
                        self.waiting.push(WaitingEdit { jar, job, since: now, runtime });
                    }
                    WorkerCommand::Other(work) => work(&self.database),
                    WorkerCommand::Close(closer) => closers.push(closer),
                }
            }
            self.load(loads);
            self.commit();
            let after_commit = Instant::now();
            self.chores.run(&self.database, &self.cache, after_commit);
            for jar in self.chores.find_expired(&self.database, after_commit) {
                let (unheard, _) = oneshot::channel();
                let job = PendingEdit::boxed(evict_expired, unheard);
                self.waiting.push(WaitingEdit { jar, job, since: now, runtime: None });
            }
        }
        self.chores.finish(&self.database, &self.cache);
        self.cache.entries.write().clear();
        // The database file must be closed before `close` returns.
        drop(self);
        for closer in closers {
            closer.send(()).ok();
        }
    }

    /// Returns how long the worker may sleep: until a chore is due, or the next try for the write
    /// lock.
    fn time_until_work(&self) -> Duration {
        let until_chore = self.chores.due_in();
        match self.waiting.first() {
            Some(oldest) => until_chore.min(lock_retry_delay(oldest.since)),
            None => until_chore,
        }
    }

    /// Sends each waiting task its jar, as the database has it now.
    fn load(&self, loads: Vec<WaitingLoad>) {
        if loads.is_empty() {
            return;
        }
        let caught_up = self.catch_up_for_loads();
        for WaitingLoad { jar, sender } in loads {
            let result = match &caught_up {
                Ok(()) => self.database.read(|connection| self.refresh(connection, &jar)),
                Err(error) => Err(error.clone()),
            };
            sender.send(result).ok();
        }
    }

    /// Catches up with other processes' writes, unless that would mean waiting for the write lock.
    fn catch_up_for_loads(&self) -> Result<(), StoreError> {
        if self.cache.is_stamp_known() {
            return Ok(());
        }
        match self.database.write(|connection| self.catch_up(connection)) {
            // A snapshot has every write that was acknowledged. The stamp stays unknown, so the
            // next request comes here too.
            Err(StoreError::Locked { .. }) => self.database.read(check_format),
            result => result,
        }
    }

    /// Starts a new epoch if another process has written, so that each cached jar is compared with
    /// the database before its next use. The caller must hold the write lock.
    fn catch_up(&self, connection: &Connection) -> Result<(), DatabaseFault> {
        let stamp = self.cache.stamp.read()?;
        if stamp != self.cache.known_stamp.load(Acquire) {
            self.cache.epoch.fetch_add(1, AcqRel);
            check_format(connection)?;
            self.cache.known_stamp.store(stamp, Release);
        }
        Ok(())
    }

    /// Returns the jar as the database has it: the cached one if its version agrees, else read
    /// afresh.
    fn refresh(
        &self,
        connection: &Connection,
        name: &JarName,
    ) -> Result<Arc<CachedJar>, DatabaseFault> {
        let epoch = self.cache.epoch.load(Acquire);
        let (row, last_used) = match rows::find_jar(connection, name)? {
            Some(found) => (Some(found.row), found.last_used),
            None => (None, Timestamp::EARLIEST),
        };
        if let Some(entry) = self.cache.get(name)
            && entry.state.read().row == row
        {
            // Another process may have used the jar, which does not change its version.
            entry.state.read().jar.note_use(last_used);
            entry.epoch.store(epoch, Release);
            return Ok(entry);
        }

        let cookies = match row {
            Some(row) => rows::load_cookies(connection, row, name, &self.sealer)?,
            None => Vec::new(),
        };
        let jar = Jar::restore(cookies);
        jar.note_use(last_used);
        let uses_saved = jar.iter().map(Cookie::last_access).fold(last_used, Ord::max);
        let weight = self.cache.budget.weigh(&jar);
        let state = JarState { jar, weight, row, uncommitted: false, uses_saved };
        let entry =
            Arc::new(CachedJar { state: state.into(), epoch: epoch.into(), was_used: true.into() });
        self.cache.entries.write().insert(name.clone(), entry.clone());
        Ok(entry)
    }

    /// Applies and saves the waiting edits in one transaction, and then sends their results.
    fn commit(&mut self) {
        if self.waiting.is_empty() {
            return;
        }
        let mut edits = std::mem::take(&mut self.waiting);
        let mut touched = TouchedJars::default();
        let committed = self.database.write(|connection| {
            self.catch_up(connection)?;
            self.apply(connection, &mut edits, &mut touched)?;
            self.save(connection, &touched.edited)
        });
        self.next_version = self.next_version.wrapping_add(1);

        let TouchedJars { edited, undecryptable } = touched;
        match &committed {
            Ok(flush) => {
                for entry in edited.into_values() {
                    entry.state.write().uncommitted = false;
                }
                self.chores.schedule_flush(*flush);
            }
            // Another process has the lock, and no edit has run. The edits that have waited too long
            // stay in `edits` and fail. The newer ones are tried again.
            Err(StoreError::Locked { .. }) if edited.is_empty() => {
                let timed_out = edits.partition_point(|edit| edit.since.elapsed() > LOCK_TIMEOUT);
                self.waiting = edits.split_off(timed_out);
            }
            // Memory is ahead of the disk now, so the next request must read the disk again.
            Err(_) => {
                tracing::debug!(
                    jars = edited.len(),
                    "a commit failed, so its jars leave the cache"
                );
                for name in edited.into_keys() {
                    self.cache.entries.write().remove(&name);
                }
            }
        }
        send_results(edits, |jar| match (undecryptable.get(jar), &committed) {
            (Some(error), _) | (None, Err(error)) => Err(error.clone()),
            (None, Ok(_)) => Ok(()),
        });
    }

    /// Runs each edit on its jar in the cache. Even on failure, `touched` has the jars reached so
    /// far.
    fn apply(
        &self,
        connection: &Connection,
        edits: &mut [WaitingEdit],
        touched: &mut TouchedJars,
    ) -> Result<(), DatabaseFault> {
        for WaitingEdit { jar: name, job, .. } in edits {
            if !touched.edited.contains_key(name) {
                let entry = match self.refresh(connection, name) {
                    Ok(entry) => entry,
                    // One jar that cannot be decrypted must not cost the others their cookies.
                    Err(DatabaseFault::Sealing(error)) => {
                        touched.undecryptable.insert(name.clone(), error);
                        continue;
                    }
                    Err(fault) => return Err(fault),
                };
                touched.edited.insert(name.clone(), entry);
            }
            let mut state = touched.edited[name].state.write();
            state.uncommitted = true;
            job.apply(&mut state.jar);
        }
        Ok(())
    }

    /// Writes the changes of the edited jars, and then the stamp. Returns the flush that they need.
    fn save(
        &self,
        connection: &Connection,
        edited: &HashMap<JarName, Arc<CachedJar>>,
    ) -> Result<Flush, DatabaseFault> {
        let mut has_written = false;
        let mut flush = Flush::Sync;
        for (name, entry) in edited {
            // Requests read under this lock, so it is released before any write to the database.
            let mut state = entry.state.write();
            let old_row = state.row;
            let changes = state.jar.take_changes();
            let is_empty = state.jar.is_empty();
            let last_used = state.jar.last_used();
            state.weight = self.cache.budget.weigh(&state.jar);
            drop(state);

            if changes.is_empty() {
                continue;
            }
            if changes.iter().any(|change| matches!(change, Change::Delete { .. })) {
                flush = Flush::SyncAndErase;
            }
            let new_row: Option<JarRow> = if is_empty {
                let Some(row) = old_row else { continue };
                rows::delete_jar(connection, row)?;
                None
            } else {
                let update = JarUpdate {
                    name,
                    old_row,
                    version: self.next_version,
                    last_used,
                    changes: &changes,
                };
                Some(rows::save_jar(connection, &update, &self.sealer)?)
            };
            entry.state.write().row = new_row;
            has_written = true;
        }
        if has_written {
            self.cache.stamp.write(self.next_version)?;
            self.cache.known_stamp.store(self.next_version, Release);
        }
        Ok(flush)
    }
}

fn evict_expired(jar: &mut Jar) {
    jar.evict_expired(SystemTime::now().into());
}

/// Hands each runtime all of its results at once.
///
/// To wake a task from this thread takes a system call, and on a busy core the woken thread then
/// interrupts this one. A runtime wakes its own tasks for next to nothing.
fn send_results(edits: Vec<WaitingEdit>, result_for: impl Fn(&JarName) -> Result<(), StoreError>) {
    let mut by_runtime = HashMap::default();
    for WaitingEdit { jar, job, runtime, .. } in edits {
        let Some(runtime) = runtime else { continue };
        let group = by_runtime
            .entry(runtime.id())
            .or_insert(RuntimeResults { runtime, results: Vec::new() });
        group.results.push((job, result_for(&jar)));
    }
    for RuntimeResults { runtime, results } in by_runtime.into_values() {
        runtime.spawn(async move {
            for (job, result) in results {
                job.finish(result);
            }
        });
    }
}
