//! The jar's two parts in an exchange: Cookie into the request, Set-Cookie out of the response.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use http::header::{COOKIE, DATE, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::context::CookieContext;
use super::error::FetchError;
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
/// How much of a cookie's name the log shows.
const LOGGED_NAME: usize = 64;

/// One jar of a store.
#[derive(Clone, Copy)]
pub(super) struct JarAccess<'a> {
    pub name: &'a JarName,
    pub store: &'a Store,
    pub observers: &'a Observers,
    /// How many jars there may be inside a caller's own.
    pub max_inside: usize,
}

impl JarAccess<'_> {
    /// Leaves `headers` with one Cookie header at most. Returns how many of its cookies are the jar's.
    pub(super) async fn add_cookies(
        &self,
        context: &mut CookieContext,
        headers: &mut HeaderMap,
        mut event: Option<&mut RequestEvent>,
    ) -> Result<usize, FetchError> {
        let idle = context.policy.idle;
        let now = SystemTime::now().into();
        let mut unsaved = None;
        let ((header, count), is_new) = loop {
            let read = |jar: &Jar| {
                let is_usable =
                    idle.try_use(jar, now) || (unsaved.is_some() && idle.use_unsaved(jar, now));
                if is_usable && let Some(event) = &mut event {
                    event.cookies = context.explain(jar, headers, now);
                }
                context.read_session(jar, now);
                is_usable.then(|| (context.cookie_header(jar, headers, now), jar.is_empty()))
            };
            if let Some(found) = self.store.read(self.name, read).await? {
                break found;
            }
            unsaved.map_or(Ok(()), Err)?;
            let resume = move |jar: &mut Jar| idle.resume(jar, now);
            unsaved = Box::pin(self.store.update(self.name, resume)).await.err();
        };
        if is_new
            && let (owner, Some(_)) = self.name.split()
            && Box::pin(self.store.count_inside(owner, now)).await? >= self.max_inside
        {
            return Err(FetchError::TooManyJars(self.max_inside));
        }
        self.observers.stats.cookies_sent.inc_by(count as u64);
        match HeaderValue::from_maybe_shared(Bytes::from(header)) {
            Ok(header) if header.is_empty() => remove_header(headers, COOKIE),
            Ok(header) => drop(headers.insert(COOKIE, header)),
            Err(_) => return Err(FetchError::UnsendableCookie),
        }
        if context.rule.login.is_some() {
            context.sent_cookies = headers.get(COOKIE).cloned();
        }
        Ok(count)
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
        let (key, name) = (key.clone(), name.to_owned());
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
        context: &Arc<CookieContext>,
        updates: TokenUpdates,
    ) -> Result<(), StoreError> {
        if updates.is_empty() {
            return Ok(());
        }
        let context = context.clone();
        let now = SystemTime::now().into();
        let edit = move |jar: &mut Jar| {
            if let Some(rule) = &context.rule.login
                && !context.is_late(jar, now)
            {
                SessionRecord::edit(jar, &rule.session_key, now, |record| updates.apply(record));
            }
        };
        self.store.update(self.name, edit).await
    }

    /// Stores a response's cookies, and takes them out of it.
    pub(super) async fn store_cookies(
        &self,
        context: &Arc<CookieContext>,
        headers: &mut HeaderMap,
        mut event: Option<&mut RequestEvent>,
    ) -> Result<(), FetchError> {
        let lines: Vec<_> = headers.get_all(SET_COOKIE).iter().cloned().collect();
        let clears = clears_cookies(headers);
        if lines.is_empty() && !clears {
            return Ok(());
        }
        if !context.policy.pass_set_cookie {
            remove_header(headers, SET_COOKIE);
        }
        let delivery = Delivery {
            context: context.clone(),
            lines,
            clears,
            origin_time: headers.get(DATE).and_then(|date| parse_date(date.as_bytes())),
            now: SystemTime::now().into(),
        };
        let (receipts, cleared) =
            self.store.update(self.name, delivery).await.map_err(FetchError::NotStored)?;
        for (line, receipt) in receipts {
            self.note(&context.host, split_pair(line.as_bytes()).0, receipt.verdict);
            for (cookie, verdict) in &receipt.evicted {
                self.note(cookie.domain(), cookie.name(), *verdict);
            }
            if let Some(event) = &mut event {
                event.set_cookies.extend(context.verdicts(line.as_bytes(), &receipt));
            }
        }
        for (cookie, verdict) in cleared {
            self.note(cookie.domain(), cookie.name(), verdict);
            if let Some(event) = &mut event {
                event.set_cookies.push(VerdictView::on(&cookie, verdict));
            }
        }
        Ok(())
    }

    /// Counts a verdict, and warns of what can cost a user their login. The rest is for `debug`.
    fn note(&self, host: &Host, name: &[u8], verdict: Verdict) {
        let jar = self.name;
        self.observers.stats.count_verdict(verdict);
        let Verdict { outcome, reason, .. } = verdict;
        let cookie = Printable(&name[..name.len().min(LOGGED_NAME)]);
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

/// The Set-Cookie lines of one response, on their way into a jar.
struct Delivery {
    context: Arc<CookieContext>,
    lines: Vec<HeaderValue>,
    /// Whether Clear-Site-Data then removes the site's cookies.
    clears: bool,
    /// What the response's Date header says.
    origin_time: Option<Timestamp>,
    now: Timestamp,
}

impl Edit for Delivery {
    type Output = (Vec<(HeaderValue, Receipt)>, Vec<(Cookie, Verdict)>);

    fn apply(&self, jar: &mut Jar) -> Self::Output {
        let Self { context, origin_time, now, .. } = self;
        let mut receipts = Vec::new();
        for line in &self.lines {
            receipts.push((line.clone(), context.store(jar, line.as_bytes(), *origin_time, *now)));
        }
        let mut cleared = Vec::new();
        if self.clears && !context.is_late(jar, *now) {
            cleared = jar.clear_site(&context.access(*now), &context.policy.rules);
            cleared.retain(|(cookie, _)| !is_session_entry(cookie));
        }
        (receipts, cleared)
    }

    fn changes(&self, jar: &Jar) -> bool {
        let access = Access { origin_time: self.origin_time, ..self.context.access(self.now) };
        let rules = &self.context.policy.rules;
        self.clears
            || self
                .lines
                .iter()
                .any(|line| jar.preview(line.as_bytes(), &access, rules).changes_jar())
    }
}
