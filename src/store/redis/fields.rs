//! A jar as the fields of a Redis hash, format 1:
//!
//! - `version`: another value after every change
//! - `used`: when the jar was last used
//! - `idle`: the `--jar-idle`, in milliseconds, that the key's lifetime was set by; or empty
//! - `cookie:SEQUENCE`: a [`CookieRecord`] in JSON
//! - `access:SEQUENCE`: when that cookie was last sent, if later than its record says
//!
//! Times are milliseconds since 1970.

use std::collections::HashMap;

use base64::prelude::*;
use serde::{Deserialize, Serialize};

use crate::cookie::{Cookie, Jar, Pair, SameSite, Scope, Site, Timestamp};
use crate::store::error::StoreError;
use crate::store::idle::IdleLimits;
use crate::store::name::JarName;
use crate::store::seal::Sealer;

pub(super) const FORMAT: &str = "1";

/// A jar's hash as Redis returned it. It has no fields if the jar does not exist.
pub(super) struct JarFields(pub HashMap<String, String>);

/// Tells one state of a jar from every other.
#[derive(Clone, PartialEq, Eq)]
pub(super) enum JarVersion {
    /// Redis has no such jar. The scripts know this as the empty string.
    Absent,
    /// The jar's `version` field, which is random and never empty.
    Stored(String),
}

/// A jar's `idle` field. It shows whether the key's lifetime was set under the present `--jar-idle`.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct IdleMark(String);

/// One cookie as it is stored. Its name, value and path are in Base64.
#[derive(Serialize, Deserialize)]
struct CookieRecord {
    name: String,
    value: String,
    sealed: bool,
    domain: String,
    host_only: bool,
    path: String,
    partition: Option<String>,
    secure: bool,
    http_only: bool,
    same_site: String,
    expires: Option<i64>,
    persistent: bool,
    created: i64,
    updated: i64,
    last_access: i64,
}

/// Returns the JSON for a cookie of the jar `name`. The value is sealed if `sealer` has a key.
pub(super) fn encode_cookie(
    name: &JarName,
    cookie: &Cookie,
    sealer: &Sealer,
) -> Result<String, StoreError> {
    let record = CookieRecord {
        name: BASE64_STANDARD.encode(cookie.name()),
        value: BASE64_STANDARD.encode(sealer.seal(name, cookie)?),
        sealed: sealer.has_key(),
        domain: cookie.domain().to_string(),
        host_only: cookie.host_only,
        path: BASE64_STANDARD.encode(cookie.path()),
        partition: cookie.partition().map(Site::to_string),
        secure: cookie.secure,
        http_only: cookie.http_only,
        same_site: cookie.same_site.as_str().into(),
        expires: cookie.expires.map(Timestamp::unix_millis),
        persistent: cookie.persistent,
        created: cookie.created.unix_millis(),
        updated: cookie.updated.unix_millis(),
        last_access: cookie.last_access().unix_millis(),
    };
    serde_json::to_string(&record).map_err(|_| StoreError::DamagedJar(name.clone()))
}

impl JarFields {
    /// True if the hash has a `version` field, and that field says `version`.
    pub(super) fn has_version(&self, version: &JarVersion) -> bool {
        self.0.get("version").is_some_and(|stored| stored == version.as_str())
    }

    pub(super) fn take_version(&mut self) -> JarVersion {
        match self.0.remove("version") {
            Some(text) if !text.is_empty() => JarVersion::Stored(text),
            _ => JarVersion::Absent,
        }
    }

    pub(super) fn take_idle_mark(&mut self) -> IdleMark {
        IdleMark(self.0.remove("idle").unwrap_or_default())
    }

    /// Builds the jar, and decrypts the values that are sealed.
    pub(super) fn decode_jar(&self, name: &JarName, sealer: &Sealer) -> Result<Jar, StoreError> {
        let damaged = || StoreError::DamagedJar(name.clone());
        let mut cookies = Vec::new();
        for (field, json) in &self.0 {
            let Some(sequence) = field.strip_prefix("cookie:") else { continue };
            let record: CookieRecord = serde_json::from_str(json).map_err(|_| damaged())?;
            let mut cookie = record.to_cookie(sequence).ok_or_else(damaged)?;
            if record.sealed {
                sealer.open(name, &mut cookie)?;
            }
            let last_sent = self.time(&format!("access:{sequence}"));
            cookie.last_access.set(cookie.last_access().max(last_sent));
            cookies.push(cookie);
        }
        cookies.sort_by_key(|cookie| cookie.sequence);
        let jar = Jar::restore(cookies);
        jar.note_use(self.time("used"));
        Ok(jar)
    }

    /// Returns the time in `field`, or the earliest time if the field is missing or unreadable.
    fn time(&self, field: &str) -> Timestamp {
        let millis = self.0.get(field).and_then(|text| text.parse().ok());
        millis.map_or(Timestamp::EARLIEST, Timestamp::from_unix_millis)
    }
}

impl JarVersion {
    pub(super) fn random() -> Result<Self, StoreError> {
        let mut bytes = [0; 8];
        aws_lc_rs::rand::fill(&mut bytes).map_err(|_| StoreError::Cipher)?;
        Ok(Self::Stored(crate::system::text::hex(&bytes)))
    }

    /// Returns the version as the scripts take it.
    pub(super) fn as_str(&self) -> &str {
        match self {
            Self::Absent => "",
            Self::Stored(text) => text,
        }
    }
}

impl IdleMark {
    pub(super) fn of(limits: IdleLimits) -> Self {
        match limits.jar {
            Some(limit) => Self(limit.as_millis().to_string()),
            None => Self::default(),
        }
    }

    pub(super) fn as_str(&self) -> &str {
        &self.0
    }
}

impl CookieRecord {
    /// Returns the cookie, with its value as it is stored, or `None` if some part is invalid.
    fn to_cookie(&self, sequence: &str) -> Option<Cookie> {
        let name = BASE64_STANDARD.decode(&self.name).ok()?;
        let value = BASE64_STANDARD.decode(&self.value).ok()?;
        let path = BASE64_STANDARD.decode(&self.path).ok()?;
        let partition = match &self.partition {
            Some(site) => Some(Site::parse(site)?),
            None => None,
        };
        Some(Cookie {
            pair: Pair::new(&name, &value),
            scope: Scope::new(self.domain.parse().ok()?, &path, partition),
            host_only: self.host_only,
            secure: self.secure,
            http_only: self.http_only,
            same_site: SameSite::from_attribute(self.same_site.as_bytes()),
            expires: self.expires.map(Timestamp::from_unix_millis),
            persistent: self.persistent,
            created: Timestamp::from_unix_millis(self.created),
            updated: Timestamp::from_unix_millis(self.updated),
            last_access: Timestamp::from_unix_millis(self.last_access).into(),
            sequence: sequence.parse().ok()?,
        })
    }
}
