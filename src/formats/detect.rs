//! Detects a file's format, after removing what a chat or a terminal has put around the text.

use super::file::{CookieFile, FileEntry, FileError, Flaw, ImportHints, MAX_ENTRIES};
use super::pasted::{curl, fetch, headers, powershell};
use super::spreadsheet::Spreadsheet;
use super::{devtools, firefox, json, lwp, netscape};
use crate::cookie::Rules;
use crate::system::text;

const OTHER_DOMAINS: &str = "None of its cookies is for that domain.";
/// The longest that a shell's prompt may be.
const MAX_PROMPT: usize = 200;

/// Reads a file in any format that we know. An error means that none of the file can be trusted.
pub(crate) fn read(
    bytes: Vec<u8>,
    hints: &ImportHints,
    rules: &Rules,
) -> Result<CookieFile, FileError> {
    let mut file = if firefox::is_database(&bytes) {
        firefox::read(bytes, hints, rules)?
    } else {
        let text = text::trim_lines(text::normalise(bytes), without_surroundings);
        read_text(&text, hints, rules)?
    };
    tracing::debug!(format = file.format, entries = file.entries.len(), "read a cookie file");
    if file.entries.len() > MAX_ENTRIES {
        return Err(FileError::TooMany("cookies"));
    }
    file.entries.retain(|entry| match &entry.cookie {
        Ok(cookie) => hints.wants(cookie.domain(), cookie.host_only),
        // A flawed entry has no domain to go by, and the user should hear of it.
        Err(_) => true,
    });
    if file.entries.is_empty() && hints.domain.is_some() && file.hint.is_none() {
        file.hint = Some(OTHER_DOMAINS.into());
    }
    Ok(file)
}

fn read_text(bytes: &[u8], hints: &ImportHints, rules: &Rules) -> Result<CookieFile, FileError> {
    if let Some(sheet) = Spreadsheet::read(bytes)? {
        let mut file = if devtools::recognises(&sheet.text) {
            devtools::read(&sheet.text, rules)
        } else {
            netscape::read(&sheet.text, hints)
        };
        sheet.report_damage(&mut file);
        return Ok(file);
    }
    let file = read_first_matching_format(bytes, hints, rules)?;
    // If no entry at all can be read, the file is in a format that we do not know.
    if file.entries.iter().all(|entry| matches!(entry.cookie, Err(Flaw::Unreadable(_))))
        && let Some(FileEntry { line, cookie: Err(Flaw::Unreadable(problem)) }) =
            file.entries.first()
    {
        return Err(FileError::Unknown(*line, problem.trim_end_matches('.').into()));
    }
    Ok(file)
}

/// Reads `bytes` in the first format that recognises them. Some texts would pass for several
/// formats, so the order matters.
fn read_first_matching_format(
    bytes: &[u8],
    hints: &ImportHints,
    rules: &Rules,
) -> Result<CookieFile, FileError> {
    let Some(first_byte) = bytes.trim_ascii_start().first() else { return Err(FileError::Empty) };
    if netscape::starts_with_cookie(bytes) {
        Ok(netscape::read(bytes, hints))
    } else if matches!(first_byte, b'[' | b'{') {
        json::read(text::as_utf8(bytes)?, hints, rules)
    } else if lwp::recognises(bytes) {
        Ok(lwp::read(bytes, hints))
    } else if powershell::recognises(bytes) {
        powershell::read(text::as_utf8(bytes)?)
    } else if fetch::recognises(bytes) && !curl::recognises(bytes) {
        fetch::read(bytes)
    } else if headers::has_response(bytes) {
        headers::read(bytes, hints, rules)
    } else if curl::recognises(bytes) {
        curl::read(bytes)
    } else if devtools::recognises(bytes) {
        Ok(devtools::read(bytes, rules))
    } else if headers::recognises(bytes) {
        headers::read(bytes, hints, rules)
    } else {
        Ok(netscape::read(bytes, hints))
    }
}

/// Returns the part of a pasted line that may hold cookies.
///
/// A code fence and a `//` comment are dropped whole. A shell's prompt is dropped, and so is the
/// command after the prompt, unless that command is a request.
fn without_surroundings(line: &[u8]) -> &[u8] {
    let start = line.trim_ascii_start();
    if ["```", "~~~", "//"].iter().any(|mark| start.starts_with(mark.as_bytes())) {
        return b"";
    }
    match after_prompt(start) {
        Some(typed) if is_unrelated_command(typed) => b"",
        Some(typed) => typed,
        None => line,
    }
}

/// True if what follows a prompt is a command that holds no cookies, such as `cat cookies.txt`.
fn is_unrelated_command(typed: &[u8]) -> bool {
    let program = typed.split(|&byte| byte == b' ').next().unwrap_or_default();
    program.iter().all(|byte| byte.is_ascii_alphanumeric() || b"_./\\-".contains(byte))
        && !curl::recognises(typed)
        && !powershell::recognises(typed)
        && !netscape::starts_with_cookie(typed)
}

/// Returns what follows a shell's prompt, or `None` if `line` starts with no prompt.
///
/// Prompts look like `$ `, `ann@host:~$ `, `[ann@host ~]# `, `PS C:\> ` and `C:\Users>`.
fn after_prompt(line: &[u8]) -> Option<&[u8]> {
    let is_windows = line.starts_with(b"PS ")
        || line.starts_with(b"PS>")
        || matches!(line, [b'A'..=b'Z', b':', b'\\', ..]);
    let signs: &[u8] = if is_windows { b">" } else { b"$#%" };
    let sign_at = line.iter().take(MAX_PROMPT).position(|byte| signs.contains(byte))?;
    let prompt = &line[..sign_at];
    let rest = &line[sign_at + 1..];
    if is_windows {
        return Some(rest.trim_ascii_start());
    }
    // A `#` with nothing before it starts a comment of cookies.txt.
    let is_bare_sign = prompt.is_empty() && line[sign_at] != b'#';
    let ends_word = rest.is_empty() || rest.starts_with(b" ");
    let is_prompt = (is_bare_sign || is_user_at_host(prompt)) && ends_word;
    is_prompt.then_some(rest.trim_ascii_start())
}

/// True if `text` looks like `ann@host:~`, and not like a cookie or a header that has an `@`.
fn is_user_at_host(text: &[u8]) -> bool {
    text.contains(&b'@')
        && !text.iter().any(|byte| b"=\t\"';".contains(byte))
        && memchr::memmem::find(text, b": ").is_none()
}
