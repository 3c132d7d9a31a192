//! What one jar's requests under one site rule have in common while any is in flight.

use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::rules::SiteRule;
use crate::store::JarName;

/// Past this many lanes, those that nobody uses are dropped.
const SWEEP_ABOVE: usize = 1024;

pub(super) struct Lanes<T>(Mutex<Table<T>>);

struct Table<T> {
    lanes: HashMap<(Arc<str>, JarName), Weak<T>>,
    sweep_at: usize,
}

impl<T: Default> Lanes<T> {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Table { lanes: HashMap::default(), sweep_at: SWEEP_ABOVE }))
    }

    pub(super) fn of(&self, site: &SiteRule, jar: &JarName) -> Arc<T> {
        let Table { lanes, sweep_at } = &mut *self.0.lock();
        if lanes.len() > *sweep_at {
            lanes.retain(|_, lane| lane.strong_count() > 0);
            *sweep_at = SWEEP_ABOVE.max(2 * lanes.len());
        }
        let place = lanes.entry((site.name.clone(), jar.clone())).or_default();
        place.upgrade().unwrap_or_else(|| {
            let lane = Arc::default();
            *place = Arc::downgrade(&lane);
            lane
        })
    }
}
