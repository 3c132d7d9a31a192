//! Speaking HTTP with one client, whichever way it came in.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::{Context, Poll, ready};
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

use super::activity::{Activity, Exchange};
use super::body::Body;
use super::client_stream::ClientStream;
use crate::access::{Limits, MAX_STREAMS};
use crate::agent::{ClientPresence, FetchError};
use crate::listen::client::Client;
use crate::listen::failure::Failure;
use crate::upstream::{Upload, UpstreamError};
use crate::wire::{
    HEADER_TABLE_SIZE, Http2Stream, HttpVersion, MAX_HEAD_BYTES, MAX_HEADERS, PREFACE_LENGTH,
    Stream,
};

/// How long an HTTP/2 client may take to answer a ping.
const PING_TIMEOUT: Duration = Duration::from_secs(30);
/// How many bytes of one upload we may have to hold. The connection's window fits every stream's, so that stalled
/// uploads cannot block the others.
const STREAM_WINDOW: u32 = 256 << 10;
/// How many streams a client may reset before we have seen them, or may make us reset.
const MAX_RESETS: usize = MAX_STREAMS as usize;
/// How many requests of one connection may await their responses. An HTTP/2 client can cancel a
/// request and start another, and the cancelled one still goes on.
const MAX_IN_FLIGHT: usize = 2 * MAX_STREAMS as usize;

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
    activity: Arc<Activity>,
    /// The requests that await their responses, including those that the client has cancelled.
    requests_in_flight: AtomicUsize,
    /// The server's tasks. Each request clones this, and an `Arc` of our own keeps that uncontended.
    tasks: Arc<TaskTracker>,
    /// A child of the server's token. Each poll locks a token, so one of our own is uncontended.
    stopping: CancellationToken,
    /// True if `stopping` is to end the connection at once, with no response.
    hangs_up: AtomicBool,
}

/// Serves the connection on a task of its own.
pub(crate) fn serve_http(
    client: Client,
    handler: impl Handler,
    stream: Stream,
    version: HttpVersion,
) {
    let tasks = client.server.tasks.clone();
    let connection = Arc::new(Connection {
        handler: Box::new(handler),
        limits: client.server.limits,
        activity: Activity::new(),
        requests_in_flight: AtomicUsize::new(0),
        tasks: tasks.clone().into(),
        stopping: client.server.stopping.child_token(),
        hangs_up: false.into(),
        client,
    });
    match version {
        HttpVersion::Http1 => tasks.spawn(connection.serve_http1(stream)),
        HttpVersion::Http2 => tasks.spawn(connection.serve_http2(stream)),
    };
}

impl Connection {
    async fn serve_http1(self: Arc<Self>, stream: Stream) {
        let stream = TokioIo::new(ClientStream::new(stream, self.activity.clone(), &self.limits));
        let this = self.clone();
        let service = service_fn(move |request| this.clone().start(request));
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
        // `ClientStream` ends an idle HTTP/1 connection itself.
        let never_idle = std::future::pending();
        self.drive(connection, never_idle, |connection| connection.graceful_shutdown()).await;
    }

    async fn serve_http2(self: Arc<Self>, mut stream: Stream) {
        // None of hyper's timers runs until it has the preface.
        let preface = tokio::time::timeout(self.limits.head_timeout, await_preface(&mut stream));
        if self.stopping.run_until_cancelled(preface).await != Some(Ok(())) {
            return;
        }
        let idle_timeout = self.limits.idle_timeout;
        let this = self.clone();
        let service = service_fn(move |request| this.clone().start(request));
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
            .keep_alive_interval(idle_timeout)
            .keep_alive_timeout(PING_TIMEOUT)
            .serve_connection(TokioIo::new(Http2Stream::new(stream)), service);
        let idle = self.activity.idle_for(idle_timeout);
        self.drive(connection, idle, |connection| connection.graceful_shutdown()).await;
    }

    /// Runs hyper's `connection` to its end. Once it is `idle` or the proxy stops, `wind_down` tells
    /// hyper to finish the requests in hand and take no more.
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

