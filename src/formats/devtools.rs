//! Rows copied from the cookie table of a browser's developer tools. Chromium's columns are name,
//! value, domain, path, expiry, size, HttpOnly, Secure, SameSite, partition key, cross-site and priority.

use super::fields;
use super::file::{CookieFile, Entry, Flaw, lines};
use crate::cookie::{Cookie, Rules, SameSite, Scope};

/// How many lines may come before the first row, such as a title and the columns' names.
const MAX_TITLE_LINES: usize = 5;

pub(super) fn fits(bytes: &[u8]) -> bool {
    lines(bytes).take(MAX_TITLE_LINES + 1).any(|(text, _)| cells(text).is_some())
}

pub(super) fn read(bytes: &[u8], rules: &Rules) -> CookieFile {
    let rows = lines(bytes).filter(|(text, _)| !text.trim_ascii().starts_with(b"Name\tValue"));
    CookieFile::of("devtools", rows.map(|(text, line)| Entry { line, cookie: cookie(text, rules) }))
}

fn cells(row: &[u8]) -> Option<Vec<&[u8]>> {
    let cells: Vec<_> = row.split(|&byte| byte == b'\t').take(10).map(<[u8]>::trim_ascii).collect();
    let [_, _, _, [b'/', ..], _, size @ [_, ..], ..] = cells[..] else { return None };
    fields::number(&String::from_utf8_lossy(size)).map(|_| cells)
}

fn cookie(row: &[u8], rules: &Rules) -> Result<Cookie, Flaw> {
    let cells = cells(row).ok_or("It does not have the columns of the developer tools' table.")?;
    let text =
        |column: usize| String::from_utf8_lossy(cells.get(column).copied().unwrap_or_default());
    // The tick may have lost its encoding on the way.
    let is_ticked = |column| fields::flag(&text(column)).unwrap_or(!text(column).is_empty());
    if text(1).ends_with('…') {
        return Err("Its value was cut short. Copy it from the pane below the table.".into());
    }
    let (domain, dotted) = fields::domain(&text(2))?;
    let partition = Some(text(9))
        .filter(|site| site.contains("://"))
        .map(|site| fields::site(&site, rules))
        .transpose()?;
    let mut cookie = Cookie {
        host_only: !dotted,
        http_only: is_ticked(6),
        secure: is_ticked(7),
        same_site: fields::same_site(SameSite::from_attribute(text(8).as_bytes()), is_ticked(7)),
        ..Cookie::offer(cells[0], cells[1], Scope::new(domain, cells[3], partition))
    };
    // "Session" is in the browser's language.
    cookie.set_expiry(if text(4).contains(|c: char| c.is_ascii_digit()) {
        fields::expiry(&text(4))?
    } else {
        None
    });
    Ok(cookie)
}
