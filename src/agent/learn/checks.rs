//! Finding a `check`: a request whose response differs with and without the session.
//!
//! An application's shell is a 200 for everybody, so the calls of its scripts are the candidates.
//! Each candidate is tried by three clients: a *member* has the session, a *stranger* has no cookies
//! at all, and a *guest* has the cookies that the site gives anybody.

use std::collections::BTreeSet;

use http::{Method, StatusCode};
use serde_json::{Value, json};
use url::Url;

use super::carriers::Carrier;
use super::fields::{FieldPlace, cookies_set, find_leaf, json_path, strings_in};
use super::login::RecordedLogin;
use super::opaque::is_opaque;
use super::steps::StepWriter;
use super::tracer::Tracer;
use crate::agent::page::{is_about_logout, mentions};
use crate::formats::{Recorded, Resource};

/// How many bytes before the user's name are taken as the greeting that marks a session's page.
const GREETING_LENGTH: usize = 12;
const MAX_CANDIDATES: usize = 16;
/// The words in the path of a call that is likely to be small, and open to any account.
const ABOUT_THE_SESSION: [&str; 8] =
    ["me", "user", "whoami", "session", "profile", "account", "self", "current"];
/// The words that show that an error message is about the session, and not about the request.
const ABOUT_A_REFUSAL: [&str; 8] = [
    "jwt",
    "bearer",
    "authorization",
    "authentication",
    "authenticated",
    "unauthorized",
    "unauthenticated",
    "loggedin",
];
/// The length of the longest error message that a recipe may quote.
const MAX_MESSAGE: usize = 100;
const MAX_GUEST_REQUESTS: usize = 4;
/// The paths that many APIs have, for a page that makes no call which needs its session.
const USUAL_PATHS: [&str; 3] = ["/api/", "/api/me", "/api/user"];

/// A GET that may be the check.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Candidate {
    /// The request, as a recipe's table.
    pub(super) table: Value,
    /// True if the request got a 2xx before the password was sent, so that a 2xx shows no session.
    pub(super) was_open: bool,
}

/// The first response to a candidate.
pub(crate) struct Probed {
    pub status: StatusCode,
    pub body: bytes::Bytes,
    pub has_login_form: bool,
}

/// How a candidate tells a session from a stranger.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Contrast {
    pub clarity: Clarity,
    /// The check's `success`. With none, the pages are compared as for any `page`.
    pub(super) success: Option<Value>,
    /// A condition for the site's refusals, if the usual signs would miss them.
    pub(super) refused: Option<Value>,
}

/// How a stranger's response differs from a member's. The variants are in order, from the least
/// clear to the clearest.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(crate) enum Clarity {
    /// Only the member's page greets the user by name.
    Greeting,
    /// Only the member's JSON has a value about the session.
    OtherJson,
    /// The stranger gets a 4xx that ordinary errors have too, such as 400.
    OtherError,
    /// The stranger gets a page with a login form.
    LoginForm,
    /// The stranger is redirected.
    Redirect,
    /// The stranger gets a status such as 401 or 403, in the head or in a JSON body.
    Refusal,
}

/// Lists the GETs that may need a session and that hold nothing of this one, the likeliest first.
pub(super) fn candidates(
    login: &RecordedLogin,
    carriers: &[Carrier],
    page: &Url,
) -> Vec<Candidate> {
    let mut requests: Vec<usize> = (0..login.recording.len()).collect();
    requests.retain(|&index| may_need_session(login, index));
    requests.sort_by_cached_key(|&index| rank(login, carriers, index));

    let mut candidates = Vec::new();
    let mut paths = BTreeSet::new();
    for index in requests {
        let url = &login.recording[index].request.url;
        if !paths.contains(url.path())
            && let Some(table) = constant_request(login, carriers, page, index)
        {
            paths.insert(url.path());
            candidates.push(Candidate { table, was_open: was_open(login, url) });
        }
        if candidates.len() == MAX_CANDIDATES {
            break;
        }
    }
    candidates.push(Candidate { table: request_for(page), was_open: was_open(login, page) });
    for path in USUAL_PATHS {
        let was_open = page.join(path).is_ok_and(|url| was_open(login, &url));
        candidates.push(Candidate { table: json!({"url": path}), was_open });
    }
    candidates
}

/// Lists the GETs that give a guest the cookies which the browser had before it sent the password.
pub(super) fn guest_requests(
    login: &RecordedLogin,
    carriers: &[Carrier],
    page: &Url,
) -> Vec<Candidate> {
    let mut tables = vec![request_for(page)];
    for (index, recorded) in login.before_password().iter().enumerate() {
        let head = login.chain_head(index);
        if tables.len() < MAX_GUEST_REQUESTS
            && !cookies_set(&recorded.response).is_empty()
            && login.recording[head].request.method == Method::GET
            && let Some(table) = constant_request(login, carriers, page, head)
            && !tables.contains(&table)
        {
            tables.push(table);
        }
    }
    tables.into_iter().map(|table| Candidate { table, was_open: true }).collect()
}

