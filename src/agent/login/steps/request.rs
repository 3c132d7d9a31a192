//! Making a step's request from its templates.

use std::convert::identity;

use http::{HeaderValue, Method};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use url::Url;

use super::navigation::{Navigator, Secrecy, Submission};
use super::variables::CREDENTIALS;
use crate::agent::login::error::LoginError;
use crate::agent::page::{URLENCODED, is_about_password, is_about_user, urlencoded};
use crate::rules::{Part, Payload, Step, Template};

/// A shorter constant is masked only if its field's name says that it is a password.
const MIN_MASKED_CONSTANT: usize = 4;

pub(in crate::agent::login) async fn build(
    navigator: &mut Navigator<'_>,
    step: &Step,
) -> Result<Submission, LoginError> {
    let mut url = url_of(navigator, step).await?;
    let templates = step.templates();
    let has_credentials =
        templates.iter().flat_map(Template::variables).any(|name| CREDENTIALS.contains(&name));
    // The settings may send their own secret anywhere, but a response may not say where.
    let is_led = step.url.variables().any(|name| name != "page")
        && templates.iter().any(Template::has_secret);
    if has_credentials || is_led {
        navigator.guard(&url, &url)?;
    }

    let mut content_type = None;
    let mut body = String::new();
    match &step.payload {
        Payload::Json(value, read) => {
            content_type = Some("application/json");
            body = fill_json(navigator, value.clone(), *read).await?.to_string();
        }
        Payload::Form(_) if !step.browses && step.method == Method::GET => {
            let fields = fill_fields(navigator, &step.payload).await?;
            url.query_pairs_mut().extend_pairs(fields);
        }
        Payload::Form(_) if !step.browses => {
            let fields = fill_fields(navigator, &step.payload).await?.into_iter();
            let entries: Vec<_> = fields.map(|(name, value)| (name.into(), value.into())).collect();
            content_type = Some(URLENCODED);
            body = urlencoded(&entries);
        }
        _ => {}
    }
    let mut submission = navigator.request_to(&url, step.method.clone())?;
    // The settings name this URL, so it may be on our own loopback.
    submission.request.origin.may_loop_back |= step.url.constant().is_some();
    submission.request.has_secret_path = has_secret_path(&step.url);
    submission.set_body(content_type, body.into());
    for (name, value) in &step.headers {
        let value = navigator.variables.fill(value, identity, navigator.trace).await?;
        let mut value =
            HeaderValue::try_from(value).map_err(|_| LoginError::BadHeader(name.clone()))?;
        value.set_sensitive(true);
        submission.request.head.headers.insert(name, value);
        submission.private.push(name.clone());
    }
    if step.sends_secret && !step.browses {
        submission.secrecy = Secrecy::Step;
        note_secrets(navigator, step, &url).await?;
    }
    Ok(submission)
}

pub(super) async fn fill_fields(
    navigator: &Navigator<'_>,
    payload: &Payload,
) -> Result<Vec<(String, String)>, LoginError> {
    let mut fields = Vec::new();
    for (name, value) in payload.fields() {
        fields.push((name, navigator.variables.fill(&value, identity, navigator.trace).await?));
    }
    Ok(fields)
}

async fn url_of(navigator: &Navigator<'_>, step: &Step) -> Result<Url, LoginError> {
    // A variable that is the whole URL is not escaped.
    let is_whole = matches!(step.url.0[..], [Part::Variable(_)]);
    let escape = if is_whole { identity } else { percent_encoded };
    let target = navigator.variables.fill(&step.url, escape, navigator.trace).await?;
    let home = navigator.rule().home.as_ref();
    Url::options().base_url(home).parse(&target).map_err(|_| LoginError::BadUrl)
}

/// Tells the navigator and the trace which values of this step are secret.
///
/// A rule with no `password` has it written out in the step. We cannot tell which value that is, so
/// any but the user's name counts.
async fn note_secrets(
    navigator: &mut Navigator<'_>,
    step: &Step,
    url: &Url,
) -> Result<(), LoginError> {
    let mut secrets = Vec::new();
    if navigator.variables.account.password.is_some() {
        secrets.push(navigator.variables.get("password").await?);
    } else {
        let mut values = fill_fields(navigator, &step.payload).await?;
        values.extend(url.query_pairs().into_owned());
        for (name, value) in &step.headers {
            values.extend(value.constant().map(|text| (name.to_string(), text.into())));
        }
        if let Payload::Json(Value::Object(members), _) = &step.payload {
            let numbers = members.iter().filter(|(_, value)| value.is_number());
            values.extend(numbers.map(|(name, value)| (name.clone(), value.to_string())));
        }
        for (name, value) in values {
            let may_be_secret = value.len() >= MIN_MASKED_CONSTANT && !is_about_user(&name);
            if may_be_secret || is_about_password(&name) {
                secrets.push(value);
            }
        }
    }
    for secret in secrets {
        navigator.trace.hide(&secret);
        navigator.note_secret_if_in(url, &secret);
    }
    Ok(())
}

fn percent_encoded(text: String) -> String {
    utf8_percent_encode(&text, NON_ALPHANUMERIC).to_string()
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

async fn fill_json(
    navigator: &Navigator<'_>,
    mut root: Value,
    read: fn(&str) -> Template,
) -> Result<Value, LoginError> {
    let mut open = vec![&mut root];
    while let Some(value) = open.pop() {
        match value {
            Value::String(text) => {
                *text = navigator.variables.fill(&read(text), identity, navigator.trace).await?;
            }
            Value::Array(items) => open.extend(items),
            Value::Object(members) => open.extend(members.values_mut()),
            _ => {}
        }
    }
    Ok(root)
}
