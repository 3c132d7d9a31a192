//! The jar's two parts in an exchange: Cookie into the request, Set-Cookie out of the response.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Uri, request};

use super::Proxy;
use super::failure::Failure;
use super::target::Target;
use super::throttle::Topic;
use crate::cookie::{
    Access, Cookie, Host, Jar, Outcome, Reason, Receipt, RequestContext, Rules, Timestamp, Verdict,
    cookie_string, split_pair,
};
use crate::store::{Edit, JarName};
use crate::text::Printable;
use crate::upstream::Scheme;

/// How much of a cookie's name the log shows.
const LOGGED_NAME: usize = 64;

#[derive(Debug, Default)]
pub(crate) struct CookieSettings {
    pub rules: Rules,
    pub client_cookies: ClientCookies,
    /// Whether Set-Cookie goes on to the client, after it has been stored.
    pub pass_set_cookie: bool,
}

/// What becomes of the pairs in a client's own Cookie header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum ClientCookies {
    /// They follow the jar's, but for those with the same name: the client never hears of a rotation.
    #[default]
    JarWins,
    /// They follow the jar's, and displace those with the same name.
    ClientWins,
    Drop,
}

/// One request, as the cookie rules see it.
pub(super) struct Visit {
    host: Host,
    uri: Uri,
    is_secure: bool,
    context: RequestContext,
}

impl Visit {
    pub(super) fn new(proxy: &Proxy, target: &Target, head: &request::Parts) -> Self {
        let (host, https) = (target.host.clone(), target.origin.scheme == Scheme::Https);
        let suffixes = &proxy.cookies.rules.suffixes;
        Self {
            context: RequestContext::classify(&head.method, https, &host, &head.headers, suffixes),
            is_secure: https || proxy.upstream.is_loopback(&target.origin),
            uri: head.uri.clone(),
            host,
        }
    }

    /// Leaves `headers` with one Cookie header at most.
    pub(super) async fn add_cookies(
        &self,
        proxy: &Proxy,
        jar: &JarName,
        headers: &mut HeaderMap,
    ) -> Result<(), Failure> {
        let settings = &*proxy.cookies;
        let read = |jar: &Jar| {
            let stored = jar.retrieve(&self.access(SystemTime::now().into()), &settings.rules);
            merge(stored, headers, settings.client_cookies)
        };
        let header = proxy.store.read(jar, read).await?;
        match HeaderValue::from_maybe_shared(Bytes::from(header)) {
            Ok(header) if header.is_empty() => drop(headers.remove(COOKIE)),
            Ok(header) => drop(headers.insert(COOKIE, header)),
            Err(_) => return Err(Failure::UnsendableCookie),
        }
        Ok(())
    }

    /// Stores a response's cookies, and takes them out of it.
    pub(super) async fn keep_cookies(
        self,
        proxy: &Proxy,
        jar: &JarName,
        headers: &mut HeaderMap,
    ) -> Result<(), Failure> {
        let lines: Vec<_> = headers.get_all(SET_COOKIE).iter().cloned().collect();
        if lines.is_empty() {
            return Ok(());
        }
        if !proxy.cookies.pass_set_cookie {
            headers.remove(SET_COOKIE);
        }
        let (host, settings) = (self.host.clone(), proxy.cookies.clone());
        let delivery = Delivery { visit: self, lines, settings, now: SystemTime::now().into() };
        for (line, receipt) in
            proxy.store.update(jar, delivery).await.map_err(Failure::NotStored)?
        {
            log(proxy, jar, &host, split_pair(line.as_bytes()).0, receipt.verdict);
            for (cookie, verdict) in &receipt.evicted {
                log(proxy, jar, cookie.domain(), cookie.name(), *verdict);
            }
        }
        Ok(())
    }

    fn access(&self, now: Timestamp) -> Access<'_> {
        self.context.apply(Access::new(&self.host, self.uri.path(), self.is_secure, now))
    }
}

/// The Set-Cookie lines of one response, on their way into a jar.
struct Delivery {
    visit: Visit,
    lines: Vec<HeaderValue>,
    settings: Arc<CookieSettings>,
    now: Timestamp,
}

impl Edit for Delivery {
    type Output = Vec<(HeaderValue, Receipt)>;

    fn apply(&self, jar: &mut Jar) -> Self::Output {
        let (access, rules) = (self.visit.access(self.now), &self.settings.rules);
        let store = |line: &HeaderValue| {
            (line.clone(), jar.parse_and_store(line.as_bytes(), &access, rules))
        };
        self.lines.iter().map(store).collect()
    }

    fn changes(&self, jar: &Jar) -> bool {
        let (access, rules) = (self.visit.access(self.now), &self.settings.rules);
        self.lines.iter().any(|line| jar.preview(line.as_bytes(), &access, rules).changes_jar())
    }
}

/// The jar's cookies and then the client's, from all its Cookie fields: HTTP/2 splits them.
fn merge(mut stored: Vec<&Cookie>, headers: &HeaderMap, policy: ClientCookies) -> Vec<u8> {
    let fields = headers.get_all(COOKIE).into_iter().map(HeaderValue::as_bytes);
    let pairs = fields.flat_map(|field| field.split(|&byte| byte == b';')).map(<[u8]>::trim_ascii);
    let mut own: Vec<_> =
        pairs.filter(|pair| !pair.is_empty()).map(|p| (split_pair(p).0, p)).collect();
    match policy {
        ClientCookies::JarWins => own.retain(|(name, _)| stored.iter().all(|c| c.name() != *name)),
        ClientCookies::ClientWins => {
            stored.retain(|c| own.iter().all(|(name, _)| c.name() != *name))
        }
        ClientCookies::Drop => own.clear(),
    }
    let mut header = cookie_string(&stored);
    for (_, pair) in own {
        if !header.is_empty() {
            header.extend_from_slice(b"; ");
        }
        header.extend_from_slice(pair);
    }
    header
}

/// Warns of what can cost a user their login. The rest is for `--log-level debug`.
fn log(proxy: &Proxy, jar: &JarName, host: &Host, name: &[u8], verdict: Verdict) {
    let Verdict { outcome, reason, .. } = verdict;
    let cookie = Printable(&name[..name.len().min(LOGGED_NAME)]);
    let is_loss =
        matches!(outcome, Outcome::Refused | Outcome::Evicted) && reason != Reason::Expired;
    if !is_loss {
        tracing::debug!(%jar, %host, %cookie, reason = reason.code(), "cookie {verdict}");
    } else if proxy.throttle.allows(Topic::Cookie, (jar, host, name, reason)) {
        tracing::warn!(%jar, %host, %cookie, reason = reason.code(), "cookie {verdict}");
    }
}