/// Writes the request at `index` as a recipe's table, if it is the same for any session and
/// account.
fn constant_request(
    login: &RecordedLogin,
    carriers: &[Carrier],
    page: &Url,
    index: usize,
) -> Option<Value> {
    let mut tracer = Tracer::new(login);
    let mut step = StepWriter { tracer: &mut tracer, carriers, page }.write(index).ok()?;
    step.as_object_mut()?.remove("success");
    let has_template = step.to_string().contains("{{");
    if has_template { None } else { Some(step) }
}

/// Writes a GET of `page` as a recipe's table. Braces are escaped, so that they start no template.
fn request_for(page: &Url) -> Value {
    let target = page[url::Position::BeforePath..url::Position::AfterQuery].replace('{', "%7B");
    json!({"url": target, "headers": {"Accept": "text/html"}})
}

/// True if the last GET of `url` before the password got a 2xx.
fn was_open(login: &RecordedLogin, url: &Url) -> bool {
    let wanted = &url[..url::Position::AfterQuery];
    let last = login.before_password().iter().rfind(|recorded| {
        recorded.request.method == Method::GET
            && &recorded.request.url[..url::Position::AfterQuery] == wanted
    });
    last.is_some_and(|recorded| recorded.response.status.is_success())
}

/// True if the request at `index` is a GET that the session made, or that was refused before the
/// login.
fn may_need_session(login: &RecordedLogin, index: usize) -> bool {
    let recorded = &login.recording[index];
    let Recorded { request, response } = recorded;
    if request.method != Method::GET || is_about_logout(&request.url[url::Position::BeforePath..]) {
        return false;
    }
    // The request with the password is a call like any other, if all calls have the password.
    let has_worked = response.status.is_success() && login.start.is_none_or(|start| index >= start);
    match recorded.resource() {
        Resource::Call => {
            has_worked
                || (!login.is_in_session(index) && matches!(response.status.as_u16(), 401 | 403))
        }
        // A page that says "Wrong password", or asks for a code, is closed to a stranger too.
        Resource::Document => {
            has_worked && (request.url.path() == "/" || offers_logout(&response.body))
        }
        Resource::Script | Resource::Decoration => false,
    }
}

fn offers_logout(page: &[u8]) -> bool {
    String::from_utf8_lossy(page).split(['<', '>']).any(is_about_logout)
}

/// Returns a sort key by which the requests that are likeliest to make a good check come first.
fn rank(login: &RecordedLogin, carriers: &[Carrier], index: usize) -> impl Ord + use<> {
    let recorded = &login.recording[index];
    let url = &recorded.request.url;
    // A call for a name with an extension is most likely for a file that anybody gets.
    let has_extension = url.path().rsplit('/').next().is_some_and(|name| name.contains('.'));
    let is_file = has_extension && recorded.resource() == Resource::Call;
    let mut places = login.fields[index].iter().map(|field| &field.place);
    let has_token =
        places.any(|place| carriers.iter().any(|carrier| carrier.field.place == *place));
    let is_about_session = mentions(url.path(), &ABOUT_THE_SESSION);
    (is_file, !has_token, !is_about_session, url.query().is_some(), recorded.response.body.len())
}

/// Compares the responses that a member and a stranger get. Returns `None` if that shows nothing.
///
/// With a `user`, a page that names the user counts. The caller must then have another sign that
/// the password was right, since an error page may name the user too.
pub(crate) fn contrast(member: &Probed, stranger: &Probed, user: Option<&str>) -> Option<Contrast> {
    if !member.status.is_success() || member.has_login_form {
        return None;
    }
    let clarity = match stranger.status.as_u16() {
        401 | 403 | 419 | 440 => Clarity::Refusal,
        300..400 => Clarity::Redirect,
        408 | 429 | 500.. => return None,
        400.. => Clarity::OtherError,
        _ if stranger.has_login_form => {
            return Some(Contrast { clarity: Clarity::LoginForm, success: None, refused: None });
        }
        _ => {
            return contrast_in_json(&member.body, &stranger.body)
                .or_else(|| contrast_in_greeting(&member.body, &stranger.body, user?));
        }
    };
    let success = json!({"status": member.status.as_u16()});
    let refused = if clarity == Clarity::OtherError { Some(refusal_like(stranger)) } else { None };
    Some(Contrast { clarity, success: Some(success), refused })
}

/// Compares a member's response with a stranger's, and with a guest's too. A wrong password leaves
/// the browser with a guest's cookies, so a check must tell those from a session.
pub(crate) fn contrast_with_guest(
    candidate: &Candidate,
    member: &Probed,
    stranger: &Probed,
    guest: &Probed,
    user: Option<&str>,
) -> Option<Contrast> {
    let with_stranger = contrast(member, stranger, user)?;
    let with_guest = contrast(member, guest, user)?;
    if guest.status.is_success() {
        return Some(with_guest);
    }
    // The recorded browser got a 2xx with no session, perhaps with a token that our guest lacks. A
    // difference in status then proves nothing.
    let is_by_status = !stranger.status.is_success();
    if is_by_status && candidate.was_open {
        return None;
    }
    Some(with_stranger)
}

