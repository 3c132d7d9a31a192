//! What a store needs to save a jar, and to read it back.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::cookie::{Cookie, Jar, Outcome, Reason, Scope, Site, Timestamp, Verdict};

/// What a store must write to catch up with a jar.
#[derive(Debug)]
pub(crate) enum Change {
    Put(Cookie),
    Delete {
        sequence: i64,
    },
    /// A field of the jar itself.
    Jar,
}

impl Jar {
    /// A jar as a store saved it, which from now on records its changes.
    pub(crate) fn restore(cookies: impl IntoIterator<Item = Cookie>) -> Self {
        let mut jar = Self::new();
        for cookie in cookies {
            jar.put(cookie);
        }
        jar.unsaved = Some(BTreeMap::new());
        jar
    }

    /// The cookies with exactly this domain and path.
    pub(crate) fn in_scope<'a>(&'a self, scope: &'a Scope) -> impl Iterator<Item = &'a Cookie> {
        self.of_domain(&scope.domain).iter().filter(|cookie| cookie.path() == &*scope.path)
    }

    /// Stores a session cookie in place of its namesake in `scope`, with no rule applied.
    pub(crate) fn put_in_scope(
        &mut self,
        scope: &Arc<Scope>,
        name: &[u8],
        value: &[u8],
        now: Timestamp,
    ) {
        let old = self.in_scope(scope).find(|cookie| cookie.name() == name);
        if old.is_some_and(|old| old.value() == value) {
            return;
        }
        let sequence = old.map_or(self.next_sequence(), |old| old.sequence);
        let cookie = Cookie::offer(name, value, scope.clone());
        self.note_use(now);
        self.put(Cookie {
            created: now,
            updated: now,
            last_access: now.into(),
            sequence,
            ..cookie
        });
    }

    /// Records a use that counts as a change.
    pub(crate) fn save_use(&mut self, now: Timestamp) {
        self.note_use(now);
        self.use_unsaved = true;
    }

    /// If the jar has been used since `saved`: the last use, and each cookie's that is newer.
    pub(crate) fn uses_after(
        &self,
        saved: Timestamp,
    ) -> Option<(Timestamp, Vec<(i64, Timestamp)>)> {
        let times = self.iter().map(|cookie| (cookie.sequence, cookie.last_access()));
        let newer: Vec<_> = times.filter(|&(_, time)| time > saved).collect();
        let latest = newer.iter().map(|&(_, time)| time).fold(self.last_used(), Ord::max);
        (latest > saved).then_some((latest, newer))
    }

    /// Has every cookie saved again.
    pub(crate) fn mark_all_changed(&mut self) {
        self.iter().cloned().collect::<Vec<_>>().iter().for_each(|cookie| self.note_change(cookie));
    }

    /// What has changed since the last call, one entry for each cookie.
    pub(crate) fn take_changes(&mut self) -> Vec<Change> {
        let own = std::mem::take(&mut self.use_unsaved).then_some(Change::Jar);
        let unsaved = self.unsaved.as_mut().map(std::mem::take).unwrap_or_default();
        let change = |(sequence, domain)| {
            let cookie = self.of_domain(&domain).iter().find(|c| c.sequence == sequence);
            cookie.map_or(Change::Delete { sequence }, |cookie| Change::Put(cookie.clone()))
        };
        unsaved.into_iter().map(change).chain(own).collect()
    }
}

impl Verdict {
    /// Whether storing with this verdict leaves the jar different in a way worth saving.
    pub(crate) fn changes_jar(self) -> bool {
        self.outcome != Outcome::Refused
            && !matches!(self.reason, Reason::Unchanged | Reason::NothingToDelete)
    }
}

impl Site {
    /// Reads back what `Display` wrote.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (https, domain) = match text.split_once("://")? {
            ("https", domain) => (true, domain),
            ("http", domain) => (false, domain),
            _ => return None,
        };
        Some(Self { https, domain: domain.parse().ok()? })
    }
}
