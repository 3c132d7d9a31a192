//! Carrying out one step: its request, its conditions and its captures.

use http::header::SET_COOKIE;
use http::{HeaderMap, HeaderValue, Method};
use tokio::time::Instant;
use url::Url;

use super::browser::{Browsed, FormLogin, FormPolicy, Visitor};
use super::navigation::{LoadedPage, Navigator};
use super::request::{build, fill_fields};
use super::response::{capture_all, require_success};
use crate::agent::login::error::LoginError;
use crate::agent::values::ValueError;
use crate::rules::{Escape, Step};
use crate::store::SessionRecord;

/// Runs a step that does not browse. Returns the page that it ended on.
pub(in crate::agent::login) async fn run(
    navigator: &mut Navigator<'_>,
    step: &Step,
) -> Result<Option<LoadedPage>, LoginError> {
    let mut submission = build(navigator, step).await?;
    let lasting = &navigator.rule().values.lasting;
    submission.lasting_captures = step.captures.clone();
    submission.lasting_captures.retain(|(name, _)| lasting.contains_key(name));
    let mut pages = navigator.navigate(submission).await?;
    require_success(navigator, step, &pages).await?;
    apply_response(navigator, step, &pages).await?;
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
    // The origin will refuse the step's own URL, and save that request in place of any saved write.
    if shortcut.is_none() {
        navigator.displaced_at = Some(Instant::now());
    }
    let mut browsed = FormLogin::new(navigator, policy, fields).log_in(start).await?;
    if is_scout {
        return Ok(browsed);
    }
    let pages = std::slice::from_ref(&browsed.landing);
    match require_success(navigator, step, pages).await {
        Ok(()) => {}
        Err(error @ LoginError::NoRoom) => return Err(error),
        // What browsing has noticed says more than a `success` that was not met.
        Err(error) => return Err(browsed.doubt.take().unwrap_or(error)),
    }
    navigator.store_lasting_values(&step.captures, &browsed.landing.view()).await;
    apply_response(navigator, step, pages).await?;
    Ok(browsed)
}

/// Stores the tokens, and the session's values that a login has by now, so that the requests of its
/// later steps get their tokens too.
pub(in crate::agent::login) async fn store_session_values(
    navigator: &mut Navigator<'_>,
    captured: Vec<(String, String)>,
) -> Result<(), LoginError> {
    let rule = navigator.rule();
    let mut values = captured;
    values.retain(|(name, _)| rule.tokens.iter().any(|token| token.name == *name));
    if navigator.values.is_login {
        for name in &rule.values.of_session {
            // A token that is good once must not come back into the jar after its use.
            if rule.tokens.iter().any(|token| token.name == *name) {
                continue;
            }
            match navigator.values.get(name).await {
                Ok(value) => values.push((name.clone(), value)),
                Err(ValueError::Missing(_)) => {}
                Err(error) => return Err(error.into()),
            }
        }
        navigator.hide_used_secrets();
    }
    if values.is_empty() {
        return Ok(());
    }
    let save = move |record: &mut SessionRecord| record.tokens.extend(values.clone());
    Ok(navigator.fetcher.jar.edit_session(&rule.session_key, save).await?)
}

/// Makes the step's captures, and sets its cookies.
async fn apply_response(
    navigator: &mut Navigator<'_>,
    step: &Step,
    pages: &[LoadedPage],
) -> Result<(), LoginError> {
    let captured = capture_all(navigator, step, pages).await?;
    for (name, value) in &captured {
        navigator.values.set(name, value.clone());
    }
    store_session_values(navigator, captured).await?;

    let mut lines = HeaderMap::new();
    for (name, template) in &step.new_cookies {
        let value = navigator.fill(template, Escape::None).await?;
        // A semicolon would let the origin's value give the cookie attributes.
        if value.contains(';') {
            return Err(LoginError::BadCookie(name.clone()));
        }
        let line = HeaderValue::try_from(format!("{name}={value}; Path=/"))
            .map_err(|_| LoginError::BadCookie(name.clone()))?;
        lines.append(SET_COOKIE, line);
        navigator.trace.note(format!("The step sets the cookie {name}."));
    }
    if let Some(page) = pages.first() {
        navigator.fetcher.set_cookies(&page.request, lines).await?;
    }
    Ok(())
}
