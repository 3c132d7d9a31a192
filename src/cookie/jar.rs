//! The jar's index by domain, and its record of changes. The rules that act on it are in
//! `storage`, `retrieval` and `eviction`.

use std::collections::BTreeMap;

use super::{Cookie, Host, SharedTimestamp, Timestamp, host};

/// One user's cookies. A lookup visits only the domains that the request's host lies within.
#[derive(Clone, Debug)]
pub struct Jar {
    /// Each domain's cookies, in the order of its [`Key`]. No list is empty. Most jars are small and
    /// a server holds many, so the lists grow by one at a time.
    domains: Vec<Domain>,
    len: usize,
    next_sequence: i64,
    /// No cookie expires before this.
    pub(super) next_expiry: Timestamp,
    /// The sequence numbers changed since the last save. `None` for a jar that nobody saves.
    pub(super) unsaved: Option<BTreeMap<i64, Host>>,
    last_used: SharedTimestamp,
    /// Whether `last_used` is to be saved even though no cookie has changed.
    #[cfg(feature = "cli")]
    pub(super) use_unsaved: bool,
}

#[derive(Clone, Debug)]
struct Domain {
    /// The start of `key`, which decides most comparisons.
    head: u128,
    key: Box<[u8]>,
    cookies: Vec<Cookie>,
}

impl Jar {
    /// An empty jar.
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

    /// How many cookies it holds, counting expired ones that it has yet to drop.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether it holds no cookie.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Every cookie, grouped by domain. It may include expired ones.
    pub fn iter(&self) -> impl Iterator<Item = &Cookie> {
        self.by_domain().flatten()
    }

    /// Keeps the cookies that `keep` approves, and returns the others.
    pub fn retain(&mut self, mut keep: impl FnMut(&Cookie) -> bool) -> Vec<Cookie> {
        let mut removed = Vec::new();
        self.domains.retain_mut(|Domain { cookies, .. }| {
            removed.extend(cookies.extract_if(.., |cookie| !keep(cookie)));
            !cookies.is_empty()
        });
        self.len -= removed.len();
        removed.iter().for_each(|cookie| self.note_change(cookie));
        removed
    }

    pub(crate) fn last_used(&self) -> Timestamp {
        self.last_used.get()
    }

    /// Records a use, which a store may save at its leisure.
    pub(crate) fn note_use(&self, now: Timestamp) {
        self.last_used.set(now.max(self.last_used()));
    }

    pub(super) fn next_sequence(&self) -> i64 {
        self.next_sequence
    }

    /// Adds `cookie`, in place of any with its sequence number. Returns how many its domain has.
    pub(super) fn put(&mut self, cookie: Cookie) -> usize {
        self.note_change(&cookie);
        self.put_quietly(cookie)
    }

    /// Like `put`, for a difference that is not worth saving.
    pub(super) fn put_quietly(&mut self, mut cookie: Cookie) -> usize {
        self.next_sequence = self.next_sequence.max(cookie.sequence.saturating_add(1));
        self.next_expiry = self.next_expiry.min(cookie.expires.unwrap_or(Timestamp::LATEST));
        let key = Key::of(cookie.domain());
        let index = self.find(key.bytes()).unwrap_or_else(|index| {
            self.domains.reserve_exact(1);
            let key = key.bytes();
            self.domains
                .insert(index, Domain { head: head(key), key: key.into(), cookies: Vec::new() });
            index
        });
        let cookies = &mut self.domains[index].cookies;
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

    pub(super) fn remove(&mut self, domain: &Host, sequence: i64) -> Option<Cookie> {
        let index = self.find(Key::of(domain).bytes()).ok()?;
        let cookies = &mut self.domains[index].cookies;
        let cookie = cookies.remove(cookies.iter().position(|c| c.sequence == sequence)?);
        if cookies.is_empty() {
            self.domains.remove(index);
        }
        self.len -= 1;
        self.note_change(&cookie);
        Some(cookie)
    }

    pub(super) fn note_change(&mut self, cookie: &Cookie) {
        if let Some(unsaved) = &mut self.unsaved {
            unsaved.insert(cookie.sequence, cookie.domain().clone());
        }
    }

    /// The cookies, a slice for each domain.
    pub(super) fn by_domain(&self) -> impl Iterator<Item = &[Cookie]> {
        self.domains.iter().map(|domain| &domain.cookies[..])
    }

    /// The cookies whose domain is `domain`.
    pub(super) fn of_domain(&self, domain: &Host) -> &[Cookie] {
        self.under(Key::of(domain).bytes())
    }

    /// The cookies whose domain is `host` or a parent of it.
    pub(super) fn at_or_above(&self, host: &Host) -> impl Iterator<Item = &Cookie> {
        let key = Key::of(host);
        let mut end = 0;
        std::iter::from_fn(move || {
            end += memchr::memchr(b'.', &key.bytes()[end..])? + 1;
            Some(self.under(&key.bytes[..end]))
        })
        .flatten()
    }

    /// The cookies whose domain is `domain` or lies below it.
    pub(super) fn at_or_below(&self, domain: &Host) -> impl Iterator<Item = &Cookie> {
        let key = Key::of(domain);
        let (Ok(start) | Err(start)) = self.find(key.bytes());
        self.domains[start..]
            .iter()
            .take_while(move |other| other.key.starts_with(key.bytes()))
            .flat_map(|domain| &domain.cookies)
    }

    fn under(&self, key: &[u8]) -> &[Cookie] {
        self.find(key).map_or(&[], |index| &self.domains[index].cookies)
    }

    /// The domain's place, or as an error the place that it would take.
    fn find(&self, key: &[u8]) -> Result<usize, usize> {
        let head = head(key);
        let start = self.domains.partition_point(|other| other.head < head);
        match self.domains.get(start) {
            Some(first) if *first.key == *key => Ok(start),
            // Only where domains end alike do the whole keys decide.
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

/// A domain spelled backwards and closed with a dot. A parent's key is then a prefix of its
/// children's, whatever the suffix list says, so the index outlives a change of list.
struct Key {
    bytes: [u8; host::MAX_LENGTH + 1],
    len: usize,
}

impl Key {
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

/// The first sixteen bytes, as a number that sorts like them.
fn head(key: &[u8]) -> u128 {
    let mut bytes = [0; 16];
    let length = key.len().min(bytes.len());
    bytes[..length].copy_from_slice(&key[..length]);
    u128::from_be_bytes(bytes)
}
