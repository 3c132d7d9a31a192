//! The repair of an origin's response, to what curl and Chromium make of it.

use std::ops::Range;

use super::framing::{
    Field, Framing, first_line, is_keep_alive_line, length, split_where, text_of,
};
use super::headers::MAX_HEAD_BYTES;
use super::repair::{RepairStep, Repairs};

/// The transfer codings that change a body. Any other name is a device's way to say "none".
const CODINGS: [&str; 7] = ["chunked", "gzip", "x-gzip", "deflate", "compress", "br", "zstd"];

/// The response to one request. By default none is expected, and bytes pass as they are.
#[derive(Default)]
pub(crate) struct ResponseRepairs {
    /// This is set until the final head has ended.
    head: Option<Head>,
    body: Framing,
    status: u16,
}

/// What the whole lines of a head have shown so far.
#[derive(Default)]
struct Head {
    scanned: usize,
    status: Option<u16>,
    is_http_1_0: bool,
    has_framing: bool,
    is_chunked: bool,
    is_sloppy: bool,
    /// Where a `Connection: keep-alive` is that can be left out.
    keep_alive_line: Option<Range<usize>>,
}

/// What one more line has shown of a head.
enum Scanned {
    Unfinished,
    Ended,
    NotHttp,
}

/// A head as it should have been.
struct Mended {
    bytes: Vec<u8>,
    is_chunked: bool,
}

struct StatusLine<'a> {
    is_http_1_0: bool,
    code: &'a [u8],
    reason: &'a [u8],
}

impl ResponseRepairs {
    pub(crate) fn expected() -> Self {
        Self { head: Some(Head::default()), ..Self::default() }
    }

    /// Whether the origin has responded with an error status.
    pub(crate) fn is_refusal(&self) -> bool {
        self.status >= 400
    }

    /// Passes or repairs a whole `head`. It has its blank line, unless the connection ended first.
    fn end_head(&mut self, head: &[u8], found: &Head) -> RepairStep {
        self.status = found.status.unwrap_or_default();
        let mended = if found.is_sloppy { mend(head) } else { None };
        let is_chunked = mended.as_ref().map_or(found.is_chunked, |mended| mended.is_chunked);
        match self.status {
            // Another head follows an interim response.
            100 | 102..=199 => self.head = Some(Head::default()),
            101 => {}
            // Only chunks need following: the next response begins with the next request.
            _ if is_chunked => self.body = Framing::ChunkSize,
            _ => {}
        }
        match (mended, found.keep_alive_line.clone()) {
            (Some(mended), _) => RepairStep::Replace(head.len(), mended.bytes),
            (None, Some(line)) => RepairStep::PassExcept(head.len(), line),
            (None, None) => RepairStep::Pass(head.len()),
        }
    }
}

impl Repairs for ResponseRepairs {
    fn step(&mut self, input: &[u8], is_last: bool) -> RepairStep {
        let Some(mut head) = self.head.take() else { return self.body.step(input, is_last) };
        let within = &input[..input.len().min(MAX_HEAD_BYTES as usize)];
        while let Some((line, text)) = line_and_text(&within[head.scanned..]) {
            head.scanned += line.len();
            match head.scan(line, text) {
                Scanned::Ended => return self.end_head(&input[..head.scanned], &head),
                Scanned::Unfinished => {}
                Scanned::NotHttp => return RepairStep::Pass(input.len()),
            }
        }
        let is_too_large = within.len() == MAX_HEAD_BYTES as usize;
        let is_not_http = head.status.is_none() && !could_start(&within[head.scanned..]);
        if is_too_large || is_not_http {
            return RepairStep::Pass(input.len());
        }
        if !is_last {
            self.head = Some(head);
            return RepairStep::Wait;
        }
        // A last line with no end may be half a cookie, so it goes.
        let whole = if head.status.is_some() { &input[..head.scanned] } else { input };
        head.is_sloppy = true;
        match self.end_head(whole, &head) {
            RepairStep::Replace(_, bytes) => RepairStep::Replace(input.len(), bytes),
            _ => RepairStep::Pass(input.len()),
        }
    }
}

impl Head {
    /// Takes note of one more `line`. `text` is that line without its end.
    fn scan(&mut self, line: &[u8], text: &[u8]) -> Scanned {
        self.is_sloppy |= text.len() + 2 != line.len() || !line.ends_with(b"\r\n");
        if self.status.is_none() {
            self.is_sloppy |= !is_clean_status_line(text);
            if !text.trim_ascii().is_empty() {
                let Some(status) = StatusLine::parse(text) else { return Scanned::NotHttp };
                self.status = length(status.code).map(|code| code as u16);
                self.is_http_1_0 = status.is_http_1_0;
            }
            return Scanned::Unfinished;
        }
        if !self.is_http_1_0 && is_keep_alive_line(line) {
            self.keep_alive_line = Some(self.scanned - line.len()..self.scanned);
        }
        // A line that starts with a space continues the one before, which hyper refuses.
        self.is_sloppy |= text.first().is_some_and(u8::is_ascii_whitespace);
        if let Some((field, name, value)) = Field::of(text) {
            self.is_chunked = field == Field::TransferEncoding;
            let is_usual = match field {
                Field::ContentLength => length(value).is_some(),
                Field::TransferEncoding => !self.is_http_1_0 && is_chunked(value),
            };
            self.is_sloppy |= !is_usual || self.has_framing || text[name.len()] != b':';
            self.has_framing = true;
        }
        if text.is_empty() { Scanned::Ended } else { Scanned::Unfinished }
    }
}

