//! Whether a server's HTTP/1 connections can be trusted to take another request.
//!
//! Many devices say nothing, or say `keep-alive`, and close a moment after each response. So words
//! can only shorten a connection's life. Trust comes from what the server has been seen to do.

use std::time::Duration;

use tokio::time::Instant;

/// A connection that is still open this long after its response is not about to close for that.
const SURVIVAL: Duration = Duration::from_secs(3);
/// What is taken off the time that a connection has been seen to stay open.
const MARGIN: Duration = Duration::from_secs(1);
/// Any evidence is good for a pause of this length.
const SHORTEST: Duration = Duration::from_millis(500);
/// No evidence is good for a longer pause than this.
const LONGEST: Duration = Duration::from_secs(30);
/// How long no evidence counts, once trust has been misplaced.
const DOUBT: Duration = Duration::from_mins(1);

#[derive(Default)]
pub(super) struct Persistence {
    /// The longest pause that is trusted. At first, none is.
    trusted: Duration,
    doubted_until: Option<Instant>,
}

impl Persistence {
    pub(super) fn trusts(&self, pause: Duration) -> bool {
        pause < self.trusted
    }

    /// Notes that a connection responded to another request after this pause.
    pub(super) fn note_reuse(&mut self, pause: Duration, now: Instant) {
        let pause = pause.clamp(SHORTEST, LONGEST);
        if pause > self.trusted && self.doubted_until.is_none_or(|end| end <= now) {
            self.trusted = pause;
        }
    }

    /// Notes that a connection is still open after this pause.
    pub(super) fn note_open(&mut self, pause: Duration, now: Instant) {
        if pause >= SURVIVAL {
            self.note_reuse(pause - MARGIN, now);
        }
    }

    /// Notes that a connection failed a request after this pause.
    pub(super) fn note_failure(&mut self, pause: Duration, now: Instant) {
        if pause < self.trusted.max(SHORTEST) {
            self.trusted = Duration::ZERO;
            self.doubted_until = Some(now + DOUBT);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn millis(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    /// Returns the pauses that are trusted, of a few.
    fn trusted(persistence: &Persistence) -> Vec<u64> {
        [0, 400, 1900, 2100].into_iter().filter(|&ms| persistence.trusts(millis(ms))).collect()
    }

    #[test]
    fn trust_is_earned_and_lost() {
        let now = Instant::now();
        let mut persistence = Persistence::default();
        persistence.note_open(millis(2900), now);
        assert!(trusted(&persistence).is_empty());
        persistence.note_reuse(millis(1), now);
        assert_eq!(trusted(&persistence), [0, 400]);
        persistence.note_open(millis(3000), now);
        persistence.note_failure(millis(5000), now);
        assert_eq!(trusted(&persistence), [0, 400, 1900]);
        persistence.note_failure(millis(1000), now);
        persistence.note_reuse(millis(1), now);
        assert!(trusted(&persistence).is_empty());
        persistence.note_reuse(millis(1), now + DOUBT);
        assert_eq!(trusted(&persistence), [0, 400]);
    }
}
