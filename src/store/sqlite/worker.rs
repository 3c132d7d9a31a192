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

use super::cache::{Cache, Entry, State};
use super::chores::Chores;
use super::database::{Database, LOCK_PATIENCE, check_format, lock_pause};
use super::fault::Fault;
use super::rows;
use crate::cookie::{Change, Cookie, Jar, Timestamp};
use crate::store::error::StoreError;
use crate::store::job::{Job, Pending, Reply};
use crate::store::name::JarName;
use crate::store::seal::Sealer;

/// How many batches of commands one commit may answer.
const MAX_BATCHES: usize = 256;

pub(super) enum Command {
    Load(JarName, Reply<Arc<Entry>>),
    /// An edit of a jar, and the runtime of the task that waits for it.
    Edit(JarName, Box<dyn Job>, Handle),
    /// Work that concerns no cached jar.
    Other(Box<dyn FnOnce(&Database) + Send>),
    Close(oneshot::Sender<()>),
}

pub(super) struct Worker {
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

/// The results of one commit for the tasks of one runtime.
struct Replies {
    runtime: Handle,
    results: Vec<(Box<dyn Job>, Result<(), StoreError>)>,
}

impl Worker {
    pub(super) fn new(database: Database, cache: Arc<Cache>, sealer: Arc<Sealer>) -> Self {
        let next_version = RandomState::new().hash_one(std::process::id()).cast_signed();
        Self { database, cache, sealer, next_version, waiting: Vec::new(), chores: Chores::new() }
    }

    pub(super) fn run(mut self, inbox: &Receiver<Vec<Command>>) {
        let mut closers = Vec::new();
        while closers.is_empty() || !self.waiting.is_empty() {
            let retry = self.waiting.first().map(|edit| lock_pause(edit.since));
            let first = match inbox
                .recv_timeout(self.chores.due_in().min(retry.unwrap_or(Duration::MAX)))
            {
                Err(RecvTimeoutError::Disconnected) => break,
                received => received.ok(),
            };
            // All that arrived during the last commit goes into the next.
            let now = Instant::now();
            let mut loads = Vec::new();
            for command in first.into_iter().chain(inbox.try_iter()).take(MAX_BATCHES).flatten() {
                match command {
                    Command::Load(name, reply) => loads.push((name, reply)),
                    Command::Edit(jar, job, runtime) => {
                        self.waiting.push(WaitingEdit {
                            jar,
                            job,
                            since: now,
                            runtime: Some(runtime),
                        });
                    }
                    Command::Other(work) => work(&self.database),
                    Command::Close(reply) => closers.push(reply),
                }
            }
            self.load(loads);
            self.commit();
            for jar in self.chores.run(&self.database, &self.cache) {
                let evict = |jar: &mut Jar| drop(jar.evict_expired(SystemTime::now().into()));
                let job = Pending::boxed(evict, oneshot::channel().0);
                self.waiting.push(WaitingEdit { jar, job, since: now, runtime: None });
            }
        }
        self.chores.finish(&self.database, &self.cache);
        self.cache.entries.write().clear();
        drop(self);
        for closer in closers {
            closer.send(()).ok();
        }
    }

    fn load(&self, loads: Vec<(JarName, Reply<Arc<Entry>>)>) {
        let caught_up = if loads.is_empty() || self.cache.is_in_step() {
            Ok(())
        } else {
            match self.database.write(|connection| self.catch_up(connection)) {
                // A snapshot has every write that was acknowledged. We stay out of step, so the
                // next request comes here too.
                Err(StoreError::Locked { .. }) => self.database.read(check_format),
                result => result,
            }
        };
        for (name, reply) in loads {
            let read = |()| self.database.read(|connection| self.refresh(connection, &name));
            reply.send(caught_up.clone().and_then(read)).ok();
        }
    }

    /// Casts doubt on every cached jar if another process has written. It needs the write lock.
    fn catch_up(&self, connection: &Connection) -> Result<(), Fault> {
        let stamp = self.cache.stamp.read()?;
        if stamp != self.cache.known_stamp.load(Acquire) {
            self.cache.epoch.fetch_add(1, AcqRel);
            check_format(connection)?;
            self.cache.known_stamp.store(stamp, Release);
        }
        Ok(())
    }

