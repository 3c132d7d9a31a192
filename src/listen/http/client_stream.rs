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
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};

use super::activity::{Activity, Phase};
use crate::access::Limits;
use crate::listen::failure::Failure;
use crate::wire::{LazyTimer, Repairer, RequestRepairs, Stream};

/// How long a response body may be silent once the client has closed its half.
const LINGER: Duration = Duration::from_secs(3);

/// What we are waiting for the client to do.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Wait {
    /// Start its next request.
    Request,
    /// Send the rest of a head that it has begun.
    RestOfHead,
    /// Read what we have written.
    Read,
}

#[derive(Clone, Copy)]
struct Waiting {
    what: Wait,
    deadline: Instant,
}

pub(crate) struct ClientStream {
    stream: Stream,
    repairer: Repairer<RequestRepairs>,
    activity: Arc<Activity>,
    /// What is still to be written of our own response to an unparsable request.
    explanation: Option<Bytes>,
    /// This runs while the client has closed its half and the response's body is silent.
    linger: Option<Pin<Box<Sleep>>>,
    waiting: Option<Waiting>,
    limits: Limits,
    timer: LazyTimer,
}

impl ClientStream {
    pub(super) fn new(stream: Stream, activity: Arc<Activity>, limits: &Limits) -> Self {
        Self {
            stream,
            repairer: Repairer::default(),
            activity,
            explanation: None,
            linger: None,
            waiting: None,
            limits: *limits,
            timer: LazyTimer::default(),
        }
    }

    /// Returns the bare connection, once HTTP has handed it over for a tunnel or a WebSocket.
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

    /// Starts to wait for `what`, unless that wait has begun already. Returns its deadline.
    fn wait_for(&mut self, what: Wait) -> Instant {
        if let Some(waiting) = self.waiting
            && waiting.what == what
        {
            return waiting.deadline;
        }
        let limit = match what {
            Wait::Request => self.limits.idle_timeout,
            Wait::RestOfHead => self.limits.head_timeout,
            Wait::Read => self.limits.stall_timeout,
        };
        let deadline = Instant::now() + limit;
        self.waiting = Some(Waiting { what, deadline });
        deadline
    }

    /// Whether the client has begun a request whose head is not complete yet.
    fn is_in_head(&self) -> bool {
        self.activity.is(Phase::Idle)
            && self.waiting.is_some_and(|waiting| waiting.what == Wait::RestOfHead)
    }

    fn is_overdue(&mut self, what: Wait, cx: &mut Context<'_>) -> bool {
        let deadline = self.wait_for(what);
        self.timer.has_passed(deadline, cx)
    }

    /// Passes on the result of a write, but fails one that the client has left waiting for too long.
    fn unless_stalled<T>(
        &mut self,
        write: Poll<io::Result<T>>,
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<T>> {
        if write.is_pending() && self.is_overdue(Wait::Read, cx) {
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        write
    }

    /// Writes what is left of our response to an unparsable request.
    fn poll_explanation(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let Some(rest) = &mut self.explanation
            && !rest.is_empty()
        {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, rest))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => rest.advance(written),
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Looks behind what has been read, and notes if the client has closed its half.
    fn notice_close(&mut self, cx: &mut Context<'_>) {
        if self.activity.client.has_left() || !self.stream.ahead().is_empty() {
            return;
        }
        match self.stream.poll_look_ahead(cx) {
            Poll::Pending => {}
            // These bytes are hyper's to read.
            Poll::Ready(Ok(1..)) => cx.waker().wake_by_ref(),
            Poll::Ready(_) => self.activity.client.note_left(),
        }
    }

    /// Fails once the client has closed its half and the body has been silent for a while.
    fn check_client_is_there(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        self.notice_close(cx);
        if self.linger.is_none() && self.activity.client.has_left() {
            self.linger = Some(Box::pin(sleep(LINGER)));
        }
        if let Some(linger) = &mut self.linger
            && linger.as_mut().poll(cx).is_ready()
        {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        Ok(())
    }
}

/// Returns the failure that hyper's own `response` stands for, by the status in its first line.
fn failure_behind(response: &[u8]) -> Failure {
    let status = response.get("HTTP/1.1 ".len().."HTTP/1.1 400".len());
    match status {
        Some(b"414") => Failure::TargetTooLong,
        Some(b"431") => Failure::HeadTooLarge,
        _ => Failure::Malformed,
    }
}

impl Drop for ClientStream {
    fn drop(&mut self) {
        if self.activity.is(Phase::Cut) {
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
        if has_bytes && this.activity.is(Phase::Idle) {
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
        if self.activity.is(Phase::Idle) {
            // hyper's refusal is swallowed, and `poll_flush` writes ours in its place.
            if self.explanation.is_none() {
                let response = slices.first().map_or(&[][..], |slice| slice);
                self.explanation = Some(failure_behind(response).to_http1_bytes());
            }
            return Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()));
        }
        self.linger = None;
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        if written.is_ready() {
            self.waiting = None;
        }
        self.unless_stalled(written, cx)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    /// Flushes, and checks the time limits. hyper calls this whenever it is polled with nothing left
    /// in its own buffer, and a timer that we set here has it polled.
    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let is_in_head = this.is_in_head();
        if is_in_head && this.is_overdue(Wait::RestOfHead, cx) {
            // There is one try. A client this slow gets no more time for the reason.
            let _ = Pin::new(&mut this.stream).poll_write(cx, &Failure::SlowHead.to_http1_bytes());
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        let explained = this.poll_explanation(cx);
        ready!(this.unless_stalled(explained, cx))?;

        // hyper's buffer is empty, so a finished response has left it.
        this.activity.advance(Phase::Finished, Phase::Idle);
        let flushed = Pin::new(&mut this.stream).poll_flush(cx);
        ready!(this.unless_stalled(flushed, cx))?;

        if this.activity.is(Phase::Idle) {
            if !is_in_head && this.is_overdue(Wait::Request, cx) {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
        } else if this.activity.is(Phase::Streaming) {
            this.check_client_is_there(cx)?;
        } else if this.activity.is(Phase::Waiting) && this.activity.is_client_watched() {
            this.notice_close(cx);
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.as_mut().poll_flush(cx))?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
