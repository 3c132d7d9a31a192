//! Settings that SIGHUP replaces while requests are using them.

use std::sync::Arc;

use parking_lot::RwLock;

/// A value that can be replaced while other threads use its earlier versions.
pub(crate) struct Reloadable<T>(RwLock<Arc<T>>);

impl<T> Reloadable<T> {
    pub(crate) fn new(value: T) -> Arc<Self> {
        Arc::new(Self(RwLock::new(Arc::new(value))))
    }

    /// Returns the current value. A later [`Self::set`] does not change the value that was
    /// returned.
    pub(crate) fn get(&self) -> Arc<T> {
        self.0.read().clone()
    }

    pub(crate) fn set(&self, value: T) {
        *self.0.write() = Arc::new(value);
    }
}
