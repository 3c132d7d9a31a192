//! A request's body on its way to the origin. It streams, can wait for `100 Continue`, and can be
//! sent a second time while it is small. What no origin takes of it is read and thrown away.

use std::error::Error;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use http::header::EXPECT;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::error::UpstreamError;
use crate::wire::LazyTimer;

/// How long to wait for an origin's `100 Continue`. Some never send one.
const CONTINUE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long the body of a request that has been refused may stand still.
const REFUSED_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a body may take to come whole, before it is sent on as it is.
const READ_TIME: Duration = Duration::from_secs(30);
/// How long a body that is thrown away may pause.
const DISCARD_PAUSE: Duration = Duration::from_secs(10);
/// How long such a body may take in all.
const DISCARD_TIME: Duration = Duration::from_mins(5);

/// The client's body, shared by the attempts to send it. `None` if it is empty.
#[derive(Clone, Default)]
pub(crate) struct Upload(Option<Arc<Mutex<UploadState>>>);

struct UploadState {
    /// The part that is still to come from the client. It is `None` once the body has ended.
    body: Option<Incoming>,
    length: Option<u64>,
    /// The largest body that may be sent again after the origin has seen it.
    max_replay: usize,
    /// The most bytes that are buffered.
    max_buffered: usize,
    /// All that was read so far, or `None` once that is too much to keep.
    kept: Option<Vec<u8>>,
    trailers: Option<HeaderMap>,
    /// True once anybody has tried to read it, which sends a waiting client its `100 Continue`.
    is_asked_for: bool,
    has_failed: bool,
    /// The number of the one attempt that may read.
    attempt: u32,
    /// The waker of the attempt that is waiting for the client.
    waker: Option<Waker>,
    last_read: Instant,
}

impl Upload {
    pub(crate) fn new(body: Incoming) -> Self {
        if body.is_end_stream() {
            return Self(None);
        }
        let length = body.size_hint().exact();
        Self::of(Some(body), length, Vec::new())
    }

    pub(crate) fn of_bytes(bytes: Vec<u8>) -> Self {
        if bytes.is_empty() { Self(None) } else { Self::of(None, Some(bytes.len() as u64), bytes) }
    }

    fn of(body: Option<Incoming>, length: Option<u64>, read: Vec<u8>) -> Self {
        Self(Some(Arc::new(Mutex::new(UploadState {
            body,
            length,
            max_replay: read.len(),
            max_buffered: read.len(),
            kept: Some(read),
            trailers: None,
            is_asked_for: false,
            has_failed: false,
            attempt: 0,
            waker: None,
            last_read: Instant::now(),
        }))))
    }

    /// Keeps a body of up to `limit` bytes for a replay.
    pub(crate) fn allow_replay(&self, limit: usize) {
        if let Some(mut source) = self.lock() {
            source.max_replay = source.max_replay.max(limit);
        }
        self.buffer_up_to(limit);
    }

    /// Keeps what is read, until that is more than `limit` bytes.
    pub(super) fn buffer_up_to(&self, limit: usize) {
        if let Some(mut source) = self.lock() {
            source.max_buffered = source.max_buffered.max(limit);
        }
    }

    /// Whether the body is small enough, and has been kept, to be sent again.
    pub(crate) fn can_replay(&self) -> bool {
        let Some(source) = self.lock() else { return true };
        let Some(kept) = &source.kept else { return false };
        source.length.unwrap_or(kept.len() as u64) <= source.max_replay as u64
    }

    /// Takes the body away from the last attempt, which may still be sending it.
    pub(crate) fn reclaim(&self) {
        if let Some(mut source) = self.lock() {
            source.next_attempt();
        }
    }

    /// Reads as much of the body as may be kept for a replay.
    pub(crate) async fn read_ahead(&self) {
        let Some(limit) = self.lock().map(|source| source.max_replay) else { return };
        self.read_whole(limit).await;
    }

    /// Reads and returns all of the body, if that is `limit` bytes at most. What is read is kept for the origin either way.
    pub(crate) async fn read_whole(&self, limit: usize) -> Option<Vec<u8>> {
        let Some(source) = &self.0 else { return Some(Vec::new()) };
        if self.length().is_some_and(|length| length > limit as u64) {
            return None;
        }
        let read = std::future::poll_fn(|cx| source.lock().poll_whole(limit, cx));
        timeout(READ_TIME, read).await.ok()?
    }

