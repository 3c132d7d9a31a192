//! What a jar holds for one login rule beside its cookies: tokens, and what we know of the session.
//!
//! Each value is stored as a session cookie with a path that no request can have. So it is saved,
//! encrypted and ended as cookies are, and never sent as one. Only this file knows that encoding,
//! which is a released format: a name may be added, but none may change its meaning.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::cookie::{Cookie, Host, Jar, Scope, Timestamp};

const PATH_PREFIX: &str = "tokens of ";

// Our own names have a space, which the name of a rule's token cannot.
const STARTED_LOGIN: &str = "login start";
/// The entry with the id of the login that made the session. Its value is empty for a session
/// that no login of ours made.
const FINISHED_LOGIN: &str = "login id";
const LOGIN_TIME: &str = "login time";
const CHALLENGE: &str = "login challenge";
const SINGLE_USE_NONCES: &str = "login nonces are single-use";
const ENTRANCES: &str = "login entrance";
const LINK_IS_USUAL: &str = "login link is usual";
const FORM_IS_AT_PAGE: &str = "login form is at page";
const REFUSAL_SIZE: &str = "login refusal size";
const UNPROVEN_REQUEST: &str = "login unproven";

/// Names one login rule's record in a jar.
#[derive(Clone)]
pub(crate) struct SessionKey(Arc<Scope>);

/// Tells one login from all others. It is random, so it needs no clock and no counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LoginId(pub u64);

/// One jar's record for one login rule.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct SessionRecord {
    pub state: SessionState,
    /// The values of the rule's tokens, by name.
    pub tokens: BTreeMap<String, String>,
    /// The Basic or Digest challenge that every request answers.
    pub challenge: Option<String>,
    /// True if each of Digest's nonces is good for one request.
    pub has_single_use_nonces: bool,
    pub landmarks: Landmarks,
    /// A digest of the request that caused the login, while nothing has shown that the login worked.
    pub unproven_request: Option<u32>,
}

/// Where the jar's session came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum SessionState {
    /// We have not looked, so any redirect or page may be a refusal.
    #[default]
    Unchecked,
    /// We have looked, and found no need for a login. The session may have been imported.
    Checked,
    /// A login has started. It may be running in another process, or may have died with one.
    LoggingIn(LoginId),
    /// A login of ours made the session. Its time `at` is `None` once the user has removed cookies,
    /// since the site is then not to blame if the session is short.
    LoggedIn { login: LoginId, at: Option<Timestamp> },
}

/// How the site's refusals can be spotted without parsing every page.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Landmarks {
    /// Pieces of the URLs that lead to the login. None has a space.
    pub entrances: Vec<String>,
    /// True if a link to the login has been seen on a page of a good session.
    pub link_is_usual: bool,
    /// True if the rule's `page` shows a stranger the form, so that a redirect to it may be a
    /// refusal.
    pub form_is_at_page: bool,
    /// The size of the page by which the site refuses, if that page has no password field.
    pub refusal_size: Option<usize>,
}

/// One record of a jar, as a snapshot holds it.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SavedSession {
    pub host: String,
    pub rule: String,
    /// The tokens, and under names with a space what we know of the session.
    pub values: BTreeMap<String, String>,
}

impl SavedSession {
    /// Returns all of `jar`'s records. The time of a login is left out, since a snapshot does not
    /// age.
    pub(crate) fn all_in(jar: &Jar) -> Vec<Self> {
        let mut records: BTreeMap<_, BTreeMap<String, String>> = BTreeMap::new();
        for entry in jar.iter() {
            let Some(rule) = entry.path().strip_prefix(PATH_PREFIX.as_bytes()) else { continue };
            if entry.name() != LOGIN_TIME.as_bytes() {
                let values =
                    records.entry((entry.domain().to_string(), as_text(rule))).or_default();
                values.insert(as_text(entry.name()), as_text(entry.value()));
            }
        }
        records.into_iter().map(|((host, rule), values)| Self { host, rule, values }).collect()
    }

    /// Stores this record in `jar`. `host` is the record's own `host` field, parsed by the caller.
    pub(crate) fn put_in(&self, jar: &mut Jar, host: Host, now: Timestamp) {
        let key = SessionKey::new(Some(host), &self.rule);
        for (name, value) in &self.values {
            jar.put_in_scope(&key.0, name.as_bytes(), value.as_bytes(), now);
        }
    }
}

