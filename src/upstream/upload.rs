//! A request's body on its way to the origin. It streams, can wait for `100 Continue`, and can be
//! sent a second time while it is small.

use std::error::Error;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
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
pub(super) struct Upload(Option<Arc<Mutex<Source>>>);

struct Source {
    body: Incoming,
    /// All that was read so far, or `None` once that is too much to keep.
    kept: Option<Vec<u8>>,
    started: bool,
    finished: bool,
    /// The number of the one attempt that may read.
    attempt: u32,
    last_read: Instant,
}

impl Upload {
    pub(super) fn new(body: Incoming, keep: bool) -> Self {
        Self((!body.is_end_stream()).then(|| {
            let (kept, last_read) = (keep.then(Vec::new), Instant::now());
            let source =
                Source { body, kept, started: false, finished: false, attempt: 0, last_read };
            Arc::new(Mutex::new(source))
        }))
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
                source.attempt += 1;
                body.attempt = source.attempt;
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
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        if self.finished {
            return Poll::Ready(None);
        }
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        (self.started, self.last_read) = (true, Instant::now());
        match (&frame, &mut self.kept) {
            (None, _) => self.finished = true,
            (Some(Ok(frame)), Some(kept)) => match frame.data_ref() {
                Some(data) if kept.len() + data.len() <= MAX_REPLAY => kept.extend_from_slice(data),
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
