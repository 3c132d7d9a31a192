//! What a reader makes of a file.

use crate::cookie::{Cookie, Reason};

/// A HAR holds whole pages.
pub(crate) const MAX_BYTES: u64 = 64 << 20;
pub(super) const MAX_ENTRIES: usize = 50_000;

pub(crate) struct CookieFile {
    pub format: &'static str,
    /// In the order of their creation, as far as the file tells it.
    pub entries: Vec<Entry>,
    pub hint: Option<&'static str>,
}

pub(crate) struct Entry {
    pub line: usize,
    pub cookie: Result<Cookie, Flaw>,
}

/// Why none of a file can be trusted. It never quotes the file.
#[derive(Debug, thiserror::Error)]
pub(crate) enum FileError {
    #[error("it is empty")]
    Empty,
    #[error(transparent)]
    NotText(#[from] std::io::Error),
    #[error("it is not valid JSON: {0}")]
    Json(#[from] serde_json::Error),
    #[error("it has format {0}, from a newer jarkeeper. Upgrade jarkeeper")]
    Newer(u64),
    #[error("it is a HAR with no list of entries")]
    NoEntries,
    #[error("it has more than the limit of {MAX_ENTRIES} {0}")]
    TooMany(&'static str),
    #[error("it is a browser's own database. Export the cookies as cookies.txt or JSON")]
    Database,
    #[error("it is not a cookies.txt, cookie JSON or HAR file that can be read. Line {0}: {1}")]
    Unknown(usize, String),
}

/// Why an entry is no cookie. It never quotes the entry, which may be a login.
#[derive(Debug, PartialEq)]
pub(crate) enum Flaw {
    Unreadable(String),
    Refused { name: Vec<u8>, reason: Reason },
}

impl<T: Into<String>> From<T> for Flaw {
    fn from(problem: T) -> Self {
        Self::Unreadable(problem.into())
    }
}
