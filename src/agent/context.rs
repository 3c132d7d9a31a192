//! One request, as the cookie rules see it.

use std::sync::Arc;

use http::header::COOKIE;
use http::{HeaderMap, HeaderValue, Uri, request};

use super::attempt::LoginAttempt;
use super::tokens::{Held, Tokens};
use crate::cookie::{
    Access, Cookie, Host, Jar, Outcome, Reason, Receipt, RequestContext, SameSite, Timestamp,
    cookie_string, pairs_in, split_pair,
};
use crate::observe::{ContextView, VerdictView};
use crate::rules::{Address, ClientCookies, CookieUse, Policy, SiteRule};
use crate::store::JarName;
use crate::upstream::Origin;
use crate::wire::target::{as_text, is_escaped};

pub(crate) struct CookieContext {
    pub(super) policy: Arc<Policy>,
    pub(super) rule: Arc<SiteRule>,
    pub(super) host: Host,
    /// The login that the request is part of.
    pub(super) login: Option<Arc<LoginAttempt>>,
    /// What the response's Date header says, once there is one.
    pub(super) origin_time: Option<Timestamp>,
    /// What the jar had for the login rule, when it was read.
    pub(super) held: Held,
    /// The request's Cookie header, under a login rule.
    pub(super) sent: Option<HeaderValue>,
    /// Whether it comes from a page elsewhere, to a listener that no profile or rule opens to those.
    is_foreign: bool,
    veto: Option<Reason>,
    uri: Uri,
    /// In place of the URL's, if that has stand-ins for raw bytes.
    path: Option<String>,
    is_secure: bool,
    class: RequestContext,
}

/// The page elsewhere that a request comes from. It rides in the request's extensions.
#[derive(Clone, Copy)]
pub(crate) enum Page {
    /// It counts as our own.
    Allowed,
    /// Only its Referer shows it. With no Sec-Fetch headers, a script or a frame looks like a link,
    /// so it is taken for a third party.
    Foreign,
}

impl CookieContext {
    pub(crate) fn new(
        policy: &Arc<Policy>,
        host: Host,
        address: Address,
        head: &request::Parts,
    ) -> Self {
        let rule = policy.sites.rule_for(address).clone();
        let https = address.https == Some(true);
        let is_foreign = matches!(head.extensions.get(), Some(Page::Foreign));
        let suffixes = &policy.rules.suffixes;
        let class = RequestContext::classify(&head.method, https, &host, &head.headers, suffixes);
        Self {
            class: match (rule.ignore_same_site, head.extensions.get()) {
                (_, Some(Page::Foreign)) => class.embedded(),
                (true, _) | (_, Some(Page::Allowed)) => class.overruled(),
                _ => class,
            },
            is_secure: https || policy.resolver.is_loopback(host.as_str()),
            uri: head.uri.clone(),
            path: is_escaped(head.uri.path()).then(|| as_text(head.uri.path()).into()),
            policy: policy.clone(),
            login: None,
            origin_time: None,
            held: Held::default(),
            sent: None,
            is_foreign,
            veto: None,
            rule,
            host,
        }
    }

