//! Jars that last as long as the process.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::backend::{Edit, Listing, Swap};
use super::name::JarName;
use crate::cookie::{Jar, Timestamp};

/// The store that keeps jars and notes in memory alone.
#[derive(Default)]
pub(super) struct Memory {
    jars: RwLock<BTreeMap<JarName, Arc<RwLock<Jar>>>>,
    notes: Mutex<HashMap<String, String>>,
}

impl Memory {
    pub(super) fn read<T>(&self, name: &JarName, look: impl FnOnce(&Jar) -> T) -> T {
        match self.find(name) {
            Some(jar) => look(&jar.read()),
            None => look(&Jar::new()),
        }
    }

    pub(super) fn update<E: Edit>(&self, name: &JarName, edit: &E) -> E::Output {
        let jar = match self.find(name) {
            Some(jar) => jar,
            None => self.jars.write().entry(name.clone()).or_default().clone(),
        };
        let output = edit.apply(&mut jar.write());
        if jar.read().is_empty() {
            drop(jar);
            self.remove_if_empty(name);
        }
        output
    }

    /// Removes an empty jar, unless another thread holds it and so may be about to fill it.
    #[expect(clippy::disallowed_methods, reason = "every holder of a clone needs the jar to stay")]
    fn remove_if_empty(&self, name: &JarName) {
        let mut jars = self.jars.write();
        let Some(jar) = jars.get(name) else { return };
        if Arc::strong_count(jar) == 1 && jar.read().is_empty() {
            jars.remove(name);
        }
    }

    pub(super) fn names(&self, listing: &Listing) -> Vec<JarName> {
        let is_listed = |jar: &Jar| {
            !jar.is_empty() && listing.last_used_before.is_none_or(|time| jar.last_used() < time)
        };
        let jars = self.jars.read();
        let start = listing.lower_bound();
        let prefix = listing.prefix();
        let later = jars.range::<str, _>((Bound::Excluded(&*start), Bound::Unbounded));
        later
            .take_while(|(name, _)| name.as_str().starts_with(&prefix))
            .filter(|(_, jar)| is_listed(&jar.read()))
            .map(|(name, _)| name.clone())
            .take(listing.limit)
            .collect()
    }

    /// Counts the jars inside `owner` that have a cookie that has not expired.
    pub(super) fn count_inside(&self, owner: &str, now: Timestamp) -> usize {
        // `0` is the character after `/`, so the range has just the names that start with `OWNER/`.
        let start = format!("{owner}/");
        let end = format!("{owner}0");
        self.jars
            .read()
            .range::<str, _>((Bound::Included(&*start), Bound::Excluded(&*end)))
            .filter(|(_, jar)| jar.read().iter().any(|cookie| !cookie.is_expired(now)))
            .count()
    }

    /// Returns the note's text, which is empty if there is no such note.
    pub(super) fn note(&self, key: &str) -> String {
        self.notes.lock().get(key).cloned().unwrap_or_default()
    }

    /// Sets the note to `new`, if it is still `old`.
    pub(super) fn swap_note(&self, key: &str, old: &str, new: String) -> Swap {
        let mut notes = self.notes.lock();
        let note = notes.entry(key.into()).or_default();
        if note != old {
            return Swap::Conflict;
        }
        *note = new;
        Swap::Done
    }

    pub(super) fn remove_notes(&self, prefix: &str) {
        self.notes.lock().retain(|key, _| !key.starts_with(prefix));
    }

    fn find(&self, name: &JarName) -> Option<Arc<RwLock<Jar>>> {
        self.jars.read().get(name).cloned()
    }
}
