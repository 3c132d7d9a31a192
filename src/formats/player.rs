//! Plays recorded requests and responses into a jar, so that rotations and logouts count.

use std::collections::HashMap;

use super::file::{CookieFile, FileEntry, Flaw, MAX_ENTRIES};
use crate::cookie::{
    Access, Cookie, Jar, Outcome, Precedence, Reason, Receipt, Rules, Timestamp, split_pair,
};

/// A scratch jar that a recording is played into, and the entries that gave no cookie.
pub(super) struct Player {
    jar: Jar,
    /// The user's rules, but with no limit on the jar. The engine would make a pass over the jar for
    /// each cookie that it evicts, so [`Self::record`] keeps to `max_per_jar` in batches instead.
    pub rules: Rules,
    max_per_jar: usize,
    /// The line on which each cookie name was last seen.
    last_lines: HashMap<Vec<u8>, usize>,
    pub flawed: Vec<FileEntry>,
}

/// Returns the reason why a cookie was refused, if the user should hear of it.
///
/// A date in the past is a logout and no flaw, whether or not the recording saw the login.
pub(super) fn refusal(receipt: &Receipt) -> Option<Reason> {
    let is_logout = matches!(receipt.verdict.reason, Reason::AlreadyExpired | Reason::Expired);
    (receipt.verdict.outcome == Outcome::Refused && !is_logout).then_some(receipt.verdict.reason)
}

impl Player {
    pub(super) fn new(rules: &Rules) -> Self {
        Self {
            jar: Jar::new(),
            rules: Rules { max_per_jar: usize::MAX, ..rules.clone() },
            max_per_jar: rules.max_per_jar,
            last_lines: HashMap::new(),
            flawed: Vec::new(),
        }
    }

    /// Stores the value of a Set-Cookie header, which stands on `line` of the file.
    pub(super) fn store(&mut self, set_cookie: &[u8], line: usize, access: &Access) -> Receipt {
        let receipt = self.jar.parse_and_store(set_cookie, access, &self.rules);
        let (name, _) = split_pair(set_cookie);
        self.record(name, line, refusal(&receipt));
        receipt
    }

    /// Stores `cookie`, which stands on `line` of the file, as if its domain had set it at `time`.
    pub(super) fn offer(&mut self, cookie: &Cookie, line: usize, time: Timestamp) -> Receipt {
        let access = Access::new(cookie.domain(), "/", true, time);
        let receipt = self.jar.adopt(cookie, Precedence::Offered, &access, &self.rules);
        self.record(cookie.name(), line, refusal(&receipt));
        receipt
    }

    /// Records that `line` has a cookie called `name`, and its refusal if any. Trims the jar once it
    /// is a quarter over its limit.
    pub(super) fn record(&mut self, name: &[u8], line: usize, refusal: Option<Reason>) {
        self.last_lines.insert(name.into(), line);
        if let Some(reason) = refusal {
            let flaw = Flaw::Refused { name: name.into(), reason };
            self.flawed.push(FileEntry { line, cookie: Err(flaw) });
        }
        if self.jar.len() > self.max_per_jar.saturating_add(self.max_per_jar / 4) {
            self.jar.trim_to(self.max_per_jar);
        }
    }

    /// True if the recording has named any cookie, even one that was refused or deleted.
    pub(super) fn has_seen_cookie(&self) -> bool {
        !self.last_lines.is_empty()
    }

    /// True if the recording has more cookie names, or more flaws, than a file may have cookies.
    pub(super) fn is_overfull(&self) -> bool {
        self.last_lines.len() > MAX_ENTRIES || self.flawed.len() > MAX_ENTRIES
    }

    /// Returns the cookies that are left in the jar, oldest first, and then the flaws.
    pub(super) fn finish(self, format: &'static str) -> CookieFile {
        let mut cookies: Vec<_> = self.jar.iter().cloned().collect();
        cookies.sort_by_key(|cookie| cookie.sequence);
        let entries = cookies.into_iter().map(|cookie| FileEntry {
            line: self.last_lines.get(cookie.name()).copied().unwrap_or(1),
            cookie: Ok(cookie),
        });
        CookieFile::of(format, entries.chain(self.flawed))
    }
}
