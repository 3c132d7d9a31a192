//! Our connections to one host and port, and what they have shown of the server there.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use super::persistence::Persistence;
use crate::upstream::http1::Http1;
use crate::upstream::http2::{self, Http2, Reservation};
use crate::upstream::origin::Origin;
use crate::upstream::socket::Permit;

const IDLE_TIME: Duration = Duration::from_mins(1);
/// For a server that may take one connection at a time, where ours keeps other programs out.
const LONE_IDLE_TIME: Duration = Duration::from_secs(4);
/// How long HTTP_1_1_REQUIRED holds.
const HTTP1_TIME: Duration = Duration::from_hours(1);
/// Bounds on how long a new connection waits before we suspect that ours are in its way.
const MIN_PATIENCE: Duration = Duration::from_millis(100);
const MAX_PATIENCE: Duration = Duration::from_secs(2);
/// After this many idle connections were closed for want of trust, one stays open to earn it.
const PASSED_OVER: u32 = 16;

pub(super) type HostAndPort = (Arc<str>, u16);

pub(in crate::upstream) struct Server {
    state: Mutex<State>,
    /// A connection has closed or has room again.
    changed: Notify,
    /// Under a cap, requests get their connections in the order of their coming.
    queue: tokio::sync::Mutex<()>,
    /// The pooled connections of all servers.
    pooled: Arc<AtomicUsize>,
}

struct State {
    /// The oldest first.
    idle: Vec<Pooled<Box<Http1>>>,
    shared: Vec<Pooled<Arc<Http2>>>,
    /// New connections that may turn out to serve several requests. Each has those that wait for it.
    dials: Vec<(Origin, watch::Sender<bool>)>,
    /// How many requests its last connection could take at once.
    streams: usize,
    http1_until: Option<Instant>,
    persistence: Persistence,
    passed_over: u32,
    /// Whether it has been seen to serve two connections at once.
    is_concurrent: bool,
    /// The least time that a new connection took to show a sign of life.
    quickest: Duration,
    /// When a connection was dialled that seems to be waiting for one of ours to close.
    starved: Option<Instant>,
    last_accepted: Option<Instant>,
    /// Connections under a cap.
    open: usize,
    used: Instant,
}

struct Pooled<C> {
    connection: C,
    since: Instant,
    _count: Count,
}

struct Count(Arc<AtomicUsize>);

/// What a request asks of its connection.
#[derive(Clone, Copy)]
pub(in crate::upstream) struct Needs {
    pub http1: bool,
    /// Over HTTP/2, no other request may share it.
    pub alone: bool,
    pub reuse: Reuse,
}

/// Which used connections will do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::upstream) enum Reuse {
    Any,
    /// HTTP/2, or HTTP/1 that there is reason to trust.
    Trusted,
    Http2,
    Never,
}

pub(in crate::upstream) enum Checkout {
    /// With how long it was idle.
    Http1(Box<Http1>, Duration),
    Http2(Reservation),
    Dial(Dial),
}

enum Wait {
    /// Another request is dialling. The value turns true if that succeeds.
    Join(watch::Receiver<bool>),
    /// The server has all the connections that its rule allows.
    Full,
}

/// The right to open a connection.
pub(in crate::upstream) struct Dial {
    server: Arc<Server>,
    pub permit: Option<Permit>,
    pub offers_http2: bool,
    /// Whether a connection of ours was closed for it.
    pub displaces: bool,
    joined: Option<watch::Sender<bool>>,
}

/// One connection under a server's cap.
struct Open(Arc<Server>);

impl Server {
    pub(in crate::upstream) fn new(pooled: Arc<AtomicUsize>) -> Self {
        let state = State {
            idle: Vec::new(),
            shared: Vec::new(),
            dials: Vec::new(),
            streams: http2::MAX_STREAMS,
            http1_until: None,
            persistence: Persistence::default(),
            passed_over: 0,
            is_concurrent: false,
            quickest: Duration::MAX,
            starved: None,
            last_accepted: None,
            open: 0,
            used: Instant::now(),
        };
        Self { state: Mutex::new(state), changed: Notify::new(), queue: ().into(), pooled }
    }

    /// `None` if the server stays at its cap for all of `patience`.
    pub(in crate::upstream) async fn checkout(
        self: &Arc<Self>,
        origin: &Origin,
        needs: Needs,
        patience: Duration,
    ) -> Option<Checkout> {
        let is_capped = origin.limits.max_open.is_some();
        if !is_capped && let Ok(checkout) = self.try_checkout(origin, needs, true) {
            return Some(checkout);
        }
        let wait = async {
            let _first_in_line = if is_capped { Some(self.queue.lock().await) } else { None };
            let mut may_join = true;
            loop {
                match self.try_checkout(origin, needs, may_join) {
                    Ok(checkout) => return checkout,
                    // If it failed, they all try at once, and not one time-out after another.
                    Err(Wait::Join(mut dial)) => may_join = dial.wait_for(|ok| *ok).await.is_ok(),
                    Err(Wait::Full) => self.changed.notified().await,
                }
            }
        };
        // Boxed, so that the usual request does not carry the room that it needs.
        Box::pin(timeout(if is_capped { patience } else { Duration::MAX }, wait)).await.ok()
    }

