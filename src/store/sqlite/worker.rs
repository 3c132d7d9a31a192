//! The thread that owns the database.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use rusqlite::Connection;
use tokio::sync::oneshot;

use super::cache::{Cache, Entry, State};
use super::database::{Database, check_format};
use super::fault::Fault;
use super::rows;
use crate::cookie::{Cookie, Jar, Timestamp};
use crate::store::backend::{Edit, SWEEP_EVERY};
use crate::store::error::StoreError;
use crate::store::name::JarName;
use crate::store::seal::Sealer;

/// How many batches of commands one commit may answer.
const MAX_BATCHES: usize = 256;
/// How many jars a sweep takes at a time, while loads and edits wait.
const SWEEP_STEP: usize = 256;
/// How long a commit may stay in the kernel's cache, where a power cut would lose it.
const FLUSH_AFTER: Duration = Duration::from_secs(1);

type Reply<T> = oneshot::Sender<Result<T, StoreError>>;

pub(super) enum Command {
    Load(JarName, Reply<Arc<Entry>>),
    Edit(JarName, Box<dyn Job>),
    /// Work that concerns no cached jar.
    Other(Box<dyn FnOnce(&Database) + Send>),
    Close(oneshot::Sender<()>),
}

/// An [`Edit`] of any type, and the task that waits for it.
pub(super) trait Job: Send {
    fn apply(&mut self, jar: &mut Jar);
    fn finish(self: Box<Self>, committed: Result<(), StoreError>);
}

pub(super) struct Pending<E: Edit> {
    edit: E,
    output: Option<E::Output>,
    reply: Reply<E::Output>,
}

impl<E: Edit> Pending<E> {
    pub(super) fn boxed(edit: E, reply: Reply<E::Output>) -> Box<dyn Job> {
        Box::new(Self { edit, output: None, reply })
    }
}

impl<E: Edit> Job for Pending<E> {
    fn apply(&mut self, jar: &mut Jar) {
        self.output = Some(self.edit.apply(jar));
    }

    fn finish(self: Box<Self>, committed: Result<(), StoreError>) {
        self.reply.send(committed.and(self.output.ok_or(StoreError::Closed))).ok();
    }
}

pub(super) struct Worker {
    database: Database,
    cache: Arc<Cache>,
    sealer: Arc<Sealer>,
    /// The stamp and jar version of the next commit. It counts from a random start, so that no
    /// two processes use the same.
    next_version: i64,
    flush_at: Option<Instant>,
    sweep_at: Instant,
    /// The jars that the current sweep has yet to visit.
    unswept: Vec<JarName>,
}

impl Worker {
    pub(super) fn new(database: Database, cache: Arc<Cache>, sealer: Arc<Sealer>) -> Self {
        let next_version = RandomState::new().hash_one(std::process::id()).cast_signed();
        let sweep_at = Instant::now() + SWEEP_EVERY;
        Self {
            database,
            cache,
            sealer,
            next_version,
            flush_at: None,
            sweep_at,
            unswept: Vec::new(),
        }
    }

    pub(super) fn run(mut self, inbox: &Receiver<Vec<Command>>) {
        let mut closers = Vec::new();
        while closers.is_empty() {
            let wake_at = self.flush_at.map_or(self.sweep_at, |at| at.min(self.sweep_at));
            let wait = wake_at.saturating_duration_since(Instant::now());
            let first = match inbox.recv_timeout(if self.unswept.is_empty() {
                wait
            } else {
                Duration::ZERO
            }) {
                Err(RecvTimeoutError::Disconnected) => break,
                received => received.ok(),
            };
            // All that arrived during the last commit goes into the next.
            let mut loads = Vec::new();
            let mut edits = Vec::new();
            for command in first.into_iter().chain(inbox.try_iter()).take(MAX_BATCHES).flatten() {
                match command {
                    Command::Load(name, reply) => loads.push((name, reply)),
                    Command::Edit(name, job) => edits.push((name, job)),
                    Command::Other(work) => work(&self.database),
                    Command::Close(reply) => closers.push(reply),
                }
            }
            self.load(loads);
            self.commit(edits);
            self.do_chores();
        }
        self.sweep(&self.cache.names(), true);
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
            self.database.write(|connection| self.catch_up(connection))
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
        let state = State { jar, row, uncommitted: false, accesses_saved }.into();
        let entry = Arc::new(Entry { state, epoch: epoch.into(), used: true.into() });
        self.cache.entries.write().insert(name.clone(), entry.clone());
        Ok(entry)
    }

