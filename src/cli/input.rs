//! The files that commands are given, and what to say of them.

use std::fs::File;
use std::path::Path;

use super::output::{CommandResult, count, safe};
use crate::admin::{Imported, Skipped};
use crate::formats;
use crate::system::{files, text};

/// Returns a line for each thing that the user should know about an import.
pub(super) fn remarks(report: &Imported) -> Vec<String> {
    let mut remarks = Vec::new();
    for Skipped { line, name, reason, sentence } in &report.skipped {
        let name = name.as_deref().map_or("it".into(), |name| format!("\"{name:.64}\""));
        let remark = format!("line {line}: skipped {name}. {sentence} ({reason})");
        remarks.push(safe(&remark).to_string());
    }
    if report.evicted > 0 {
        let evicted = count(report.evicted, "cookie");
        remarks.push(format!(
            "{evicted} had to make room. Raise --max-cookies-per-domain or --max-cookies-per-jar."
        ));
    }
    if report.shortened > 0 {
        let cookies = count(report.shortened, "cookie");
        remarks.push(format!(
            "The expiry of {cookies} was cut to the longest that a cookie may live."
        ));
    }
    if let Some(hint) = &report.hint {
        remarks.push(hint.clone());
    }
    remarks
}

/// Reads the file at `path`, or stdin if the path is `-`.
pub(super) fn read_input(path: &Path) -> CommandResult<Vec<u8>> {
    let bytes = match path.to_str() {
        Some("-") => text::read_limited(std::io::stdin(), formats::MAX_BYTES),
        _ => File::open(path).and_then(|file| text::read_limited(file, formats::MAX_BYTES)),
    };
    bytes.map_err(|error| about(path, error))
}

/// Reads a cookie file, or stdin if the path is `-`. A database that Firefox has open has its newest
/// cookies in a write-ahead log beside it, so that log is read too.
pub(super) fn read_cookie_file(path: &Path) -> CommandResult<Vec<u8>> {
    let bytes = read_input(path)?;
    let mut log_path = path.as_os_str().to_owned();
    log_path.push("-wal");
    let log_path = Path::new(&log_path);
    if !formats::is_database(&bytes) || !log_path.is_file() {
        return Ok(bytes);
    }
    apply_write_ahead_log(&bytes, log_path).map_err(|error| about(path, error))
}

/// Returns an SQLite `database` with the changes in its log applied.
fn apply_write_ahead_log(database: &[u8], log_path: &Path) -> CommandResult<Vec<u8>> {
    // Firefox holds a lock on the original, so this works on a copy, in a folder that only we can enter.
    let folder = files::private_temp_dir()?;
    let copy = folder.path().join("copy");
    std::fs::write(&copy, database)?;
    std::fs::write(folder.path().join("copy-wal"), read_input(log_path)?)?;
    rusqlite::Connection::open(&copy)?.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
    read_input(&copy)
}

/// Returns an error that names the file which `problem` is about.
pub(super) fn about(
    path: &Path,
    problem: impl std::fmt::Display,
) -> Box<dyn std::error::Error + Send + Sync> {
    let name = if path == Path::new("-") { Path::new("stdin") } else { path };
    format!("{}: {problem}", name.display()).into()
}
