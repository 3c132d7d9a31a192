//! What a server's connections have shown of it. This does no I/O, and is given the time.
//!
//! Many devices accept one connection at a time. An idle connection of ours then blocks our own next
//! one, and every other program's. Such a device does not say so, so we go by how it behaves.

use std::time::Duration;

use tokio::time::Instant;

use super::needs::Reuse;
use super::persistence::Persistence;

pub(super) const IDLE_TIMEOUT: Duration = Duration::from_mins(1);
/// The idle timeout for a server that may accept only one connection at a time.
const LONE_IDLE_TIMEOUT: Duration = Duration::from_secs(4);
/// How long we believe an HTTP_1_1_REQUIRED.
const HTTP1_REQUIRED_FOR: Duration = Duration::from_hours(1);
/// The bounds on how long a new connection waits before we suspect that ours are blocking it.
const MIN_ACCEPT_WAIT: Duration = Duration::from_millis(100);
const MAX_ACCEPT_WAIT: Duration = Duration::from_secs(2);
/// After this many idle connections were closed for want of trust, one stays open to earn it.
const MAX_CLOSED_UNTRUSTED: u32 = 16;

#[derive(Default)]
pub(super) struct ServerModel {
    pub persistence: Persistence,
    /// True once the server has been seen to hold two connections at once.
    is_concurrent: bool,
    http1_required_until: Option<Instant>,
    /// How many idle connections were closed because a request could not trust them.
    closed_untrusted: u32,
    /// The least time that a new connection took to show a sign of life.
    quickest_accept: Option<Duration>,
    last_accept: Option<Instant>,
    /// When a connection was dialled that seems to be waiting for one of ours to close.
    blocked_dial: Option<Instant>,
}

/// Why the server has not accepted a new connection yet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Delay {
    /// The server keeps accepting other new connections, so it is only busy.
    Busy,
    /// One of our own connections may be in the way.
    Blocked,
}

impl ServerModel {
    pub(super) fn is_concurrent(&self) -> bool {
        self.is_concurrent
    }

    pub(super) fn note_concurrent(&mut self) {
        self.is_concurrent = true;
    }

    pub(super) fn idle_timeout(&self) -> Duration {
        if self.is_concurrent { IDLE_TIMEOUT } else { LONE_IDLE_TIMEOUT }
    }

    pub(super) fn requires_http1(&self, now: Instant) -> bool {
        self.http1_required_until.is_some_and(|end| now < end)
    }

    pub(super) fn note_http1_required(&mut self, now: Instant) {
        self.http1_required_until = Some(now + HTTP1_REQUIRED_FOR);
    }

    /// Whether a new connection is waiting for one of ours to close. None may go idle then.
    pub(super) fn has_blocked_dial(&self) -> bool {
        self.blocked_dial.is_some()
    }

    /// Returns how long a new connection may show no sign of life before we look for the cause.
    pub(super) fn first_accept_wait(&self) -> Duration {
        let usual = 2 * self.quickest_accept.unwrap_or_default();
        usual.clamp(MIN_ACCEPT_WAIT, MAX_ACCEPT_WAIT)
    }

    /// Returns the wait that follows one after which the connection seemed blocked.
    pub(super) fn next_accept_wait(last_wait: Duration) -> Duration {
        MAX_ACCEPT_WAIT.min(last_wait * 3 / 2)
    }

    /// Notes that the connection that was `dialled` then has been silent for one more `wait`.
    pub(super) fn note_silence(&mut self, dialled: Instant, wait: Duration, now: Instant) -> Delay {
        if self.last_accept.is_some_and(|time| now - time < wait) {
            return Delay::Busy;
        }
        self.blocked_dial = self.blocked_dial.max(Some(dialled));
        Delay::Blocked
    }

    /// Notes the first sign of life on the connection that was `dialled` then.
    pub(super) fn note_accept(&mut self, dialled: Instant, now: Instant) {
        let took = now - dialled;
        self.quickest_accept = Some(took.min(self.quickest_accept.unwrap_or(took)));
        self.last_accept = Some(now);
        // Servers accept in order, so no earlier connection is still waiting.
        if self.blocked_dial.is_some_and(|blocked| blocked <= dialled) {
            self.blocked_dial = None;
        }
    }

    /// Whether a request that dials, because it may not use any of the `idle` connections, should
    /// close one of them. Then they do not pile up, and a device that accepts only one is free.
    pub(super) fn should_replace_idle(&self, reuse: Reuse, idle: usize) -> bool {
        let spares_one = self.is_concurrent || self.closed_untrusted >= MAX_CLOSED_UNTRUSTED;
        reuse != Reuse::Any && idle > usize::from(spares_one)
    }

    /// Notes that a request with this `reuse` has closed an idle connection to dial its own.
    pub(super) fn note_replaced_idle(&mut self, reuse: Reuse) {
        if reuse == Reuse::Trusted {
            self.closed_untrusted = self.closed_untrusted.saturating_add(1);
        }
    }

    /// Notes that an idle connection had to be closed for a new one. To spare one did harm.
    pub(super) fn note_idle_was_blocking(&mut self) {
        self.closed_untrusted = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WAIT: Duration = Duration::from_millis(100);

    #[test]
    fn a_silent_connection_is_blocked_only_if_no_other_gets_through() {
        let start = Instant::now();
        let mut model = ServerModel::default();
        model.note_accept(start, start + WAIT / 2);
        assert_eq!(model.note_silence(start, WAIT, start + WAIT), Delay::Busy);
        assert!(!model.has_blocked_dial());
        assert_eq!(model.note_silence(start, WAIT, start + 2 * WAIT), Delay::Blocked);
        assert!(model.has_blocked_dial());
    }

    #[test]
    fn a_dial_stays_blocked_until_it_or_a_later_one_is_accepted() {
        let earlier = Instant::now();
        let dialled = earlier + WAIT;
        let mut model = ServerModel::default();
        model.note_silence(dialled, WAIT, dialled + WAIT);
        model.note_accept(earlier, dialled + WAIT);
        assert!(model.has_blocked_dial());
        model.note_accept(dialled, dialled + WAIT);
        assert!(!model.has_blocked_dial());
    }

    #[test]
    fn one_idle_connection_is_spared_after_many_were_closed_for_want_of_trust() {
        let mut model = ServerModel::default();
        for _ in 0..MAX_CLOSED_UNTRUSTED {
            assert!(model.should_replace_idle(Reuse::Trusted, 1));
            model.note_replaced_idle(Reuse::Trusted);
        }
        assert!(!model.should_replace_idle(Reuse::Trusted, 1));
        model.note_idle_was_blocking();
        assert!(model.should_replace_idle(Reuse::Trusted, 1));
    }
}
