//! The files that commands are given, and what to say of them.

use std::fs::File;
use std::path::Path;

use super::output::{Outcome, count, safe};
use crate::admin::{Imported, Skipped};
use crate::formats;
use crate::system::{files, text};

/// A line for each thing that the user should know of an import.
pub(super) fn remarks(report: &Imported) -> impl Iterator<Item = String> {
    let skipped = report.skipped.iter().map(|Skipped { line, name, reason, sentence }| {
        let name = name.as_deref().map_or("it".into(), |name| format!("\"{name:.64}\""));
        safe(&format!("line {line}: skipped {name}. {sentence} ({reason})")).to_string()
    });
    let evicted = (report.evicted > 0).then(|| {
        let evicted = count(report.evicted, "cookie");
        format!(
            "{evicted} had to make room. Raise --max-cookies-per-domain or --max-cookies-per-jar."
        )
    });
    let shortened = (report.shortened > 0).then(|| {
        let cookies = count(report.shortened, "cookie");
        format!("The expiry of {cookies} was cut to the longest that a cookie may live.")
    });
    skipped.chain(evicted).chain(shortened).chain(report.hint.clone())
}

/// `-` is stdin.
pub(super) fn read_input(path: &Path) -> Outcome<Vec<u8>> {
    let bytes = match path.to_str() {
        Some("-") => text::read_limited(std::io::stdin(), formats::MAX_BYTES),
        _ => File::open(path).and_then(|file| text::read_limited(file, formats::MAX_BYTES)),
    };
    bytes.map_err(|error| about(path, error))
}

/// Like `read_input`. A database that Firefox has open has its newest cookies in a log beside it.
pub(super) fn read_cookie_file(path: &Path) -> Outcome<Vec<u8>> {
    let bytes = read_input(path)?;
    let mut log = path.as_os_str().to_owned();
    log.push("-wal");
    if !formats::is_database(&bytes) || !Path::new(&log).is_file() {
        return Ok(bytes);
    }
    // Firefox holds a lock on its own, so the two are joined in a folder that only we can enter.
    let join = || -> Outcome<Vec<u8>> {
        let folder = files::private_temp_dir()?;
        let copy = folder.path().join("copy");
        std::fs::write(&copy, &bytes)?;
        std::fs::write(folder.path().join("copy-wal"), read_input(log.as_ref())?)?;
        rusqlite::Connection::open(&copy)?.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
        read_input(&copy)
    };
    join().map_err(|error| about(path, error))
}

pub(super) fn about(
    path: &Path,
    problem: impl std::fmt::Display,
) -> Box<dyn std::error::Error + Send + Sync> {
    let name = if path == Path::new("-") { Path::new("stdin") } else { path };
    format!("{}: {problem}", name.display()).into()
}
