//! Speaking HTTP with one client, whichever way it came in.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use http::header::CONNECTION;
use http::{HeaderValue, Request, Response, Version};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::body::Body;
use super::client_stream::{Activity, ClientStream};
use super::failure::Failure;
use super::limits::{MAX_STREAMS, Seat};
use super::login::Attempt;
use super::tunnel::Tunnel;
use super::{Admission, Proxy, Reverse, forward};
use crate::upstream::{PrivatePool, Upload, UpstreamError, expects_continue};
use crate::wire::{
    HEADER_TABLE_SIZE, Http2Stream, MAX_HEAD_BYTES, MAX_HEADERS, PREFACE_LENGTH, Stream,
};

/// How long an HTTP/2 client may take to answer a ping.
const PING_PATIENCE: Duration = Duration::from_secs(30);
/// What one upload can have us hold. The connection's window fits every stream's, so that stalled
/// uploads cannot block the others.
const STREAM_WINDOW: u32 = 256 << 10;
/// Streams that a client may reset before we have seen them, or may make us reset.
const MAX_RESETS: usize = MAX_STREAMS as usize;

/// One client connection, or one tunnel inside it.
pub(super) struct Client {
    pub proxy: Arc<Proxy>,
    pub address: IpAddr,
    pub private_pool: Arc<PrivatePool>,
    pub seat: Arc<Seat>,
    pub door: Door,
    /// The login that its requests are part of.
    pub login: Option<Arc<Attempt>>,
    /// In place of the proxy's, on the port of a login's command.
    pub own_admission: Option<Arc<Admission>>,
    was_answered: AtomicBool,
    /// Waiting on a token locks it at every poll. One of our own keeps that uncontended.
    stopping: CancellationToken,
    /// Has `stopping` end the connection at once, with no answer.
    hangs_up: AtomicBool,
}

/// How requests arrive, which decides who is asking and for what origin.
pub(super) enum Door {
    Forward,
    Tunnel(Tunnel),
    /// With the address that the client connected to.
    Reverse(Arc<Reverse>, SocketAddr),
}

impl Client {
    /// A client of the forward listener.
    pub(super) fn new(proxy: Arc<Proxy>, address: IpAddr, seat: Seat) -> Self {
        let (seat, private_pool) = (Arc::new(seat), Arc::default());
        Self {
            was_answered: false.into(),
            stopping: proxy.stopping.child_token(),
            hangs_up: false.into(),
            proxy,
            address,
            seat,
            private_pool,
            door: Door::Forward,
            login: None,
            own_admission: None,
        }
    }

    /// The same connection, for other requests.
    pub(super) fn through(&self, door: Door, login: Option<Arc<Attempt>>) -> Self {
        let (proxy, seat, own_admission) =
            (self.proxy.clone(), self.seat.clone(), self.own_admission.clone());
        Self {
            was_answered: false.into(),
            stopping: proxy.stopping.child_token(),
            hangs_up: false.into(),
            proxy,
            address: self.address,
            seat,
            private_pool: Arc::default(),
            door,
            login,
            own_admission,
        }
    }

    /// Whether the client is using its connection again.
    pub(super) fn is_kept_alive(&self) -> bool {
        self.was_answered.load(Relaxed)
    }

    pub(super) fn admission(&self) -> Arc<Admission> {
        self.own_admission.clone().unwrap_or_else(|| self.proxy.admission.get())
    }

    /// Serves the connection on a task of its own.
    pub(super) fn serve(self, stream: Stream, http2: bool) {
        let tasks = self.proxy.tasks.clone();
        if http2 {
            tasks.spawn(Arc::new(self).serve_http2(stream));
        } else {
            tasks.spawn(Arc::new(self).serve_http1(stream));
        }
    }

    async fn serve_http1(self: Arc<Self>, stream: Stream) {
        let activity = Arc::new(Activity::default());
        let stream = TokioIo::new(ClientStream::new(stream, activity.clone(), &self.proxy.limits));
        let client = self.clone();
        let service = service_fn(move |request| client.clone().start(request, &activity));
        let connection = http1::Builder::new()
            .preserve_header_case(true)
            .title_case_headers(true)
            .auto_date_header(false)
            .half_close(true)
            .max_headers(MAX_HEADERS)
            .max_buf_size(MAX_HEAD_BYTES as usize)
            .header_read_timeout(None)
            .serve_connection(stream, service)
            .with_upgrades();
        self.drive(connection, std::future::pending(), |connection| connection.graceful_shutdown())
            .await;
    }

