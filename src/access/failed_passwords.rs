//! Wrong passwords, counted by address so that nobody can lock a user out from elsewhere.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::store::JarName;

const WINDOW: Duration = Duration::from_mins(1);
const PER_USER: u32 = 10;
const PER_ADDRESS: u32 = 100;
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(10_000).unwrap();

/// An address, and a user or else all users.
type Key = (IpAddr, Option<JarName>);

/// Each count with the start of its window.
pub(crate) struct FailedPasswords(Mutex<LruCache<Key, (u32, Instant)>>);

impl FailedPasswords {
    pub(crate) fn new() -> Self {
        let mut counts = LruCache::unbounded();
        counts.resize(REMEMBERED);
        Self(Mutex::new(counts))
    }

    /// Whether `address` has used up its tries for `user`, or with `None` for all users together.
    pub(crate) fn are_spent(&self, address: IpAddr, user: Option<&JarName>) -> bool {
        let counts = self.0.lock();
        let limit = if user.is_some() { PER_USER } else { PER_ADDRESS };
        !counts.is_empty()
            && counts
                .peek(&(address, user.cloned()))
                .is_some_and(|(count, start)| *count >= limit && start.elapsed() < WINDOW)
    }

    pub(crate) fn count(&self, address: IpAddr, user: &JarName) {
        let mut counts = self.0.lock();
        let fresh = (0, Instant::now());
        for key in [(address, Some(user.clone())), (address, None)] {
            let entry = counts.get_or_insert_mut(key, || fresh);
            if entry.1.elapsed() >= WINDOW {
                *entry = fresh;
            }
            entry.0 += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn tries_run_out_for_a_minute_and_for_one_address() {
        let failed_passwords = FailedPasswords::new();
        let [here, there] = [[127, 0, 0, 1], [127, 0, 0, 2]].map(IpAddr::from);
        let user = |number: u32| number.to_string().parse().unwrap();
        (0..99).for_each(|number| failed_passwords.count(here, &user(number / 10)));
        let spent = |address, number: Option<u32>| {
            failed_passwords.are_spent(address, number.map(user).as_ref())
        };
        assert_eq!(
            [spent(here, Some(0)), spent(here, Some(9)), spent(here, None), spent(there, Some(0))],
            [true, false, false, false]
        );
        failed_passwords.count(here, &user(10));
        assert!(spent(here, None));
        tokio::time::advance(WINDOW).await;
        assert!(!spent(here, None) && !spent(here, Some(0)));
    }
}
