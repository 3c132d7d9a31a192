//! The schema, format 1, and jars as its rows.

use std::time::Instant;

use rusqlite::{Connection, OptionalExtension, Row, params};

use super::fault::DatabaseFault;
use crate::cookie::{Change, Cookie, Pair, SameSite, Scope, Site, Timestamp};
use crate::store::backend::{Listing, Swap};
use crate::store::budget::UnsavedUses;
use crate::store::name::JarName;
use crate::store::seal::Sealer;

/// The tables of format 1. Times are milliseconds since 1970.
pub(super) const SCHEMA: &str = "
CREATE TABLE jar (
    id        INTEGER PRIMARY KEY AUTOINCREMENT,
    name      TEXT NOT NULL UNIQUE,
    version   INTEGER NOT NULL,  -- another value after every change
    last_used INTEGER NOT NULL
) STRICT;
CREATE TABLE cookie (
    jar           INTEGER NOT NULL,
    sequence      INTEGER NOT NULL,  -- order of creation within the jar
    name          BLOB NOT NULL,
    value         BLOB NOT NULL,
    domain        TEXT NOT NULL,
    host_only     INTEGER NOT NULL,
    path          BLOB NOT NULL,
    partition_key TEXT,              -- a site such as https://example.com, or NULL
    secure        INTEGER NOT NULL,
    http_only     INTEGER NOT NULL,
    same_site     TEXT NOT NULL,     -- Strict, Lax, None or Default
    expires       INTEGER,
    persistent    INTEGER NOT NULL,  -- 0 for a session cookie
    created       INTEGER NOT NULL,
    updated       INTEGER NOT NULL,
    last_access   INTEGER NOT NULL,
    sealed        INTEGER NOT NULL,  -- 1 if the value is encrypted
    PRIMARY KEY (jar, sequence)
) STRICT, WITHOUT ROWID;
CREATE TABLE note (
    key  TEXT PRIMARY KEY,
    json TEXT NOT NULL
) STRICT, WITHOUT ROWID;";

const SELECT_JAR: &str = "SELECT id, version, last_used FROM jar WHERE name = ?";
const SELECT_NOTE: &str = "SELECT json FROM note WHERE key = ?";
const SELECT_COOKIES: &str = "
    SELECT sequence, name, value, domain, host_only, path, partition_key, secure, http_only,
           same_site, expires, created, updated, last_access, persistent, sealed
    FROM cookie WHERE jar = ? ORDER BY sequence";

/// Identifies a jar's row at one version. A cached jar is current while its `JarRow` is the stored
/// one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct JarRow {
    id: i64,
    version: i64,
}

/// What the table `jar` says of one jar.
pub(super) struct FoundJar {
    pub row: JarRow,
    pub last_used: Timestamp,
}

/// The result of one step of the search for expired cookies.
#[derive(Default)]
pub(super) struct ExpirySearch {
    /// The jars that have a cookie that has expired.
    pub jars: Vec<JarName>,
    /// The id of the last jar that was searched, if time ran out and there may be more.
    pub stopped_at_id: Option<i64>,
}

/// What one commit writes for one jar.
pub(super) struct JarUpdate<'a> {
    pub name: &'a JarName,
    /// The jar's row before the commit, or `None` for a new jar.
    pub old_row: Option<JarRow>,
    pub version: i64,
    pub last_used: Timestamp,
    pub changes: &'a [Change],
}

/// Fails if a table or a column that we read is missing.
pub(super) fn check_tables(connection: &Connection) -> rusqlite::Result<()> {
    for sql in [SELECT_JAR, SELECT_COOKIES, SELECT_NOTE] {
        connection.prepare_cached(sql)?;
    }
    Ok(())
}

pub(super) fn find_jar(
    connection: &Connection,
    name: &JarName,
) -> Result<Option<FoundJar>, DatabaseFault> {
    let mut statement = connection.prepare_cached(SELECT_JAR)?;
    let found = statement.query_row([name.as_str()], |row| {
        Ok(FoundJar {
            row: JarRow { id: row.get(0)?, version: row.get(1)? },
            last_used: Timestamp::from_unix_millis(row.get(2)?),
        })
    });
    Ok(found.optional()?)
}

