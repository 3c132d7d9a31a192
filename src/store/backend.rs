//! What every kind of store is asked, and keeps to.

use std::time::Duration;

use super::name::JarName;
use crate::cookie::{Jar, Timestamp};

/// How often times of use are saved, and jars unused since the last time leave memory.
pub(super) const SWEEP_EVERY: Duration = Duration::from_mins(1);

/// Which jars to name. A jar exists while it holds a cookie.
#[derive(Clone, Default)]
pub(crate) struct Listing {
    /// Only the jars inside this one.
    pub inside: Option<JarName>,
    pub after: Option<JarName>,
    /// Redis, which drops idle jars by itself, has none for this.
    pub last_used_before: Option<Timestamp>,
    pub limit: usize,
}

impl Listing {
    /// What the names start with.
    pub(super) fn prefix(&self) -> String {
        self.inside.as_ref().map(|owner| format!("{}/", owner.as_str())).unwrap_or_default()
    }

    /// What they all sort after.
    pub(super) fn start(&self) -> String {
        self.prefix().max(self.after.as_ref().map_or("", JarName::as_str).into())
    }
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
