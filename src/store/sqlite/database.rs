//! Opening the database file: its format version and its health.

use std::cell::OnceCell;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rusqlite::config::DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE;
use rusqlite::{Connection, OpenFlags};

use super::fault::{Fault, explain};
use super::rows;
use crate::store::error::StoreError;

/// "JARK" in the file's header.
const APPLICATION_ID: i64 = 0x4A41_524B;
const FORMAT: i64 = 1;
/// A larger file would take too long to check at start-up. Damage in it shows when it is read.
const CHECKED_UP_TO: u64 = 32 << 20;
/// How long a write may wait for another program's lock.
pub(super) const LOCK_PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Database {
    connection: Connection,
    path: PathBuf,
    /// Whether the connection waits for a lock.
    waits: Arc<AtomicBool>,
    /// Set once the file proves damaged or newer. Nothing is written to it after that.
    condemned: OnceCell<StoreError>,
}

impl Database {
    pub(super) fn open(path: &Path) -> Result<Self, StoreError> {
        let waits = Arc::new(AtomicBool::new(true));
        let connection = connect(path, waits.clone()).map_err(|fault| explain(fault, path))?;
        let database = Self { connection, path: path.into(), waits, condemned: OnceCell::new() };
        database.run(|connection| prepare(connection, path))?;
        Ok(database)
    }

    /// Runs `work` outside any transaction of ours.
    pub(super) fn run<T>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, Fault>,
    ) -> Result<T, StoreError> {
        self.condemned.get().cloned().map_or(Ok(()), Err)?;
        work(&self.connection).map_err(|fault| {
            let error = explain(fault, &self.path);
            if matches!(error, StoreError::Damaged { .. } | StoreError::Newer { .. }) {
                self.connection.set_db_config(SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).ok();
                self.condemned.set(error.clone()).ok();
            }
            error
        })
    }

    /// Runs `work` on one snapshot of the database.
    pub(super) fn read<T>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, Fault>,
    ) -> Result<T, StoreError> {
        self.run(|connection| transaction(connection, "BEGIN", work))
    }

    /// Runs `work` under the write lock, and commits all of it or none. It does not wait for the
    /// lock, since reads would wait too.
    pub(super) fn write<T>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, Fault>,
    ) -> Result<T, StoreError> {
        self.without_waiting(|connection| transaction(connection, "BEGIN IMMEDIATE", work))
    }

    /// Brings all commits to the disk. With `erase`, it also empties the log, which still holds
    /// deleted values. Returns false if another program's read or write keeps it from that.
    pub(super) fn flush(&self, erase: bool) -> Result<bool, StoreError> {
        self.without_waiting(|connection| {
            let sql = if erase {
                "PRAGMA wal_checkpoint(TRUNCATE)"
            } else {
                "PRAGMA wal_checkpoint(PASSIVE)"
            };
            let [is_busy, logged, copied]: [i64; 3] =
                connection.query_row(sql, [], |row| Ok([row.get(0)?, row.get(1)?, row.get(2)?]))?;
            // A checkpoint that a reader holds back syncs nothing. SQLite has no lock on this file
            // that closing it could drop.
            if is_busy != 0 || logged != copied {
                let mut log = self.path.clone().into_os_string();
                log.push("-wal");
                std::fs::OpenOptions::new().write(true).open(log)?.sync_data()?;
            }
            Ok(!erase || is_busy == 0)
        })
    }

    fn without_waiting<T>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, Fault>,
    ) -> Result<T, StoreError> {
        self.waits.store(false, Relaxed);
        let result = self.run(work);
        self.waits.store(true, Relaxed);
        result
    }
}

fn transaction<T>(
    connection: &Connection,
    begin: &str,
    work: impl FnOnce(&Connection) -> Result<T, Fault>,
) -> Result<T, Fault> {
    connection.prepare_cached(begin)?.execute([])?;
    let result = work(connection).and_then(|output| {
        connection.prepare_cached("COMMIT")?.execute([])?;
        Ok(output)
    });
    // After some errors SQLite has rolled back by itself.
    if !connection.is_autocommit() {
        connection.execute_batch("ROLLBACK")?;
    }
    result
}

fn connect(path: &Path, waits: Arc<AtomicBool>) -> Result<Connection, Fault> {
    // SQLite would make the file readable by all. Its side files take this one's mode.
    match crate::system::files::private().create_new(true).open(path) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error.into()),
        _ => {}
    }
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let mut connection = Connection::open_with_flags(path, flags)?;
    connection
        .busy_handler(Some(move |attempts| waits.load(Relaxed) && wait_for_lock(attempts)))?;
    Ok(connection)
}

/// The time until the next try for the lock: at first, short enough to slip between a busy writer's commits.
pub(super) fn lock_pause(since: Instant) -> Duration {
    Duration::from_micros(if since.elapsed() < LOCK_PATIENCE / 10 { 200 } else { 5000 })
}

/// For the set-up, and for a read during another process's recovery. It waits about five seconds.
fn wait_for_lock(attempts: i32) -> bool {
    std::thread::sleep(Duration::from_micros(if attempts < 2000 { 200 } else { 5000 }));
    attempts < 2900
}

/// Looks the file over without writing to it, and only then sets it up.
fn prepare(connection: &Connection, path: &Path) -> Result<(), Fault> {
    let tables: i64 =
        connection.query_row("SELECT count(*) FROM sqlite_schema", [], |r| r.get(0))?;
    let is_new = tables == 0 && pragma(connection, "user_version")? == 0;
    let size = path.metadata()?.len();
    // SQLite takes a file of one byte for an empty one.
    if size == 1 {
        return Err(Fault::Damaged("file is not a database".into()));
    }
    if !is_new {
        check_format(connection)?;
        if size <= CHECKED_UP_TO {
            let report: String = connection.query_row("PRAGMA quick_check(1)", [], |r| r.get(0))?;
            if report != "ok" {
                return Err(Fault::Damaged(report.lines().last().unwrap_or_default().into()));
            }
        }
        rows::check_tables(connection).map_err(|error| Fault::Damaged(error.to_string()))?;
    }
    // NORMAL hands each commit to the kernel, which is what outlives `kill -9`; the worker
    // flushes to the disk a second later. Deleted logins are overwritten.
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA secure_delete = ON;
         PRAGMA journal_size_limit = 8388608;",
    )?;
    if is_new {
        transaction(connection, "BEGIN IMMEDIATE", |connection| {
            connection.execute_batch(rows::SCHEMA)?;
            connection.pragma_update(None, "application_id", APPLICATION_ID)?;
            Ok(connection.pragma_update(None, "user_version", FORMAT)?)
        })?;
    }
    Ok(())
}

pub(super) fn check_format(connection: &Connection) -> Result<(), Fault> {
    match (pragma(connection, "application_id")?, pragma(connection, "user_version")?) {
        (APPLICATION_ID, FORMAT) => Ok(()),
        (APPLICATION_ID, found) if found > FORMAT => Err(Fault::Newer(found)),
        _ => Err(Fault::Damaged("it is not a jarkeeper database".into())),
    }
}

fn pragma(connection: &Connection, name: &str) -> rusqlite::Result<i64> {
    connection.pragma_query_value(None, name, |row| row.get(0))
}
