//! Other tools' cookie files, in and out. A reader offers cookies; the engine judges them.

mod fields;
mod har;
mod json;
mod netscape;
mod write;

pub(crate) use fields::{domain as parse_domain, parse_time};
pub(crate) use write::{Export, write};

use crate::cookie::{Cookie, Reason, Rules};
use crate::text;

/// A HAR holds whole pages.
pub(crate) const MAX_BYTES: u64 = 64 << 20;
const MAX_ENTRIES: usize = 50_000;

pub(crate) struct CookieFile {
    pub format: &'static str,
    /// In the order of their creation, as far as the file tells it.
    pub entries: Vec<Entry>,
    pub hint: Option<&'static str>,
}

pub(crate) struct Entry {
    pub line: usize,
    pub cookie: Result<Cookie, Flaw>,
}

/// Why an entry is no cookie. It never quotes the entry, which may be a login.
pub(crate) enum Flaw {
    Unreadable(String),
    Refused { name: Vec<u8>, reason: Reason },
}

/// Reads a file in any format that we know. An error means that none of it can be trusted.
pub(crate) fn read(bytes: &[u8], rules: &Rules) -> Result<CookieFile, String> {
    let bytes = without_asides(&text::normalise(bytes));
    let file = match bytes.trim_ascii_start() {
        [] => return Err("it is empty".into()),
        [b'[' | b'{', ..] if !netscape::starts_with_cookie(&bytes) => {
            json::read(text::as_utf8(&bytes).map_err(|error| error.to_string())?, rules)?
        }
        _ => netscape::read(&bytes)?,
    };
    if file.entries.len() > MAX_ENTRIES {
        return Err(format!("it has more than the limit of {MAX_ENTRIES} cookies"));
    }
    let problems = file.entries.iter().map(|entry| match &entry.cookie {
        Err(Flaw::Unreadable(problem)) => Some((entry.line, problem)),
        _ => None,
    });
    match problems.collect::<Option<Vec<_>>>().as_deref() {
        Some([(line, problem), ..]) => Err(format!(
            "it is not a cookies.txt, cookie JSON or HAR file that can be read. Line {line}: {}",
            problem.trim_end_matches('.')
        )),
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

impl<T: Into<String>> From<T> for Flaw {
    fn from(problem: T) -> Self {
        Self::Unreadable(problem.into())
    }
}

#[cfg(test)]
mod tests;
