//! Adding what a browser has taught us to a rule with `browser = true`.

use std::sync::Arc;

use super::error::Problem;
use super::login::{LearntRule, learnt_rule};
use super::names;
use crate::agent::check_secrets;
use crate::rules::{LoginRule, SiteRule, Token, TokenSource};

/// Returns the `written` rule with the learnt recipe in `text` added. Where the two differ, the written
/// rule wins.
pub(super) fn add_recipe(written: &SiteRule, text: &str) -> Result<SiteRule, String> {
    with_recipe(written, text).map_err(|problem| problem.to_string())
}

fn with_recipe(site: &SiteRule, text: &str) -> Result<SiteRule, Problem> {
    let written = site.login.as_deref().ok_or("it has no login")?;
    let page = written.home.as_ref().ok_or("it has no `page`")?;
    let LearntRule { login: learnt, adds_origin } = learnt_rule(text, page)?;
    let mut rule =
        LoginRule { method: learnt.method, old_cookies: learnt.old_cookies, ..written.clone() };
    // A rule that names no check has a GET of `page` as its default, which the learnt check replaces.
    if written.checks_page() {
        rule.check = learnt.check;
        rule.asks_for_html = learnt.asks_for_html;
        rule.watches_pages &= learnt.watches_pages;
    }
    rule.refused.extend(learnt.refused);
    rule.values.computed.extend(learnt.values.computed);
    for token in learnt.tokens {
        match rule.tokens.iter().position(|own| own.placement == token.placement) {
            // The whole token is replaced, since the learnt steps know it by its learnt name.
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

/// True if the settings say where the token goes, but not where it comes from.
fn is_left_to_browser(token: &Token) -> bool {
    matches!(token.source, TokenSource::Captured(None)) && token.before.is_none()
}
