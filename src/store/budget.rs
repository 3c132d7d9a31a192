//! What the jars in memory may cost: bytes, and saves of their times of use.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::cookie::{Cookie, Jar, Timestamp};

/// The default limit, in bytes, on the jars in memory. It leaves a pod of 256 MiB room for
/// connections and an import.
pub(crate) const DEFAULT_CACHE_SIZE: usize = 128 << 20;
/// The bytes for a jar's name, its place in a map, and the store's state for it.
const JAR_OVERHEAD: usize = 320;
/// The bytes for a scope, and for its domain's place in the jar.
const SCOPE_OVERHEAD: usize = 192;
const SAVES_PER_SWEEP: usize = 1000;
/// How far a saved time of use may lag, however many jars are in use.
const MAX_LAG: Duration = Duration::from_hours(6);

/// How often the jars are gone through to make room. A jar that was used lately gets a second
/// chance: the first round only clears its mark.
pub(super) const EVICTION_ROUNDS: usize = 2;

/// The memory that a store's copies of jars take together.
pub(super) struct CacheBudget {
    limit: usize,
    used: Arc<AtomicUsize>,
}

/// One copy's share of a [`CacheBudget`]. The bytes count as used until this is dropped.
pub(super) struct Weight {
    bytes: usize,
    used: Arc<AtomicUsize>,
}

/// How many more jars may have their times of use saved before the next sweep.
pub(super) struct SaveBudget(usize);

/// The times of use that a jar has in memory and the store lacks.
pub(super) struct UnsavedUses {
    /// The last use of the jar or of any of its cookies.
    pub latest: Timestamp,
    /// The sequence number and the last use of each cookie that has been used since the last save.
    pub by_sequence: Vec<(i64, Timestamp)>,
}

/// How far a pass over the jars in memory goes in evicting the unused ones.
#[derive(Clone, Copy)]
pub(super) enum Eviction {
    AllUnused,
    UntilRoom,
}

impl Eviction {
    /// True if the pass is to evict no further jar.
    pub(super) fn is_done(self, budget: &CacheBudget) -> bool {
        match self {
            Self::AllUnused => false,
            Self::UntilRoom => budget.has_room(),
        }
    }
}

impl CacheBudget {
    pub(super) fn new(limit: usize) -> Self {
        Self { limit, used: Arc::default() }
    }

    /// Estimates the memory that `jar` takes, and counts it as used.
    pub(super) fn weigh(&self, jar: &Jar) -> Weight {
        let mut bytes = JAR_OVERHEAD;
        let mut last_scope = None;
        for cookie in jar.iter() {
            bytes +=
                size_of::<Cookie>() + allocated(cookie.name().len() + cookie.value().len() + 3);
            // Neighbouring cookies often share one scope, which then counts once.
            let scope = Some(Arc::as_ptr(&cookie.scope));
            if scope != last_scope {
                bytes += SCOPE_OVERHEAD
                    + allocated(cookie.path().len() + 2 * cookie.domain().as_str().len());
                last_scope = scope;
            }
        }
        self.used.fetch_add(bytes, Relaxed);
        Weight { bytes, used: self.used.clone() }
    }

    pub(super) fn is_exceeded(&self) -> bool {
        self.used.load(Relaxed) > self.limit
    }

    /// True if a sixteenth of the budget is free. Once eviction has begun, it goes on until then.
    pub(super) fn has_room(&self) -> bool {
        self.used.load(Relaxed) <= self.limit - self.limit / 16
    }
}

/// Returns the size of the block that holds `length` bytes. An allocator rounds up by a quarter at
/// most.
fn allocated(length: usize) -> usize {
    (length + length / 4).next_multiple_of(16)
}

impl Drop for Weight {
    fn drop(&mut self) {
        self.used.fetch_sub(self.bytes, Relaxed);
    }
}

impl SaveBudget {
    pub(super) const FOR_SWEEP: Self = Self(SAVES_PER_SWEEP);
    pub(super) const UNLIMITED: Self = Self(usize::MAX);

    /// Returns the times of use to save for `jar`, and counts one save. The store has the times up
    /// to `saved`. Once the budget is spent, only a jar that lags by `MAX_LAG` is saved.
    pub(super) fn spend_on(&mut self, jar: &Jar, saved: Timestamp) -> Option<UnsavedUses> {
        let is_spent = self.0 == 0;
        if jar.is_empty() || (is_spent && jar.last_used().since(saved) < MAX_LAG) {
            return None;
        }
        let (latest, by_sequence) = jar.uses_after(saved)?;
        self.0 = self.0.saturating_sub(1);
        Some(UnsavedUses { latest, by_sequence })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cookie::{Access, Rules};

    #[test]
    fn past_its_budget_a_sweep_saves_only_what_lags_far() {
        let saved = Timestamp::from_unix_millis(0);
        let used_after = |time| {
            let mut jar = Jar::new();
            let host = "a.test".parse().unwrap();
            jar.parse_and_store(
                b"a=1",
                &Access::new(&host, "/", true, saved + time),
                &Rules::default(),
            );
            jar.note_use(saved + time);
            jar
        };
        let mut budget = SaveBudget::FOR_SWEEP;
        let recent = used_after(Duration::from_mins(1));
        assert_eq!(
            (0..5000).filter_map(|_| budget.spend_on(&recent, saved)).count(),
            SAVES_PER_SWEEP
        );
        assert!(budget.spend_on(&used_after(MAX_LAG), saved).is_some());
    }
}
