//! A table of values that exist only while some request is using them.

use std::hash::Hash;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::Mutex;

/// Past this many keys, those that nobody uses are dropped.
const SWEEP_ABOVE: usize = 1024;

pub(super) struct SharedWhileUsed<K, V>(Mutex<Table<K, V>>);

struct Table<K, V> {
    values: HashMap<K, Weak<V>>,
    sweep_at: usize,
}

impl<K: Eq + Hash, V: Default> SharedWhileUsed<K, V> {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Table { values: HashMap::default(), sweep_at: SWEEP_ABOVE }))
    }

    /// Returns the value that others are using under `key`, or else a new one.
    pub(super) fn get(&self, key: K) -> Arc<V> {
        let Table { values, sweep_at } = &mut *self.0.lock();
        if values.len() > *sweep_at {
            values.retain(|_, value| value.strong_count() > 0);
            *sweep_at = SWEEP_ABOVE.max(2 * values.len());
        }
        let place = values.entry(key).or_default();
        if let Some(value) = place.upgrade() {
            return value;
        }
        let value = Arc::default();
        *place = Arc::downgrade(&value);
        value
    }
}
