//! The repair of a client's request lines. All else passes as it is, for hyper to judge strictly.

use super::framing::{
    Field, Framing, first_line, is_keep_alive_line, length, split_where, text_of,
};
use super::repair::{RepairStep, Repairs};
use super::target;

/// A line that is longer holds a URL that hyper refuses, or is a header that says nothing of framing.
const MAX_LINE: usize = 66 << 10;

/// The requests of one connection. At any doubt of their framing, the rest passes untouched.
#[derive(Default)]
pub(crate) enum RequestRepairs {
    #[default]
    Line,
    Header(Head),
    /// The rest of a header line that is too long to hold.
    LongHeader(Head),
    Body(Framing),
}

/// What the lines of a head have shown so far.
#[derive(Clone, Copy)]
pub(crate) struct Head {
    /// True under HTTP/1.1, until one such line has been omitted. Any more must reach hyper, which
    /// counts them against the limits on a head.
    may_omit_keep_alive: bool,
    framing: Framing,
}

struct RequestLine<'a> {
    method: &'a [u8],
    target: &'a [u8],
    version: &'a [u8],
}

impl Repairs for RequestRepairs {
    fn step(&mut self, input: &[u8], is_last: bool) -> RepairStep {
        let step = match self {
            Self::Line | Self::Body(Framing::ENDED) => self.request_line(input),
            Self::Header(head) => {
                let head = *head;
                self.header(input, head)
            }
            Self::LongHeader(head) => {
                let rest = first_line(input, usize::MAX);
                if rest.is_some() {
                    *self = Self::Header(*head);
                }
                Some(RepairStep::Pass(rest.unwrap_or(input).len()))
            }
            Self::Body(framing) => match framing.step(input, is_last) {
                // A request's chunks are not repaired, since that could smuggle a request.
                RepairStep::Replace(..) => None,
                step => Some(step),
            },
        };
        match step {
            Some(RepairStep::Wait) if is_last => self.give_up(input),
            Some(step) => step,
            None => self.give_up(input),
        }
    }
}

impl RequestRepairs {
    pub(crate) fn is_in_body(&self) -> bool {
        match self {
            Self::Body(Framing::ENDED | Framing::Opaque) => false,
            Self::Body(_) => true,
            Self::Line | Self::Header(_) | Self::LongHeader(_) => false,
        }
    }

    /// Lets `input` and all that follows it pass untouched.
    fn give_up(&mut self, input: &[u8]) -> RepairStep {
        *self = Self::Body(Framing::Opaque);
        RepairStep::Pass(input.len())
    }

    /// Repairs a request line. Returns `None` if `input` does not start with one.
    fn request_line(&mut self, input: &[u8]) -> Option<RepairStep> {
        let Some(line) = first_line(input, MAX_LINE) else {
            return (input.len() < MAX_LINE && could_start(input)).then_some(RepairStep::Wait);
        };
        if matches!(line, b"\n" | b"\r\n") {
            return Some(RepairStep::Pass(line.len()));
        }
        let RequestLine { method, target, version } = RequestLine::parse(line)?;
        *self = Self::Header(Head {
            may_omit_keep_alive: version == b"HTTP/1.1",
            framing: Framing::ENDED,
        });
        let slash: &[u8] = if lacks_slash(method, target) { b"/" } else { b"" };
        let escaped = target::escape(target);
        let has_two_spaces = line.get(method.len()) == Some(&b' ')
            && line.get(method.len() + 1 + target.len()) == Some(&b' ')
            && text_of(line).len() == method.len() + target.len() + version.len() + 2;
        if has_two_spaces && slash.is_empty() && escaped.is_none() {
            return Some(RepairStep::Pass(line.len()));
        }
        let target = escaped.as_deref().unwrap_or(target);
        let mended = [method, b" ", slash, target, b" ", version, b"\r\n"].concat();
        Some(RepairStep::Replace(line.len(), mended))
    }

    /// Follows one line of a head. Returns `None` if the framing is in doubt.
    fn header(&mut self, input: &[u8], head: Head) -> Option<RepairStep> {
        let Some(line) = first_line(input, MAX_LINE) else {
            if input.len() < MAX_LINE {
                return Some(RepairStep::Wait);
            }
            *self = Self::LongHeader(head);
            return Field::of(&input[..MAX_LINE]).is_none().then_some(RepairStep::Pass(MAX_LINE));
        };
        if head.may_omit_keep_alive && is_keep_alive_line(line) {
            *self = Self::Header(Head { may_omit_keep_alive: false, ..head });
            return Some(RepairStep::PassExcept(line.len(), 0..line.len()));
        }
        match Field::of(line) {
            None if matches!(line, b"\n" | b"\r\n") => *self = Self::Body(head.framing),
            // hyper takes no coding but chunks, and lets them override a length.
            Some((Field::TransferEncoding, ..)) => {
                *self = Self::Header(Head { framing: Framing::ChunkSize, ..head });
            }
            Some((Field::ContentLength, _, value)) if head.framing != Framing::ChunkSize => {
                *self = Self::Header(Head { framing: Framing::Length(length(value)?), ..head });
            }
            _ => {}
        }
        Some(RepairStep::Pass(line.len()))
    }
}

impl<'a> RequestLine<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        let line = line.strip_suffix(b"\n")?;
        let text = line.strip_suffix(b"\r").unwrap_or(line);
        if !could_start(line) {
            return None;
        }
        let (method, rest) = split_where(text.trim_ascii(), is_blank);
        let (target, version) = rest.split_at(rest.iter().rposition(|&byte| is_blank(byte))?);
        let target = target.trim_ascii();
        let version = version.trim_ascii();
        let is_valid = matches!(version, b"HTTP/1.0" | b"HTTP/1.1") && !target.is_empty();
        is_valid.then_some(Self { method, target, version })
    }
}

/// Whether a connection that begins with `bytes` speaks HTTP/1. `None` while that is open.
pub(crate) fn starts_request(bytes: &[u8]) -> Option<bool> {
    let (_, rest) = split_where(bytes, |byte| !b"\r\n".contains(&byte));
    match first_line(rest, MAX_LINE) {
        Some(line) => Some(RequestLine::parse(line).is_some()),
        None if !could_start(&rest[..rest.len().min(MAX_LINE)]) => Some(false),
        // It is left to the HTTP server to refuse.
        None => (bytes.len() >= MAX_LINE).then_some(true),
    }
}

/// Whether `bytes`, which hold no LF, could be the start of a request line.
fn could_start(bytes: &[u8]) -> bool {
    let bytes = bytes.strip_suffix(b"\r").unwrap_or(bytes);
    let (_, from_method) = split_where(bytes, |byte| !is_blank(byte));
    let (_, after_method) = split_where(from_method, |byte| !is_token(byte));
    // Unlike `any`, a fold has no early exit, so the compiler can look at many bytes at once.
    let has_control = after_method
        .iter()
        .fold(false, |found, &byte| found | (byte.is_ascii_control() & (byte != b'\t')));
    after_method.first().is_none_or(|&byte| is_blank(byte)) && !has_control
}

fn is_token(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte)
}

/// Whether the target is in none of the forms of RFC 9112 §3.2.
fn lacks_slash(method: &[u8], target: &[u8]) -> bool {
    let (_, rest) = split_where(target, |byte| !byte.is_ascii_alphanumeric());
    !(target.starts_with(b"/")
        || target == b"*"
        || method == b"CONNECT"
        || rest.starts_with(b"://"))
}

fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t')
}
