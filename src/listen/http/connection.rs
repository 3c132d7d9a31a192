//! Speaking HTTP with one client, whichever way it came in.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use http::header::CONNECTION;
use http::{HeaderValue, Request, Response, Version, request};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::body::Body;
use super::client_stream::{Activity, ClientStream};
use crate::access::{Limits, MAX_STREAMS};
use crate::agent::{ClientPresence, FetchError};
use crate::listen::client::Client;
use crate::listen::failure::Failure;
use crate::upstream::{Upload, UpstreamError};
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

/// A way in. It decides who is asking, and for what origin.
pub(crate) trait Handler: Send + Sync + 'static {
    fn handle<'a>(
        &'a self,
        client: &'a Client,
        head: Box<request::Parts>,
        upload: Upload,
    ) -> BoxFuture<'a, Result<Response<Body>, Failure>>;
}

struct Connection {
    client: Client,
    handler: Box<dyn Handler>,
    limits: Limits,
    /// Each request takes a reference. An `Arc` of our own keeps that count uncontended.
    tasks: Arc<TaskTracker>,
    /// Waiting on a token locks it at every poll. One of our own keeps that uncontended.
    stopping: CancellationToken,
    /// Has `stopping` end the connection at once, with no answer.
    hangs_up: AtomicBool,
}

/// Serves the connection on a task of its own.
pub(crate) fn serve_http(client: Client, handler: impl Handler, stream: Stream, http2: bool) {
    let tasks = client.server.tasks.clone();
    let connection = Arc::new(Connection {
        handler: Box::new(handler),
        limits: client.server.limits,
        tasks: tasks.clone().into(),
        stopping: client.server.stopping.child_token(),
        hangs_up: false.into(),
        client,
    });
    if http2 {
        tasks.spawn(connection.serve_http2(stream));
    } else {
        tasks.spawn(connection.serve_http1(stream));
    }
}

impl Connection {
    async fn serve_http1(self: Arc<Self>, stream: Stream) {
        let activity = Arc::new(Activity::default());
        let stream = TokioIo::new(ClientStream::new(stream, activity.clone(), &self.limits));
        let this = self.clone();
        let service = service_fn(move |request| this.clone().start(request, &activity));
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
        let preface = tokio::time::timeout(self.limits.head_time, preface);
        if self.stopping.run_until_cancelled(preface).await != Some(Ok(())) {
            return;
        }
        let activity = Arc::new(Activity::default());
        let idle_time = self.limits.idle_time;
        let this = self.clone();
        let shared = activity.clone();
        let service = service_fn(move |request| this.clone().start(request, &shared));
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
            tracing::debug!(client = %self.client.address, "connection ended: {error}");
        }
    }

    fn start(self: Arc<Self>, request: Request<Incoming>, activity: &Arc<Activity>) -> Answer {
        let exchange = activity.begin(request.version());
        let tasks = self.tasks.clone();
        let (mut head, body) = request.into_parts();
        // A write that waits for a login must not be sent once its client has given up on it.
        let presence = (!head.method.is_safe()).then(|| activity.watch_client(head.version));
        if let Some(presence) = &presence {
            head.extensions.insert(presence.clone());
        }
        // It is large, and would be copied into each future that it passes through.
        let head = Box::new(head);
        let upload = Upload::new(body);
        let future = Box::pin(async move {
            let start = Instant::now();
            let waits = head.version == Version::HTTP_11 && upload.is_awaited(&head.headers);
            // Held until there is an answer, since to throw it away is to ask for it.
            let awaited = waits.then(|| upload.clone());
            let observers = &self.client.agent.observers;
            // Each request holds a reference, even once its client has cancelled it.
            let result = match Arc::strong_count(&self) > 2 * MAX_STREAMS as usize + 2 {
                true => Err(Failure::TooManyAbandoned),
                false => self.handler.handle(&self.client, head, upload).await,
            };
            if let Err(failure) = &result {
                failure.report(observers, self.client.address);
            }
            let mut response = match result {
                Ok(response) => response,
                Err(failure) if is_told_by_hanging_up(&failure, exchange.is_alone()) => {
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
            self.client.note_answer();
            observers.stats.count_response(response.status(), start.elapsed());
            Some(response.map(|body| body.during(exchange)))
        });
        Answer { future: Some(future), tasks, presence }
    }
}

/// Whether the client should see its connection close, in place of a response.
fn is_told_by_hanging_up(failure: &Failure, is_alone_on_connection: bool) -> bool {
    match failure {
        // Going direct, it would see the connection close, and decide for itself what to do.
        Failure::Fetch(FetchError::Upstream(_, UpstreamError::Stale)) => is_alone_on_connection,
        Failure::Fetch(FetchError::FaultDrop(_)) => true,
        _ => false,
    }
}

/// The answer to one request. If the client goes away it carries on in the background, since the
/// origin may be about to rotate a cookie. With no response it stays pending.
struct Answer {
    future: Option<BoxFuture<'static, Option<Response<Body>>>>,
    tasks: Arc<TaskTracker>,
    presence: Option<ClientPresence>,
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
            if let Some(presence) = &self.presence {
                presence.note_left();
            }
            self.tasks.spawn_on(async { drop(future.await) }, &runtime);
        }
    }
}
