//! Carrying out one step: its request, its conditions and its captures.

use std::convert::identity;

use http::{HeaderValue, Method};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use url::Url;

use super::browser::{Browser, Findings};
use super::error::LoginError;
use super::navigation::{LoadedPage, Navigator, Submission};
use super::variables::CREDENTIALS;
use crate::agent::page::find_cookie;
use crate::agent::tokens::{URLENCODED, urlencoded};
use crate::cookie::pairs_in;
use crate::rules::{Part, Payload, Query, Source, Step, Template};

/// Returns what browsing found out, if the step does that.
pub(super) async fn run(
    navigator: &mut Navigator<'_>,
    step: &Step,
) -> Result<Option<Findings>, LoginError> {
    let submission = build(navigator, step).await?;
    let (pages, findings) = if step.browses {
        let fields = fill_fields(navigator, &step.payload).await?;
        let (page, findings) = Browser::new(navigator, fields).log_in(submission).await?;
        (vec![page], Some(findings))
    } else {
        navigator.has_sent_credentials |= !step.is_optional
            && (!submission.body.is_empty()
                || step.templates().iter().any(|it| it.constant().is_none() && !it.0.is_empty()));
        (navigator.navigate(submission).await?, None)
    };
    let first = pages.first().ok_or(LoginError::BadUrl)?;
    if !step.success.is_empty() {
        let mut is_met = false;
        for page in &pages {
            is_met |= page.answer().meets_any(&step.success).await;
        }
        if !is_met {
            return Err(findings
                .and_then(|it| it.doubt)
                .unwrap_or(LoginError::NoSuccess(first.request.shown())));
        }
        navigator.trace.note("That is the step's `success`.");
    } else if first.response.status().as_u16() >= 400 && !step.is_optional && !step.browses {
        // The page that a login leads to may well be missing, so only the first counts.
        return Err(LoginError::Status(first.response.status()));
    }
    for (name, query) in &step.captures {
        let value = capture(navigator, query, &pages).await?;
        let value =
            value.ok_or_else(|| LoginError::NotCaptured(name.clone(), first.request.shown()))?;
        navigator.trace.hide(&value);
        navigator.trace.note(format!("Captured `{name}`, of {} bytes.", value.len()));
        let rule = navigator.rule();
        if rule.tokens.iter().any(|token| token.name == *name) {
            navigator
                .fetcher
                .jar
                .set_tokens(&rule.scope, vec![(name.clone(), value.clone())])
                .await?;
        }
        navigator.variables.captured.insert(name.clone(), value);
    }
    Ok(findings)
}

/// From the last page that has it. A cookie may also have been in the jar all along.
async fn capture(
    navigator: &Navigator<'_>,
    query: &Query,
    pages: &[LoadedPage],
) -> Result<Option<String>, LoginError> {
    for page in pages.iter().rev() {
        if let Some(value) = page.answer().find(query).await {
            return Ok(Some(value));
        }
    }
    let Some(page) = pages.last().filter(|_| matches!(query.source, Source::Cookie(_))) else {
        return Ok(None);
    };
    let (_, header) = navigator.fetcher.foresee(&page.request).await?;
    Ok(find_cookie(query, pairs_in(&header))
        .map(|(_, value)| String::from_utf8_lossy(&value).into()))
}

pub(super) async fn build(
    navigator: &mut Navigator<'_>,
    step: &Step,
) -> Result<Submission, LoginError> {
    // A variable that starts the URL is a URL itself.
    let is_whole = matches!(step.url.0[..], [Part::Variable(_)]);
    let escape = if is_whole {
        identity
    } else {
        |text: String| utf8_percent_encode(&text, NON_ALPHANUMERIC).to_string()
    };
    let target = navigator.variables.fill(&step.url, escape, &mut navigator.trace).await?;
    let mut url = Url::options()
        .base_url(navigator.rule().home.as_ref())
        .parse(&target)
        .map_err(|_| LoginError::BadUrl)?;
    let has_credentials = step
        .templates()
        .iter()
        .flat_map(Template::variables)
        .any(|name| CREDENTIALS.contains(&name));
    // The settings may send their own secret anywhere, but an answer may not say where.
    let is_led = step.url.variables().any(|name| name != "page")
        && step.templates().iter().any(Template::has_secret);
    if (has_credentials || is_led) && !navigator.may_have_credentials(&url) {
        return Err(LoginError::ForeignOrigin(url.origin().ascii_serialization()));
    }

    let (kind, body) = match &step.payload {
        Payload::Json(value, read) => (
            Some("application/json"),
            fill_json(navigator, value.clone(), *read).await?.to_string(),
        ),
        Payload::Form(_) if !step.browses => {
            let fields = fill_fields(navigator, &step.payload).await?;
            if step.method == Method::GET {
                url.query_pairs_mut().extend_pairs(fields);
                (None, String::new())
            } else {
                let entries: Vec<_> =
                    fields.into_iter().map(|(name, value)| (name.into(), value.into())).collect();
                (Some(URLENCODED), urlencoded(&entries))
            }
        }
        _ => (None, String::new()),
    };
    let mut submission = navigator.request_to(&url, step.method.clone())?;
    // The settings name this URL.
    submission.request.origin.may_loop_back |= step.url.constant().is_some();
    submission.request.has_secret_path = has_secret_path(&step.url);
    submission.set_body(kind, body.into());
    for (name, value) in &step.headers {
        let value = navigator.variables.fill(value, identity, &mut navigator.trace).await?;
        let mut value =
            HeaderValue::try_from(value).map_err(|_| LoginError::BadHeader(name.clone()))?;
        value.set_sensitive(true);
        submission.request.head.headers.insert(name, value);
        submission.private.push(name.clone());
    }
    Ok(submission)
}

fn has_secret_path(url: &Template) -> bool {
    for part in &url.0 {
        match part {
            Part::Variable(name) if name == "password" || name == "totp" => return true,
            Part::Variable(_) => {}
            Part::Text(text) => match text.split_once('?') {
                Some((path, _)) => return path.contains("${"),
                None if text.contains("${") => return true,
                None => {}
            },
        }
    }
    false
}

async fn fill_fields(
    navigator: &mut Navigator<'_>,
    payload: &Payload,
) -> Result<Vec<(String, String)>, LoginError> {
    let mut fields = Vec::new();
    for (name, value) in payload.fields() {
        fields
            .push((name, navigator.variables.fill(&value, identity, &mut navigator.trace).await?));
    }
    Ok(fields)
}

async fn fill_json(
    navigator: &mut Navigator<'_>,
    mut root: Value,
    read: fn(&str) -> Template,
) -> Result<Value, LoginError> {
    let mut open = vec![&mut root];
    while let Some(value) = open.pop() {
        match value {
            Value::String(text) => {
                *text =
                    navigator.variables.fill(&read(text), identity, &mut navigator.trace).await?
            }
            Value::Array(items) => open.extend(items),
            Value::Object(members) => open.extend(members.values_mut()),
            _ => {}
        }
    }
    Ok(root)
}
