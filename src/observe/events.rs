//! Hands events to the watchers and to the history.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::SystemTime;

use parking_lot::Mutex;
use tokio::sync::broadcast;

use super::event::{ChangeEvent, Event, EventId, RequestEvent};
use super::history::{Exchange, History};
use crate::cookie::Timestamp;

/// How far a watcher may fall behind before it misses events.
const BACKLOG: usize = 1024;

/// The hub that events are published to. All clones are the same hub.
#[derive(Clone)]
pub(crate) struct Events {
    sender: broadcast::Sender<Arc<Event>>,
    /// How many watchers there are. `sender` knows this too, but takes a lock to tell.
    watchers: Arc<AtomicUsize>,
    last_id: Arc<AtomicU64>,
    history: Option<Arc<Mutex<History>>>,
}

/// A subscription to every event that is published after [`Events::watch`].
pub(crate) struct Watcher {
    receiver: broadcast::Receiver<Arc<Event>>,
    watchers: Arc<AtomicUsize>,
}

impl Events {
    /// Makes a hub whose history keeps `history` exchanges. With 0 there is no history.
    pub(crate) fn new(history: usize) -> Self {
        Self {
            sender: broadcast::Sender::new(BACKLOG),
            watchers: Arc::default(),
            last_id: Arc::default(),
            history: (history > 0).then(|| Arc::new(History::new(history).into())),
        }
    }

    /// True if a watcher or the history wants events. If not, events need not be made.
    pub(crate) fn is_watched(&self) -> bool {
        self.has_history() || self.watchers.load(SeqCst) > 0
    }

    pub(crate) fn next_id(&self) -> EventId {
        self.last_id.fetch_add(1, SeqCst) + 1
    }

    /// Moves this process's ids to a range of their own, for a process that hands its events to a
    /// server. They then differ from the ids of the server and of other such processes, and still fit
    /// a JavaScript number.
    pub(crate) fn use_own_id_range(&self) {
        self.last_id.store(u64::from(std::process::id()) * 1_000_000_000, SeqCst);
    }

    /// Hands `event` to the history and the watchers. It never waits: a slow watcher loses the oldest
    /// events.
    pub(crate) fn publish(&self, event: Event) {
        if let Some(history) = &self.history {
            history.lock().add(&event);
        }
        self.sender.send(Arc::new(event)).ok();
    }

    /// Publishes a [`ChangeEvent`]. `sentence` may name cookies, but must hold no value.
    pub(crate) fn publish_change(&self, jar: Option<&str>, command: &str, sentence: String) {
        self.publish(Event::Change(ChangeEvent {
            time: Timestamp::from(SystemTime::now()).rfc3339(),
            jar: jar.map(Into::into),
            command: command.into(),
            sentence,
        }));
    }

    pub(crate) fn has_history(&self) -> bool {
        self.history.is_some()
    }

    /// Copies the exchanges whose first request `is_wanted`. Returns `None` if there is no history.
    pub(crate) fn history(
        &self,
        is_wanted: impl Fn(&RequestEvent) -> bool,
    ) -> Option<Vec<Exchange>> {
        let history = self.history.as_ref()?.lock();
        Some(history.exchanges().filter(|exchange| is_wanted(&exchange.request)).cloned().collect())
    }

    pub(crate) fn clear_history(&self) {
        if let Some(history) = &self.history {
            history.lock().clear();
        }
    }

    pub(crate) fn watch(&self) -> Watcher {
        self.watchers.fetch_add(1, SeqCst);
        Watcher { receiver: self.sender.subscribe(), watchers: self.watchers.clone() }
    }
}

impl Watcher {
    /// Waits for the next event. A watcher that fell too far behind first gets [`Event::Missed`].
    pub(crate) async fn next(&mut self) -> Option<Arc<Event>> {
        match self.receiver.recv().await {
            Ok(event) => Some(event),
            Err(broadcast::error::RecvError::Lagged(count)) => {
                Some(Arc::new(Event::Missed { count }))
            }
            Err(broadcast::error::RecvError::Closed) => None,
        }
    }

    /// True if an event is waiting to be read.
    pub(crate) fn is_behind(&self) -> bool {
        !self.receiver.is_empty()
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.watchers.fetch_sub(1, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_slow_watcher_is_told_what_it_missed() {
        let events = Events::new(0);
        assert!(!events.is_watched());
        let mut watcher = events.watch();
        assert!(events.clone().is_watched());
        for _ in 0..BACKLOG + 7 {
            events.publish(Event::Request(Box::default()));
        }
        assert!(matches!(*watcher.next().await.unwrap(), Event::Missed { count: 7 }));
        assert!(matches!(*watcher.next().await.unwrap(), Event::Request(_)));
        drop(watcher);
        assert!(!events.is_watched());
    }
}
