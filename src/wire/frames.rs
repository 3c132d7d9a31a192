//! Repairs the `:path` of an HTTP/2 client's requests before h2 reads them.
//!
//! Some clients put raw bytes in a path that h2 would refuse. `target` replaces each such byte with
//! a stand-in character. In HTTP/2 the path is inside a HEADERS frame, compressed with HPACK
//! (RFC 7541), so this module has to read a little of both.
//!
//! A frame is a head of nine bytes (length, type, flags, stream), and then a payload. Every frame
//! but HEADERS passes unread. The payload of HEADERS has a *header block*, which is a list of items.
//! The first bits of an item tell its kind:
//!
//! | first byte | item |
//! | --- | --- |
//! | `1xxxxxxx` | a whole field, by its index in a table |
//! | `01xxxxxx` | a field with its value spelt out, which both sides add to the dynamic table |
//! | `000xxxxx` | a field with its value spelt out, which is added to no table |
//! | `001xxxxx` | a new size for the dynamic table; only at the start of a block |
//!
//! We look for a `:path` whose value is spelt out, and replace that value. A path that comes by its
//! index needs nothing, because we repaired it when it was added to the table.
//!
//! The client and h2 each have a copy of the dynamic table, and each evicts the oldest entries when
//! its copy is full. A repaired path is longer than the original, so h2 would evict entries that the
//! client still refers to. To prevent that, we insert a size update that makes h2's copy larger.
//! Indexes count from the newest entry, so the extra old entries do no harm.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use httlib_huffman::DecoderSpeed;
use tokio::io::{AsyncRead, ReadBuf};

use super::repair::{RepairStep, Repairer, Repairs};
use super::stream::{Stream, forward_writes};
use super::target;

/// The length of the fixed text that a client sends before its first frame (RFC 9113 §3.4).
pub(crate) const PREFACE_LENGTH: usize = 24;
/// The size of dynamic table that we allow a client. Clients use 4 KiB, and a byte's stand-in takes
/// four bytes, so our copy of the table can hold all that the client's does.
pub(crate) const HEADER_TABLE_SIZE: u32 = 16 << 10;

const FRAME_HEAD_LENGTH: usize = 9;
const MAX_PAYLOAD_LENGTH: usize = 16 << 10;
/// The length of the fields that the `PRIORITY` flag puts before a header block.
const PRIORITY_LENGTH: usize = 5;

// Types of frame (RFC 9113 §6).
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;

// Flags of a frame.
const ACK: u8 = 0x01;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;

// The first bits of an item in a header block (RFC 7541 §6), and of a string (§5.2).
const INDEXED_FIELD: u8 = 0b1000_0000;
const ADDED_TO_TABLE: u8 = 0b0100_0000;
const SIZE_UPDATE: u8 = 0b0010_0000;
const SIZE_UPDATE_MASK: u8 = 0b1110_0000;
const HUFFMAN_CODED: u8 = 0b1000_0000;

/// The indexes that have the name `:path` in the static table (RFC 7541 Appendix A).
const PATH_INDEXES: [usize; 2] = [4, 5];
/// The most pseudo-headers that a request can have. They come before all other fields.
const MAX_PSEUDO_HEADERS: usize = 5;

/// An HTTP/2 client's connection, from its first byte, with its paths repaired as they are read.
pub(crate) struct Http2Stream {
    stream: Stream,
    repairer: Repairer<Frames>,
}

/// Follows where a client's frames begin and end, and repairs its HEADERS frames.
pub(crate) struct Frames {
    bytes_to_next_frame: usize,
    /// True once the client has acknowledged our settings. Until then h2 refuses a larger table.
    may_resize_table: bool,
    /// True once our copy of the dynamic table has been given a path longer than the client's.
    table_has_repaired_path: bool,
}

/// A `:path` whose value a header block spells out (RFC 7541 §6.2), and the bytes around that value.
struct LiteralPath<'a> {
    before: &'a [u8],
    value: Vec<u8>,
    after: &'a [u8],
    is_added_to_table: bool,
}

/// A string as it stands in a header block (RFC 7541 §5.2).
struct EncodedString<'a> {
    bytes: &'a [u8],
    is_huffman_coded: bool,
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
        Self {
            bytes_to_next_frame: PREFACE_LENGTH,
            may_resize_table: false,
            table_has_repaired_path: false,
        }
    }
}

impl Repairs for Frames {
    fn step(&mut self, input: &[u8], is_last: bool) -> RepairStep {
        if self.bytes_to_next_frame == 0 {
            let if_incomplete =
                if is_last { RepairStep::Pass(input.len()) } else { RepairStep::Wait };
            let Some(&[high, middle, low, kind, flags, ..]) = input.get(..FRAME_HEAD_LENGTH) else {
                return if_incomplete;
            };
            let payload_length = u32::from_be_bytes([0, high, middle, low]) as usize;
            let frame_length = FRAME_HEAD_LENGTH + payload_length;
            if kind == SETTINGS && flags & ACK != 0 {
                self.may_resize_table = true;
            }
            if kind == HEADERS && payload_length <= MAX_PAYLOAD_LENGTH {
                let Some(frame) = input.get(..frame_length) else { return if_incomplete };
                if let Some(repaired) = self.repair_headers(frame, flags) {
                    return RepairStep::Replace(frame_length, repaired);
                }
            }
            self.bytes_to_next_frame = frame_length;
        }
        let count = self.bytes_to_next_frame.min(input.len());
        self.bytes_to_next_frame -= count;
        RepairStep::Pass(count)
    }
}

