//! Jars that last as long as the process.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::backend::{Edit, Listing};
use super::name::JarName;
use crate::cookie::{Jar, Timestamp};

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
        let jar = self.find(name);
        let jar = jar.unwrap_or_else(|| self.jars.write().entry(name.clone()).or_default().clone());
        let output = edit.apply(&mut jar.write());
        if jar.read().is_empty() {
            drop(jar);
            // Whoever else holds the jar may be about to fill it.
            let is_spent =
                |jar: &Arc<RwLock<Jar>>| Arc::strong_count(jar) == 1 && jar.read().is_empty();
            let mut jars = self.jars.write();
            if jars.get(name).is_some_and(is_spent) {
                jars.remove(name);
            }
        }
        output
    }

    pub(super) fn names(&self, listing: &Listing) -> Vec<JarName> {
        let fits = |jar: &Jar| {
            !jar.is_empty() && listing.last_used_before.is_none_or(|time| jar.last_used() < time)
        };
        let jars = self.jars.read();
        let start = listing.start();
        let prefix = listing.prefix();
        let later = jars.range::<str, _>((Bound::Excluded(&*start), Bound::Unbounded));
        later
            .take_while(|(name, _)| name.as_str().starts_with(&prefix))
            .filter(|(_, jar)| fits(&jar.read()))
            .map(|(name, _)| name.clone())
            .take(listing.limit)
            .collect()
    }

    /// `0` is the character after `/`.
    pub(super) fn count_inside(&self, owner: &str, now: Timestamp) -> usize {
        let start = format!("{owner}/");
        let end = format!("{owner}0");
        self.jars
            .read()
            .range::<str, _>((Bound::Included(&*start), Bound::Excluded(&*end)))
            .filter(|(_, jar)| jar.read().iter().any(|cookie| !cookie.is_expired(now)))
            .count()
    }

    pub(super) fn note(&self, key: &str) -> String {
        self.notes.lock().get(key).cloned().unwrap_or_default()
    }

    pub(super) fn swap_note(&self, key: &str, old: &str, new: String) -> bool {
        let mut notes = self.notes.lock();
        let note = notes.entry(key.into()).or_default();
        (note == old).then(|| *note = new).is_some()
    }

    pub(super) fn remove_notes(&self, prefix: &str) {
        self.notes.lock().retain(|key, _| !key.starts_with(prefix));
    }

    fn find(&self, name: &JarName) -> Option<Arc<RwLock<Jar>>> {
        self.jars.read().get(name).cloned()
    }
}
