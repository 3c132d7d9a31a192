//! Finding what carried the session after the login, beside cookies.

use serde_json::{Value, json};
use url::Url;

use super::credentials::Carriage;
use super::fields::{Field, Place, cookies_sent, cookies_set, json_path, strings_in};
use super::login::RecordedLogin;
use super::opaque::{is_opaque, names_csrf_token, names_token};
use super::source::{Source, cookie_capture, find_source};
use crate::formats::Resource;
use crate::rules::Placement;

/// The keys under which a login's response gives a bearer token, with the likeliest first.
const BEARER_KEYS: [&str; 5] = ["access_token", "accessToken", "token", "jwt", "id_token"];
const MAX_CARRIERS: usize = 8;
/// The cookies that frameworks copy into a header of each write, with that header.
const COPIED_COOKIES: [(&str, &str); 2] =
    [("XSRF-TOKEN", "x-xsrf-token"), ("csrftoken", "x-csrftoken")];

/// A place in the page's requests that held a token.
pub(super) struct Carrier {
    /// The place, with its latest value.
    pub field: Field,
    /// The origin of those requests.
    pub origin: url::Origin,
    /// The index of the latest request that had it.
    pub last_use: usize,
    pub content: Content,
}

pub(super) enum Content {
    /// It copies a cookie, which this table of a recipe names.
    Cookie(Value),
    /// It is the password itself, or the name beside that, so the application has no session.
    Password,
    /// It is a value that the origin has given to this session.
    Issued,
    /// The login was given a token that no request of the recording uses, so this is its usual place.
    Guessed,
}

/// The value that a recorded session has for a place in its requests.
#[derive(Clone)]
pub(crate) struct TokenInUse {
    place: Place,
    value: String,
}

/// The requests that had a value in one place.
struct Uses {
    latest: Field,
    origin: url::Origin,
    indexes: Vec<usize>,
}

pub(super) fn find_carriers(login: &RecordedLogin) -> Vec<Carrier> {
    let mut carriers: Vec<Carrier> = Vec::new();
    for uses in uses_of_places(login) {
        // A script that also puts its token into the URL of a download needs it in one place alone.
        let is_second_place = !matches!(uses.latest.place, Place::Header(_))
            && carriers.iter().any(|known| known.field.value.ends_with(&uses.latest.value));
        if !is_second_place
            && let Some(&last_use) = uses.indexes.last()
            && let Some(content) = content_of(login, &uses, last_use)
        {
            carriers.push(Carrier { field: uses.latest, origin: uses.origin, last_use, content });
        }
    }
    if carriers.iter().all(|carrier| matches!(carrier.content, Content::Cookie(_))) {
        carriers.extend(unused_bearer_token(login));
    }
    if !carriers.iter().any(|carrier| names_csrf_token(carrier.field.place.name())) {
        carriers.extend(unused_csrf_cookie(login));
    }
    carriers.truncate(MAX_CARRIERS);
    carriers
}

/// The name of a cookie that the login has set, and that may well be the session's.
pub(super) fn session_cookie(login: &RecordedLogin) -> Option<String> {
    let responses = login.recording[login.start?..].iter().map(|it| &it.response);
    let mut cookies = responses.flat_map(cookies_set);
    cookies.find(|(name, value)| is_opaque(value) && !names_csrf_token(name)).map(|(name, _)| name)
}

/// Whether the origin gave a token for the password, and then took a request with it.
pub(super) fn has_earned_token(login: &RecordedLogin, carriers: &[Carrier]) -> bool {
    let Some(start) = login.start else { return false };
    carriers.iter().any(|carrier| {
        let source = || find_source(login, token_in(&carrier.field.value), carrier.last_use);
        // A stranger is given a token against forged requests too.
        matches!(carrier.content, Content::Issued)
            && !names_csrf_token(carrier.field.place.name())
            && login.recording[carrier.last_use].response.status.is_success()
            && matches!(source(), Some(Source::Response { at, .. }) if at >= start)
    })
}

