//! One HTTP/1 connection to an origin: hyper, behind the repair of what the origin sends.

use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::thread::ThreadId;
use std::time::Duration;

use bytes::{Buf, Bytes};
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, StatusCode, Version, request};
use hyper::body::{Body, Incoming};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::AbortHandle;
use tokio::time::{Sleep, sleep};

use super::error::UpstreamError;
use super::head::LeftoverHead;
use super::origin::Origin;
use super::socket::is_reset;
use super::upload::{Upload, UploadBody, expects_continue};
use crate::wire::{self, LazyTimer, MAX_HEAD_BYTES, MAX_HEADERS, Repairer, Stream, target};

const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");
/// How long before its announced end a connection is no longer used.
const KEEP_ALIVE_MARGIN: Duration = Duration::from_secs(1);
/// Bounds on the wait for a reset that follows a close.
const MIN_RESET_WAIT: Duration = Duration::from_millis(100);
const MAX_RESET_WAIT: Duration = Duration::from_millis(500);

pub(super) struct Http1 {
    pub origin: Origin,
    /// The thread of the connection's task. A request from another thread has to wake that one.
    pub thread: ThreadId,
    /// How long the connection may stay idle, by what both sides said in the last exchange. Zero
    /// means that it may not be used again.
    pub max_idle: Duration,
    /// True if the last request had a body, which may outlast the response.
    pub had_upload: bool,
    /// True if the last response was in HTTP/1.0. hyper then sends the next request in that version.
    is_http_1_0: bool,
    sender: http1::SendRequest<UploadBody>,
    signals: Arc<Signals>,
    driver: AbortHandle,
    timer: LazyTimer,
}

/// What the connection's user and its stream tell each other. hyper owns the stream.
#[derive(Default)]
struct Signals {
    /// True if the next bytes written begin a request.
    begins_request: AtomicBool,
    /// True if the request's target has stand-ins for raw bytes.
    is_escaped: AtomicBool,
    /// True until the first byte of the response, under `OnClose::Investigate`.
    awaits_reset: AtomicBool,
    was_repaired: AtomicBool,
    /// The head of the current request as hyper wrote it, in case it has to be sent again.
    written_head: Mutex<Vec<u8>>,
}

/// What to do if the origin closes the connection in place of a response.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum OnClose {
    Fail,
    /// Take a moment to find out whether the origin had read the request, and say so in the error.
    Investigate,
}

/// A request that got no response.
pub(super) struct Unanswered {
    pub error: UpstreamError,
    pub head: LeftoverHead,
}

/// The connection as hyper sees it.
struct OriginStream {
    stream: Stream,
    signals: Arc<Signals>,
    repairer: Repairer<wire::ResponseRepairs>,
    /// Nothing is read until this is true, since some devices respond before they are asked.
    has_written: bool,
    /// What is still to be written of a head with raw bytes.
    unwritten: Bytes,
    reset_wait: Duration,
    reset_timer: Option<Pin<Box<Sleep>>>,
    has_probed: bool,
}

impl Http1 {
    /// `dial_time` is what it took to open `stream`, and so at least a round trip.
    pub(super) async fn handshake(
        stream: Stream,
        origin: Origin,
        dial_time: Duration,
    ) -> Result<Box<Self>, UpstreamError> {
        let signals = Arc::<Signals>::default();
        let stream = OriginStream {
            stream,
            signals: signals.clone(),
            repairer: Repairer::default(),
            has_written: false,
            unwritten: Bytes::new(),
            reset_wait: (2 * dial_time).clamp(MIN_RESET_WAIT, MAX_RESET_WAIT),
            reset_timer: None,
            has_probed: false,
        };
        let (sender, driver) = http1::Builder::new()
            .preserve_header_case(true)
            .title_case_headers(true)
            .allow_spaces_after_header_name_in_responses(true)
            .ignore_invalid_headers_in_responses(true)
            .max_headers(MAX_HEADERS)
            .max_buf_size(MAX_HEAD_BYTES as usize)
            // This keeps each head in a slice of its own, apart from any body.
            .writev(true)
            .handshake(TokioIo::new(stream))
            .await?;
        let driver = tokio::spawn(driver.with_upgrades()).abort_handle();
        Ok(Box::new(Self {
            thread: std::thread::current().id(),
            origin,
            max_idle: Duration::ZERO,
            had_upload: false,
            is_http_1_0: false,
            sender,
            signals,
            driver,
            timer: LazyTimer::default(),
        }))
    }