    pub(crate) fn access(&self, now: Timestamp) -> Access<'_> {
        let access = Access {
            origin_time: self.origin_time,
            expires_from_date: self.rule.expires_from_date,
            veto: self.veto,
            ..Access::new(
                &self.host,
                self.path.as_deref().unwrap_or(self.uri.path()),
                self.is_secure,
                now,
            )
        };
        self.rule.cookies.narrow(self.class.apply(access))
    }

    pub(super) fn is_cross_site(&self) -> bool {
        self.class.cross_site
    }

    pub(super) fn takes_cookies(&self) -> bool {
        self.access(Timestamp::EARLIEST).veto.is_none()
    }

    /// What the jar has for the login rule now.
    pub(super) fn held_in(&self, jar: &Jar) -> Held {
        self.rule.login.as_ref().map(|login| Held::read(jar, &login.scope)).unwrap_or_default()
    }

    pub(super) fn tokens(&self, jar: &JarName, origin: &Origin) -> Tokens<'_> {
        let may_have_any = self.rule.has_tokens() && !self.is_cross_site() && self.takes_cookies();
        Tokens::new(&self.rule, &self.held, jar, may_have_any.then_some(origin))
    }

    /// Whether the answer comes to a request from before a login.
    pub(super) fn is_late(&self, jar: &Jar) -> bool {
        self.login.is_none() && self.held_in(jar).follows_login_after(&self.held)
    }

    /// The access for one Set-Cookie line. A late answer may not change what the login has set.
    pub(super) fn access_to_store(&self, jar: &Jar, line: &[u8], now: Timestamp) -> Access<'_> {
        let pairs = || self.sent.iter().flat_map(|header| pairs_in(header.as_bytes()));
        let is_newer = |cookie: &Cookie| {
            cookie.name() == split_pair(line).0
                && self.host.domain_matches(cookie.domain().as_str())
                && pairs().map(split_pair).all(|pair| pair != (cookie.name(), cookie.value()))
        };
        let mut access = self.access(now);
        if self.is_late(jar) && jar.iter().any(is_newer) {
            access.veto = Some(Reason::Superseded);
        }
        access
    }

    /// Has the response's cookies refused.
    pub(super) fn supersede(&mut self) {
        self.veto = Some(Reason::Superseded);
    }

    pub(crate) fn view(&self) -> ContextView {
        ContextView {
            secure: self.is_secure,
            cross_site: self.class.cross_site,
            cross_site_evidence: self.class.cross_site_evidence.name().map(Into::into),
            top_level: self.class.top_level,
            top_level_evidence: self.class.top_level_evidence.name().map(Into::into),
        }
    }

    /// The jar's cookies and then the client's. Returns the count of the jar's too.
    pub(super) fn cookie_header(
        &self,
        jar: &Jar,
        headers: &HeaderMap,
        now: Timestamp,
    ) -> (Vec<u8>, usize) {
        let mut stored = jar.retrieve(&self.access(now), &self.policy.rules);
        let mut own = self.own_pairs(headers);
        if !own.is_empty() || self.is_foreign || self.login.is_some() {
            stored.retain(|cookie| self.withholds(cookie, &own).is_none());
        }
        own.retain(|(name, _)| stored.iter().all(|cookie| cookie.name() != *name));
        let mut header = cookie_string(&stored);
        for (_, pair) in own {
            if !header.is_empty() {
                header.extend_from_slice(b"; ");
            }
            header.extend_from_slice(pair);
        }
        (header, stored.len())
    }

    /// Why each cookie of the site is in that header, or is not.
    pub(crate) fn explain(
        &self,
        jar: &Jar,
        headers: &HeaderMap,
        now: Timestamp,
    ) -> Vec<VerdictView> {
        let own = self.own_pairs(headers);
        let mut verdicts = jar.explain(&self.access(now), &self.policy.rules);
        verdicts.retain(|(cookie, _)| !cookie.is_token());
        for (cookie, verdict) in &mut verdicts {
            if verdict.outcome == Outcome::Sent
                && let Some(reason) = self.withholds(cookie, &own)
            {
                *verdict = Outcome::Withheld.because(reason);
            }
        }
        verdicts.sort_by_key(|(_, verdict)| verdict.outcome != Outcome::Sent);
        verdicts.into_iter().map(|(cookie, verdict)| VerdictView::on(cookie, verdict)).collect()
    }

    /// Stores one Set-Cookie line of the response.
    pub(crate) fn store(&self, jar: &mut Jar, line: &[u8], now: Timestamp) -> Receipt {
        let receipt =
            jar.parse_and_store(line, &self.access_to_store(jar, line, now), &self.policy.rules);
        if let Some((login, scope)) = self.login.as_ref().zip(receipt.scope.as_ref()) {
            login.note_set(&scope.domain, split_pair(line).0);
        }
        receipt
    }

    /// What storing `line` did, for people.
    pub(crate) fn verdicts(&self, line: &[u8], receipt: &Receipt) -> Vec<VerdictView> {
        VerdictView::all(split_pair(line).0, &self.host, receipt)
    }

    /// The client's names and pairs, from all its Cookie fields: HTTP/2 splits them.
    fn own_pairs<'a>(&self, headers: &'a HeaderMap) -> Vec<(&'a [u8], &'a [u8])> {
        if self.policy.client_cookies == ClientCookies::Drop || self.rule.cookies == CookieUse::Off
        {
            return Vec::new();
        }
        let fields = headers.get_all(COOKIE).into_iter().map(HeaderValue::as_bytes);
        fields.flat_map(pairs_in).map(|pair| (split_pair(pair).0, pair)).collect()
    }

    /// Why a cookie stays behind that the engine would send.
    fn withholds(&self, cookie: &Cookie, own: &[(&[u8], &[u8])]) -> Option<Reason> {
        let client_wins = self.policy.client_cookies == ClientCookies::ClientWins;
        if client_wins && own.iter().any(|own| own.0 == cookie.name()) {
            return Some(Reason::ClientWins);
        }
        if self.is_foreign {
            match cookie.same_site {
                SameSite::None => {}
                SameSite::Strict => return Some(Reason::SameSiteStrict),
                SameSite::Lax => return Some(Reason::SameSiteLax),
                SameSite::Unset => return Some(Reason::SameSiteDefault),
            }
        }
        self.login.as_ref()?.leaves_out(cookie).then_some(Reason::BeforeLogin)
    }
}
