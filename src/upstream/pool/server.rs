//! Our connections to one host and port.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::ThreadId;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use super::model::{Delay, IDLE_TIMEOUT, ServerModel};
use super::needs::{Needs, Reuse};
use crate::upstream::http1::Http1;
use crate::upstream::http2::{self, Http2, Reservation};
use crate::upstream::origin::Origin;
use crate::upstream::socket::Permit;

/// How long we remember how a server behaves, after its last request.
const MEMORY: Duration = Duration::from_mins(5);

pub(in crate::upstream) struct Server {
    state: Mutex<State>,
    /// This is notified when a connection under a cap has closed, or has room again.
    has_room: Notify,
    /// Under a cap, requests wait here, and so get their connections in the order of their coming.
    queue: tokio::sync::Mutex<()>,
    /// How many connections are pooled, over all servers.
    pooled: Arc<AtomicUsize>,
}

struct State {
    /// The idle HTTP/1 connections, with the oldest first.
    idle: Vec<Pooled<Box<Http1>>>,
    /// The HTTP/2 connections, which stay here while requests use them.
    shared: Vec<Pooled<Arc<Http2>>>,
    pending_dials: Vec<PendingDial>,
    /// How many requests the server's last new connection could take at once.
    streams_per_connection: usize,
    /// How many connections are open under a site rule's cap.
    open_under_cap: usize,
    last_used: Instant,
    model: ServerModel,
}

struct Pooled<C> {
    connection: C,
    /// When the connection went idle, or when a request last started on a shared one.
    since: Instant,
    _count: PoolCount,
}

/// One connection's share in the count of all pooled ones, for as long as this lives.
struct PoolCount(Arc<AtomicUsize>);

/// A connection that is being opened, and that other requests wait for since it may speak HTTP/2.
struct PendingDial {
    origin: Origin,
    /// The value turns true if the dial succeeds. If it fails, the channel closes.
    succeeded: watch::Sender<bool>,
}

/// What a request gets from the pool.
pub(in crate::upstream) enum Checkout {
    Http1 { connection: Box<Http1>, idle_for: Duration },
    Http2(Reservation),
    Dial(Dial),
}

/// Why a request gets nothing from the pool yet.
enum Wait {
    /// Another request is opening a connection that this one may be able to share.
    ForDial(watch::Receiver<bool>),
    /// The server has all the connections that its rule allows.
    ForRoom,
}

/// Whether a request may wait for a connection that another is opening.
#[derive(Clone, Copy, PartialEq)]
enum Joining {
    Allowed,
    Forbidden,
}

/// What is left of a server after a sweep.
pub(super) enum Remains {
    Connections,
    /// There is no connection, but what we have learnt of the server is recent.
    Knowledge,
    Nothing,
}

/// The right to open a connection.
pub(in crate::upstream) struct Dial {
    server: Arc<Server>,
    /// The connection's place under the server's cap, if there is a cap.
    pub permit: Option<Permit>,
    pub offers_http2: bool,
    /// True if an idle connection was closed for this one.
    pub replaces_idle: bool,
    /// The channel of its `PendingDial`, if other requests may wait for it.
    succeeded: Option<watch::Sender<bool>>,
}

/// One connection's place under a server's cap, for as long as this lives.
struct CapSlot(Arc<Server>);

impl Server {
    pub(super) fn new(pooled: Arc<AtomicUsize>) -> Self {
        let state = State {
            idle: Vec::new(),
            shared: Vec::new(),
            pending_dials: Vec::new(),
            streams_per_connection: http2::MAX_STREAMS,
            open_under_cap: 0,
            last_used: Instant::now(),
            model: ServerModel::default(),
        };
        Self { state: Mutex::new(state), has_room: Notify::new(), queue: ().into(), pooled }
    }

