//! The repair of an HTTP/2 client's `:path`, whose raw bytes h2 would refuse (see `target`).

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use httlib_huffman::DecoderSpeed;
use tokio::io::{AsyncRead, ReadBuf};

use super::repair::{Repairer, Repairs, Step};
use super::stream::{Stream, forward_writes};
use super::target;

pub(crate) const PREFACE_LENGTH: usize = 24;
/// What to allow a client for its compression table. Clients use 4 KiB, and a byte's stand-in takes
/// four, so our copy of the table can hold all that theirs does.
pub(crate) const HEADER_TABLE_SIZE: u32 = 16 << 10;

const FRAME_HEAD: usize = 9;
const MAX_FRAME: usize = 16 << 10;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const ACK: u8 = 0x01;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;

/// An HTTP/2 client's connection, from its first byte.
pub(crate) struct Http2Stream {
    stream: Stream,
    repairer: Repairer<Frames>,
}

pub(crate) struct Frames {
    /// Bytes before the next frame.
    left: usize,
    /// The client has our settings, so its table may be resized.
    is_acknowledged: bool,
    /// Our copy of its table holds a path that is longer than the client's.
    is_stretched: bool,
}

/// A `:path` that a header block spells out (RFC 7541 §6.2).
struct Path<'a> {
    /// The block from its value on.
    from: &'a [u8],
    after: &'a [u8],
    value: Vec<u8>,
    is_indexed: bool,
}

impl Http2Stream {
    pub(crate) fn new(stream: Stream) -> Self {
        Self { stream, repairer: Repairer::default() }
    }
}

impl AsyncRead for Http2Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        this.repairer.poll_read(&mut this.stream, cx, buffer)
    }
}

forward_writes!(Http2Stream, stream);

impl Default for Frames {
    fn default() -> Self {
        Self { left: PREFACE_LENGTH, is_acknowledged: false, is_stretched: false }
    }
}

impl Repairs for Frames {
    fn step(&mut self, input: &[u8], is_last: bool) -> Step {
        if self.left == 0 {
            let incomplete = if is_last { Step::Pass(input.len()) } else { Step::Wait };
            let Some(&[a, b, c, kind, flags, ..]) = input.get(..FRAME_HEAD) else {
                return incomplete;
            };
            let length = u32::from_be_bytes([0, a, b, c]) as usize;
            self.is_acknowledged |= kind == SETTINGS && flags & ACK != 0;
            if kind == HEADERS && length <= MAX_FRAME {
                let Some(frame) = input.get(..FRAME_HEAD + length) else { return incomplete };
                if let Some(mended) = self.mend(frame, flags) {
                    return Step::Replace(frame.len(), mended);
                }
            }
            self.left = FRAME_HEAD + length;
        }
        let count = self.left.min(input.len());
        self.left -= count;
        Step::Pass(count)
    }
}

impl Frames {
    /// `None` if the frame is fine as it is, or is past repair.
    fn mend(&mut self, frame: &[u8], flags: u8) -> Option<Vec<u8>> {
        let start = FRAME_HEAD + usize::from(flags & PADDED != 0);
        let block = frame.get(start + if flags & PRIORITY != 0 { 5 } else { 0 }..)?;
        let mut fields = block;
        while fields.first()? >> 5 == 1 {
            integer(&mut fields, 5)?;
        }
        let path = Path::find(fields).and_then(|path| Some((target::escape(&path.value)?, path)));
        let was_resized = fields.len() < block.len();
        let resizes = self.is_acknowledged
            && (self.is_stretched || path.as_ref().is_some_and(|(_, path)| path.is_indexed));
        if path.is_none() && !resizes {
            return None;
        }

        let mut mended = frame[..frame.len() - fields.len()].to_vec();
        if resizes {
            // To shrink our table first would lose entries that the client still has.
            if was_resized {
                mended.truncate(frame.len() - block.len());
            }
            put_integer(&mut mended, 0x20, 5, HEADER_TABLE_SIZE as usize);
        }
        if let Some((escaped, path)) = path {
            self.is_stretched |= path.is_indexed;
            mended.extend(&fields[..fields.len() - path.from.len()]);
            put_integer(&mut mended, 0, 7, escaped.len());
            mended.extend(escaped);
            fields = path.after;
        }
        mended.extend(fields);
        let length = mended.len() - FRAME_HEAD;
        mended[..3].copy_from_slice(&(length as u32).to_be_bytes()[1..]);
        (length <= MAX_FRAME && mended != frame).then_some(mended)
    }
}

impl<'a> Path<'a> {
    /// Pseudo-headers come first, and a request has five at most.
    fn find(mut fields: &'a [u8]) -> Option<Self> {
        for _ in 0..5 {
            let first = *fields.first()?;
            if first >= 0x80 {
                integer(&mut fields, 7)?;
                continue;
            }
            let is_indexed = first >= 0x40;
            let is_path = match integer(&mut fields, if is_indexed { 6 } else { 4 })? {
                0 => decoded(string(&mut fields)?)? == b":path",
                // Its two places in the static table.
                name => name == 4 || name == 5,
            };
            let from = fields;
            let value = string(&mut fields)?;
            if is_path {
                return Some(Self { from, after: fields, value: decoded(value)?, is_indexed });
            }
        }
        None
    }
}

/// Takes a string's bytes, and whether they are Huffman-coded (RFC 7541 §5.2).
fn string<'a>(bytes: &mut &'a [u8]) -> Option<(&'a [u8], bool)> {
    let is_coded = *bytes.first()? >= 0x80;
    let length = integer(bytes, 7)?;
    Some((bytes.split_off(..length)?, is_coded))
}

fn decoded((bytes, is_coded): (&[u8], bool)) -> Option<Vec<u8>> {
    if !is_coded {
        return Some(bytes.into());
    }
    let mut plain = Vec::with_capacity(2 * bytes.len());
    httlib_huffman::decode(bytes, &mut plain, DecoderSpeed::FourBits).ok()?;
    Some(plain)
}

/// Takes an integer that begins in the last `bits` of a byte (RFC 7541 §5.1).
fn integer(bytes: &mut &[u8], bits: u32) -> Option<usize> {
    let full = (1 << bits) - 1;
    let mut value = usize::from(*bytes.split_off_first()?) & full;
    if value < full {
        return Some(value);
    }
    for shift in [0, 7, 14, 21] {
        let byte = *bytes.split_off_first()?;
        value += usize::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

fn put_integer(bytes: &mut Vec<u8>, tag: u8, bits: u32, value: usize) {
    let full = (1 << bits) - 1;
    bytes.push(tag | value.min(full) as u8);
    let Some(mut rest) = value.checked_sub(full) else { return };
    while rest >= 0x80 {
        bytes.push(0x80 | rest as u8);
        rest >>= 7;
    }
    bytes.push(rest as u8);
}
