//! One request, as the cookie rules see it.

use std::sync::{Arc, LazyLock};

use http::header::COOKIE;
use http::{HeaderMap, HeaderValue, Uri, request};

use super::attempt::LoginAttempt;
use super::tokens::Tokens;
use crate::cookie::{
    Access, Cookie, Host, Jar, Outcome, Reason, Receipt, RequestContext, SameSite, Timestamp,
    cookie_string, domain_of_line, pairs_in, remarks_on_line, split_pair,
};
use crate::observe::{ContextView, VerdictView};
use crate::rules::{Address, ClientCookies, CookieUse, Policy, SiteRule};
use crate::store::{JarName, SessionRecord, is_session_entry};
use crate::upstream::Origin;
use crate::wire::target::{as_text, is_escaped};

pub(crate) struct CookieContext {
    pub(super) policy: Arc<Policy>,
    pub(super) rule: Arc<SiteRule>,
    pub(super) host: Host,
    /// The login that the request is part of.
    pub(super) login: Option<Arc<LoginAttempt>>,
    /// The jar's record for the login rule, as the request found it. `None` under no such rule.
    session: Option<SessionRecord>,
    /// The request's Cookie header, under a login rule.
    pub(super) sent_cookies: Option<HeaderValue>,
    /// True if the response looks like a refusal, whose cookies would be for a session that is over.
    pub(super) is_refusal: bool,
    /// Whether it comes from a page elsewhere, to a listener that no profile or rule opens to those.
    is_foreign: bool,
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
            session: None,
            sent_cookies: None,
            is_refusal: false,
            is_foreign,
            rule,
            host,
        }
    }

    pub(crate) fn access(&self, now: Timestamp) -> Access<'_> {
        let access = Access {
            expires_from_date: self.rule.expires_from_date,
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

    /// Reads the jar's record for the login rule, if there is such a rule.
    pub(super) fn read_session(&mut self, jar: &Jar, now: Timestamp) {
        if let Some(login) = &self.rule.login {
            self.session = Some(SessionRecord::read(jar, &login.session_key, now));
        }
    }

    pub(super) fn session(&self) -> &SessionRecord {
        static EMPTY: LazyLock<SessionRecord> = LazyLock::new(SessionRecord::default);
        self.session.as_ref().unwrap_or_else(|| &EMPTY)
    }

    pub(super) fn tokens(&self, jar: &JarName, origin: &Origin) -> Tokens<'_> {
        let may_have_any = self.rule.has_tokens() && !self.is_cross_site() && self.takes_cookies();
        Tokens::new(&self.rule, self.session(), jar, may_have_any.then_some(origin))
    }

    /// Whether the response belongs to a session that a login has replaced, or is replacing.
    pub(super) fn is_late(&self, jar: &Jar, now: Timestamp) -> bool {
        let (Some(rule), Some(earlier), None) = (&self.rule.login, &self.session, &self.login)
        else {
            return false;
        };
        SessionRecord::read(jar, &rule.session_key, now).supersedes(earlier, self.is_refusal)
    }

    /// Whether storing `line` would undo what a login has done since the request was sent.
    fn would_undo_login(&self, jar: &Jar, line: &[u8], now: Timestamp) -> bool {
        if !self.is_late(jar, now) {
            return false;
        }
        if self.is_refusal {
            return true;
        }
        // Any other response may still set what the login has not changed.
        let name = split_pair(line).0;
        let sent = self.sent_cookies.as_ref().map_or(&[][..], HeaderValue::as_bytes);
        jar.iter().any(|cookie| {
            cookie.name() == name
                && self.host.domain_matches(cookie.domain().as_str())
                && pairs_in(sent).map(split_pair).all(|pair| pair != (name, cookie.value()))
        })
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
        verdicts.retain(|(cookie, _)| !is_session_entry(cookie));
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

    /// Stores one Set-Cookie line of the response. `origin_time` is what its Date header says.
    pub(crate) fn store(
        &self,
        jar: &mut Jar,
        line: &[u8],
        origin_time: Option<Timestamp>,
        now: Timestamp,
    ) -> Receipt {
        let mut access = Access { origin_time, ..self.access(now) };
        if self.would_undo_login(jar, line, now) {
            access.veto = Some(Reason::Superseded);
        }
        let receipt = jar.parse_and_store(line, &access, &self.policy.rules);
        if let Some((login, scope)) = self.login.as_ref().zip(receipt.scope.as_ref()) {
            login.note_set(&scope.domain, split_pair(line).0);
        }
        receipt
    }

    /// What storing `line` did, for people.
    pub(crate) fn verdicts(&self, line: &[u8], receipt: &Receipt) -> Vec<VerdictView> {
        let mut verdicts = VerdictView::all(split_pair(line).0, &self.host, receipt);
        // A line that is refused for its Domain has no scope, and would seem to be about the host.
        if receipt.scope.is_none()
            && let Some(domain) =
                domain_of_line(line, &self.access(Timestamp::EARLIEST), &self.policy.rules)
            && let Some(own) = verdicts.first_mut()
        {
            own.domain = String::from_utf8_lossy(domain).to_lowercase();
        }
        verdicts
    }

    /// What a person who has typed `line` should know of how it is stored.
    pub(crate) fn remarks(&self, line: &[u8], now: Timestamp) -> Vec<String> {
        remarks_on_line(line, &self.access(now), &self.policy.rules)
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