impl Frames {
    /// Returns the replacement for a HEADERS frame, or `None` if it needs none or is past repair.
    fn repair_headers(&mut self, frame: &[u8], flags: u8) -> Option<Vec<u8>> {
        let (before_block, block) = frame.split_at_checked(block_offset(flags))?;
        let (size_updates, fields) = split_size_updates(block)?;
        let path = LiteralPath::find(fields).and_then(LiteralPath::repaired);
        if path.as_ref().is_some_and(|path| path.is_added_to_table) {
            self.table_has_repaired_path = true;
        }
        let must_resize = self.may_resize_table && self.table_has_repaired_path;
        if path.is_none() && !must_resize {
            return None;
        }

        let mut repaired = before_block.to_vec();
        if must_resize {
            // The client's own updates are left out. To shrink our table first would lose entries
            // that the client still has.
            put_integer(&mut repaired, SIZE_UPDATE, 5, HEADER_TABLE_SIZE as usize);
        } else {
            repaired.extend(size_updates);
        }
        match path {
            Some(path) => {
                repaired.extend(path.before);
                put_string(&mut repaired, &path.value);
                repaired.extend(path.after);
            }
            None => repaired.extend(fields),
        }

        let payload_length = repaired.len() - FRAME_HEAD_LENGTH;
        let [_, length_bytes @ ..] = (payload_length as u32).to_be_bytes();
        repaired[..3].copy_from_slice(&length_bytes);
        if payload_length > MAX_PAYLOAD_LENGTH || repaired == frame {
            return None;
        }
        Some(repaired)
    }
}

/// Returns where the header block starts in a HEADERS frame with these flags (RFC 9113 §6.2).
fn block_offset(flags: u8) -> usize {
    let mut offset = FRAME_HEAD_LENGTH;
    if flags & PADDED != 0 {
        // One byte gives the length of the padding, which is at the frame's end.
        offset += 1;
    }
    if flags & PRIORITY != 0 {
        offset += PRIORITY_LENGTH;
    }
    offset
}

/// Splits a header block into its leading size updates and its fields. `None` if it has no fields.
fn split_size_updates(block: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut fields = block;
    while fields.first()? & SIZE_UPDATE_MASK == SIZE_UPDATE {
        take_integer(&mut fields, 5)?;
    }
    Some(block.split_at(block.len() - fields.len()))
}

impl<'a> LiteralPath<'a> {
    /// Finds the `:path` among the first of `fields`, if its value is spelt out there.
    fn find(fields: &'a [u8]) -> Option<Self> {
        let mut rest = fields;
        for _ in 0..MAX_PSEUDO_HEADERS {
            let first_byte = *rest.first()?;
            if first_byte & INDEXED_FIELD != 0 {
                take_integer(&mut rest, 7)?;
                continue;
            }
            let is_added_to_table = first_byte & ADDED_TO_TABLE != 0;
            let index_bits = if is_added_to_table { 6 } else { 4 };
            let is_path = match take_integer(&mut rest, index_bits)? {
                // An index of zero means that the name is spelt out too.
                0 => take_string(&mut rest)?.decode()? == b":path",
                name_index => PATH_INDEXES.contains(&name_index),
            };
            let value_offset = fields.len() - rest.len();
            let value = take_string(&mut rest)?;
            if is_path {
                let before = &fields[..value_offset];
                return Some(Self {
                    before,
                    value: value.decode()?,
                    after: rest,
                    is_added_to_table,
                });
            }
        }
        None
    }

    /// Returns the path with stand-ins for its raw bytes, or `None` if it needs no repair.
    fn repaired(self) -> Option<Self> {
        Some(Self { value: target::escape(&self.value)?, ..self })
    }
}

impl EncodedString<'_> {
    fn decode(&self) -> Option<Vec<u8>> {
        if !self.is_huffman_coded {
            return Some(self.bytes.into());
        }
        let mut plain = Vec::with_capacity(2 * self.bytes.len());
        httlib_huffman::decode(self.bytes, &mut plain, DecoderSpeed::FourBits).ok()?;
        Some(plain)
    }
}

/// Takes a string from the front of `bytes`: a flag, a length, and that many bytes (RFC 7541 §5.2).
fn take_string<'a>(bytes: &mut &'a [u8]) -> Option<EncodedString<'a>> {
    let is_huffman_coded = bytes.first()? & HUFFMAN_CODED != 0;
    let length = take_integer(bytes, 7)?;
    Some(EncodedString { bytes: bytes.split_off(..length)?, is_huffman_coded })
}

/// Appends a string without Huffman coding.
fn put_string(output: &mut Vec<u8>, string: &[u8]) {
    put_integer(output, 0, 7, string.len());
    output.extend(string);
}

/// Takes an integer from the front of `bytes` (RFC 7541 §5.1).
///
/// A small integer fits the low `prefix_bits` of the first byte. If those bits are all ones, the rest
/// follows seven bits at a time, lowest first, and a byte's top bit says that another comes.
fn take_integer(bytes: &mut &[u8], prefix_bits: u32) -> Option<usize> {
    let all_ones = (1 << prefix_bits) - 1;
    let mut value = usize::from(*bytes.split_off_first()?) & all_ones;
    if value < all_ones {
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

/// Appends an integer in the form that `take_integer` reads. `tag` has the first byte's high bits.
fn put_integer(output: &mut Vec<u8>, tag: u8, prefix_bits: u32, value: usize) {
    let all_ones = (1 << prefix_bits) - 1;
    if value < all_ones {
        output.push(tag | value as u8);
        return;
    }
    output.push(tag | all_ones as u8);
    let mut rest = value - all_ones;
    while rest >= 0x80 {
        output.push(0x80 | rest as u8);
        rest >>= 7;
    }
    output.push(rest as u8);
}
