//! Finding what carried the session after the login, beside cookies.

use serde_json::{Value, json};
use url::Url;

use super::credentials::PasswordPlace;
use super::fields::{FieldPlace, RequestField, cookies_sent, cookies_set, json_path, strings_in};
use super::login::RecordedLogin;
use super::opaque::{is_opaque, names_csrf_token, names_token};
use super::source::{ValueSource, cookie_capture, find_source};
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
    pub field: RequestField,
    /// The origin of the requests that held the token.
    pub origin: url::Origin,
    /// The index of the latest request that held the token.
    pub last_use: usize,
    pub content: CarrierContent,
}

/// What kind of value a carrier holds.
pub(super) enum CarrierContent {
    /// A copy of a cookie. The value is the recipe's table that reads the cookie.
    Cookie(Value),
    /// The password itself, or the user's name beside it, so the application has no session.
    Password,
    /// A value that the origin has given to this session.
    Issued,
    /// A token that the login was given and no recorded request uses. The carrier is its usual
    /// place.
    Guessed,
}

/// The value that a recorded session has for a place in its requests.
#[derive(Clone)]
pub(crate) struct TokenInUse {
    place: FieldPlace,
    value: String,
}

/// The requests that had a value in one place.
struct PlaceUses {
    latest: RequestField,
    origin: url::Origin,
    indexes: Vec<usize>,
}

/// Finds the places whose values every request of the session should get.
pub(super) fn find_carriers(login: &RecordedLogin) -> Vec<Carrier> {
    let mut carriers: Vec<Carrier> = Vec::new();
    for uses in uses_of_places(login) {
        // A script that also puts its token into the URL of a download needs it in one place alone.
        let is_second_place = !matches!(uses.latest.place, FieldPlace::Header(_))
            && carriers.iter().any(|known| known.field.value.ends_with(&uses.latest.value));
        if !is_second_place
            && let Some(&last_use) = uses.indexes.last()
            && let Some(content) = content_of(login, &uses, last_use)
        {
            carriers.push(Carrier { field: uses.latest, origin: uses.origin, last_use, content });
        }
    }
    // The page may not have used every token yet, so the usual ones are guessed.
    let has_only_cookie_copies =
        carriers.iter().all(|carrier| matches!(carrier.content, CarrierContent::Cookie(_)));
    if has_only_cookie_copies && let Some(carrier) = unused_bearer_token(login) {
        carriers.push(carrier);
    }
    if !carriers.iter().any(Carrier::is_csrf_token)
        && let Some(carrier) = unused_csrf_cookie(login)
    {
        carriers.push(carrier);
    }
    carriers.truncate(MAX_CARRIERS);
    carriers
}

/// Returns the name of a cookie that the login has set, and that may well be the session's.
pub(super) fn session_cookie(login: &RecordedLogin) -> Option<String> {
    let since_password = &login.recording[login.start?..];
    let mut cookies = since_password.iter().flat_map(|recorded| cookies_set(&recorded.response));
    let (name, _) = cookies.find(|(name, value)| may_be_session_cookie(name, value))?;
    Some(name)
}

fn may_be_session_cookie(name: &str, value: &str) -> bool {
    is_opaque(value) && !names_csrf_token(name)
}

/// True if the origin gave a token for the password, and then took a request with it.
pub(super) fn has_earned_token(login: &RecordedLogin, carriers: &[Carrier]) -> bool {
    let Some(start) = login.start else { return false };
    for carrier in carriers {
        // A stranger is given a CSRF token too, so that kind proves nothing.
        if matches!(carrier.content, CarrierContent::Issued)
            && !carrier.is_csrf_token()
            && login.recording[carrier.last_use].response.status.is_success()
            && let Some(ValueSource::Response { index, .. }) =
                find_source(login, token_in(&carrier.field.value), carrier.last_use)
            && index >= start
        {
            return true;
        }
    }
    false
}

