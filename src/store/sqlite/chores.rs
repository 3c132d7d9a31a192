//! What the worker does between requests, a little at a time: flushing, saving times of use,
//! letting go of jars, and finding cookies that have expired.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use super::cache::Cache;
use super::database::{Database, LOCK_PATIENCE, check_format, lock_pause};
use super::rows;
use crate::store::backend::SWEEP_EVERY;
use crate::store::budget::SaveBudget;
use crate::store::error::StoreError;
use crate::store::name::JarName;

/// How many jars a sweep takes at a time, while loads and edits wait.
const SWEEP_STEP: usize = 256;
/// How long a commit may stay in the kernel's cache, where a power cut would lose it.
const FLUSH_AFTER: Duration = Duration::from_secs(1);
/// The search for expired cookies works for the first time, and rests for the second.
const SEARCH_STEP: Duration = Duration::from_millis(2);
const SEARCH_REST: Duration = Duration::from_millis(400);

pub(super) struct Chores {
    flush_at: Option<Instant>,
    /// Whether the log may hold a value that was deleted.
    must_erase: bool,
    sweep_at: Instant,
    /// The jars that the current sweep has yet to visit.
    unswept: Vec<JarName>,
    /// Whether that sweep is the regular one, and not only for making room.
    is_sweeping: bool,
    saves: SaveBudget,
    search_at: Instant,
    /// The id of the last jar that was searched.
    searched: i64,
}

impl Chores {
    pub(super) fn new() -> Self {
        let now = Instant::now();
        Self {
            flush_at: None,
            must_erase: false,
            sweep_at: now + SWEEP_EVERY,
            unswept: Vec::new(),
            is_sweeping: false,
            saves: SaveBudget::FOR_SWEEP,
            search_at: now + SEARCH_REST,
            searched: 0,
        }
    }

    pub(super) fn note_commit(&mut self, has_deleted: bool) {
        self.must_erase |= has_deleted;
        self.flush_at.get_or_insert_with(|| Instant::now() + FLUSH_AFTER);
    }

    pub(super) fn due_in(&self) -> Duration {
        let next = self.flush_at.unwrap_or(self.sweep_at).min(self.sweep_at).min(self.search_at);
        if self.is_sweeping {
            Duration::ZERO
        } else {
            next.saturating_duration_since(Instant::now())
        }
    }

    /// Does what is due. Returns jars that have a cookie to evict.
    pub(super) fn run(&mut self, database: &Database, cache: &Cache) -> Vec<JarName> {
        let now = Instant::now();
        if !self.is_sweeping && now >= self.sweep_at {
            self.unswept = cache.names();
            self.is_sweeping = true;
            self.sweep_at = now + SWEEP_EVERY;
            self.saves = SaveBudget::FOR_SWEEP;
        }
        if self.is_sweeping {
            self.sweep_step(database, cache, || true);
            self.is_sweeping = !self.unswept.is_empty();
        }
        if cache.budget.is_exceeded() {
            self.make_room(database, cache);
        }
        if self.flush_at.take_if(|at| now >= *at).is_some() {
            self.flush(database);
        }
        if now < self.search_at {
            return Vec::new();
        }
        let search = |db: &_| {
            rows::with_expired(
                db,
                self.searched,
                SystemTime::now().into(),
                Instant::now() + SEARCH_STEP,
            )
        };
        // A database that cannot be read is reported to the requests that need it.
        let (names, next) = database.read(search).unwrap_or_default();
        self.searched = next.unwrap_or_default();
        self.search_at = now + if next.is_some() { SEARCH_REST } else { SWEEP_EVERY };
        names
    }

    /// For a clean stop.
    pub(super) fn finish(&mut self, database: &Database, cache: &Cache) {
        self.saves = SaveBudget::UNLIMITED;
        let names = cache.names();
        let start = Instant::now();
        while let Err(error) = self.save_uses(database, cache, &names) {
            if !matches!(error, StoreError::Locked { .. }) || start.elapsed() > LOCK_PATIENCE {
                tracing::warn!("could not save when cookies were last used: {error}");
                break;
            }
            std::thread::sleep(lock_pause(start));
        }
        if self.flush_at.is_some() {
            self.flush(database);
        }
    }

    fn flush(&mut self, database: &Database) {
        match database.flush(self.must_erase) {
            Ok(true) => self.must_erase = false,
            Ok(false) => self.note_commit(true),
            Err(error) => tracing::warn!("could not flush the database: {error}"),
        }
    }

    /// The jars that were read lately get a second chance, so it takes up to two rounds.
    fn make_room(&mut self, database: &Database, cache: &Cache) {
        let mut rounds = 0..2;
        while !cache.budget.has_room() {
            if self.unswept.is_empty() {
                if rounds.next().is_none() {
                    return;
                }
                self.unswept = cache.names();
            }
            self.sweep_step(database, cache, || !cache.budget.has_room());
        }
    }

    /// Saves some jars' times of use. While `may_evict`, it lets go of those that no request has
    /// read since its last visit.
    fn sweep_step(&mut self, database: &Database, cache: &Cache, may_evict: impl Fn() -> bool) {
        let names = self.unswept.split_off(self.unswept.len().saturating_sub(SWEEP_STEP));
        match self.save_uses(database, cache, &names) {
            Ok(()) | Err(StoreError::Locked { .. }) => {}
            Err(error) => tracing::warn!("could not save when cookies were last used: {error}"),
        }
        for name in &names {
            if may_evict() && cache.get(name).is_some_and(|entry| !entry.used.swap(false, Relaxed))
            {
                cache.entries.write().remove(name);
            }
        }
    }

    fn save_uses(
        &mut self,
        database: &Database,
        cache: &Cache,
        names: &[JarName],
    ) -> Result<(), StoreError> {
        let unsaved = |name| {
            let entry = cache.get(name)?;
            let state = entry.state.read();
            Some((
                entry.clone(),
                state.row?,
                self.saves.spend_on(&state.jar, state.accesses_saved)?,
            ))
        };
        let uses: Vec<_> = names.iter().filter_map(unsaved).collect();
        if uses.is_empty() {
            return Ok(());
        }
        database.write(|connection| {
            check_format(connection)?;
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
