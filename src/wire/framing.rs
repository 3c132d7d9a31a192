//! Where an HTTP/1 body ends (RFC 9112 §6 and §7.1), and the repair of its chunks.

use super::repair::RepairStep;

/// A chunk's size line or a trailer that is longer is left for hyper to refuse.
const MAX_LINE: usize = 32 << 10;

/// What comes next in a body.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Framing {
    /// This many bytes, and then the next message. With none, the body has ended.
    Length(u64),
    ChunkSize,
    ChunkData(u64),
    ChunkEnd,
    Trailer,
    /// Bytes that pass as they are, to the end.
    #[default]
    Opaque,
}

/// The headers that decide the framing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Field {
    ContentLength,
    TransferEncoding,
}

impl Framing {
    pub(super) const ENDED: Self = Self::Length(0);

    pub(super) fn step(&mut self, input: &[u8], is_last: bool) -> RepairStep {
        match *self {
            Self::Opaque | Self::ENDED => RepairStep::Pass(input.len()),
            Self::Length(left) => {
                let count = left.min(input.len() as u64);
                *self = Self::Length(left - count);
                RepairStep::Pass(count as usize)
            }
            Self::ChunkData(left) => {
                let count = left.min(input.len() as u64);
                *self = if count == left { Self::ChunkEnd } else { Self::ChunkData(left - count) };
                RepairStep::Pass(count as usize)
            }
            Self::ChunkSize | Self::ChunkEnd | Self::Trailer => {
                let step = match first_line(input, MAX_LINE) {
                    Some(line) => self.read_line(line),
                    None if input.len() < MAX_LINE && !is_last => Some(RepairStep::Wait),
                    None => None,
                };
                if let Some(step) = step {
                    return step;
                }
                // The framing is lost, so the rest is left for hyper to refuse.
                *self = Self::Opaque;
                RepairStep::Pass(input.len())
            }
        }
    }

    /// Follows one line of the chunked coding. Returns `None` if the line is past repair.
    fn read_line(&mut self, line: &[u8]) -> Option<RepairStep> {
        let mut text = text_of(line);
        match self {
            Self::ChunkSize if text.is_empty() => {
                return Some(RepairStep::Replace(line.len(), vec![]));
            }
            Self::ChunkSize => {
                let start = text.trim_ascii_start();
                let (digits, rest) = split_where(start, |byte| !byte.is_ascii_hexdigit());
                // `0x10` is not the last chunk.
                if rest.first().is_some_and(u8::is_ascii_alphanumeric) {
                    return None;
                }
                let size = u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?;
                *self = if size == 0 { Self::Trailer } else { Self::ChunkData(size) };
                // Only a chunk extension may follow the size. Anything else is dropped.
                if start.len() < text.len() || !matches!(rest.trim_ascii(), [] | [b';', ..]) {
                    text = digits;
                }
            }
            Self::ChunkEnd if text.is_empty() => *self = Self::ChunkSize,
            Self::Trailer if text.is_empty() => *self = Self::ENDED,
            Self::Trailer => {}
            _ => return None,
        }
        Some(match line.strip_suffix(b"\r\n") {
            Some(clean) if clean == text => RepairStep::Pass(line.len()),
            _ => RepairStep::Replace(line.len(), [text, b"\r\n"].concat()),
        })
    }
}

impl Field {
    /// Returns the field that a header line is, with its name as written and its value.
    pub(super) fn of(line: &[u8]) -> Option<(Self, &[u8], &[u8])> {
        let (field, known): (_, &[u8]) = match line.first()? {
            b'c' | b'C' => (Self::ContentLength, b"content-length"),
            b't' | b'T' => (Self::TransferEncoding, b"transfer-encoding"),
            _ => return None,
        };
        let (name, rest) = line.split_at_checked(known.len())?;
        let value = rest.trim_ascii_start().strip_prefix(b":")?;
        name.eq_ignore_ascii_case(known).then(|| (field, name, value.trim_ascii()))
    }
}

/// Whether a header line says only what HTTP/1.1 implies.
///
/// Most clients and servers send this line in the middle of a head. It must not be forwarded, and
/// once hyper has parsed it, to remove it and keep the order means to rebuild the whole header map.
pub(super) fn is_keep_alive_line(line: &[u8]) -> bool {
    line == b"Connection: keep-alive\r\n" || line == b"Connection: Keep-Alive\r\n"
}

/// Parses a Content-Length that is digits alone.
pub(super) fn length(value: &[u8]) -> Option<u64> {
    // Rust's parser takes a plus sign, which HTTP does not.
    if value.starts_with(b"+") {
        return None;
    }
    str::from_utf8(value).ok()?.parse().ok()
}

/// Returns the first line with its LF, if that comes within `limit` bytes.
pub(super) fn first_line(input: &[u8], limit: usize) -> Option<&[u8]> {
    memchr::memchr(b'\n', &input[..input.len().min(limit)]).map(|end| &input[..=end])
}

/// Returns a line without its end. As in a browser, a stray CR ends it too.
pub(super) fn text_of(line: &[u8]) -> &[u8] {
    let (_, text) = split_where(line, |byte| byte != b'\r');
    &text[..memchr::memchr2(b'\r', b'\n', text).unwrap_or(text.len())]
}

/// Splits before the first byte that `starts_rest`.
pub(super) fn split_where(bytes: &[u8], starts_rest: impl Fn(u8) -> bool) -> (&[u8], &[u8]) {
    bytes.split_at(bytes.iter().position(|&byte| starts_rest(byte)).unwrap_or(bytes.len()))
}
