//! Listing and counting the jars in Redis.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use redis::cmd;

use super::Redis;
use crate::cookie::Timestamp;
use crate::store::backend::Listing;
use crate::store::error::StoreError;
use crate::store::name::JarName;

/// How long a caller may take to ask for the next page, and still get it without a new scan.
const NEXT_PAGE_TIMEOUT: Duration = Duration::from_secs(30);

/// The names from the last scan of Redis, kept for the later pages of the same listing.
#[derive(Default)]
pub(super) struct ScanCache(Mutex<Option<CachedScan>>);

struct CachedScan {
    names: Arc<[JarName]>,
    /// The last two names of the last page, after either of which the next page may start. A caller
    /// may have asked for one more name than it shows.
    bookmarks: Vec<JarName>,
    last_page_at: Instant,
}

impl Redis {
    pub(in crate::store) async fn names(
        &self,
        listing: &Listing,
    ) -> Result<Vec<JarName>, StoreError> {
        if listing.last_used_before.is_some() {
            // Redis expires the keys of idle jars by itself.
            return Ok(Vec::new());
        }
        self.last_scan.forget_if_stale();
        if let Some(owner) = &listing.inside {
            let all = self.names_inside(owner).await?;
            return Ok(page_of(&all, listing));
        }
        let all = match self.last_scan.resume(listing) {
            Some(all) => all,
            None => self.scan_names().await?,
        };
        let page = page_of(&all, listing);
        self.last_scan.save(all, &page);
        Ok(page)
    }

    pub(in crate::store) async fn count_inside(
        &self,
        owner: &str,
        now: Timestamp,
    ) -> Result<usize, StoreError> {
        let index_key = self.keys.jars_inside(owner);
        self.link.query(cmd("ZCOUNT").arg(index_key).arg(now.unix_millis()).arg("inf")).await
    }

    /// Returns the names of all jars, in order.
    async fn scan_names(&self) -> Result<Arc<[JarName]>, StoreError> {
        let keys = self.link.scan(&self.keys.any_jar()).await?;
        let names: BTreeSet<_> =
            keys.into_iter().filter_map(|key| self.keys.parse_jar(&key)).collect();
        Ok(names.into_iter().collect())
    }

    /// Returns the names of the jars inside `owner` that have not expired, in order.
    async fn names_inside(&self, owner: &JarName) -> Result<Vec<JarName>, StoreError> {
        let owner = owner.as_str();
        let index_key = self.keys.jars_inside(owner);
        let now = Timestamp::from(SystemTime::now());
        let command = cmd("ZRANGEBYSCORE").arg(index_key).arg(now.unix_millis()).arg("inf").take();
        let members: BTreeSet<String> = self.link.query(&command).await?;
        Ok(members.iter().filter_map(|member| format!("{owner}/{member}").parse().ok()).collect())
    }
}

/// Returns the part of `sorted` that `listing` asks for.
fn page_of(sorted: &[JarName], listing: &Listing) -> Vec<JarName> {
    let after = listing.lower_bound();
    let first = sorted.partition_point(|name| name.as_str() <= after.as_str());
    sorted[first..].iter().take(listing.limit).cloned().collect()
}

impl ScanCache {
    /// Returns all the names in order, if `listing` goes on from the last page.
    fn resume(&self, listing: &Listing) -> Option<Arc<[JarName]>> {
        let after = listing.after.as_ref()?;
        match &*self.0.lock() {
            Some(scan) if scan.bookmarks.contains(after) => Some(scan.names.clone()),
            _ => None,
        }
    }

    /// Remembers `names` for the page after `page`, or forgets them if that was the last.
    fn save(&self, names: Arc<[JarName]>, page: &[JarName]) {
        let is_last_page = page.is_empty() || page.last() == names.last();
        if is_last_page {
            *self.0.lock() = None;
            return;
        }
        let bookmarks = page.iter().rev().take(2).cloned().collect();
        *self.0.lock() = Some(CachedScan { names, bookmarks, last_page_at: Instant::now() });
    }

    pub(super) fn forget_if_stale(&self) {
        self.0.lock().take_if(|scan| scan.last_page_at.elapsed() > NEXT_PAGE_TIMEOUT);
    }
}
