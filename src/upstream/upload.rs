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
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::error::UpstreamError;
use crate::wire::LazyTimer;

/// How long to wait for an origin's `100 Continue`. Some never send one.
const CONTINUE_PATIENCE: Duration = Duration::from_secs(1);
/// How long the body of a request that has been refused may stand still.
const REFUSED_PATIENCE: Duration = Duration::from_secs(2);
/// How long a body may take to come whole, before it is sent on as it is.
const READ_TIME: Duration = Duration::from_secs(30);
/// How long a body that is thrown away may pause, and may take in all.
const DISCARD_PAUSE: Duration = Duration::from_secs(10);
const DISCARD_TIME: Duration = Duration::from_mins(5);

/// The client's body, shared by the attempts to send it. `None` if it is empty.
#[derive(Clone, Default)]
pub(crate) struct Upload(Option<Arc<Mutex<Source>>>);

struct Source {
    /// `None` once it has ended.
    body: Option<Incoming>,
    length: Option<u64>,
    /// The largest body that may be sent again after the origin has seen it.
    max_replay: usize,
    /// The most to keep.
    max_kept: usize,
    /// All that was read so far, or `None` once that is too much to keep.
    kept: Option<Vec<u8>>,
    trailers: Option<HeaderMap>,
    is_asked_for: bool,
    has_failed: bool,
    /// The number of the one attempt that may read.
    attempt: u32,
    /// Of the attempt that is waiting for the client.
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
        Self(Some(Arc::new(Mutex::new(Source {
            body,
            length,
            max_replay: read.len(),
            max_kept: read.len(),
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
        self.with(|source| source.max_replay = source.max_replay.max(limit));
        self.buffer_up_to(limit);
    }

    /// Keeps what is read, until that is more than `limit` bytes.
    pub(super) fn buffer_up_to(&self, limit: usize) {
        self.with(|source| source.max_kept = source.max_kept.max(limit));
    }

    /// Whether the body is small enough, and has been kept, to be sent again.
    pub(crate) fn can_replay(&self) -> bool {
        let fits = |source: &mut Source| {
            let size = source.kept.as_ref().map(|kept| source.length.unwrap_or(kept.len() as u64));
            size.is_some_and(|size| size <= source.max_replay as u64)
        };
        self.with(fits).unwrap_or(true)
    }

    /// Takes the body away from the last attempt, which may still be sending it.
    pub(crate) fn reclaim(&self) {
        self.with(Source::next_attempt);
    }

    /// Reads as much of the body as may be kept for a replay.
    pub(crate) async fn read_ahead(&self) {
        if let Some(limit) = self.with(|source| source.max_replay) {
            self.read_whole(limit).await;
        }
    }

    /// All of it, if that is `limit` bytes at most. What is read is kept for the origin either way.
    pub(crate) async fn read_whole(&self, limit: usize) -> Option<Vec<u8>> {
        let Some(source) = &self.0 else { return Some(Vec::new()) };
        if self.length().is_some_and(|length| length > limit as u64) {
            return None;
        }
        let read = std::future::poll_fn(|cx| {
            let mut source = source.lock();
            while source.body.is_some() && source.kept.as_ref().is_some_and(|it| it.len() <= limit)
            {
                let max_kept = std::mem::replace(&mut source.max_kept, usize::MAX);
                let frame = source.poll_frame(cx);
                source.max_kept = max_kept;
                ready!(frame);
            }
            Poll::Ready(source.kept.clone().filter(|kept| kept.len() <= limit))
        });
        timeout(READ_TIME, read).await.ok()?
    }

    /// Nothing, once that is too much to keep.
    pub(crate) fn read_so_far(&self) -> Vec<u8> {
        self.with(|source| source.kept.clone()).flatten().unwrap_or_default()
    }

    /// Whether it is known to be small enough for a replay.
    pub(super) fn fits_replay(&self) -> bool {
        let fits =
            |source: &mut Source| source.length.is_some_and(|n| n <= source.max_replay as u64);
        self.with(fits).unwrap_or(true)
    }

    /// Whether another attempt would get all of it.
    pub(super) fn is_whole(&self) -> bool {
        self.with(|source| source.kept.is_some()).unwrap_or(true)
    }

    /// Whether the client broke off, or sent what is not a body.
    pub(super) fn has_failed(&self) -> bool {
        self.with(|source| source.has_failed).unwrap_or(false)
    }

    pub(super) fn length(&self) -> Option<u64> {
        self.with(|source| source.length).unwrap_or(Some(0))
    }

    /// Whether there is a body, and the client with these headers waits to be asked for it.
    pub(crate) fn is_awaited(&self, headers: &HeaderMap) -> bool {
        self.0.is_some() && expects_continue(headers)
    }

    /// Whether nobody has asked for any of it, and nobody else is left to.
    pub(crate) fn is_unwanted(&self) -> bool {
        self.0.as_ref().is_some_and(|it| Arc::strong_count(it) == 1 && !it.lock().is_asked_for)
    }

    /// The time since a piece of the body last went out.
    fn idle_for(&self) -> Option<Duration> {
        self.with(|source| source.last_read.elapsed())
    }

    /// Waits for the response to this body's request. The wait starts afresh with each piece of it.
    pub(super) fn await_response<T, E>(
        &self,
        mut response: Pin<&mut impl Future<Output = Result<T, E>>>,
        patience: Duration,
        timer: &mut LazyTimer,
        mut explain: impl FnMut(E) -> UpstreamError,
    ) -> impl Future<Output = Result<T, UpstreamError>> {
        let mut since = Instant::now();
        std::future::poll_fn(move |cx| {
            if let Poll::Ready(result) = response.as_mut().poll(cx) {
                let blame =
                    |error| if self.has_failed() { UpstreamError::Upload } else { explain(error) };
                return Poll::Ready(result.map_err(blame));
            }
            while since.checked_add(patience).is_some_and(|end| timer.has_passed(end, cx)) {
                match self.with(|source| source.last_read).filter(|&read| read > since) {
                    Some(read) => since = read,
                    None => return Poll::Ready(Err(UpstreamError::ResponseTimeout(patience))),
                }
            }
            Poll::Pending
        })
    }

    /// For a request that has been refused: ready once its body no longer moves.
    pub(super) async fn stalled(self) {
        sleep(REFUSED_PATIENCE).await;
        while let Some(idle) = self.idle_for().filter(|&idle| idle < REFUSED_PATIENCE) {
            sleep(REFUSED_PATIENCE - idle).await;
        }
    }

    /// The body from its start, for a new attempt. The last attempt's is cut off.
    pub(super) fn body(&self) -> UploadBody {
        let mut body = UploadBody { upload: self.clone(), ..UploadBody::default() };
        self.with(|source| {
            // With a gap in the body, the new attempt gets no number, and so fails.
            let Some(kept) = source.kept.clone() else { return };
            body.attempt = source.next_attempt();
            body.replay = (!kept.is_empty()).then(|| kept.into());
            body.trailers.clone_from(&source.trailers);
        });
        body
    }

    fn with<T>(&self, work: impl FnOnce(&mut Source) -> T) -> Option<T> {
        self.0.as_ref().map(|source| work(&mut source.lock()))
    }
}

/// Whether the client waits to be asked for its body.
pub(super) fn expects_continue(headers: &HeaderMap) -> bool {
    headers.get(EXPECT).is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"))
}

impl Source {
    /// The last attempt wakes, and fails.
    fn next_attempt(&mut self) -> u32 {
        self.waker.take().into_iter().for_each(Waker::wake);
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
                Some(data) if kept.len() + data.len() > self.max_kept => self.kept = None,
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
/// in place of the answer.
impl Drop for Source {
    fn drop(&mut self) {
        let Some(mut body) = self.body.take() else { return };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let discard = async move {
            while let Ok(Some(Ok(_))) = timeout(DISCARD_PAUSE, body.frame()).await {}
        };
        runtime.spawn(async { timeout(DISCARD_TIME, discard).await });
    }
}

/// One attempt's view of an upload.
#[derive(Default)]
pub(super) struct UploadBody {
    upload: Upload,
    attempt: u32,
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
            timeout(CONTINUE_PATIENCE, signal.notified()).await.ok();
        }));
        go_ahead
    }

    /// Whether the last frame has been read.
    pub(super) fn has_ended(&self) -> bool {
        let has_ended = |it: &mut Source| it.body.is_none() && it.attempt == self.attempt;
        self.replay.is_none()
            && self.trailers.is_none()
            && self.upload.with(has_ended).unwrap_or(true)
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
        let replayed = self.replay.take().map(Frame::data);
        if let Some(frame) = replayed.or_else(|| self.trailers.take().map(Frame::trailers)) {
            return Poll::Ready(Some(Ok(frame)));
        }
        let poll = |source: &mut Source| {
            if source.attempt != self.attempt {
                return Poll::Ready(Some(Err("another attempt has the body".into())));
            }
            source.poll_frame(cx).map_err(Into::into)
        };
        self.upload.with(poll).unwrap_or(Poll::Ready(None))
    }

    fn is_end_stream(&self) -> bool {
        self.upload.0.is_none()
    }

    /// A known length stands in the request's Content-Length header.
    fn size_hint(&self) -> SizeHint {
        if self.is_end_stream() { SizeHint::with_exact(0) } else { SizeHint::default() }
    }
}
