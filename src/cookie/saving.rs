//! What a store needs to save a jar, and to read it back.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Cookie, Jar, Scope, Timestamp};

/// One write that a store must make to catch up with a jar.
#[derive(Debug)]
pub(crate) enum Change {
    /// A cookie is new, or has changed.
    Put(Cookie),
    /// The cookie with this sequence number is gone.
    Delete { sequence: i64 },
    /// The time of the jar's last use has changed.
    Jar,
}

impl Jar {
    /// Rebuilds a jar from the cookies that a store saved. The jar records its changes from then
    /// on.
    pub(crate) fn restore(cookies: impl IntoIterator<Item = Cookie>) -> Self {
        let mut jar = Self::new();
        for cookie in cookies {
            jar.put(cookie);
        }
        jar.unsaved = Some(BTreeMap::new());
        jar
    }

    /// Returns the cookies that have exactly the domain and the path of `scope`.
    pub(crate) fn in_scope<'a>(&'a self, scope: &'a Scope) -> impl Iterator<Item = &'a Cookie> {
        self.of_domain(&scope.domain).iter().filter(|cookie| cookie.path() == &*scope.path)
    }

    /// Stores a session cookie in `scope`, in place of any with the same name. No rule is applied.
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

    /// Records a use of the jar as a change, so that the next save writes it.
    pub(crate) fn save_use(&mut self, now: Timestamp) {
        self.note_use(now);
        self.use_unsaved = true;
    }

    /// Returns the uses since `saved`, or `None` if there were none: the time of the latest use,
    /// and the sequence number and last-access time of each cookie that was used.
    pub(crate) fn uses_after(
        &self,
        saved: Timestamp,
    ) -> Option<(Timestamp, Vec<(i64, Timestamp)>)> {
        let mut latest = self.last_used();
        let mut used_cookies = Vec::new();
        for cookie in self.iter() {
            let last_access = cookie.last_access();
            if last_access > saved {
                used_cookies.push((cookie.sequence, last_access));
                latest = latest.max(last_access);
            }
        }
        (latest > saved).then_some((latest, used_cookies))
    }

    /// Marks every cookie as changed, so that the next save writes them all again.
    pub(crate) fn mark_all_changed(&mut self) {
        let cookies: Vec<Cookie> = self.iter().cloned().collect();
        for cookie in &cookies {
            self.note_change(cookie);
        }
    }

    /// Returns what has changed since the last call, with at most one entry for each cookie.
    pub(crate) fn take_changes(&mut self) -> Vec<Change> {
        let is_use_unsaved = std::mem::take(&mut self.use_unsaved);
        let unsaved = self.unsaved.as_mut().map(std::mem::take).unwrap_or_default();

        let mut changes = Vec::with_capacity(unsaved.len() + usize::from(is_use_unsaved));
        for (sequence, domain) in unsaved {
            match self.of_domain(&domain).iter().find(|cookie| cookie.sequence == sequence) {
                Some(cookie) => changes.push(Change::Put(cookie.clone())),
                None => changes.push(Change::Delete { sequence }),
            }
        }
        if is_use_unsaved {
            changes.push(Change::Jar);
        }
        changes
    }
}
