//! A response's body on its way from the origin.

use std::collections::VecDeque;
use std::error::Error;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::{Reason, RecvStream};
use http::Response;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, TRANSFER_ENCODING};
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::origin::Origin;
use super::pool::Lease;
use crate::wire::take_headers;

/// How much is read ahead, and for how long, to free a connection.
const SETTLE_BYTES: u64 = 64 << 10;
const SETTLE_TIME: Duration = Duration::from_millis(500);
/// The same, for a refusal, which is unlikely to be a stream and which a login may be waiting for.
const REFUSAL_BYTES: u64 = 1 << 20;
const REFUSAL_TIME: Duration = Duration::from_secs(3);
const MAX_PIECES: usize = 1024;
/// How long a look at a body waits for it.
const PEEK_TIME: Duration = Duration::from_secs(3);
/// How long a body that a rule tests may take to start.
const START_TIME: Duration = Duration::from_secs(5);
/// A body of no known length may be a stream, and gets less: for one pause, and in all.
const STREAM_PAUSE: Duration = Duration::from_millis(200);
const STREAM_TIME: Duration = Duration::from_millis(600);

type Piece = Result<Frame<Bytes>, Box<dyn Error + Send + Sync>>;

/// Its connection goes back to the pool when it is dropped.
pub(crate) struct Download {
    ahead: VecDeque<Piece>,
    /// `None` once all of it is in `ahead`.
    source: Option<Source>,
    lease: Option<Box<Lease>>,
}

pub(super) enum Source {
    Http1(Incoming),
    /// With the bytes still to come, if the origin said.
    Http2(RecvStream, Option<u64>),
}

impl Download {
    pub(super) fn new(source: Source, lease: Box<Lease>) -> Self {
        Self { ahead: VecDeque::new(), source: Some(source), lease: Some(lease) }
    }

    pub(crate) fn origin(&self) -> Option<&Origin> {
        self.lease.as_deref().map(Lease::origin)
    }

    /// Reads a small body ahead, so that the next request can have its connection. Some devices
    /// take only one at a time.
    pub(crate) async fn settle(&mut self) {
        self.read_ahead(SETTLE_BYTES, SETTLE_TIME).await;
    }

    /// Like `settle`, with more room and time. Returns whether the connection is free now.
    pub(crate) async fn read_to_memory(&mut self) -> bool {
        self.read_ahead(REFUSAL_BYTES, REFUSAL_TIME).await;
        self.lease.is_none()
    }

    /// Replaces a response's body with an empty one, and gives up its connection.
    pub(crate) fn discard(response: &mut Response<Self>) {
        *response.body_mut() = Self { ahead: VecDeque::new(), source: None, lease: None };
        take_headers(response.headers_mut(), |name| {
            [CONTENT_LENGTH, CONTENT_ENCODING, TRANSFER_ENCODING].contains(name)
        });
    }

    async fn read_ahead(&mut self, max_bytes: u64, max_time: Duration) {
        let read = async {
            while self.ahead.len() < MAX_PIECES && self.bytes_ahead() <= max_bytes {
                let Some(piece) = std::future::poll_fn(|cx| self.poll_source(cx)).await else {
                    self.lease.as_mut()?.ready().await;
                    return self.lease.take().map(|lease| lease.release(true));
                };
                self.ahead.push_back(piece);
            }
            None
        };
        tokio::time::timeout(max_time, read).await.ok();
    }

    /// Reads ahead for as long as `is_unfinished` says so of what has come. A CGI program may send
    /// its head long before it has anything to say.
    pub(crate) async fn await_start(&mut self, is_unfinished: impl Fn(&Bytes) -> bool) {
        let read = async {
            while self.ahead.len() < MAX_PIECES
                && !self.has_arrived()
                && is_unfinished(&self.start())
            {
                let piece = std::future::poll_fn(|cx| self.poll_source(cx)).await;
                self.ahead.extend(piece);
            }
        };
        tokio::time::timeout(START_TIME, read).await.ok();
    }

