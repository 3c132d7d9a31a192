//! All that one recording teaches.

use serde_json::{Value, json};
use url::Url;

use super::carriers::{Carrier, Content, TokenInUse, find_carriers, session_cookie};
use super::checks::{Candidate, candidates};
use super::credentials::Credentials;
use super::fields::{Place, cookies_set};
use super::login::{RecordedLogin, Recorder, Untraced};
use super::opaque::{is_opaque, names_csrf_token};
use super::recipe::Recipe;
use super::steps::{StepWriter, script_cookies_in};
use super::tracer::Tracer;
use crate::formats::{Recorded, Resource};

pub(crate) struct Findings {
    /// The recipe that logs in with no browser. It has no check yet.
    pub with_steps: Result<Recipe, Untraced>,
    /// The recipe that only carries a session which a browser has made.
    pub without_steps: Recipe,
    /// The recorded session's values for those tokens.
    pub tokens: Vec<TokenInUse>,
    pub candidates: Vec<Candidate>,
    /// True if a call of the login was given a token or a cookie, as only a good password is.
    pub was_given_session: bool,
    /// The user's name, if a page that shows it would show a session.
    pub greeted_user: Option<String>,
}

/// `recording` holds only requests to the hosts that may get the password.
pub(crate) fn learn(
    recording: &[Recorded],
    recorder: Recorder,
    page: &Url,
    credentials: &Credentials,
) -> Findings {
    let login = RecordedLogin::find(recording, credentials, recorder);
    let carriers = find_carriers(&login);
    let is_call = login.start.is_some_and(|start| recording[start].resource() == Resource::Call);
    let has_token =
        carriers.iter().any(|it| matches!(it.content, Content::Issued | Content::Guessed));
    let was_given_session = is_call && (has_token || session_cookie(&login).is_some());
    Findings {
        with_steps: recipe_with_steps(&login, &carriers, page),
        without_steps: recipe_without_steps(&login, &carriers, page),
        tokens: carriers.iter().map(Carrier::in_use).collect(),
        candidates: candidates(&login, &carriers, page),
        was_given_session,
        greeted_user: if was_given_session { credentials.user.clone() } else { None },
    }
}

fn recipe_with_steps(
    login: &RecordedLogin,
    carriers: &[Carrier],
    page: &Url,
) -> Result<Recipe, Untraced> {
    let requests = login.credential_requests()?;
    let mut tracer = Tracer::new(login);
    let mut recipe = common_part(carriers);
    for carrier in carriers {
        let (name, token) = traced_token(&mut tracer, carrier, page)?;
        recipe.tokens.insert(name, token);
    }
    for cookie in script_cookies_in(login) {
        tracer.traced(&cookie.value, &cookie.place, login.recording.len());
    }
    let mut steps = StepWriter { tracer: &mut tracer, carriers, page }.write_all(requests)?;

    // Until a check is found, the session's cookie is the only sign that the password was right.
    if let Some(start) = login.start
        && let Some(name) = session_cookie(login).filter(|name| !is_opaque(name))
        && cookies_set(&login.recording[start].response).iter().any(|(set, _)| *set == name)
        && let Some(step) = steps.get_mut(&start)
    {
        step["success"] = json!({"cookie": name});
    }
    recipe.steps = steps.into_values().collect();
    recipe.values = tracer.values;
    Ok(recipe)
}

/// A token's name and table, for a login by steps.
fn traced_token(
    tracer: &mut Tracer,
    carrier: &Carrier,
    page: &Url,
) -> Result<(String, Value), Untraced> {
    let mut to = carrier.placement(page);
    if let Content::Cookie(capture) = &carrier.content {
        return Ok((
            tracer.new_name(carrier.field.place.name()),
            json!({"from": capture, "to": to}),
        ));
    }
    let captures_before = tracer.captures.len();
    let (prefix, value) = scheme_and_value(carrier);
    // A bearer token that does not look random is still no constant.
    let is_issued = !matches!(carrier.content, Content::Password);
    if is_issued && !value.contains(' ') {
        let before = tracer.login.recording.len().min(carrier.last_use + 1);
        if tracer.traced(value, &carrier.field.place, before).is_none() {
            return Err(tracer.login.untraced(carrier.last_use, &carrier.field.place));
        }
    }
    if tracer.captures.len() > captures_before
        && let Some(capture) = tracer.capture_of(value).cloned()
    {
        if !prefix.is_empty() {
            to["prefix"] = prefix.into();
        }
        let mut token = json!({"to": to});
        if let Some(url) = page_of_token(tracer, capture.at, page) {
            // Such a token can be fetched again when it is stale, with no new login.
            tracer.captures.pop();
            token["url"] = url;
            token["from"] = capture.table;
        }
        return Ok((capture.name, token));
    }
    let template = tracer.template(&carrier.field, carrier.last_use)?;
    Ok((tracer.new_name(carrier.field.place.name()), json!({"value": template, "to": to})))
}

/// The URL of the request at `at`, if a plain GET of it gives any session its token.
fn page_of_token(tracer: &Tracer, at: usize, page: &Url) -> Option<Value> {
    let login = tracer.login;
    let recorded = &login.recording[at];
    if !login.is_in_session(at)
        || !recorded.request.method.is_safe()
        || recorded.redirect().is_some()
    {
        return None;
    }
    let step =
        StepWriter { tracer: &mut Tracer::new(login), carriers: &[], page }.write(at).ok()?;
    let headers = step["headers"].as_object();
    let has_own_headers =
        headers.is_some_and(|headers| headers.keys().any(|name| name != "Accept"));
    let is_constant = !step["url"].to_string().contains("{{");
    (is_constant && !has_own_headers).then(|| step["url"].clone())
}

fn recipe_without_steps(login: &RecordedLogin, carriers: &[Carrier], page: &Url) -> Recipe {
    let mut tracer = Tracer::new(login);
    let mut recipe = common_part(carriers);
    for carrier in carriers {
        let mut token = json!({"to": carrier.placement(page)});
        match &carrier.content {
            Content::Cookie(capture) => token["from"] = capture.clone(),
            // The jar must not store the password, so it is computed for each request.
            Content::Password => match tracer.template(&carrier.field, carrier.last_use) {
                Ok(template) if tracer.captures.is_empty() => token["value"] = template.into(),
                _ => continue,
            },
            Content::Issued | Content::Guessed => {
                let (prefix, _) = scheme_and_value(carrier);
                if !prefix.is_empty() {
                    token["to"]["prefix"] = prefix.into();
                }
            }
        }
        recipe.tokens.insert(tracer.new_name(carrier.field.place.name()), token);
    }
    recipe
}

fn common_part(carriers: &[Carrier]) -> Recipe {
    let mut recipe = Recipe::default();
    // Frameworks refuse a stale token before they look at the session, and not all with a 403.
    if carriers.iter().any(|carrier| names_csrf_token(carrier.field.place.name())) {
        recipe.refused.push(json!({"status": [400, 422], "pattern": "(?i)csrf|xsrf"}));
    }
    recipe.has_no_session = carriers.iter().any(|it| matches!(it.content, Content::Password));
    recipe
}

/// Splits a header's value such as `Bearer abc` after its scheme. Any other has an empty one.
fn scheme_and_value(carrier: &Carrier) -> (&str, &str) {
    let value = &carrier.field.value;
    match (&carrier.field.place, value.split_once(' ')) {
        (Place::Header(_), Some((scheme, _))) if scheme.chars().all(char::is_alphabetic) => {
            value.split_at(scheme.len() + 1)
        }
        _ => ("", value),
    }
}