    /// With `may_join`, requests that start together wait for one new connection.
    fn try_checkout(
        self: &Arc<Self>,
        origin: &Origin,
        mut needs: Needs,
        may_join: bool,
    ) -> Result<Checkout, Wait> {
        let state = &mut *self.state.lock();
        needs.http1 |= state.http1_until.is_some();
        let now = Instant::now();
        state.used = now;
        if !needs.http1 && needs.reuse != Reuse::Never {
            for pooled in state.shared.iter_mut().filter(|it| it.connection.origin == *origin) {
                if let Some(reservation) = pooled.connection.try_reserve(needs.alone) {
                    pooled.since = now;
                    return Ok(Checkout::Http2(reservation));
                }
            }
        }
        if let Some((connection, pause)) = state.take_idle(origin, needs.reuse, now) {
            return Ok(Checkout::Http1(connection, pause));
        }
        let may_share = may_join && !needs.http1 && !needs.alone && needs.reuse != Reuse::Never;
        let has_room = |dial: &watch::Sender<bool>| dial.receiver_count() + 1 < state.streams;
        if may_share
            && let Some((_, dial)) =
                state.dials.iter().find(|it| it.0 == *origin && has_room(&it.1))
        {
            return Err(Wait::Join(dial.subscribe()));
        }
        if origin.limits.max_open.is_some_and(|cap| state.open >= cap.get()) {
            state.close_oldest();
            return Err(Wait::Full);
        }
        let joined = (may_share && state.streams > 1).then(|| watch::Sender::new(false));
        state.dials.extend(joined.clone().map(|dial| (origin.clone(), dial)));
        let permit = origin.limits.max_open.map(|_| {
            state.open += 1;
            Arc::new(Open(self.clone())) as Permit
        });
        let displaces = state.make_way(needs.reuse);
        let offers_http2 = !needs.http1;
        Ok(Checkout::Dial(Dial { server: self.clone(), permit, offers_http2, displaces, joined }))
    }

    /// Takes back a connection that is ready for another request.
    pub(in crate::upstream) fn put(&self, connection: Box<Http1>) {
        let mut state = self.state.lock();
        if state.starved.is_none() {
            state.is_concurrent |= state.idle.last().is_some_and(|it| it.connection.is_ready());
            state.idle.push(self.pooled(connection));
        }
        self.notify(&state);
    }

    /// A stream has ended.
    pub(in crate::upstream) fn note_room(&self) {
        self.notify(&self.state.lock());
    }

    fn notify(&self, state: &State) {
        if state.open > 0 {
            self.changed.notify_one();
        }
    }

    fn pooled<C>(&self, connection: C) -> Pooled<C> {
        self.pooled.fetch_add(1, Relaxed);
        Pooled { connection, since: Instant::now(), _count: Count(self.pooled.clone()) }
    }

    /// Runs `work`, which ends with the first sign of life on a connection that was `dialled` then.
    /// A server that takes few connections gives none until one of ours closes, so that is tried.
    pub(in crate::upstream) async fn unless_starved<T>(
        &self,
        dialled: Instant,
        work: impl Future<Output = T>,
    ) -> T {
        let mut work = std::pin::pin!(work);
        let quickest = self.state.lock().quickest;
        let usual = if quickest == Duration::MAX { Duration::ZERO } else { 2 * quickest };
        let mut patience = usual.clamp(MIN_PATIENCE, MAX_PATIENCE);
        loop {
            if let Ok(result) = timeout(patience, &mut work).await {
                return result;
            }
            let mut state = self.state.lock();
            // A server that keeps taking other new connections is only busy.
            if state.last_accepted.is_some_and(|time| time.elapsed() < patience) {
                continue;
            }
            state.starved = state.starved.max(Some(dialled));
            if state.close_oldest() {
                state.passed_over = 0;
            }
            patience = MAX_PATIENCE.min(patience * 3 / 2);
        }
    }

    /// A connection that was `dialled` then has shown its first sign of life.
    pub(in crate::upstream) fn note_alive(&self, dialled: Instant) {
        let mut state = self.state.lock();
        state.quickest = state.quickest.min(dialled.elapsed());
        state.last_accepted = Some(Instant::now());
        // Servers accept in order, so no earlier connection is still waiting.
        state.starved.take_if(|starved| *starved <= dialled);
    }

    /// How a used HTTP/1 connection did with a request, after `pause`.
    pub(in crate::upstream) fn note_reuse(&self, pause: Duration, was_answered: bool) {
        let persistence = &mut self.state.lock().persistence;
        if was_answered { persistence.note_reuse(pause) } else { persistence.note_failure(pause) }
    }

    pub(in crate::upstream) fn require_http1(&self) {
        let mut state = self.state.lock();
        state.http1_until = Some(Instant::now() + HTTP1_TIME);
        state.shared.clear();
    }