/// Returns the index of the first call that worked with a cookie or a token that the login had been
/// given.
pub(super) fn first_use_of_session(login: &RecordedLogin, carriers: &[Carrier]) -> Option<usize> {
    let start = login.start?;
    let mut given_cookies = Vec::new();
    for (index, recorded) in login.recording.iter().enumerate().skip(start) {
        let has_cookie =
            cookies_sent(&recorded.request).iter().any(|cookie| given_cookies.contains(cookie));
        let has_token = carriers.iter().any(|carrier| {
            let place = &carrier.field.place;
            matches!(carrier.content, CarrierContent::Issued | CarrierContent::Password)
                && !names_csrf_token(place.name())
                && login.fields[index].iter().any(|field| field.place == *place)
        });
        if (has_cookie || has_token)
            && recorded.resource() == Resource::Call
            && recorded.response.status.is_success()
            && login.chain_head(index) > start
        {
            return Some(index);
        }
        let cookies = cookies_set(&recorded.response).into_iter();
        given_cookies.extend(cookies.filter(|(name, value)| may_be_session_cookie(name, value)));
    }
    None
}

/// Returns the word of a value that is the token, such as `abc` in `Bearer abc`.
fn token_in(value: &str) -> &str {
    value.split([' ', '"']).rfind(|word| is_opaque(word)).unwrap_or(value)
}

/// Lists the places that could be for a token. Headers come first.
fn uses_of_places(login: &RecordedLogin) -> Vec<PlaceUses> {
    let mut all: Vec<PlaceUses> = Vec::new();
    for index in login.accepted().filter(|&index| index >= login.start.unwrap_or(0)) {
        let origin = login.recording[index].request.url.origin();
        for field in &login.fields[index] {
            let is_header = matches!(field.place, FieldPlace::Header(_));
            let has_opaque_word = field.value.split([' ', '"']).any(is_opaque);
            let may_be_token = names_token(field.place.name()) || (is_header && has_opaque_word);
            if !may_be_token && !is_credential_header(login, index, field) {
                continue;
            }
            match all
                .iter_mut()
                .find(|uses| uses.latest.place == field.place && uses.origin == origin)
            {
                Some(uses) => {
                    uses.latest = field.clone();
                    uses.indexes.push(index);
                }
                None => all.push(PlaceUses {
                    latest: field.clone(),
                    origin: origin.clone(),
                    indexes: vec![index],
                }),
            }
        }
    }
    all.sort_by_key(|uses| !matches!(uses.latest.place, FieldPlace::Header(_)));
    all
}

/// Returns what a place holds, if that is a token that every request should get.
fn content_of(login: &RecordedLogin, uses: &PlaceUses, last_use: usize) -> Option<CarrierContent> {
    let RequestField { place, value } = &uses.latest;
    let is_header = matches!(place, FieldPlace::Header(_));
    // A cookie's copy is needed again after the login, even if the page has made no write since.
    if is_header || names_csrf_token(place.name()) {
        let mut cookies = cookies_sent(&login.recording[last_use].request);
        cookies.extend(
            login.recording[..last_use].iter().flat_map(|recorded| cookies_set(&recorded.response)),
        );
        if let Some(capture) = cookie_capture(&cookies, value) {
            return Some(CarrierContent::Cookie(capture));
        }
    }
    if !login.is_in_session(last_use) {
        return None;
    }
    if login.credentials.password_in(&uses.latest, &login.fields[last_use]).is_some() {
        return if is_header { Some(CarrierContent::Password) } else { None };
    }
    if is_credential_header(login, last_use, &uses.latest) {
        return Some(CarrierContent::Password);
    }

    let token = token_in(value);
    let is_issued =
        matches!(find_source(login, token, last_use), Some(ValueSource::Response { .. }));
    let is_carrier = if is_header {
        // Another header with a value of no known source is a request's id, or the browser's.
        let is_authorization = place.name() == "authorization";
        let is_token = names_token(place.name());
        is_authorization || (is_token && (is_issued || is_opaque(token)))
    } else {
        is_issued && is_opaque(token) && is_in_most_calls(login, uses)
    };
    if is_carrier { Some(CarrierContent::Issued) } else { None }
}

/// True if `field` of the request at `index` has the name or the password, at a site that takes
/// those in headers. A password that went without its name would count as a wrong one.
fn is_credential_header(login: &RecordedLogin, index: usize, field: &RequestField) -> bool {
    let credentials = login.credentials;
    matches!(field.place, FieldPlace::Header(_))
        && (credentials.is_user(&field.value)
            || credentials.password_in(field, &login.fields[index]).is_some())
        && login.carriage(index) == Some(PasswordPlace::InHeader)
        && login.start.is_some_and(|start| login.carriage(start) == Some(PasswordPlace::InHeader))
}

