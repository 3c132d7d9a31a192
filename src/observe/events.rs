//! Requests and their verdicts, for whoever watches. An event holds no cookie value and no query.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use serde::{Deserialize, Serialize};
use tokio::sync::broadcast;

use super::login::LoginEvent;
use super::verdict::{ContextView, VerdictView};

/// How far a watcher may fall behind before it misses events.
const BACKLOG: usize = 1024;

#[derive(Clone)]
pub(crate) struct Events {
    sender: broadcast::Sender<Arc<Event>>,
    /// `sender` knows this too, but takes a lock to tell.
    watchers: Arc<AtomicUsize>,
}

pub(crate) struct Watcher {
    receiver: broadcast::Receiver<Arc<Event>>,
    watchers: Arc<AtomicUsize>,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(crate) enum Event {
    Request(Box<RequestEvent>),
    Login(Box<LoginEvent>),
    Missed { count: u64 },
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct RequestEvent {
    pub time: String,
    pub jar: String,
    pub client: String,
    /// `client`, `login`, `replay` or `redirect`.
    pub cause: String,
    pub method: String,
    pub url: String,
    pub status: u16,
    pub error: Option<String>,
    pub duration_ms: f64,
    /// The site rule that matched.
    #[serde(default)]
    pub rule: Option<String>,
    /// The names of the tokens that were added.
    #[serde(default)]
    pub tokens: Vec<String>,
    pub context: ContextView,
    pub cookies: Vec<VerdictView>,
    pub set_cookies: Vec<VerdictView>,
}

impl Event {
    pub(crate) fn jar(&self) -> Option<&str> {
        match self {
            Self::Request(request) => Some(&request.jar),
            Self::Login(login) => Some(&login.jar),
            Self::Missed { .. } => None,
        }
    }
}

impl Events {
    pub(crate) fn new() -> Self {
        Self { sender: broadcast::Sender::new(BACKLOG), watchers: Arc::default() }
    }

    pub(crate) fn is_watched(&self) -> bool {
        self.watchers.load(SeqCst) > 0
    }

    /// It never waits: a slow watcher loses the oldest events.
    pub(crate) fn publish(&self, event: Event) {
        self.sender.send(Arc::new(event)).ok();
    }

    pub(crate) fn watch(&self) -> Watcher {
        self.watchers.fetch_add(1, SeqCst);
        Watcher { receiver: self.sender.subscribe(), watchers: self.watchers.clone() }
    }
}

impl Watcher {
    pub(crate) async fn next(&mut self) -> Option<Arc<Event>> {
        match self.receiver.recv().await {
            Ok(event) => Some(event),
            Err(broadcast::error::RecvError::Lagged(count)) => {
                Some(Arc::new(Event::Missed { count }))
            }
            Err(broadcast::error::RecvError::Closed) => None,
        }
    }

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
        let events = Events::new();
        assert!(!events.is_watched());
        let mut watcher = events.watch();
        assert!(events.clone().is_watched());
        (0..BACKLOG + 7).for_each(|_| events.publish(Event::Request(Box::default())));
        assert!(matches!(*watcher.next().await.unwrap(), Event::Missed { count: 7 }));
        assert!(matches!(*watcher.next().await.unwrap(), Event::Request(_)));
        drop(watcher);
        assert!(!events.is_watched());
    }
}
