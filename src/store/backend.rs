//! What every kind of store is asked, and keeps to.

use std::time::Duration;

use super::name::JarName;
use crate::cookie::{Jar, Timestamp};

/// How often times of use are saved, and jars unused since the last time leave memory.
pub(super) const SWEEP_EVERY: Duration = Duration::from_mins(1);
/// With more jars than this in memory, some leave early.
pub(super) const MAX_CACHED: usize = if cfg!(test) { 500 } else { 110_000 };

/// Which jars to name. A jar exists while it holds a cookie.
#[derive(Clone)]
pub(crate) struct Listing {
    pub after: Option<JarName>,
    /// Redis, which drops idle jars by itself, has none for this.
    pub last_used_before: Option<Timestamp>,
    pub limit: usize,
}

/// A change to one jar. It runs on the jar's latest state, with no other edit between its reads
/// and its writes, whichever process made the others. It may be run again on a later state.
pub(crate) trait Edit: Send + 'static {
    type Output: Send + 'static;

    fn apply(&self, jar: &mut Jar) -> Self::Output;

    /// False spares the store a write, where `apply` would change nothing worth saving.
    fn changes(&self, _jar: &Jar) -> bool {
        true
    }
}

impl<T: Send + 'static, F: Fn(&mut Jar) -> T + Send + 'static> Edit for F {
    type Output = T;

    fn apply(&self, jar: &mut Jar) -> T {
        self(jar)
    }
}
