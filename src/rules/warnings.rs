//! Rules that are valid, but can never match or never work.

use std::sync::Arc;

use super::login::LoginRule;
use super::pattern::{Address, SitePattern};
use super::site::{CookieUse, SiteRule, Sites};
use super::step::Step;
use super::template::Template;
use crate::upstream::is_loopback_name;

impl Sites {
    /// Returns one sentence for each fault in the rules.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for (index, rule) in self.rules().iter().enumerate() {
            let mut faults = shadowed_patterns(rule, &self.rules()[..index]);
            faults.extend(login_faults(rule).into_iter().map(String::from));
            faults.extend(connect_to_fault(rule));
            for fault in faults {
                warnings.push(format!("the [[site]] rule for {} {fault}", rule.name));
            }
        }
        warnings
    }
}

/// Returns a fault for each pattern of `rule` whose requests all go to one of the `earlier` rules.
fn shadowed_patterns(rule: &SiteRule, earlier: &[Arc<SiteRule>]) -> Vec<String> {
    let mut faults = Vec::new();
    for pattern in &rule.patterns {
        if let Some(first) = earlier.iter().find(|other| covers(other, pattern)) {
            faults.push(format!(
                "never matches {pattern}, since the rule for {} comes first. Swap them, or join them",
                first.name
            ));
        }
    }
    faults
}

fn covers(rule: &SiteRule, pattern: &SitePattern) -> bool {
    rule.patterns.iter().any(|own| own.covers(pattern))
}

fn connect_to_fault(rule: &SiteRule) -> Option<String> {
    let server = rule.route.connect_to.as_ref()?;
    if server.has_tls || is_loopback_name(&server.host) {
        return None;
    }
    Some(format!("sends its cookies, the Secure ones too, to {} without TLS", server.host))
}

fn login_faults(rule: &SiteRule) -> Vec<&'static str> {
    let Some(login) = &rule.login else { return Vec::new() };
    let mut faults = Vec::new();
    if has_statement_in_step(login) {
        faults.push("sends {% … %} as text in a step. A loop or an `if` goes into a named `value`");
    }
    if rule.cookies == CookieUse::Off {
        faults.push("never logs in, since it has `cookies = \"off\"`");
    }
    if rule.untouched {
        faults.push("never logs in over HTTPS, since it has `intercept = false`");
    }
    if login.accounts.iter().all(|account| account.jars.0.is_empty()) {
        faults.push("never logs in, since its `jars` is empty");
    }
    if login.refused.is_empty() && !login.watches_pages && !login.only_adds_tokens() {
        faults.push("never logs in, since nothing counts as a refusal");
    }
    // The check and the tokens go to the home. Without them, the home may well be another site.
    if let Some(home) = &login.home
        && (login.check.is_some() || !login.tokens.is_empty())
        && !rule.matches(Address::of_url(home))
    {
        faults.push("does not match its own `page`. Check the host, port, scheme and path of both");
    }
    faults
}

/// True if a step's text has the end of a Jinja block, such as `{% endfor %}`, which a step does not run.
fn has_statement_in_step(login: &LoginRule) -> bool {
    let templates = login.steps().iter().flat_map(Step::templates);
    templates.flat_map(Template::texts).any(|text| text.contains("{% end"))
}