    /// Sends a request, and waits up to `max_wait` for the head of its response.
    pub(super) async fn send(
        &mut self,
        head: Box<request::Parts>,
        upload: &Upload,
        on_close: OnClose,
        max_wait: Duration,
    ) -> Result<Response<Incoming>, Box<Unanswered>> {
        let has_upload = upload.length() != Some(0);
        // HTTP/1.0 has no chunks, so hyper would send such a request without its body.
        let would_lose_body =
            self.is_http_1_0 && has_upload && !head.headers.contains_key(CONTENT_LENGTH);
        // On another thread, the connection's task may still be finishing the last exchange.
        let is_finishing = !self.max_idle.is_zero() && !self.is_ready();
        if would_lose_body || (is_finishing && !self.ready().await) {
            let head = LeftoverHead::Intact(head);
            return Err(Box::new(Unanswered { error: UpstreamError::NotSent, head }));
        }
        self.had_upload = has_upload;
        let is_last = self.origin.limits.no_reuse || asks_to_close(&head);
        self.signals.is_escaped.store(has_raw_target(&head), Relaxed);
        self.signals.awaits_reset.store(on_close == OnClose::Investigate, Relaxed);
        self.signals.written_head.lock().clear();
        self.signals.begins_request.store(true, Relaxed);
        self.max_idle = Duration::ZERO;

        let method = head.method.clone();
        let target = head.uri.clone();
        let mut unsent = None;
        let response = pin!(self.sender.try_send_request(request(*head, upload.body(), is_last)));
        let result = upload
            .await_response(response, max_wait, &mut self.timer, |mut failure| {
                unsent = failure.take_message().map(|request| Box::new(request.into_parts().0));
                match unsent {
                    Some(_) => UpstreamError::NotSent,
                    None => failure.into_error().into(),
                }
            })
            .await;
        match result {
            Ok(response) => {
                self.is_http_1_0 = response.version() == Version::HTTP_10;
                if !is_last {
                    self.max_idle = announced_idle_time(response.headers());
                }
                Ok(response)
            }
            Err(error) => {
                let bytes = std::mem::take(&mut *self.signals.written_head.lock());
                let head = match unsent {
                    Some(head) => LeftoverHead::Intact(head),
                    None => LeftoverHead::Written { bytes, method, target },
                };
                Err(Box::new(Unanswered { error, head }))
            }
        }
    }

    /// Whether the connection may carry another request, once this one has ended.
    pub(super) fn is_reusable(&self) -> bool {
        !self.max_idle.is_zero()
            && !self.sender.is_closed()
            && !self.signals.was_repaired.load(Relaxed)
    }

    pub(super) fn is_ready(&self) -> bool {
        self.sender.is_ready()
    }

    /// Waits until the connection could take another request. Returns false if it has closed.
    pub(super) async fn ready(&mut self) -> bool {
        self.sender.ready().await.is_ok()
    }

    /// Closes the connection in the middle of a request.
    pub(super) fn abort(&self) {
        self.driver.abort();
    }
}

/// Whether the target has bytes that only HTTP/1 can take to the origin.
pub(super) fn has_raw_target(head: &request::Parts) -> bool {
    head.uri.path_and_query().is_some_and(|target| target::is_escaped(target.as_str()))
}

fn asks_to_close(head: &request::Parts) -> bool {
    head.headers.get(CONNECTION).is_some_and(|value| value == "close")
}

