//! One HTTP/2 connection to an origin, which many users share.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::client::SendRequest;
use h2::{Ping, PingPong, Reason, RecvStream, SendStream};
use http::header::{AUTHORIZATION, CONNECTION, CONTENT_LENGTH, COOKIE, HOST};
use http::uri::{self, Authority, Uri};
use http::{HeaderMap, HeaderValue, Method, Request, Response, Version, request};
use hyper::body::Body;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, ReadBuf};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::error::UpstreamError;
use super::origin::{Origin, Scheme};
use super::upload::{Upload, UploadBody};
use crate::wire::{MAX_HEAD_BYTES, Stream};

/// The most requests at once on one connection. Further requests open another connection.
pub(super) const MAX_STREAMS: usize = 100;
/// How much of a response we buffer for a slow client. The connection's window fits every stream's,
/// so that no client can stall the others.
const STREAM_WINDOW: u32 = 1 << 20;
/// How much of a request's body we keep for a retry. An origin opens no window for a stream that it
/// has not begun, so this covers any refusal by one whose first window is the usual 1 MiB or less.
const MAX_BUFFERED_BODY: usize = 2 << 20;

/// After this much silence, a connection that has work is pinged.
const QUIET_TIME: Duration = Duration::from_secs(1);
/// How long a ping may take, beyond a few round trips, before other connections are preferred.
const BASE_PING_TIMEOUT: Duration = Duration::from_millis(500);
/// The most pings between two responses. gRPC servers close a connection that sends more.
const MAX_PINGS: u8 = 2;

// The usual servers accept a head within these three limits. Past them, nginx and HAProxy close the
// connection, with every other request on it.
const SAFE_FIELD_BYTES: usize = 4000;
const SAFE_HEAD_BYTES: usize = 8000;
const SAFE_FIELD_COUNT: usize = 64;
/// A larger body, if the origin leaves it unread, could use up the connection's window.
const SAFE_BODY_BYTES: u64 = 64 << 10;
/// Node refuses more than 128 fields, so past this many, several cookies share a field.
const MAX_FIELDS: usize = 100;

/// An open HTTP/2 connection. A task of its own does the reading and writing.
pub(super) struct Http2 {
    pub origin: Origin,
    sender: Mutex<SendRequest<Bytes>>,
    ping_pong: Mutex<Option<PingPong>>,
    ping_timeout: Duration,
    liveness: Arc<Liveness>,
    /// The sum of the weights of the connection's reservations.
    load: AtomicUsize,
}

/// The right to send one request on a connection.
pub(super) struct Reservation {
    pub connection: Arc<Http2>,
    /// One, or `MAX_STREAMS` for a request that must have the connection to itself.
    weight: usize,
    /// The task that sends the request's body, if that could not be sent at once.
    pub upload: Option<AbortOnDropHandle<()>>,
}

/// What tells whether the origin is still there. The connection and its `WatchedStream` share it.
struct Liveness {
    state: Mutex<LivenessState>,
    /// Notified by the first read after a ping.
    read_after_ping: Notify,
}

struct LivenessState {
    last_read: Instant,
    /// When a ping went out, if nothing has arrived since.
    pending_ping: Option<Instant>,
    pings_since_response: u8,
    /// True if the connection has failed a request or a ping, and takes no more requests.
    is_retired: bool,
    /// The TLS fault behind the last failed read. h2 keeps such an error only as text.
    tls_failure: Option<UpstreamError>,
}

/// The result of `Http2::probe`.
#[derive(PartialEq)]
enum Probe {
    /// The origin has sent something lately, or we may not ping it again.
    PresumedAlive,
    /// Nothing arrived in time after a ping. The connection is now retired.
    Silent,
}

/// A stream that records each read in a `Liveness`.
struct WatchedStream {
    stream: Stream,
    liveness: Arc<Liveness>,
}

