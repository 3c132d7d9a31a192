//! Adding what a browser has taught us to a rule with `browser = true`.

use std::sync::Arc;

use super::error::Problem;
use super::login::learnt_rule;
use super::names;
use crate::agent::check_secrets;
use crate::rules::{LoginRule, SiteRule, Token};

/// Returns `written` with the recipe in `text`. What the settings say comes first.
pub(super) fn add_recipe(written: &SiteRule, text: &str) -> Result<SiteRule, String> {
    with_recipe(written, text).map_err(|problem| problem.to_string())
}

fn with_recipe(site: &SiteRule, text: &str) -> Result<SiteRule, Problem> {
    let written = site.login.as_deref().ok_or("it has no login")?;
    let (learnt, adds_origin) =
        learnt_rule(text, written.home.as_ref().ok_or("it has no `page`")?)?;
    let mut rule =
        LoginRule { method: learnt.method, old_cookies: learnt.old_cookies, ..written.clone() };
    // The written rule's check is its `page`, unless it names one.
    if written.checks_page() {
        rule.check = learnt.check;
        rule.asks_for_html = learnt.asks_for_html;
        rule.watches_pages &= learnt.watches_pages;
    }
    rule.refused.extend(learnt.refused);
    rule.values.computed.extend(learnt.values.computed);
    for token in learnt.tokens {
        match rule.tokens.iter().position(|own| own.placement == token.placement) {
            // Its name in the steps is the learnt one.
            Some(index) if is_left_to_browser(&rule.tokens[index]) => rule.tokens[index] = token,
            Some(_) => {}
            None => rule.tokens.push(token),
        }
    }
    names::resolve(&mut rule)?;
    check_secrets(&rule)?;
    Ok(SiteRule {
        adds_origin: site.adds_origin || adds_origin,
        login: Some(Arc::new(rule)),
        ..site.clone()
    })
}

/// Whether the settings give a token's place, and no source.
fn is_left_to_browser(token: &Token) -> bool {
    matches!(token.source, crate::rules::TokenSource::Captured(None)) && token.before.is_none()
}
