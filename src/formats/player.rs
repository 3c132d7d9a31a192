//! Playing what was recorded into a jar, so that rotations and logouts count.

use std::collections::HashMap;

use super::file::{CookieFile, Entry, Flaw, MAX_ENTRIES};
use crate::cookie::{Access, Cookie, Jar, Outcome, Precedence, Reason, Receipt, Rules, Timestamp};

/// A jar that a recording is played into, and what it refused.
pub(super) struct Player {
    pub jar: Jar,
    /// With no limit on the jar, which `note` keeps to in fewer passes.
    pub rules: Rules,
    limit: usize,
    /// Where each name was last seen.
    pub places: HashMap<Vec<u8>, usize>,
    pub flawed: Vec<Entry>,
}

/// A date in the past is a logout, whether or not the recording saw the login.
pub(super) fn refusal(receipt: &Receipt) -> Option<Reason> {
    let is_logout = matches!(receipt.verdict.reason, Reason::AlreadyExpired | Reason::Expired);
    (receipt.verdict.outcome == Outcome::Refused && !is_logout).then_some(receipt.verdict.reason)
}

impl Player {
    pub(super) fn new(rules: &Rules) -> Self {
        let loose = Rules { max_per_jar: usize::MAX, ..rules.clone() };
        Self {
            jar: Jar::new(),
            rules: loose,
            limit: rules.max_per_jar,
            places: HashMap::new(),
            flawed: Vec::new(),
        }
    }

    pub(super) fn adopt(&mut self, cookie: &Cookie, time: Timestamp) -> Receipt {
        self.jar.adopt(
            cookie,
            Precedence::Offered,
            &Access::new(cookie.domain(), "/", true, time),
            &self.rules,
        )
    }

    pub(super) fn offer(&mut self, cookie: &Cookie, line: usize, time: Timestamp) {
        let receipt = self.adopt(cookie, time);
        self.note(cookie.name(), line, refusal(&receipt));
    }

    pub(super) fn note(&mut self, name: &[u8], line: usize, refusal: Option<Reason>) {
        self.places.insert(name.into(), line);
        self.flawed.extend(refusal.map(|reason| Entry {
            line,
            cookie: Err(Flaw::Refused { name: name.into(), reason }),
        }));
        if self.jar.len() > self.limit.saturating_add(self.limit / 4) {
            self.jar.trim_to(self.limit);
        }
    }

    /// Whether it has seen more names, or more flaws, than a file may have cookies.
    pub(super) fn is_overfull(&self) -> bool {
        self.places.len().max(self.flawed.len()) > MAX_ENTRIES
    }

    pub(super) fn finish(self, format: &'static str) -> CookieFile {
        let mut cookies: Vec<_> = self.jar.iter().cloned().collect();
        cookies.sort_by_key(|cookie| cookie.sequence);
        let entry = |cookie: Cookie| Entry {
            line: self.places.get(cookie.name()).copied().unwrap_or(1),
            cookie: Ok(cookie),
        };
        CookieFile::of(format, cookies.into_iter().map(entry).chain(self.flawed))
    }
}
