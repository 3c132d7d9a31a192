//! Making a step's request from its templates.

use http::{HeaderValue, Method};
use url::Url;

use super::navigation::{Navigator, Secrecy, Submission};
use crate::agent::login::error::LoginError;
use crate::agent::page::{
    URLENCODED, is_about_password, is_about_user, multipart_field, urlencoded,
};
use crate::rules::{Escape, JsonTemplate, NamedValues, Part, Payload, Step, Template};
use crate::system::random;

/// A shorter constant is masked only if its field's name says that it is a password.
const MIN_MASKED_CONSTANT: usize = 4;

/// A step's body, with its type.
#[derive(Default)]
struct StepBody {
    content_type: Option<String>,
    bytes: Vec<u8>,
}

/// Fills in the templates of `step`, and returns its request. Fails if that would take a secret
/// where it must not go.
pub(in crate::agent::login) async fn build(
    navigator: &mut Navigator<'_>,
    step: &Step,
) -> Result<Submission, LoginError> {
    navigator.read_session_values().await?;
    let values = &navigator.rule().values;
    let mut url = url_of(navigator, step).await?;
    if needs_trusted_host(navigator, step) {
        navigator.require_trusted(&url, &url)?;
    }

    let body = body_of(navigator, step, &mut url).await?;
    let mut submission = navigator.request_to(&url, step.method.clone())?;
    // The settings name this URL, so it may be on our own loopback.
    submission.request.origin.may_loop_back |= step.url.constant().is_some();
    submission.request.has_secret_path = has_secret_path(&step.url, values);
    submission.set_body(body.content_type.as_deref(), body.bytes);
    for (name, value) in &step.headers {
        let value = navigator.fill(value, Escape::None).await?;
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

/// True if `step` may go only to a host that may get the credentials.
fn needs_trusted_host(navigator: &Navigator<'_>, step: &Step) -> bool {
    let values = &navigator.rule().values;
    let ingredients = values.ingredients(step.templates());
    if ingredients.have_credentials() {
        return true;
    }
    // The settings may send their own secret anywhere, but a response may not say where.
    let has_computed_url = values.ingredients([&step.url]).names.iter().any(|name| *name != "page");
    let has_session_value = !navigator.values.is_login
        && ingredients.names.iter().any(|name| values.of_session.contains(*name));
    has_computed_url && (ingredients.has_secret || has_session_value)
}

/// Returns the name and the filled-in value of each field of `payload`.
pub(super) async fn fill_fields(
    navigator: &mut Navigator<'_>,
    payload: &Payload,
) -> Result<Vec<(String, String)>, LoginError> {
    let mut fields = Vec::new();
    for (name, value) in payload.fields() {
        fields.push((name.into(), navigator.fill(value, Escape::None).await?));
    }
    Ok(fields)
}

/// Returns the step's URL, which may be relative to the rule's `page`.
async fn url_of(navigator: &mut Navigator<'_>, step: &Step) -> Result<Url, LoginError> {
    // A value that is the whole URL is not escaped.
    let is_whole = matches!(step.url.0[..], [Part::Variable(_) | Part::Expression(_)]);
    let escape = if is_whole { Escape::None } else { Escape::Url };
    let target = navigator.fill(&step.url, escape).await?;
    let home = navigator.rule().home.as_ref();
    Url::options().base_url(home).parse(&target).map_err(|_| LoginError::BadUrl)
}

/// Returns the step's body. With GET, a form goes into the query of `url`, and there is no body.
async fn body_of(
    navigator: &mut Navigator<'_>,
    step: &Step,
    url: &mut Url,
) -> Result<StepBody, LoginError> {
    let (content_type, bytes) = match &step.payload {
        Payload::Nothing => return Ok(StepBody::default()),
        Payload::Form(_) if step.browses => return Ok(StepBody::default()),
        Payload::Form(_) if step.method == Method::GET => {
            let fields = fill_fields(navigator, &step.payload).await?;
            url.query_pairs_mut().extend_pairs(fields);
            return Ok(StepBody::default());
        }
        Payload::Form(_) => {
            let fields = fill_fields(navigator, &step.payload).await?.into_iter();
            let entries: Vec<_> = fields.map(|(name, value)| (name.into(), value.into())).collect();
            (URLENCODED.into(), urlencoded(&entries).into())
        }
        Payload::Multipart(_) => {
            let boundary = random::boundary();
            let mut bytes = Vec::new();
            for (name, value) in fill_fields(navigator, &step.payload).await? {
                bytes.extend(format!("--{boundary}").bytes());
                bytes.extend(multipart_field(name.as_bytes(), value.as_bytes()));
            }
            bytes.extend(format!("--{boundary}--\r\n").bytes());
            (format!("multipart/form-data; boundary={boundary}"), bytes)
        }
        Payload::Json(document) => {
            let filled = navigator.values.fill_json(document).await?;
            navigator.hide_used_secrets();
            ("application/json".into(), filled.to_string().into())
        }
        Payload::Raw(template, escape) => {
            let content_type = match escape {
                Escape::Xml => "application/xml",
                Escape::Json => "application/json",
                Escape::Form | Escape::Url | Escape::None => "text/plain",
            };
            (content_type.into(), navigator.fill(template, *escape).await?.into())
        }
    };
    Ok(StepBody { content_type: Some(content_type), bytes })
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
    let mut secrets = secrets_in_query(step, url, &navigator.rule().values);
    if navigator.values.account.password.is_some() {
        secrets.push(navigator.values.get("password").await?);
    } else {
        secrets.extend(possible_passwords(navigator, step, url).await?);
    }
    for secret in secrets.into_iter().filter(|secret| !secret.is_empty()) {
        navigator.trace.hide(&secret);
        navigator.note_secret_if_in(url, &secret);
    }
    Ok(())
}

/// Returns the values in the query of `url` that `step` may have computed from the password.
fn secrets_in_query(step: &Step, url: &Url, values: &NamedValues) -> Vec<String> {
    let mut password_fields = Vec::new();
    // Only with GET do the step's fields go into the query.
    if step.method == Method::GET {
        for (name, template) in step.payload.fields() {
            if values.ingredients([template]).has_password {
                password_fields.push(name);
            }
        }
    }
    let url_uses_password = values.ingredients([&step.url]).has_password;

    let mut secrets = Vec::new();
    for (name, value) in url.query_pairs() {
        let is_written_out = step.url.texts().any(|text| text.contains(&*value));
        let may_be_from_url = url_uses_password && !is_written_out && !is_about_user(&name);
        if password_fields.contains(&&*name) || may_be_from_url {
            secrets.push(value.into_owned());
        }
    }
    secrets
}

/// Returns every value of `step` that could be a password which the rule has written out.
async fn possible_passwords(
    navigator: &mut Navigator<'_>,
    step: &Step,
    url: &Url,
) -> Result<Vec<String>, LoginError> {
    let mut values = fill_fields(navigator, &step.payload).await?;
    values.extend(url.query_pairs().into_owned());
    for (name, value) in &step.headers {
        if let Some(text) = value.constant() {
            values.push((name.to_string(), text.into()));
        }
    }
    match &step.payload {
        Payload::Json(JsonTemplate::Object(members)) => {
            for (name, member) in members {
                if let JsonTemplate::Constant(number @ serde_json::Value::Number(_)) = member {
                    values.push((name.clone(), number.to_string()));
                }
            }
        }
        Payload::Raw(body, _) => {
            values.extend(body.texts().map(|text| (String::new(), text.into())))
        }
        _ => {}
    }
    values.retain(|(name, value)| {
        is_about_password(name) || (value.len() >= MIN_MASKED_CONSTANT && !is_about_user(name))
    });
    Ok(values.into_iter().map(|(_, value)| value).collect())
}

/// True if the path of `url` holds a secret, or a value of the session.
fn has_secret_path(url: &Template, values: &NamedValues) -> bool {
    let mut path = Template::default();
    for part in &url.0 {
        if let Part::Text(text) = part
            && let Some((before_query, _)) = text.split_once('?')
        {
            path.0.push(Part::Text(before_query.into()));
            break;
        }
        path.0.push(part.clone());
    }
    let ingredients = values.ingredients([&path]);
    ingredients.has_password
        || ingredients.has_secret
        || ingredients.names.iter().any(|name| values.of_session.contains(*name))
}
