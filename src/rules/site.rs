//! `[[site]]` rules: what is different for chosen hosts.

use std::sync::Arc;

use http::HeaderName;

use super::login::LoginRule;
use crate::store::JarName;
use crate::tls::Connector;
use crate::upstream::{ConnectionLimits, HostPattern, Origin, Scheme};

#[derive(Default)]
pub(crate) struct Sites {
    rules: Vec<(Vec<HostPattern>, Arc<SiteRule>)>,
    /// For a host that no rule matches.
    usual: Arc<SiteRule>,
}

#[derive(Default)]
pub(crate) struct SiteRule {
    pub cookies: CookieUse,
    /// Whether every request counts as same-site.
    pub ignore_same_site: bool,
    pub expires_from_date: bool,
    /// Whether tunnels are relayed, not intercepted.
    pub untouched: bool,
    pub tls: SiteTls,
    pub limits: ConnectionLimits,
    /// Who may use the client certificate and the login.
    pub jars: JarPatterns,
    pub csrf: Option<Csrf>,
    pub login: Option<LoginRule>,
    /// `None` leaves redirects to the client.
    pub max_redirects: Option<usize>,
    /// The largest body to keep, if a request may have to be repeated.
    pub max_replay: usize,
}

#[derive(Default)]
pub(crate) struct SiteTls {
    pub anonymous: Option<Connector>,
    /// With the client certificate.
    pub identified: Option<Connector>,
    pub insecure: bool,
}

/// A CSRF cookie to copy into a header.
pub(crate) struct Csrf {
    pub cookie: String,
    pub header: HeaderName,
    pub decode: bool,
    /// Whether an unsafe request that has no Origin or no Referer gets the origin's own.
    pub origin: bool,
}

/// Names of jars, in which `*` stands for any text.
#[derive(Default)]
pub(crate) struct JarPatterns(pub Vec<String>);

/// The user controls of rfc6265bis-22 §7.3.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum CookieUse {
    #[default]
    On,
    Session,
    Off,
}

impl Sites {
    pub(crate) fn new(rules: Vec<(Vec<HostPattern>, SiteRule)>) -> Self {
        let rules = rules.into_iter().map(|(hosts, rule)| (hosts, Arc::new(rule))).collect();
        Self { rules, usual: Arc::default() }
    }

    /// The first match wins.
    pub(crate) fn rule_for(&self, host: &str) -> &Arc<SiteRule> {
        let found =
            self.rules.iter().find(|(hosts, _)| hosts.iter().any(|pattern| pattern.matches(host)));
        found.map_or(&self.usual, |(_, rule)| rule)
    }
}

impl SiteRule {
    pub(crate) fn may_repeat(&self) -> bool {
        self.login.is_some() || self.max_redirects.is_some()
    }

    /// Sets how `jar` connects to the origin.
    pub(crate) fn apply(&self, origin: &mut Origin, jar: &JarName) {
        origin.limits = self.limits;
        if origin.scheme == Scheme::Https {
            let identified = self.tls.identified.as_ref().filter(|_| self.jars.includes(jar));
            origin.tls = identified.or(self.tls.anonymous.as_ref()).cloned();
            // It will prove nothing, so its cookies go only where its name leads.
            origin.address.take_if(|_| self.tls.insecure);
        }
    }
}

impl JarPatterns {
    pub(crate) fn includes(&self, jar: &JarName) -> bool {
        let matches = |pattern: &String| {
            let mut parts = pattern.split('*');
            let rest = jar.as_str().strip_prefix(parts.next()?)?;
            let Some(last) = parts.next_back() else { return Some(rest.is_empty()) };
            let rest = parts.try_fold(rest, |rest, part| Some(rest.split_once(part)?.1))?;
            Some(rest.ends_with(last))
        };
        self.0.iter().any(|pattern| matches(pattern) == Some(true))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_any_text_and_all_else_for_itself() {
        let jars = ["a", "ab", "a/b", "aba", "b"].map(|name| name.parse().unwrap());
        for (pattern, expected) in [
            ("a", "10000"),
            ("*", "11111"),
            ("a/*", "00100"),
            ("a*a", "00010"),
            ("*b*", "01111"),
            ("?", "00000"),
        ] {
            let patterns = JarPatterns(vec![pattern.into()]);
            assert_eq!(
                jars.each_ref().map(|jar| u8::from(patterns.includes(jar)).to_string()).concat(),
                expected,
                "{pattern}"
            );
        }
    }
}
