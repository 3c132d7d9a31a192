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

    /// The queue as the task that serves it sees it.
    pub(super) fn serve(&self) -> Server<'_, T> {
        Server { queue: self, has_ended: false }
    }
}

/// If the serving task panics, dropping this fails those who wait, and the next caller starts a new task.
pub(super) struct Server<'a, T> {
    queue: &'a Queue<T>,
    has_ended: bool,
}

impl<T> Server<'_, T> {
    /// With `None`, the task must end.
    pub(super) fn next_group(&mut self) -> Option<Vec<T>> {
        let mut waiting = self.queue.0.lock();
        let group = waiting.take().filter(|group| !group.is_empty());
        match group {
            Some(_) => *waiting = Some(Vec::new()),
            None => self.has_ended = true,
        }
        group
    }
}

impl<T> Drop for Server<'_, T> {
    fn drop(&mut self) {
        if !self.has_ended {
            self.queue.0.lock().take();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_task_that_dies_leaves_the_queue_to_the_next_caller() {
        let queue = Queue::new();
        assert!(queue.join(1));
        let mut server = queue.serve();
        assert_eq!(server.next_group(), Some(vec![1]));
        assert!(!queue.join(2));
        drop(server);
        assert!(queue.join(3));
        assert_eq!(queue.serve().next_group(), Some(vec![3]));
    }

    #[test]
    fn a_task_that_has_ended_leaves_the_next_tasks_callers_alone() {
        let queue = Queue::new();
        let mut server = queue.serve();
        assert_eq!(server.next_group(), None);
        assert!(queue.join(1));
        drop(server);
        assert_eq!(queue.serve().next_group(), Some(vec![1]));
    }
}
