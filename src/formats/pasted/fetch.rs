//! "Copy as fetch", whose two arguments are JSON. It is parsed, and never run.

use std::collections::BTreeMap;

use memchr::memmem;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::Url;

use super::headers::PastedHeader;
use crate::formats::file::{CookieFile, FileError, MAX_ENTRIES, numbered_lines};

const CALL: &[u8] = b"fetch(";
const UNREADABLE: FileError =
    FileError::Command("a call of fetch that is cut short or edited. Copy it again, whole");
const NO_COOKIE: FileError = FileError::Command(
    "a call of fetch with no cookie. Browsers leave cookies out of \"Copy as fetch\", so use \
     \"Copy as fetch (Node.js)\" or \"Copy as cURL\"",
);

/// The second argument of `fetch`.
#[derive(Deserialize)]
struct FetchOptions {
    #[serde(default)]
    headers: BTreeMap<String, String>,
}

/// True if the first line starts a call of `fetch`.
pub(in crate::formats) fn recognises(bytes: &[u8]) -> bool {
    let Some((first, _)) = numbered_lines(bytes).next() else { return false };
    // Firefox writes `await` first, and a console shows a prompt.
    let start = first.split(|&byte| byte == b'(').next().unwrap_or_default();
    start.ends_with(b"fetch") && !start.contains(&b'\t') && arguments_in(first).is_some()
}

/// Reads the cookies of one call, or of several as from "Copy all as fetch".
pub(in crate::formats) fn read(bytes: &[u8]) -> Result<CookieFile, FileError> {
    let mut pasted = Vec::new();
    let mut rest = bytes;
    let mut line = 1;
    while let Some(arguments) = arguments_in(rest) {
        line += line_breaks_before(arguments, rest);
        let (url, mut after) = take_json::<String>(arguments).ok_or(UNREADABLE)?;
        if let Some(second_argument) = after.trim_ascii_start().strip_prefix(b",") {
            let (options, after_options) =
                take_json::<FetchOptions>(second_argument).ok_or(UNREADABLE)?;
            after = after_options;
            for (name, value) in options.headers {
                if name.eq_ignore_ascii_case("cookie") {
                    let url = Url::parse(&url).map_err(|_| UNREADABLE)?.into();
                    pasted.push(PastedHeader { url, value: value.into(), line });
                }
            }
        }
        if pasted.len() > MAX_ENTRIES {
            return Err(FileError::TooMany("cookies"));
        }
        line += line_breaks_before(after, arguments);
        rest = after;
    }
    if pasted.is_empty() {
        return Err(NO_COOKIE);
    }
    Ok(PastedHeader::into_file("fetch", &pasted))
}

/// Returns what follows the first `fetch(` that has a string as its argument.
fn arguments_in(text: &[u8]) -> Option<&[u8]> {
    let mut calls =
        memmem::find_iter(text, CALL).map(|at| text[at + CALL.len()..].trim_ascii_start());
    calls.find(|arguments| matches!(arguments.first(), Some(b'"' | b'\'')))
}

/// Splits `text` into the JSON value that it starts with, and the rest.
fn take_json<T: DeserializeOwned>(text: &[u8]) -> Option<(T, &[u8])> {
    let mut values = serde_json::Deserializer::from_slice(text).into_iter();
    let value = values.next()?.ok()?;
    Some((value, &text[values.byte_offset()..]))
}

/// Counts the line breaks in `text` before `tail`, with which `text` must end.
fn line_breaks_before(tail: &[u8], text: &[u8]) -> usize {
    memchr::memchr_iter(b'\n', &text[..text.len() - tail.len()]).count()
}