    async fn serve_http2(self: Arc<Self>, mut stream: Stream) {
        // None of hyper's timers runs until it has the preface.
        let preface = async {
            while stream.ahead().len() < PREFACE_LENGTH
                && matches!(stream.look_ahead().await, Ok(1..))
            {}
        };
        let preface = tokio::time::timeout(self.proxy.limits.head_time, preface);
        if self.proxy.stopping.run_until_cancelled(preface).await != Some(Ok(())) {
            return;
        }
        let (activity, idle_time) = (Arc::new(Activity::default()), self.proxy.limits.idle_time);
        let (client, shared) = (self.clone(), activity.clone());
        let service = service_fn(move |request| client.clone().start(request, &shared));
        let connection = http2::Builder::new(TokioExecutor::new())
            .auto_date_header(false)
            .max_header_list_size(MAX_HEAD_BYTES)
            .header_table_size(HEADER_TABLE_SIZE)
            .max_concurrent_streams(MAX_STREAMS)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS)
            .max_pending_accept_reset_streams(MAX_RESETS)
            .max_local_error_reset_streams(MAX_RESETS)
            .timer(TokioTimer::new())
            .keep_alive_interval(idle_time)
            .keep_alive_timeout(PING_PATIENCE)
            .serve_connection(TokioIo::new(Http2Stream::new(stream)), service);
        self.drive(connection, activity.idle_for(idle_time), |connection| {
            connection.graceful_shutdown()
        })
        .await;
    }

    /// Runs a connection to its end. It has it `wind_down` when it is `idle`, or the proxy stops.
    async fn drive<C: Future<Output = hyper::Result<()>>>(
        &self,
        connection: C,
        idle: impl Future<Output = ()>,
        wind_down: impl FnOnce(Pin<&mut C>),
    ) {
        let mut connection = pin!(connection);
        let result = tokio::select! {
            biased;
            result = &mut connection => result,
            _ = self.stopping.run_until_cancelled(idle) => {
                if self.hangs_up.load(Relaxed) {
                    return;
                }
                wind_down(connection.as_mut());
                connection.await
            }
        };
        if let Err(error) = result {
            tracing::debug!(client = %self.address, "connection ended: {error}");
        }
    }

    fn start(self: Arc<Self>, request: Request<Incoming>, activity: &Arc<Activity>) -> Answer {
        let turn = activity.begin(request.version());
        let tasks = self.proxy.tasks.clone();
        let future = Box::pin(async move {
            let start = Instant::now();
            let waits =
                request.version() == Version::HTTP_11 && expects_continue(request.headers());
            let request = request.map(Upload::new);
            // Held until there is an answer, since to throw it away is to ask for it.
            let awaited = waits.then(|| request.body().clone());
            let result = match &self.door {
                // Each request holds a reference, even once its client has cancelled it.
                _ if Arc::strong_count(&self) > 2 * MAX_STREAMS as usize + 2 => {
                    Err(Failure::TooManyAbandoned)
                }
                Door::Forward => forward::handle(&self, request).await,
                Door::Reverse(reverse, local) => {
                    Box::pin(reverse.handle(&self, *local, request)).await
                }
                Door::Tunnel(tunnel) => tunnel.handle(&self, request).await,
            };
            result.as_ref().err().into_iter().for_each(|failure| self.report(failure));
            let mut response = match result {
                Ok(response) => response,
                // Going direct, it would see the connection close, and decide for itself what to do.
                Err(Failure::Upstream(_, UpstreamError::Stale)) if turn.is_alone() => {
                    self.hangs_up.store(true, Relaxed);
                    self.stopping.cancel();
                    return None;
                }
                Err(failure) => failure.response().map(Body::own),
            };
            // There is no telling whether its next bytes would be that body or a new request.
            if awaited.is_some_and(|upload| upload.is_unwanted()) {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            self.was_answered.store(true, Relaxed);
            self.proxy.stats.count_response(response.status(), start.elapsed());
            Some(response.map(|body| body.during(turn)))
        });
        Answer { future: Some(future), tasks }
    }

    pub(super) fn report(&self, failure: &Failure) {
        self.proxy.report(self.address, failure);
    }
}

/// The answer to one request. If the client goes away it carries on in the background, since the
/// origin may be about to rotate a cookie. With no response it stays pending.
struct Answer {
    future: Option<BoxFuture<'static, Option<Response<Body>>>>,
    tasks: TaskTracker,
}

impl Future for Answer {
    type Output = Result<Response<Body>, Infallible>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(mut future) = self.future.take() else { return Poll::Pending };
        let poll = future.as_mut().poll(cx);
        self.future = poll.is_pending().then_some(future);
        std::task::ready!(poll).map_or(Poll::Pending, |response| Poll::Ready(Ok(response)))
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        if let Some(future) = self.future.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            self.tasks.spawn_on(async { drop(future.await) }, &runtime);
        }
    }
}
