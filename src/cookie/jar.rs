//! The jar's index by domain, and its record of changes. The rules that act on it are in
//! `storage`, `retrieval` and `eviction`.

use std::collections::BTreeMap;

use super::{Cookie, Host, SharedTimestamp, Timestamp, host};

/// One user's cookies. A lookup visits only the domains that the request's host lies within.
#[derive(Clone, Debug)]
pub struct Jar {
    /// Each domain's cookies, sorted by [`DomainKey`]. No entry is empty. Most jars are small and a
    /// server holds many, so the lists grow by one element at a time.
    domains: Vec<DomainEntry>,
    len: usize,
    next_sequence: i64,
    /// No cookie expires before this time.
    pub(super) next_expiry: Timestamp,
    /// The sequence number and domain of each cookie that has changed since the last save. `None`
    /// for a jar that nobody saves.
    pub(super) unsaved: Option<BTreeMap<i64, Host>>,
    last_used: SharedTimestamp,
    /// True if `last_used` must be saved even though no cookie has changed.
    #[cfg(feature = "cli")]
    pub(super) use_unsaved: bool,
}

/// The cookies of one domain.
#[derive(Clone, Debug)]
struct DomainEntry {
    /// The start of `key` as a number, which decides most comparisons.
    head: u128,
    key: Box<[u8]>,
    cookies: Vec<Cookie>,
}

impl Jar {
    /// Returns an empty jar.
    pub fn new() -> Self {
        Self {
            domains: Vec::new(),
            len: 0,
            next_sequence: 1,
            next_expiry: Timestamp::LATEST,
            unsaved: None,
            last_used: Timestamp::EARLIEST.into(),
            #[cfg(feature = "cli")]
            use_unsaved: false,
        }
    }

    /// Returns how many cookies the jar holds, counting expired ones that it has yet to drop.
    pub fn len(&self) -> usize {
        self.len
    }

    /// True if the jar holds no cookie.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Returns every cookie, grouped by domain. Expired cookies may be among them.
    pub fn iter(&self) -> impl Iterator<Item = &Cookie> {
        self.by_domain().flatten()
    }

    /// Keeps the cookies that `keep` approves, and returns the others.
    pub fn retain(&mut self, mut keep: impl FnMut(&Cookie) -> bool) -> Vec<Cookie> {
        let mut removed = Vec::new();
        self.domains.retain_mut(|DomainEntry { cookies, .. }| {
            removed.extend(cookies.extract_if(.., |cookie| !keep(cookie)));
            !cookies.is_empty()
        });
        self.len -= removed.len();
        for cookie in &removed {
            self.note_change(cookie);
        }
        removed
    }

    pub(crate) fn last_used(&self) -> Timestamp {
        self.last_used.get()
    }

    /// Records a use of the jar. The use does not count as a change, so a store may save it later.
    pub(crate) fn note_use(&self, now: Timestamp) {
        self.last_used.set(now.max(self.last_used()));
    }

    /// Makes every cookie older by `time`, which to the rules is the clock moving forward.
    ///
    /// The time at which a cookie was received stays true, since seeds and filters go by that.
    #[cfg(feature = "cli")]
    pub(crate) fn age(&mut self, time: std::time::Duration) {
        let cookies: Vec<Cookie> = self.iter().cloned().collect();
        for cookie in cookies {
            self.put(Cookie {
                expires: cookie.expires.map(|expires| expires - time),
                created: cookie.created - time,
                last_access: (cookie.last_access() - time).into(),
                ..cookie
            });
        }
    }

    pub(super) fn next_sequence(&self) -> i64 {
        self.next_sequence
    }

    /// Adds `cookie`, in place of any with the same sequence number, and records the change.
    /// Returns how many cookies its domain now has.
    pub(super) fn put(&mut self, cookie: Cookie) -> usize {
        self.note_change(&cookie);
        self.put_unrecorded(cookie)
    }

    /// Adds `cookie` as [`Self::put`] does, but records no change. This is for a difference that is
    /// not worth saving.
    pub(super) fn put_unrecorded(&mut self, mut cookie: Cookie) -> usize {
        self.next_sequence = self.next_sequence.max(cookie.sequence.saturating_add(1));
        self.next_expiry = self.next_expiry.min(cookie.expires.unwrap_or(Timestamp::LATEST));
        let index = self.find_or_add(cookie.domain());
        let cookies = &mut self.domains[index].cookies;
        // Cookies with equal scopes share one allocation.
        if let Some(sibling) = cookies.iter().find(|sibling| sibling.scope == cookie.scope) {
            cookie.scope = sibling.scope.clone();
        }
        match cookies.iter_mut().find(|old| old.sequence == cookie.sequence) {
            Some(old) => *old = cookie,
            None => {
                cookies.reserve_exact(1);
                cookies.push(cookie);
                self.len += 1;
            }
        }
        cookies.len()
    }