    /// The jar as the database has it: the cached one if its version agrees, else read afresh.
    fn refresh(&self, connection: &Connection, name: &JarName) -> Result<Arc<Entry>, Fault> {
        let epoch = self.cache.epoch.load(Acquire);
        let (row, last_used) = rows::find_jar(connection, name)?.unzip();
        let last_used = last_used.unwrap_or(Timestamp::EARLIEST);
        if let Some(entry) = self.cache.get(name).filter(|entry| entry.state.read().row == row) {
            entry.state.read().jar.note_use(last_used);
            entry.epoch.store(epoch, Release);
            return Ok(entry);
        }
        let jar = Jar::restore(
            row.map_or(Ok(Vec::new()), |row| rows::load(connection, row, name, &self.sealer))?,
        );
        jar.note_use(last_used);
        let accesses_saved = jar.iter().map(Cookie::last_access).fold(last_used, Ord::max);
        let weight = self.cache.budget.weigh(&jar);
        let state = State { jar, weight, row, uncommitted: false, accesses_saved }.into();
        let entry = Arc::new(Entry { state, epoch: epoch.into(), used: true.into() });
        self.cache.entries.write().insert(name.clone(), entry.clone());
        Ok(entry)
    }

    /// Applies the waiting edits in one transaction, and then answers them all.
    fn commit(&mut self) {
        let mut edits = std::mem::take(&mut self.waiting);
        if edits.is_empty() {
            return;
        }
        let mut edited = HashMap::default();
        let mut unreadable = HashMap::default();
        let committed = self.database.write(|connection| {
            self.catch_up(connection)?;
            for WaitingEdit { jar: name, job, .. } in &mut edits {
                if !edited.contains_key(name) {
                    match self.refresh(connection, name) {
                        // One jar that cannot be decrypted must not cost the others their cookies.
                        Err(Fault::Key(error)) => {
                            unreadable.insert(name.clone(), error);
                            continue;
                        }
                        entry => edited.insert(name.clone(), entry?),
                    };
                }
                let mut state = edited[name].state.write();
                state.uncommitted = true;
                job.apply(&mut state.jar);
            }
            self.save(connection, &edited)
        });
        if matches!(committed, Err(StoreError::Locked { .. })) && edited.is_empty() {
            self.waiting =
                edits.split_off(edits.partition_point(|edit| edit.since.elapsed() > LOCK_PATIENCE));
        }
        self.next_version = self.next_version.wrapping_add(1);
        for (name, entry) in edited {
            match committed {
                Ok(_) => entry.state.write().uncommitted = false,
                // Memory is ahead of the disk now. The next request reads the disk again.
                Err(_) => drop(self.cache.entries.write().remove(&name)),
            }
        }
        if let Ok(has_deleted) = committed {
            self.chores.note_commit(has_deleted);
        }
        reply(edits, |jar| match unreadable.get(jar) {
            Some(error) => Err(error.clone()),
            None => committed.clone().map(drop),
        });
    }

    /// Returns whether it deleted a cookie.
    fn save(
        &self,
        connection: &Connection,
        edited: &HashMap<JarName, Arc<Entry>>,
    ) -> Result<bool, Fault> {
        let mut wrote = false;
        let mut has_deleted = false;
        for (name, entry) in edited {
            let mut state = entry.state.write();
            let row = state.row;
            let changes = state.jar.take_changes();
            let is_empty = state.jar.is_empty();
            let last_used = state.jar.last_used();
            state.weight = self.cache.budget.weigh(&state.jar);
            drop(state);
            has_deleted |= changes.iter().any(|change| matches!(change, Change::Delete { .. }));
            let row = match row {
                _ if changes.is_empty() => continue,
                None if is_empty => continue,
                Some(row) if is_empty => rows::delete(connection, row).map(|()| None)?,
                _ => Some(rows::save(
                    connection,
                    name,
                    row,
                    self.next_version,
                    last_used,
                    &changes,
                    &self.sealer,
                )?),
            };
            entry.state.write().row = row;
            wrote = true;
        }
        if wrote {
            self.cache.stamp.write(self.next_version)?;
            self.cache.known_stamp.store(self.next_version, Release);
        }
        Ok(has_deleted)
    }
}

/// Hands each runtime all of its results at once.
///
/// To wake a task from this thread takes a system call, and on a busy core the woken thread then
/// interrupts this one. A runtime wakes its own tasks for next to nothing.
fn reply(edits: Vec<WaitingEdit>, result_for: impl Fn(&JarName) -> Result<(), StoreError>) {
    let mut by_runtime = HashMap::default();
    for WaitingEdit { jar, job, runtime, .. } in edits {
        let Some(runtime) = runtime else { continue };
        let replies =
            by_runtime.entry(runtime.id()).or_insert(Replies { runtime, results: Vec::new() });
        replies.results.push((job, result_for(&jar)));
    }
    for Replies { runtime, results } in by_runtime.into_values() {
        runtime.spawn(async move {
            for (job, result) in results {
                job.finish(result);
            }
        });
    }
}
