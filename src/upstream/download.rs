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
use tokio::time::{Instant, timeout, timeout_at};

use super::origin::Origin;
use super::pool::{Lease, ResponseEnd};
use crate::wire::take_headers;

/// How much is read ahead, and for how long, to free a connection.
const SETTLE_BYTES: u64 = 64 << 10;
const SETTLE_TIME: Duration = Duration::from_millis(500);
/// A refusal gets more, since it is unlikely to be a stream and a login may be waiting for it.
const REFUSAL_BYTES: u64 = 1 << 20;
const REFUSAL_TIME: Duration = Duration::from_secs(3);
const MAX_PIECES: usize = 1024;
/// How long a look at a body waits for it.
const PEEK_TIME: Duration = Duration::from_secs(3);
/// How long a body that a rule tests may take to start.
const START_TIME: Duration = Duration::from_secs(5);
/// How long a look waits for each piece of a body of unknown length, which may be a stream.
const STREAM_PAUSE: Duration = Duration::from_millis(200);
/// How long a look waits for such a body in all.
const STREAM_TIME: Duration = Duration::from_millis(600);

type Piece = Result<Frame<Bytes>, Box<dyn Error + Send + Sync>>;

/// A response's body. Its connection goes back to the pool when this is dropped.
pub(crate) struct Download {
    /// What has been read ahead, and is still to be passed on.
    ahead: VecDeque<Piece>,
    /// `None` once all of the body is in `ahead`.
    source: Option<BodySource>,
    lease: Option<Box<Lease>>,
}

pub(super) enum BodySource {
    Http1(Incoming),
    Http2 {
        stream: RecvStream,
        /// How many bytes are still to come, if the origin has said.
        remaining: Option<u64>,
    },
}

impl Download {
    pub(super) fn new(source: BodySource, lease: Box<Lease>) -> Self {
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
                match self.next_piece().await {
                    Some(piece) => self.ahead.push_back(piece),
                    None => return self.release_connection().await,
                }
            }
        };
        timeout(max_time, read).await.ok();
    }

    /// Gives back the connection of a body that has ended, once the next request could have it.
    async fn release_connection(&mut self) {
        if let Some(lease) = &mut self.lease {
            lease.ready().await;
        }
        if let Some(lease) = self.lease.take() {
            lease.release(ResponseEnd::Complete);
        }
    }

    /// Reads ahead for as long as `is_unfinished` says so of what has come. A CGI program may send
    /// its head long before it has anything to say.
    pub(crate) async fn await_start(&mut self, is_unfinished: impl Fn(&Bytes) -> bool) {
        let read = async {
            while self.ahead.len() < MAX_PIECES
                && !self.has_arrived()
                && is_unfinished(&self.start())
            {
                if let Some(piece) = self.next_piece().await {
                    self.ahead.push_back(piece);
                }
            }
        };
        timeout(START_TIME, read).await.ok();
    }

    /// Returns the start of the body, which stays to be read: `limit` bytes or a little more, or what
    /// comes before a stream pauses.
    pub(crate) async fn peek(&mut self, limit: usize) -> Bytes {
        let length = self.size_hint().exact();
        let (pause, time) =
            if length.is_some() { (PEEK_TIME, PEEK_TIME) } else { (STREAM_PAUSE, STREAM_TIME) };
        let end = Instant::now() + time;
        let mut size = self.bytes_ahead() as usize;
        while size < limit && self.ahead.len() < MAX_PIECES && !self.has_arrived() {
            let deadline = end.min(Instant::now() + pause);
            let Ok(Some(piece)) = timeout_at(deadline, self.next_piece()).await else { break };
            size += data_of(&piece).map_or(0, Bytes::len);
            self.ahead.push_back(piece);
        }
        self.start()
    }

    /// Returns what has been read ahead.
    fn start(&self) -> Bytes {
        let pieces: Vec<_> = self.ahead.iter().filter_map(data_of).cloned().collect();
        match &pieces[..] {
            [whole] => whole.clone(),
            _ => pieces.concat().into(),
        }
    }

    async fn next_piece(&mut self) -> Option<Piece> {
        std::future::poll_fn(|cx| self.poll_source(cx)).await
    }

    fn poll_source(&mut self, cx: &mut Context<'_>) -> Poll<Option<Piece>> {
        let Some(source) = &mut self.source else { return Poll::Ready(None) };
        let piece = ready!(source.poll_frame(cx));
        // Nothing follows trailers or an error.
        if piece.as_ref().and_then(data_of).is_none() {
            self.source = None;
        }
        Poll::Ready(piece)
    }

    fn bytes_ahead(&self) -> u64 {
        self.ahead.iter().filter_map(data_of).map(|data| data.len() as u64).sum()
    }

    /// Whether the origin has sent all of the body.
    fn has_arrived(&self) -> bool {
        match &self.source {
            Some(BodySource::Http1(body)) => body.is_end_stream(),
            Some(BodySource::Http2 { stream, .. }) => stream.is_end_stream(),
            None => true,
        }
    }
}

fn data_of(piece: &Piece) -> Option<&Bytes> {
    piece.as_ref().ok()?.data_ref()
}

impl BodySource {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Piece>> {
        match self {
            Self::Http1(body) => Pin::new(body).poll_frame(cx).map_err(Into::into),
            Self::Http2 { stream, remaining } => poll_http2(stream, remaining, cx),
        }
    }
}

fn poll_http2(
    stream: &mut RecvStream,
    remaining: &mut Option<u64>,
    cx: &mut Context<'_>,
) -> Poll<Option<Piece>> {
    let error = match ready!(stream.poll_data(cx)) {
        Some(Ok(data)) => {
            stream.flow_control().release_capacity(data.len()).ok();
            if let Some(remaining) = remaining {
                *remaining = remaining.saturating_sub(data.len() as u64);
            }
            return Poll::Ready(Some(Ok(Frame::data(data))));
        }
        Some(Err(error)) => error,
        None => match ready!(stream.poll_trailers(cx)) {
            Ok(Some(trailers)) => return Poll::Ready(Some(Ok(Frame::trailers(trailers)))),
            Ok(None) => return Poll::Ready(None),
            Err(error) => error,
        },
    };
    if error.reason() != Some(Reason::NO_ERROR) {
        return Poll::Ready(Some(Err(error.into())));
    }
    // An origin that has said all may stop an upload with such a reset (RFC 9113 §8.1).
    if *remaining == Some(0) {
        return Poll::Ready(None);
    }
    Poll::Ready(Some(Err("it reset the stream before its end".into())))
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

    fn size_hint(&self) -> SizeHint {
        // A body that broke off has no known size, or it would pass for whole.
        if self.ahead.iter().any(|piece| data_of(piece).is_none()) {
            return SizeHint::default();
        }
        let unread = match &self.source {
            Some(BodySource::Http1(body)) => body.size_hint().exact(),
            Some(BodySource::Http2 { stream, remaining }) if !stream.is_end_stream() => *remaining,
            _ => Some(0),
        };
        match unread {
            Some(unread) => SizeHint::with_exact(unread + self.bytes_ahead()),
            None => SizeHint::default(),
        }
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        let Some(lease) = self.lease.take() else { return };
        let has_announced_length =
            matches!(self.source, Some(BodySource::Http2 { remaining: Some(0), .. }));
        if has_announced_length || self.has_arrived() {
            lease.release(ResponseEnd::Complete);
        } else {
            lease.release(ResponseEnd::Unfinished);
        }
    }
}
