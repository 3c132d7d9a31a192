//! A queue whose callers share round trips to Redis.

use parking_lot::Mutex;

/// Callers that one task serves in groups, for as long as any is waiting.
///
/// All who come during one round trip go into the next, so nobody gets a result that was asked for
/// before they came.
pub(super) struct GroupQueue<T>(Mutex<QueueState<T>>);

enum QueueState<T> {
    /// No task serves the queue.
    Unserved,
    /// A task serves the queue, and `waiting` will be its next group.
    Served { waiting: Vec<T> },
}

/// What a caller must do after joining a queue.
#[derive(Debug, PartialEq, Eq)]
#[must_use]
pub(super) enum Joined {
    /// Nobody serves the queue, so the caller must start the task that does.
    MustStartTask,
    /// A running task will get to the caller.
    TaskIsRunning,
}

/// The serving task's hold on a queue.
///
/// If the task panics, dropping this fails the waiting callers, and the next caller starts a new
/// task.
pub(super) struct ServedQueue<'a, T> {
    queue: &'a GroupQueue<T>,
    has_ended: bool,
}

impl<T> GroupQueue<T> {
    pub(super) fn new() -> Self {
        Self(Mutex::new(QueueState::Unserved))
    }

    pub(super) fn join(&self, caller: T) -> Joined {
        let mut state = self.0.lock();
        match &mut *state {
            QueueState::Served { waiting } => {
                waiting.push(caller);
                Joined::TaskIsRunning
            }
            QueueState::Unserved => {
                // Others usually follow, and `vec![caller]` would have to grow for the first of them.
                let mut waiting = Vec::with_capacity(4);
                waiting.push(caller);
                *state = QueueState::Served { waiting };
                Joined::MustStartTask
            }
        }
    }

    pub(super) fn serve(&self) -> ServedQueue<'_, T> {
        ServedQueue { queue: self, has_ended: false }
    }
}

impl<T> ServedQueue<'_, T> {
    /// Takes all the callers that are waiting. If there are none, the task must end.
    pub(super) fn next_group(&mut self) -> Option<Vec<T>> {
        let mut state = self.queue.0.lock();
        if let QueueState::Served { waiting } = &mut *state
            && !waiting.is_empty()
        {
            return Some(std::mem::take(waiting));
        }
        *state = QueueState::Unserved;
        self.has_ended = true;
        None
    }
}

impl<T> Drop for ServedQueue<'_, T> {
    fn drop(&mut self) {
        // After a regular end, the queue may already belong to the next task.
        if !self.has_ended {
            *self.queue.0.lock() = QueueState::Unserved;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_task_that_dies_leaves_the_queue_to_the_next_caller() {
        let queue = GroupQueue::new();
        assert_eq!(queue.join(1), Joined::MustStartTask);
        let mut served = queue.serve();
        assert_eq!(served.next_group(), Some(vec![1]));
        assert_eq!(queue.join(2), Joined::TaskIsRunning);
        drop(served);
        assert_eq!(queue.join(3), Joined::MustStartTask);
        assert_eq!(queue.serve().next_group(), Some(vec![3]));
    }

    #[test]
    fn a_task_that_has_ended_leaves_the_next_tasks_callers_alone() {
        let queue = GroupQueue::new();
        let mut served = queue.serve();
        assert_eq!(served.next_group(), None);
        assert_eq!(queue.join(1), Joined::MustStartTask);
        drop(served);
        assert_eq!(queue.serve().next_group(), Some(vec![1]));
    }
}
