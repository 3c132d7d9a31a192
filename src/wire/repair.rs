//! Reading a stream through a set of repairs. Clean bytes stay where the socket put them.

use std::io;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, ReadBuf};

use super::stream::Stream;

/// What to do with the first bytes of the input. A count is never zero.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum RepairStep {
    /// This many bytes pass as they are.
    Pass(usize),
    /// These bytes pass but for the range, which is a line that says nothing. It is no repair.
    PassExcept(usize, Range<usize>),
    /// This many bytes give way to the new ones.
    Replace(usize, Vec<u8>),
    /// The same input comes again, with more after it.
    Wait,
}

pub(crate) trait Repairs {
    /// `input` is not empty. With `is_last` nothing follows it, so there is no waiting.
    fn step(&mut self, input: &[u8], is_last: bool) -> RepairStep;
}

/// Reads a stream through `R`. Bytes that still await their step stay ahead in the stream.
#[derive(Default)]
pub(crate) struct Repairer<R> {
    pub repairs: R,
    /// Output that is still to be read.
    mended: BytesMut,
    /// True if the last step was `Wait`, so that more bytes must be read before the next.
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
                let input = &mut buffer.filled_mut()[start..];
                let is_end = input.is_empty();
                let clean = self.take_in_place(input, stream);
                buffer.set_filled(start + clean);
                if clean > 0 || is_end {
                    return Poll::Ready(Ok(()));
                }
            } else {
                let is_last = self.is_waiting && ready!(stream.poll_look_ahead(cx))? == 0;
                let taken = self.take(stream.ahead(), is_last);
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

    /// Leaves the bytes that need no repair at the start of `input`, and returns their count. From
    /// the first repair on, output goes to `mended`. Bytes that have to wait go back to `stream`.
    fn take_in_place(&mut self, input: &mut [u8], stream: &mut Stream) -> usize {
        let mut read = 0;
        let mut clean = 0;
        self.is_waiting = false;
        while read < input.len() {
            match self.repairs.step(&input[read..], false) {
                RepairStep::Pass(count) => {
                    clean = move_to(input, read..read + count, clean);
                    read += count;
                }
                RepairStep::PassExcept(count, omitted) => {
                    clean = move_to(input, read..read + omitted.start, clean);
                    clean = move_to(input, read + omitted.end..read + count, clean);
                    read += count;
                }
                RepairStep::Replace(count, bytes) => {
                    self.has_repaired = true;
                    self.mended.extend_from_slice(&bytes);
                    let rest = &input[read + count..];
                    let taken = self.take(rest, false);
                    stream.unread(&rest[taken..]);
                    break;
                }
                RepairStep::Wait => {
                    self.is_waiting = true;
                    stream.unread(&input[read..]);
                    break;
                }
            }
        }
        clean
    }

    /// Adds the output for `input` to `mended`. Returns how many of its bytes have been dealt with.
    fn take(&mut self, input: &[u8], is_last: bool) -> usize {
        let mut rest = input;
        while !rest.is_empty() {
            let count = match self.repairs.step(rest, is_last) {
                RepairStep::Pass(count) => {
                    self.mended.extend_from_slice(&rest[..count]);
                    count
                }
                RepairStep::PassExcept(count, omitted) => {
                    self.mended.extend_from_slice(&rest[..omitted.start]);
                    self.mended.extend_from_slice(&rest[omitted.end..count]);
                    count
                }
                RepairStep::Replace(count, bytes) => {
                    self.has_repaired = true;
                    self.mended.extend_from_slice(&bytes);
                    count
                }
                RepairStep::Wait => break,
            };
            rest = &rest[count..];
        }
        self.is_waiting = !rest.is_empty();
        input.len() - rest.len()
    }
}

/// Moves `range` of `bytes` down to `start`, closing the gap of any omitted line. Returns its new end.
fn move_to(bytes: &mut [u8], range: Range<usize>, start: usize) -> usize {
    let end = start + range.len();
    if range.start != start {
        bytes.copy_within(range, start);
    }
    end
}

/// Returns what a reader gets when `input` arrives `size` bytes at a time, and whether it was repaired.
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
