//! An HTTP/1 client's connection as hyper sees it, with five things that hyper leaves out:
//!
//! - A sloppy request line is repaired.
//! - A request that hyper cannot parse gets our explanation, not hyper's empty response.
//! - A client that closes its sending half is still answered, yet one that leaves a silent
//!   stream does not hold the origin's connection for ever.
//! - Idleness, a slow head and a client that does not read each have a time limit of their own.
//! - An HTTP/1.0 client, which has no other way to tell, sees a cut body end in a reset.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use http::Version;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};

use crate::access::Limits;
use crate::agent::ClientPresence;
use crate::listen::failure::Failure;
use crate::wire::{LazyTimer, Repairer, Requests, Stream};

/// How long a response body may be silent once the client has closed its half.
const LINGER: Duration = Duration::from_secs(3);

/// The references to an HTTP/2 connection's `Activity` that are no exchange's: the service and the idle timer.
const OWNERS: usize = 2;

/// No request is in hand, so whatever hyper writes is its own refusal of one.
const IDLE: u8 = 0;
const WAITING: u8 = 1;
const STREAMING: u8 = 2;
/// The response is complete, but may still be in hyper's buffer.
const FINISHED: u8 = 3;
const CUT: u8 = 4;

/// Where the connection's current exchange stands.
#[derive(Default)]
pub(super) struct Activity {
    state: AtomicU8,
    /// Whether the request in hand could change something, so that it matters if its client leaves.
    is_watched: AtomicBool,
    client: ClientPresence,
}

/// One exchange on the connection. Dropping it marks the response as complete.
pub(super) struct Exchange {
    activity: Arc<Activity>,
    version: Version,
}

impl Activity {
    pub(super) fn begin(self: &Arc<Self>, version: Version) -> Exchange {
        self.state.store(WAITING, Relaxed);
        self.is_watched.store(false, Relaxed);
        Exchange { activity: self.clone(), version }
    }

    /// Starts to watch whether the client of the request in hand leaves.
    pub(super) fn watch_client(&self, version: Version) -> ClientPresence {
        // An HTTP/2 client leaves one request at a time, by resetting its stream.
        if version == Version::HTTP_2 {
            return ClientPresence::default();
        }
        self.is_watched.store(true, Relaxed);
        self.client.clone()
    }

    /// For HTTP/2, whose exchanges overlap: ready once there has been none for one to two `period`s.
    pub(super) async fn idle_for(self: Arc<Self>, period: Duration) {
        loop {
            sleep(period).await;
            if Arc::strong_count(&self) <= OWNERS && self.state.swap(IDLE, Relaxed) == IDLE {
                return;
            }
        }
    }

    fn is(&self, state: u8) -> bool {
        self.state.load(Relaxed) == state
    }

    fn advance(&self, from: u8, to: u8) {
        if self.is(from) {
            self.state.store(to, Relaxed);
        }
    }
}

impl Exchange {
    pub(super) fn respond(&self) {
        self.activity.advance(WAITING, STREAMING);
    }

    /// Whether the connection has no other exchange.
    pub(super) fn is_alone(&self) -> bool {
        self.version != Version::HTTP_2 || Arc::strong_count(&self.activity) <= OWNERS + 1
    }

    pub(super) fn cut(&self) {
        if self.version == Version::HTTP_10 {
            self.activity.advance(STREAMING, CUT);
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.activity.advance(STREAMING, FINISHED);
    }
}

/// What we are waiting for the client to do.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Wait {
    Request,
    RestOfHead,
    Read,
}

pub(crate) struct ClientStream {
    stream: Stream,
    repairer: Repairer<Requests>,
    activity: Arc<Activity>,
    /// What is still to be written of our own response to an unparsable request.
    explanation: Option<Bytes>,
    linger: Option<Pin<Box<Sleep>>>,
    /// With its deadline.
    waiting: Option<(Wait, Instant)>,
    /// The limit for each kind of wait.
    patience: [Duration; 3],
    timer: LazyTimer,
}

impl ClientStream {
    pub(super) fn new(stream: Stream, activity: Arc<Activity>, limits: &Limits) -> Self {
        let patience = [limits.idle_time, limits.head_time, limits.stall_time];
        Self {
            stream,
            repairer: Repairer::default(),
            activity,
            explanation: None,
            linger: None,
            waiting: None,
            patience,
            timer: LazyTimer::default(),
        }
    }

    /// The bare connection, once HTTP has handed it over for a tunnel or a WebSocket.
    pub(crate) fn take_over(upgraded: Upgraded) -> Stream {
        match upgraded.downcast::<TokioIo<Self>>() {
            Ok(mut parts) => {
                let placeholder = Stream::new(tokio::io::empty());
                let this = parts.io.inner_mut();
                let mut stream = std::mem::replace(&mut this.stream, placeholder);
                this.repairer.finish(&mut stream);
                stream.unread(&parts.read_buf);
                stream
            }
            Err(http2_stream) => Stream::new(TokioIo::new(http2_stream)),
        }
    }