/// The index of the first call that worked with a cookie or a token that the login had been given.
pub(super) fn first_use_of_session(login: &RecordedLogin, carriers: &[Carrier]) -> Option<usize> {
    let start = login.start?;
    let mut given = Vec::new();
    for (at, recorded) in login.recording.iter().enumerate().skip(start) {
        let has_cookie = cookies_sent(&recorded.request).iter().any(|it| given.contains(it));
        let has_token = carriers.iter().any(|carrier| {
            let place = &carrier.field.place;
            matches!(carrier.content, Content::Issued | Content::Password)
                && !names_csrf_token(place.name())
                && login.fields[at].iter().any(|field| field.place == *place)
        });
        if (has_cookie || has_token)
            && recorded.resource() == Resource::Call
            && recorded.response.status.is_success()
            && login.chain_head(at) > start
        {
            return Some(at);
        }
        let cookies = cookies_set(&recorded.response).into_iter();
        given.extend(cookies.filter(|(name, value)| is_opaque(value) && !names_csrf_token(name)));
    }
    None
}

/// The word of a value that is the token, as in `Bearer abc`.
fn token_in(value: &str) -> &str {
    value.split([' ', '"']).rfind(|word| is_opaque(word)).unwrap_or(value)
}

/// Lists the places that could be for a token. Headers come first.
fn uses_of_places(login: &RecordedLogin) -> Vec<Uses> {
    let mut all: Vec<Uses> = Vec::new();
    for at in login.accepted().filter(|&at| login.start.is_none_or(|start| at >= start)) {
        let origin = login.recording[at].request.url.origin();
        for field in &login.fields[at] {
            let is_header = matches!(field.place, Place::Header(_));
            let has_opaque_word = field.value.split([' ', '"']).any(is_opaque);
            let may_be_token = names_token(field.place.name()) || (is_header && has_opaque_word);
            if !may_be_token && !is_credential_header(login, at, field) {
                continue;
            }
            match all.iter_mut().find(|it| it.latest.place == field.place && it.origin == origin) {
                Some(uses) => {
                    uses.latest = field.clone();
                    uses.indexes.push(at);
                }
                None => all.push(Uses {
                    latest: field.clone(),
                    origin: origin.clone(),
                    indexes: vec![at],
                }),
            }
        }
    }
    all.sort_by_key(|uses| !matches!(uses.latest.place, Place::Header(_)));
    all
}

/// What a place holds, if it is a token that every request should get.
fn content_of(login: &RecordedLogin, uses: &Uses, last_use: usize) -> Option<Content> {
    let Field { place, value } = &uses.latest;
    let is_header = matches!(place, Place::Header(_));
    // A cookie's copy is needed again after the login, even if the page has made no write since.
    if is_header || names_csrf_token(place.name()) {
        let mut cookies = cookies_sent(&login.recording[last_use].request);
        cookies.extend(login.recording[..last_use].iter().flat_map(|it| cookies_set(&it.response)));
        if let Some(capture) = cookie_capture(&cookies, value) {
            return Some(Content::Cookie(capture));
        }
    }
    if !login.is_in_session(last_use) {
        return None;
    }
    if login.credentials.password_in(&uses.latest, &login.fields[last_use]).is_some() {
        return is_header.then_some(Content::Password);
    }
    if is_credential_header(login, last_use, &uses.latest) {
        return Some(Content::Password);
    }

    let token = token_in(value);
    let is_issued = matches!(find_source(login, token, last_use), Some(Source::Response { .. }));
    let is_carrier = if is_header {
        // Another header with a value of no known source is a request's id, or the browser's.
        let is_authorization = place.name() == "authorization";
        let is_token = names_token(place.name());
        is_authorization || (is_token && (is_issued || is_opaque(token)))
    } else {
        is_issued && is_opaque(token) && is_in_most_calls(login, uses)
    };
    is_carrier.then_some(Content::Issued)
}

/// Whether `field` of the request at `at` has the name or the password, at a site that takes those
/// in headers. A password that went without its name would count as a wrong one.
fn is_credential_header(login: &RecordedLogin, at: usize, field: &Field) -> bool {
    let credentials = login.credentials;
    let has_password_header = |at: usize| login.carriage(at) == Some(Carriage::InHeader);
    matches!(field.place, Place::Header(_))
        && (credentials.is_user(&field.value)
            || credentials.password_in(field, &login.fields[at]).is_some())
        && has_password_header(at)
        && login.start.is_some_and(has_password_header)
}

