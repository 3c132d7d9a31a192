//! Reading and writing other tools' cookie files, and reading pasted text.
//!
//! A reader only offers cookies. The cookie engine decides which of them a jar takes.

mod detect;
mod devtools;
mod fields;
mod file;
mod firefox;
mod har;
mod json;
mod lwp;
mod netscape;
mod object;
mod pasted;
mod player;
mod recording;
mod spreadsheet;
mod write;

pub(crate) use detect::read;
pub(crate) use fields::{domain as parse_domain, parse_time};
pub(crate) use file::{CookieFile, FileEntry, FileError, Flaw, ImportHints, MAX_BYTES};
pub(crate) use firefox::is_database;
pub(crate) use recording::{
    MAX_RECORDED_REQUESTS, NameValue, Recorded, RecordedRequest, RecordedResponse, Resource,
    header_text, read_recording, write_recording,
};
pub(crate) use spreadsheet::table_cells;
pub(crate) use write::{Export, losses, write};

#[cfg(test)]
mod tests;
