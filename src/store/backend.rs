//! The types that every kind of store takes and returns.

use std::time::Duration;

use super::name::JarName;
use crate::cookie::{Jar, Timestamp};

/// How often times of use are saved, and jars unused since the last time leave memory.
pub(super) const SWEEP_EVERY: Duration = Duration::from_mins(1);

/// Selects one page of jar names. A jar exists while it holds a cookie.
#[derive(Clone, Default)]
pub(crate) struct Listing {
    /// If set, only the jars inside this jar are listed.
    pub inside: Option<JarName>,
    /// If set, only the names that sort after this name are listed.
    pub after: Option<JarName>,
    /// If set, only the jars last used before this time are listed. Redis then lists none, since it
    /// drops idle jars by itself.
    pub last_used_before: Option<Timestamp>,
    pub limit: usize,
}

impl Listing {
    /// Returns what every listed name starts with.
    pub(super) fn prefix(&self) -> String {
        self.inside.as_ref().map(|owner| format!("{}/", owner.as_str())).unwrap_or_default()
    }

    /// Returns the text that every listed name sorts after.
    pub(super) fn lower_bound(&self) -> String {
        let after = self.after.as_ref().map_or("", JarName::as_str);
        self.prefix().max(after.into())
    }
}

/// The outcome of replacing a note on condition that it still has the text that was read.
#[derive(PartialEq, Eq)]
pub(super) enum Swap {
    Done,
    /// Somebody else changed the note first, and nothing was written.
    Conflict,
}

/// A change to one jar. It runs on the jar's latest state, with no other edit between its reads
/// and its writes, whichever process made the others. It may be run again on a later state.
pub(crate) trait Edit: Send + 'static {
    type Output: Send + 'static;

    fn apply(&self, jar: &mut Jar) -> Self::Output;

    /// Returns false if `apply` would change nothing worth saving, which spares the store a write.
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
