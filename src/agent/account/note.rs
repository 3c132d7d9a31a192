//! The gate as a note in the store, and the note that version 0.2.0 kept in its place.

use serde::{Deserialize, Serialize};

use super::gate::{Gate, LastLogin, LoginResult};
use super::pause::{Pauses, SecretTag};
use crate::cookie::Timestamp;

/// The note `account:SITE USER`. One of a later format is refused as unreadable, and left alone.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(tag = "format")]
pub(super) enum GateNote {
    /// The store has no such note yet.
    #[default]
    #[serde(skip)]
    Missing,
    #[serde(rename = "2")]
    Current(Box<Gate>),
}

/// The note `login:RULE JARS`, which had no number. Times are milliseconds since 1970.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct LegacyNote {
    failures: u32,
    tried_at: i64,
    paused_until: i64,
    busy_until: i64,
    last: Option<LegacyLastLogin>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct LegacyLastLogin {
    time: i64,
    jar: String,
    error: Option<String>,
}

impl LegacyNote {
    /// Converts the note. Its digest of the secrets was made another way, so we assume that
    /// `secret`, the account's present one, is the one that the note speaks of.
    pub(super) fn into_gate(self, secret: SecretTag) -> Gate {
        let mut gate = Gate::default();
        let Some(last) = self.last else { return gate };
        let result = match last.error {
            Some(error) => LoginResult::Failed(error),
            None if self.failures > 0 => LoginResult::Unconfirmed,
            None => LoginResult::Confirmed,
        };
        if self.failures == 0 && result == LoginResult::Confirmed {
            gate.pauses.prove(secret);
        } else {
            let since = Timestamp::from_unix_millis(self.tried_at);
            let until = Timestamp::from_unix_millis(self.paused_until);
            gate.pauses = Pauses::rejected(secret, self.failures, since, until);
        }
        gate.renewals_paid_at_ms = self.busy_until;
        let time = Timestamp::from_unix_millis(last.time);
        gate.last = Some(LastLogin { time, jar: last.jar, result });
        gate
    }
}
