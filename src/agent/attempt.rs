//! A login in progress.

use std::collections::HashSet;

use parking_lot::Mutex;

use crate::cookie::{Cookie, Host, Jar};

/// Its requests carry it.
#[derive(Default)]
pub(crate) struct LoginAttempt {
    /// The domain and name of each cookie to leave out, until the login sets it anew.
    old: Mutex<HashSet<(Host, Box<[u8]>)>>,
}

impl LoginAttempt {
    /// One whose requests carry none of the cookies that `jar` has now.
    pub(super) fn without(jar: &Jar) -> Self {
        let old = jar.iter().map(|cookie| (cookie.domain().clone(), cookie.name().into()));
        Self { old: Mutex::new(old.collect()) }
    }

    pub(super) fn leaves_out(&self, cookie: &Cookie) -> bool {
        self.old.lock().contains(&(cookie.domain().clone(), cookie.name().into()))
    }

    pub(super) fn note_set(&self, domain: &Host, name: &[u8]) {
        self.old.lock().remove(&(domain.clone(), name.into()));
    }
}