    /// Returns what has been read of the body, or nothing once that is too much to keep.
    pub(crate) fn read_so_far(&self) -> Vec<u8> {
        self.lock().and_then(|source| source.kept.clone()).unwrap_or_default()
    }

    /// Whether it is known to be small enough for a replay.
    pub(super) fn fits_replay(&self) -> bool {
        let Some(source) = self.lock() else { return true };
        source.length.is_some_and(|length| length <= source.max_replay as u64)
    }

    /// Whether another attempt would get all of it.
    pub(super) fn is_whole(&self) -> bool {
        self.lock().is_none_or(|source| source.kept.is_some())
    }

    /// Whether the client broke off, or sent what is not a body.
    pub(super) fn has_failed(&self) -> bool {
        self.lock().is_some_and(|source| source.has_failed)
    }

    pub(super) fn length(&self) -> Option<u64> {
        match self.lock() {
            Some(source) => source.length,
            None => Some(0),
        }
    }

    /// Whether there is a body, and the client with these headers waits to be asked for it.
    pub(crate) fn is_awaited(&self, headers: &HeaderMap) -> bool {
        self.0.is_some() && expects_continue(headers)
    }

    /// Gives up this handle. Returns true if it was the last, and nobody has asked for the body.
    pub(crate) fn ends_unread(self) -> bool {
        let last = self.0.and_then(Arc::into_inner);
        last.is_some_and(|source| !source.lock().is_asked_for)
    }

    /// Returns the time since a piece of the body last went out.
    fn idle_for(&self) -> Option<Duration> {
        self.lock().map(|source| source.last_read.elapsed())
    }

    /// Waits for the response to this body's request. The wait starts afresh with each piece of it.
    pub(super) fn await_response<T, E>(
        &self,
        mut response: Pin<&mut impl Future<Output = Result<T, E>>>,
        max_wait: Duration,
        timer: &mut LazyTimer,
        mut explain: impl FnMut(E) -> UpstreamError,
    ) -> impl Future<Output = Result<T, UpstreamError>> {
        let mut since = Instant::now();
        std::future::poll_fn(move |cx| {
            if let Poll::Ready(result) = response.as_mut().poll(cx) {
                return Poll::Ready(match result {
                    Ok(response) => Ok(response),
                    Err(_) if self.has_failed() => Err(UpstreamError::Upload),
                    Err(error) => Err(explain(error)),
                });
            }
            while since.checked_add(max_wait).is_some_and(|end| timer.has_passed(end, cx)) {
                match self.lock() {
                    Some(source) if source.last_read > since => since = source.last_read,
                    _ => return Poll::Ready(Err(UpstreamError::ResponseTimeout(max_wait))),
                }
            }
            Poll::Pending
        })
    }

    /// Waits until the body of a refused request no longer moves.
    pub(super) async fn stalled(self) {
        sleep(REFUSED_TIMEOUT).await;
        while let Some(idle) = self.idle_for()
            && idle < REFUSED_TIMEOUT
        {
            sleep(REFUSED_TIMEOUT - idle).await;
        }
    }

    /// Returns the body from its start, for a new attempt. The last attempt's is cut off.
    pub(super) fn body(&self) -> UploadBody {
        let mut body = UploadBody { upload: self.clone(), ..UploadBody::default() };
        // With a gap in the body, the new attempt gets no number, and so fails.
        if let Some(mut source) = self.lock()
            && let Some(kept) = source.kept.clone()
        {
            body.attempt = source.next_attempt();
            body.replay = (!kept.is_empty()).then(|| kept.into());
            body.trailers.clone_from(&source.trailers);
        }
        body
    }

    /// Returns `None` if the body is empty.
    fn lock(&self) -> Option<MutexGuard<'_, UploadState>> {
        self.0.as_ref().map(|source| source.lock())
    }
}

/// Whether the client waits to be asked for its body.
pub(super) fn expects_continue(headers: &HeaderMap) -> bool {
    headers.get(EXPECT).is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"))
}

