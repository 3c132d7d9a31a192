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

/// Requests at once on one connection. More open another.
pub(super) const MAX_STREAMS: usize = 100;
/// What a slow reader can have us hold. The connection's window fits every stream's, so that no
/// reader can stall the others.
const STREAM_WINDOW: u32 = 1 << 20;
/// An origin opens no window for a stream that it has not begun. So this much of a body covers any
/// refusal by one whose first window is the usual 1 MiB or less.
const MAX_KEPT: usize = 2 << 20;

/// After this much silence, a connection that has work is pinged.
const QUIET: Duration = Duration::from_secs(1);
/// With a few round trips, how long a ping may take before other connections are preferred.
const PING_PATIENCE: Duration = Duration::from_millis(500);
/// gRPC servers close a connection that pings more often than this between two answers.
const MAX_PINGS: u8 = 2;

/// Within these, the usual servers take a head. Past them, nginx and HAProxy close the connection.
const SAFE_FIELD: usize = 4000;
const SAFE_HEAD: usize = 8000;
const SAFE_FIELDS: usize = 64;
/// Node refuses more than 128 fields, so cookies past this many share theirs.
const MAX_FIELDS: usize = 100;
/// A larger body, left unread, could use up the connection's window.
const SAFE_BODY: u64 = 64 << 10;

pub(super) struct Http2 {
    pub origin: Origin,
    sender: Mutex<SendRequest<Bytes>>,
    ping_pong: Mutex<Option<PingPong>>,
    ping_patience: Duration,
    liveness: Arc<Liveness>,
    /// The weight of its reservations.
    load: AtomicUsize,
}

/// The right to one stream, and the task that sends its body.
pub(super) struct Reservation {
    pub connection: Arc<Http2>,
    weight: usize,
    pub upload: Option<AbortOnDropHandle<()>>,
}

struct Liveness {
    state: Mutex<Heard>,
    heard: Notify,
}

struct Heard {
    last: Instant,
    /// When a ping went out, if nothing has arrived since.
    pinged: Option<Instant>,
    /// Since the last response.
    pings: u8,
    /// It has failed a request, and takes no more.
    is_retired: bool,
    /// What TLS made of the last read, which h2 keeps only as text.
    tls_failure: Option<UpstreamError>,
}

/// A stream that notes when it has been read from.
struct Watched(Stream, Arc<Liveness>);

impl Http2 {
    /// It is ready once the origin has said how many streams it takes.
    pub(super) async fn handshake(
        stream: Stream,
        origin: Origin,
        dial_time: Duration,
    ) -> Result<Arc<Self>, UpstreamError> {
        let last = Instant::now();
        let state = Heard { last, pinged: None, pings: 0, is_retired: false, tls_failure: None };
        let liveness = Arc::new(Liveness { state: Mutex::new(state), heard: Notify::new() });
        let (sender, mut driver) = h2::client::Builder::new()
            .enable_push(false)
            .initial_max_send_streams(0)
            .max_header_list_size(MAX_HEAD_BYTES)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS as u32)
            .handshake(Watched(stream, liveness.clone()))
            .await
            .map_err(|error| liveness.explain(&error))?;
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
            ping_patience: PING_PATIENCE + 2 * dial_time.min(QUIET),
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

    /// Whether it will never take another request.
    pub(super) fn is_closed(&self) -> bool {
        self.liveness.state.lock().is_retired || self.failure().is_some()
    }