    /// Returns a connection, or the right to open one. Returns `None` if the server stays at its
    /// cap for all of `max_wait`.
    pub(in crate::upstream) async fn checkout(
        self: &Arc<Self>,
        origin: &Origin,
        needs: Needs,
        max_wait: Duration,
    ) -> Option<Checkout> {
        // The waits are boxed, so that the usual request does not carry the room that they need.
        if origin.limits.max_open.is_some() {
            let in_turn = async {
                let _first_in_line = self.queue.lock().await;
                self.wait_for_checkout(origin, needs).await
            };
            return Box::pin(timeout(max_wait, in_turn)).await.ok();
        }
        if let Ok(checkout) = self.try_checkout(origin, needs, Joining::Allowed) {
            return Some(checkout);
        }
        Some(Box::pin(self.wait_for_checkout(origin, needs)).await)
    }

    async fn wait_for_checkout(self: &Arc<Self>, origin: &Origin, needs: Needs) -> Checkout {
        let mut joining = Joining::Allowed;
        loop {
            match self.try_checkout(origin, needs, joining) {
                Ok(checkout) => return checkout,
                Err(Wait::ForDial(mut dial)) => {
                    // If that dial fails, all who waited try at once, and not one timeout after another.
                    if dial.wait_for(|succeeded| *succeeded).await.is_err() {
                        joining = Joining::Forbidden;
                    }
                }
                Err(Wait::ForRoom) => self.has_room.notified().await,
            }
        }
    }

    fn try_checkout(
        self: &Arc<Self>,
        origin: &Origin,
        mut needs: Needs,
        joining: Joining,
    ) -> Result<Checkout, Wait> {
        let state = &mut *self.state.lock();
        let now = Instant::now();
        state.last_used = now;
        needs.http1 |= state.model.requires_http1(now);
        if let Some(reservation) = state.reserve_stream(origin, needs, now) {
            return Ok(Checkout::Http2(reservation));
        }
        if let Some(checkout) = state.take_idle(origin, needs.reuse, now) {
            return Ok(checkout);
        }

        let may_share = joining == Joining::Allowed
            && !needs.http1
            && !needs.alone
            && needs.reuse != Reuse::Never;
        if may_share && let Some(dial) = state.join_dial(origin) {
            return Err(Wait::ForDial(dial));
        }
        let mut permit: Option<Permit> = None;
        if let Some(cap) = origin.limits.max_open {
            if state.open_under_cap >= cap.get() {
                state.close_oldest();
                return Err(Wait::ForRoom);
            }
            state.open_under_cap += 1;
            permit = Some(Arc::new(CapSlot(self.clone())));
        }
        let mut succeeded = None;
        if may_share && state.streams_per_connection > 1 {
            let sender = watch::Sender::new(false);
            let pending = PendingDial { origin: origin.clone(), succeeded: sender.clone() };
            state.pending_dials.push(pending);
            succeeded = Some(sender);
        }
        let replaces_idle = state.model.should_replace_idle(needs.reuse, state.idle.len());
        if replaces_idle {
            state.idle.pop();
            state.model.note_replaced_idle(needs.reuse);
        }
        Ok(Checkout::Dial(Dial {
            server: self.clone(),
            permit,
            offers_http2: !needs.http1,
            replaces_idle,
            succeeded,
        }))
    }

    /// Takes back a connection that is ready for another request.
    pub(in crate::upstream) fn put(&self, connection: Box<Http1>) {
        let mut state = self.state.lock();
        // While a new connection waits for one of ours to close, this one closes.
        if !state.model.has_blocked_dial() {
            if state.idle.last().is_some_and(|other| other.connection.is_ready()) {
                state.model.note_concurrent();
            }
            state.idle.push(self.pooled(connection));
        }
        self.wake_queue(&state);
    }

    /// Notes that a stream has ended, and so has left room on its HTTP/2 connection.
    pub(in crate::upstream) fn note_room(&self) {
        self.wake_queue(&self.state.lock());
    }

    fn wake_queue(&self, state: &State) {
        if state.open_under_cap > 0 {
            self.has_room.notify_one();
        }
    }

    fn pooled<C>(&self, connection: C) -> Pooled<C> {
        self.pooled.fetch_add(1, Relaxed);
        Pooled { connection, since: Instant::now(), _count: PoolCount(self.pooled.clone()) }
    }