impl<'a> StatusLine<'a> {
    fn parse(text: &'a [u8]) -> Option<Self> {
        let (name, rest) = text.trim_ascii().split_at_checked(4)?;
        let (version, rest) = match rest.trim_ascii_start().strip_prefix(b"/") {
            Some(rest) => split_where(rest.trim_ascii_start(), |byte| byte.is_ascii_whitespace()),
            None => (&[][..], rest),
        };
        let (code, reason) = split_where(rest.trim_ascii_start(), |byte| !byte.is_ascii_digit());
        let is_http_1_0 = matches!(version, [] | b"1" | b"1.0" | b"0.9");
        let is_valid = name.eq_ignore_ascii_case(b"http") && code.len() == 3;
        is_valid.then_some(Self { is_http_1_0, code, reason })
    }
}

/// Returns the first whole line of `input`, with its end and without.
fn line_and_text(input: &[u8]) -> Option<(&[u8], &[u8])> {
    // One search is enough for a line that ends as it should.
    let end = memchr::memchr2(b'\r', b'\n', input)?;
    if input[end..].starts_with(b"\r\n") {
        return Some((&input[..end + 2], &input[..end]));
    }
    let line = first_line(input, usize::MAX)?;
    Some((line, text_of(line)))
}

/// Whether an unfinished first line could become a status line.
fn could_start(line: &[u8]) -> bool {
    let start = text_of(line).trim_ascii_start();
    start.iter().zip(b"http").all(|(byte, expected)| byte.eq_ignore_ascii_case(expected))
}

fn is_clean_status_line(text: &[u8]) -> bool {
    match text.strip_prefix(b"HTTP/1.") {
        Some([b'0' | b'1', b' ', b'0'..=b'9', _, _, rest @ ..]) => {
            matches!(rest, [] | [b' ', ..]) && !rest.iter().any(u8::is_ascii_control)
        }
        _ => false,
    }
}

fn is_chunked(coding: &[u8]) -> bool {
    coding.eq_ignore_ascii_case(b"chunked")
}

/// Rewrites a sloppy head. Returns `None` if it is not HTTP.
fn mend(head: &[u8]) -> Option<Mended> {
    let lines = head.split(|&byte| byte == b'\n').map(text_of);
    let mut lines = lines.filter(|line| !line.trim_ascii().is_empty());
    let status = StatusLine::parse(lines.next()?)?;
    let mut fields = unfold(lines);

    let mut codings = Vec::new();
    for member in members(&fields, Field::TransferEncoding) {
        let (name, _parameters) = split_where(member, |byte| b"; \t".contains(&byte));
        if CODINGS.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes())) {
            codings.push(name.to_ascii_lowercase());
        }
    }
    codings.dedup();
    let mut lengths: Vec<_> = members(&fields, Field::ContentLength).map(bare_length).collect();
    lengths.dedup();
    rewrite(&mut fields, Field::TransferEncoding, &codings);
    // Different lengths stay, for hyper to refuse.
    rewrite(&mut fields, Field::ContentLength, &lengths);

    // hyper refuses a transfer coding under HTTP/1.0.
    let version: &[u8] = if status.is_http_1_0 && codings.is_empty() { b"1.0" } else { b"1.1" };
    let mut reason = status.reason.to_vec();
    reason.retain(|byte| !byte.is_ascii_control());
    let mut bytes = [b"HTTP/", version, b" ", status.code, b" ", reason.trim_ascii()].concat();
    for field in fields {
        bytes.extend(b"\r\n".iter().chain(&field));
    }
    bytes.extend(b"\r\n\r\n");
    Some(Mended { bytes, is_chunked: codings.last().is_some_and(|coding| is_chunked(coding)) })
}

/// Joins each line that starts with a space to the one before.
fn unfold<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Vec<Vec<u8>> {
    let mut fields: Vec<Vec<u8>> = Vec::new();
    for line in lines {
        match fields.last_mut() {
            Some(last) if line.trim_ascii_start() != line => {
                last.extend(b" ".iter().chain(line.trim_ascii()))
            }
            _ => fields.push(line.trim_ascii().into()),
        }
    }
    fields
}

/// The members of a comma-separated header, over all its lines.
fn members(fields: &[Vec<u8>], wanted: Field) -> impl Iterator<Item = &[u8]> {
    let lines = fields.iter().filter_map(|line| Field::of(line));
    let values = lines.filter(move |(field, ..)| *field == wanted).map(|(.., value)| value);
    let members = values.flat_map(|value| value.split(|&byte| byte == b','));
    members.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

/// `+012 bytes` is 12. What has no number stays as it is.
fn bare_length(value: &[u8]) -> Vec<u8> {
    let unsigned = value.strip_prefix(b"+").unwrap_or(value);
    let (digits, _) = split_where(unsigned, |byte| !byte.is_ascii_digit());
    length(digits).map_or(value.into(), |length| length.to_string().into())
}

/// Leaves one line of the header, in the place of its first, or none if there are no `members`.
fn rewrite(fields: &mut Vec<Vec<u8>>, wanted: Field, members: &[Vec<u8>]) {
    let mut value = (!members.is_empty()).then(|| members.join(&b", "[..]));
    fields.retain_mut(|line| match Field::of(line) {
        Some((field, name, _)) if field == wanted => {
            let Some(value) = value.take() else { return false };
            *line = [name, b": ", &value].concat();
            true
        }
        _ => true,
    });
}
