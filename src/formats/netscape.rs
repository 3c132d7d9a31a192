//! cookies.txt, as curl, wget, Python and browser extensions write it: domain, subdomains, path,
//! secure, expiry, name and value. Names and values are bytes, in whatever encoding they came.

use super::fields;
use super::file::{CookieFile, FileEntry, Flaw, ImportHints, numbered_lines};
use crate::cookie::{Cookie, Host, Scope, starts_with_ignore_case};

/// The mark that curl puts before the line of an HttpOnly cookie.
pub(super) const HTTP_ONLY: &str = "#HttpOnly_";
const NOT_UTF8: &str = "The file is not UTF-8, and its bytes were taken as they are. If an editor \
    changed them, save it as UTF-8 and import it again.";
const NO_BREAK_SPACE: &str = "\u{a0}";
/// A link that only Python writes into the comment at the top of the file.
const PYTHON_MARK: &[u8] = b"curl.haxx.se/rfc/cookie_spec.html";
/// How many bytes at the top of the file are searched for [`PYTHON_MARK`].
const TOP_BYTES: usize = 200;
/// A line has seven fields, and the value is the last.
const FIELD_COUNT: usize = 7;
const VALUE_FIELD: usize = FIELD_COUNT - 1;

/// Whether the tool that wrote a file is known to add `.local` to a host with no dot.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum LocalSuffix {
    MayBeAdded,
    ProbablyReal,
}

pub(super) fn read(bytes: &[u8], hints: &ImportHints) -> CookieFile {
    let top = &bytes[..bytes.len().min(TOP_BYTES)];
    let suffix = match memchr::memmem::find(top, PYTHON_MARK) {
        Some(_) => LocalSuffix::MayBeAdded,
        None => LocalSuffix::ProbablyReal,
    };
    let entries = numbered_lines(bytes)
        .filter(|(text, _)| !is_comment(text.trim_ascii()))
        .map(|(text, line)| FileEntry { line, cookie: cookie(text.trim_ascii()) })
        .flat_map(|entry| undo_local_suffix(entry, suffix, hints));
    let mut file = CookieFile::of("netscape", entries);
    if str::from_utf8(bytes).is_err() {
        file.hint = Some(NOT_UTF8.into());
    }
    file
}

fn is_comment(line: &[u8]) -> bool {
    line.starts_with(b"#") && !starts_with_ignore_case(line, HTTP_ONLY)
}

/// Returns the entries to import for `entry`, whose domain may have had `.local` added.
///
/// Python saves a cookie of the host `db` under `db.local`, and then sends the cookie to both names.
/// We import it under both names too, unless the user's URL says which name was meant.
pub(super) fn undo_local_suffix(
    entry: FileEntry,
    suffix: LocalSuffix,
    hints: &ImportHints,
) -> Vec<FileEntry> {
    let Ok(cookie) = &entry.cookie else { return vec![entry] };
    let Some(short_host) = without_local_suffix(cookie.domain()) else { return vec![entry] };
    let url_host = hints.host();
    let means_short = short_host.as_str() == "localhost" || url_host.as_ref() == Some(&short_host);
    let means_long =
        suffix == LocalSuffix::ProbablyReal || url_host.as_ref() == Some(cookie.domain());

    let scope = Scope::new(short_host, cookie.path(), None);
    let shortened = FileEntry {
        line: entry.line,
        cookie: Ok(Cookie { scope, host_only: true, ..cookie.clone() }),
    };
    if means_short {
        vec![shortened]
    } else if means_long {
        vec![entry]
    } else {
        vec![entry, shortened]
    }
}

/// Returns `db` for `db.local`, and `None` for a host of any other shape.
fn without_local_suffix(host: &Host) -> Option<Host> {
    let name = host.as_str().strip_suffix(".local")?;
    if name.contains('.') {
        return None;
    }
    name.parse().ok()
}