/// True if at least half of the session's calls that could have had this field did have it.
///
/// A ticket for one call, or a refresh token, must not go into all of a client's requests.
fn is_in_most_calls(login: &RecordedLogin, uses: &PlaceUses) -> bool {
    let place = &uses.latest.place;
    let is_in_body = !matches!(place, FieldPlace::Query(_));
    let mut calls = 0;
    for index in login.accepted().filter(|&index| login.is_in_session(index)) {
        let recorded = &login.recording[index];
        let could_have_field = !is_in_body || !recorded.request.method.is_safe();
        if recorded.resource() == Resource::Call && could_have_field {
            calls += 1;
        }
    }
    let count = uses.indexes.iter().filter(|&&index| login.is_in_session(index)).count();
    let is_refresh_token = place.name().to_ascii_lowercase().contains("refresh");
    let is_enough = count >= 2 || !is_in_body || names_csrf_token(place.name());
    2 * count >= calls && is_enough && !is_refresh_token
}

/// Guesses at a bearer token in the responses to the login's writes, if the login set no cookie.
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
                fields.iter().find(|field| field.place.name() == key && is_opaque(&field.value))
            {
                let place = FieldPlace::Header("authorization".into());
                return Some(Carrier {
                    field: RequestField { place, value: format!("Bearer {}", token.value) },
                    origin: recorded.request.url.origin(),
                    last_use: login.recording.len() - 1,
                    content: CarrierContent::Guessed,
                });
            }
        }
    }
    None
}

/// Guesses at a CSRF header from the name of a cookie. A page that has made no write has not shown
/// that header.
fn unused_csrf_cookie(login: &RecordedLogin) -> Option<Carrier> {
    let origin = login.recording[login.start?].request.url.origin();
    for recorded in
        login.recording.iter().filter(|recorded| recorded.request.url.origin() == origin)
    {
        for (name, value) in cookies_set(&recorded.response) {
            if let Some((_, header)) = COPIED_COOKIES.iter().find(|(cookie, _)| *cookie == name) {
                return Some(Carrier {
                    field: RequestField { place: FieldPlace::Header((*header).into()), value },
                    origin,
                    last_use: login.recording.len() - 1,
                    content: CarrierContent::Cookie(json!({"cookie": name, "decode": true})),
                });
            }
        }
    }
    None
}

impl Carrier {
    /// Returns the token's `to` table for a recipe, with no prefix.
    pub(super) fn placement(&self, page: &Url) -> Value {
        let mut table = match &self.field.place {
            FieldPlace::Header(name) => json!({"header": capitalised(name)}),
            FieldPlace::Query(name) => json!({"query": name}),
            FieldPlace::Json(keys) => json!({"json": json_path(keys)}),
            place => json!({"field": place.name()}),
        };
        if self.origin != page.origin() {
            table["origin"] = self.origin.ascii_serialization().into();
        }
        table
    }

    pub(super) fn is_csrf_token(&self) -> bool {
        names_csrf_token(self.field.place.name())
    }

    pub(super) fn in_use(&self) -> TokenInUse {
        TokenInUse { place: self.field.place.clone(), value: self.field.value.clone() }
    }
}

impl TokenInUse {
    /// Returns the value, without its prefix, for a rule's token that goes to the same place.
    pub(crate) fn value_for(&self, placement: &Placement) -> Option<&str> {
        let is_same_place = match &self.place {
            FieldPlace::Header(name) => {
                placement.header.as_ref().is_some_and(|header| header.eq_ignore_ascii_case(name))
            }
            FieldPlace::Query(name) => placement.query.as_ref() == Some(name),
            FieldPlace::Form(name) => placement.field.as_ref() == Some(name),
            FieldPlace::Json(keys) => placement.json.as_ref() == Some(&json_path(keys)),
            FieldPlace::Path | FieldPlace::Body => false,
        };
        if is_same_place { self.value.strip_prefix(&placement.prefix) } else { None }
    }
}

/// Returns a header's name as people write it, such as `X-Auth` for `x-auth`.
pub(super) fn capitalised(name: &str) -> String {
    let mut text = String::new();
    for character in name.chars() {
        let starts_word = text.is_empty() || text.ends_with('-');
        text.push(if starts_word { character.to_ascii_uppercase() } else { character });
    }
    text
}