    /// Runs `work`, which ends with the first sign of life on a connection that was `dialled` then.
    ///
    /// A server that accepts few connections gives no such sign until one of ours closes. So while
    /// `work` waits, idle connections are closed one by one.
    pub(in crate::upstream) async fn await_accept<T>(
        &self,
        dialled: Instant,
        work: impl Future<Output = T>,
    ) -> T {
        let mut work = std::pin::pin!(work);
        let mut wait = self.state.lock().model.first_accept_wait();
        loop {
            if let Ok(result) = timeout(wait, &mut work).await {
                return result;
            }
            let mut state = self.state.lock();
            if state.model.note_silence(dialled, wait, Instant::now()) == Delay::Busy {
                continue;
            }
            if state.idle_since().is_some() {
                tracing::debug!("closing an idle connection, which may be blocking a new one");
                state.close_oldest();
                state.model.note_idle_was_blocking();
            }
            wait = ServerModel::next_accept_wait(wait);
        }
    }

    /// Notes the first sign of life on the connection that was `dialled` then.
    pub(in crate::upstream) fn note_accept(&self, dialled: Instant) {
        self.state.lock().model.note_accept(dialled, Instant::now());
    }

    /// Notes that an HTTP/1 connection has responded after it was idle for `pause`.
    pub(in crate::upstream) fn note_reuse(&self, pause: Duration) {
        self.state.lock().model.persistence.note_reuse(pause, Instant::now());
    }

    /// Notes that an HTTP/1 connection has failed a request after it was idle for `pause`.
    pub(in crate::upstream) fn note_failed_reuse(&self, pause: Duration) {
        self.state.lock().model.persistence.note_failure(pause, Instant::now());
    }

    pub(in crate::upstream) fn require_http1(&self) {
        let mut state = self.state.lock();
        state.model.note_http1_required(Instant::now());
        state.shared.clear();
    }

    /// Closes the idle connections if they might be why a new one was refused, and counts them.
    pub(in crate::upstream) fn close_blocking_connections(&self) -> usize {
        let mut state = self.state.lock();
        if state.model.is_concurrent() || state.idle.is_empty() {
            return 0;
        }
        let count = state.idle.len();
        state.idle.clear();
        state.model.note_idle_was_blocking();
        count
    }

    /// Returns when the connection that has been idle longest was last used.
    pub(super) fn idle_since(&self) -> Option<Instant> {
        self.state.lock().idle_since()
    }

    pub(super) fn close_oldest(&self) {
        self.state.lock().close_oldest();
    }

    /// Drops the connections that have closed, or have been idle too long.
    pub(super) fn sweep(&self) -> Remains {
        let state = &mut *self.state.lock();
        let now = Instant::now();
        state.idle.retain(|idle| idle.connection.is_reusable());
        state.learn_from_oldest(now);
        let limit = state.model.idle_timeout();
        state.idle.retain(|idle| now - idle.since < limit.min(idle.connection.max_idle));
        state.shared.retain(|Pooled { connection, since, .. }| {
            let has_timed_out = connection.is_idle() && now - *since >= IDLE_TIMEOUT;
            !connection.is_closed() && !has_timed_out
        });

        if !state.idle.is_empty() || !state.shared.is_empty() {
            Remains::Connections
        } else if state.model.requires_http1(now) || now - state.last_used < MEMORY {
            Remains::Knowledge
        } else {
            Remains::Nothing
        }
    }
}

impl State {
    /// Reserves a stream on a shared HTTP/2 connection, if the request may use one and one has room.
    fn reserve_stream(
        &mut self,
        origin: &Origin,
        needs: Needs,
        now: Instant,
    ) -> Option<Reservation> {
        if needs.http1 || needs.reuse == Reuse::Never {
            return None;
        }
        for shared in &mut self.shared {
            if shared.connection.origin == *origin
                && let Some(reservation) = shared.connection.try_reserve(needs.alone)
            {
                shared.since = now;
                return Some(reservation);
            }
        }
        None
    }

    /// Takes an idle HTTP/1 connection that the request may use, and drops dead ones on the way.
    fn take_idle(&mut self, origin: &Origin, reuse: Reuse, now: Instant) -> Option<Checkout> {
        match reuse {
            Reuse::Any => {}
            Reuse::Trusted => self.learn_from_oldest(now),
            Reuse::Http2 | Reuse::Never => return None,
        }
        let thread = std::thread::current().id();
        loop {
            let index = self.best_idle(origin, reuse, thread, now)?;
            let Pooled { connection, since, .. } = self.idle.remove(index);
            let idle_for = now - since;
            if connection.is_reusable() && idle_for < connection.max_idle {
                return Some(Checkout::Http1 { connection, idle_for });
            }
        }
    }

