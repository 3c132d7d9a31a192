//! Whether a server's HTTP/1 connections can be trusted to take another request.
//!
//! Many devices say nothing, or say `keep-alive`, and close a moment after each answer. So words
//! can only shorten a connection's life. Trust comes from what the server has been seen to do.

use std::time::Duration;

use tokio::time::Instant;

/// A connection that is still open this long after its answer is not about to close for that.
const SURVIVAL: Duration = Duration::from_secs(3);
/// What is taken off the time that a connection has been seen to stay open.
const MARGIN: Duration = Duration::from_secs(1);
/// Any evidence is good for a pause of the first length, and none for more than the second.
const SHORTEST: Duration = Duration::from_millis(500);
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

    /// A connection answered another request after this pause.
    pub(super) fn note_reuse(&mut self, pause: Duration) {
        let pause = pause.clamp(SHORTEST, LONGEST);
        if pause > self.trusted && self.doubted_until.is_none_or(|end| end <= Instant::now()) {
            self.trusted = pause;
        }
    }

    /// A connection is still open after this pause.
    pub(super) fn note_open(&mut self, pause: Duration) {
        if pause >= SURVIVAL {
            self.note_reuse(pause - MARGIN);
        }
    }

    /// A connection failed a request after this pause.
    pub(super) fn note_failure(&mut self, pause: Duration) {
        if pause < self.trusted.max(SHORTEST) {
            self.trusted = Duration::ZERO;
            self.doubted_until = Some(Instant::now() + DOUBT);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn trust_is_earned_and_lost() {
        let millis = Duration::from_millis;
        let trusted = |it: &Persistence| [0, 400, 1900, 2100].map(|ms| it.trusts(millis(ms)));
        let mut persistence = Persistence::default();
        persistence.note_open(millis(2900));
        assert_eq!(trusted(&persistence), [false; 4]);
        persistence.note_reuse(millis(1));
        assert_eq!(trusted(&persistence), [true, true, false, false]);
        persistence.note_open(millis(3000));
        persistence.note_failure(millis(5000));
        assert_eq!(trusted(&persistence), [true, true, true, false]);
        persistence.note_failure(millis(1000));
        persistence.note_reuse(millis(1));
        assert_eq!(trusted(&persistence), [false; 4]);
        tokio::time::advance(DOUBT).await;
        persistence.note_reuse(millis(1));
        assert_eq!(trusted(&persistence), [true, true, false, false]);
    }
}