impl Http2 {
    /// Starts HTTP/2 on `stream`, and waits until the origin has said how many streams it takes.
    ///
    /// `dial_time` is how long the connection took to open, which is a few round trips.
    pub(super) async fn handshake(
        stream: Stream,
        origin: Origin,
        dial_time: Duration,
    ) -> Result<Arc<Self>, UpstreamError> {
        let liveness = Arc::new(Liveness::new());
        let (sender, mut driver) = h2::client::Builder::new()
            .enable_push(false)
            .initial_max_send_streams(0)
            .max_header_list_size(MAX_HEAD_BYTES)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS as u32)
            .handshake(WatchedStream { stream, liveness: liveness.clone() })
            .await
            .map_err(|error| liveness.explain(&error))?;
        // The limit on streams is zero until the driver has read the origin's SETTINGS frame.
        poll_fn(|cx| match Pin::new(&mut driver).poll(cx) {
            Poll::Ready(Ok(())) => Poll::Ready(Err(UpstreamError::NotSent)),
            Poll::Ready(Err(error)) => Poll::Ready(Err(liveness.explain(&error))),
            Poll::Pending if sender.current_max_send_streams() > 0 => Poll::Ready(Ok(())),
            Poll::Pending => Poll::Pending,
        })
        .await?;
        let ping_pong = Mutex::new(driver.ping_pong());
        tokio::spawn(driver);
        Ok(Arc::new(Self {
            origin,
            sender: Mutex::new(sender),
            ping_pong,
            ping_timeout: BASE_PING_TIMEOUT + 2 * dial_time.min(QUIET_TIME),
            liveness,
            load: AtomicUsize::new(0),
        }))
    }

    pub(super) fn max_streams(&self) -> usize {
        self.sender.lock().current_max_send_streams().min(MAX_STREAMS)
    }

    pub(super) fn is_idle(&self) -> bool {
        self.load.load(Relaxed) == 0
    }

    /// True if the connection will never take another request.
    pub(super) fn is_closed(&self) -> bool {
        self.liveness.state.lock().is_retired || self.failure().is_some()
    }

    /// Returns the error that has ended the whole connection, if one has.
    fn failure(&self) -> Option<h2::Error> {
        match self.sender.lock().poll_ready(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Err(error)) => Some(error),
            _ => None,
        }
    }

    /// True if the connection is known to be alive, or a ping can still find out.
    fn is_responsive(&self) -> bool {
        let state = self.liveness.state.lock();
        match state.pending_ping {
            Some(sent_at) => sent_at.elapsed() < self.ping_timeout,
            None => {
                state.pings_since_response < MAX_PINGS || state.last_read.elapsed() < QUIET_TIME
            }
        }
    }

    /// Reserves a stream if there is room. With `alone`, no other request may share the connection.
    ///
    /// The caller holds the pool's lock, so nobody can take the room between the check and the claim.
    pub(super) fn try_reserve(self: &Arc<Self>, alone: bool) -> Option<Reservation> {
        let max_load = if alone { self.max_streams().min(1) } else { self.max_streams() };
        if self.load.load(Relaxed) >= max_load || !self.is_responsive() || self.is_closed() {
            return None;
        }
        Some(self.reserve(alone))
    }

    /// Reserves a stream without checking for room, as on a new connection.
    pub(super) fn reserve(self: &Arc<Self>, alone: bool) -> Reservation {
        let weight = if alone { MAX_STREAMS } else { 1 };
        self.load.fetch_add(weight, Relaxed);
        Reservation { connection: self.clone(), weight, upload: None }
    }

    /// Stops the connection from taking new requests. Those in flight go on.
    pub(super) fn retire(&self) {
        self.liveness.state.lock().is_retired = true;
    }

    /// Pings the origin if the connection has been quiet, and waits up to `limit` for any bytes.
    async fn probe(&self, limit: Duration) -> Probe {
        // This comes before the ping, so that a quick reply cannot be missed.
        let next_read = self.liveness.read_after_ping.notified();
        {
            let mut state = self.liveness.state.lock();
            if state.pending_ping.is_none() {
                if state.last_read.elapsed() < QUIET_TIME || state.pings_since_response >= MAX_PINGS
                {
                    return Probe::PresumedAlive;
                }
                state.pings_since_response += 1;
                state.pending_ping = Some(Instant::now());
                self.send_ping();
            }
        }
        if timeout(limit, next_read).await.is_ok() {
            return Probe::PresumedAlive;
        }
        tracing::debug!(origin = %self.origin, "no reply to a ping; retiring the connection");
        self.retire();
        Probe::Silent
    }

    fn send_ping(&self) {
        if let Some(ping_pong) = &mut *self.ping_pong.lock() {
            // h2 sends no ping until the last one's reply has been collected.
            let _last_pong = ping_pong.poll_pong(&mut Context::from_waker(Waker::noop()));
            ping_pong.send_ping(Ping::opaque()).ok();
        }
    }

    /// Explains why h2 would not start a request.
    fn explain_unsent(&self, error: &h2::Error) -> UpstreamError {
        match self.failure() {
            Some(failure) if failure.reason() == Some(Reason::HTTP_1_1_REQUIRED) => {
                (&failure).into()
            }
            Some(_) => UpstreamError::NotSent,
            None => UpstreamError::Unsendable(error.to_string()),
        }
    }

    /// Explains why a request that was sent got no response.
    fn explain_no_response(&self, error: &h2::Error) -> UpstreamError {
        match self.failure().and_then(|failure| failure.reason()) {
            // To a stream that the origin took and then left, h2 only says "broken pipe".
            Some(code) if error.is_io() => UpstreamError::Closed(format!("GOAWAY {code:?}")),
            _ => self.liveness.explain(error),
        }
    }
}

