//! The jars that are in memory, and whether they are still current. Only the worker adds or
//! removes one.

use std::sync::Arc;
use std::sync::atomic::Ordering::*;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

use foldhash::HashMap;
use parking_lot::RwLock;

use super::stamp::Stamp;
use crate::cookie::{Jar, Timestamp};
use crate::store::budget::{CacheBudget, Weight};
use crate::store::name::JarName;
use crate::system::workers::let_others_run;

pub(super) struct Cache {
    pub(super) entries: RwLock<HashMap<JarName, Arc<Entry>>>,
    pub(super) budget: CacheBudget,
    pub(super) stamp: Stamp,
    /// The last stamp that this process wrote or caught up with.
    pub(super) known_stamp: AtomicI64,
    /// Goes up whenever another process is found to have written.
    pub(super) epoch: AtomicU64,
    looks_begun: AtomicU64,
    /// The number of the last look at the stamp that found it known.
    last_good_look: AtomicU64,
}

pub(super) struct Entry {
    pub(super) state: RwLock<State>,
    /// The epoch in which this jar was last compared with the database.
    pub(super) epoch: AtomicU64,
    /// Whether a request has read the jar since the worker last looked.
    pub(super) used: AtomicBool,
}

pub(super) struct State {
    pub(super) jar: Jar,
    pub(super) weight: Weight,
    /// The jar's row in the database, if it has one.
    pub(super) row: Option<super::rows::JarRow>,
    /// Whether `jar` holds changes whose transaction has not been committed.
    pub(super) uncommitted: bool,
    /// Times of use up to this one are in the database.
    pub(super) accesses_saved: Timestamp,
}

impl Cache {
    pub(super) fn new(stamp: Stamp, budget: CacheBudget) -> Self {
        let known_stamp = stamp.read().unwrap_or_default().into();
        Self {
            entries: RwLock::default(),
            budget,
            stamp,
            known_stamp,
            epoch: 0.into(),
            looks_begun: 0.into(),
            last_good_look: 0.into(),
        }
    }

    /// The jar, if it is in memory and no other process can have changed it before this call.
    ///
    /// Requests that arrive together share one look at the stamp: each lets the others come in
    /// first, and any look that began after its call will do.
    pub(super) async fn current(&self, name: &JarName) -> Option<Arc<Entry>> {
        let before = self.looks_begun.load(SeqCst);
        let_others_run().await;
        if self.last_good_look.load(SeqCst) <= before {
            let look = self.looks_begun.fetch_add(1, SeqCst) + 1;
            if !self.is_in_step() {
                return None;
            }
            self.last_good_look.fetch_max(look, SeqCst);
        }
        self.get(name).filter(|entry| entry.epoch.load(Acquire) == self.epoch.load(Acquire))
    }

    pub(super) fn is_in_step(&self) -> bool {
        self.stamp.read().is_ok_and(|stamp| stamp == self.known_stamp.load(Acquire))
    }

    pub(super) fn names(&self) -> Vec<JarName> {
        self.entries.read().keys().cloned().collect()
    }

    pub(super) fn get(&self, name: &JarName) -> Option<Arc<Entry>> {
        self.entries.read().get(name).cloned()
    }
}

impl Entry {
    pub(super) fn mark_used(&self) {
        self.used.store(true, Relaxed);
    }
}
