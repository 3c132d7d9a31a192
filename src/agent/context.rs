//! One request, as the cookie rules see it.

use std::sync::Arc;

use http::header::COOKIE;
use http::{HeaderMap, Uri, request};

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

/// All about a request that decides which cookies it gets and which it may set. It does not change.
pub(crate) struct CookieContext {
    pub(super) policy: Arc<Policy>,
    pub(super) rule: Arc<SiteRule>,
    pub(super) host: Host,
    /// The login that the request is part of.
    pub(super) login: Option<Arc<LoginAttempt>>,
    /// True if the request comes from a [`Page::Foreign`].
    is_foreign: bool,
    uri: Uri,
    /// The path as text, if the one in `uri` has stand-ins for raw bytes.
    unescaped_path: Option<String>,
    is_secure: bool,
    class: RequestContext,
}

/// The value for a request's Cookie header.
pub(super) struct CookieHeader {
    pub text: Vec<u8>,
    /// How many of its cookies are the jar's. The client's own follow them.
    pub from_jar: usize,
}

/// One `NAME=VALUE` of a client's own Cookie header.
struct ClientPair<'a> {
    name: &'a [u8],
    text: &'a [u8],
}

/// A page of another origin that a request to a reverse listener comes from. It rides in the request's extensions.
#[derive(Clone, Copy)]
pub(crate) enum Page {
    /// The settings allow the page, so it counts as our own.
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
        let page = head.extensions.get::<Page>();
        let suffixes = &policy.rules.suffixes;
        let class = RequestContext::classify(&head.method, https, &host, &head.headers, suffixes);
        let class = match page {
            Some(Page::Foreign) => class.embedded(),
            Some(Page::Allowed) => class.overruled(),
            None if rule.ignore_same_site => class.overruled(),
            None => class,
        };
        let path = head.uri.path();
        Self {
            class,
            is_secure: https || policy.host_map.is_loopback(host.as_str()),
            uri: head.uri.clone(),
            unescaped_path: is_escaped(path).then(|| as_text(path).into()),
            policy: policy.clone(),
            login: None,
            is_foreign: matches!(page, Some(Page::Foreign)),
            rule,
            host,
        }
    }

    /// Returns the request in the cookie engine's terms.
    pub(crate) fn access(&self, now: Timestamp) -> Access<'_> {
        let path = self.unescaped_path.as_deref().unwrap_or(self.uri.path());
        let mut access = Access::new(&self.host, path, self.is_secure, now);
        access.expires_from_date = self.rule.expires_from_date;
        self.rule.cookies.narrow(self.class.apply(access))
    }

    pub(super) fn is_cross_site(&self) -> bool {
        self.class.cross_site
    }

    pub(super) fn takes_cookies(&self) -> bool {
        self.access(Timestamp::EARLIEST).veto.is_none()
    }

    /// Returns the tokens that the request may have. A request that may have no cookies, or that
    /// another site has caused, gets none.
    pub(super) fn tokens<'a>(
        &'a self,
        session: &'a SessionRecord,
        jar: &JarName,
        origin: &Origin,
    ) -> Tokens<'a> {
        let may_have_any = self.rule.has_tokens() && !self.is_cross_site() && self.takes_cookies();
        Tokens::new(&self.rule, session, jar, may_have_any.then_some(origin))
    }

    /// Describes how the request was classed, for events and `explain`.
    pub(crate) fn view(&self) -> ContextView {
        ContextView {
            secure: self.is_secure,
            cross_site: self.class.cross_site,
            cross_site_evidence: self.class.cross_site_evidence.name().map(Into::into),
            top_level: self.class.top_level,
            top_level_evidence: self.class.top_level_evidence.name().map(Into::into),
        }
    }

    /// Joins the jar's cookies for the request with those in the client's own `headers`.
    pub(super) fn cookie_header(
        &self,
        jar: &Jar,
        headers: &HeaderMap,
        now: Timestamp,
    ) -> CookieHeader {
        let mut stored = jar.retrieve(&self.access(now), &self.policy.rules);
        let mut client_pairs = self.client_pairs(headers);
        // Nothing is withheld from the usual request, which is spared the pass over its cookies.
        if !client_pairs.is_empty() || self.is_foreign || self.login.is_some() {
            stored.retain(|cookie| self.reason_to_withhold(cookie, &client_pairs).is_none());
        }
        client_pairs.retain(|pair| stored.iter().all(|cookie| cookie.name() != pair.name));

        let mut text = cookie_string(&stored);
        for pair in client_pairs {
            if !text.is_empty() {
                text.extend_from_slice(b"; ");
            }
            text.extend_from_slice(pair.text);
        }
        CookieHeader { text, from_jar: stored.len() }
    }

    /// Says why each cookie of the site is in the request's Cookie header, or is not.
    pub(crate) fn explain(
        &self,
        jar: &Jar,
        headers: &HeaderMap,
        now: Timestamp,
    ) -> Vec<VerdictView> {
        let client_pairs = self.client_pairs(headers);
        let mut verdicts = jar.explain(&self.access(now), &self.policy.rules);
        verdicts.retain(|(cookie, _)| !is_session_entry(cookie));
        for (cookie, verdict) in &mut verdicts {
            if verdict.outcome == Outcome::Sent
                && let Some(reason) = self.reason_to_withhold(cookie, &client_pairs)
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
        self.store_with(jar, line, &Access { origin_time, ..self.access(now) })
    }

    /// Stores one Set-Cookie line under `access`, which the caller has derived from this context's.
    pub(super) fn store_with(&self, jar: &mut Jar, line: &[u8], access: &Access) -> Receipt {
        let receipt = jar.parse_and_store(line, access, &self.policy.rules);
        if let Some(login) = &self.login
            && let Some(scope) = &receipt.scope
        {
            let (name, _) = split_pair(line);
            login.note_set(&scope.domain, name);
        }
        receipt
    }

    /// Describes what storing `line` did, for people.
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

    /// Returns what a person who has typed `line` should know of how it is stored.
    pub(crate) fn remarks(&self, line: &[u8], now: Timestamp) -> Vec<String> {
        remarks_on_line(line, &self.access(now), &self.policy.rules)
    }

    /// Reads the client's own cookies from all its Cookie headers, since HTTP/2 splits them.
    fn client_pairs<'a>(&self, headers: &'a HeaderMap) -> Vec<ClientPair<'a>> {
        let mut pairs = Vec::new();
        if self.policy.client_cookies == ClientCookies::Drop || self.rule.cookies == CookieUse::Off
        {
            return pairs;
        }
        for header in headers.get_all(COOKIE) {
            for text in pairs_in(header.as_bytes()) {
                let (name, _) = split_pair(text);
                pairs.push(ClientPair { name, text });
            }
        }
        pairs
    }

    /// Returns why a cookie that the engine would send stays behind, if it does.
    fn reason_to_withhold(&self, cookie: &Cookie, client_pairs: &[ClientPair]) -> Option<Reason> {
        let client_wins = self.policy.client_cookies == ClientCookies::ClientWins;
        if client_wins && client_pairs.iter().any(|pair| pair.name == cookie.name()) {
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
        match &self.login {
            Some(login) if login.leaves_out(cookie) => Some(Reason::BeforeLogin),
            _ => None,
        }
    }
}
