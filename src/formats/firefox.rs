//! Firefox's cookies.sqlite, read from memory.

use percent_encoding::percent_decode_str;
use rusqlite::types::FromSql;
use rusqlite::{Connection, MAIN_DB, Row};

use super::fields;
use super::file::{CookieFile, FileEntry, FileError, Flaw, ImportHints};
use crate::cookie::{Cookie, Rules, SameSite, Scope, Site};

const NO_SESSION: &str = "Firefox keeps session cookies elsewhere. If the login is one, paste it from the developer tools.";
/// The two bytes of a database's header that ask for a write-ahead log. A database in memory cannot
/// have such a log, so both are set to 1, which asks for none.
const LOG_VERSIONS: std::ops::Range<usize> = 18..20;
/// Lists the tables that are safe to query. A view, a virtual table or a computed column could take
/// for ever.
const PLAIN_TABLES: &str = "SELECT name FROM sqlite_schema WHERE type = 'table' AND rootpage > 0
    AND NOT EXISTS (SELECT 1 FROM pragma_table_xinfo(sqlite_schema.name) WHERE hidden)";
const COOKIES: &str = "SELECT CAST(name AS BLOB), CAST(value AS BLOB), host, CAST(path AS BLOB), CAST(expiry AS TEXT),
    isSecure, isHttpOnly, sameSite, originAttributes FROM moz_cookies ORDER BY creationTime";

// The places of the columns that `COOKIES` selects.
const NAME: usize = 0;
const VALUE: usize = 1;
const HOST: usize = 2;
const PATH: usize = 3;
const EXPIRY: usize = 4;
const IS_SECURE: usize = 5;
const IS_HTTP_ONLY: usize = 6;
const SAME_SITE: usize = 7;
const ORIGIN_ATTRIBUTES: usize = 8;

/// True if `bytes` start like an SQLite database.
pub(crate) fn is_database(bytes: &[u8]) -> bool {
    bytes.starts_with(b"SQLite format 3")
}

pub(super) fn read(
    mut bytes: Vec<u8>,
    hints: &ImportHints,
    rules: &Rules,
) -> Result<CookieFile, FileError> {
    bytes.get_mut(LOG_VERSIONS).ok_or(FileError::Database)?.fill(1);
    let database = open(&bytes).map_err(|_| FileError::Database)?;
    let tables = plain_tables(&database).map_err(|_| FileError::Database)?;
    if !tables.iter().any(|table| table == "moz_cookies") {
        let is_chromium = tables.iter().any(|table| table == "cookies");
        return Err(if is_chromium { FileError::Chromium } else { FileError::Database });
    }
    let entries = wanted_entries(&database, hints, rules).map_err(|_| FileError::Database)?;
    Ok(CookieFile {
        hint: Some(NO_SESSION.into()),
        ..CookieFile::of("firefox", entries.into_iter())
    })
}

fn open(bytes: &[u8]) -> rusqlite::Result<Connection> {
    let mut database = Connection::open_in_memory()?;
    let read_only = true;
    database.deserialize_read_exact(MAIN_DB, bytes, bytes.len(), read_only)?;
    Ok(database)
}

fn plain_tables(database: &Connection) -> rusqlite::Result<Vec<String>> {
    database.prepare(PLAIN_TABLES)?.query_map([], |row| row.get(0))?.collect()
}

/// Reads the rows of the domains that the user wants. A row's number stands for its line.
fn wanted_entries(
    database: &Connection,
    hints: &ImportHints,
    rules: &Rules,
) -> rusqlite::Result<Vec<FileEntry>> {
    let mut statement = database.prepare(COOKIES)?;
    let mut rows = statement.query([])?;
    let mut entries = Vec::new();
    let mut line = 0;
    while let Some(row) = rows.next()? {
        line += 1;
        let host: String = row.get(HOST)?;
        if let Ok((domain, has_leading_dot)) = fields::domain(&host)
            && hints.wants(&domain, !has_leading_dot)
        {
            entries.push(FileEntry { line, cookie: cookie(row, rules) });
        }
    }
    Ok(entries)
}

fn cookie(row: &Row, rules: &Rules) -> Result<Cookie, Flaw> {
    let partition = partition(&column::<String>(row, ORIGIN_ATTRIBUTES)?, rules)?;
    let (domain, has_leading_dot) = fields::domain(&column::<String>(row, HOST)?)?;
    let secure = column::<i64>(row, IS_SECURE)? != 0;
    let http_only = column::<i64>(row, IS_HTTP_ONLY)? != 0;
    let same_site = match column::<i64>(row, SAME_SITE)? {
        0 => SameSite::None,
        1 => SameSite::Lax,
        2 => SameSite::Strict,
        _ => SameSite::Unset,
    };
    let name: Vec<u8> = column(row, NAME)?;
    let value: Vec<u8> = column(row, VALUE)?;
    let path: Vec<u8> = column(row, PATH)?;
    let mut cookie = Cookie {
        host_only: !has_leading_dot,
        secure,
        http_only,
        same_site: fields::same_site(same_site, secure),
        ..Cookie::offer(&name, &value, Scope::new(domain, &path, partition))
    };
    cookie.set_expiry(fields::expiry(&column::<String>(row, EXPIRY)?)?);
    Ok(cookie)
}

fn column<T: FromSql>(row: &Row, index: usize) -> Result<T, Flaw> {
    row.get(index).map_err(|_| "It has a column of another type.".into())
}

/// Reads the partition key from a cookie's origin attributes, which look like
/// `^partitionKey=%28https%2Cexample.com%29`.
fn partition(origin_attributes: &str, rules: &Rules) -> Result<Option<Site>, Flaw> {
    let attributes = percent_decode_str(origin_attributes).decode_utf8_lossy();
    let Some((name, value)) = attributes.split_once('=') else { return Ok(None) };
    if name != "^partitionKey" || value.contains('&') {
        return Err("It belongs to a container tab, which has logins of its own.".into());
    }
    let scheme_and_host: Vec<_> = value.trim_matches(['(', ')']).split(',').take(2).collect();
    fields::site(&scheme_and_host.join("://"), rules).map(Some)
}
