//! "Copy as PowerShell": a line for each cookie, and then the request. It is parsed, and never run.

use std::sync::Arc;

use url::Url;

use super::headers::{PastedHeader, cookie_sent_to};
use crate::cookie::{Cookie, Scope, starts_with_ignore_case};
use crate::formats::fields;
use crate::formats::file::{CookieFile, FileEntry, FileError, Flaw, MAX_ENTRIES, numbered_lines};

const NEW_COOKIE: &str = "System.Net.Cookie(";
const COMMANDS: [&str; 3] = ["$session", "Invoke-WebRequest", "Invoke-RestMethod"];
const NO_COOKIE: FileError = FileError::Command(
    "a PowerShell command that sends no cookie. Copy a request from after the login",
);

/// True if the first line starts like one of the commands that browsers write.
pub(in crate::formats) fn recognises(bytes: &[u8]) -> bool {
    let Some((first_line, _)) = numbered_lines(bytes).next() else { return false };
    COMMANDS.iter().any(|start| starts_with_ignore_case(first_line.trim_ascii_start(), start))
}

/// A call of the constructor `System.Net.Cookie`.
struct NewCookie {
    arguments: Vec<String>,
    line: usize,
}

/// Reads the cookies of one request, or of several as from "Copy all as PowerShell".
pub(in crate::formats) fn read(text: &str) -> Result<CookieFile, FileError> {
    let mut file = CookieFile::empty("powershell");
    let mut url = None;
    // A request's URL comes after its cookies, so the cookies wait here until the URL is known.
    let mut pending = Vec::new();
    for (text, line) in text.lines().zip(1..) {
        if let Some((_, arguments)) = text.split_once(NEW_COOKIE) {
            pending.push(NewCookie { arguments: strings_in(arguments), line });
        } else if let Some((_, arguments)) = text.split_once("-Uri ") {
            url =
                strings_in(arguments).first().and_then(|text| Url::parse(text).ok()).map(Arc::new);
            add_cookies(&mut file, std::mem::take(&mut pending), url.as_ref());
        }
        // Older browsers put the cookies among the request's headers.
        if let Some(url) = &url
            && let Some(header_at) = text.to_ascii_lowercase().find("\"cookie\"")
            && let [_name, value, ..] = &strings_in(&text[header_at..])[..]
        {
            PastedHeader { url: url.clone(), value: value.clone().into(), line }.add_to(&mut file);
        }
        if pending.len() + file.entries.len() > MAX_ENTRIES {
            return Err(FileError::TooMany("cookies"));
        }
    }
    add_cookies(&mut file, pending, None);
    if file.entries.is_empty() { Err(NO_COOKIE) } else { Ok(file) }
}

/// Adds `cookies` to `file`. `url` is the URL of the request that sends them, if that is known.
fn add_cookies(file: &mut CookieFile, cookies: Vec<NewCookie>, url: Option<&Arc<Url>>) {
    for NewCookie { arguments, line } in cookies {
        let cookie = cookie(&arguments, url);
        if let (Ok(cookie), Some(url)) = (&cookie, url) {
            file.note_sent(url, cookie.name());
        }
        file.entries.push(FileEntry { line, cookie });
    }
}

fn cookie(arguments: &[String], url: Option<&Arc<Url>>) -> Result<Cookie, Flaw> {
    let [name, value, path, domain] = arguments else {
        return Err("It does not have a name, a value, a path and a domain.".into());
    };
    let (name, value) = (name.as_bytes(), value.as_bytes());
    let (domain, has_leading_dot) = fields::domain(domain)?;
    // The command does not say which cookies are Secure, so they are judged as a pasted header's are.
    let secure =
        url.is_none_or(|url| cookie_sent_to(url, name, value).is_ok_and(|cookie| cookie.secure));
    let scope = Scope::new(domain, path.as_bytes(), None);
    Ok(Cookie { host_only: !has_leading_dot, secure, ..Cookie::offer(name, value, scope) })
}

/// Returns the first four strings in double quotes that `text` has. No call that we read needs
/// more.
fn strings_in(mut text: &str) -> Vec<String> {
    let mut strings = Vec::new();
    while strings.len() < 4
        && let Some((_, inside)) = text.split_once('"')
        && let Some((string, rest)) = take_string(inside)
    {
        strings.push(string);
        text = rest;
    }
    strings
}

/// Splits `text` into the string up to the closing quote, and the rest. In the string, a backtick
/// escapes a character, and `$([char]233)` spells one.
fn take_string(mut text: &str) -> Option<(String, &str)> {
    // `[char]` is a UTF-16 code unit, and two of them may make one character.
    let mut units = Vec::new();
    loop {
        if let Some(spelt) = text.strip_prefix("$([char]") {
            let (number, rest) = spelt.split_once(')')?;
            units.push(number.parse().ok()?);
            text = rest;
            continue;
        }
        let mut characters = text.chars();
        let character = match characters.next()? {
            '"' => return Some((String::from_utf16_lossy(&units), characters.as_str())),
            '`' => characters.next()?,
            plain => plain,
        };
        units.extend_from_slice(character.encode_utf16(&mut [0; 2]));
        text = characters.as_str();
    }
}
