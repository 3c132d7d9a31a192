//! All that one recording teaches.

use serde_json::{Value, json};
use url::Url;

use super::carriers::{
    Carrier, Content, TokenInUse, find_carriers, has_earned_token, session_cookie,
};
use super::checks::{Candidate, Contrast, candidates, guest_requests};
use super::credentials::Credentials;
use super::fields::{Place, cookies_sent};
use super::guard::PasswordGuard;
use super::login::{RecordedLogin, Recorder, Untraced};
use super::opaque::names_csrf_token;
use super::recipe::Recipe;
use super::source::{Source, find_source};
use super::steps::{StepWriter, script_cookies_in};
use super::tracer::{PAGE_TOKEN, Tracer};
use crate::formats::{Recorded, Resource};

/// How frameworks say that a token against forged requests is stale. A write that gets this is
/// replayed, so it takes a whole phrase near the body's start, with no markup before it.
pub(super) const STALE_TOKEN: &str = "(?i)^[^<]{0,200}(?:(?:invalid|missing) (?:[cx]srf|authenticity)|\
    [cx]srf [a-z ]{0,20}(?:invalid|missing|expired|failed|mismatch|not match))";

pub(crate) struct Findings {
    /// The recipe that logs in with no browser. It has no check yet.
    pub with_steps: Result<Recipe, Untraced>,
    /// The recipe that only carries a session which a browser has made.
    pub without_steps: Recipe,
    /// The recorded session's values for those tokens.
    pub tokens: Vec<TokenInUse>,
    pub candidates: Vec<Candidate>,
    /// The GETs that give an empty jar what the site gives anybody.
    pub guest_requests: Vec<Candidate>,
    /// True if the password earned a token that a later request got through with. A cookie is no such
    /// sign, since sites set those for a wrong password too.
    pub has_earned_token: bool,
    /// True if the login was given a cookie or a token that could be a session's. That proves nothing.
    pub may_have_session: bool,
    /// The user's name, if a page that shows it would show a session.
    pub greeted_user: Option<String>,
    /// A token that only the login's own request had, and that the session's writes may need too.
    page_token: Option<Value>,
    guard: PasswordGuard,
}

impl Findings {
    /// A recipe that fetches the token which we guess that writes need, if there is such a guess.
    pub(crate) fn recipe_for_page_token(&self) -> Option<Recipe> {
        let mut recipe = self.without_steps.clone();
        recipe.tokens.insert(PAGE_TOKEN.into(), self.page_token.clone()?);
        Some(recipe)
    }

    /// Adds that token to the recipes, once a session has been able to fetch it.
    pub(crate) fn keep_page_token(&mut self) {
        let Some(token) = self.page_token.take() else { return };
        for recipe in self.with_steps.iter_mut().chain([&mut self.without_steps]) {
            recipe.tokens.insert(PAGE_TOKEN.into(), token.clone());
            if recipe.refused.is_empty() {
                recipe.refused.push(stale_token_refusal());
            }
        }
    }

    /// Whether a check's conditions, which quote the site's responses, are free of the password.
    pub(crate) fn may_keep(&self, contrast: &Contrast) -> bool {
        !self.guard.finds_password_in(&json!([contrast.success, contrast.refused]))
    }
}

/// `recording` holds only requests to the hosts that may get the password.
pub(crate) fn learn(
    recording: &[Recorded],
    recorder: Recorder,
    page: &Url,
    credentials: &Credentials,
) -> Findings {
    let credentials = &with_public_addresses(credentials, recording, page);
    let login = RecordedLogin::find(recording, credentials, recorder);
    let carriers = find_carriers(&login);
    let is_call = login.start.is_some_and(|start| recording[start].resource() == Resource::Call);
    let has_token =
        carriers.iter().any(|it| matches!(it.content, Content::Issued | Content::Guessed));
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
        has_earned_token: is_call && has_earned_token(&login, &carriers),
        may_have_session,
        greeted_user: if is_call && may_have_session { credentials.user.clone() } else { None },
        page_token: page_token(&login, &carriers, page).filter(|it| !guard.finds_password_in(it)),
        guard,
    }
}

/// A file does not say when the password was typed. But it cannot be what named the first page, the
/// pages that this redirects to, or a script.
fn with_public_addresses(
    credentials: &Credentials,
    recording: &[Recorded],
    page: &Url,
) -> Credentials {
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

/// The table of a token for the header against forgery that the login's request had, if no later
/// request has shown it. The session is to fetch its own from where the stranger's came.
fn page_token(login: &RecordedLogin, carriers: &[Carrier], page: &Url) -> Option<Value> {
    let start = login.start?;
    let field = login.fields[start].iter().find(|field| {
        matches!(field.place, Place::Header(_))
            && names_csrf_token(field.place.name())
            && carriers.iter().all(|carrier| carrier.field.place != field.place)
    })?;
    let Source::Response { at, capture } = find_source(login, &field.value, start)? else {
        return None;
    };
    let url = url_of_plain_get(login, login.chain_head(at), page)?;
    let origin = login.recording[start].request.url.origin();
    let carrier =
        Carrier { field: field.clone(), origin, last_use: start, content: Content::Guessed };
    Some(json!({"url": url, "from": capture, "to": carrier.placement(page)}))
}

fn recipe_with_steps(
    login: &RecordedLogin,
    carriers: &[Carrier],
    page: &Url,
) -> Result<Recipe, Untraced> {
    let requests = login.credential_requests()?;
    let mut tracer = Tracer::new(login);
    let mut recipe = common_part(login, carriers, page);
    for carrier in carriers {
        let (name, token) = traced_token(&mut tracer, carrier, page)?;
        recipe.tokens.insert(name, token);
    }
    for cookie in script_cookies_in(login) {
        tracer.traced(&cookie.value, &cookie.place, login.recording.len());
    }
    let steps = StepWriter { tracer: &mut tracer, carriers, page }.write_all(requests)?;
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
    if !login.is_in_session(at) || login.recording[at].redirect().is_some() {
        return None;
    }
    url_of_plain_get(login, at, page)
}

/// The URL of the request at `at`, if that is all that it takes to make the request again.
fn url_of_plain_get(login: &RecordedLogin, at: usize, page: &Url) -> Option<Value> {
    if !login.recording[at].request.method.is_safe() {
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
    let mut recipe = common_part(login, carriers, page);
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

fn common_part(login: &RecordedLogin, carriers: &[Carrier], page: &Url) -> Recipe {
    let mut recipe = Recipe::default();
    // Frameworks refuse a stale token before they look at the session, and not all with a 403.
    if carriers.iter().any(|carrier| names_csrf_token(carrier.field.place.name())) {
        recipe.refused.push(stale_token_refusal());
    }
    recipe.has_no_session = carriers.iter().any(|it| matches!(it.content, Content::Password));
    for at in login.accepted().filter(|&at| login.is_in_session(at)) {
        let recorded = &login.recording[at];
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

fn stale_token_refusal() -> Value {
    json!({"status": [400, 422], "pattern": STALE_TOKEN})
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