/// A ticket for one call, or a refresh token, must not go into all of a client's requests.
fn is_in_most_calls(login: &RecordedLogin, uses: &Uses) -> bool {
    let place = &uses.latest.place;
    let is_in_body = !matches!(place, Place::Query(_));
    let mut calls = 0;
    for at in login.accepted().filter(|&at| login.is_in_session(at)) {
        let recorded = &login.recording[at];
        if recorded.resource() == Resource::Call
            && !(is_in_body && recorded.request.method.is_safe())
        {
            calls += 1;
        }
    }
    let count = uses.indexes.iter().filter(|&&at| login.is_in_session(at)).count();
    let is_for_login = place.name().to_ascii_lowercase().contains("refresh");
    let is_enough = count >= 2 || !is_in_body || names_csrf_token(place.name());
    2 * count >= calls && is_enough && !is_for_login
}

/// Some pages use their token on a WebSocket alone, while their API takes it as a bearer token.
fn unused_bearer_token(login: &RecordedLogin) -> Option<Carrier> {
    if session_cookie(login).is_some() {
        return None;
    }
    for recorded in &login.recording[login.start?..] {
        let Ok(document) = serde_json::from_slice(&recorded.response.body) else { continue };
        if recorded.request.method.is_safe() {
            continue;
        }
        let fields = strings_in(&document);
        for key in BEARER_KEYS {
            if let Some(token) =
                fields.iter().find(|it| it.place.name() == key && is_opaque(&it.value))
            {
                let place = Place::Header("authorization".into());
                return Some(Carrier {
                    field: Field { place, value: format!("Bearer {}", token.value) },
                    origin: recorded.request.url.origin(),
                    last_use: login.recording.len() - 1,
                    content: Content::Guessed,
                });
            }
        }
    }
    None
}

/// A page that has made no write has not shown its header, but the cookie's name tells it.
fn unused_csrf_cookie(login: &RecordedLogin) -> Option<Carrier> {
    let origin = login.recording[login.start?].request.url.origin();
    for recorded in login.recording.iter().filter(|it| it.request.url.origin() == origin) {
        for (name, value) in cookies_set(&recorded.response) {
            if let Some((_, header)) = COPIED_COOKIES.iter().find(|(cookie, _)| *cookie == name) {
                return Some(Carrier {
                    field: Field { place: Place::Header((*header).into()), value },
                    origin,
                    last_use: login.recording.len() - 1,
                    content: Content::Cookie(json!({"cookie": name, "decode": true})),
                });
            }
        }
    }
    None
}

impl Carrier {
    /// The token's `to` table, with no prefix.
    pub(super) fn placement(&self, page: &Url) -> Value {
        let mut table = match &self.field.place {
            Place::Header(name) => json!({"header": capitalised(name)}),
            Place::Query(name) => json!({"query": name}),
            Place::Json(keys) => json!({"json": json_path(keys)}),
            place => json!({"field": place.name()}),
        };
        if self.origin != page.origin() {
            table["origin"] = self.origin.ascii_serialization().into();
        }
        table
    }

    pub(super) fn in_use(&self) -> TokenInUse {
        TokenInUse { place: self.field.place.clone(), value: self.field.value.clone() }
    }
}

impl TokenInUse {
    /// The value for a token of a rule, if that token goes to the same place.
    pub(crate) fn value_for(&self, placement: &Placement) -> Option<&str> {
        let is_same_place = match &self.place {
            Place::Header(name) => {
                placement.header.as_ref().is_some_and(|it| it.eq_ignore_ascii_case(name))
            }
            Place::Query(name) => placement.query.as_ref() == Some(name),
            Place::Form(name) => placement.field.as_ref() == Some(name),
            Place::Json(keys) => placement.json.as_ref() == Some(&json_path(keys)),
            Place::Path | Place::Body => false,
        };
        if is_same_place { self.value.strip_prefix(&placement.prefix) } else { None }
    }
}

/// A header's name as people write it.
pub(super) fn capitalised(name: &str) -> String {
    let mut text = String::new();
    for character in name.chars() {
        let starts_word = text.is_empty() || text.ends_with('-');
        text.push(if starts_word { character.to_ascii_uppercase() } else { character });
    }
    text
}