fn as_text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

impl SessionKey {
    /// Returns the key for the rule `name`. Clearing the cookies of `host` clears the record too.
    pub(crate) fn new(host: Option<Host>, name: &str) -> Self {
        let host = host.unwrap_or(IpAddr::from(Ipv4Addr::UNSPECIFIED).into());
        Self(Scope::new(host, [PATH_PREFIX, name].concat().as_bytes(), None))
    }
}

impl SessionRecord {
    /// Reads the record. This counts as a use, so that a full jar does not evict the record first.
    pub(crate) fn read(jar: &Jar, key: &SessionKey, now: Timestamp) -> Self {
        let mut record = Self::default();
        let mut started = None;
        let mut finished = None;
        let mut is_checked = false;
        let mut login_time = None;
        for entry in jar.in_scope(&key.0) {
            entry.last_access.set(now);
            let (Ok(name), Ok(value)) =
                (str::from_utf8(entry.name()), str::from_utf8(entry.value()))
            else {
                continue;
            };
            match name {
                STARTED_LOGIN => started = LoginId::parse(value),
                FINISHED_LOGIN => {
                    is_checked = true;
                    finished = LoginId::parse(value);
                }
                LOGIN_TIME => login_time = value.parse().ok().map(Timestamp::from_unix_millis),
                CHALLENGE => record.challenge = Some(value.into()),
                SINGLE_USE_NONCES => record.has_single_use_nonces = true,
                ENTRANCES => {
                    record.landmarks.entrances = value.split(' ').map(Into::into).collect()
                }
                LINK_IS_USUAL => record.landmarks.link_is_usual = true,
                FORM_IS_AT_PAGE => record.landmarks.form_is_at_page = true,
                REFUSAL_SIZE => record.landmarks.refusal_size = value.parse().ok(),
                UNPROVEN_REQUEST => record.unproven_request = value.parse().ok(),
                // A newer jarkeeper may have added a name of its own.
                _ if name.contains(' ') => {}
                _ => {
                    record.tokens.insert(name.into(), value.into());
                }
            }
        }
        record.state = if let Some(login) = finished {
            SessionState::LoggedIn { login, at: login_time }
        } else if is_checked {
            SessionState::Checked
        } else if let Some(login) = started {
            SessionState::LoggingIn(login)
        } else {
            SessionState::Unchecked
        };
        record
    }

    /// Applies `change` to the record in `jar`.
    pub(crate) fn edit(
        jar: &mut Jar,
        key: &SessionKey,
        now: Timestamp,
        change: impl FnOnce(&mut Self),
    ) {
        let mut record = Self::read(jar, key, now);
        change(&mut record);
        let entries = record.entries();
        // The entries that the record no longer has are removed.
        jar.retain(|cookie| {
            cookie.scope != key.0
                || str::from_utf8(cookie.name()).is_ok_and(|name| entries.contains_key(name))
        });
        for (name, value) in &entries {
            jar.put_in_scope(&key.0, name.as_bytes(), value.as_bytes(), now);
        }
    }

    /// Notes in all of a jar's records that the user has removed cookies.
    pub(crate) fn note_removal_by_user(jar: &mut Jar) {
        jar.retain(|cookie| !(is_session_entry(cookie) && cookie.name() == LOGIN_TIME.as_bytes()));
    }

    /// Returns the login that gave the jar its session, if one did.
    pub(crate) fn login(&self) -> Option<LoginId> {
        match self.state {
            SessionState::LoggedIn { login, .. } => Some(login),
            _ => None,
        }
    }

    /// True if a response belongs to a session that a login has replaced, or is replacing. The
    /// response's request was sent when the record was `earlier`.
    pub(crate) fn supersedes(&self, earlier: &Self, is_refusal: bool) -> bool {
        match self.state {
            SessionState::Unchecked | SessionState::Checked => false,
            // Another process sends requests during our login, and their refusals must not undo it.
            SessionState::LoggingIn(_) => self.state != earlier.state || is_refusal,
            SessionState::LoggedIn { login, .. } => earlier.login() != Some(login),
        }
    }

