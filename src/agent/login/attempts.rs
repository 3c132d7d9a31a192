//! The steps of each account's last login in this process, so that a person can see why it failed
//! without sending the password again.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::trace::TraceLine;
use crate::cookie::Timestamp;
use crate::rules::Account;

/// One login as a person can review it. It holds no secret and no body.
pub(crate) struct PastAttempt {
    pub time: Timestamp,
    pub jar: String,
    pub steps: Vec<TraceLine>,
    /// Why the login failed, or `None` if it did not.
    pub error: Option<String>,
}

/// The last login of each account, by the account's name.
#[derive(Default)]
pub(in crate::agent) struct PastAttempts(Mutex<HashMap<String, Arc<PastAttempt>>>);

impl PastAttempts {
    pub(super) fn record(&self, account: &Account, attempt: PastAttempt) {
        self.0.lock().insert(account.name.clone(), Arc::new(attempt));
    }

    pub(in crate::agent) fn last_of(&self, account: &Account) -> Option<Arc<PastAttempt>> {
        self.0.lock().get(&account.name).cloned()
    }

    pub(in crate::agent) fn clear(&self) {
        self.0.lock().clear();
    }
}
