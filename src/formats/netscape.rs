//! cookies.txt, as curl, wget, Python and browser extensions write it: domain, subdomains, path,
//! secure, expiry, name and value. Names and values are bytes, in whatever encoding they came.

use super::fields;
use super::file::{CookieFile, Entry, Flaw, Hints, lines};
use crate::cookie::{Cookie, Host, Scope, starts_with_ignore_case};

pub(super) const HTTP_ONLY: &str = "#HttpOnly_";
const NOT_UTF8: &str = "The file is not UTF-8, and its bytes were taken as they are. If an editor \
    changed them, save it as UTF-8 and import it again.";
const NO_BREAK_SPACE: &str = "\u{a0}";

pub(super) fn read(bytes: &[u8], hints: &Hints) -> CookieFile {
    let lines = lines(bytes).map(|(text, line)| (text.trim_ascii(), line));
    let entries = lines
        .filter(|(text, _)| !text.starts_with(b"#") || starts_with_ignore_case(text, HTTP_ONLY))
        .map(|(text, line)| Entry { line, cookie: cookie(text) });
    // Python's are the only files with this in their first lines.
    let is_pythons =
        memchr::memmem::find(&bytes[..bytes.len().min(200)], b"curl.haxx.se/rfc/cookie_spec.html")
            .is_some();
    let entries = entries.flat_map(|entry| undo_local(entry, is_pythons, hints));
    CookieFile {
        hint: str::from_utf8(bytes).is_err().then(|| NOT_UTF8.into()),
        ..CookieFile::of("netscape", entries)
    }
}

/// Python adds `.local` to a host with no dot, and then sends the cookie to both names. Unless
/// the URL says which was meant, so do we.
pub(super) fn undo_local(entry: Entry, is_pythons: bool, hints: &Hints) -> Vec<Entry> {
    let Entry { line, cookie: Ok(cookie) } = &entry else { return vec![entry] };
    let short = cookie.domain().as_str().strip_suffix(".local").filter(|name| !name.contains('.'));
    let Some(short) = short.and_then(|name| name.parse::<Host>().ok()) else { return vec![entry] };
    let is_certain = short.as_str() == "localhost" || hints.host().as_ref() == Some(&short);
    let scope = Scope::new(short, cookie.path(), None);
    let renamed =
        Entry { line: *line, cookie: Ok(Cookie { scope, host_only: true, ..cookie.clone() }) };
    match is_pythons && hints.host().as_ref() != Some(cookie.domain()) {
        _ if is_certain => vec![renamed],
        true => vec![entry, renamed],
        false => vec![entry],
    }
}

/// A line for an IPv6 host starts like JSON.
pub(super) fn starts_with_cookie(bytes: &[u8]) -> bool {
    bytes
        .trim_ascii_start()
        .split(|&byte| byte == b'\n')
        .next()
        .is_some_and(|line| cookie(line).is_ok())
}

fn cookie(line: &[u8]) -> Result<Cookie, Flaw> {
    let http_only = starts_with_ignore_case(line, HTTP_ONLY);
    let line = if http_only { &line[HTTP_ONLY.len()..] } else { line };
    // Only tabs can mark an empty field. Pasting turns them into spaces, and aligning adds more.
    let by_tabs: Vec<_> =
        line.split(|&byte| byte == b'\t').take(7).map(<[u8]>::trim_ascii).collect();
    let is_flag = |field: &[u8]| str::from_utf8(field).ok().and_then(fields::flag).is_some();
    let fits =
        matches!(by_tabs[..], [_, wide, _, secure, _, _, ..] if is_flag(wide) && is_flag(secure));
    let mut fields = if fits { by_tabs } else { by_spaces(line) };
    // Some tools add columns of flags. With no tabs, only their spelling tells them from the value.
    if let Some(value) = fields.get_mut(6).filter(|_| !fits) {
        while let Some(rest) = [&b"TRUE"[..], b"FALSE"]
            .iter()
            .find_map(|flag| value.strip_suffix(*flag))
            .filter(|rest| rest.last().is_some_and(u8::is_ascii_whitespace))
        {
            *value = rest.trim_ascii_end();
        }
    }
    let cookie = from_fields(fields)?;
    Ok(Cookie { http_only, ..cookie })
}

fn by_spaces(line: &[u8]) -> Vec<&[u8]> {
    let space = |text: &[u8]| match text {
        [b' ' | b'\t', ..] => 1,
        _ if text.starts_with(NO_BREAK_SPACE.as_bytes()) => NO_BREAK_SPACE.len(),
        _ => 0,
    };
    let mut fields = Vec::new();
    let mut rest = line;
    while !rest.is_empty() {
        let end = (0..rest.len()).find(|&at| space(&rest[at..]) > 0).filter(|_| fields.len() < 6);
        let (field, after) =
            rest.split_at(if space(rest) > 0 { 0 } else { end.unwrap_or(rest.len()) });
        fields.extend((!field.is_empty()).then_some(field));
        rest = &after[space(after)..];
    }
    fields
}

fn from_fields(mut fields: Vec<&[u8]>) -> Result<Cookie, Flaw> {
    // An empty value takes its tab with it.
    if fields.len() == 6 {
        fields.push(b"");
    }
    let [domain, subdomains, path, secure, expiry, name, value] = fields[..] else {
        return Err("It does not have the seven fields of a cookies.txt line.".into());
    };
    let text = String::from_utf8_lossy;
    let flag = |field, place| {
        fields::flag(&text(field)).ok_or(format!("Its {place} field is not TRUE or FALSE."))
    };
    let mut cookie = Cookie {
        host_only: !flag(subdomains, "second")?,
        secure: flag(secure, "fourth")?,
        ..Cookie::offer(name, value, Scope::new(fields::domain(&text(domain))?.0, path, None))
    };
    cookie.set_expiry(fields::expiry(&text(expiry))?);
    Ok(cookie)
}