    /// Starts on a request that hyper has parsed.
    fn start(self: Arc<Self>, request: Request<Incoming>) -> ResponseFuture {
        let exchange = self.activity.begin_exchange(request.version());
        let (mut head, body) = request.into_parts();
        // A write that waits for a login must not be sent once its client has given up on it.
        let mut presence = None;
        if !head.method.is_safe() {
            let client = self.activity.watch_client(head.version);
            head.extensions.insert(client.clone());
            presence = Some(client);
        }
        let tasks = self.tasks.clone();
        // The head is large, and would be copied into each future that it passes through.
        let work = Box::pin(self.respond(Box::new(head), Upload::new(body), exchange));
        ResponseFuture { work: Some(work), tasks, presence }
    }

    async fn respond(
        self: Arc<Self>,
        head: Box<request::Parts>,
        upload: Upload,
        exchange: Exchange,
    ) -> RequestEnd {
        let start = Instant::now();
        // A body that is dropped gets read and thrown away, which would ask the client for it. So
        // one that the client is holding back stays with us until there is a response.
        let mut held_back_body = None;
        if head.version == Version::HTTP_11 && upload.is_awaited(&head.headers) {
            held_back_body = Some(upload.clone());
        }

        let others_in_flight = self.requests_in_flight.fetch_add(1, Relaxed);
        let result = if others_in_flight < MAX_IN_FLIGHT {
            self.handler.handle(&self.client, head, upload).await
        } else {
            Err(Failure::TooManyAbandoned)
        };
        self.requests_in_flight.fetch_sub(1, Relaxed);

        let observers = &self.client.agent.observers;
        let mut response = match result {
            Ok(response) => response,
            Err(failure) => {
                failure.report(observers, self.client.address);
                if is_told_by_hanging_up(&failure, &exchange) {
                    self.hangs_up.store(true, Relaxed);
                    self.stopping.cancel();
                    return RequestEnd::HangUp;
                }
                failure.response().map(Body::own)
            }
        };
        // There is no telling whether the client's next bytes would be that body or a new request.
        if held_back_body.is_some_and(Upload::ends_unread) {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        self.client.note_response();
        observers.stats.count_response(response.status(), start.elapsed());
        RequestEnd::Respond(response.map(|body| body.during(exchange)))
    }
}

/// Waits until the client has sent as many bytes as HTTP/2's preface has, or has closed.
async fn await_preface(stream: &mut Stream) {
    while stream.ahead().len() < PREFACE_LENGTH {
        if let Ok(0) | Err(_) = stream.look_ahead().await {
            return;
        }
    }
}

/// Whether the client should see its connection close, in place of a response.
fn is_told_by_hanging_up(failure: &Failure, exchange: &Exchange) -> bool {
    match failure {
        // Going direct, the client would see the connection close, and decide for itself what to do.
        Failure::Fetch(FetchError::Upstream(_, UpstreamError::Stale)) => exchange.is_alone(),
        Failure::Fetch(FetchError::FaultDrop(_)) => true,
        _ => false,
    }
}

/// How a request ends for its client.
enum RequestEnd {
    Respond(Response<Body>),
    /// The connection is being closed, with no response.
    HangUp,
}

/// The work on one request, as hyper polls it.
///
/// If the client goes away, hyper drops this and the work goes on in a task of its own, since the
/// origin may be about to rotate a cookie.
struct ResponseFuture {
    /// `None` once the work is done.
    work: Option<BoxFuture<'static, RequestEnd>>,
    tasks: Arc<TaskTracker>,
    presence: Option<ClientPresence>,
}

impl Future for ResponseFuture {
    type Output = Result<Response<Body>, Infallible>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(work) = &mut self.work else { return Poll::Pending };
        let outcome = ready!(work.as_mut().poll(cx));
        self.work = None;
        match outcome {
            RequestEnd::Respond(response) => Poll::Ready(Ok(response)),
            // hyper is told nothing. `Connection::drive` is about to drop the whole connection.
            RequestEnd::HangUp => Poll::Pending,
        }
    }
}

impl Drop for ResponseFuture {
    fn drop(&mut self) {
        let Some(work) = self.work.take() else { return };
        // There is no runtime while the process exits, and work that has panicked cannot go on.
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        if std::thread::panicking() {
            return;
        }
        tracing::debug!("a client has left before its response, and the request goes on");
        if let Some(presence) = &self.presence {
            presence.note_left();
        }
        self.tasks.spawn_on(async { drop(work.await) }, &runtime);
    }
}
