//! The schema, format 1, and jars as its rows.

use std::time::Instant;

use rusqlite::{Connection, OptionalExtension, Row, params};

use super::fault::Fault;
use crate::cookie::{Change, Cookie, Pair, SameSite, Scope, Site, Timestamp};
use crate::store::backend::Listing;
use crate::store::name::JarName;
use crate::store::seal::Sealer;

/// Times are milliseconds since 1970.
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

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct JarRow {
    id: i64,
    version: i64,
}

pub(super) fn check_tables(connection: &Connection) -> rusqlite::Result<()> {
    [SELECT_JAR, SELECT_COOKIES, SELECT_NOTE]
        .iter()
        .try_for_each(|sql| connection.prepare_cached(sql).map(drop))
}

/// The jar's row, and when it was last used.
pub(super) fn find_jar(
    connection: &Connection,
    name: &JarName,
) -> Result<Option<(JarRow, Timestamp)>, Fault> {
    let row = |row: &Row| {
        Ok((
            JarRow { id: row.get(0)?, version: row.get(1)? },
            Timestamp::from_unix_millis(row.get(2)?),
        ))
    };
    Ok(connection.prepare_cached(SELECT_JAR)?.query_row([name.as_str()], row).optional()?)
}

pub(super) fn names(connection: &Connection, listing: &Listing) -> Result<Vec<JarName>, Fault> {
    let sql = "SELECT name FROM jar WHERE name > ? AND last_used < ? ORDER BY name";
    let after = listing.start();
    let prefix = listing.prefix();
    let name = |row: &Row| {
        row.get::<_, String>(0)?
            .parse()
            .map_err(|_| Fault::Damaged("a jar has an invalid name".into()))
    };
    let mut statement = connection.prepare_cached(sql)?;
    let names = statement.query_and_then(
        params![after, listing.last_used_before.unwrap_or(Timestamp::LATEST).unix_millis()],
        name,
    )?;
    let is_inside = |name: &Result<JarName, Fault>| {
        name.as_ref().map_or(true, |name| name.as_str().starts_with(&prefix))
    };
    names.take_while(is_inside).take(listing.limit).collect()
}

/// Looks through the jars whose ids follow `after`, until the `deadline`. Returns those with a
/// cookie that has expired, and the id to go on from if there may be more.
pub(super) fn with_expired(
    connection: &Connection,
    after: i64,
    now: Timestamp,
    deadline: Instant,
) -> Result<(Vec<JarName>, Option<i64>), Fault> {
    let sql = "SELECT id, name, EXISTS (SELECT 1 FROM cookie WHERE jar = id AND expires <= ?) FROM jar WHERE id > ? ORDER BY id";
    let mut statement = connection.prepare_cached(sql)?;
    let mut rows = statement.query([now.unix_millis(), after])?;
    let mut names = Vec::new();
    while let Some(row) = rows.next()? {
        if row.get(2)? {
            names.extend(row.get::<_, String>(1)?.parse::<JarName>());
        }
        if Instant::now() > deadline {
            return Ok((names, Some(row.get(0)?)));
        }
    }
    Ok((names, None))
}

/// `0` is the character after `/`.
pub(super) fn count_inside(
    connection: &Connection,
    owner: &str,
    now: Timestamp,
) -> Result<usize, Fault> {
    let sql = "SELECT count(*) FROM jar WHERE name > ?1 || '/' AND name < ?1 || '0'
        AND EXISTS (SELECT 1 FROM cookie WHERE jar = id AND (expires IS NULL OR expires > ?2))";
    Ok(connection
        .prepare_cached(sql)?
        .query_row(params![owner, now.unix_millis()], |row| row.get::<_, u32>(0))? as usize)
}

/// Empty if there is none.
pub(super) fn note(connection: &Connection, key: &str) -> Result<String, Fault> {
    Ok(connection
        .prepare_cached(SELECT_NOTE)?
        .query_row([key], |row| row.get(0))
        .optional()?
        .unwrap_or_default())
}

pub(super) fn swap_note(
    connection: &Connection,
    key: &str,
    old: &str,
    new: &str,
) -> Result<bool, Fault> {
    let sql = "INSERT OR REPLACE INTO note VALUES (?, ?)";
    Ok(note(connection, key)? == old && connection.prepare_cached(sql)?.execute([key, new])? == 1)
}

