//! All that one recording teaches.

use serde_json::{Value, json};
use url::Url;

use super::carriers::{
    Carrier, CarrierContent, TokenInUse, find_carriers, has_earned_token, session_cookie,
};
use super::checks::{Candidate, Contrast, candidates, guest_requests};
use super::credentials::TypedCredentials;
use super::fields::{FieldPlace, cookies_sent};
use super::guard::PasswordGuard;
use super::login::{RecordedLogin, Recorder, Untraced};
use super::opaque::names_csrf_token;
use super::recipe::Recipe;
use super::source::{ValueSource, find_source};
use super::steps::{StepWriter, script_cookies_in};
use super::tracer::{PAGE_TOKEN, Tracer};
use crate::formats::{Recorded, Resource};

/// Matches the ways in which frameworks say that a CSRF token is stale. A write that gets such a
/// response is replayed, so the pattern needs a whole phrase near the body's start, with no markup
/// before it.
pub(super) const STALE_TOKEN: &str = "(?i)^[^<]{0,200}(?:(?:invalid|missing) (?:[cx]srf|authenticity)|\
    [cx]srf [a-z ]{0,20}(?:invalid|missing|expired|failed|mismatch|not match))";

/// Everything that was learnt from one recording.
pub(crate) struct Findings {
    /// The recipe that logs in with no browser, or why there is none. The recipe has no check yet.
    pub with_steps: Result<Recipe, Untraced>,
    /// The recipe that only carries a session which a browser has made.
    pub without_steps: Recipe,
    /// The recorded session's values for the tokens of `without_steps`.
    pub tokens: Vec<TokenInUse>,
    /// The GETs that may be the check, the likeliest first.
    pub candidates: Vec<Candidate>,
    /// The GETs that give an empty jar what the site gives anybody.
    pub guest_requests: Vec<Candidate>,
    /// True if the password earned a token that a later request got through with. A cookie is no
    /// such sign, since sites set those for a wrong password too.
    pub has_earned_token: bool,
    /// True if the login was given a cookie or a token that could be a session's. That proves
    /// nothing.
    pub may_have_session: bool,
    /// The user's name, if a page that shows it would show a session.
    pub greeted_user: Option<String>,
    /// The table of a CSRF token that only the login's own request had, and that the session's
    /// writes may need too.
    page_token: Option<Value>,
    guard: PasswordGuard,
}

impl Findings {
    /// Returns a recipe that fetches the CSRF token which writes may need, if there is such a
    /// token.
    pub(crate) fn recipe_for_page_token(&self) -> Option<Recipe> {
        let mut recipe = self.without_steps.clone();
        recipe.tokens.insert(PAGE_TOKEN.into(), self.page_token.clone()?);
        Some(recipe)
    }

    /// Adds the guessed CSRF token to both recipes. Call this once a session has fetched the token.
    pub(crate) fn adopt_page_token(&mut self) {
        let Some(token) = self.page_token.take() else { return };
        if let Ok(recipe) = &mut self.with_steps {
            add_page_token(recipe, token.clone());
        }
        add_page_token(&mut self.without_steps, token);
    }

    /// True if a check's conditions, which quote the site's responses, are free of the password.
    pub(crate) fn may_keep(&self, contrast: &Contrast) -> bool {
        !self.guard.finds_password_in(&json!([contrast.success, contrast.refused]))
    }
}

