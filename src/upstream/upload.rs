//! A request's body on its way to the origin. It streams, can wait for `100 Continue`, and can be
//! sent a second time while it is small.

use std::error::Error;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

/// How much of an idempotent request's body is kept for a retry.
const MAX_REPLAY: usize = 64 << 10;
/// How long to wait for an origin's `100 Continue`. Some never send one.
const CONTINUE_PATIENCE: Duration = Duration::from_secs(1);

/// The client's body, shared by the attempts to send it. `None` if it is empty.
#[derive(Default)]
pub(crate) struct Upload(Option<Arc<Mutex<Source>>>);

struct Source {
    /// `None` once it has ended.
    body: Option<Incoming>,
    /// The most to keep.
    limit: usize,
    /// All that was read so far, or `None` once that is too much to keep.
    kept: Option<Vec<u8>>,
    started: bool,
    /// The number of the one attempt that may read.
    attempt: u32,
    /// Of the attempt that is waiting for the client.
    waker: Option<Waker>,
    last_read: Instant,
}

impl Upload {
    /// Keeps a body of up to `limit` bytes for a replay, and a small idempotent one in any case.
    pub(crate) fn new(body: Incoming, method: &http::Method, limit: usize) -> Self {
        let limit = limit.max(if method.is_idempotent() { MAX_REPLAY } else { 0 });
        let fits = limit > 0 && body.size_hint().lower() <= limit as u64;
        Self(
            (!body.is_end_stream()).then(|| Source::shared(Some(body), limit, fits.then(Vec::new))),
        )
    }

    pub(crate) fn of_bytes(bytes: Vec<u8>) -> Self {
        Self((!bytes.is_empty()).then(|| Source::shared(None, bytes.len(), Some(bytes))))
    }

    /// Takes the body away from the last attempt, if it can be sent again.
    pub(crate) fn reclaim(&self) -> bool {
        let Some(mut source) = self.0.as_ref().map(|source| source.lock()) else { return true };
        let is_whole = source.kept.is_some();
        if is_whole {
            source.next_attempt();
        }
        is_whole
    }

    pub(super) fn can_replay(&self) -> bool {
        self.0.as_ref().is_none_or(|source| source.lock().kept.is_some())
    }

    /// The time since a piece of the body last went out.
    pub(super) fn idle_for(&self) -> Option<Duration> {
        self.0.as_ref().map(|source| source.lock().last_read.elapsed())
    }

    /// The body from its start, for a new attempt. The last attempt's is cut off.
    pub(super) fn body(&self) -> UploadBody {
        let mut body = UploadBody { source: self.0.clone(), attempt: 0, replay: None, gate: None };
        if let Some(source) = &self.0 {
            let mut source = source.lock();
            // With a gap in the body, the new attempt gets no number, and so fails.
            if !source.started || source.kept.is_some() {
                body.attempt = source.next_attempt();
            }
            body.replay = source.kept.clone().filter(|kept| !kept.is_empty()).map(Bytes::from);
        }
        body
    }
}

pub(super) struct UploadBody {
    source: Option<Arc<Mutex<Source>>>,
    attempt: u32,
    replay: Option<Bytes>,
    gate: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
}

impl UploadBody {
    /// Leaves the client's body unread until the result is notified, or a second has passed.
    /// The first read is what sends the client its own `100 Continue`.
    pub(super) fn hold_back(&mut self) -> Arc<Notify> {
        let go_ahead = Arc::new(Notify::new());
        let signal = go_ahead.clone();
        self.gate = Some(Box::pin(async move {
            tokio::time::timeout(CONTINUE_PATIENCE, signal.notified()).await.ok();
        }));
        go_ahead
    }
}

impl Source {
    fn shared(body: Option<Incoming>, limit: usize, kept: Option<Vec<u8>>) -> Arc<Mutex<Self>> {
        let last_read = Instant::now();
        Arc::new(Mutex::new(Self {
            body,
            limit,
            kept,
            started: false,
            attempt: 0,
            waker: None,
            last_read,
        }))
    }

    /// The last attempt wakes, and fails.
    fn next_attempt(&mut self) -> u32 {
        self.waker.take().into_iter().for_each(Waker::wake);
        self.attempt += 1;
        self.attempt
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Some(body) = &mut self.body else { return Poll::Ready(None) };
        let Poll::Ready(frame) = Pin::new(body).poll_frame(cx) else {
            self.waker = Some(cx.waker().clone());
            return Poll::Pending;
        };
        (self.started, self.last_read) = (true, Instant::now());
        match (&frame, &mut self.kept) {
            (None, _) => self.body = None,
            (Some(Ok(frame)), Some(kept)) => match frame.data_ref() {
                Some(data) if kept.len() + data.len() <= self.limit => kept.extend_from_slice(data),
                _ => self.kept = None,
            },
            _ => self.kept = None,
        }
        Poll::Ready(frame)
    }
}

impl Body for UploadBody {
    type Data = Bytes;
    type Error = Box<dyn Error + Send + Sync>;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        if let Some(gate) = &mut self.gate {
            ready!(gate.as_mut().poll(cx));
            self.gate = None;
        }
        if let Some(data) = self.replay.take() {
            return Poll::Ready(Some(Ok(Frame::data(data))));
        }
        let Some(mut source) = self.source.as_ref().map(|source| source.lock()) else {
            return Poll::Ready(None);
        };
        if source.attempt != self.attempt {
            return Poll::Ready(Some(Err("another attempt has the body".into())));
        }
        source.poll_frame(cx).map_err(Into::into)
    }

    fn is_end_stream(&self) -> bool {
        self.source.is_none()
    }

    /// A known length stands in the request's Content-Length header.
    fn size_hint(&self) -> SizeHint {
        if self.is_end_stream() { SizeHint::with_exact(0) } else { SizeHint::default() }
    }
}