    /// Returns the deadline. A wait that has begun goes on.
    fn wait_for(&mut self, what: Wait) -> Instant {
        match self.waiting {
            Some((current, deadline)) if current == what => deadline,
            _ => self.waiting.insert((what, Instant::now() + self.patience[what as usize])).1,
        }
    }

    fn is_overdue(&mut self, what: Wait, cx: &mut Context<'_>) -> bool {
        let deadline = self.wait_for(what);
        self.timer.has_passed(deadline, cx)
    }

    /// Fails a write that the client has left waiting for too long.
    fn in_time<T>(
        &mut self,
        poll: Poll<io::Result<T>>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<T>> {
        match poll {
            Poll::Pending if self.is_overdue(Wait::Read, cx) => {
                Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
            }
            poll => poll,
        }
    }

    /// Looks behind what has been read, to see whether the client has closed its half.
    fn has_client_closed(&mut self, cx: &mut Context<'_>) -> bool {
        if !self.activity.client.has_left() && self.stream.ahead().is_empty() {
            match self.stream.poll_look_ahead(cx) {
                Poll::Pending => {}
                // These bytes are hyper's to read.
                Poll::Ready(Ok(1..)) => cx.waker().wake_by_ref(),
                Poll::Ready(_) => self.activity.client.note_left(),
            }
        }
        self.activity.client.has_left()
    }

    /// Fails once the client has closed its half and the body has been silent for a while.
    fn check_client_is_there(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        if self.linger.is_none() && self.has_client_closed(cx) {
            self.linger = Some(Box::pin(sleep(LINGER)));
        }
        match self.linger.as_mut().map(|linger| linger.as_mut().poll(cx)) {
            Some(Poll::Ready(())) => Err(io::ErrorKind::ConnectionAborted.into()),
            _ => Ok(()),
        }
    }
}

impl Drop for ClientStream {
    fn drop(&mut self) {
        if self.activity.is(CUT) {
            self.stream.abort();
        }
    }
}

impl AsyncRead for ClientStream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let before = buffer.filled().len();
        let was_in_body = this.repairer.repairs.is_in_body();
        let read = this.repairer.poll_read(&mut this.stream, cx, buffer);
        let has_bytes = buffer.filled().len() > before || !this.stream.ahead().is_empty();
        if has_bytes && this.activity.is(IDLE) {
            // The rest of a body that is being thrown away is no head.
            if was_in_body {
                this.waiting = None;
            } else {
                this.wait_for(Wait::RestOfHead);
            }
        }
        read
    }
}

impl AsyncWrite for ClientStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.activity.is(IDLE) {
            let status = slices.first().and_then(|head| head.get(9..12));
            self.explanation.get_or_insert_with(|| match status {
                Some(b"414") => Failure::TargetTooLong.on_the_wire(),
                Some(b"431") => Failure::HeadTooLarge.on_the_wire(),
                _ => Failure::Malformed.on_the_wire(),
            });
            return Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()));
        }
        self.linger = None;
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.waiting.take_if(|_| written.is_ready());
        self.in_time(written, cx)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    /// hyper calls this whenever it is polled with nothing left in its own buffer.
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let has_begun =
            matches!(this.waiting, Some((Wait::RestOfHead, _))) && this.activity.is(IDLE);
        let is_late = has_begun && this.is_overdue(Wait::RestOfHead, cx);
        if is_late {
            // One try: a client this slow gets no more time for the reason.
            let _ = Pin::new(&mut this.stream).poll_write(cx, &Failure::SlowHead.on_the_wire());
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        while let Some(rest) = this.explanation.as_mut().filter(|rest| !rest.is_empty()) {
            match Pin::new(&mut this.stream).poll_write(cx, rest)? {
                Poll::Pending => return this.in_time(Poll::Pending, cx),
                Poll::Ready(0) => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                Poll::Ready(written) => rest.advance(written),
            }
        }
        this.activity.advance(FINISHED, IDLE);
        let flushed = Pin::new(&mut this.stream).poll_flush(cx);
        ready!(this.in_time(flushed, cx))?;
        if this.activity.is(IDLE) && !has_begun && this.is_overdue(Wait::Request, cx) {
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        if this.activity.is(STREAMING) {
            this.check_client_is_there(cx)?;
        } else if this.activity.is(WAITING) && this.activity.is_watched.load(Relaxed) {
            this.has_client_closed(cx);
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.as_mut().poll_flush(cx))?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
