//! The jar's two parts in an exchange: Cookie into the request, Set-Cookie out of the response.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use http::header::{COOKIE, DATE, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::context::CookieContext;
use super::error::FetchError;
use super::reading::{JarContents, JarReading, ResponseKind};
use super::tokens::TokenUpdates;
use crate::cookie::{
    Access, Cookie, Host, Jar, Outcome, Reason, Receipt, Timestamp, Verdict, names_cookies,
    parse_date, split_pair,
};
use crate::observe::{Observers, RequestEvent, Topic, VerdictView};
use crate::store::{Edit, JarName, SessionKey, SessionRecord, Store, StoreError, is_session_entry};
use crate::system::text::Printable;
use crate::wire::remove_header;

const CLEAR_SITE_DATA: HeaderName = HeaderName::from_static("clear-site-data");
/// The log shows this many bytes of a cookie's name.
const MAX_LOGGED_NAME: usize = 64;

/// One jar of a store, with what is needed to report on its cookies.
#[derive(Clone, Copy)]
pub(super) struct JarAccess<'a> {
    pub name: &'a JarName,
    pub store: &'a Store,
    pub observers: &'a Observers,
    /// How many jars there may be inside a caller's own.
    pub max_inside: usize,
}

impl JarAccess<'_> {
    /// Reads the jar for a request, and leaves `headers` with one Cookie header at most.
    pub(super) async fn add_cookies(
        &self,
        context: CookieContext,
        headers: &mut HeaderMap,
        event: Option<&mut RequestEvent>,
    ) -> Result<Box<JarReading>, FetchError> {
        let query = JarQuery {
            context: &context,
            headers,
            wants_verdicts: event.is_some(),
            now: SystemTime::now().into(),
        };
        let contents = match self.store.read(self.name, |jar| query.unless_idle(jar)).await? {
            Some(contents) => contents,
            // Boxed, so that the usual request does not carry the room that a write needs.
            None => Box::pin(self.resume_idle_jar(&query)).await?,
        };
        if let Some(event) = event {
            event.cookies = contents.verdicts;
        }
        if contents.is_jar_empty {
            Box::pin(self.check_room_for_new_jar(query.now)).await?;
        }

        self.observers.stats.cookies_sent.inc_by(contents.cookie_count as u64);
        let header = HeaderValue::from_maybe_shared(Bytes::from(contents.cookie_header))
            .map_err(|_| FetchError::UnsendableCookie)?;
        // Only a login rule compares the header with a later one.
        let remembered_header = context.rule.login.as_ref().map(|_| header.clone());
        if header.is_empty() {
            remove_header(headers, COOKIE);
        } else {
            headers.insert(COOKIE, header);
        }
        Ok(Box::new(JarReading {
            context,
            cookie_count: contents.cookie_count,
            cookie_header: remembered_header,
            session: contents.session,
        }))
    }

    /// Reads a jar that has lain unused for so long that its next use has to be saved first.
    async fn resume_idle_jar(&self, query: &JarQuery<'_>) -> Result<JarContents, StoreError> {
        let idle = query.context.policy.idle;
        let now = query.now;
        loop {
            let resume = move |jar: &mut Jar| idle.resume(jar, now);
            if let Err(error) = self.store.update(self.name, resume).await {
                tracing::debug!(jar = %self.name, %error, "cannot save a jar's time of use");
                // A store that takes no writes can still serve a jar that has nothing to lose.
                let contents = self.store.read(self.name, |jar| query.unless_expired(jar)).await?;
                return contents.ok_or(error);
            }
            if let Some(contents) = self.store.read(self.name, |jar| query.unless_idle(jar)).await?
            {
                return Ok(contents);
            }
        }
    }

    /// Fails if this jar is inside a caller's own, and that caller may have no more.
    async fn check_room_for_new_jar(&self, now: Timestamp) -> Result<(), FetchError> {
        let (owner, Some(_)) = self.name.split() else { return Ok(()) };
        if self.store.count_inside(owner, now).await? >= self.max_inside {
            return Err(FetchError::TooManyJars(self.max_inside));
        }
        Ok(())
    }

    pub(super) async fn read_session(&self, key: &SessionKey) -> Result<SessionRecord, StoreError> {
        let now = SystemTime::now().into();
        self.store.read(self.name, |jar| SessionRecord::read(jar, key, now)).await
    }

    pub(super) async fn edit_session(
        &self,
        key: &SessionKey,
        change: impl Fn(&mut SessionRecord) + Send + 'static,
    ) -> Result<(), StoreError> {
        let key = key.clone();
        let now = SystemTime::now().into();
        let edit = move |jar: &mut Jar| SessionRecord::edit(jar, &key, now, &change);
        self.store.update(self.name, edit).await
    }

    /// Removes a token from the jar, and returns its value. No other caller gets the same one.
    pub(super) async fn take_token(
        &self,
        key: &SessionKey,
        name: &str,
    ) -> Result<Option<String>, StoreError> {
        let key = key.clone();
        let name = name.to_owned();
        let now = SystemTime::now().into();
        let take = move |jar: &mut Jar| {
            let mut value = None;
            SessionRecord::edit(jar, &key, now, |record| value = record.tokens.remove(&name));
            value
        };
        self.store.update(self.name, take).await
    }

    /// Stores the tokens that a response has renewed, unless they are for a session that is over.
    pub(super) async fn store_tokens(
        &self,
        reading: &Arc<JarReading>,
        kind: ResponseKind,
        updates: TokenUpdates,
    ) -> Result<(), StoreError> {
        if updates.is_empty() {
            return Ok(());
        }
        let reading = reading.clone();
        let now = SystemTime::now().into();
        let edit = move |jar: &mut Jar| {
            if let Some(rule) = &reading.context.rule.login
                && !reading.is_superseded(jar, kind, now)
            {
                SessionRecord::edit(jar, &rule.session_key, now, |record| updates.apply(record));
            }
        };
        self.store.update(self.name, edit).await
    }

    /// Stores a response's cookies, and takes them out of its `headers`.
    pub(super) async fn store_cookies(
        &self,
        reading: &Arc<JarReading>,
        kind: ResponseKind,
        headers: &mut HeaderMap,
        mut event: Option<&mut RequestEvent>,
    ) -> Result<(), FetchError> {
        let context = &reading.context;
        let lines: Vec<_> = headers.get_all(SET_COOKIE).iter().cloned().collect();
        let clears_site = clears_cookies(headers);
        if lines.is_empty() && !clears_site {
            return Ok(());
        }
        if !context.policy.pass_set_cookie {
            remove_header(headers, SET_COOKIE);
        }
        let cookies = ResponseCookies {
            reading: reading.clone(),
            kind,
            lines,
            clears_site,
            origin_time: headers.get(DATE).and_then(|date| parse_date(date.as_bytes())),
            now: SystemTime::now().into(),
        };
        let stored = self.store.update(self.name, cookies).await.map_err(FetchError::NotStored)?;

        for (line, receipt) in stored.receipts {
            let (name, _) = split_pair(line.as_bytes());
            self.report(&context.host, name, receipt.verdict);
            for (cookie, verdict) in &receipt.evicted {
                self.report(cookie.domain(), cookie.name(), *verdict);
            }
            if let Some(event) = &mut event {
                event.set_cookies.extend(context.verdicts(line.as_bytes(), &receipt));
            }
        }
        for (cookie, verdict) in stored.cleared {
            self.report(cookie.domain(), cookie.name(), verdict);
            if let Some(event) = &mut event {
                event.set_cookies.push(VerdictView::on(&cookie, verdict));
            }
        }
        Ok(())
    }

    /// Counts a verdict and logs it. Only what can cost a user their login is a warning.
    fn report(&self, host: &Host, name: &[u8], verdict: Verdict) {
        let jar = self.name;
        self.observers.stats.count_verdict(verdict);
        let Verdict { outcome, reason, .. } = verdict;
        let cookie = Printable(&name[..name.len().min(MAX_LOGGED_NAME)]);
        let is_loss = match reason {
            Reason::OriginClock => true,
            Reason::Expired | Reason::CookiesOff | Reason::Superseded => false,
            _ => matches!(outcome, Outcome::Refused | Outcome::Evicted),
        };
        if !is_loss {
            tracing::debug!(%jar, %host, %cookie, reason = reason.code(), "cookie {verdict}");
        } else if self.observers.throttle.allows(Topic::Cookie, (jar, host, name, reason)) {
            tracing::warn!(%jar, %host, %cookie, reason = reason.code(), "cookie {verdict}");
        }
    }
}

