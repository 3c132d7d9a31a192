//! Rules that are valid, but can never match or never work.

use std::sync::Arc;

use super::login::Account;
use super::pattern::Address;
use super::site::{CookieUse, SiteRule, Sites};
use crate::upstream::is_loopback_name;

impl Sites {
    /// One sentence for each fault.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (index, rule) in self.rules().iter().enumerate() {
            let faults = shadows(rule, &self.rules()[..index])
                .chain(login_faults(rule))
                .chain(connect_to_fault(rule));
            warnings
                .extend(faults.map(|fault| format!("the [[site]] rule for {} {fault}", rule.name)));
        }
        warnings
    }
}

fn shadows(rule: &SiteRule, earlier: &[Arc<SiteRule>]) -> impl Iterator<Item = String> {
    rule.patterns.iter().filter_map(|pattern| {
        let first =
            earlier.iter().find(|rule| rule.patterns.iter().any(|it| it.covers(pattern)))?;
        Some(format!(
            "never matches {pattern}, since the rule for {} comes first. Swap them, or join them",
            first.name
        ))
    })
}

fn connect_to_fault(rule: &SiteRule) -> Option<String> {
    let server = rule.connect_to.as_ref()?;
    if server.has_tls || is_loopback_name(&server.host) {
        return None;
    }
    Some(format!("sends its cookies, the Secure ones too, to {} without TLS", server.host))
}

fn login_faults(rule: &SiteRule) -> Vec<String> {
    let Some(login) = &rule.login else { return Vec::new() };
    let home = login.home.as_ref().filter(|_| login.check.is_some() || !login.tokens.is_empty());
    let is_listed = |account: &Account| !account.jars.0.is_empty();
    let templates = login.steps().iter().flat_map(|step| step.templates());
    let has_statement =
        templates.flat_map(|template| template.texts()).any(|it| it.contains("{% end"));
    let faults = [
        (
            has_statement,
            "sends {% … %} as text in a step. A loop or an `if` goes into a named `value`",
        ),
        (rule.cookies == CookieUse::Off, "never logs in, since it has `cookies = \"off\"`"),
        (rule.untouched, "never logs in over HTTPS, since it has `intercept = false`"),
        (!login.accounts.iter().any(is_listed), "never logs in, since its `jars` is empty"),
        (
            login.refused.is_empty() && !login.watches_pages && !login.only_adds_tokens(),
            "never logs in, since nothing counts as a refusal",
        ),
        (
            home.is_some_and(|home| !rule.matches(Address::of_url(home))),
            "does not match its own `page`. Check the host, port, scheme and path of both",
        ),
    ];
    faults.into_iter().filter(|(is_there, _)| *is_there).map(|(_, fault)| fault.into()).collect()
}