pub(super) fn names(
    connection: &Connection,
    listing: &Listing,
) -> Result<Vec<JarName>, DatabaseFault> {
    let sql = "SELECT name FROM jar WHERE name > ? AND last_used < ? ORDER BY name";
    let used_before = listing.last_used_before.unwrap_or(Timestamp::LATEST);
    let prefix = listing.prefix();
    let mut statement = connection.prepare_cached(sql)?;
    let mut rows = statement.query(params![listing.lower_bound(), used_before.unix_millis()])?;
    let mut names = Vec::new();
    while names.len() < listing.limit
        && let Some(row) = rows.next()?
    {
        let Ok(name) = row.get::<_, String>(0)?.parse::<JarName>() else {
            return Err(DatabaseFault::Damaged("a jar has an invalid name".into()));
        };
        if !name.as_str().starts_with(&prefix) {
            break;
        }
        names.push(name);
    }
    Ok(names)
}

/// Looks for expired cookies in the jars whose ids follow `after_id`, until the `deadline`.
pub(super) fn find_expired(
    connection: &Connection,
    after_id: i64,
    now: Timestamp,
    deadline: Instant,
) -> Result<ExpirySearch, DatabaseFault> {
    let sql = "SELECT id, name, EXISTS (SELECT 1 FROM cookie WHERE jar = id AND expires <= ?)
        FROM jar WHERE id > ? ORDER BY id";
    let mut statement = connection.prepare_cached(sql)?;
    let mut rows = statement.query([now.unix_millis(), after_id])?;
    let mut search = ExpirySearch::default();
    while let Some(row) = rows.next()? {
        let has_expired_cookie: bool = row.get(2)?;
        if has_expired_cookie && let Ok(name) = row.get::<_, String>(1)?.parse() {
            search.jars.push(name);
        }
        if Instant::now() > deadline {
            search.stopped_at_id = Some(row.get(0)?);
            break;
        }
    }
    Ok(search)
}

/// Counts the jars inside `owner` that have a cookie that has not expired.
pub(super) fn count_inside(
    connection: &Connection,
    owner: &str,
    now: Timestamp,
) -> Result<usize, DatabaseFault> {
    // `0` is the character after `/`, so the range has just the names that start with `OWNER/`.
    let sql = "SELECT count(*) FROM jar WHERE name > ?1 || '/' AND name < ?1 || '0'
        AND EXISTS (SELECT 1 FROM cookie WHERE jar = id AND (expires IS NULL OR expires > ?2))";
    let mut statement = connection.prepare_cached(sql)?;
    let count: u32 = statement.query_row(params![owner, now.unix_millis()], |row| row.get(0))?;
    Ok(count as usize)
}

/// Returns the note's text, which is empty if there is no such note.
pub(super) fn note(connection: &Connection, key: &str) -> Result<String, DatabaseFault> {
    let mut statement = connection.prepare_cached(SELECT_NOTE)?;
    let text = statement.query_row([key], |row| row.get(0)).optional()?;
    Ok(text.unwrap_or_default())
}

/// Sets the note to `new`, if it is still `old`. The caller must hold the write lock.
pub(super) fn swap_note(
    connection: &Connection,
    key: &str,
    old: &str,
    new: &str,
) -> Result<Swap, DatabaseFault> {
    if note(connection, key)? != old {
        return Ok(Swap::Conflict);
    }
    let sql = "INSERT OR REPLACE INTO note VALUES (?, ?)";
    let rows_written = connection.prepare_cached(sql)?.execute([key, new])?;
    Ok(if rows_written == 1 { Swap::Done } else { Swap::Conflict })
}

pub(super) fn remove_notes(connection: &Connection, prefix: &str) -> Result<(), DatabaseFault> {
    connection.execute("DELETE FROM note WHERE instr(key, ?) = 1", [prefix])?;
    Ok(())
}

/// Reads a jar's cookies in order of creation, and decrypts the values that are sealed.
pub(super) fn load_cookies(
    connection: &Connection,
    jar: JarRow,
    name: &JarName,
    sealer: &Sealer,
) -> Result<Vec<Cookie>, DatabaseFault> {
    let mut statement = connection.prepare_cached(SELECT_COOKIES)?;
    let mut rows = statement.query([jar.id])?;
    let mut cookies = Vec::new();
    while let Some(row) = rows.next()? {
        let mut cookie = read_cookie(row)?;
        let is_sealed: bool = row.get(15)?;
        if is_sealed {
            sealer.open(name, &mut cookie)?;
        }
        cookies.push(cookie);
    }
    Ok(cookies)
}