/// Whether a response with these headers has anything for the jar.
pub(super) fn changes_jar(headers: &HeaderMap) -> bool {
    headers.contains_key(SET_COOKIE) || clears_cookies(headers)
}

fn clears_cookies(headers: &HeaderMap) -> bool {
    headers.get_all(CLEAR_SITE_DATA).iter().any(|value| names_cookies(value.as_bytes()))
}

/// What one request asks of its jar.
struct JarQuery<'a> {
    context: &'a CookieContext,
    headers: &'a HeaderMap,
    wants_verdicts: bool,
    now: Timestamp,
}

impl JarQuery<'_> {
    /// Reads the jar, unless it has been idle for so long that this use must be saved first.
    fn unless_idle(&self, jar: &Jar) -> Option<JarContents> {
        if !self.context.policy.idle.try_use(jar, self.now) {
            return None;
        }
        Some(self.read(jar))
    }

    /// Reads the jar without saving its use, unless its idle time has cost it cookies.
    fn unless_expired(&self, jar: &Jar) -> Option<JarContents> {
        let idle = self.context.policy.idle;
        if !idle.try_use(jar, self.now) && !idle.use_unsaved(jar, self.now) {
            return None;
        }
        Some(self.read(jar))
    }

    fn read(&self, jar: &Jar) -> JarContents {
        let mut contents = JarContents::read(jar, self.context, self.headers, self.now);
        if self.wants_verdicts {
            contents.verdicts = self.context.explain(jar, self.headers, self.now);
        }
        contents
    }
}

