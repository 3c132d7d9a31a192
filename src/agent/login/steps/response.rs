//! What a step makes of its response: whether it is a success, and the values that it captures.

use super::navigation::{LoadedPage, Navigator};
use crate::agent::attempt::Availability;
use crate::agent::login::error::LoginError;
use crate::agent::login::now;
use crate::agent::login::outcome::SecretFate;
use crate::agent::page::{find_cookie, json_keys_of};
use crate::cookie::pairs_in;
use crate::rules::{Condition, Query, Source, Step};

/// A longer value is not quoted in an error. A short one is a code or a word, and no token.
const MAX_QUOTED: usize = 24;
/// How many keys of a JSON response are named in an error.
const MAX_KEYS: usize = 8;

/// Succeeds if one of the step's `pages` meets its `success`. With none, the first page's status
/// decides, since the page that a login leads to may well be missing.
pub(super) async fn require_success(
    navigator: &mut Navigator<'_>,
    step: &Step,
    pages: &[LoadedPage],
) -> Result<(), LoginError> {
    let first = pages.first().ok_or(LoginError::BadUrl)?;
    for page in pages {
        if page.view().meets_any(&step.busy).await {
            // An origin with no room for a session has not judged the secret.
            if step.sends_secret || step.browses {
                navigator.secret = SecretFate::Unanswered;
            }
            return Err(LoginError::NoRoom);
        }
    }
    for page in pages {
        if page.view().meets_any(&step.success).await {
            navigator.trace.note("That is the step's `success`.");
            // The rule's word overrules a status that looked like a refusal.
            if matches!(navigator.secret, SecretFate::Refused | SecretFate::Unanswered) {
                navigator.secret = SecretFate::Sent;
            }
            return Ok(());
        }
    }

    let status = first.response.status();
    if step.success.is_empty() && (status.as_u16() < 400 || step.is_optional || step.browses) {
        return Ok(());
    }
    let availability = Availability::of(status, first.response.headers(), now());
    if availability.is_outage {
        return Err(LoginError::Outage(status, availability.retry_after));
    }
    if step.success.is_empty() {
        return Err(LoginError::Status(status));
    }
    let expected: Vec<_> = step.success.iter().map(Condition::to_string).collect();
    Err(LoginError::NoSuccess {
        place: first.request.shown(),
        expected: expected.join(", or "),
        actual: describe(navigator, first, &step.success).await,
    })
}

/// Returns the name and the value of each of the step's captures.
pub(super) async fn capture_all(
    navigator: &Navigator<'_>,
    step: &Step,
    pages: &[LoadedPage],
) -> Result<Vec<(String, String)>, LoginError> {
    let mut captured = Vec::new();
    for (name, query) in &step.captures {
        let Some(value) = capture(navigator, query, pages).await? else {
            return Err(why_not_captured(navigator, name, query, pages).await);
        };
        navigator.trace.hide(&value);
        navigator.trace.note(format!("Captured `{name}`, of {} bytes.", value.len()));
        captured.push((name.clone(), value));
    }
    Ok(captured)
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

/// Returns the error for the capture `name`, which none of `pages` has.
async fn why_not_captured(
    navigator: &Navigator<'_>,
    name: &str,
    query: &Query,
    pages: &[LoadedPage],
) -> LoginError {
    for page in pages {
        if let Some(limit) = page.cut_by.or(page.view().outline(None).await.cut_by) {
            return LoginError::TooLarge(page.request.shown(), limit);
        }
    }
    let Some(first) = pages.first() else { return LoginError::BadUrl };
    LoginError::NotCaptured {
        name: name.into(),
        place: first.request.shown(),
        expected: query.to_string(),
        actual: describe(navigator, first, &[]).await,
    }
}

/// Says what a response was, in words that may go into a log. It gives the values that `conditions`
/// compare, where they are short.
async fn describe(
    navigator: &Navigator<'_>,
    page: &LoadedPage,
    conditions: &[Condition],
) -> String {
    let response = page.view();
    let mut text = format!("a {} of {} bytes", response.status.as_u16(), response.body.len());
    let password = navigator.values.clone().get("password").await.ok();
    let may_quote = |value: &str| {
        value.len() <= MAX_QUOTED
            && password.as_ref().is_none_or(|secret| !value.contains(secret.as_str()))
    };
    for condition in conditions.iter().filter(|condition| condition.compares_value()) {
        if let Some(query) = &condition.query
            && let Some(value) = response.find(query).await
            && may_quote(&value)
        {
            return format!("{text}, in which {query} is {value:?}");
        }
    }
    let mut keys = json_keys_of(&response.body);
    keys.retain(|key| may_quote(key));
    keys.truncate(MAX_KEYS);
    if !keys.is_empty() {
        text += &format!(", which is JSON with the keys {keys:?}");
    }
    text
}
