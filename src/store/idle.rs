//! What a jar loses by lying unused: its session, and later all its cookies.
//!
//! Other processes, and this one after a crash, know only of the uses that were saved. So a use is
//! saved at once if the last saved one is older than a short time, the slack, and each limit is
//! longer than it says by that slack. Nothing then ends early.

use std::time::Duration;

use crate::cookie::{Jar, Timestamp};

pub(super) const MAX_SLACK: Duration = Duration::from_mins(1);

/// How long a jar may lie unused. `None` is no limit.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct IdleLimits {
    /// The time after which the jar loses its session cookies.
    pub session: Option<Duration>,
    /// The time after which the jar is deleted.
    pub jar: Option<Duration>,
}

impl IdleLimits {
    /// Accepts a request's use of `jar`, and returns true, if that needs no write to the store.
    /// If it returns false, the caller must [`resume`](Self::resume) the jar in an edit.
    pub(crate) fn try_use(self, jar: &Jar, now: Timestamp) -> bool {
        let Some(slack) = self.slack() else {
            jar.note_use(now);
            return true;
        };
        jar.is_empty() || now <= jar.last_used() + slack
    }

    /// Removes what the jar has lost by lying unused, and records a use that the store will save.
    pub(crate) fn resume(self, jar: &mut Jar, now: Timestamp) {
        self.expire(jar, now);
        jar.save_use(now);
    }

    /// Records a use in memory alone, for when the store cannot save a [`resume`](Self::resume).
    /// Returns false, and records nothing, if the jar is past a limit and so must lose cookies first.
    pub(crate) fn use_unsaved(self, jar: &Jar, now: Timestamp) -> bool {
        if self.is_past(self.session, jar, now) || self.is_past(self.jar, jar, now) {
            return false;
        }
        jar.note_use(now);
        true
    }

    /// Removes what the jar has lost by lying unused until `now`.
    pub(crate) fn expire(self, jar: &mut Jar, now: Timestamp) {
        if self.is_past(self.jar, jar, now) {
            jar.retain(|_| false);
        } else if self.is_past(self.session, jar, now) {
            jar.end_session();
        }
    }

    /// Returns when the jar is to be deleted, unless it is used before.
    pub(super) fn deadline(self, jar: &Jar) -> Option<Timestamp> {
        Some(jar.last_used() + self.jar? + self.slack()?)
    }

    fn is_past(self, limit: Option<Duration>, jar: &Jar, now: Timestamp) -> bool {
        let Some(limit) = limit else { return false };
        now > jar.last_used() + self.slack().unwrap_or_default() + limit
    }

    /// Returns how far the saved time of use may lag, or `None` if there is no limit.
    fn slack(self) -> Option<Duration> {
        let shortest_limit = [self.session, self.jar].into_iter().flatten().min()?;
        Some((shortest_limit / 20).min(MAX_SLACK))
    }
}
