//! Wrong passwords, counted by address so that nobody can lock a user out from elsewhere.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::store::JarName;

const WINDOW: Duration = Duration::from_mins(1);
const MAX_PER_USER: u32 = 10;
const MAX_PER_ADDRESS: u32 = 100;
const MAX_COUNTERS: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();

/// Counts the wrong passwords of the last minute from each address, for each user and for all.
pub(crate) struct FailedPasswords(Mutex<LruCache<CounterKey, Counter>>);

#[derive(PartialEq, Eq, Hash)]
enum CounterKey {
    OneUser(IpAddr, JarName),
    AllUsers(IpAddr),
}

#[derive(Clone, Copy)]
struct Counter {
    failures: u32,
    window_start: Instant,
}

impl FailedPasswords {
    pub(crate) fn new() -> Self {
        // `LruCache::new` would allocate room for every counter at once.
        let mut counters = LruCache::unbounded();
        counters.resize(MAX_COUNTERS);
        Self(Mutex::new(counters))
    }

    /// True if `address` has used up its tries for `user`.
    pub(crate) fn blocks_user(&self, address: IpAddr, user: &JarName) -> bool {
        let counters = self.0.lock();
        // Usually nobody has failed, and the key need not be built.
        if counters.is_empty() {
            return false;
        }
        let counter = counters.peek(&CounterKey::OneUser(address, user.clone()));
        counter.is_some_and(|counter| counter.has_reached(MAX_PER_USER))
    }

    /// True if `address` has used up its tries for all users together.
    pub(crate) fn blocks_address(&self, address: IpAddr) -> bool {
        let counters = self.0.lock();
        let counter = counters.peek(&CounterKey::AllUsers(address));
        counter.is_some_and(|counter| counter.has_reached(MAX_PER_ADDRESS))
    }

    /// Records one wrong password for `user` from `address`.
    pub(crate) fn record(&self, address: IpAddr, user: &JarName) {
        let mut counters = self.0.lock();
        let fresh = Counter { failures: 0, window_start: Instant::now() };
        for key in [CounterKey::OneUser(address, user.clone()), CounterKey::AllUsers(address)] {
            let counter = counters.get_or_insert_mut(key, || fresh);
            if counter.window_start.elapsed() >= WINDOW {
                *counter = fresh;
            }
            counter.failures += 1;
        }
    }
}

impl Counter {
    fn has_reached(&self, limit: u32) -> bool {
        self.failures >= limit && self.window_start.elapsed() < WINDOW
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn user(number: u32) -> JarName {
        number.to_string().parse().unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn tries_run_out_for_a_minute_and_for_one_address() {
        let failures = FailedPasswords::new();
        let [here, there] = [[127, 0, 0, 1], [127, 0, 0, 2]].map(IpAddr::from);
        // Users 0 to 8 fail ten times each, and user 9 fails nine times.
        for attempt in 0..99 {
            failures.record(here, &user(attempt / 10));
        }
        assert!(failures.blocks_user(here, &user(0)));
        assert!(!failures.blocks_user(here, &user(9)));
        assert!(!failures.blocks_address(here));
        assert!(!failures.blocks_user(there, &user(0)));

        failures.record(here, &user(10));
        assert!(failures.blocks_address(here));

        tokio::time::advance(WINDOW).await;
        assert!(!failures.blocks_address(here));
        assert!(!failures.blocks_user(here, &user(0)));
    }
}
