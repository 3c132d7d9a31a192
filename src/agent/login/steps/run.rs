//! Carrying out one step: its request, its conditions and its captures.

use std::time::SystemTime;

use http::Method;
use url::Url;

use super::browser::{Browsed, Browser, FormPolicy, Visitor};
use super::navigation::{LoadedPage, Navigator};
use super::request::{build, fill_fields};
use crate::agent::attempt::Availability;
use crate::agent::login::error::LoginError;
use crate::agent::login::outcome::SecretFate;
use crate::agent::page::find_cookie;
use crate::cookie::pairs_in;
use crate::rules::{Query, Source, Step};
use crate::store::SessionRecord;

/// Runs a step that does not browse. Returns the page that it ended on.
pub(in crate::agent::login) async fn run(
    navigator: &mut Navigator<'_>,
    step: &Step,
) -> Result<Option<LoadedPage>, LoginError> {
    let submission = build(navigator, step).await?;
    let mut pages = navigator.navigate(submission).await?;
    // The page that a login leads to may well be missing, so only the first status counts.
    let first = pages.first().ok_or(LoginError::BadUrl)?;
    let is_error = first.response.status().as_u16() >= 400;
    if step.success.is_empty() && is_error && !step.is_optional {
        return Err(outage_at(first).unwrap_or(LoginError::Status(first.response.status())));
    }
    if !meets_success(navigator, step, &pages).await {
        return Err(outage_at(first).unwrap_or(LoginError::NoSuccess(first.request.shown())));
    }
    capture_all(navigator, step, &pages).await?;
    Ok(pages.pop())
}

/// Runs a step that browses. With a `shortcut`, it starts there and not at the step's own URL.
pub(in crate::agent::login) async fn browse(
    navigator: &mut Navigator<'_>,
    step: &Step,
    shortcut: Option<Url>,
    policy: FormPolicy<'_>,
) -> Result<Browsed, LoginError> {
    let start = match &shortcut {
        Some(url) => navigator.request_to(url, Method::GET)?,
        None => build(navigator, step).await?,
    };
    let is_scout = policy.visitor == Visitor::Scout;
    let fields = fill_fields(navigator, &step.payload).await?;
    let browsed = Browser::new(navigator, policy, fields).log_in(start, shortcut.is_none()).await?;
    if is_scout {
        return Ok(browsed);
    }
    let pages = std::slice::from_ref(&browsed.landing);
    if !meets_success(navigator, step, pages).await {
        return Err(browsed
            .doubt
            .unwrap_or(LoginError::NoSuccess(browsed.landing.request.shown())));
    }
    capture_all(navigator, step, pages).await?;
    Ok(browsed)
}

/// Whether one of the step's pages meets its `success`. A step with none always succeeds here.
async fn meets_success(navigator: &mut Navigator<'_>, step: &Step, pages: &[LoadedPage]) -> bool {
    for page in pages {
        if page.view().meets_any(&step.success).await {
            navigator.trace.note("That is the step's `success`.");
            // The rule's word overrules a status that looked like a refusal.
            if matches!(navigator.secret, SecretFate::Refused | SecretFate::Unanswered) {
                navigator.secret = SecretFate::Sent;
            }
            return true;
        }
    }
    step.success.is_empty()
}

async fn capture_all(
    navigator: &mut Navigator<'_>,
    step: &Step,
    pages: &[LoadedPage],
) -> Result<(), LoginError> {
    let rule = navigator.rule();
    for (name, query) in &step.captures {
        let Some(value) = capture(navigator, query, pages).await? else {
            return Err(why_not_captured(name, pages).await);
        };
        navigator.trace.hide(&value);
        navigator.trace.note(format!("Captured `{name}`, of {} bytes.", value.len()));
        if rule.tokens.iter().any(|token| token.name == *name) {
            let token = (name.clone(), value.clone());
            let keep = move |record: &mut SessionRecord| record.tokens.extend([token.clone()]);
            navigator.fetcher.jar.edit_session(&rule.session_key, keep).await?;
        }
        navigator.variables.captured.insert(name.clone(), value);
    }
    Ok(())
}

/// Takes the value from the last page that has it. A cookie may also have been in the jar all along.
async fn capture(
    navigator: &Navigator<'_>,
    query: &Query,
    pages: &[LoadedPage],
) -> Result<Option<String>, LoginError> {
    for page in pages.iter().rev() {
        if let Some(value) = page.view().find(query).await {
            return Ok(Some(value));
        }
    }
    let (Source::Cookie(_), Some(page)) = (&query.source, pages.last()) else { return Ok(None) };
    let header = navigator.fetcher.current_credentials(&page.request).await?.cookie_header;
    let found = find_cookie(query, pairs_in(&header));
    Ok(found.map(|(_, value)| String::from_utf8_lossy(&value).into()))
}

async fn why_not_captured(name: &str, pages: &[LoadedPage]) -> LoginError {
    for page in pages {
        if let Some(limit) = page.cut_by.or(page.view().outline(None).await.cut_by) {
            return LoginError::TooLarge(page.request.shown(), limit);
        }
    }
    let place = pages.first().map(|page| page.request.shown()).unwrap_or_default();
    LoginError::NotCaptured(name.into(), place)
}

fn outage_at(page: &LoadedPage) -> Option<LoginError> {
    let status = page.response.status();
    let availability = Availability::of(status, page.response.headers(), SystemTime::now().into());
    availability.is_outage.then_some(LoginError::Outage(status, availability.retry_after))
}
