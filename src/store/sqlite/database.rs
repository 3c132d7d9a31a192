//! The database file: opening and checking it, transactions, and flushing it to the disk.

use std::cell::OnceCell;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rusqlite::config::DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE;
use rusqlite::{Connection, OpenFlags};

use super::fault::{DatabaseFault, explain};
use super::rows;
use crate::store::error::StoreError;

/// "JARK" in the file's header.
const APPLICATION_ID: i64 = 0x4A41_524B;
const FORMAT: i64 = 1;
/// The largest file that is checked at start-up. A larger one would take too long, and damage in it
/// shows when it is read.
const MAX_CHECKED_SIZE: u64 = 32 << 20;
/// How long a write may wait for another program's lock.
pub(super) const LOCK_TIMEOUT: Duration = Duration::from_secs(5);

/// The pauses between tries for a lock. The short one can slip between a busy writer's commits.
const SHORT_LOCK_DELAY: Duration = Duration::from_micros(200);
const LONG_LOCK_DELAY: Duration = Duration::from_millis(5);

/// How thorough a flush must be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Flush {
    /// Brings all commits to the disk.
    Sync,
    /// Also empties the write-ahead log, which still holds the values of deleted cookies.
    SyncAndErase,
}

/// How far a flush got. In either case, all commits are on the disk.
pub(super) enum Flushed {
    Done,
    /// Another program's read or write kept the log from being emptied.
    NotErased,
}

/// The one connection to the database file.
pub(super) struct Database {
    connection: Connection,
    path: PathBuf,
    /// True while SQLite is to wait for another program's lock. The busy handler reads this.
    waits_for_lock: Arc<AtomicBool>,
    /// Set once the file proves damaged or newer. Nothing is written to it after that.
    fatal_error: OnceCell<StoreError>,
}

impl Database {
    pub(super) fn open(path: &Path) -> Result<Self, StoreError> {
        let waits_for_lock = Arc::new(AtomicBool::new(true));
        let connection =
            connect(path, waits_for_lock.clone()).map_err(|fault| explain(fault, path))?;
        let database =
            Self { connection, path: path.into(), waits_for_lock, fatal_error: OnceCell::new() };
        database.run(|connection| prepare(connection, path))?;
        Ok(database)
    }

    /// Runs `work` outside any transaction of ours.
    pub(super) fn run<T>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, DatabaseFault>,
    ) -> Result<T, StoreError> {
        if let Some(error) = self.fatal_error.get() {
            return Err(error.clone());
        }
        let error = match work(&self.connection) {
            Ok(output) => return Ok(output),
            Err(fault) => explain(fault, &self.path),
        };
        if matches!(error, StoreError::Damaged { .. } | StoreError::Newer { .. }) {
            // Even closing the connection would write to the file, by a checkpoint.
            self.connection.set_db_config(SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).ok();
            self.fatal_error.set(error.clone()).ok();
        }
        Err(error)
    }

    /// Runs `work` on one snapshot of the database.
    pub(super) fn read<T>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, DatabaseFault>,
    ) -> Result<T, StoreError> {
        self.run(|connection| transaction(connection, "BEGIN", work))
    }

    /// Runs `work` under the write lock, and commits all of it or none. It does not wait for the
    /// lock, since reads would wait too.
    pub(super) fn write<T>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, DatabaseFault>,
    ) -> Result<T, StoreError> {
        self.without_waiting(|connection| transaction(connection, "BEGIN IMMEDIATE", work))
    }

    /// Brings all commits to the disk, without waiting for another program.
    pub(super) fn flush(&self, flush: Flush) -> Result<Flushed, StoreError> {
        let sql = match flush {
            Flush::Sync => "PRAGMA wal_checkpoint(PASSIVE)",
            Flush::SyncAndErase => "PRAGMA wal_checkpoint(TRUNCATE)",
        };
        self.without_waiting(|connection| {
            let [busy, pages_in_log, pages_copied]: [i64; 3] =
                connection.query_row(sql, [], |row| Ok([row.get(0)?, row.get(1)?, row.get(2)?]))?;
            let was_blocked = busy != 0;
            // A checkpoint that a reader holds back syncs nothing.
            if was_blocked || pages_in_log != pages_copied {
                self.sync_log()?;
            }
            if was_blocked && flush == Flush::SyncAndErase {
                return Ok(Flushed::NotErased);
            }
            Ok(Flushed::Done)
        })
    }

    /// Syncs the write-ahead log by ourselves. SQLite has no lock on that file which closing it
    /// could drop.
    fn sync_log(&self) -> io::Result<()> {
        let mut log = self.path.clone().into_os_string();
        log.push("-wal");
        std::fs::OpenOptions::new().write(true).open(log)?.sync_data()
    }

    /// Runs `work`, which fails at once if it meets another program's lock.
    fn without_waiting<T>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, DatabaseFault>,
    ) -> Result<T, StoreError> {
        self.waits_for_lock.store(false, Relaxed);
        let result = self.run(work);
        self.waits_for_lock.store(true, Relaxed);
        result
    }
}