/// Reads one row of `SELECT_COOKIES`. The cookie's value is left as it is stored.
fn read_cookie(row: &Row) -> Result<Cookie, DatabaseFault> {
    let domain = row.get::<_, String>(3)?.parse().map_err(|_| invalid_cookie("domain"))?;
    let partition = match row.get::<_, Option<String>>(6)? {
        Some(site) => Some(Site::parse(&site).ok_or_else(|| invalid_cookie("partition"))?),
        None => None,
    };
    Ok(Cookie {
        sequence: row.get(0)?,
        pair: Pair::new(bytes_in(row, 1)?, bytes_in(row, 2)?),
        scope: Scope::new(domain, bytes_in(row, 5)?, partition),
        host_only: row.get(4)?,
        secure: row.get(7)?,
        http_only: row.get(8)?,
        same_site: SameSite::from_attribute(row.get::<_, String>(9)?.as_bytes()),
        expires: row.get::<_, Option<i64>>(10)?.map(Timestamp::from_unix_millis),
        persistent: row.get(14)?,
        created: Timestamp::from_unix_millis(row.get(11)?),
        updated: Timestamp::from_unix_millis(row.get(12)?),
        last_access: Timestamp::from_unix_millis(row.get(13)?).into(),
    })
}

fn bytes_in<'a>(row: &'a Row, column: usize) -> Result<&'a [u8], DatabaseFault> {
    row.get_ref(column)?.as_blob().map_err(|_| invalid_cookie("name, value or path"))
}

fn invalid_cookie(part: &str) -> DatabaseFault {
    DatabaseFault::Damaged(format!("a cookie has an invalid {part}"))
}

/// Writes a jar's changes under a new version, and returns the jar's new row.
pub(super) fn save_jar(
    connection: &Connection,
    update: &JarUpdate,
    sealer: &Sealer,
) -> Result<JarRow, DatabaseFault> {
    let &JarUpdate { name, old_row, version, last_used, changes } = update;
    let last_used = last_used.unix_millis();
    let id = match old_row {
        Some(JarRow { id, .. }) => {
            let sql = "UPDATE jar SET version = ?, last_used = max(last_used, ?) WHERE id = ?";
            connection.prepare_cached(sql)?.execute([version, last_used, id])?;
            id
        }
        None => {
            let sql = "INSERT INTO jar (name, version, last_used) VALUES (?, ?, ?)";
            connection.prepare_cached(sql)?.insert(params![name.as_str(), version, last_used])?
        }
    };
    for change in changes {
        match change {
            Change::Put(cookie) => put_cookie(connection, id, name, cookie, sealer)?,
            Change::Delete { sequence } => {
                let sql = "DELETE FROM cookie WHERE jar = ? AND sequence = ?";
                connection.prepare_cached(sql)?.execute([id, *sequence])?;
            }
            Change::Jar => {}
        }
    }
    Ok(JarRow { id, version })
}

pub(super) fn delete_jar(connection: &Connection, jar: JarRow) -> Result<(), DatabaseFault> {
    for sql in ["DELETE FROM cookie WHERE jar = ?", "DELETE FROM jar WHERE id = ?"] {
        connection.prepare_cached(sql)?.execute([jar.id])?;
    }
    Ok(())
}

fn put_cookie(
    connection: &Connection,
    jar_id: i64,
    jar_name: &JarName,
    cookie: &Cookie,
    sealer: &Sealer,
) -> Result<(), DatabaseFault> {
    let sql = "INSERT OR REPLACE INTO cookie VALUES (?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?)";
    connection.prepare_cached(sql)?.execute(params![
        jar_id,
        cookie.sequence,
        cookie.name(),
        sealer.seal(jar_name, cookie)?,
        cookie.domain().as_str(),
        cookie.host_only,
        cookie.path(),
        cookie.partition().map(Site::to_string),
        cookie.secure,
        cookie.http_only,
        cookie.same_site.as_str(),
        cookie.expires.map(Timestamp::unix_millis),
        cookie.persistent,
        cookie.created.unix_millis(),
        cookie.updated.unix_millis(),
        cookie.last_access().unix_millis(),
        sealer.has_key(),
    ])?;
    Ok(())
}

/// Moves times of use forward. It leaves the version alone: nobody need reload for this.
pub(super) fn save_uses(
    connection: &Connection,
    jar: JarRow,
    uses: &UnsavedUses,
) -> Result<(), DatabaseFault> {
    let sql = "UPDATE jar SET last_used = max(last_used, ?) WHERE id = ?";
    connection.prepare_cached(sql)?.execute([uses.latest.unix_millis(), jar.id])?;
    let sql = "UPDATE cookie SET last_access = max(last_access, ?) WHERE jar = ? AND sequence = ?";
    let mut statement = connection.prepare_cached(sql)?;
    for (sequence, time) in &uses.by_sequence {
        statement.execute([time.unix_millis(), jar.id, *sequence])?;
    }
    Ok(())
}