/// Learns how to log in from a recording that starts at `page`. `recording` must hold only requests
/// to the hosts that may get the password.
pub(crate) fn learn(
    recording: &[Recorded],
    recorder: Recorder,
    page: &Url,
    credentials: &TypedCredentials,
) -> Findings {
    let credentials = &with_public_addresses(credentials, recording, page);
    let login = RecordedLogin::find(recording, credentials, recorder);
    let carriers = find_carriers(&login);
    let logs_in_by_call =
        login.start.is_some_and(|start| recording[start].resource() == Resource::Call);
    let has_token = carriers
        .iter()
        .any(|carrier| matches!(carrier.content, CarrierContent::Issued | CarrierContent::Guessed));
    let may_have_session = has_token || session_cookie(&login).is_some();

    let guard = PasswordGuard::new(&login);
    let mut with_steps = recipe_with_steps(&login, &carriers, page);
    if let Ok(recipe) = &with_steps
        && guard.finds_password_in(&json!([recipe.steps, recipe.tokens, recipe.values]))
    {
        with_steps = Err(Untraced::PasswordInText);
    }
    let mut without_steps = recipe_without_steps(&login, &carriers, page);
    without_steps.tokens.retain(|name, token| !guard.finds_password_in(&json!([name, token])));
    let mut candidates = candidates(&login, &carriers, page);
    candidates.retain(|candidate| !guard.finds_password_in(&candidate.table));
    let mut guest_requests = guest_requests(&login, &carriers, page);
    guest_requests.retain(|request| !guard.finds_password_in(&request.table));
    Findings {
        with_steps,
        without_steps,
        tokens: carriers.iter().map(Carrier::in_use).collect(),
        candidates,
        guest_requests,
        has_earned_token: logs_in_by_call && has_earned_token(&login, &carriers),
        may_have_session,
        greeted_user: if logs_in_by_call && may_have_session {
            credentials.user.clone()
        } else {
            None
        },
        page_token: page_token(&login, &carriers, page)
            .filter(|token| !guard.finds_password_in(token)),
        guard,
    }
}

/// Returns `credentials` with a note of whether the password is also a word of the site's URLs.
///
/// A file does not say when the password was typed. But the password cannot have gone into the URL
/// of the first page, of the pages that the first redirects to, or of a script.
fn with_public_addresses(
    credentials: &TypedCredentials,
    recording: &[Recorded],
    page: &Url,
) -> TypedCredentials {
    let mut credentials = credentials.clone();
    credentials.note_public_address(page.as_str());
    let mut next = Some(page.clone());
    for recorded in recording {
        if recorded.resource() == Resource::Script {
            credentials.note_public_address(recorded.request.url.path());
        }
        if next.as_ref() == Some(&recorded.request.url) {
            credentials.note_public_address(recorded.request.url.as_str());
            next = recorded.redirect();
        }
    }
    credentials
}

/// Returns the table of a token for the CSRF header that the login's request had, if no later
/// request has that header. A session fetches its own value from where the login's came.
fn page_token(login: &RecordedLogin, carriers: &[Carrier], page: &Url) -> Option<Value> {
    let start = login.start?;
    let field = login.fields[start].iter().find(|field| {
        matches!(field.place, FieldPlace::Header(_))
            && names_csrf_token(field.place.name())
            && carriers.iter().all(|carrier| carrier.field.place != field.place)
    })?;
    let ValueSource::Response { index, capture } = find_source(login, &field.value, start)? else {
        return None;
    };
    let url = url_of_plain_get(login, login.chain_head(index), page)?;
    let origin = login.recording[start].request.url.origin();
    let carrier =
        Carrier { field: field.clone(), origin, last_use: start, content: CarrierContent::Guessed };
    Some(json!({"url": url, "from": capture, "to": carrier.placement(page)}))
}

/// Builds the recipe that logs in with no browser.
fn recipe_with_steps(
    login: &RecordedLogin,
    carriers: &[Carrier],
    page: &Url,
) -> Result<Recipe, Untraced> {
    let requests = login.credential_requests()?;
    let mut tracer = Tracer::new(login);
    let mut recipe = base_recipe(login, carriers, page);
    for carrier in carriers {
        let (name, token) = traced_token(&mut tracer, carrier, page)?;
        recipe.tokens.insert(name, token);
    }
    // Tracing adds the captures that `write_all` needs to set these cookies.
    for cookie in script_cookies_in(login) {
        tracer.trace(&cookie.value, &cookie.place, login.recording.len());
    }
    let steps = StepWriter { tracer: &mut tracer, carriers, page }.write_all(requests)?;
    recipe.steps = steps.into_values().collect();
    recipe.values = tracer.values;
    Ok(recipe)
}