    fn failure(&self) -> Option<h2::Error> {
        match self.sender.lock().poll_ready(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Err(error)) => Some(error),
            _ => None,
        }
    }

    /// Whether it is known to be alive, or a ping can still find out.
    fn is_responsive(&self) -> bool {
        let heard = self.liveness.state.lock();
        match heard.pinged {
            Some(pinged) => pinged.elapsed() < self.ping_patience,
            None => heard.pings < MAX_PINGS || heard.last.elapsed() < QUIET,
        }
    }

    /// A stream, if there is room. With `alone`, no other request shares the connection meanwhile.
    /// The pool's lock keeps callers apart.
    pub(super) fn try_reserve(self: &Arc<Self>, alone: bool) -> Option<Reservation> {
        let room = if alone { self.max_streams().min(1) } else { self.max_streams() };
        let is_open = self.load.load(Relaxed) < room && self.is_responsive() && !self.is_closed();
        is_open.then(|| self.reserve(alone))
    }

    pub(super) fn reserve(self: &Arc<Self>, alone: bool) -> Reservation {
        let weight = if alone { MAX_STREAMS } else { 1 };
        self.load.fetch_add(weight, Relaxed);
        Reservation { connection: self.clone(), weight, upload: None }
    }

    pub(super) fn retire(&self) {
        self.liveness.state.lock().is_retired = true;
    }

    /// Whether it has been quiet, and stays so for `patience` after a ping.
    async fn is_silent(&self, patience: Duration) -> bool {
        let heard = self.liveness.heard.notified();
        {
            let mut state = self.liveness.state.lock();
            if state.pinged.is_none() {
                if state.last.elapsed() < QUIET || state.pings >= MAX_PINGS {
                    return false;
                }
                state.pings += 1;
                state.pinged = Some(Instant::now());
                if let Some(ping_pong) = &mut *self.ping_pong.lock() {
                    let _last_pong = ping_pong.poll_pong(&mut Context::from_waker(Waker::noop()));
                    ping_pong.send_ping(Ping::opaque()).ok();
                }
            }
        }
        let is_silent = timeout(patience, heard).await.is_err();
        if is_silent {
            self.retire();
        }
        is_silent
    }
}

impl Reservation {
    /// A request that `may_repeat` goes at once, and fails if the connection turns out to be dead.
    /// Any other goes only on a connection that has been heard from.
    pub(super) async fn send(
        &mut self,
        head: &request::Parts,
        upload: &Upload,
        may_repeat: bool,
    ) -> Result<Response<RecvStream>, UpstreamError> {
        let connection = &*self.connection;
        if !may_repeat && connection.is_silent(connection.ping_patience).await {
            return Err(UpstreamError::NotSent);
        }
        upload.buffer_up_to(MAX_KEPT);
        let mut body = upload.body();
        let has_body = !body.has_ended();
        let request = request(head, has_body, connection.origin.scheme)?;
        let mut sender = connection.sender.lock().clone();
        let (response, mut stream) = sender.send_request(request, !has_body).map_err(|error| {
            match connection.failure() {
                Some(error) if error.reason() == Some(Reason::HTTP_1_1_REQUIRED) => (&error).into(),
                Some(_) => UpstreamError::NotSent,
                None => UpstreamError::Unsendable(error.to_string()),
            }
        })?;
        drop(sender);
        // Most bodies are small and here already, and need no task.
        if has_body
            && poll_fn(|cx| Poll::Ready(pump(&mut body, &mut stream, cx))).await.is_pending()
        {
            let rest = poll_fn(move |cx| pump(&mut body, &mut stream, cx));
            self.upload = Some(AbortOnDropHandle::new(tokio::spawn(rest)));
        }

        let mut response = pin!(response);
        let result = match timeout(QUIET, &mut response).await {
            Ok(result) => result,
            Err(_) => tokio::select! {
                biased;
                result = &mut response => result,
                is_silent = connection.is_silent(QUIET + connection.ping_patience) => {
                    if is_silent && may_repeat {
                        return Err(UpstreamError::Closed("it did not answer a ping".into()));
                    }
                    response.await
                }
            },
        };
        connection.liveness.state.lock().pings = 0;
        result.map_err(|error| match connection.failure().and_then(|it| it.reason()) {
            // To a stream that the origin took and then left, h2 only says "broken pipe".
            Some(code) if error.is_io() => UpstreamError::Closed(format!("GOAWAY {code:?}")),
            _ => connection.liveness.explain(&error),
        })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.connection.load.fetch_sub(self.weight, Relaxed);
    }
}

/// Whether the origin might take the request badly enough to fail its neighbours.
pub(super) fn needs_own_connection(head: &request::Parts, upload: &Upload) -> bool {
    // RFC 9113 §6.5.2 counts 32 bytes for each field.
    let target = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
    let mut total = target;
    let mut largest = target;
    let mut count = 0;
    for (name, value) in &head.headers {
        let mut add = |size: usize| {
            total += name.as_str().len() + size + 32;
            largest = largest.max(size);
            count += 1;
        };
        if name == COOKIE {
            value.as_bytes().split(|&byte| byte == b';').for_each(|pair| add(pair.len()));
        } else {
            add(value.len());
        }
    }
    largest > SAFE_FIELD
        || total > SAFE_HEAD
        || count > SAFE_FIELDS
        || upload.length().is_some_and(|length| length > SAFE_BODY)
}

