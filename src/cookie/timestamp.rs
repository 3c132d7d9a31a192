//! Points in time, as the engine compares and stores them.

use std::fmt;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// Milliseconds since 1970-01-01T00:00:00Z. Arithmetic saturates.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
// Packed, so that an `Option` of it shares a word with a cookie's flags. A `NonZero` would be as
// small, but with one, Rust 1.95's optimised builds mark session cookies as persistent.
#[repr(Rust, packed)]
pub struct Timestamp(i64);

impl Timestamp {
    pub(crate) const EARLIEST: Self = Self(i64::MIN);
    pub(crate) const LATEST: Self = Self(i64::MAX);

    /// Returns the time that lies `millis` milliseconds after 1970 began.
    pub const fn from_unix_millis(millis: i64) -> Self {
        Self(millis)
    }

    /// Returns the milliseconds since 1970 began, which are negative for a time before then.
    pub const fn unix_millis(self) -> i64 {
        self.0
    }

    pub(crate) const fn unix_seconds(self) -> i64 {
        self.unix_millis().div_euclid(1000)
    }

    /// Returns the time from `earlier` to `self`, or zero if `earlier` is in fact later.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.abs_diff(earlier.0.min(self.0)))
    }

    /// Formats the time in UTC, to the millisecond, clamped to the years 1970 to 9999.
    #[cfg(feature = "cli")]
    pub(crate) fn rfc3339(self) -> String {
        const END_OF_9999: i64 = 253_402_300_799_999;
        let millis = self.unix_millis().clamp(0, END_OF_9999).unsigned_abs();
        humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(millis)).to_string()
    }
}

impl fmt::Debug for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Timestamp").field(&self.unix_millis()).finish()
    }
}

impl std::ops::Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self::from_unix_millis(self.unix_millis().saturating_add(millis(duration)))
    }
}

impl std::ops::Sub<Duration> for Timestamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self::from_unix_millis(self.unix_millis().saturating_sub(millis(duration)))
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        match time.duration_since(UNIX_EPOCH) {
            Ok(after) => Self::from_unix_millis(millis(after)),
            Err(before) => Self::from_unix_millis(-millis(before.duration())),
        }
    }
}

fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

/// A time that can be set through a shared reference, so that readers of a jar need no exclusive
/// lock.
#[derive(Debug)]
pub(crate) struct SharedTimestamp(AtomicI64);

impl SharedTimestamp {
    pub(crate) fn get(&self) -> Timestamp {
        Timestamp::from_unix_millis(self.0.load(Relaxed))
    }

    pub(crate) fn set(&self, time: Timestamp) {
        // A write would take the cookie out of the other cores' caches.
        if self.0.load(Relaxed) != time.unix_millis() {
            self.0.store(time.unix_millis(), Relaxed);
        }
    }
}

impl From<Timestamp> for SharedTimestamp {
    fn from(time: Timestamp) -> Self {
        Self(AtomicI64::new(time.unix_millis()))
    }
}

impl Clone for SharedTimestamp {
    fn clone(&self) -> Self {
        self.get().into()
    }
}

impl PartialEq for SharedTimestamp {
    fn eq(&self, other: &Self) -> bool {
        self.get() == other.get()
    }
}
