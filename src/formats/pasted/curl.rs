//! "Copy as cURL", in the quoting of a POSIX shell or of Windows. It is parsed, and never run.

use std::iter::{Copied, Peekable};
use std::slice;
use std::sync::Arc;

use url::Url;

use super::headers::PastedHeader;
use crate::cookie::starts_with_ignore_case;
use crate::formats::file::{CookieFile, FileError, MAX_ENTRIES, numbered_lines};

/// The options whose value could pass for the request's URL.
const OPTIONS_WITH_VALUE: [&str; 12] = [
    "-e",
    "--referer",
    "-x",
    "--proxy",
    "-d",
    "--data",
    "--data-raw",
    "--data-binary",
    "--data-urlencode",
    "-A",
    "-H",
    "--header",
];

const OPEN_QUOTE: FileError =
    FileError::Command("a curl command that ends inside quotes. Copy all of it");
const NO_URL: FileError = FileError::Command("a curl command with no http:// or https:// URL");
const NO_COOKIE: FileError =
    FileError::Command("a curl command that sends no cookie. Copy a request from after the login");

/// One argument of a command, with its quotes and escapes resolved.
type Word = Vec<u8>;
/// The bytes of a command that are yet to be split into words.
type CommandBytes<'a> = Peekable<Copied<slice::Iter<'a, u8>>>;

/// True if the first line starts a curl command.
pub(in crate::formats) fn recognises(bytes: &[u8]) -> bool {
    let Some((first_line, _)) = numbered_lines(bytes).next() else { return false };
    let first_line = first_line.trim_ascii_start();
    starts_with_ignore_case(first_line, "curl ") || starts_with_ignore_case(first_line, "curl.exe ")
}

/// Reads the cookies of one command, or of several as from "Copy all as cURL".
pub(in crate::formats) fn read(bytes: &[u8]) -> Result<CookieFile, FileError> {
    let words = if has_windows_quoting(bytes) {
        windows_words(&without_carets(bytes))
    } else {
        posix_words(bytes)
    };
    let words = words.ok_or(OPEN_QUOTE)?;
    let mut pasted = Vec::new();
    for arguments in words.split(|word| is_curl(word)) {
        let request = CurlRequest::from_arguments(arguments);
        let url = request.url.map(Arc::new);
        for header in request.cookie_headers {
            let url = url.clone().ok_or(NO_URL)?;
            pasted.push(PastedHeader { url, value: header.into(), line: 1 });
            if pasted.len() > MAX_ENTRIES {
                return Err(FileError::TooMany("cookies"));
            }
        }
    }
    let file = PastedHeader::into_file("curl", &pasted);
    if file.entries.is_empty() {
        return Err(NO_COOKIE);
    }
    Ok(file)
}

fn is_curl(word: &[u8]) -> bool {
    word.eq_ignore_ascii_case(b"curl") || word.eq_ignore_ascii_case(b"curl.exe")
}

/// True if a line is continued as in cmd.exe or PowerShell, or the first argument starts with `^"`.
fn has_windows_quoting(bytes: &[u8]) -> bool {
    if numbered_lines(bytes).any(|(text, _)| matches!(text.trim_ascii().last(), Some(b'^' | b'`')))
    {
        return true;
    }
    let arguments = bytes.trim_ascii_start().splitn(2, |&byte| byte == b' ').nth(1);
    arguments.is_some_and(|arguments| arguments.trim_ascii_start().starts_with(b"^\""))
}

/// The parts of one command that tell of cookies.
struct CurlRequest<'a> {
    url: Option<Url>,
    /// The value of each Cookie header, whether `-b` or `-H` gives it.
    cookie_headers: Vec<&'a [u8]>,
}

impl<'a> CurlRequest<'a> {
    fn from_arguments(arguments: &'a [Word]) -> Self {
        let mut url = None;
        let mut cookie_headers = Vec::new();
        let mut words = arguments.iter().map(Vec::as_slice);
        while let Some(word) = words.next() {
            let (option, value) = if takes_value(word) {
                (word, words.next().unwrap_or_default())
            } else if word.starts_with(b"-b") || word.starts_with(b"-H") {
                // A short option may have its value attached.
                word.split_at(2)
            } else {
                if url.is_none() {
                    url = request_url(word);
                }
                continue;
            };
            match option {
                // With no `=`, the value names a file.
                b"-b" | b"--cookie" if value.contains(&b'=') => cookie_headers.push(value),
                b"-H" | b"--header" if starts_with_ignore_case(value, "cookie:") => {
                    cookie_headers.push(&value["cookie:".len()..]);
                }
                _ => {}
            }
        }
        Self { url, cookie_headers }
    }
}

/// True if `word` is an option whose value is the next word.
fn takes_value(word: &[u8]) -> bool {
    matches!(word, b"-b" | b"--cookie")
        || OPTIONS_WITH_VALUE.iter().any(|option| option.as_bytes() == word)
}

/// Parses `word` as a URL, if its scheme starts as `http`, `https`, `ws` and `wss` do.
fn request_url(word: &[u8]) -> Option<Url> {
    let url = Url::parse(&String::from_utf8_lossy(word)).ok()?;
    (url.has_host() && url.scheme().starts_with(['h', 'w'])).then_some(url)
}

