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
    /// False if the cookie is removed when the session ends. Always false where `expires` is
    /// `None`.
    pub(crate) persistent: bool,
    pub(crate) created: Timestamp,
    /// The time at which the server last changed the cookie.
    pub(crate) updated: Timestamp,
    pub(crate) last_access: SharedTimestamp,
    /// The cookie's place in the jar's order of creation, and its key in a store. Unlike a time, a
    /// sequence number has no ties and never runs backwards.
    pub(crate) sequence: i64,
}

/// A name and a value in one allocation: the name's length, and then `NAME=VALUE`.
#[derive(Clone, PartialEq)]
pub(crate) struct Pair(Box<[u8]>);

/// The domain, path and partition in which a cookie applies. Most of a site's cookies have the same
/// scope, and in a jar they share one allocation of it.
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
    /// Returns the name, which may be empty.
    pub fn name(&self) -> &[u8] {
        self.pair.split().0
    }

    /// Returns the value.
    pub fn value(&self) -> &[u8] {
        self.pair.split().1
    }

    /// Returns the cookie's Domain attribute, or else the host that set the cookie.
    pub fn domain(&self) -> &Host {
        &self.scope.domain
    }

    /// True if the cookie goes to its domain alone, and not to hosts below that domain.
    pub fn host_only(&self) -> bool {
        self.host_only
    }

    /// Returns the path that a request's path must lie within.
    pub fn path(&self) -> &[u8] {
        &self.scope.path
    }

    /// Returns the top-level site that the cookie is kept under, if the cookie is partitioned.
    pub fn partition(&self) -> Option<&Site> {
        self.scope.partition.as_deref()
    }

    /// True if the cookie goes over secure connections only.
    pub fn secure(&self) -> bool {
        self.secure
    }

    /// True if the cookie is hidden from non-HTTP APIs.
    pub fn http_only(&self) -> bool {
        self.http_only
    }

    /// Returns the SameSite attribute.
    pub fn same_site(&self) -> SameSite {
        self.same_site
    }

    /// True if the cookie outlives the session.
    pub fn persistent(&self) -> bool {
        self.persistent
    }

    /// Returns when the cookie expires, or `None` if only the end of the session removes it.
    pub fn expires(&self) -> Option<Timestamp> {
        self.expires
    }

    /// Returns when the cookie was first stored. A replacement keeps this time.
    pub fn created(&self) -> Timestamp {
        self.created
    }

    /// Returns when the cookie was last stored or retrieved.
    pub fn last_access(&self) -> Timestamp {
        self.last_access.get()
    }

    pub(crate) fn is_expired(&self, now: Timestamp) -> bool {
        self.expires.is_some_and(|expires| expires <= now)
    }
}

#[cfg(feature = "cli")]
impl Cookie {
    /// Returns a host-only session cookie, for the caller to fill in and offer to a jar.
    ///
    /// Its times are [`Timestamp::EARLIEST`], which stands for unknown.
    pub(crate) fn offer(name: &[u8], value: &[u8], scope: Arc<Scope>) -> Self {
        Self {
            pair: Pair::new(name, value),
            scope,
            host_only: true,
            secure: false,
            http_only: false,
            same_site: SameSite::Unset,
            expires: None,
            persistent: false,
            created: Timestamp::EARLIEST,
            updated: Timestamp::EARLIEST,
            last_access: Timestamp::EARLIEST.into(),
            sequence: 0,
        }
    }

    /// True if the cookie's domain lets it go to `host`.
    pub(crate) fn reaches(&self, host: &Host) -> bool {
        self.domain() == host || (!self.host_only && host.domain_matches(self.domain().as_str()))
    }

    /// Makes the cookie persistent until `expires`, or with `None` a session cookie.
    pub(crate) fn set_expiry(&mut self, expires: Option<Timestamp>) {
        self.expires = expires;
        self.persistent = expires.is_some();
    }
}

impl Pair {
    const LENGTH_BYTES: usize = size_of::<u32>();

    pub(crate) fn new(name: &[u8], value: &[u8]) -> Self {
        let length = u32::try_from(name.len()).unwrap_or(u32::MAX).to_le_bytes();
        let mut text = Vec::with_capacity(Self::LENGTH_BYTES + name.len() + 1 + value.len());
        text.extend(length);
        text.extend_from_slice(name);
        text.push(b'=');
        text.extend_from_slice(value);
        Self(text.into())
    }

    /// Returns the pair as it stands in a Cookie header, where a nameless cookie has no `=`.
    pub(super) fn as_sent(&self) -> &[u8] {
        match self.split() {
            (b"", value) => value,
            _ => &self.0[Self::LENGTH_BYTES..],
        }
    }

    /// Returns the name and the value.
    fn split(&self) -> (&[u8], &[u8]) {
        let (length, text) = self.0.split_at(Self::LENGTH_BYTES);
        let length = u32::from_le_bytes(std::array::from_fn(|index| length[index])) as usize;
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
    /// Parses the value of a SameSite attribute. An unknown value gives `Unset`.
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
