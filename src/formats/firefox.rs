//! Firefox's cookies.sqlite, read from memory.

use percent_encoding::percent_decode_str;
use rusqlite::{Connection, MAIN_DB, Row};

use super::fields;
use super::file::{CookieFile, Entry, FileError, Flaw, Hints};
use crate::cookie::{Cookie, Rules, SameSite, Scope};

const NO_SESSION: &str = "Firefox keeps session cookies elsewhere. If the login is one, paste it from the developer tools.";
/// Two bytes of the header that ask for a write-ahead log, which memory cannot have.
const LOG_VERSIONS: std::ops::Range<usize> = 18..20;
/// A view, a virtual table or a computed column could take for ever.
const PLAIN_TABLES: &str = "SELECT name FROM sqlite_schema WHERE type = 'table' AND rootpage > 0
    AND NOT EXISTS (SELECT 1 FROM pragma_table_xinfo(sqlite_schema.name) WHERE hidden)";
const COOKIES: &str = "SELECT CAST(name AS BLOB), CAST(value AS BLOB), host, CAST(path AS BLOB), CAST(expiry AS TEXT),
    isSecure, isHttpOnly, sameSite, originAttributes FROM moz_cookies ORDER BY creationTime";

pub(crate) fn is_database(bytes: &[u8]) -> bool {
    bytes.starts_with(b"SQLite format 3")
}

pub(super) fn read(
    mut bytes: Vec<u8>,
    hints: &Hints,
    rules: &Rules,
) -> Result<CookieFile, FileError> {
    bytes.get_mut(LOG_VERSIONS).ok_or(FileError::Database)?.fill(1);
    let read = || -> rusqlite::Result<_> {
        let mut database = Connection::open_in_memory()?;
        database.deserialize_read_exact(MAIN_DB, &bytes[..], bytes.len(), true)?;
        let tables: Vec<String> = database
            .prepare(PLAIN_TABLES)?
            .query_map([], |row| row.get(0))?
            .collect::<Result<_, _>>()?;
        let has = |name: &str| tables.iter().any(|table| table == name);
        if !has("moz_cookies") {
            return Ok(Err(if has("cookies") { FileError::Chromium } else { FileError::Database }));
        }
        let mut statement = database.prepare(COOKIES)?;
        let mut rows = statement.query([])?;
        let mut entries = Vec::new();
        let mut line = 0;
        while let Some(row) = rows.next()? {
            line += 1;
            if fields::domain(&row.get::<_, String>(2)?)
                .is_ok_and(|(domain, dotted)| hints.wants(&domain, !dotted))
            {
                entries.push(Entry { line, cookie: cookie(row, rules) });
            }
        }
        Ok(Ok(CookieFile {
            hint: Some(NO_SESSION.into()),
            ..CookieFile::of("firefox", entries.into_iter())
        }))
    };
    read().map_err(|_| FileError::Database)?
}

fn cookie(row: &Row, rules: &Rules) -> Result<Cookie, Flaw> {
    let odd = |_| Flaw::from("It has a column of another type.");
    let bytes = |column| row.get::<_, Vec<u8>>(column).map_err(odd);
    let text = |column| row.get::<_, String>(column).map_err(odd);
    let number = |column| row.get::<_, i64>(column).map_err(odd);
    // As in `^partitionKey=%28https%2Cexample.com%29`.
    let partition = match percent_decode_str(&text(8)?).decode_utf8_lossy().split_once('=') {
        None => None,
        Some(("^partitionKey", key)) if !key.contains('&') => {
            let parts: Vec<_> = key.trim_matches(['(', ')']).split(',').take(2).collect();
            Some(fields::site(&parts.join("://"), rules)?)
        }
        Some(_) => return Err("It belongs to a container tab, which has logins of its own.".into()),
    };
    let (domain, dotted) = fields::domain(&text(2)?)?;
    let secure = number(5)? != 0;
    let same_site = match number(7)? {
        0 => SameSite::None,
        1 => SameSite::Lax,
        2 => SameSite::Strict,
        _ => SameSite::Unset,
    };
    let mut cookie = Cookie {
        host_only: !dotted,
        secure,
        http_only: number(6)? != 0,
        same_site: fields::same_site(same_site, secure),
        ..Cookie::offer(&bytes(0)?, &bytes(1)?, Scope::new(domain, &bytes(3)?, partition))
    };
    cookie.set_expiry(fields::expiry(&text(4)?)?);
    Ok(cookie)
}
