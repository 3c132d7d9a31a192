//! The `Set-Cookie3` files of Perl's LWP and Python's LWPCookieJar.

use super::fields;
use super::file::{CookieFile, Entry, Flaw, Hints, lines};
use super::netscape::undo_local;
use crate::cookie::{Cookie, SameSite, Scope, starts_with_ignore_case};

const MARK: &str = "Set-Cookie3:";

pub(super) fn fits(bytes: &[u8]) -> bool {
    lines(bytes).any(|(text, _)| starts_with_ignore_case(text.trim_ascii(), MARK))
}

pub(super) fn read(bytes: &[u8], hints: &Hints) -> CookieFile {
    let lines = lines(bytes)
        .map(|(text, line)| (text.trim_ascii(), line))
        .filter(|(text, _)| !text.starts_with(b"#"));
    let entries = lines.map(|(text, line)| Entry { line, cookie: cookie(text) });
    // Perl has the same habit.
    CookieFile::of("lwp", entries.flat_map(|entry| undo_local(entry, true, hints)))
}

fn cookie(line: &[u8]) -> Result<Cookie, Flaw> {
    let rest = line.get(MARK.len()..).filter(|_| starts_with_ignore_case(line, MARK));
    let words = words(rest.ok_or("It does not start with Set-Cookie3.")?);
    let ((name, value), attributes) = words.split_first().ok_or("It has no cookie.")?;
    let get = |key: &str| {
        Some(String::from_utf8_lossy(
            &attributes.iter().find(|(name, _)| name.eq_ignore_ascii_case(key.as_bytes()))?.1,
        ))
    };
    let (domain, dotted) = fields::domain(&get("domain").ok_or("It has no domain.")?)?;
    let mut cookie = Cookie {
        host_only: !dotted,
        secure: get("secure").is_some(),
        http_only: get("httponly").is_some(),
        same_site: SameSite::from_attribute(get("samesite").unwrap_or_default().as_bytes()),
        ..Cookie::offer(
            name,
            value,
            Scope::new(domain, get("path").unwrap_or_default().as_bytes(), None),
        )
    };
    cookie.set_expiry(fields::expiry(&get("expires").unwrap_or_default())?);
    cookie.persistent &= get("discard").is_none();
    Ok(cookie)
}

/// Keys and values between semicolons. A value in quotes may have backslashes.
fn words(text: &[u8]) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut words = Vec::new();
    let mut word = Vec::new();
    let mut is_quoted = false;
    let mut bytes = text.iter().copied().chain([b';']);
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => is_quoted = !is_quoted,
            b'\\' if is_quoted => word.extend(bytes.next()),
            b';' if !is_quoted => {
                let mut halves =
                    word.splitn(2, |&byte| byte == b'=').map(|half| half.trim_ascii().to_vec());
                words.push((halves.next().unwrap_or_default(), halves.next().unwrap_or_default()));
                word.clear();
            }
            _ => word.push(byte),
        }
    }
    words
}