/// True if the first line is a cookie. A line for an IPv6 host would otherwise pass for JSON.
pub(super) fn starts_with_cookie(bytes: &[u8]) -> bool {
    let first_line = bytes.trim_ascii_start().split(|&byte| byte == b'\n').next();
    first_line.is_some_and(|line| cookie(line).is_ok())
}

fn cookie(line: &[u8]) -> Result<Cookie, Flaw> {
    let http_only = starts_with_ignore_case(line, HTTP_ONLY);
    let line = if http_only { &line[HTTP_ONLY.len()..] } else { line };
    // Only tabs can mark an empty field. Pasting turns them into spaces, and aligning adds more.
    let fields = split_at_tabs(line).unwrap_or_else(|| split_at_spaces(line));
    let cookie = from_fields(fields)?;
    Ok(Cookie { http_only, ..cookie })
}

/// Splits `line` at each tab. Returns `None` unless that puts the two flags in their places.
fn split_at_tabs(line: &[u8]) -> Option<Vec<&[u8]>> {
    let fields: Vec<_> =
        line.split(|&byte| byte == b'\t').take(FIELD_COUNT).map(<[u8]>::trim_ascii).collect();
    let [_domain, subdomains, _path, secure, _expiry, _name, ..] = fields[..] else { return None };
    (fields::is_flag(subdomains) && fields::is_flag(secure)).then_some(fields)
}

/// Splits `line` at each run of spaces. The value takes the rest of the line, spaces included.
fn split_at_spaces(line: &[u8]) -> Vec<&[u8]> {
    let mut fields = Vec::new();
    let mut rest = line;
    while !rest.is_empty() {
        if let Some(after_space) = strip_space(rest) {
            rest = after_space;
        } else if fields.len() == VALUE_FIELD {
            fields.push(without_trailing_flags(rest));
            break;
        } else {
            let next_space = (0..rest.len()).find(|&at| strip_space(&rest[at..]).is_some());
            let (field, after_field) = rest.split_at(next_space.unwrap_or(rest.len()));
            fields.push(field);
            rest = after_field;
        }
    }
    fields
}

/// Returns what follows the space, tab or no-break space that `text` starts with.
fn strip_space(text: &[u8]) -> Option<&[u8]> {
    match text {
        [b' ' | b'\t', rest @ ..] => Some(rest),
        _ => text.strip_prefix(NO_BREAK_SPACE.as_bytes()),
    }
}

/// Drops the columns of flags that some tools add after the value. With no tabs, only their spelling
/// tells those flags from the value.
fn without_trailing_flags(mut value: &[u8]) -> &[u8] {
    while let Some(rest) = value.strip_suffix(b"TRUE").or(value.strip_suffix(b"FALSE"))
        && rest.last().is_some_and(u8::is_ascii_whitespace)
    {
        value = rest.trim_ascii_end();
    }
    value
}

fn from_fields(mut fields: Vec<&[u8]>) -> Result<Cookie, Flaw> {
    // An empty value takes its tab with it.
    if fields.len() == VALUE_FIELD {
        fields.push(b"");
    }
    let [domain, subdomains, path, secure, expiry, name, value] = fields[..] else {
        return Err("It does not have the seven fields of a cookies.txt line.".into());
    };
    let host_only = !flag_field(subdomains, "second")?;
    let secure = flag_field(secure, "fourth")?;
    let (domain, _) = fields::domain(&String::from_utf8_lossy(domain))?;
    let mut cookie =
        Cookie { host_only, secure, ..Cookie::offer(name, value, Scope::new(domain, path, None)) };
    cookie.set_expiry(fields::expiry(&String::from_utf8_lossy(expiry))?);
    Ok(cookie)
}

/// Parses a field that must be TRUE or FALSE. `ordinal` names the field in the flaw.
fn flag_field(field: &[u8], ordinal: &str) -> Result<bool, Flaw> {
    fields::flag(&String::from_utf8_lossy(field))
        .ok_or_else(|| format!("Its {ordinal} field is not TRUE or FALSE.").into())
}
