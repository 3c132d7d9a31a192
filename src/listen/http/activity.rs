//! What a client's connection is doing. The code that responds writes it down here, and the code
//! that enforces time limits reads it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};
use std::time::Duration;

use http::Version;
use tokio::time::sleep;

use crate::agent::ClientPresence;

/// Where the current exchange of an HTTP/1 connection stands.
///
/// The exchanges of HTTP/2 overlap, so there it only tells whether one has begun since it was `Idle`.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(super) enum Phase {
    /// No request is in hand, so whatever hyper writes is its own refusal of one.
    Idle,
    /// A request is waiting for its response.
    Waiting,
    /// The response's body is on its way.
    Streaming,
    /// The response is complete, but may still be in hyper's buffer.
    Finished,
    /// The body broke off, and only a reset can tell this client so.
    Cut,
}

pub(super) struct Activity {
    phase: AtomicU8,
    open_exchanges: AtomicUsize,
    /// True if the request in hand could change something, so that it matters if its client leaves.
    is_client_watched: AtomicBool,
    pub client: ClientPresence,
}

/// One exchange on the connection. To drop it marks the response as complete.
pub(super) struct Exchange {
    activity: Arc<Activity>,
    version: Version,
}

impl Activity {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self {
            phase: AtomicU8::new(Phase::Idle as u8),
            open_exchanges: AtomicUsize::new(0),
            is_client_watched: AtomicBool::new(false),
            client: ClientPresence::default(),
        })
    }

    pub(super) fn begin_exchange(self: &Arc<Self>, version: Version) -> Exchange {
        self.set(Phase::Waiting);
        self.open_exchanges.fetch_add(1, Relaxed);
        self.is_client_watched.store(false, Relaxed);
        Exchange { activity: self.clone(), version }
    }

    /// Starts to watch whether the client of the request in hand leaves.
    pub(super) fn watch_client(&self, version: Version) -> ClientPresence {
        // An HTTP/2 client leaves one request at a time, by resetting its stream.
        if version == Version::HTTP_2 {
            return ClientPresence::default();
        }
        self.is_client_watched.store(true, Relaxed);
        self.client.clone()
    }

    pub(super) fn is_client_watched(&self) -> bool {
        self.is_client_watched.load(Relaxed)
    }

    /// Waits until an HTTP/2 connection has had no exchange for one to two `period`s.
    pub(super) async fn idle_for(&self, period: Duration) {
        loop {
            sleep(period).await;
            if self.open_exchanges.load(Relaxed) > 0 {
                continue;
            }
            if self.is(Phase::Idle) {
                return;
            }
            // A new exchange would change this again before the next look.
            self.set(Phase::Idle);
        }
    }

    pub(super) fn is(&self, phase: Phase) -> bool {
        self.phase.load(Relaxed) == phase as u8
    }

    /// Goes to the phase `to`, but only from the phase `from`.
    pub(super) fn advance(&self, from: Phase, to: Phase) {
        if self.is(from) {
            self.set(to);
        }
    }

    fn set(&self, phase: Phase) {
        self.phase.store(phase as u8, Relaxed);
    }
}

impl Exchange {
    pub(super) fn note_response(&self) {
        self.activity.advance(Phase::Waiting, Phase::Streaming);
    }

    /// Notes that the response's body has broken off. Later versions than HTTP/1.0 show that in
    /// their framing.
    pub(super) fn note_cut(&self) {
        if self.version == Version::HTTP_10 {
            self.activity.advance(Phase::Streaming, Phase::Cut);
        }
    }

    /// Whether the connection has no other exchange.
    pub(super) fn is_alone(&self) -> bool {
        self.version != Version::HTTP_2 || self.activity.open_exchanges.load(Relaxed) == 1
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let were_open = self.activity.open_exchanges.fetch_sub(1, Relaxed);
        debug_assert!(were_open > 0, "each exchange is counted when it begins");
        self.activity.advance(Phase::Streaming, Phase::Finished);
    }
}
