//! What a jar loses by lying unused: its session, and later all.
//!
//! Other processes, and this one after a crash, know only of the uses that were saved. So a use is
//! saved at once if the last saved one is more than a grain old, and the limits are a grain longer
//! than they say. Nothing then ends early.

use std::time::Duration;

use crate::cookie::{Jar, Timestamp};

pub(super) const MAX_GRAIN: Duration = Duration::from_mins(1);

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Idle {
    pub session: Option<Duration>,
    pub jar: Option<Duration>,
}

impl Idle {
    /// Records a request's use of `jar`, or returns false if that takes [`resume`](Self::resume).
    pub(crate) fn try_use(self, jar: &Jar, now: Timestamp) -> bool {
        match self.grain() {
            Some(grain) => jar.is_empty() || now <= jar.last_used() + grain,
            None => {
                jar.note_use(now);
                true
            }
        }
    }

    /// Removes what the time unused has cost, and records a use.
    pub(crate) fn resume(self, jar: &mut Jar, now: Timestamp) {
        self.expire(jar, now);
        jar.save_use(now);
    }

    /// For when `resume` cannot be saved: records the use in memory, unless it would cost cookies.
    pub(crate) fn use_unsaved(self, jar: &Jar, now: Timestamp) -> bool {
        let is_whole = !self.is_over(self.session, jar, now) && !self.is_over(self.jar, jar, now);
        is_whole.then(|| jar.note_use(now)).is_some()
    }

    pub(crate) fn expire(self, jar: &mut Jar, now: Timestamp) {
        if self.is_over(self.jar, jar, now) {
            jar.retain(|_| false);
        } else if self.is_over(self.session, jar, now) {
            jar.end_session();
        }
    }

    /// When the jar is to be deleted, unless it is used before.
    pub(super) fn deadline(self, jar: &Jar) -> Option<Timestamp> {
        Some(jar.last_used() + self.jar? + self.grain()?)
    }

    fn is_over(self, limit: Option<Duration>, jar: &Jar, now: Timestamp) -> bool {
        limit.is_some_and(|limit| now > jar.last_used() + self.grain().unwrap_or_default() + limit)
    }

    fn grain(self) -> Option<Duration> {
        Some((self.session.into_iter().chain(self.jar).min()? / 20).min(MAX_GRAIN))
    }
}
