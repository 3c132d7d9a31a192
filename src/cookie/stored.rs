//! A cookie as a jar holds it.

use std::fmt;
use std::sync::Arc;

use super::{Host, SharedTimestamp, Site, Timestamp};

/// A stored cookie, with the fields of §5.7. Its name, value and path are the server's bytes.
#[derive(Clone, PartialEq)]
pub struct Cookie {
    pub(crate) pair: Pair,
    pub(crate) scope: Arc<Scope>,
    pub(crate) host_only: bool,
    pub(crate) secure: bool,
    pub(crate) http_only: bool,
    pub(crate) same_site: SameSite,
    pub(crate) expires: Option<Timestamp>,
    /// False if it goes when the session ends. Always false where `expires` is `None`.
    pub(crate) persistent: bool,
    pub(crate) created: Timestamp,
    /// When the server last changed it.
    pub(crate) updated: Timestamp,
    pub(crate) last_access: SharedTimestamp,
    /// Its place in the jar's order of creation, and its key in a store. Unlike a time, it has
    /// no ties and never runs backwards.
    pub(crate) sequence: i64,
}

/// A name and a value in one allocation: the name's length, and then `NAME=VALUE`.
#[derive(Clone, PartialEq)]
pub(crate) struct Pair(Box<[u8]>);

/// Where a cookie applies. Most of a site's cookies have the same, and in a jar they share it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Scope {
    pub domain: Host,
    pub path: Box<[u8]>,
    partition: Option<Box<Site>>,
}

/// A cookie's SameSite attribute (§5.6.7).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SameSite {
    /// Sent only with same-site requests.
    Strict,
    /// Also sent with cross-site navigations that use a safe method.
    Lax,
    /// Sent with any request.
    None,
    /// Absent or unknown, which the specification calls "Default". It is enforced as `Lax`.
    Unset,
}

impl Cookie {
    /// The name, which may be empty.
    pub fn name(&self) -> &[u8] {
        self.pair.split().0
    }

    /// The value.
    pub fn value(&self) -> &[u8] {
        self.pair.split().1
    }

    /// The host that set it, or its Domain attribute.
    pub fn domain(&self) -> &Host {
        &self.scope.domain
    }

    /// Whether it goes to its domain alone, and not to hosts below it.
    pub fn host_only(&self) -> bool {
        self.host_only
    }

    /// The path that a request's must lie within.
    pub fn path(&self) -> &[u8] {
        &self.scope.path
    }

    /// The top-level site that it is kept under, if it is partitioned.
    pub fn partition(&self) -> Option<&Site> {
        self.scope.partition.as_deref()
    }

    /// Whether it goes over secure connections only.
    pub fn secure(&self) -> bool {
        self.secure
    }

    /// Whether it is hidden from non-HTTP APIs.
    pub fn http_only(&self) -> bool {
        self.http_only
    }

    /// Its SameSite attribute.
    pub fn same_site(&self) -> SameSite {
        self.same_site
    }

    /// Whether it outlives the session.
    pub fn persistent(&self) -> bool {
        self.persistent
    }

    /// When it expires; `None` if only the end of the session removes it.
    pub fn expires(&self) -> Option<Timestamp> {
        self.expires
    }

    /// When it was first stored. A replacement keeps this time.
    pub fn created(&self) -> Timestamp {
        self.created
    }

    /// When it was last stored or retrieved.
    pub fn last_access(&self) -> Timestamp {
        self.last_access.get()
    }

    pub(crate) fn is_expired(&self, now: Timestamp) -> bool {
        self.expires.is_some_and(|expires| expires <= now)
    }
}

impl Pair {
    const PREFIX: usize = size_of::<u32>();

    pub(crate) fn new(name: &[u8], value: &[u8]) -> Self {
        let length = u32::try_from(name.len()).unwrap_or(u32::MAX).to_le_bytes();
        let mut text = Vec::with_capacity(Self::PREFIX + name.len() + 1 + value.len());
        text.extend(length);
        text.extend_from_slice(name);
        text.push(b'=');
        text.extend_from_slice(value);
        Self(text.into())
    }

    /// As it stands in a Cookie header, where a nameless cookie has no `=`.
    pub(super) fn as_sent(&self) -> &[u8] {
        match self.split() {
            (b"", value) => value,
            _ => &self.0[Self::PREFIX..],
        }
    }

    fn split(&self) -> (&[u8], &[u8]) {
        let (prefix, text) = self.0.split_at(Self::PREFIX);
        let length = u32::from_le_bytes(std::array::from_fn(|index| prefix[index])) as usize;
        (&text[..length], &text[length + 1..])
    }
}

impl Scope {
    pub(crate) fn new(domain: Host, path: &[u8], partition: Option<Site>) -> Arc<Self> {
        Arc::new(Self { domain, path: path.into(), partition: partition.map(Box::new) })
    }
}

/// Leaves the value out, since it may be a login.
impl fmt::Debug for Cookie {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cookie")
            .field("name", &String::from_utf8_lossy(self.name()))
            .field("domain", &self.domain().as_str())
            .field("path", &String::from_utf8_lossy(self.path()))
            .finish_non_exhaustive()
    }
}

impl SameSite {
    pub(crate) fn from_attribute(value: &[u8]) -> Self {
        [Self::Strict, Self::Lax, Self::None]
            .into_iter()
            .find(|known| value.eq_ignore_ascii_case(known.as_str().as_bytes()))
            .unwrap_or(Self::Unset)
    }

    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Strict => "Strict",
            Self::Lax => "Lax",
            Self::None => "None",
            Self::Unset => "Default",
        }
    }
}