/// Returns the condition for a refusal whose status is also that of ordinary errors, such as 400.
///
/// A write that meets the condition is replayed. So the condition quotes a message that is about
/// the session. If there is no such message, the condition is for GETs alone.
fn refusal_like(stranger: &Probed) -> Value {
    let status = stranger.status.as_u16();
    let document = serde_json::from_slice(&stranger.body).unwrap_or_default();
    for field in strings_in(&document) {
        if let FieldPlace::Json(keys) = &field.place
            && !keys.is_empty()
            && !keys.iter().any(|key| is_opaque(key) || key.contains('$'))
            && is_refusal_message(&field.value)
        {
            return json!({"status": status, "json": json_path(keys), "is": field.value});
        }
    }
    let text = String::from_utf8_lossy(&stranger.body);
    if is_refusal_message(text.trim()) {
        return json!({"status": status, "body": true, "is": text.trim()});
    }
    json!({"status": status, "method": "GET"})
}

/// True if `message` is a short, plain sentence about a missing or bad session.
fn is_refusal_message(message: &str) -> bool {
    let is_plain = message.chars().all(|c| c.is_alphabetic() || " .,:!'_-".contains(c));
    is_plain && message.len() <= MAX_MESSAGE && mentions(message, &ABOUT_A_REFUSAL)
}

/// Finds the words before the user's name that a stranger's page lacks, such as `Signed in as `.
fn contrast_in_greeting(member: &[u8], stranger: &[u8], user: &str) -> Option<Contrast> {
    let member = String::from_utf8_lossy(member);
    let stranger = String::from_utf8_lossy(stranger);
    for (start, _) in member.match_indices(user) {
        let before =
            &member[member.ceil_char_boundary(start.saturating_sub(GREETING_LENGTH))..start];
        let after = &member[start + user.len()..];
        let stands_alone =
            !before.ends_with(char::is_alphanumeric) && !after.starts_with(char::is_alphanumeric);
        // The text must be the same for any session and any account.
        let is_steady = !before.contains(|c: char| c.is_ascii_digit()) && !before.contains(user);
        if stands_alone && is_steady && !before.trim().is_empty() && !stranger.contains(before) {
            let success = Some(json!({"text": before}));
            return Some(Contrast { clarity: Clarity::Greeting, success, refused: None });
        }
    }
    None
}

/// Compares two JSON bodies. Some APIs give everybody a 200, and say in the body whether there is a
/// session.
fn contrast_in_json(member: &[u8], stranger: &[u8]) -> Option<Contrast> {
    let member: Value = serde_json::from_slice(member).ok()?;
    let stranger: Value = serde_json::from_slice(stranger).ok()?;
    for key in ["code", "status"] {
        let code = stranger[key].to_string().replace('"', "");
        if matches!(&*code, "401" | "403")
            && member[key].is_number()
            && member[key] != stranger[key]
        {
            return Some(Contrast {
                clarity: Clarity::Refusal,
                success: Some(json!({"json": key, "is": member[key].to_string()})),
                refused: Some(json!({"json": key, "is": code})),
            });
        }
    }

    let success = find_leaf(&member, |path, leaf| success_condition(path, leaf, &stranger))?;
    Some(Contrast { clarity: Clarity::OtherJson, success: Some(success), refused: None })
}

/// Returns a check's `success`, if the `leaf` at `path` in a member's JSON shows a session that the
/// `stranger`'s JSON lacks.
fn success_condition(path: &[String], leaf: &Value, stranger: &Value) -> Option<Value> {
    let name = path.join(" ");
    let is_about_session = mentions(&name, &ABOUT_THE_SESSION)
        || mentions(&name, &["username", "authenticated", "loggedin"]);
    if !is_about_session || path.iter().any(|key| is_opaque(key)) {
        return None;
    }
    let mut strangers_leaf = stranger;
    for key in path {
        strangers_leaf = match key.parse::<usize>() {
            Ok(index) if strangers_leaf.is_array() => &strangers_leaf[index],
            _ => &strangers_leaf[key],
        };
    }
    let is_in_array = path.iter().any(|key| key.parse::<usize>().is_ok());
    match (leaf, strangers_leaf) {
        (Value::Bool(true), Value::Bool(false) | Value::Null) => {
            Some(json!({"json": json_path(path), "is": "true"}))
        }
        (Value::String(_), Value::Null) if !is_in_array => Some(json!({"json": json_path(path)})),
        _ => None,
    }
}

impl Contrast {
    /// True if no other candidate could be clearer.
    pub(crate) fn is_clearest(&self) -> bool {
        self.clarity == Clarity::Refusal
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flag_in_an_array_shows_a_session_only_if_a_stranger_lacks_it() {
        let path = ["users", "0", "authenticated"].map(String::from);
        for (strangers_flag, shows_session) in [(true, false), (false, true)] {
            let stranger = json!({"users": [{"authenticated": strangers_flag}]});
            let condition = success_condition(&path, &Value::Bool(true), &stranger);
            assert_eq!(condition.is_some(), shows_session, "{stranger}");
        }
    }
}
