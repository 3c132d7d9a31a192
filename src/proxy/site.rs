//! `[[site]]` rules: what is different for chosen hosts.

use std::sync::Arc;

use crate::upstream::HostPattern;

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
    pub(crate) fn new(rules: Vec<(Vec<HostPattern>, Arc<SiteRule>)>) -> Self {
        Self { rules, usual: Arc::default() }
    }

    /// The first match wins.
    pub(crate) fn rule_for(&self, host: &str) -> &Arc<SiteRule> {
        let found =
            self.rules.iter().find(|(hosts, _)| hosts.iter().any(|pattern| pattern.matches(host)));
        found.map_or(&self.usual, |(_, rule)| rule)
    }
}
