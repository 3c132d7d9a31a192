//! Jars that last as long as the process.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::RwLock;

use super::{Edit, JarName, Listing};
use crate::cookie::Jar;

#[derive(Default)]
pub(crate) struct Memory {
    jars: RwLock<HashMap<JarName, Arc<RwLock<Jar>>>>,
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
        let fits = |jar: &Jar| !jar.is_empty() && jar.last_used() < listing.last_used_before;
        let mut names: Vec<_> = (self.jars.read().iter())
            .filter(|(name, jar)| Some(*name) > listing.after.as_ref() && fits(&jar.read()))
            .map(|(name, _)| name.clone())
            .collect();
        names.sort_unstable();
        names.truncate(listing.limit);
        names
    }

    fn find(&self, name: &JarName) -> Option<Arc<RwLock<Jar>>> {
        self.jars.read().get(name).cloned()
    }
}
