//! Callers that share a round trip.

use parking_lot::Mutex;

/// One task serves it while anybody waits. All who came during one round trip go into the next, so
/// nobody gets an answer that was asked for before they came.
pub(super) struct Queue<T>(Mutex<Option<Vec<T>>>);

impl<T> Queue<T> {
    pub(super) fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// True if nobody serves it, and so the caller must start the task that does.
    #[must_use]
    pub(super) fn join(&self, caller: T) -> bool {
        let mut waiting = self.0.lock();
        let is_first = waiting.is_none();
        waiting.get_or_insert_default().push(caller);
        is_first
    }

    /// With `None`, the task must end.
    pub(super) fn next_group(&self) -> Option<Vec<T>> {
        let mut waiting = self.0.lock();
        let group = waiting.take().filter(|group| !group.is_empty())?;
        *waiting = Some(Vec::new());
        Some(group)
    }
}