    /// Closes the idle connections, if they might keep a new one out. True if there were any.
    pub(in crate::upstream) fn clear_the_way(&self) -> bool {
        let mut state = self.state.lock();
        let is_in_the_way = !state.is_concurrent && !state.idle.is_empty();
        if is_in_the_way {
            state.idle.clear();
            state.passed_over = 0;
        }
        is_in_the_way
    }

    /// When its longest-idle connection was last used.
    pub(in crate::upstream) fn oldest(&self) -> Option<Instant> {
        self.state.lock().oldest()
    }

    pub(in crate::upstream) fn close_oldest(&self) {
        self.state.lock().close_oldest();
    }

    /// Closes what has been idle too long. Returns whether anything is worth keeping; with
    /// `is_crowded`, only connections are.
    pub(in crate::upstream) fn sweep(&self, is_crowded: bool) -> bool {
        let state = &mut *self.state.lock();
        let now = Instant::now();
        state.idle.retain(|it| it.connection.is_reusable());
        state.note_survivor(now);
        let limit = if state.is_concurrent { IDLE_TIME } else { LONE_IDLE_TIME };
        state.idle.retain(|it| now - it.since < limit.min(it.connection.max_idle));
        state.shared.retain(|it| {
            !it.connection.is_closed() && (now - it.since < IDLE_TIME || !it.connection.is_idle())
        });
        state.http1_until.take_if(|end| *end <= now);
        let is_known = state.http1_until.is_some() || now - state.used < 5 * IDLE_TIME;
        !state.idle.is_empty() || !state.shared.is_empty() || (is_known && !is_crowded)
    }
}

impl State {
    /// The connection used last, which the origin is least likely to have closed. Those of this
    /// thread come first.
    fn take_idle(
        &mut self,
        origin: &Origin,
        reuse: Reuse,
        now: Instant,
    ) -> Option<(Box<Http1>, Duration)> {
        if reuse == Reuse::Trusted {
            self.note_survivor(now);
        } else if reuse != Reuse::Any {
            return None;
        }
        let thread = std::thread::current().id();
        loop {
            let fits = |it: &Pooled<Box<Http1>>| {
                it.connection.origin == *origin
                    && (reuse == Reuse::Any || self.persistence.trusts(now - it.since))
            };
            let near = self.idle.iter().rposition(|it| it.connection.thread == thread && fits(it));
            let index = near.or_else(|| self.idle.iter().rposition(fits))?;
            let pause = now - self.idle[index].since;
            let connection = self.idle.remove(index).connection;
            if connection.is_reusable() && pause < connection.max_idle {
                return Some((connection, pause));
            }
        }
    }

    fn note_survivor(&mut self, now: Instant) {
        if let Some(oldest) = self.idle.first().filter(|it| it.connection.is_ready()) {
            self.persistence.note_open(now - oldest.since);
        }
    }

    /// A request that passes over the idle connections has its own take the place of one. So they
    /// do not pile up, and a device that takes one at a time is free. True if one was closed.
    fn make_way(&mut self, reuse: Reuse) -> bool {
        let spared = usize::from(self.is_concurrent || self.passed_over >= PASSED_OVER);
        let displaces = reuse != Reuse::Any && self.idle.len() > spared;
        if displaces {
            self.idle.pop();
            self.passed_over = self.passed_over.saturating_add(u32::from(reuse == Reuse::Trusted));
        }
        displaces
    }

    fn oldest(&self) -> Option<Instant> {
        let shared = self.shared.iter().filter(|it| it.connection.is_idle()).map(|it| it.since);
        shared.chain(self.idle.first().map(|it| it.since)).min()
    }

    /// False if none is idle.
    fn close_oldest(&mut self) -> bool {
        let Some(oldest) = self.oldest() else { return false };
        if self.idle.first().is_some_and(|it| it.since == oldest) {
            self.idle.remove(0);
        } else {
            self.shared.retain(|it| it.since != oldest || !it.connection.is_idle());
        }
        true
    }
}

impl Dial {
    pub(in crate::upstream) fn yields_http1(self) {
        if self.offers_http2 {
            self.server.state.lock().streams = 1;
        }
        self.succeed();
    }

    /// Offers the connection to other requests at once.
    pub(in crate::upstream) fn yields_http2(self, connection: &Arc<Http2>) {
        if !connection.origin.limits.no_reuse {
            let mut state = self.server.state.lock();
            state.streams = connection.max_streams();
            state.shared.push(self.server.pooled(connection.clone()));
            self.server.notify(&state);
        }
        self.succeed();
    }

    fn succeed(mut self) {
        if let Some(joined) = self.withdraw() {
            joined.send_replace(true);
        }
    }

    fn withdraw(&mut self) -> Option<watch::Sender<bool>> {
        let joined = self.joined.take()?;
        self.server.state.lock().dials.retain(|(_, dial)| !dial.same_channel(&joined));
        Some(joined)
    }
}

impl Drop for Dial {
    fn drop(&mut self) {
        self.withdraw();
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.0.state.lock().open -= 1;
        self.0.changed.notify_one();
    }
}

impl Drop for Count {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
