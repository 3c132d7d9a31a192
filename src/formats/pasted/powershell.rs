//! "Copy as PowerShell": a line for each cookie, and then the request. It is parsed, and never run.

use std::sync::Arc;

use url::Url;

use super::headers::{PastedHeader, for_url};
use crate::cookie::{Cookie, Scope, starts_with_ignore_case};
use crate::formats::fields;
use crate::formats::file::{CookieFile, Entry, FileError, Flaw, MAX_ENTRIES, lines};

const NEW_COOKIE: &str = "System.Net.Cookie(";
const COMMANDS: [&str; 3] = ["$session", "Invoke-WebRequest", "Invoke-RestMethod"];
const NO_COOKIE: FileError = FileError::Command(
    "a PowerShell command that sends no cookie. Copy a request from after the login",
);

pub(in crate::formats) fn fits(bytes: &[u8]) -> bool {
    lines(bytes).next().is_some_and(|(text, _)| {
        COMMANDS.iter().any(|start| starts_with_ignore_case(text.trim_ascii_start(), start))
    })
}

/// There may be several requests, as from "Copy all as PowerShell".
pub(in crate::formats) fn read(text: &str) -> Result<CookieFile, FileError> {
    let mut file = CookieFile::of("powershell", std::iter::empty());
    let mut url = None;
    // The arguments of the cookies since the last request, which is named only after them.
    let mut waiting = Vec::new();
    for (text, line) in text.lines().zip(1..) {
        if let Some((_, arguments)) = text.split_once(NEW_COOKIE) {
            waiting.push((strings_in(arguments), line));
        } else if let Some((_, arguments)) = text.split_once("-Uri ") {
            url =
                strings_in(arguments).first().and_then(|text| Url::parse(text).ok()).map(Arc::new);
            add_cookies(&mut file, std::mem::take(&mut waiting), url.as_ref());
        }
        // Older browsers put the cookies among the request's headers.
        if let (Some(url), Some(at)) = (&url, text.to_ascii_lowercase().find("\"cookie\""))
            && let [_, value, ..] = &strings_in(&text[at..])[..]
        {
            PastedHeader { url: url.clone(), value: value.clone().into(), line }.add_to(&mut file);
        }
        if waiting.len() + file.entries.len() > MAX_ENTRIES {
            return Err(FileError::TooMany("cookies"));
        }
    }
    add_cookies(&mut file, waiting, None);
    if file.entries.is_empty() { Err(NO_COOKIE) } else { Ok(file) }
}

fn add_cookies(file: &mut CookieFile, cookies: Vec<(Vec<String>, usize)>, url: Option<&Arc<Url>>) {
    for (arguments, line) in cookies {
        let cookie = cookie(&arguments, url);
        if let (Ok(cookie), Some(url)) = (&cookie, url) {
            file.note_sent(url, cookie.name());
        }
        file.entries.push(Entry { line, cookie });
    }
}

fn cookie(arguments: &[String], url: Option<&Arc<Url>>) -> Result<Cookie, Flaw> {
    let [name, value, path, domain] = arguments else {
        return Err("It does not have a name, a value, a path and a domain.".into());
    };
    let (name, value) = (name.as_bytes(), value.as_bytes());
    let (domain, dotted) = fields::domain(domain)?;
    // The command does not say which cookies are Secure, so they are judged as a pasted header's are.
    let secure = url.is_none_or(|url| for_url(url, name, value).is_ok_and(|cookie| cookie.secure));
    let scope = Scope::new(domain, path.as_bytes(), None);
    Ok(Cookie { host_only: !dotted, secure, ..Cookie::offer(name, value, scope) })
}

/// The first four strings in double quotes that `text` has.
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

/// Reads up to the closing quote. A backtick escapes a character, and `$([char]233)` spells one.
fn take_string(mut text: &str) -> Option<(String, &str)> {
    let mut units = Vec::new();
    loop {
        if let Some(spelt) = text.strip_prefix("$([char]") {
            let number;
            (number, text) = spelt.split_once(')')?;
            units.push(number.parse().ok()?);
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
