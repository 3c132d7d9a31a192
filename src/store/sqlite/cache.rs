//! The jars that are in memory, and whether they are still current. Only the worker adds or
//! removes one.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};

use foldhash::HashMap;
use parking_lot::RwLock;

use super::stamp::Stamp;
use crate::cookie::{Jar, Timestamp};
use crate::store::budget::{CacheBudget, Weight};
use crate::store::name::JarName;
use crate::system::workers::let_others_run;

/// The jars in memory, which requests and the worker share.
pub(super) struct Cache {
    pub(super) entries: RwLock<HashMap<JarName, Arc<CachedJar>>>,
    pub(super) budget: CacheBudget,
    pub(super) stamp: Stamp,
    /// The last stamp that this process wrote or caught up with.
    pub(super) known_stamp: AtomicI64,
    /// A counter that goes up whenever another process is found to have written.
    pub(super) epoch: AtomicU64,
    /// How many times requests have begun to check the stamp. This gives each check a number.
    stamp_checks_begun: AtomicU64,
    /// The number of the last check that found the stamp equal to `known_stamp`.
    last_passed_check: AtomicU64,
}

/// One jar in the cache.
pub(super) struct CachedJar {
    pub(super) state: RwLock<JarState>,
    /// The epoch in which this jar was last compared with the database.
    pub(super) epoch: AtomicU64,
    /// True if a request has read the jar since a sweep last visited it.
    pub(super) was_used: AtomicBool,
}

pub(super) struct JarState {
    pub(super) jar: Jar,
    pub(super) weight: Weight,
    /// The jar's row in the database, if it has one.
    pub(super) row: Option<super::rows::JarRow>,
    /// True while `jar` holds changes whose transaction has not been committed.
    pub(super) uncommitted: bool,
    /// Times of use up to this one are in the database.
    pub(super) uses_saved: Timestamp,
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
            stamp_checks_begun: 0.into(),
            last_passed_check: 0.into(),
        }
    }

    /// Returns the jar, if it is in memory and no other process can have changed it before this call.
    ///
    /// Requests that arrive together share one check of the stamp: each lets the others come in
    /// first, and any check that began after its call will do.
    pub(super) async fn current(&self, name: &JarName) -> Option<Arc<CachedJar>> {
        let checks_before_call = self.stamp_checks_begun.load(SeqCst);
        let_others_run().await;
        let is_checked_by_another = self.last_passed_check.load(SeqCst) > checks_before_call;
        if !is_checked_by_another {
            let our_check = self.stamp_checks_begun.fetch_add(1, SeqCst) + 1;
            if !self.is_stamp_known() {
                return None;
            }
            self.last_passed_check.fetch_max(our_check, SeqCst);
        }
        self.get(name).filter(|entry| entry.epoch.load(Acquire) == self.epoch.load(Acquire))
    }

    /// True if no other process has written since this one last wrote or caught up.
    pub(super) fn is_stamp_known(&self) -> bool {
        self.stamp.read().is_ok_and(|stamp| stamp == self.known_stamp.load(Acquire))
    }

    pub(super) fn names(&self) -> Vec<JarName> {
        self.entries.read().keys().cloned().collect()
    }

    pub(super) fn get(&self, name: &JarName) -> Option<Arc<CachedJar>> {
        self.entries.read().get(name).cloned()
    }
}

impl CachedJar {
    pub(super) fn mark_used(&self) {
        self.was_used.store(true, Relaxed);
    }
}
