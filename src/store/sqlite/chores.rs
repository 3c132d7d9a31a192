//! What the worker does between requests, a little at a time: flushing, saving times of use,
//! evicting jars, and finding cookies that have expired.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use super::cache::{Cache, CachedJar};
use super::database::{Database, Flush, Flushed, LOCK_TIMEOUT, check_format, lock_retry_delay};
use super::rows::{self, JarRow};
use crate::store::backend::SWEEP_EVERY;
use crate::store::budget::{EVICTION_ROUNDS, Eviction, SaveBudget, UnsavedUses};
use crate::store::error::StoreError;
use crate::store::name::JarName;

/// How many jars a sweep takes at a time, while loads and edits wait.
const SWEEP_STEP: usize = 256;
/// How long a commit may stay in the kernel's cache, where a power cut would lose it.
const FLUSH_AFTER: Duration = Duration::from_secs(1);
/// How long the search for expired cookies works at a time.
const SEARCH_STEP: Duration = Duration::from_millis(2);
/// How long the search for expired cookies rests between two steps.
const SEARCH_REST: Duration = Duration::from_millis(400);

/// When each chore is due, and how far the ones in progress have got.
pub(super) struct Chores {
    /// When to flush, if anything has been committed since the last flush.
    flush_at: Option<Instant>,
    /// What the next flush must do.
    next_flush: Flush,
    sweep_at: Instant,
    /// The jars that the current sweep has yet to visit.
    unswept: Vec<JarName>,
    /// True during the regular sweep, as opposed to one that only makes room.
    is_sweeping: bool,
    saves: SaveBudget,
    search_at: Instant,
    /// The id of the last jar that was searched for expired cookies, or 0 to start from the first.
    last_searched_id: i64,
}

/// A cached jar whose times of use are ahead of those in the database.
struct UsedJar {
    entry: Arc<CachedJar>,
    row: JarRow,
    uses: UnsavedUses,
}

impl Chores {
    pub(super) fn new() -> Self {
        let now = Instant::now();
        Self {
            flush_at: None,
            next_flush: Flush::Sync,
            sweep_at: now + SWEEP_EVERY,
            unswept: Vec::new(),
            is_sweeping: false,
            saves: SaveBudget::FOR_SWEEP,
            search_at: now + SEARCH_REST,
            last_searched_id: 0,
        }
    }

    /// Has the database flushed within `FLUSH_AFTER`, at least as thoroughly as `flush` asks.
    pub(super) fn schedule_flush(&mut self, flush: Flush) {
        if flush == Flush::SyncAndErase {
            self.next_flush = flush;
        }
        if self.flush_at.is_none() {
            self.flush_at = Some(Instant::now() + FLUSH_AFTER);
        }
    }

    /// Returns the time until the next chore is due.
    pub(super) fn due_in(&self) -> Duration {
        if self.is_sweeping {
            return Duration::ZERO;
        }
        let mut next = self.sweep_at.min(self.search_at);
        if let Some(flush_at) = self.flush_at {
            next = next.min(flush_at);
        }
        next.saturating_duration_since(Instant::now())
    }

    /// Sweeps, makes room and flushes, as far as each is due.
    pub(super) fn run(&mut self, database: &Database, cache: &Cache, now: Instant) {
        if !self.is_sweeping && now >= self.sweep_at {
            self.unswept = cache.names();
            self.is_sweeping = true;
            self.sweep_at = now + SWEEP_EVERY;
            self.saves = SaveBudget::FOR_SWEEP;
        }
        if self.is_sweeping {
            self.sweep_step(database, cache, Eviction::AllUnused);
            self.is_sweeping = !self.unswept.is_empty();
        }
        if cache.budget.is_exceeded() {
            self.make_room(database, cache);
        }
        if self.flush_at.is_some_and(|flush_at| now >= flush_at) {
            self.flush_at = None;
            self.flush(database);
        }
    }