impl Reservation {
    /// Sends a request, and waits for the head of its response.
    ///
    /// A request that `may_repeat` goes at once, and fails if the connection turns out to be dead.
    /// Any other request has one chance, so a quiet connection is pinged first.
    pub(super) async fn send(
        &mut self,
        head: &request::Parts,
        upload: &Upload,
        may_repeat: bool,
    ) -> Result<Response<RecvStream>, UpstreamError> {
        let connection = &*self.connection;
        if !may_repeat && connection.probe(connection.ping_timeout).await == Probe::Silent {
            return Err(UpstreamError::NotSent);
        }
        upload.buffer_up_to(MAX_BUFFERED_BODY);
        let mut body = upload.body();
        let has_body = !body.has_ended();
        let request = to_http2_request(head, has_body, connection.origin.scheme)?;
        let mut sender = connection.sender.lock().clone();
        let (response, mut stream) = sender
            .send_request(request, !has_body)
            .map_err(|error| connection.explain_unsent(&error))?;
        drop(sender);

        if has_body {
            // Most bodies are small and here already. One poll sends them, and they need no task.
            let first_poll = poll_fn(|cx| Poll::Ready(poll_send_body(&mut body, &mut stream, cx)));
            if first_poll.await.is_pending() {
                let send_rest = poll_fn(move |cx| poll_send_body(&mut body, &mut stream, cx));
                self.upload = Some(AbortOnDropHandle::new(tokio::spawn(send_rest)));
            }
        }

        let mut response = pin!(response);
        let result = match timeout(QUIET_TIME, &mut response).await {
            Ok(result) => result,
            // The origin is slow or the connection is dead. A ping tells which.
            Err(_elapsed) => tokio::select! {
                biased;
                result = &mut response => result,
                probe = connection.probe(QUIET_TIME + connection.ping_timeout) => {
                    if probe == Probe::Silent && may_repeat {
                        return Err(UpstreamError::Closed("it did not answer a ping".into()));
                    }
                    response.await
                }
            },
        };
        connection.liveness.state.lock().pings_since_response = 0;
        result.map_err(|error| connection.explain_no_response(&error))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.connection.load.fetch_sub(self.weight, Relaxed);
    }
}

/// True if the request is so large that the origin might fail other requests on its connection.
pub(super) fn needs_own_connection(head: &request::Parts, upload: &Upload) -> bool {
    let target_bytes = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
    let mut size = HeadSize { total_bytes: target_bytes, largest_value: target_bytes, fields: 0 };
    for (name, value) in &head.headers {
        if name == COOKIE {
            // Each cookie will be a field of its own.
            for cookie in value.as_bytes().split(|&byte| byte == b';') {
                size.add_field(name.as_str(), cookie);
            }
        } else {
            size.add_field(name.as_str(), value.as_bytes());
        }
    }
    size.largest_value > SAFE_FIELD_BYTES
        || size.total_bytes > SAFE_HEAD_BYTES
        || size.fields > SAFE_FIELD_COUNT
        || upload.length().is_some_and(|length| length > SAFE_BODY_BYTES)
}

/// The size of a request's head, as an HTTP/2 server measures it.
struct HeadSize {
    total_bytes: usize,
    largest_value: usize,
    fields: usize,
}

impl HeadSize {
    fn add_field(&mut self, name: &str, value: &[u8]) {
        // RFC 9113 §6.5.2 counts 32 more bytes for each field.
        self.total_bytes += name.len() + value.len() + 32;
        self.largest_value = self.largest_value.max(value.len());
        self.fields += 1;
    }
}

/// Converts a head in the form of HTTP/1 to one for h2, with the Host header as its authority.
fn to_http2_request(
    head: &request::Parts,
    has_body: bool,
    scheme: Scheme,
) -> Result<Request<()>, UpstreamError> {
    let mut parts = head.uri.clone().into_parts();
    parts.scheme =
        Some(if scheme == Scheme::Https { uri::Scheme::HTTPS } else { uri::Scheme::HTTP });
    parts.authority =
        head.headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let mut request = Request::new(());
    *request.uri_mut() =
        Uri::from_parts(parts).map_err(|error| UpstreamError::Unsendable(error.to_string()))?;
    *request.method_mut() = head.method.clone();
    *request.version_mut() = Version::HTTP_2;

    let headers = request.headers_mut();
    headers.reserve(head.headers.len());
    for (name, value) in &head.headers {
        match *name {
            HOST | CONNECTION => {}
            COOKIE => add_cookies(headers, value, MAX_FIELDS.saturating_sub(head.headers.len())),
            AUTHORIZATION => {
                headers.append(name, sensitive(value.clone()));
            }
            _ => {
                headers.append(name, value.clone());
            }
        }
    }
    if !has_body && matches!(head.method, Method::POST | Method::PUT | Method::PATCH) {
        headers.entry(CONTENT_LENGTH).or_insert(HeaderValue::from_static("0"));
    }
    Ok(request)
}