    /// Finds the connection that was used last, which the origin is least likely to have closed.
    /// Those of this `thread` come first, since any other has to wake its own.
    fn best_idle(
        &self,
        origin: &Origin,
        reuse: Reuse,
        thread: ThreadId,
        now: Instant,
    ) -> Option<usize> {
        let mut on_other_thread = None;
        for (index, idle) in self.idle.iter().enumerate().rev() {
            let is_ours = idle.connection.thread == thread;
            if !is_ours && on_other_thread.is_some() {
                continue;
            }
            let is_trusted = reuse == Reuse::Any || self.model.persistence.trusts(now - idle.since);
            if !is_trusted || idle.connection.origin != *origin {
                continue;
            }
            if is_ours {
                return Some(index);
            }
            on_other_thread = Some(index);
        }
        on_other_thread
    }

    /// Joins those that wait for a new connection to `origin`, if it is expected to have room.
    fn join_dial(&self, origin: &Origin) -> Option<watch::Receiver<bool>> {
        for dial in &self.pending_dials {
            // The request that dials needs a stream too.
            let requests = dial.succeeded.receiver_count() + 1;
            if dial.origin == *origin && requests < self.streams_per_connection {
                return Some(dial.succeeded.subscribe());
            }
        }
        None
    }

    /// Tells the model for how long the server has left our oldest idle connection open.
    fn learn_from_oldest(&mut self, now: Instant) {
        if let Some(oldest) = self.idle.first()
            && oldest.connection.is_ready()
        {
            self.model.persistence.note_open(now - oldest.since, now);
        }
    }

    fn idle_since(&self) -> Option<Instant> {
        let http2 = self.shared.iter().filter(|shared| shared.connection.is_idle());
        let http1 = self.idle.first().map(|idle| idle.since);
        http2.map(|shared| shared.since).chain(http1).min()
    }

    /// Closes the connection that has been idle longest, if any is idle.
    fn close_oldest(&mut self) {
        let Some(oldest) = self.idle_since() else { return };
        if self.idle.first().is_some_and(|idle| idle.since == oldest) {
            self.idle.remove(0);
        } else {
            self.shared.retain(|shared| shared.since != oldest || !shared.connection.is_idle());
        }
    }
}

impl Dial {
    /// Ends the dial with an HTTP/1 connection, which serves only the request that dialled.
    pub(in crate::upstream) fn finish_with_http1(self) {
        if self.offers_http2 {
            self.server.state.lock().streams_per_connection = 1;
        }
        self.succeed();
    }

    /// Ends the dial with an HTTP/2 connection, and offers that to other requests at once.
    pub(in crate::upstream) fn finish_with_http2(self, connection: &Arc<Http2>) {
        if !connection.origin.limits.no_reuse {
            let mut state = self.server.state.lock();
            state.streams_per_connection = connection.max_streams();
            state.shared.push(self.server.pooled(connection.clone()));
            self.server.wake_queue(&state);
        }
        self.succeed();
    }

    fn succeed(mut self) {
        if let Some(succeeded) = self.withdraw() {
            succeeded.send_replace(true);
        }
    }

    /// Lets no more requests join this dial. Returns the channel of those that have.
    fn withdraw(&mut self) -> Option<watch::Sender<bool>> {
        let succeeded = self.succeeded.take()?;
        let mut state = self.server.state.lock();
        state.pending_dials.retain(|dial| !dial.succeeded.same_channel(&succeeded));
        Some(succeeded)
    }
}

impl Drop for Dial {
    fn drop(&mut self) {
        self.withdraw();
    }
}

impl Drop for CapSlot {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        debug_assert!(state.open_under_cap > 0, "each slot is counted when it is made");
        state.open_under_cap -= 1;
        self.0.has_room.notify_one();
    }
}

impl Drop for PoolCount {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
