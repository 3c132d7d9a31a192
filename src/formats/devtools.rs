//! Rows copied from the cookie table of a browser's developer tools. Chromium's columns are name,
//! value, domain, path, expiry, size, HttpOnly, Secure, SameSite, partition key, cross-site and priority.

use std::borrow::Cow;

use super::fields;
use super::file::{CookieFile, FileEntry, Flaw, numbered_lines};
use crate::cookie::{Cookie, Rules, SameSite, Scope};

/// How many lines may come before the first row, such as a title and the columns' names.
const MAX_TITLE_LINES: usize = 5;

// The places of the columns that we read.
const NAME: usize = 0;
const VALUE: usize = 1;
const DOMAIN: usize = 2;
const PATH: usize = 3;
const EXPIRY: usize = 4;
const SIZE: usize = 5;
const HTTP_ONLY: usize = 6;
const SECURE: usize = 7;
const SAME_SITE: usize = 8;
const PARTITION: usize = 9;

/// True if one of the first lines is a row of the cookie table.
pub(super) fn recognises(bytes: &[u8]) -> bool {
    numbered_lines(bytes)
        .take(MAX_TITLE_LINES + 1)
        .any(|(text, _)| CookieRow::split(text).is_some())
}

pub(super) fn read(bytes: &[u8], rules: &Rules) -> CookieFile {
    let rows =
        numbered_lines(bytes).filter(|(text, _)| !text.trim_ascii().starts_with(b"Name\tValue"));
    CookieFile::of(
        "devtools",
        rows.map(|(text, line)| FileEntry { line, cookie: cookie(text, rules) }),
    )
}

fn cookie(line: &[u8], rules: &Rules) -> Result<Cookie, Flaw> {
    let row = CookieRow::split(line)
        .ok_or("It does not have the columns of the developer tools' table.")?;
    if row.text(VALUE).ends_with('…') {
        return Err("Its value was cut short. Copy it from the pane below the table.".into());
    }
    let (domain, has_leading_dot) = fields::domain(&row.text(DOMAIN))?;
    let partition_key = row.text(PARTITION);
    let partition = if partition_key.contains("://") {
        Some(fields::site(&partition_key, rules)?)
    } else {
        None
    };
    let scope = Scope::new(domain, row.bytes(PATH), partition);
    let secure = row.is_ticked(SECURE);
    let mut cookie = Cookie {
        host_only: !has_leading_dot,
        http_only: row.is_ticked(HTTP_ONLY),
        secure,
        same_site: fields::same_site(SameSite::from_attribute(row.bytes(SAME_SITE)), secure),
        ..Cookie::offer(row.bytes(NAME), row.bytes(VALUE), scope)
    };
    // A session cookie has the word "Session" here, in the browser's language.
    if row.bytes(EXPIRY).iter().any(u8::is_ascii_digit) {
        cookie.set_expiry(fields::expiry(&row.text(EXPIRY))?);
    }
    Ok(cookie)
}

/// The cells of one row. A cell that the row lacks reads as empty.
struct CookieRow<'a>(Vec<&'a [u8]>);

impl<'a> CookieRow<'a> {
    /// Splits `line` at its tabs. Returns `None` unless a path and a size stand in their columns.
    fn split(line: &'a [u8]) -> Option<Self> {
        let cells = line.split(|&byte| byte == b'\t').take(PARTITION + 1);
        let row = Self(cells.map(<[u8]>::trim_ascii).collect());
        let is_cookie =
            row.bytes(PATH).starts_with(b"/") && fields::number(&row.text(SIZE)).is_some();
        is_cookie.then_some(row)
    }

    fn bytes(&self, column: usize) -> &'a [u8] {
        self.0.get(column).copied().unwrap_or_default()
    }

    fn text(&self, column: usize) -> Cow<'a, str> {
        String::from_utf8_lossy(self.bytes(column))
    }

    /// True if a flag's cell is ticked. The tick may have lost its encoding on the way, so any text
    /// counts that is not a word for false.
    fn is_ticked(&self, column: usize) -> bool {
        let text = self.text(column);
        fields::flag(&text).unwrap_or(!text.is_empty())
    }
}
