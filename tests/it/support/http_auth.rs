//! A site behind Basic or Digest authentication, whose password a test can change.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::{Jarkeeper, Message, Portal, Signal};

/// A site that accepts any Authorization header until its password changes, and none after that.
pub struct HttpAuthSite {
    portal: Portal,
    password_changed: Signal,
    wrong_passwords: Arc<AtomicUsize>,
}

impl HttpAuthSite {
    /// A WWW-Authenticate value for each scheme.
    pub const CHALLENGES: [&str; 2] =
        ["Basic realm=\"x\"", "Digest realm=\"x\", nonce=\"n\", qop=\"auth\""];

    pub fn start(challenge: &'static str) -> Self {
        let password_changed = Signal::default();
        let wrong_passwords = Arc::<AtomicUsize>::default();
        let changed = password_changed.clone();
        let count = wrong_passwords.clone();
        let portal = Portal::with(move |visit| {
            if !visit.request.header("authorization").is_empty() {
                if !changed.is_given() {
                    return Some("200 OK\n\nprivate".into());
                }
                count.fetch_add(1, SeqCst);
            }
            Some(format!("401 No\nWWW-Authenticate: {challenge}"))
        });
        Self { portal, password_changed, wrong_passwords }
    }

    /// Starts a proxy that logs in here for every jar, with these login keys.
    pub fn proxy(&self, keys: &str) -> Jarkeeper {
        self.portal.proxy(keys)
    }

    pub fn get(&self, proxy: &Jarkeeper, jar: &str) -> Message {
        self.portal.get(proxy, "a", jar)
    }

    pub fn change_password(&self) {
        self.password_changed.give();
    }

    /// Returns how many requests have carried the old password since it changed.
    pub fn wrong_passwords(&self) -> usize {
        self.wrong_passwords.load(SeqCst)
    }
}