    /// Returns the index of `domain`'s entry. A new entry is empty, and the caller must fill it.
    fn find_or_add(&mut self, domain: &Host) -> usize {
        let key = DomainKey::of(domain);
        let key = key.bytes();
        match self.find(key) {
            Ok(index) => index,
            Err(index) => {
                let entry =
                    DomainEntry { head: key_head(key), key: key.into(), cookies: Vec::new() };
                self.domains.reserve_exact(1);
                self.domains.insert(index, entry);
                index
            }
        }
    }

    pub(super) fn remove(&mut self, domain: &Host, sequence: i64) -> Option<Cookie> {
        let index = self.find(DomainKey::of(domain).bytes()).ok()?;
        let cookies = &mut self.domains[index].cookies;
        let position = cookies.iter().position(|cookie| cookie.sequence == sequence)?;
        let cookie = cookies.remove(position);
        if cookies.is_empty() {
            self.domains.remove(index);
        }
        self.len -= 1;
        self.note_change(&cookie);
        Some(cookie)
    }

    /// Records that `cookie` was added, changed or removed, if a store saves this jar.
    pub(super) fn note_change(&mut self, cookie: &Cookie) {
        if let Some(unsaved) = &mut self.unsaved {
            unsaved.insert(cookie.sequence, cookie.domain().clone());
        }
    }

    /// Returns the cookies, in one slice for each domain.
    pub(super) fn by_domain(&self) -> impl Iterator<Item = &[Cookie]> {
        self.domains.iter().map(|domain| &domain.cookies[..])
    }

    /// Returns the cookies whose domain is exactly `domain`.
    pub(super) fn of_domain(&self, domain: &Host) -> &[Cookie] {
        self.with_key(DomainKey::of(domain).bytes())
    }

    /// Returns the cookies whose domain is `host` or a parent of `host`.
    pub(super) fn at_or_above(&self, host: &Host) -> impl Iterator<Item = &Cookie> {
        let key = DomainKey::of(host);
        // Each prefix of the key that ends in a dot is the key of a parent, or of the host itself.
        let mut end = 0;
        std::iter::from_fn(move || {
            end += memchr::memchr(b'.', &key.bytes()[end..])? + 1;
            Some(self.with_key(&key.bytes[..end]))
        })
        .flatten()
    }

    /// Returns the cookies whose domain is `domain` or lies below `domain`.
    pub(super) fn at_or_below(&self, domain: &Host) -> impl Iterator<Item = &Cookie> {
        let key = DomainKey::of(domain);
        // The keys below a domain start with its key, and so follow it without a gap.
        let (Ok(start) | Err(start)) = self.find(key.bytes());
        self.domains[start..]
            .iter()
            .take_while(move |other| other.key.starts_with(key.bytes()))
            .flat_map(|domain| &domain.cookies)
    }

    fn with_key(&self, key: &[u8]) -> &[Cookie] {
        self.find(key).map_or(&[], |index| &self.domains[index].cookies)
    }

    /// Searches for `key` as `binary_search` does: returns the index of its entry, or as an error
    /// the index that the entry would take.
    fn find(&self, key: &[u8]) -> Result<usize, usize> {
        let head = key_head(key);
        let start = self.domains.partition_point(|other| other.head < head);
        match self.domains.get(start) {
            Some(first) if *first.key == *key => Ok(start),
            // Domains that end in the same sixteen bytes share a head, so the whole keys decide.
            Some(first) if first.head == head => {
                self.domains.binary_search_by(|other| (*other.key).cmp(key))
            }
            _ => Err(start),
        }
    }
}

impl Default for Jar {
    fn default() -> Self {
        Self::new()
    }
}

/// A domain spelled backwards and closed with a dot: `a.com` has the key `moc.a.`.
///
/// A parent's key is then a prefix of its children's keys, whatever the suffix list says, so the
/// index outlives a change of list.
struct DomainKey {
    bytes: [u8; host::MAX_LENGTH + 1],
    len: usize,
}

impl DomainKey {
    fn of(domain: &Host) -> Self {
        let mut bytes = [b'.'; host::MAX_LENGTH + 1];
        for (slot, byte) in bytes.iter_mut().zip(domain.as_str().bytes().rev()) {
            *slot = byte;
        }
        Self { bytes, len: domain.as_str().len() + 1 }
    }

    fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// Returns the first sixteen bytes of `key`, as a number that sorts as those bytes do.
fn key_head(key: &[u8]) -> u128 {
    let mut bytes = [0; 16];
    let length = key.len().min(bytes.len());
    bytes[..length].copy_from_slice(&key[..length]);
    u128::from_be_bytes(bytes)
}
