//! Telling a file's format, once what a chat or a terminal has put around it is gone.

use super::file::{CookieFile, FileError, Flaw, Hints, MAX_ENTRIES};
use super::pasted::{curl, fetch, headers, powershell};
use super::spreadsheet::Spreadsheet;
use super::{devtools, firefox, json, lwp, netscape};
use crate::cookie::Rules;
use crate::system::text;

const OTHER_DOMAINS: &str = "None of its cookies is for that domain.";
/// The longest that a shell's prompt may be.
const MAX_PROMPT: usize = 200;

/// Reads a file in any format that we know. An error means that none of it can be trusted.
pub(crate) fn read(bytes: Vec<u8>, hints: &Hints, rules: &Rules) -> Result<CookieFile, FileError> {
    let mut file = match firefox::is_database(&bytes) {
        true => firefox::read(bytes, hints, rules)?,
        false => {
            read_text(&text::trim_lines(text::normalise(bytes), without_asides), hints, rules)?
        }
    };
    if file.entries.len() > MAX_ENTRIES {
        return Err(FileError::TooMany("cookies"));
    }
    file.entries.retain(|entry| {
        entry.cookie.as_ref().map_or(true, |cookie| hints.wants(cookie.domain(), cookie.host_only))
    });
    if file.entries.is_empty() && hints.domain.is_some() {
        file.hint = file.hint.or(Some(OTHER_DOMAINS.into()));
    }
    Ok(file)
}

fn read_text(bytes: &[u8], hints: &Hints, rules: &Rules) -> Result<CookieFile, FileError> {
    if let Some(sheet) = Spreadsheet::read(bytes)? {
        let mut file = match devtools::fits(&sheet.text) {
            true => devtools::read(&sheet.text, rules),
            false => netscape::read(&sheet.text, hints),
        };
        sheet.report_damage(&mut file);
        return Ok(file);
    }
    let file = match bytes.trim_ascii_start() {
        [] => return Err(FileError::Empty),
        _ if netscape::starts_with_cookie(bytes) => netscape::read(bytes, hints),
        [b'[' | b'{', ..] => json::read(text::as_utf8(bytes)?, hints, rules)?,
        _ if lwp::fits(bytes) => lwp::read(bytes, hints),
        _ if powershell::fits(bytes) => powershell::read(text::as_utf8(bytes)?)?,
        _ if fetch::fits(bytes) && !curl::fits(bytes) => fetch::read(bytes)?,
        _ if headers::has_response(bytes) => headers::read(bytes, hints, rules)?,
        _ if curl::fits(bytes) => curl::read(bytes)?,
        _ if devtools::fits(bytes) => devtools::read(bytes, rules),
        _ if headers::fits(bytes) => headers::read(bytes, hints, rules)?,
        _ => netscape::read(bytes, hints),
    };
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

/// Drops a code fence, a `//` comment, a shell's prompt, and any command that is no request after that.
fn without_asides(line: &[u8]) -> &[u8] {
    let start = line.trim_ascii_start();
    if ["```", "~~~", "//"].iter().any(|mark| start.starts_with(mark.as_bytes())) {
        return b"";
    }
    let Some(rest) = after_prompt(start) else { return line };
    let word = rest.split(|&byte| byte == b' ').next().unwrap_or_default();
    let is_command =
        word.iter().all(|byte| byte.is_ascii_alphanumeric() || b"_./\\-".contains(byte));
    if is_command
        && !curl::fits(rest)
        && !powershell::fits(rest)
        && !netscape::starts_with_cookie(rest)
    {
        b""
    } else {
        rest
    }
}

/// As in `$ `, `ann@host:~$ `, `[ann@host ~]# `, `PS C:\> ` and `C:\Users>`.
fn after_prompt(line: &[u8]) -> Option<&[u8]> {
    let is_windows = line.starts_with(b"PS ")
        || line.starts_with(b"PS>")
        || matches!(line, [b'A'..=b'Z', b':', b'\\', ..]);
    let ends: &[u8] = if is_windows { b">" } else { b"$#%" };
    let end = line.iter().take(MAX_PROMPT).position(|byte| ends.contains(byte))?;
    let (prompt, rest) = (&line[..end], &line[end + 1..]);
    let is_named = prompt.contains(&b'@')
        && !prompt.iter().any(|byte| b"=\t\"';".contains(byte))
        && memchr::memmem::find(prompt, b": ").is_none();
    let is_unix = (is_named || (prompt.is_empty() && line[end] != b'#'))
        && rest.first().is_none_or(|&byte| byte == b' ');
    (is_windows || is_unix).then(|| rest.trim_ascii_start())
}
