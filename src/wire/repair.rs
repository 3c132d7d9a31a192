//! Reading a stream through a set of repairs. Clean bytes stay where the socket put them.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, ReadBuf};

use super::stream::Stream;

/// What to do with the first bytes of the input. A count is never zero.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Pass(usize),
    Replace(usize, Vec<u8>),
    /// The same input comes again, with more after it.
    Wait,
}

pub(crate) trait Repairs {
    /// `input` is not empty. With `is_last` nothing follows it, so there is no waiting.
    fn step(&mut self, input: &[u8], is_last: bool) -> Step;
}

/// Bytes that still await their step are those ahead in the stream.
#[derive(Default)]
pub(crate) struct Repairer<R> {
    pub repairs: R,
    /// Output that is still to be read.
    mended: BytesMut,
    is_waiting: bool,
    /// Whether any bytes have been replaced.
    has_repaired: bool,
}

impl<R: Repairs> Repairer<R> {
    pub(crate) fn has_repaired(&self) -> bool {
        self.has_repaired
    }

    /// Leaves all that has not been read in `stream`.
    pub(crate) fn finish(&mut self, stream: &mut Stream) {
        stream.unread(&std::mem::take(&mut self.mended));
    }

    pub(crate) fn poll_read(
        &mut self,
        stream: &mut Stream,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        while self.mended.is_empty() {
            if stream.ahead().is_empty() {
                ready!(Pin::new(&mut *stream).poll_read(cx, buffer))?;
                let input = &buffer.filled()[start..];
                let is_end = input.is_empty();
                let (clean, taken) = self.take(input, false, true);
                if taken < input.len() {
                    stream.unread(&input[taken..]);
                }
                buffer.set_filled(start + clean);
                if clean > 0 || is_end {
                    return Poll::Ready(Ok(()));
                }
            } else {
                let is_last = self.is_waiting && ready!(stream.poll_look_ahead(cx))? == 0;
                let (_, taken) = self.take(stream.ahead(), is_last, false);
                stream.skip(taken);
            }
        }
        let count = self.mended.len().min(buffer.remaining());
        buffer.put_slice(&self.mended[..count]);
        self.mended.advance(count);
        if self.mended.is_empty() {
            self.mended = BytesMut::new();
        }
        Poll::Ready(Ok(()))
    }

    /// Returns how many of the first bytes are clean and left `in_place`, and how many are dealt
    /// with in all. The output for the others is in `mended`.
    fn take(&mut self, input: &[u8], is_last: bool, in_place: bool) -> (usize, usize) {
        let mut clean = 0;
        let mut rest = input;
        while !rest.is_empty() {
            let count = match self.repairs.step(rest, is_last) {
                Step::Pass(count) if in_place && clean + rest.len() == input.len() => {
                    clean += count;
                    count
                }
                Step::Pass(count) => {
                    self.mended.extend_from_slice(&rest[..count]);
                    count
                }
                Step::Replace(count, bytes) => {
                    self.has_repaired = true;
                    self.mended.extend_from_slice(&bytes);
                    count
                }
                Step::Wait => break,
            };
            rest = &rest[count..];
        }
        self.is_waiting = !rest.is_empty();
        (clean, input.len() - rest.len())
    }
}

/// What a reader gets when `input` arrives `size` bytes at a time, and whether it was repaired.
#[cfg(any(fuzzing, test))]
pub(crate) fn repair_in_pieces(
    repairs: impl Repairs,
    input: &[u8],
    size: usize,
) -> (Vec<u8>, bool) {
    use tokio::io::AsyncWrite;

    let (near, mut far) = tokio::io::duplex(size);
    let mut stream = Stream::new(near);
    let mut repairer =
        Repairer { repairs, mended: BytesMut::new(), is_waiting: false, has_repaired: false };
    let mut cx = Context::from_waker(std::task::Waker::noop());
    let mut rest = input;
    let mut output = Vec::new();
    let mut space = [0; 300];
    loop {
        if rest.is_empty() {
            let _ = Pin::new(&mut far).poll_shutdown(&mut cx);
        } else if let Poll::Ready(Ok(count)) = Pin::new(&mut far).poll_write(&mut cx, rest) {
            rest = &rest[count..];
        }
        let mut buffer = ReadBuf::new(&mut space);
        match repairer.poll_read(&mut stream, &mut cx, &mut buffer) {
            Poll::Ready(_) if buffer.filled().is_empty() => return (output, repairer.has_repaired),
            _ => output.extend_from_slice(buffer.filled()),
        }
    }
}

#[cfg(any(fuzzing, test))]
impl super::stream::Transport for tokio::io::DuplexStream {}
