//! The `Set-Cookie3` files of Perl's LWP and Python's LWPCookieJar.

use std::borrow::Cow;

use super::fields;
use super::file::{CookieFile, FileEntry, Flaw, ImportHints, numbered_lines};
use super::netscape::{LocalSuffix, undo_local_suffix};
use crate::cookie::{Cookie, SameSite, Scope, split_at_equals, starts_with_ignore_case};

const LINE_START: &str = "Set-Cookie3:";

/// True if any line is a `Set-Cookie3` line.
pub(super) fn recognises(bytes: &[u8]) -> bool {
    numbered_lines(bytes).any(|(text, _)| starts_with_ignore_case(text.trim_ascii(), LINE_START))
}

pub(super) fn read(bytes: &[u8], hints: &ImportHints) -> CookieFile {
    let lines = numbered_lines(bytes)
        .map(|(text, line)| (text.trim_ascii(), line))
        .filter(|(text, _)| !text.starts_with(b"#"));
    let entries = lines.map(|(text, line)| FileEntry { line, cookie: cookie(text) });
    // Perl adds `.local` to a host with no dot, as Python does.
    let entries =
        entries.flat_map(|entry| undo_local_suffix(entry, LocalSuffix::MayBeAdded, hints));
    CookieFile::of("lwp", entries)
}

fn cookie(line: &[u8]) -> Result<Cookie, Flaw> {
    if !starts_with_ignore_case(line, LINE_START) {
        return Err("It does not start with Set-Cookie3.".into());
    }
    let pairs = pairs(&line[LINE_START.len()..]);
    let (first, attributes) = pairs.split_first().ok_or("It has no cookie.")?;
    let domain = value_of(attributes, "domain").ok_or("It has no domain.")?;
    let (domain, has_leading_dot) = fields::domain(&domain)?;
    let path = value_of(attributes, "path").unwrap_or_default();
    let same_site = value_of(attributes, "samesite").unwrap_or_default();
    let mut cookie = Cookie {
        host_only: !has_leading_dot,
        secure: value_of(attributes, "secure").is_some(),
        http_only: value_of(attributes, "httponly").is_some(),
        same_site: SameSite::from_attribute(same_site.as_bytes()),
        ..Cookie::offer(&first.key, &first.value, Scope::new(domain, path.as_bytes(), None))
    };
    cookie.set_expiry(fields::expiry(&value_of(attributes, "expires").unwrap_or_default())?);
    if value_of(attributes, "discard").is_some() {
        cookie.persistent = false;
    }
    Ok(cookie)
}

/// The cookie itself or one of its attributes. A flag has an empty value.
struct KeyValue {
    key: Vec<u8>,
    value: Vec<u8>,
}

fn value_of<'a>(attributes: &'a [KeyValue], key: &str) -> Option<Cow<'a, str>> {
    let attribute = attributes.iter().find(|pair| pair.key.eq_ignore_ascii_case(key.as_bytes()))?;
    Some(String::from_utf8_lossy(&attribute.value))
}

/// Splits `text` at the semicolons that are outside quotes. Inside quotes, a backslash escapes a
/// byte.
fn pairs(text: &[u8]) -> Vec<KeyValue> {
    let mut pairs = Vec::new();
    let mut current = Vec::new();
    let mut is_quoted = false;
    // One more semicolon ends the last pair.
    let mut bytes = text.iter().copied().chain([b';']);
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => is_quoted = !is_quoted,
            b'\\' if is_quoted => current.extend(bytes.next()),
            b';' if !is_quoted => {
                let (key, value) = split_at_equals(&current).unwrap_or((current.trim_ascii(), b""));
                pairs.push(KeyValue { key: key.into(), value: value.into() });
                current.clear();
            }
            _ => current.push(byte),
        }
    }
    pairs
}
