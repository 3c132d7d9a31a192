//! What a request found in its jar.
//!
//! A login may replace the jar's session while the request is at the origin. The response's cookies
//! would then bring the old session back, so they are judged against what the request had.

use std::sync::LazyLock;

use http::{HeaderMap, HeaderValue};

use super::context::CookieContext;
use crate::cookie::{Jar, Timestamp, pairs_in, split_pair};
use crate::observe::VerdictView;
use crate::store::SessionRecord;

/// What a jar has for one request.
pub(super) struct JarContents {
    /// The jar's cookies, followed by the client's own.
    pub cookie_header: Vec<u8>,
    /// How many cookies of that header are the jar's.
    pub cookie_count: usize,
    /// The jar's record for the login rule, if the request is under one.
    pub session: Option<Box<SessionRecord>>,
    pub is_jar_empty: bool,
    /// Why each cookie is sent or withheld. This is filled in only while somebody watches.
    pub verdicts: Vec<VerdictView>,
}

/// A request that has been given its cookies.
pub(super) struct JarReading {
    pub context: CookieContext,
    /// How many of the request's cookies came from the jar.
    pub cookie_count: usize,
    /// The request's Cookie header, if the request is under a login rule.
    pub cookie_header: Option<HeaderValue>,
    /// The jar's record for the login rule, as the request found it.
    pub session: Option<Box<SessionRecord>>,
}

/// What a login rule makes of a response, before its cookies are stored.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ResponseKind {
    Ordinary,
    /// The response looks like a refusal, so its cookies are for a session that is over.
    Refusal,
}

impl JarContents {
    /// `headers` are the request's, with any Cookie header of the client's own.
    pub(super) fn read(
        jar: &Jar,
        context: &CookieContext,
        headers: &HeaderMap,
        now: Timestamp,
    ) -> Self {
        let mut session = None;
        if let Some(login) = &context.rule.login {
            session = Some(Box::new(SessionRecord::read(jar, &login.session_key, now)));
        }
        let header = context.cookie_header(jar, headers, now);
        Self {
            cookie_header: header.text,
            cookie_count: header.from_jar,
            session,
            is_jar_empty: jar.is_empty(),
            verdicts: Vec::new(),
        }
    }
}

impl JarReading {
    /// Returns a reading of nothing, for cookies that a login's step sets with no request before them.
    pub(super) fn without_request(context: CookieContext) -> Self {
        Self { context, cookie_count: 0, cookie_header: None, session: None }
    }

    /// Returns the jar's record for the login rule, or an empty one under no such rule.
    pub(super) fn session(&self) -> &SessionRecord {
        static EMPTY: LazyLock<SessionRecord> = LazyLock::new(SessionRecord::default);
        match &self.session {
            Some(session) => session,
            None => &EMPTY,
        }
    }

    pub(super) fn sent_cookies(&self) -> &[u8] {
        self.cookie_header.as_ref().map_or(&[], HeaderValue::as_bytes)
    }

    /// Whether the response belongs to a session that a login has replaced, or is replacing.
    pub(super) fn is_superseded(&self, jar: &Jar, kind: ResponseKind, now: Timestamp) -> bool {
        // A login's own responses are the ones that bring the new session.
        if self.context.login.is_some() {
            return false;
        }
        let (Some(rule), Some(earlier)) = (&self.context.rule.login, &self.session) else {
            return false;
        };
        let current = SessionRecord::read(jar, &rule.session_key, now);
        current.supersedes(earlier, kind == ResponseKind::Refusal)
    }

    /// Whether to store the Set-Cookie `line` would undo what a login has done since the request
    /// was sent.
    pub(super) fn would_undo_login(
        &self,
        jar: &Jar,
        line: &[u8],
        kind: ResponseKind,
        now: Timestamp,
    ) -> bool {
        if !self.is_superseded(jar, kind, now) {
            return false;
        }
        if kind == ResponseKind::Refusal {
            return true;
        }
        // Any other response may still set a cookie that the login has not changed.
        let (name, _) = split_pair(line);
        jar.iter().any(|cookie| {
            cookie.name() == name
                && self.context.host.domain_matches(cookie.domain().as_str())
                && !self.has_sent(name, cookie.value())
        })
    }

    fn has_sent(&self, name: &[u8], value: &[u8]) -> bool {
        pairs_in(self.sent_cookies()).any(|pair| split_pair(pair) == (name, value))
    }
}
