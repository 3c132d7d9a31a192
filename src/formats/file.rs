//! What a reader makes of a file.

use std::collections::HashMap;
use std::sync::Arc;

use url::Url;

use crate::cookie::{Cookie, Host, Reason, path_matches};

/// A HAR holds whole pages.
pub(crate) const MAX_BYTES: u64 = 64 << 20;
pub(super) const MAX_ENTRIES: usize = 50_000;

pub(crate) struct CookieFile {
    pub format: &'static str,
    /// In the order of their creation, as far as the file tells it.
    pub entries: Vec<Entry>,
    /// A remark for the user.
    pub hint: Option<String>,
    /// The URLs that a pasted request sends each name to. The browser sends nothing else under it there.
    pub sent_names: HashMap<Vec<u8>, Vec<Arc<Url>>>,
}

/// What the user says of a file.
#[derive(Clone, Default)]
pub(crate) struct Hints {
    /// Whose cookies they are, where the file does not say.
    pub url: Option<Url>,
    /// Only the cookies for this domain, and for the hosts below it, are wanted.
    pub domain: Option<Host>,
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
    #[error("it is not a HAR file that can be read. See line {0}")]
    NotHar(usize),
    #[error("it has more than {0} requests for pages, calls and scripts. Record the login alone")]
    LongRecording(usize),
    #[error("it has more than the limit of {MAX_ENTRIES} {0}")]
    TooMany(&'static str),
    #[error(
        "it is the cookie database of Chrome, Edge or Chromium, whose values are encrypted. Use `jarkeeper login --browser URL`"
    )]
    Chromium,
    #[error("it is a database, but not a cookies.sqlite of Firefox that can be read")]
    Database,
    #[error(
        "it does not say whose cookies they are. Give their URL, as in --url https://example.com/"
    )]
    NeedsUrl,
    #[error("it is {0}")]
    Command(&'static str),
    #[error("it has HTTP headers, but no Cookie and no Set-Cookie")]
    NoHeader,
    #[error(
        "it is not a cookies.txt, cookie JSON, HAR file or pasted cookies that can be read. Line {0}: {1}"
    )]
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

impl Hints {
    pub(super) fn host(&self) -> Option<Host> {
        Host::of_url(self.url.as_ref()?)
    }

    pub(super) fn wants(&self, domain: &Host, host_only: bool) -> bool {
        self.domain.as_ref().is_none_or(|wanted| {
            domain.domain_matches(wanted.as_str())
                || (!host_only && wanted.domain_matches(domain.as_str()))
        })
    }
}

impl CookieFile {
    /// It takes one entry more than a file may have, and no more.
    pub(super) fn of(format: &'static str, entries: impl Iterator<Item = Entry>) -> Self {
        Self {
            format,
            entries: entries.take(MAX_ENTRIES + 1).collect(),
            hint: None,
            sent_names: HashMap::new(),
        }
    }

    pub(super) fn note_sent(&mut self, url: &Arc<Url>, name: &[u8]) {
        self.sent_names.entry(name.into()).or_default().push(url.clone());
    }

    /// Whether a pasted request says what is sent in place of `cookie`: it has that name, and goes to
    /// a URL that `cookie` would be sent to.
    pub(crate) fn speaks_for(&self, cookie: &Cookie) -> bool {
        let mut urls = self.sent_names.get(cookie.name()).into_iter().flatten();
        urls.any(|url| {
            (!cookie.secure || matches!(url.scheme(), "https" | "wss"))
                && Host::of_url(url).is_some_and(|host| cookie.reaches(&host))
                && path_matches(url.path().as_bytes(), cookie.path())
        })
    }
}

/// The lines that are not blank, each with its number.
pub(super) fn lines(bytes: &[u8]) -> impl Iterator<Item = (&[u8], usize)> {
    bytes.split(|&byte| byte == b'\n').zip(1..).filter(|(text, _)| !text.trim_ascii().is_empty())
}