impl UploadState {
    /// Reads until the body has ended, or is larger than `limit`. Returns it in the first case.
    fn poll_whole(&mut self, limit: usize, cx: &mut Context<'_>) -> Poll<Option<Vec<u8>>> {
        loop {
            match &self.kept {
                Some(kept) if kept.len() <= limit && self.body.is_none() => {
                    return Poll::Ready(Some(kept.clone()));
                }
                Some(kept) if kept.len() <= limit => {}
                _ => return Poll::Ready(None),
            }
            // No attempt has sent this frame, so it is kept whatever its size.
            let max_buffered = std::mem::replace(&mut self.max_buffered, usize::MAX);
            let frame = self.poll_frame(cx);
            self.max_buffered = max_buffered;
            ready!(frame);
        }
    }

    /// Returns the number of a new attempt. The last attempt is woken, and fails.
    fn next_attempt(&mut self) -> u32 {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
        self.attempt += 1;
        self.attempt
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Some(body) = &mut self.body else { return Poll::Ready(None) };
        self.is_asked_for = true;
        let Poll::Ready(frame) = Pin::new(&mut *body).poll_frame(cx) else {
            self.waker = Some(cx.waker().clone());
            return Poll::Pending;
        };
        self.last_read = Instant::now();
        if frame.is_none() || body.is_end_stream() {
            self.body = None;
        }
        match (&frame, &mut self.kept) {
            (Some(Ok(frame)), Some(kept)) => match frame.data_ref() {
                Some(data) if kept.len() + data.len() > self.max_buffered => self.kept = None,
                Some(data) => kept.extend_from_slice(data),
                None => self.trailers = frame.trailers_ref().cloned(),
            },
            (Some(Err(_)), kept) => {
                *kept = None;
                self.has_failed = true;
            }
            _ => {}
        }
        Poll::Ready(frame)
    }
}

/// Many clients write all of a body before they read. If we closed on them, they would see a reset
/// in place of the response.
impl Drop for UploadState {
    fn drop(&mut self) {
        let Some(body) = self.body.take() else { return };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        runtime.spawn(async { timeout(DISCARD_TIME, discard(body)).await });
    }
}

async fn discard(mut body: Incoming) {
    while let Ok(Some(Ok(_))) = timeout(DISCARD_PAUSE, body.frame()).await {}
}

/// One attempt's view of an upload.
#[derive(Default)]
pub(super) struct UploadBody {
    upload: Upload,
    attempt: u32,
    /// What earlier attempts have read of the body. It is sent first.
    replay: Option<Bytes>,
    trailers: Option<HeaderMap>,
    go_ahead: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
}

impl UploadBody {
    /// Leaves the client's body unread until the result is notified, or a second has passed.
    /// The first read is what sends the client its own `100 Continue`.
    pub(super) fn hold_back(&mut self) -> Arc<Notify> {
        let go_ahead = Arc::new(Notify::new());
        let signal = go_ahead.clone();
        self.go_ahead = Some(Box::pin(async move {
            timeout(CONTINUE_TIMEOUT, signal.notified()).await.ok();
        }));
        go_ahead
    }

    /// Whether the last frame has been read.
    pub(super) fn has_ended(&self) -> bool {
        if self.replay.is_some() || self.trailers.is_some() {
            return false;
        }
        self.upload
            .lock()
            .is_none_or(|source| source.body.is_none() && source.attempt == self.attempt)
    }
}

impl Body for UploadBody {
    type Data = Bytes;
    type Error = Box<dyn Error + Send + Sync>;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        if let Some(go_ahead) = &mut self.go_ahead {
            ready!(go_ahead.as_mut().poll(cx));
            self.go_ahead = None;
        }
        if let Some(replay) = self.replay.take() {
            return Poll::Ready(Some(Ok(Frame::data(replay))));
        }
        if let Some(trailers) = self.trailers.take() {
            return Poll::Ready(Some(Ok(Frame::trailers(trailers))));
        }
        let Some(mut source) = self.upload.lock() else { return Poll::Ready(None) };
        if source.attempt != self.attempt {
            return Poll::Ready(Some(Err("another attempt has the body".into())));
        }
        source.poll_frame(cx).map_err(Into::into)
    }

    fn is_end_stream(&self) -> bool {
        self.upload.0.is_none()
    }

    /// A known length stands in the request's Content-Length header.
    fn size_hint(&self) -> SizeHint {
        if self.is_end_stream() { SizeHint::with_exact(0) } else { SizeHint::default() }
    }
}
