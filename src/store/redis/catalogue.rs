//! The names from one scan of Redis, kept for the later pages of the same listing.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::store::backend::Listing;
use crate::store::name::JarName;

/// How long a caller may take to ask for the next page.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Catalogue(Mutex<Option<Scan>>);

struct Scan {
    names: Arc<[JarName]>,
    /// The end of the last page. A caller may have asked for one more than it shows.
    bookmarks: Vec<JarName>,
    time: Instant,
}

impl Catalogue {
    /// All the names in order, if `listing` goes on from the last page.
    pub(super) fn resume(&self, listing: &Listing) -> Option<Arc<[JarName]>> {
        self.forget_if_stale();
        let scan = self.0.lock();
        let scan = scan.as_ref()?;
        scan.bookmarks.contains(listing.after.as_ref()?).then(|| scan.names.clone())
    }

    pub(super) fn keep(&self, names: Arc<[JarName]>, page: &[JarName]) {
        let has_more = page.last().is_some_and(|last| Some(last) != names.last());
        let bookmarks = page.iter().rev().take(2).cloned().collect();
        *self.0.lock() = has_more.then(|| Scan { names, bookmarks, time: Instant::now() });
    }

    pub(super) fn forget_if_stale(&self) {
        self.0.lock().take_if(|scan| scan.time.elapsed() > PATIENCE);
    }
}
