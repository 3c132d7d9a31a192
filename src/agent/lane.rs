//! What one jar's requests under one site rule share while any of them is in flight.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use tokio::time::{Instant, timeout};

use super::shared::SharedWhileUsed;
use crate::rules::SiteRule;
use crate::store::JarName;

/// How long a login waits for the jar's requests in flight, whose cookies could disturb it.
const DRAIN_TIME: Duration = Duration::from_secs(1);

/// The lanes that are in use, by the name of their site rule and their jar.
pub(super) struct Lanes(SharedWhileUsed<(Arc<str>, JarName), Lane>);

#[derive(Default)]
pub(super) struct Lane {
    /// The jar's requests take turns here, under a rule with `one_at_a_time`.
    pub queue: Mutex<()>,
    /// The jar's pages take turns here before they compete with other jars' for a parser.
    pub parser_queue: Mutex<()>,
    /// A request holds this while it has a token that is good once.
    pub token_turn: Mutex<()>,
    /// A login holds this, and new requests wait at it.
    door: RwLock<()>,
    /// Each request holds this until the head of its response has been dealt with.
    in_flight: RwLock<()>,
    logins_ended: AtomicU64,
    writes: parking_lot::Mutex<Vec<Weak<PendingWrite>>>,
}

/// A write that is in flight, or that has been refused and may be replayed.
///
/// A servlet container saves the last request that it refused. After the login it redirects to that
/// URL, and carries the saved request out in place of the GET. The replay would then be a second.
pub(super) struct PendingWrite {
    url: String,
    refused_at: parking_lot::Mutex<Option<Instant>>,
    was_visited: AtomicBool,
}

/// Keeps new requests out of the lane until it is dropped.
pub(super) struct ClosedDoor<'a> {
    lane: &'a Lane,
    _guard: RwLockWriteGuard<'a, ()>,
}

impl Lanes {
    pub(super) fn new() -> Self {
        Self(SharedWhileUsed::new())
    }

    pub(super) fn of(&self, site: &SiteRule, jar: &JarName) -> Arc<Lane> {
        self.0.get((site.name.clone(), jar.clone()))
    }
}

impl Lane {
    /// Waits for any login to end. The request counts as in flight until the result is dropped.
    pub(super) async fn enter(&self) -> RwLockReadGuard<'_, ()> {
        let _door = self.door.read().await;
        self.in_flight.read().await
    }

    /// Holds new requests back for a login, and gives those in flight a moment to finish.
    pub(super) async fn close(&self) -> ClosedDoor<'_> {
        let guard = self.door.write().await;
        if timeout(DRAIN_TIME, self.in_flight.write()).await.is_err() {
            tracing::debug!("a login starts while a request of its jar is still in flight");
        }
        ClosedDoor { lane: self, _guard: guard }
    }

    /// A request has waited for a login if this differs before and after its wait.
    pub(super) fn logins_ended(&self) -> u64 {
        self.logins_ended.load(SeqCst)
    }

    /// The write counts as pending until the result is dropped.
    pub(super) fn add_write(&self, url: String) -> Arc<PendingWrite> {
        let write =
            Arc::new(PendingWrite { url, refused_at: None.into(), was_visited: false.into() });
        let mut writes = self.writes.lock();
        writes.retain(|earlier| earlier.strong_count() > 0);
        writes.push(Arc::downgrade(&write));
        write
    }

    /// Notes that a login's command has asked for `url`. Unlike our own steps, a command follows
    /// any redirect.
    pub(super) fn note_visit(&self, url: &str) {
        for write in self.writes.lock().iter().filter_map(Weak::upgrade) {
            if write.url == url {
                write.was_visited.store(true, SeqCst);
            }
        }
    }

    /// Returns the URLs of the writes that the origin may have saved. `displaced_at` is when we last sent a
    /// request that the origin refused, and so saved in place of any earlier one.
    pub(super) fn saved_writes(&self, displaced_at: Option<Instant>) -> Vec<String> {
        let mut urls = Vec::new();
        for write in self.writes.lock().iter().filter_map(Weak::upgrade) {
            match (*write.refused_at.lock(), displaced_at) {
                (Some(refused_at), Some(displaced_at)) if refused_at <= displaced_at => {}
                _ => urls.push(write.url.clone()),
            }
        }
        urls
    }
}

impl PendingWrite {
    /// Whether a login's command has asked for the write's URL, and so may have carried it out.
    pub(super) fn was_visited(&self) -> bool {
        self.was_visited.load(SeqCst)
    }

    pub(super) fn note_refused(&self) {
        *self.refused_at.lock() = Some(Instant::now());
    }
}

impl Drop for ClosedDoor<'_> {
    fn drop(&mut self) {
        self.lane.logins_ended.fetch_add(1, SeqCst);
    }
}
