//! The jar's two parts in an exchange: Cookie into the request, Set-Cookie out of the response.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use http::header::{COOKIE, DATE, SET_COOKIE};
use http::{HeaderMap, HeaderValue};

use super::Proxy;
use super::events::RequestEvent;
use super::failure::Failure;
use super::headers::remove;
use super::throttle::Topic;
use super::visit::Visit;
use crate::cookie::{
    Host, Jar, Outcome, Reason, Receipt, Timestamp, Verdict, parse_date, split_pair,
};
use crate::store::{Edit, JarName};
use crate::text::Printable;

/// How much of a cookie's name the log shows.
const LOGGED_NAME: usize = 64;

/// Leaves `headers` with one Cookie header at most.
pub(super) async fn add(
    proxy: &Proxy,
    jar: &JarName,
    visit: &Visit,
    headers: &mut HeaderMap,
    mut event: Option<&mut RequestEvent>,
) -> Result<(), Failure> {
    let (idle, now) = (visit.policy.idle, SystemTime::now().into());
    let mut unsaved = None;
    let ((header, count), is_new) = loop {
        let read = |jar: &Jar| {
            (idle.try_use(jar, now) || (unsaved.is_some() && idle.use_unsaved(jar, now))).then(
                || {
                    if let Some(event) = &mut event {
                        event.cookies = visit.explain(jar, headers, now);
                    }
                    (visit.cookie_header(jar, headers, now), jar.is_empty())
                },
            )
        };
        match proxy.store.read(jar, read).await? {
            Some(found) => break found,
            None => {
                unsaved.map_or(Ok(()), Err)?;
                unsaved =
                    proxy.store.update(jar, move |jar: &mut Jar| idle.resume(jar, now)).await.err();
            }
        }
    };
    let limit = proxy.limits.jars_per_caller;
    if is_new
        && let (owner, Some(_)) = jar.split()
        && proxy.store.count_inside(owner, now).await? >= limit
    {
        return Err(Failure::TooManyJars(limit));
    }
    proxy.stats.cookies_sent.inc_by(count as u64);
    match HeaderValue::from_maybe_shared(Bytes::from(header)) {
        Ok(header) if header.is_empty() => remove(headers, COOKIE),
        Ok(header) => drop(headers.insert(COOKIE, header)),
        Err(_) => return Err(Failure::UnsendableCookie),
    }
    Ok(())
}

/// Stores a response's cookies, and takes them out of it.
pub(super) async fn keep(
    proxy: &Proxy,
    jar: &JarName,
    mut visit: Visit,
    headers: &mut HeaderMap,
    mut event: Option<&mut RequestEvent>,
) -> Result<(), Failure> {
    let lines: Vec<_> = headers.get_all(SET_COOKIE).iter().cloned().collect();
    if lines.is_empty() {
        return Ok(());
    }
    if !visit.policy.pass_set_cookie {
        remove(headers, SET_COOKIE);
    }
    visit.origin_time = headers.get(DATE).and_then(|date| parse_date(date.as_bytes()));
    let visit = Arc::new(visit);
    let delivery = Delivery { visit: visit.clone(), lines, now: SystemTime::now().into() };
    for (line, receipt) in proxy.store.update(jar, delivery).await.map_err(Failure::NotStored)? {
        note(proxy, jar, &visit.host, split_pair(line.as_bytes()).0, receipt.verdict);
        for (cookie, verdict) in &receipt.evicted {
            note(proxy, jar, cookie.domain(), cookie.name(), *verdict);
        }
        if let Some(event) = &mut event {
            event.set_cookies.extend(visit.rulings(line.as_bytes(), &receipt));
        }
    }
    Ok(())
}

/// The Set-Cookie lines of one response, on their way into a jar.
struct Delivery {
    visit: Arc<Visit>,
    lines: Vec<HeaderValue>,
    now: Timestamp,
}

impl Edit for Delivery {
    type Output = Vec<(HeaderValue, Receipt)>;

    fn apply(&self, jar: &mut Jar) -> Self::Output {
        let store =
            |line: &HeaderValue| (line.clone(), self.visit.store(jar, line.as_bytes(), self.now));
        self.lines.iter().map(store).collect()
    }

    fn changes(&self, jar: &Jar) -> bool {
        let (access, rules) = (self.visit.access(self.now), &self.visit.policy.rules);
        self.lines.iter().any(|line| jar.preview(line.as_bytes(), &access, rules).changes_jar())
    }
}

/// Counts a verdict, and warns of what can cost a user their login. The rest is for `debug`.
fn note(proxy: &Proxy, jar: &JarName, host: &Host, name: &[u8], verdict: Verdict) {
    proxy.stats.count_verdict(verdict);
    let Verdict { outcome, reason, .. } = verdict;
    let cookie = Printable(&name[..name.len().min(LOGGED_NAME)]);
    let is_loss = match reason {
        Reason::OriginClock => true,
        Reason::Expired | Reason::CookiesOff | Reason::Superseded => false,
        _ => matches!(outcome, Outcome::Refused | Outcome::Evicted),
    };
    if !is_loss {
        tracing::debug!(%jar, %host, %cookie, reason = reason.code(), "cookie {verdict}");
    } else if proxy.throttle.allows(Topic::Cookie, (jar, host, name, reason)) {
        tracing::warn!(%jar, %host, %cookie, reason = reason.code(), "cookie {verdict}");
    }
}