    /// The start of the body, which stays to be read: `limit` bytes or a little more, or what
    /// comes before a stream pauses.
    pub(crate) async fn peek(&mut self, limit: usize) -> Bytes {
        let length = self.size_hint().exact();
        let (pause, time) =
            if length.is_some() { (PEEK_TIME, PEEK_TIME) } else { (STREAM_PAUSE, STREAM_TIME) };
        let end = tokio::time::Instant::now() + time;
        let mut size = self.bytes_ahead() as usize;
        while size < limit && self.ahead.len() < MAX_PIECES && !self.has_arrived() {
            let deadline = end.min(tokio::time::Instant::now() + pause);
            let next = std::future::poll_fn(|cx| self.poll_source(cx));
            let Ok(Some(piece)) = tokio::time::timeout_at(deadline, next).await else { break };
            size += piece.iter().filter_map(Frame::data_ref).map(Bytes::len).sum::<usize>();
            self.ahead.push_back(piece);
        }
        self.start()
    }

    /// What has been read ahead.
    fn start(&self) -> Bytes {
        let pieces: Vec<_> =
            self.ahead.iter().flatten().filter_map(Frame::data_ref).cloned().collect();
        match &pieces[..] {
            [whole] => whole.clone(),
            _ => pieces.concat().into(),
        }
    }

    fn poll_source(&mut self, cx: &mut Context<'_>) -> Poll<Option<Piece>> {
        let Some(source) = &mut self.source else { return Poll::Ready(None) };
        let piece = ready!(source.poll_frame(cx));
        if !piece.as_ref().is_some_and(|piece| piece.as_ref().is_ok_and(Frame::is_data)) {
            self.source = None;
        }
        Poll::Ready(piece)
    }

    fn bytes_ahead(&self) -> u64 {
        self.ahead.iter().flatten().filter_map(Frame::data_ref).map(|data| data.len() as u64).sum()
    }

    fn has_arrived(&self) -> bool {
        match &self.source {
            Some(Source::Http1(body)) => body.is_end_stream(),
            Some(Source::Http2(stream, _)) => stream.is_end_stream(),
            None => true,
        }
    }
}

impl Source {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Piece>> {
        let (stream, left) = match self {
            Self::Http1(body) => return Pin::new(body).poll_frame(cx).map_err(Into::into),
            Self::Http2(stream, left) => (stream, left),
        };
        let frame = match ready!(stream.poll_data(cx)) {
            Some(Ok(data)) => {
                stream.flow_control().release_capacity(data.len()).ok();
                *left = left.map(|left| left.saturating_sub(data.len() as u64));
                Ok(Some(Frame::data(data)))
            }
            Some(Err(error)) => Err(error),
            None => ready!(stream.poll_trailers(cx)).map(|fields| fields.map(Frame::trailers)),
        };
        Poll::Ready(match frame {
            // An origin that has said all may stop an upload so (RFC 9113 §8.1).
            Err(error) if error.reason() == Some(Reason::NO_ERROR) => {
                (*left != Some(0)).then(|| Err("it reset the stream before its end".into()))
            }
            frame => frame.map_err(Into::into).transpose(),
        })
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = Box<dyn Error + Send + Sync>;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Piece>> {
        match self.ahead.pop_front() {
            None => self.poll_source(cx),
            piece => Poll::Ready(piece),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.ahead.is_empty() && self.has_arrived()
    }

    /// A body that broke off has no known size, or it would pass for whole.
    fn size_hint(&self) -> SizeHint {
        let rest = match &self.source {
            Some(Source::Http1(body)) => body.size_hint().exact(),
            Some(Source::Http2(stream, left)) if !stream.is_end_stream() => *left,
            _ => Some(0),
        };
        let rest = rest
            .filter(|_| self.ahead.iter().all(|frame| frame.as_ref().is_ok_and(Frame::is_data)));
        rest.map_or(SizeHint::default(), |rest| SizeHint::with_exact(rest + self.bytes_ahead()))
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        let has_length = matches!(self.source, Some(Source::Http2(_, Some(0))));
        if let Some(lease) = self.lease.take() {
            lease.release(has_length || self.has_arrived());
        }
    }
}
