//! Data on stdout, as JSON or as text for people, and remarks on stderr.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use serde::Serialize;

use super::input::about;
use crate::system::files;
use crate::system::text::Printable;
pub(super) use crate::system::text::count;

/// The result of a command, or of a part of one. The error is printed for the user.
pub(super) type CommandResult<T = ExitCode> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// The widest that a table's column gets. A wider cell pushes its own row along, not the whole column.
const MAX_WIDTH: usize = 40;

/// The format in which a command prints its data.
#[derive(Clone, Copy)]
pub(super) struct Output {
    pub json: bool,
}

impl Output {
    /// Prints `data` as JSON, or as the text that `text` makes of it.
    ///
    /// `text` must put all that came from outside through [`safe`] or [`table`].
    pub(super) fn show<T: Serialize + ?Sized>(
        self,
        data: &T,
        text: impl FnOnce(&T) -> String,
    ) -> CommandResult {
        if self.json {
            let json = terminal_safe_json(&serde_json::to_string_pretty(data)?) + "\n";
            return print(json.as_bytes());
        }
        print(text(data).as_bytes())
    }
}

pub(super) fn print(bytes: &[u8]) -> CommandResult {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes)?;
    stdout.flush()?;
    Ok(ExitCode::SUCCESS)
}

/// Prints a line on stderr. A failure is ignored: nobody may be reading, and that is no reason to stop.
pub(super) fn note(text: impl Display) {
    writeln!(io::stderr(), "{text}").ok();
}

/// Wraps text from outside, so that printing it cannot send control characters to the terminal.
pub(super) fn safe(text: &str) -> Printable<'_> {
    Printable(text.as_bytes())
}

/// Escapes the control characters that JSON allows but a terminal obeys. The JSON's value stays the same.
pub(super) fn terminal_safe_json(json: &str) -> String {
    let mut text = String::with_capacity(json.len());
    for character in json.chars() {
        match character {
            '\u{7f}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                text += &format!("\\u{:04x}", u32::from(character));
            }
            _ => text.push(character),
        }
    }
    text
}

/// Lays `rows` out in aligned columns, with `indent` before each line. Each cell goes through [`safe`].
pub(super) fn table<const N: usize>(
    indent: &str,
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> =
        rows.into_iter().map(|row| row.map(|cell| safe(&cell).to_string())).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(MAX_WIDTH)
    });
    let mut text = String::new();
    for row in &rows {
        let cells: String =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        text += &format!("{indent}{}\n", cells.trim_end());
    }
    text
}

/// Shortens an RFC 3339 time in UTC to the minute, as in `2026-01-31 09:30Z`.
pub(super) fn minute(time: &str) -> String {
    format!("{:.16}Z", time.replacen('T', " ", 1))
}

/// Writes a file that only its owner can read. `-` is stdout.
pub(super) fn write_private(path: &Path, contents: &[u8]) -> CommandResult<()> {
    if path == Path::new("-") {
        print(contents)?;
        return Ok(());
    }
    // A link, a device or a pipe is written to, not replaced.
    let written = match path.symlink_metadata() {
        Ok(found) if !found.is_file() => files::write_through(path, contents),
        _ => files::replace_secret(path, contents),
    };
    written.map_err(|error| about(path, error))
}

pub(super) fn status(succeeded: bool) -> CommandResult {
    Ok(if succeeded { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