/// Returns a token's name and table, for a login by steps.
fn traced_token(
    tracer: &mut Tracer,
    carrier: &Carrier,
    page: &Url,
) -> Result<(String, Value), Untraced> {
    let mut to = carrier.placement(page);
    if let CarrierContent::Cookie(capture) = &carrier.content {
        let name = tracer.new_name(carrier.field.place.name());
        return Ok((name, json!({"from": capture, "to": to})));
    }
    let captures_before = tracer.captures.len();
    let (prefix, value) = scheme_and_value(carrier);
    // A bearer token that does not look random is still no constant.
    let is_issued = !matches!(carrier.content, CarrierContent::Password);
    if is_issued && !value.contains(' ') {
        let before = tracer.login.recording.len().min(carrier.last_use + 1);
        if tracer.trace(value, &carrier.field.place, before).is_none() {
            return Err(tracer.login.untraced(carrier.last_use, &carrier.field.place));
        }
    }
    // If tracing has just added a capture for the value, the token is that capture.
    if tracer.captures.len() > captures_before
        && let Some(capture) = tracer.capture_of(value).cloned()
    {
        if !prefix.is_empty() {
            to["prefix"] = prefix.into();
        }
        let mut token = json!({"to": to});
        if let Some(url) = page_of_token(tracer, capture.index, page) {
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

/// Returns the URL of the request at `index`, if a plain GET of that URL gives any session its
/// token.
fn page_of_token(tracer: &Tracer, index: usize, page: &Url) -> Option<Value> {
    let login = tracer.login;
    if !login.is_in_session(index) || login.recording[index].redirect().is_some() {
        return None;
    }
    url_of_plain_get(login, index, page)
}

/// Returns the URL of the request at `index`, if the URL alone is enough to make the request again.
fn url_of_plain_get(login: &RecordedLogin, index: usize, page: &Url) -> Option<Value> {
    if !login.recording[index].request.method.is_safe() {
        return None;
    }
    let mut tracer = Tracer::new(login);
    let step = StepWriter { tracer: &mut tracer, carriers: &[], page }.write(index).ok()?;
    let headers = step["headers"].as_object();
    let has_own_headers =
        headers.is_some_and(|headers| headers.keys().any(|name| name != "Accept"));
    let is_constant = !step["url"].to_string().contains("{{");
    if is_constant && !has_own_headers { Some(step["url"].clone()) } else { None }
}

/// Builds the recipe that only carries a session which a browser has made.
fn recipe_without_steps(login: &RecordedLogin, carriers: &[Carrier], page: &Url) -> Recipe {
    let mut tracer = Tracer::new(login);
    let mut recipe = base_recipe(login, carriers, page);
    for carrier in carriers {
        let mut token = json!({"to": carrier.placement(page)});
        match &carrier.content {
            CarrierContent::Cookie(capture) => token["from"] = capture.clone(),
            // The jar must not store the password, so it is computed for each request.
            CarrierContent::Password => match tracer.template(&carrier.field, carrier.last_use) {
                Ok(template) if tracer.captures.is_empty() => token["value"] = template.into(),
                _ => continue,
            },
            CarrierContent::Issued | CarrierContent::Guessed => {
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

/// Builds the part that the recipes with and without steps share.
fn base_recipe(login: &RecordedLogin, carriers: &[Carrier], page: &Url) -> Recipe {
    let mut recipe = Recipe::default();
    // Frameworks refuse a stale token before they look at the session, and not all with a 403.
    if carriers.iter().any(Carrier::is_csrf_token) {
        recipe.refused.push(stale_token_refusal());
    }
    recipe.has_no_session =
        carriers.iter().any(|carrier| matches!(carrier.content, CarrierContent::Password));
    for index in login.accepted().filter(|&index| login.is_in_session(index)) {
        let recorded = &login.recording[index];
        let origin = recorded.request.url.origin();
        let name = origin.ascii_serialization();
        if recorded.resource() == Resource::Call
            && origin != page.origin()
            && !cookies_sent(&recorded.request).is_empty()
            && !recipe.cookie_origins.contains(&name)
        {
            recipe.cookie_origins.push(name);
        }
    }
    recipe
}

fn add_page_token(recipe: &mut Recipe, token: Value) {
    recipe.tokens.insert(PAGE_TOKEN.into(), token);
    if recipe.refused.is_empty() {
        recipe.refused.push(stale_token_refusal());
    }
}

fn stale_token_refusal() -> Value {
    json!({"status": [400, 422], "pattern": STALE_TOKEN})
}

/// Splits a header's value such as `Bearer abc` after its scheme and the space. Any other value has
/// an empty scheme.
fn scheme_and_value(carrier: &Carrier) -> (&str, &str) {
    let value = &carrier.field.value;
    match (&carrier.field.place, value.split_once(' ')) {
        (FieldPlace::Header(_), Some((scheme, _))) if scheme.chars().all(char::is_alphabetic) => {
            value.split_at(scheme.len() + 1)
        }
        _ => ("", value),
    }
}
