//! Jars that last as long as the process.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::RwLock;

use super::{Edit, JarName};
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
        edit.apply(&mut jar.write())
    }

    fn find(&self, name: &JarName) -> Option<Arc<RwLock<Jar>>> {
        self.jars.read().get(name).cloned()
    }
}