/// Runs `work` after the statement `begin`. It commits if `work` succeeds, and otherwise rolls back.
fn transaction<T>(
    connection: &Connection,
    begin: &str,
    work: impl FnOnce(&Connection) -> Result<T, DatabaseFault>,
) -> Result<T, DatabaseFault> {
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

fn connect(path: &Path, waits_for_lock: Arc<AtomicBool>) -> Result<Connection, DatabaseFault> {
    // SQLite would make the file readable by all. Its side files take this one's mode.
    if let Err(error) = crate::system::files::private().create_new(true).open(path)
        && error.kind() != io::ErrorKind::AlreadyExists
    {
        return Err(error.into());
    }
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let mut connection = Connection::open_with_flags(path, flags)?;
    connection.busy_handler(Some(move |attempts| {
        waits_for_lock.load(Relaxed) && wait_for_lock(attempts)
    }))?;
    Ok(connection)
}

/// Returns the pause before the next try for the write lock, for a write that has waited `since`.
pub(super) fn lock_retry_delay(since: Instant) -> Duration {
    if since.elapsed() < LOCK_TIMEOUT / 10 { SHORT_LOCK_DELAY } else { LONG_LOCK_DELAY }
}

/// Sleeps, and returns true if SQLite is to try for the lock again. It gives up after about five
/// seconds.
///
/// Only the set-up waits so, and a read during another process's recovery.
fn wait_for_lock(attempts: i32) -> bool {
    const QUICK_ATTEMPTS: i32 = 2000;
    const MAX_ATTEMPTS: i32 = 2900;
    std::thread::sleep(if attempts < QUICK_ATTEMPTS { SHORT_LOCK_DELAY } else { LONG_LOCK_DELAY });
    attempts < MAX_ATTEMPTS
}

/// Looks the file over without writing to it, and only then sets it up.
fn prepare(connection: &Connection, path: &Path) -> Result<(), DatabaseFault> {
    let tables: i64 =
        connection.query_row("SELECT count(*) FROM sqlite_schema", [], |row| row.get(0))?;
    let is_new = tables == 0 && pragma(connection, "user_version")? == 0;
    let size = path.metadata()?.len();
    // SQLite takes a file of one byte for an empty one.
    if size == 1 {
        return Err(DatabaseFault::Damaged("file is not a database".into()));
    }
    if !is_new {
        check_format(connection)?;
        if size <= MAX_CHECKED_SIZE {
            let report: String =
                connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
            if report != "ok" {
                return Err(DatabaseFault::Damaged(
                    report.lines().last().unwrap_or_default().into(),
                ));
            }
        }
        rows::check_tables(connection)
            .map_err(|error| DatabaseFault::Damaged(error.to_string()))?;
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

/// Fails unless the file is a jarkeeper database of our format.
pub(super) fn check_format(connection: &Connection) -> Result<(), DatabaseFault> {
    match (pragma(connection, "application_id")?, pragma(connection, "user_version")?) {
        (APPLICATION_ID, FORMAT) => Ok(()),
        (APPLICATION_ID, found) if found > FORMAT => Err(DatabaseFault::Newer(found)),
        _ => Err(DatabaseFault::Damaged("it is not a jarkeeper database".into())),
    }
}

fn pragma(connection: &Connection, name: &str) -> rusqlite::Result<i64> {
    connection.pragma_query_value(None, name, |row| row.get(0))
}
