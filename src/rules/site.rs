//! `[[site]]` rules: what is different for chosen hosts.

use std::sync::Arc;

use super::login::{Account, LoginRule};
use super::pattern::{Address, JarPatterns, SitePattern};
use super::token::Token;
use crate::cookie::Host;
use crate::store::JarName;
use crate::upstream::{ConnectTo, Origin, SiteRoute};

#[derive(Clone, Default)]
pub(crate) struct Sites {
    rules: Vec<Arc<SiteRule>>,
    /// The rule for a host that no other matches.
    usual: Arc<SiteRule>,
}

#[derive(Clone, Default)]
pub(crate) struct SiteRule {
    pub patterns: Vec<SitePattern>,
    /// The patterns, as people read them. This is empty for the usual rule.
    pub name: Arc<str>,
    pub cookies: CookieUse,
    /// Whether every request counts as same-site.
    pub ignore_same_site: bool,
    pub expires_from_date: bool,
    /// Whether tunnels are relayed, not intercepted.
    pub untouched: bool,
    pub route: SiteRoute,
    /// Who may use the client certificate and the login.
    pub jars: JarPatterns,
    /// A token for every jar, and every origin that the rule matches.
    pub csrf: Option<Token>,
    /// Whether an unsafe request that has no Origin or no Referer gets the origin's own.
    pub adds_origin: bool,
    pub login: Option<Arc<LoginRule>>,
    /// Whether a jar's requests take turns.
    pub one_at_a_time: bool,
    /// `None` leaves redirects to the client.
    pub max_redirects: Option<usize>,
    /// The largest body to keep, if a request may have to be repeated.
    pub max_replay: usize,
}

/// The user controls of rfc6265bis-22 §7.3.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum CookieUse {
    #[default]
    On,
    Session,
    Off,
}

impl Sites {
    pub(crate) fn have_logout(&self) -> bool {
        let mut logins = self.rules.iter().filter_map(|site| site.login.as_ref());
        logins.any(|login| !login.logout.is_empty())
    }

    pub(crate) fn new(rules: Vec<SiteRule>) -> Self {
        Self { rules: rules.into_iter().map(Arc::new).collect(), usual: Arc::default() }
    }

    /// Returns the first rule that matches, or else the usual rule.
    pub(crate) fn rule_for(&self, address: Address) -> &Arc<SiteRule> {
        self.rules.iter().find(|rule| rule.matches(address)).unwrap_or(&self.usual)
    }

    pub(crate) fn rules(&self) -> &[Arc<SiteRule>] {
        &self.rules
    }

    /// Returns a server that some of `host`'s traffic goes to, for a caller that knows no port.
    pub(crate) fn connect_to_on_any_port(&self, host: &Host) -> Option<Arc<ConnectTo>> {
        for rule in &self.rules {
            if let Some(server) = &rule.route.connect_to
                && rule.patterns.iter().any(|pattern| pattern.host.matches(host.as_str()))
            {
                return Some(server.clone());
            }
        }
        None
    }

    /// Returns every account of every login rule.
    pub(crate) fn accounts(&self) -> Vec<(&SiteRule, &LoginRule, &Account)> {
        let mut accounts = Vec::new();
        for site in &self.rules {
            let Some(login) = site.login.as_deref() else { continue };
            accounts.extend(login.accounts.iter().map(|account| (&**site, login, account)));
        }
        accounts
    }

    /// Puts `new` in the place of `old`, which is one of these rules.
    pub(crate) fn replace(&mut self, old: &SiteRule, new: Arc<SiteRule>) {
        if let Some(place) = self.rules.iter_mut().find(|rule| std::ptr::eq(&***rule, old)) {
            *place = new;
        }
    }

    pub(crate) fn put_first(&mut self, rule: SiteRule) {
        self.rules.insert(0, Arc::new(rule));
    }
}

impl SiteRule {
    pub(crate) const MAX_REPLAY: usize = 1 << 20;

    pub(crate) fn name_of(patterns: &[SitePattern]) -> Arc<str> {
        patterns.iter().map(SitePattern::to_string).collect::<Vec<_>>().join(",").into()
    }

    pub(crate) fn matches(&self, address: Address) -> bool {
        self.patterns.iter().any(|pattern| pattern.matches(address))
    }

    /// Returns the login rule and the account, if `jar` has an account under it.
    pub(crate) fn account_for(&self, jar: &JarName) -> Option<(&LoginRule, &Account)> {
        let login = self.login.as_deref()?;
        Some((login, login.account_for(jar)?))
    }

    /// Whether `origin` is the login's host on a port or scheme that the rule says nothing of. That
    /// may be another application, whose refusals say nothing about the account.
    pub(crate) fn is_beside_login(&self, origin: &Origin) -> bool {
        let Some(login) = &self.login else { return false };
        let Some(home) = &login.home else { return false };
        let url = origin.url();
        let is_named = home.origin().ascii_serialization() == url
            || self.patterns.iter().any(|pattern| pattern.port == Some(origin.port))
            || login.tokens.iter().any(|token| token.placement.origin.as_ref() == Some(&url));
        home.host_str() == Some(&origin.host) && !is_named
    }

    /// Whether requests may get more from us than their cookies.
    pub(crate) fn has_tokens(&self) -> bool {
        self.login.is_some() || self.csrf.is_some() || self.adds_origin
    }

    /// Whether a request may have to be sent again, after a login or a redirect.
    pub(crate) fn may_repeat(&self) -> bool {
        self.login.is_some() || self.max_redirects.is_some()
    }
}