    /// Returns the names and values under which the record is stored. A flag is an entry with no
    /// value.
    fn entries(&self) -> BTreeMap<&str, String> {
        let mut entries = BTreeMap::new();
        match self.state {
            SessionState::Unchecked => {}
            SessionState::Checked => {
                entries.insert(FINISHED_LOGIN, String::new());
            }
            SessionState::LoggingIn(login) => {
                entries.insert(STARTED_LOGIN, login.to_string());
            }
            SessionState::LoggedIn { login, at } => {
                entries.insert(STARTED_LOGIN, login.to_string());
                entries.insert(FINISHED_LOGIN, login.to_string());
                if let Some(time) = at {
                    entries.insert(LOGIN_TIME, time.unix_millis().to_string());
                }
            }
        }
        let Landmarks { entrances, link_is_usual, form_is_at_page, refusal_size } = &self.landmarks;
        for (name, is_set) in [
            (SINGLE_USE_NONCES, self.has_single_use_nonces),
            (LINK_IS_USUAL, *link_is_usual),
            (FORM_IS_AT_PAGE, *form_is_at_page),
        ] {
            if is_set {
                entries.insert(name, String::new());
            }
        }
        if let Some(challenge) = &self.challenge {
            entries.insert(CHALLENGE, challenge.clone());
        }
        if !entrances.is_empty() {
            entries.insert(ENTRANCES, entrances.join(" "));
        }
        if let Some(size) = refusal_size {
            entries.insert(REFUSAL_SIZE, size.to_string());
        }
        if let Some(digest) = self.unproven_request {
            entries.insert(UNPROVEN_REQUEST, digest.to_string());
        }
        for (name, value) in &self.tokens {
            entries.insert(name.as_str(), value.clone());
        }
        entries
    }
}

impl LoginId {
    fn parse(text: &str) -> Option<Self> {
        u64::from_str_radix(text, 16).ok().map(Self)
    }
}

impl fmt::Display for LoginId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// True if `cookie` is part of a [`SessionRecord`], which no list, count or export may show.
pub(crate) fn is_session_entry(cookie: &Cookie) -> bool {
    cookie.path().starts_with(PATH_PREFIX.as_bytes())
}

/// Counts the tokens among `all`. A Basic or Digest challenge is one, since it too logs a request in.
pub(crate) fn count_tokens<'a>(all: impl IntoIterator<Item = &'a Cookie>) -> usize {
    let is_token = |name: &[u8]| !name.contains(&b' ') || name == CHALLENGE.as_bytes();
    all.into_iter().filter(|entry| is_session_entry(entry) && is_token(entry.name())).count()
}

/// Counts the real cookies among `all`.
pub(crate) fn count_cookies<'a>(all: impl IntoIterator<Item = &'a Cookie>) -> usize {
    all.into_iter().filter(|cookie| !is_session_entry(cookie)).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Timestamp = Timestamp::from_unix_millis(1_000_000);

    fn stored_and_read(record: &SessionRecord, jar: &mut Jar) -> SessionRecord {
        let key = SessionKey::new(None, "rule");
        SessionRecord::edit(jar, &key, NOW, |stored| *stored = record.clone());
        SessionRecord::read(jar, &key, NOW)
    }

    #[test]
    fn every_state_reads_back_and_an_empty_record_leaves_nothing() {
        let login = LoginId(0xAB);
        let mut jar = Jar::new();
        for state in [
            SessionState::LoggedIn { login, at: Some(NOW) },
            SessionState::LoggingIn(login),
            SessionState::Checked,
        ] {
            let record = SessionRecord {
                state,
                tokens: [("csrf".into(), "a b".into())].into(),
                challenge: Some("word Basic".into()),
                has_single_use_nonces: true,
                landmarks: Landmarks {
                    entrances: vec!["login".into(), "sso".into()],
                    link_is_usual: true,
                    form_is_at_page: true,
                    refusal_size: Some(7),
                },
                unproven_request: Some(9),
            };
            assert!(stored_and_read(&record, &mut jar) == record, "{state:?}");
            assert_eq!(count_cookies(jar.iter()), 0);
        }
        stored_and_read(&SessionRecord::default(), &mut jar);
        assert!(jar.is_empty());
    }
}
