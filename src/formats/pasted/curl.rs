//! "Copy as cURL", in the quoting of a POSIX shell or of Windows. It is parsed, and never run.

use std::iter::Peekable;
use std::sync::Arc;

use url::Url;

use super::headers::PastedHeader;
use crate::cookie::starts_with_ignore_case;
use crate::formats::file::{CookieFile, FileError, MAX_ENTRIES, lines};

/// The options whose value could pass for the request's URL.
const WITH_URL: [&str; 12] = [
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

type Word = Vec<u8>;

pub(in crate::formats) fn fits(bytes: &[u8]) -> bool {
    lines(bytes).next().is_some_and(|(text, _)| {
        ["curl ", "curl.exe "]
            .iter()
            .any(|name| starts_with_ignore_case(text.trim_ascii_start(), name))
    })
}

/// There may be several commands, as from "Copy all as cURL".
pub(in crate::formats) fn read(bytes: &[u8]) -> Result<CookieFile, FileError> {
    let is_windows = lines(bytes)
        .any(|(text, _)| matches!(text.trim_ascii().last(), Some(b'^' | b'`')))
        || bytes
            .trim_ascii_start()
            .splitn(2, |&byte| byte == b' ')
            .nth(1)
            .is_some_and(|rest| rest.trim_ascii_start().starts_with(b"^\""));
    let words = if is_windows { windows_words(&without_carets(bytes)) } else { posix_words(bytes) };
    let words = words
        .ok_or(FileError::Command("a curl command that ends inside quotes. Copy all of it"))?;
    let mut pasted = Vec::new();
    for command in words
        .split(|word| word.eq_ignore_ascii_case(b"curl") || word.eq_ignore_ascii_case(b"curl.exe"))
    {
        let (url, headers) = arguments(command);
        let url = url.map(Arc::new);
        for header in headers {
            let url = url
                .clone()
                .ok_or(FileError::Command("a curl command with no http:// or https:// URL"))?;
            pasted.push(PastedHeader { url, value: header.into(), line: 1 });
            if pasted.len() > MAX_ENTRIES {
                return Err(FileError::TooMany("cookies"));
            }
        }
    }
    match PastedHeader::into_file("curl", &pasted) {
        file if file.entries.is_empty() => Err(FileError::Command(
            "a curl command that sends no cookie. Copy a request from after the login",
        )),
        file => Ok(file),
    }
}

/// The URL, and the values of its Cookie headers.
fn arguments(command: &[Word]) -> (Option<Url>, Vec<&[u8]>) {
    let mut url = None;
    let mut headers = Vec::new();
    let mut words = command.iter().map(Vec::as_slice);
    while let Some(word) = words.next() {
        let takes_next = matches!(word, b"-b" | b"--cookie")
            || WITH_URL.iter().any(|option| option.as_bytes() == word);
        let (option, value) = match word {
            _ if takes_next => (word, words.next().unwrap_or_default()),
            [b'-', b'b' | b'H', ..] => word.split_at(2),
            _ => (&b""[..], word),
        };
        match option {
            // With no `=`, it names a file.
            b"-b" | b"--cookie" if value.contains(&b'=') => headers.push(value),
            b"-H" | b"--header" if starts_with_ignore_case(value, "cookie:") => {
                headers.push(&value["cookie:".len()..])
            }
            b"" if url.is_none() => {
                url = Url::parse(&String::from_utf8_lossy(value))
                    .ok()
                    .filter(|url| url.has_host() && url.scheme().starts_with(['h', 'w']))
            }
            _ => {}
        }
    }
    (url, headers)
}

/// `None` if a quote is left open.
fn posix_words(text: &[u8]) -> Option<Vec<Word>> {
    let mut words = vec![Word::new()];
    let mut bytes = text.iter().copied().peekable();
    while let Some(byte) = bytes.next() {
        let word = words.last_mut()?;
        match byte {
            b'\\' => word.extend(bytes.next().filter(|byte| !b"\n ".contains(byte))),
            b'$' if bytes.next_if_eq(&b'\'').is_some() => {
                quoted(&mut bytes, b'\'', word, c_escape)?
            }
            b'\'' => quoted(&mut bytes, b'\'', word, |_, word| word.push(b'\\'))?,
            b'"' => quoted(&mut bytes, b'"', word, |bytes, word| {
                word.push(bytes.next_if(|byte| b"\"\\$`".contains(byte)).unwrap_or(b'\\'))
            })?,
            b' ' | b'\t' | b'\n' | b';' => end_word(&mut words),
            _ => word.push(byte),
        }
    }
    Some(words)
}

/// Reads up to the `end` quote. `escape` deals with what follows a backslash.
fn quoted<I: Iterator<Item = u8>>(
    bytes: &mut Peekable<I>,
    end: u8,
    word: &mut Word,
    escape: fn(&mut Peekable<I>, &mut Word),
) -> Option<()> {
    loop {
        match bytes.next()? {
            byte if byte == end => return Some(()),
            b'\\' => escape(bytes, word),
            byte => word.push(byte),
        }
    }
}

/// Inside `$'…'`.
fn c_escape<I: Iterator<Item = u8>>(bytes: &mut Peekable<I>, word: &mut Word) {
    let kind = bytes.next_if(|byte| !(b'0'..=b'7').contains(byte));
    let mut number = |radix, digits| {
        let digit =
            || char::from(bytes.next_if(|&byte| char::from(byte).is_digit(radix))?).to_digit(radix);
        std::iter::from_fn(digit).take(digits).fold(0, |number, digit| number * radix + digit)
    };
    match kind {
        None => word.push(number(8, 3) as u8),
        Some(b'x') => word.push(number(16, 2) as u8),
        Some(b'u') => word.extend(
            char::from_u32(number(16, 4))
                .unwrap_or(char::REPLACEMENT_CHARACTER)
                .to_string()
                .bytes(),
        ),
        Some(b'n') => word.push(b'\n'),
        Some(b'r') => word.push(b'\r'),
        Some(b't') => word.push(b'\t'),
        Some(byte) => word.push(byte),
    }
}

/// What cmd.exe hands to a program. PowerShell's mark at a line's end goes too.
fn without_carets(text: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    let mut is_quoted = false;
    let mut bytes = text.iter().copied().peekable();
    while let Some(byte) = bytes.next() {
        match byte {
            b'^' | b'`' if !is_quoted && bytes.next_if_eq(&b'\n').is_some() => {}
            b'^' if !is_quoted => plain.extend(bytes.next()),
            _ => {
                is_quoted ^= byte == b'"';
                plain.push(byte);
            }
        }
    }
    plain
}

/// As Microsoft's C library splits a command line. Backslashes count only before a quote.
fn windows_words(text: &[u8]) -> Option<Vec<Word>> {
    let mut words = vec![Word::new()];
    let mut is_quoted = false;
    let mut backslashes = 0;
    let mut bytes = text.iter().copied().peekable();
    while let Some(byte) = bytes.next() {
        let word = words.last_mut()?;
        match byte {
            b'"' => {
                word.truncate(word.len() - usize::div_ceil(backslashes, 2));
                if backslashes % 2 == 1 || (is_quoted && bytes.next_if_eq(&b'"').is_some()) {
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

fn end_word(words: &mut Vec<Word>) {
    if words.last().is_some_and(|word| !word.is_empty()) {
        words.push(Word::new());
    }
}