    /// Takes a step of the search for expired cookies, if one is due. Returns the jars that have any.
    pub(super) fn find_expired(&mut self, database: &Database, now: Instant) -> Vec<JarName> {
        if now < self.search_at {
            return Vec::new();
        }
        let found = database.read(|connection| {
            let deadline = Instant::now() + SEARCH_STEP;
            rows::find_expired(
                connection,
                self.last_searched_id,
                SystemTime::now().into(),
                deadline,
            )
        });
        // A database that cannot be read is reported to the requests that need it.
        let found = found.unwrap_or_default();
        match found.stopped_at_id {
            Some(id) => {
                self.last_searched_id = id;
                self.search_at = now + SEARCH_REST;
            }
            None => {
                self.last_searched_id = 0;
                self.search_at = now + SWEEP_EVERY;
            }
        }
        found.jars
    }

    /// Saves all times of use and flushes, for a clean stop.
    pub(super) fn finish(&mut self, database: &Database, cache: &Cache) {
        self.saves = SaveBudget::UNLIMITED;
        let names = cache.names();
        let start = Instant::now();
        while let Err(error) = self.save_uses(database, cache, &names) {
            if !matches!(error, StoreError::Locked { .. }) || start.elapsed() > LOCK_TIMEOUT {
                tracing::warn!("could not save when cookies were last used: {error}");
                break;
            }
            std::thread::sleep(lock_retry_delay(start));
        }
        if self.flush_at.is_some() {
            self.flush(database);
        }
    }

    fn flush(&mut self, database: &Database) {
        match database.flush(self.next_flush) {
            Ok(Flushed::Done) => self.next_flush = Flush::Sync,
            Ok(Flushed::NotErased) => {
                tracing::debug!(
                    "another program is using the database, so its log is emptied later"
                );
                self.schedule_flush(Flush::SyncAndErase);
            }
            Err(error) => tracing::warn!("could not flush the database: {error}"),
        }
    }

    /// Evicts jars until the cache has room. A sweep that is under way is finished first.
    fn make_room(&mut self, database: &Database, cache: &Cache) {
        let mut rounds_begun = 0;
        while !cache.budget.has_room() {
            if self.unswept.is_empty() {
                if rounds_begun == EVICTION_ROUNDS {
                    return;
                }
                rounds_begun += 1;
                self.unswept = cache.names();
            }
            self.sweep_step(database, cache, Eviction::UntilRoom);
        }
    }

    /// Visits the next few jars. It saves their times of use, and evicts each that no request has
    /// read since the last visit.
    fn sweep_step(&mut self, database: &Database, cache: &Cache, eviction: Eviction) {
        let names = self.unswept.split_off(self.unswept.len().saturating_sub(SWEEP_STEP));
        match self.save_uses(database, cache, &names) {
            Ok(()) | Err(StoreError::Locked { .. }) => {}
            Err(error) => tracing::warn!("could not save when cookies were last used: {error}"),
        }
        for name in &names {
            if eviction.is_done(&cache.budget) {
                continue;
            }
            let Some(entry) = cache.get(name) else { continue };
            let was_used = entry.was_used.swap(false, Relaxed);
            if !was_used {
                cache.entries.write().remove(name);
            }
        }
    }

    /// Saves the times of use of the cached jars among `names`, as far as the budget for saves
    /// allows.
    fn save_uses(
        &mut self,
        database: &Database,
        cache: &Cache,
        names: &[JarName],
    ) -> Result<(), StoreError> {
        let mut used_jars = Vec::new();
        for name in names {
            let Some(entry) = cache.get(name) else { continue };
            let state = entry.state.read();
            if let Some(row) = state.row
                && let Some(uses) = self.saves.spend_on(&state.jar, state.uses_saved)
            {
                used_jars.push(UsedJar { entry: entry.clone(), row, uses });
            }
        }
        if used_jars.is_empty() {
            return Ok(());
        }
        database.write(|connection| {
            check_format(connection)?;
            for jar in &used_jars {
                rows::save_uses(connection, jar.row, &jar.uses)?;
            }
            Ok(())
        })?;
        for jar in used_jars {
            jar.entry.state.write().uses_saved = jar.uses.latest;
        }
        Ok(())
    }
}