    /// Applies a group of edits in one transaction, and then answers them all.
    fn commit(&mut self, mut edits: Vec<(JarName, Box<dyn Job>)>) {
        if edits.is_empty() {
            return;
        }
        let mut edited = HashMap::new();
        let mut unreadable = HashMap::new();
        let committed = self.database.write(|connection| {
            self.catch_up(connection)?;
            for (name, job) in &mut edits {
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
        self.next_version = self.next_version.wrapping_add(1);
        for (name, entry) in edited {
            match committed {
                Ok(()) => entry.state.write().uncommitted = false,
                // Memory is ahead of the disk now. The next request reads the disk again.
                Err(_) => drop(self.cache.entries.write().remove(&name)),
            }
        }
        self.flush_at.get_or_insert_with(|| Instant::now() + FLUSH_AFTER);
        for (name, job) in edits {
            job.finish(unreadable.get(&name).cloned().map_or(committed.clone(), Err));
        }
    }

    fn save(
        &self,
        connection: &Connection,
        edited: &HashMap<JarName, Arc<Entry>>,
    ) -> Result<(), Fault> {
        let mut wrote = false;
        for (name, entry) in edited {
            let mut state = entry.state.write();
            let row = state.row;
            let changes = state.jar.take_changes();
            let is_empty = state.jar.is_empty();
            let last_used = state.jar.last_used();
            drop(state);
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
        Ok(())
    }

    fn do_chores(&mut self) {
        let now = Instant::now();
        if self.unswept.is_empty() && now >= self.sweep_at {
            self.unswept = self.cache.names();
            self.sweep_at = now + SWEEP_EVERY;
        }
        self.sweep_step(false);
        while self.cache.is_crowded() {
            if self.unswept.is_empty() {
                self.unswept = self.cache.names();
            }
            self.sweep_step(true);
        }
        if self.flush_at.take_if(|at| now >= *at).is_some() {
            let flush = |c: &Connection| Ok(c.execute_batch("PRAGMA wal_checkpoint(PASSIVE)")?);
            if let Err(error) = self.database.run(flush) {
                tracing::warn!("could not flush the database: {error}");
            }
        }
    }

    fn sweep_step(&mut self, evict: bool) {
        let names = self.unswept.split_off(self.unswept.len().saturating_sub(SWEEP_STEP));
        self.sweep(&names, evict);
    }

    /// Saves these jars' times of use. It lets go of those that no request has read lately, or
    /// with `evict` of all.
    fn sweep(&self, names: &[JarName], evict: bool) {
        let entries: Vec<_> =
            names.iter().filter_map(|name| Some((name, self.cache.get(name)?))).collect();
        if let Err(error) = self.save_uses(entries.iter().map(|(_, entry)| &**entry)) {
            tracing::warn!("could not save when cookies were last used: {error}");
        }
        for (name, entry) in entries {
            if !entry.used.swap(false, Relaxed) || evict {
                self.cache.entries.write().remove(name);
            }
        }
    }

    fn save_uses<'a>(&self, entries: impl Iterator<Item = &'a Entry>) -> Result<(), StoreError> {
        let unsaved = |entry: &'a Entry| {
            let state = entry.state.read();
            Some((entry, state.row?, state.jar.uses_after(state.accesses_saved)?))
        };
        let uses: Vec<_> = entries.filter_map(unsaved).collect();
        if uses.is_empty() {
            return Ok(());
        }
        self.database.write(|connection| {
            self.catch_up(connection)?;
            uses.iter().try_for_each(|(_, row, (latest, times))| {
                rows::save_accesses(connection, *row, *latest, times)
            })
        })?;
        for (entry, _, (latest, _)) in uses {
            entry.state.write().accesses_saved = latest;
        }
        Ok(())
    }
}
