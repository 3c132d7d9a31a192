//! The snapshot's file, format 1. It holds no date, so it is as good next year as it is today.

use std::collections::BTreeMap;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use crate::admin::input::parse_same_site;
use crate::cookie::{Cookie, Host, Jar, Outcome, Precedence, Scope, Site, Timestamp};
use crate::rules::Policy;
use crate::store::{JarName, SavedSession, is_session_entry};
use crate::system::text;

const FORMAT: u64 = 1;
/// The most session values in one saved jar. They are restored with no eviction, so they need a limit.
const MAX_SESSION_VALUES: usize = 3000;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Snapshot {
    jarkeeper_snapshot: u64,
    jars: BTreeMap<String, SavedJar>,
}

/// The one key that every format of snapshot has, which gives the format's number.
#[derive(Deserialize)]
struct Format {
    jarkeeper_snapshot: Option<u64>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct SavedJar {
    /// The cookies, in the order in which they were first set.
    cookies: Vec<SavedCookie>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    sessions: Vec<SavedSession>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SavedCookie {
    name: SavedBytes,
    value: SavedBytes,
    domain: String,
    host_only: bool,
    path: SavedBytes,
    partition: Option<String>,
    secure: bool,
    http_only: bool,
    same_site: String,
    session: bool,
    /// The seconds that the cookie has left, if it expires.
    expires_in: Option<u64>,
    /// The seconds since the cookie was first set.
    age: u64,
}

/// Bytes in JSON: a string if they are UTF-8, and Base64 otherwise.
#[derive(Serialize, Deserialize)]
#[serde(untagged, expecting = "expected text")]
enum SavedBytes {
    Text(String),
    Other { base64: String },
}

impl Snapshot {
    pub(super) fn new() -> Self {
        Self { jarkeeper_snapshot: FORMAT, jars: BTreeMap::new() }
    }

    pub(super) fn add(&mut self, name: &JarName, jar: SavedJar) {
        self.jars.insert(name.as_str().into(), jar);
    }

    pub(super) fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).unwrap_or_default() + "\n"
    }

    /// Reads a file, and restores each jar to a scratch jar, so that the real restore cannot fail halfway.
    pub(super) fn read(
        bytes: &[u8],
        policy: &Policy,
        now: Timestamp,
    ) -> Result<BTreeMap<JarName, SavedJar>, String> {
        let text = text::decode(bytes).map_err(|error| error.to_string())?;
        match serde_json::from_str::<Format>(&text).map_err(describe)?.jarkeeper_snapshot {
            Some(FORMAT) => {}
            Some(format) => {
                return Err(format!("it has format {format}, and this version reads {FORMAT}"));
            }
            None => return Err("it is no snapshot. To read a cookie file, import it".into()),
        }
        let snapshot: Self = serde_json::from_str(&text).map_err(describe)?;
        let mut jars = BTreeMap::new();
        for (name, saved) in snapshot.jars {
            let name: JarName = name.parse().map_err(|error| format!("{error}"))?;
            saved
                .restore_to(&mut Jar::new(), policy, now)
                .map_err(|problem| format!("in the jar {name}, {problem}"))?;
            jars.insert(name, saved);
        }
        Ok(jars)
    }
}

/// Returns serde's message, or one of ours where serde's would quote a value, which may be a secret.
fn describe(error: serde_json::Error) -> String {
    if error.to_string().starts_with("invalid ") && error.is_data() {
        return format!("a value has the wrong type at line {}", error.line());
    }
    error.to_string()
}

impl SavedJar {
    pub(super) fn of(jar: &Jar, now: Timestamp) -> Self {
        let mut cookies: Vec<_> = jar.iter().filter(|cookie| !is_session_entry(cookie)).collect();
        cookies.sort_by_key(|cookie| cookie.sequence);
        Self {
            cookies: cookies.into_iter().map(|cookie| SavedCookie::of(cookie, now)).collect(),
            sessions: SavedSession::all_in(jar),
        }
    }

    /// Makes `jar` hold what was saved, and nothing else.
    pub(super) fn restore_to(
        &self,
        jar: &mut Jar,
        policy: &Policy,
        now: Timestamp,
    ) -> Result<(), String> {
        jar.retain(|_| false);
        for saved in &self.cookies {
            let cookie = saved.to_cookie(now)?;
            if cookie.is_expired(now) {
                continue;
            }
            let access = policy.direct_access(cookie.domain(), now);
            let receipt = jar.adopt(&cookie, Precedence::Offered, &access, &policy.rules);
            if receipt.verdict.outcome == Outcome::Refused {
                let name = String::from_utf8_lossy(cookie.name());
                return Err(format!("the cookie {name} is {}", receipt.verdict));
            }
            if !receipt.evicted.is_empty() {
                return Err("there are more cookies than the settings allow".into());
            }
        }
        let session_values: usize = self.sessions.iter().map(|session| session.values.len()).sum();
        if session_values > MAX_SESSION_VALUES {
            return Err(format!("the sessions have more than {MAX_SESSION_VALUES} values"));
        }
        for session in &self.sessions {
            session.put_in(jar, parse_host(&session.host)?, now);
        }
        Ok(())
    }
}

impl SavedCookie {
    fn of(cookie: &Cookie, now: Timestamp) -> Self {
        Self {
            name: SavedBytes::of(cookie.name()),
            value: SavedBytes::of(cookie.value()),
            domain: cookie.domain().to_string(),
            host_only: cookie.host_only,
            path: SavedBytes::of(cookie.path()),
            partition: cookie.partition().map(Site::to_string),
            secure: cookie.secure,
            http_only: cookie.http_only,
            same_site: cookie.same_site.as_str().into(),
            session: !cookie.persistent,
            // Rounded up, so that no cookie expires by being saved.
            expires_in: cookie.expires.map(|end| end.since(now).as_secs_f64().ceil() as u64),
            age: now.since(cookie.created).as_secs(),
        }
    }

    fn to_cookie(&self, now: Timestamp) -> Result<Cookie, String> {
        let partition = match &self.partition {
            Some(site) => Some(Site::parse(site).ok_or("a cookie's partition is not a site")?),
            None => None,
        };
        let same_site = parse_same_site(&self.same_site)
            .ok_or("a cookie's same_site is not Strict, Lax, None or Default")?;
        let scope = Scope::new(parse_host(&self.domain)?, &self.path.bytes()?, partition);
        Ok(Cookie {
            host_only: self.host_only,
            secure: self.secure,
            http_only: self.http_only,
            same_site,
            persistent: !self.session && self.expires_in.is_some(),
            expires: self.expires_in.map(|seconds| now + Duration::from_secs(seconds)),
            created: now - Duration::from_secs(self.age),
            ..Cookie::offer(&self.name.bytes()?, &self.value.bytes()?, scope)
        })
    }
}

fn parse_host(text: &str) -> Result<Host, String> {
    text.parse().map_err(|_| format!("{text:?} is not a host name"))
}

impl SavedBytes {
    fn of(bytes: &[u8]) -> Self {
        match str::from_utf8(bytes) {
            Ok(text) => Self::Text(text.into()),
            Err(_) => Self::Other { base64: BASE64_STANDARD.encode(bytes) },
        }
    }

    fn bytes(&self) -> Result<Vec<u8>, String> {
        match self {
            Self::Text(text) => Ok(text.as_bytes().into()),
            Self::Other { base64 } => {
                BASE64_STANDARD.decode(base64).map_err(|_| "a cookie has invalid Base64".into())
            }
        }
    }
}