/// The Set-Cookie lines of one response, on their way into a jar.
struct ResponseCookies {
    reading: Arc<JarReading>,
    kind: ResponseKind,
    lines: Vec<HeaderValue>,
    /// True if Clear-Site-Data removes the site's cookies after the lines are stored.
    clears_site: bool,
    /// The time in the response's Date header.
    origin_time: Option<Timestamp>,
    now: Timestamp,
}

/// What a response's cookies have done to a jar.
struct StoredCookies {
    /// Each Set-Cookie line, with its result.
    receipts: Vec<(HeaderValue, Receipt)>,
    /// The cookies that Clear-Site-Data has removed.
    cleared: Vec<(Cookie, Verdict)>,
}

impl ResponseCookies {
    fn access(&self) -> Access<'_> {
        Access { origin_time: self.origin_time, ..self.reading.context.access(self.now) }
    }
}

impl Edit for ResponseCookies {
    type Output = StoredCookies;

    fn apply(&self, jar: &mut Jar) -> StoredCookies {
        let context = &self.reading.context;
        let mut receipts = Vec::new();
        for line in &self.lines {
            let mut access = self.access();
            if self.reading.would_undo_login(jar, line.as_bytes(), self.kind, self.now) {
                access.veto = Some(Reason::Superseded);
            }
            receipts.push((line.clone(), context.store_with(jar, line.as_bytes(), &access)));
        }
        let mut cleared = Vec::new();
        if self.clears_site && !self.reading.is_superseded(jar, self.kind, self.now) {
            cleared = jar.clear_site(&context.access(self.now), &context.policy.rules);
            cleared.retain(|(cookie, _)| !is_session_entry(cookie));
        }
        StoredCookies { receipts, cleared }
    }

    fn changes(&self, jar: &Jar) -> bool {
        if self.clears_site {
            return true;
        }
        let access = self.access();
        let rules = &self.reading.context.policy.rules;
        self.lines.iter().any(|line| jar.preview(line.as_bytes(), &access, rules).changes_jar())
    }
}