/// Splits `text` into words as a POSIX shell does. Returns `None` if a quote is left open.
fn posix_words(text: &[u8]) -> Option<Vec<Word>> {
    let mut words = vec![Word::new()];
    let mut input = text.iter().copied().peekable();
    while let Some(byte) = input.next() {
        let word = words.last_mut()?;
        match byte {
            b'\\' => match input.next() {
                // The backslash continues a line, even if pasting has turned the break into a space.
                Some(b'\n' | b' ') | None => {}
                Some(escaped) => word.push(escaped),
            },
            b'$' if input.peek() == Some(&b'\'') => {
                input.next();
                read_quoted(&mut input, Quoting::Dollar, word)?;
            }
            b'\'' => read_quoted(&mut input, Quoting::Single, word)?,
            b'"' => read_quoted(&mut input, Quoting::Double, word)?,
            b' ' | b'\t' | b'\n' | b';' => end_word(&mut words),
            _ => word.push(byte),
        }
    }
    Some(words)
}

/// The kinds of quotes that a POSIX shell has.
#[derive(Clone, Copy, PartialEq)]
enum Quoting {
    /// `'…'`, in which a backslash is an ordinary character.
    Single,
    /// `"…"`, in which a backslash escapes only a few characters.
    Double,
    /// `$'…'`, which has the escapes of C.
    Dollar,
}

/// Adds the text up to the closing quote to `word`. Returns `None` if there is no closing quote.
fn read_quoted(input: &mut CommandBytes, quoting: Quoting, word: &mut Word) -> Option<()> {
    let closing_quote = if quoting == Quoting::Double { b'"' } else { b'\'' };
    loop {
        let byte = input.next()?;
        if byte == closing_quote {
            return Some(());
        }
        match (byte, quoting) {
            (b'\\', Quoting::Dollar) => read_c_escape(input, word),
            (b'\\', Quoting::Double) => {
                let escaped = input.next_if(|byte| b"\"\\$`".contains(byte));
                word.push(escaped.unwrap_or(b'\\'));
            }
            _ => word.push(byte),
        }
    }
}

/// Reads what follows a backslash inside `$'…'`, and adds the bytes that it stands for to `word`.
fn read_c_escape(input: &mut CommandBytes, word: &mut Word) {
    if matches!(input.peek(), Some(b'0'..=b'7')) {
        word.push(read_number(input, 8, 3) as u8);
        return;
    }
    match input.next() {
        Some(b'x') => word.push(read_number(input, 16, 2) as u8),
        Some(b'u') => {
            let code = read_number(input, 16, 4);
            let character = char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER);
            word.extend(character.to_string().bytes());
        }
        Some(b'n') => word.push(b'\n'),
        Some(b'r') => word.push(b'\r'),
        Some(b't') => word.push(b'\t'),
        Some(byte) => word.push(byte),
        None => {}
    }
}

fn read_number(input: &mut CommandBytes, radix: u32, max_digits: usize) -> u32 {
    let mut number = 0;
    for _ in 0..max_digits {
        let Some(&byte) = input.peek() else { break };
        let Some(digit) = char::from(byte).to_digit(radix) else { break };
        input.next();
        number = number * radix + digit;
    }
    number
}

/// Resolves cmd.exe's `^` escapes, and so returns what cmd.exe hands to a program. The backtick
/// with which PowerShell continues a line is removed too.
fn without_carets(text: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    let mut is_quoted = false;
    let mut bytes = text.iter().copied().peekable();
    while let Some(byte) = bytes.next() {
        match byte {
            b'^' | b'`' if !is_quoted && bytes.peek() == Some(&b'\n') => {
                bytes.next();
            }
            b'^' if !is_quoted => plain.extend(bytes.next()),
            b'"' => {
                is_quoted = !is_quoted;
                plain.push(byte);
            }
            _ => plain.push(byte),
        }
    }
    plain
}

/// Splits `text` into words as Microsoft's C library does, where backslashes count only before a
/// quote. Returns `None` if a quote is left open.
fn windows_words(text: &[u8]) -> Option<Vec<Word>> {
    let mut words = vec![Word::new()];
    let mut is_quoted = false;
    let mut backslashes = 0;
    let mut bytes = text.iter().copied().peekable();
    while let Some(byte) = bytes.next() {
        let word = words.last_mut()?;
        match byte {
            b'"' => {
                // Two backslashes before a quote stand for one, and an odd one escapes the quote.
                word.truncate(word.len() - usize::div_ceil(backslashes, 2));
                if backslashes % 2 == 1 {
                    word.push(b'"');
                } else if is_quoted && bytes.peek() == Some(&b'"') {
                    // Inside quotes, two quotes stand for one.
                    bytes.next();
                    word.push(b'"');
                } else {
                    is_quoted = !is_quoted;
                }
            }
            b' ' | b'\t' | b'\n' if !is_quoted => end_word(&mut words),
            _ => word.push(byte),
        }
        backslashes = if byte == b'\\' { backslashes + 1 } else { 0 };
    }
    (!is_quoted).then_some(words)
}

/// Starts a new word, unless the current word is still empty.
fn end_word(words: &mut Vec<Word>) {
    if words.last().is_some_and(|word| !word.is_empty()) {
        words.push(Word::new());
    }
}
