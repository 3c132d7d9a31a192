//! Keeps warnings that clients and origins can cause from flooding the log.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

const WINDOW: Duration = Duration::from_mins(1);
const PER_WINDOW: usize = 30;

/// Lets each warning through once a minute, and thirty different ones of a kind.
#[derive(Default)]
pub(crate) struct Throttle {
    hasher: RandomState,
    windows: Mutex<HashMap<Topic, Window>>,
}

/// Kinds of warning. A flood of one does not hide the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Topic {
    Cookie,
    Request,
    Handshake,
    Listener,
    Login,
}

/// One topic's current minute.
struct Window {
    start: Instant,
    /// The hashes of the warnings that were let through, and of the first one over the limit.
    seen: Vec<u64>,
}

impl Window {
    fn starting_now() -> Self {
        Self { start: Instant::now(), seen: Vec::new() }
    }
}

impl Throttle {
    /// Returns true if the warning that `key` stands for is to be logged, and counts it.
    pub(crate) fn allows(&self, topic: Topic, key: impl Hash) -> bool {
        let key = self.hasher.hash_one(key);
        let mut windows = self.windows.lock();
        let window = windows.entry(topic).or_insert_with(Window::starting_now);
        if window.start.elapsed() >= WINDOW {
            *window = Window::starting_now();
        }
        if window.seen.len() > PER_WINDOW || window.seen.contains(&key) {
            return false;
        }
        window.seen.push(key);
        if window.seen.len() > PER_WINDOW {
            tracing::warn!(?topic, "more warnings of this kind are left out for up to a minute");
            return false;
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn repeats_and_floods_are_held_back_for_a_minute() {
        let throttle = Throttle::default();
        assert!(throttle.allows(Topic::Cookie, 0));
        assert!(!throttle.allows(Topic::Cookie, 0));
        assert_eq!((1..1000).filter(|&key| throttle.allows(Topic::Cookie, key)).count(), 29);
        assert!(throttle.allows(Topic::Request, 0));
        tokio::time::advance(WINDOW).await;
        assert!(throttle.allows(Topic::Cookie, 0));
    }
}