pub(super) fn remove_notes(connection: &Connection, prefix: &str) -> Result<(), Fault> {
    connection.execute("DELETE FROM note WHERE instr(key, ?) = 1", [prefix])?;
    Ok(())
}

pub(super) fn load(
    connection: &Connection,
    jar: JarRow,
    name: &JarName,
    sealer: &Sealer,
) -> Result<Vec<Cookie>, Fault> {
    let read = |row: &Row| {
        let mut cookie = read_cookie(row)?;
        if row.get(15)? {
            sealer.open(name, &mut cookie)?;
        }
        Ok(cookie)
    };
    connection.prepare_cached(SELECT_COOKIES)?.query_and_then([jar.id], read)?.collect()
}

fn read_cookie(row: &Row) -> Result<Cookie, Fault> {
    let time = |column| row.get(column).map(Timestamp::from_unix_millis);
    let bad = |column: &str| Fault::Damaged(format!("a cookie has an invalid {column}"));
    let bytes = |column| row.get_ref(column)?.as_blob().map_err(|_| bad("name, value or path"));
    let domain = row.get::<_, String>(3)?.parse().map_err(|_| bad("domain"))?;
    let partition: Option<String> = row.get(6)?;
    let partition = partition.map(|site| Site::parse(&site).ok_or_else(|| bad("partition")));
    Ok(Cookie {
        sequence: row.get(0)?,
        pair: Pair::new(bytes(1)?, bytes(2)?),
        scope: Scope::new(domain, bytes(5)?, partition.transpose()?),
        host_only: row.get(4)?,
        secure: row.get(7)?,
        http_only: row.get(8)?,
        same_site: SameSite::from_attribute(row.get::<_, String>(9)?.as_bytes()),
        expires: row.get::<_, Option<i64>>(10)?.map(Timestamp::from_unix_millis),
        persistent: row.get(14)?,
        created: time(11)?,
        updated: time(12)?,
        last_access: time(13)?.into(),
    })
}

/// Writes a jar's changes under a new `version`. `row` is `None` for a jar that is new.
pub(super) fn save(
    connection: &Connection,
    name: &JarName,
    row: Option<JarRow>,
    version: i64,
    last_used: Timestamp,
    changes: &[Change],
    sealer: &Sealer,
) -> Result<JarRow, Fault> {
    let last_used = last_used.unix_millis();
    let id = match row {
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
            Change::Put(cookie) => put(connection, (id, name), cookie, sealer)?,
            Change::Delete { sequence } => {
                let sql = "DELETE FROM cookie WHERE jar = ? AND sequence = ?";
                connection.prepare_cached(sql)?.execute([id, *sequence])?;
            }
            Change::Jar => {}
        }
    }
    Ok(JarRow { id, version })
}

pub(super) fn delete(connection: &Connection, jar: JarRow) -> Result<(), Fault> {
    for sql in ["DELETE FROM cookie WHERE jar = ?", "DELETE FROM jar WHERE id = ?"] {
        connection.prepare_cached(sql)?.execute([jar.id])?;
    }
    Ok(())
}

fn put(
    connection: &Connection,
    (jar, name): (i64, &JarName),
    cookie: &Cookie,
    sealer: &Sealer,
) -> Result<(), Fault> {
    let sql = "INSERT OR REPLACE INTO cookie VALUES (?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?)";
    connection.prepare_cached(sql)?.execute(params![
        jar,
        cookie.sequence,
        cookie.name(),
        sealer.seal(name, cookie)?,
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
        sealer.is_on(),
    ])?;
    Ok(())
}

/// Moves times of use forward. It leaves the version alone: nobody need reload for this.
pub(super) fn save_accesses(
    connection: &Connection,
    jar: JarRow,
    last_used: Timestamp,
    accesses: &[(i64, Timestamp)],
) -> Result<(), Fault> {
    let sql = "UPDATE jar SET last_used = max(last_used, ?) WHERE id = ?";
    connection.prepare_cached(sql)?.execute([last_used.unix_millis(), jar.id])?;
    let sql = "UPDATE cookie SET last_access = max(last_access, ?) WHERE jar = ? AND sequence = ?";
    let mut statement = connection.prepare_cached(sql)?;
    for (sequence, time) in accesses {
        statement.execute([time.unix_millis(), jar.id, *sequence])?;
    }
    Ok(())
}