fn request(
    head: &request::Parts,
    has_body: bool,
    scheme: Scheme,
) -> Result<Request<()>, UpstreamError> {
    let mut parts = head.uri.clone().into_parts();
    parts.scheme =
        Some(if scheme == Scheme::Https { uri::Scheme::HTTPS } else { uri::Scheme::HTTP });
    parts.authority = head.headers.get(HOST).and_then(|h| Authority::try_from(h.as_bytes()).ok());
    let mut request = Request::new(());
    *request.uri_mut() =
        Uri::from_parts(parts).map_err(|error| UpstreamError::Unsendable(error.to_string()))?;
    *request.method_mut() = head.method.clone();
    *request.version_mut() = Version::HTTP_2;

    let headers = request.headers_mut();
    headers.reserve(head.headers.len());
    // Users share this connection. Kept out of its compression table, one's secrets cannot be
    // guessed from the size of another's requests (RFC 7541 §7.1).
    for (name, value) in &head.headers {
        match *name {
            HOST | CONNECTION => {}
            COOKIE => add_cookies(headers, value, MAX_FIELDS.saturating_sub(head.headers.len())),
            AUTHORIZATION => drop(headers.append(name, sensitive(value.clone()))),
            _ => drop(headers.append(name, value.clone())),
        }
    }
    if !has_body && matches!(head.method, Method::POST | Method::PUT | Method::PATCH) {
        headers.entry(CONTENT_LENGTH).or_insert(HeaderValue::from_static("0"));
    }
    Ok(request)
}

/// One field a cookie (RFC 9113 §8.2.3), for the first `room` of them.
fn add_cookies(headers: &mut HeaderMap, header: &HeaderValue, room: usize) {
    let bytes = Bytes::copy_from_slice(header.as_bytes());
    let mut fields: Vec<std::ops::Range<usize>> = Vec::new();
    let mut start = 0;
    for end in memchr::memmem::find_iter(&bytes, b"; ").chain([bytes.len()]) {
        let is_full = fields.len() > room;
        match fields.last_mut() {
            Some(last) if is_full && end - last.start <= SAFE_FIELD => last.end = end,
            _ => fields.push(start..end),
        }
        start = end + 2;
    }
    let values = fields.into_iter().map(|field| HeaderValue::from_maybe_shared(bytes.slice(field)));
    for value in values.flatten() {
        headers.append(COOKIE, sensitive(value));
    }
}

fn sensitive(mut value: HeaderValue) -> HeaderValue {
    value.set_sensitive(true);
    value
}

/// Sends the body, and reads more of it only when the origin has taken the last.
fn pump(body: &mut UploadBody, stream: &mut SendStream<Bytes>, cx: &mut Context<'_>) -> Poll<()> {
    loop {
        if stream.poll_reset(cx).is_ready() {
            return Poll::Ready(());
        }
        stream.reserve_capacity(1);
        while stream.capacity() == 0 && !body.has_ended() {
            if !matches!(ready!(stream.poll_capacity(cx)), Some(Ok(_))) {
                return Poll::Ready(());
            }
        }
        // A client that pauses must not hold on to a part of the connection's window.
        stream.reserve_capacity(0);
        let frame = ready!(Pin::new(&mut *body).poll_frame(cx));
        let is_last = frame.is_none() || body.has_ended();
        let sent = match frame.map(|frame| frame.map(hyper::body::Frame::into_data)) {
            None => stream.send_data(Bytes::new(), true),
            Some(Ok(Ok(data))) => stream.send_data(data, is_last),
            Some(Ok(Err(other))) => {
                stream.send_trailers(other.into_trailers().unwrap_or_default()).ok();
                return Poll::Ready(());
            }
            Some(Err(_)) => {
                stream.send_reset(Reason::CANCEL);
                return Poll::Ready(());
            }
        };
        if is_last || sent.is_err() {
            return Poll::Ready(());
        }
    }
}

impl Liveness {
    fn explain(&self, error: &h2::Error) -> UpstreamError {
        self.state.lock().tls_failure.take().unwrap_or_else(|| error.into())
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let result = ready!(Pin::new(&mut self.0).poll_read(cx, buffer));
        let mut state = self.1.state.lock();
        state.last = Instant::now();
        if let Err(error) = &result {
            state.tls_failure = UpstreamError::from_tls(error);
        }
        if state.pinged.take().is_some() {
            self.1.heard.notify_waiters();
        }
        Poll::Ready(result)
    }
}

crate::wire::forward_writes!(Watched, 0);
