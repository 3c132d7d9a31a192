//! Requests and their verdicts, for whoever watches. An event holds no cookie value and no query.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use serde::{Deserialize, Serialize};
use tokio::sync::broadcast;

use crate::cookie::{Cookie, Host, Receipt, Verdict};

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
    pub context: Context,
    pub cookies: Vec<Ruling>,
    pub set_cookies: Vec<Ruling>,
}

/// How a request is classed, and why.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Context {
    pub secure: bool,
    pub cross_site: bool,
    pub cross_site_evidence: Option<String>,
    pub top_level: bool,
    pub top_level_evidence: Option<String>,
}

/// A verdict in words, with the cookie that it is on.
#[derive(Serialize, Deserialize)]
pub(crate) struct Ruling {
    pub name: String,
    pub domain: String,
    pub path: Option<String>,
    pub outcome: String,
    pub reason: String,
    pub sentence: String,
    pub section: String,
}

impl Events {
    pub(crate) fn new() -> Self {
        Self { sender: broadcast::Sender::new(BACKLOG), watchers: Arc::default() }
    }

    pub(super) fn is_watched(&self) -> bool {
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

impl Ruling {
    pub(crate) fn on(cookie: &Cookie, verdict: Verdict) -> Self {
        Self::new(cookie.name(), cookie.domain(), Some(cookie.path()), verdict)
    }

    /// On the cookie called `name` that `host` offered, and then on those that it evicted.
    pub(crate) fn all(name: &[u8], host: &Host, receipt: &Receipt) -> Vec<Self> {
        let (domain, path) =
            receipt.scope.as_ref().map(|scope| (&scope.domain, &*scope.path)).unzip();
        let evicted = receipt.evicted.iter().map(|(cookie, verdict)| Self::on(cookie, *verdict));
        [Self::new(name, domain.unwrap_or(host), path, receipt.verdict)]
            .into_iter()
            .chain(evicted)
            .collect()
    }

    fn new(name: &[u8], domain: &Host, path: Option<&[u8]>, verdict: Verdict) -> Self {
        Self {
            name: String::from_utf8_lossy(name).into(),
            domain: domain.to_string(),
            path: path.map(|path| String::from_utf8_lossy(path).into()),
            outcome: verdict.outcome.code().into(),
            reason: verdict.reason.code().into(),
            sentence: verdict.reason.sentence().into(),
            section: verdict.reason.section().into(),
        }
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
