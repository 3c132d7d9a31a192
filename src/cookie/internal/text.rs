//! The engine's values as text.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use crate::cookie::{Evidence, Host, Timestamp};

impl Evidence {
    pub(crate) fn name(self) -> Option<&'static str> {
        Some(match self {
            Self::SecFetchStorageAccess => "Sec-Fetch-Storage-Access",
            Self::SecFetchSite => "Sec-Fetch-Site",
            Self::SecFetchDest => "Sec-Fetch-Dest",
            Self::SecFetchMode => "Sec-Fetch-Mode",
            Self::Origin => "Origin",
            Self::Referer => "Referer",
            Self::Accept => "Accept",
            Self::Setting => "a setting",
            Self::None => return None,
        })
    }
}

impl Host {
    pub(crate) fn shared(&self) -> Arc<str> {
        self.text.clone()
    }
}

impl Timestamp {
    /// In UTC, to the millisecond, and held within the years 1970 to 9999.
    pub(crate) fn rfc3339(self) -> String {
        let millis = self.unix_millis().clamp(0, 253_402_300_799_999).unsigned_abs();
        humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(millis)).to_string()
    }
}
