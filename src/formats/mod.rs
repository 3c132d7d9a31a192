//! Other tools' cookie files, in and out. A reader offers cookies; the engine judges them.

mod fields;
mod file;
mod har;
mod json;
mod netscape;
mod object;
mod write;

pub(crate) use fields::{domain as parse_domain, parse_time};
pub(crate) use file::{CookieFile, Entry, FileError, Flaw, MAX_BYTES};
pub(crate) use write::{Export, write};

use crate::cookie::Rules;
use crate::system::text;
use file::MAX_ENTRIES;

/// Reads a file in any format that we know. An error means that none of it can be trusted.
pub(crate) fn read(bytes: &[u8], rules: &Rules) -> Result<CookieFile, FileError> {
    let bytes = without_asides(&text::normalise(bytes));
    let file = match bytes.trim_ascii_start() {
        [] => return Err(FileError::Empty),
        [b'[' | b'{', ..] if !netscape::starts_with_cookie(&bytes) => {
            json::read(text::as_utf8(&bytes)?, rules)?
        }
        _ => netscape::read(&bytes)?,
    };
    if file.entries.len() > MAX_ENTRIES {
        return Err(FileError::TooMany("cookies"));
    }
    let problems = file.entries.iter().map(|entry| match &entry.cookie {
        Err(Flaw::Unreadable(problem)) => Some((entry.line, problem)),
        _ => None,
    });
    match problems.collect::<Option<Vec<_>>>().as_deref() {
        Some([(line, problem), ..]) => {
            Err(FileError::Unknown(*line, problem.trim_end_matches('.').into()))
        }
        _ => Ok(file),
    }
}

/// Empties the lines that a chat's code fence or a `//` comment adds.
fn without_asides(bytes: &[u8]) -> Vec<u8> {
    let is_aside = |line: &[u8]| {
        ["```", "//"].iter().any(|mark| line.trim_ascii_start().starts_with(mark.as_bytes()))
    };
    let lines = bytes.split_inclusive(|&byte| byte == b'\n');
    lines.fold(Vec::with_capacity(bytes.len()), |mut kept, line| {
        kept.extend_from_slice(if is_aside(line) { b"\n" } else { line });
        kept
    })
}

#[cfg(test)]
mod tests;
