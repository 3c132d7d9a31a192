//! What the jars in memory may cost: bytes, and saves of their times of use.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::cookie::{Cookie, Jar, Timestamp};

/// It leaves a pod of 256 MiB room for connections and an import.
pub(crate) const DEFAULT_CACHE_SIZE: usize = 128 << 20;
/// A jar's name, its place in a map, and the store's state for it.
const JAR_OVERHEAD: usize = 320;
/// A scope, and its domain's place in the jar.
const SCOPE_OVERHEAD: usize = 192;
const SAVES_PER_SWEEP: usize = 1000;
/// How far a saved time of use may lag, however many jars are in use.
const MAX_LAG: Duration = Duration::from_hours(6);

/// The memory that a store's copies of jars take together.
pub(super) struct CacheBudget {
    limit: usize,
    used: Arc<AtomicUsize>,
}

/// One copy's share, which counts until it is dropped.
pub(super) struct Weight {
    bytes: usize,
    used: Arc<AtomicUsize>,
}

/// How many more jars may have their times of use saved before the next sweep.
pub(super) struct SaveBudget(usize);

impl CacheBudget {
    pub(super) fn new(limit: usize) -> Self {
        Self { limit, used: Arc::default() }
    }

    pub(super) fn weigh(&self, jar: &Jar) -> Weight {
        // An allocator rounds up by a quarter at most.
        let block = |length: usize| (length + length / 4).next_multiple_of(16);
        let mut bytes = JAR_OVERHEAD;
        let mut last_scope = None;
        for cookie in jar.iter() {
            bytes += size_of::<Cookie>() + block(cookie.name().len() + cookie.value().len() + 3);
            if last_scope.replace(Arc::as_ptr(&cookie.scope)) != Some(Arc::as_ptr(&cookie.scope)) {
                bytes += SCOPE_OVERHEAD
                    + block(cookie.path().len() + 2 * cookie.domain().as_str().len());
            }
        }
        self.used.fetch_add(bytes, Relaxed);
        Weight { bytes, used: self.used.clone() }
    }

    pub(super) fn is_exceeded(&self) -> bool {
        self.used.load(Relaxed) > self.limit
    }

    /// Once jars must leave, they go on leaving until this holds.
    pub(super) fn has_room(&self) -> bool {
        self.used.load(Relaxed) <= self.limit - self.limit / 16
    }
}

impl Drop for Weight {
    fn drop(&mut self) {
        self.used.fetch_sub(self.bytes, Relaxed);
    }
}

impl SaveBudget {
    pub(super) const FOR_SWEEP: Self = Self(SAVES_PER_SWEEP);
    pub(super) const UNLIMITED: Self = Self(usize::MAX);

    /// What to save of `jar`, whose times up to `saved` are in the store.
    pub(super) fn spend_on(
        &mut self,
        jar: &Jar,
        saved: Timestamp,
    ) -> Option<(Timestamp, Vec<(i64, Timestamp)>)> {
        if jar.is_empty() || (self.0 == 0 && jar.last_used().since(saved) < MAX_LAG) {
            return None;
        }
        jar.uses_after(saved).inspect(|_| self.0 = self.0.saturating_sub(1))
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
