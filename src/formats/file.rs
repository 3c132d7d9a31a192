//! The result of reading a cookie file, and the errors that reading can end in.

use std::collections::HashMap;
use std::sync::Arc;

use url::Url;

use crate::cookie::{Cookie, Host, Reason, path_matches};

/// The largest file that is read. The limit is high because a HAR holds whole pages.
pub(crate) const MAX_BYTES: u64 = 64 << 20;
/// The most cookies that a file may have, and the most requests that a HAR may have.
pub(super) const MAX_ENTRIES: usize = 50_000;

/// The cookies that a file offers.
pub(crate) struct CookieFile {
    /// The format's name, as the user is told it.
    pub format: &'static str,
    /// The entries in the order of the cookies' creation, as far as the file tells that order.
    pub entries: Vec<FileEntry>,
    /// A remark for the user.
    pub hint: Option<String>,
    /// For each cookie name, the URLs that a pasted request sends that name to. The browser sends
    /// no other cookie of that name to those URLs.
    pub sent_names: HashMap<Vec<u8>, Vec<Arc<Url>>>,
}

/// What the user says of a file.
#[derive(Clone, Default)]
pub(crate) struct ImportHints {
    /// The URL that the cookies belong to, for a file that does not say.
    pub url: Option<Url>,
    /// Only the cookies for this domain, and for the hosts below it, are wanted.
    pub domain: Option<Host>,
}

/// One cookie of a file, or the reason why a line gives no cookie.
pub(crate) struct FileEntry {
    pub line: usize,
    pub cookie: Result<Cookie, Flaw>,
}

/// The reason why none of a file can be trusted. An error never quotes the file.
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

/// The reason why an entry gives no cookie. A flaw never quotes the entry, which may be a login.
#[derive(Debug, PartialEq)]
pub(crate) enum Flaw {
    /// The entry is malformed, as the sentence explains.
    Unreadable(String),
    /// The entry was read, but the cookie rules refuse it.
    Refused { name: Vec<u8>, reason: Reason },
}

impl<T: Into<String>> From<T> for Flaw {
    fn from(problem: T) -> Self {
        Self::Unreadable(problem.into())
    }
}

impl ImportHints {
    pub(super) fn host(&self) -> Option<Host> {
        Host::of_url(self.url.as_ref()?)
    }

    /// True if the user wants a cookie with this domain: the domain lies within the wanted one, or
    /// the cookie is sent to the wanted one.
    pub(super) fn wants(&self, domain: &Host, host_only: bool) -> bool {
        self.domain.as_ref().is_none_or(|wanted| {
            let is_within_wanted = domain.domain_matches(wanted.as_str());
            is_within_wanted || (!host_only && wanted.domain_matches(domain.as_str()))
        })
    }
}

impl CookieFile {
    /// Collects `entries`, but stops at one more than a file may have. That is enough to show that
    /// the file is over the limit.
    pub(super) fn of(format: &'static str, entries: impl Iterator<Item = FileEntry>) -> Self {
        Self {
            format,
            entries: entries.take(MAX_ENTRIES + 1).collect(),
            hint: None,
            sent_names: HashMap::new(),
        }
    }

    pub(super) fn empty(format: &'static str) -> Self {
        Self::of(format, std::iter::empty())
    }

    /// Returns how many more entries a reader should add. As in [`Self::of`], that ends at one
    /// entry over the limit.
    pub(super) fn room(&self) -> usize {
        (MAX_ENTRIES + 1).saturating_sub(self.entries.len())
    }

    /// Records that a pasted request sends a cookie called `name` to `url`.
    pub(super) fn note_sent(&mut self, url: &Arc<Url>, name: &[u8]) {
        self.sent_names.entry(name.into()).or_default().push(url.clone());
    }

    /// True if a pasted request tells what is sent in place of `cookie`: the request has a cookie
    /// of that name, and goes to a URL that `cookie` would be sent to.
    pub(crate) fn supersedes(&self, cookie: &Cookie) -> bool {
        let Some(urls) = self.sent_names.get(cookie.name()) else { return false };
        urls.iter().any(|url| {
            (!cookie.secure || matches!(url.scheme(), "https" | "wss"))
                && Host::of_url(url).is_some_and(|host| cookie.reaches(&host))
                && path_matches(url.path().as_bytes(), cookie.path())
        })
    }
}

/// Returns the lines that are not blank, each with its number.
pub(super) fn numbered_lines(bytes: &[u8]) -> impl Iterator<Item = (&[u8], usize)> {
    bytes.split(|&byte| byte == b'\n').zip(1..).filter(|(text, _)| !text.trim_ascii().is_empty())
}