/// Splits a Cookie header into a field for each cookie (RFC 9113 §8.2.3).
///
/// After `spare_fields` fields, the remaining cookies are packed into as few as is safe.
fn add_cookies(headers: &mut HeaderMap, header: &HeaderValue, spare_fields: usize) {
    const SEPARATOR: &[u8] = b"; ";
    let bytes = Bytes::copy_from_slice(header.as_bytes());
    let mut fields: Vec<std::ops::Range<usize>> = Vec::new();
    let mut start = 0;
    for end in memchr::memmem::find_iter(&bytes, SEPARATOR).chain([bytes.len()]) {
        if fields.len() > spare_fields
            && let Some(last) = fields.last_mut()
            && end - last.start <= SAFE_FIELD_BYTES
        {
            last.end = end;
        } else {
            fields.push(start..end);
        }
        start = end + SEPARATOR.len();
    }
    for field in fields {
        if let Ok(value) = HeaderValue::from_maybe_shared(bytes.slice(field)) {
            headers.append(COOKIE, sensitive(value));
        }
    }
}

/// Keeps a value out of the connection's compression table.
///
/// Users share the connection, and one could otherwise guess another's secrets from the size of
/// requests (RFC 7541 §7.1).
fn sensitive(mut value: HeaderValue) -> HeaderValue {
    value.set_sensitive(true);
    value
}

/// Sends a request's body, and reads more of it only when the origin has room for more.
///
/// It is ready when the body has been sent or has failed. The response's future reports a failure.
fn poll_send_body(
    body: &mut UploadBody,
    stream: &mut SendStream<Bytes>,
    cx: &mut Context<'_>,
) -> Poll<()> {
    loop {
        if stream.poll_reset(cx).is_ready() {
            return Poll::Ready(());
        }
        stream.reserve_capacity(1);
        while stream.capacity() == 0 && !body.has_ended() {
            let Some(Ok(_capacity)) = ready!(stream.poll_capacity(cx)) else {
                return Poll::Ready(());
            };
        }
        // A client that pauses must not hold on to a part of the connection's window.
        stream.reserve_capacity(0);
        let frame = match ready!(Pin::new(&mut *body).poll_frame(cx)) {
            Some(Ok(frame)) => frame,
            Some(Err(_)) => {
                stream.send_reset(Reason::CANCEL);
                return Poll::Ready(());
            }
            None => {
                stream.send_data(Bytes::new(), true).ok();
                return Poll::Ready(());
            }
        };
        match frame.into_data() {
            Ok(data) => {
                let is_last = body.has_ended();
                let sent = stream.send_data(data, is_last);
                if is_last || sent.is_err() {
                    return Poll::Ready(());
                }
            }
            Err(trailers) => {
                stream.send_trailers(trailers.into_trailers().unwrap_or_default()).ok();
                return Poll::Ready(());
            }
        }
    }
}

impl Liveness {
    fn new() -> Self {
        let state = LivenessState {
            last_read: Instant::now(),
            pending_ping: None,
            pings_since_response: 0,
            is_retired: false,
            tls_failure: None,
        };
        Self { state: Mutex::new(state), read_after_ping: Notify::new() }
    }

    /// Converts an error of h2, preferring the TLS fault that caused it if there was one.
    fn explain(&self, error: &h2::Error) -> UpstreamError {
        self.state.lock().tls_failure.take().unwrap_or_else(|| error.into())
    }
}

impl AsyncRead for WatchedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let result = ready!(Pin::new(&mut self.stream).poll_read(cx, buffer));
        let mut state = self.liveness.state.lock();
        state.last_read = Instant::now();
        if let Err(error) = &result {
            state.tls_failure = UpstreamError::from_tls(error);
        }
        if state.pending_ping.is_some() {
            state.pending_ping = None;
            self.liveness.read_after_ping.notify_waiters();
        }
        Poll::Ready(result)
    }
}

crate::wire::forward_writes!(WatchedStream, stream);