/// Adds the framing for HTTP/1.1. `is_last` asks the origin to close the connection afterwards.
fn request(mut head: request::Parts, body: UploadBody, is_last: bool) -> Request<UploadBody> {
    head.version = Version::HTTP_11;
    // Left to itself, hyper drops a GET's body of unknown length.
    if !body.is_end_stream() && !head.headers.contains_key(CONTENT_LENGTH) {
        head.headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    if is_last {
        head.headers.entry(CONNECTION).or_insert(HeaderValue::from_static("close"));
    }
    let mut request = Request::from_parts(head, body);
    if !request.body().is_end_stream() && expects_continue(request.headers()) {
        let go_ahead = request.body_mut().hold_back();
        hyper::ext::on_informational(&mut request, move |interim| {
            if interim.status() == StatusCode::CONTINUE {
                go_ahead.notify_one();
            }
        });
    }
    request
}

/// Returns `head` with the client's own bytes in place of the stand-ins in its first line.
fn with_raw_target(head: &[u8]) -> Bytes {
    let (line, rest) = head.split_at(memchr::memchr(b'\n', head).unwrap_or(0));
    let line = target::unescape(&String::from_utf8_lossy(line));
    [&line, rest].concat().into()
}

/// Returns how long a connection may stay idle by a response's Keep-Alive header.
fn announced_idle_time(headers: &HeaderMap) -> Duration {
    let mut shortest = Duration::MAX;
    for value in headers.get_all(KEEP_ALIVE) {
        for parameter in value.to_str().unwrap_or_default().split([',', ';']) {
            if let Some(limit) = idle_limit(parameter) {
                shortest = shortest.min(limit);
            }
        }
    }
    shortest
}

/// Reads one parameter of Keep-Alive, such as `timeout=5`.
fn idle_limit(parameter: &str) -> Option<Duration> {
    let (name, value) = parameter.split_once('=')?;
    let name = name.trim();
    let number: u64 = value.trim().trim_matches('"').parse().ok()?;
    if name.eq_ignore_ascii_case("timeout") {
        let timeout = Duration::from_secs(number);
        return Some(timeout - KEEP_ALIVE_MARGIN.min(timeout / 2));
    }
    // Servers differ on whether `max` counts this request.
    if name.eq_ignore_ascii_case("max") && number <= 1 {
        return Some(Duration::ZERO);
    }
    None
}

impl OriginStream {
    /// Follows up a close with no response. Returns a reset error if the origin seems not to have
    /// taken the request, and otherwise the plain end of the stream.
    ///
    /// We wait for a reset, then write an empty line as a probe, and wait again:
    ///
    /// - An origin that closed with the request unread sends a reset before the probe.
    /// - An origin that took the request and hung up sends a reset only after the probe.
    /// - An origin that was shutting an idle connection down in stages (RFC 9112 §9.6) swallows the
    ///   request and the probe, and sends no reset.
    fn poll_investigation(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            let timer = self.reset_timer.get_or_insert_with(|| Box::pin(sleep(self.reset_wait)));
            ready!(timer.as_mut().poll(cx));
            let was_reset = self.stream.was_reset();
            if was_reset || self.has_probed {
                self.signals.awaits_reset.store(false, Relaxed);
                let was_taken = was_reset && self.has_probed;
                tracing::debug!(was_taken, "an origin closed a used connection without a response");
                if was_taken {
                    return Poll::Ready(Ok(()));
                }
                return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
            }
            if !matches!(self.poll_probe(cx), Poll::Ready(Ok(()))) {
                self.signals.awaits_reset.store(false, Relaxed);
                return Poll::Ready(Ok(()));
            }
            self.has_probed = true;
            self.reset_timer = None;
        }
    }

    fn poll_probe(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_write(cx, b"\r\n"))?;
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_unwritten(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unwritten.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.unwritten))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.unwritten.advance(written),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for OriginStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if !this.has_written {
            return Poll::Pending;
        }
        let before = buffer.filled().len();
        let result = ready!(this.repairer.poll_read(&mut this.stream, cx, buffer));
        this.signals.was_repaired.store(this.repairer.has_repaired(), Relaxed);
        match result {
            // That is how a refusal ends, if the origin left the request's body unread.
            Err(error) if is_reset(&error) && this.repairer.repairs.is_refusal() => {}
            Err(error) => return Poll::Ready(Err(error)),
            Ok(()) if buffer.filled().len() > before => {
                this.signals.awaits_reset.store(false, Relaxed)
            }
            Ok(()) if this.signals.awaits_reset.load(Relaxed) => {
                return this.poll_investigation(cx);
            }
            Ok(()) => {}
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for OriginStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if this.signals.begins_request.swap(false, Relaxed) {
            this.repairer.repairs = wire::ResponseRepairs::expected();
            if !this.has_written {
                // hyper's read has been left pending with no waker, so it must be polled again.
                this.has_written = true;
                cx.waker().wake_by_ref();
            }
            // hyper writes a head in one piece.
            let head = slices.first().map_or(&[][..], |head| head);
            this.signals.written_head.lock().extend_from_slice(head);
            if this.signals.is_escaped.load(Relaxed) {
                this.unwritten = with_raw_target(head);
                return Poll::Ready(Ok(head.len()));
            }
        }
        ready!(this.poll_unwritten(cx))?;
        Pin::new(&mut this.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_unwritten(cx))?;
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keep_alive_only_shortens() {
        for (value, millis) in [
            ("timeout=5, max=100", Some(4000)),
            ("Timeout = \"1\"", Some(500)),
            ("timeout=0", Some(0)),
            ("timeout=5,max=1", Some(0)),
            ("300", None),
            ("timeout=soon", None),
        ] {
            let headers = [("keep-alive".parse().unwrap(), value.parse().unwrap())];
            let expected = millis.map_or(Duration::MAX, Duration::from_millis);
            assert_eq!(announced_idle_time(&HeaderMap::from_iter(headers)), expected, "{value}");
        }
    }
}
