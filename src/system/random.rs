//! Numbers that differ each time, for ids and boundaries. They are not for secrets.

use std::hash::{BuildHasher, RandomState};

/// Returns a random number. It comes from a hasher, because the standard library seeds those from
/// the system, and unlike a direct call that cannot fail.
pub(crate) fn number() -> u64 {
    RandomState::new().hash_one(std::time::Instant::now())
}

/// Returns a boundary for a multipart body, which no field's value will hold by chance.
pub(crate) fn boundary() -> String {
    format!("{:016x}{:016x}", number(), number())
}
