//! A jar as the fields of a Redis hash, format 1:
//!
//! - `version`: another value after every change
//! - `used`: when the jar was last used
//! - `idle`: the `--jar-idle`, in milliseconds, that the key's lifetime was set by; or empty
//! - `cookie:SEQUENCE`: a [`Record`] in JSON
//! - `access:SEQUENCE`: when that cookie was last sent, if later than its record says
//!
//! Times are milliseconds since 1970.

use std::collections::HashMap;

use base64::prelude::*;
use serde::{Deserialize, Serialize};

use crate::cookie::{Cookie, Jar, Pair, SameSite, Scope, Site, Timestamp};
use crate::store::error::StoreError;
use crate::store::name::JarName;
use crate::store::seal::Sealer;

pub(super) const FORMAT: &str = "1";

/// Name, value and path are in Base64.
#[derive(Serialize, Deserialize)]
struct Record {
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

pub(super) fn write(
    name: &JarName,
    cookie: &Cookie,
    sealer: &Sealer,
) -> Result<String, StoreError> {
    let record = Record {
        name: BASE64_STANDARD.encode(cookie.name()),
        value: BASE64_STANDARD.encode(sealer.seal(name, cookie)?),
        sealed: sealer.is_on(),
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

pub(super) fn read(
    name: &JarName,
    fields: &HashMap<String, String>,
    sealer: &Sealer,
) -> Result<Jar, StoreError> {
    let time = |field: &str| {
        fields
            .get(field)
            .and_then(|text| text.parse().ok())
            .map_or(Timestamp::EARLIEST, Timestamp::from_unix_millis)
    };
    let mut cookies = Vec::new();
    for (sequence, text) in
        fields.iter().filter_map(|(field, text)| Some((field.strip_prefix("cookie:")?, text)))
    {
        let (mut cookie, sealed) =
            cookie(sequence, text).ok_or_else(|| StoreError::DamagedJar(name.clone()))?;
        if sealed {
            sealer.open(name, &mut cookie)?;
        }
        cookie.last_access.set(cookie.last_access().max(time(&format!("access:{sequence}"))));
        cookies.push(cookie);
    }
    cookies.sort_by_key(|cookie| cookie.sequence);
    let jar = Jar::restore(cookies);
    jar.note_use(time("used"));
    Ok(jar)
}

fn cookie(sequence: &str, text: &str) -> Option<(Cookie, bool)> {
    let record: Record = serde_json::from_str(text).ok()?;
    let bytes = |text| BASE64_STANDARD.decode(text).ok();
    let time = Timestamp::from_unix_millis;
    let partition = match record.partition {
        Some(site) => Some(Site::parse(&site)?),
        None => None,
    };
    let cookie = Cookie {
        pair: Pair::new(&bytes(record.name)?, &bytes(record.value)?),
        scope: Scope::new(record.domain.parse().ok()?, &bytes(record.path)?, partition),
        host_only: record.host_only,
        secure: record.secure,
        http_only: record.http_only,
        same_site: SameSite::from_attribute(record.same_site.as_bytes()),
        expires: record.expires.map(time),
        persistent: record.persistent,
        created: time(record.created),
        updated: time(record.updated),
        last_access: time(record.last_access).into(),
        sequence: sequence.parse().ok()?,
    };
    Some((cookie, record.sealed))
}
