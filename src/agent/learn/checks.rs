//! Finding a `check`: a request that is answered differently with and without the session.
//!
//! An application's shell is a 200 for everybody, so the calls of its scripts are the candidates.

use std::collections::BTreeSet;

use http::{Method, StatusCode};
use serde_json::{Value, json};
use url::Url;

use super::carriers::Carrier;
use super::fields::{Place, cookies_set, json_path, strings_in, visit_leaves};
use super::login::RecordedLogin;
use super::opaque::is_opaque;
use super::steps::StepWriter;
use super::tracer::Tracer;
use crate::agent::page::{is_about_logout, mentions};
use crate::formats::{Recorded, Resource};

/// How much of the text before the user's name stands for a session's page.
const GREETING_LENGTH: usize = 12;
const MAX_CANDIDATES: usize = 16;
/// A call with one of these words is likely to be small, and open to any account.
const ABOUT_THE_SESSION: [&str; 8] =
    ["me", "user", "whoami", "session", "profile", "account", "self", "current"];
/// An error's message with one of these words is about the session, and not about the request.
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
const MAX_MESSAGE: usize = 100;
const MAX_GUEST_REQUESTS: usize = 4;
/// Where APIs commonly answer, for a page that makes no call which needs its session.
const USUAL_PATHS: [&str; 3] = ["/api/", "/api/me", "/api/user"];

/// A GET that may be the check.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Candidate {
    /// The request, as a recipe's table.
    pub(super) table: Value,
    /// True if it got a 2xx before the password was sent, so that a 2xx shows no session.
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

/// From the least clear to the clearest.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(crate) enum Clarity {
    Greeting,
    OtherJson,
    OtherError,
    LoginForm,
    Redirect,
    Refusal,
}

/// Lists the GETs that may need a session and that hold nothing of this one, the likeliest first.
pub(super) fn candidates(
    login: &RecordedLogin,
    carriers: &[Carrier],
    page: &Url,
) -> Vec<Candidate> {
    let mut requests: Vec<usize> = (0..login.recording.len()).collect();
    requests.retain(|&at| may_need_session(login, at));
    requests.sort_by_cached_key(|&at| rank(login, carriers, at));

    let mut candidates = Vec::new();
    let mut paths = BTreeSet::new();
    for at in requests {
        let url = &login.recording[at].request.url;
        if let Some(table) = constant_request(login, carriers, page, at)
            && paths.insert(url.path())
        {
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

/// The GETs that give a guest the cookies which the browser had before it sent the password.
pub(super) fn guest_requests(
    login: &RecordedLogin,
    carriers: &[Carrier],
    page: &Url,
) -> Vec<Candidate> {
    let mut tables = vec![request_for(page)];
    for (at, recorded) in login.recording[..login.start.unwrap_or(0)].iter().enumerate() {
        let head = login.chain_head(at);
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

/// The table for the request at `at`, if it is the same for any session and any account.
fn constant_request(
    login: &RecordedLogin,
    carriers: &[Carrier],
    page: &Url,
    at: usize,
) -> Option<Value> {
    let mut step = StepWriter { tracer: &mut Tracer::new(login), carriers, page }.write(at).ok()?;
    step.as_object_mut()?.remove("success");
    (!step.to_string().contains("{{")).then_some(step)
}

fn request_for(page: &Url) -> Value {
    let target = page[url::Position::BeforePath..url::Position::AfterQuery].replace('{', "%7B");
    json!({"url": target, "headers": {"Accept": "text/html"}})
}

/// Whether the last GET of `url` before the password got a 2xx.
fn was_open(login: &RecordedLogin, url: &Url) -> bool {
    let wanted = &url[..url::Position::AfterQuery];
    let last = login.recording[..login.start.unwrap_or(0)].iter().rfind(|it| {
        it.request.method == Method::GET && &it.request.url[..url::Position::AfterQuery] == wanted
    });
    last.is_some_and(|it| it.response.status.is_success())
}

/// Whether the request at `at` is a GET that the session made, or that was refused before the login.
fn may_need_session(login: &RecordedLogin, at: usize) -> bool {
    let recorded = &login.recording[at];
    let Recorded { request, response } = recorded;
    if request.method != Method::GET || is_about_logout(&request.url[url::Position::BeforePath..]) {
        return false;
    }
    // The request with the password is a call like any other, if all calls have the password.
    let has_worked = response.status.is_success() && login.start.is_none_or(|start| at >= start);
    match recorded.resource() {
        Resource::Call => {
            has_worked
                || (!login.is_in_session(at) && matches!(response.status.as_u16(), 401 | 403))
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

/// Sorts the requests that are likeliest to make a good check first.
fn rank(login: &RecordedLogin, carriers: &[Carrier], at: usize) -> impl Ord + use<> {
    let recorded = &login.recording[at];
    let url = &recorded.request.url;
    // A call for a name with an extension is most likely for a file that anybody gets.
    let has_extension = url.path().rsplit('/').next().is_some_and(|name| name.contains('.'));
    let is_file = has_extension && recorded.resource() == Resource::Call;
    let mut places = login.fields[at].iter().map(|field| &field.place);
    let has_token = places.any(|place| carriers.iter().any(|it| it.field.place == *place));
    let is_about_session = mentions(url.path(), &ABOUT_THE_SESSION);
    (is_file, !has_token, !is_about_session, url.query().is_some(), recorded.response.body.len())
}

/// Compares what a session and a stranger get. Returns `None` if that shows nothing.
///
/// With a `user`, a page that names the user counts. That takes another sign that the password was
/// right, since an error's page may name the user too.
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
    let refused = (clarity == Clarity::OtherError).then(|| refusal_like(stranger));
    Some(Contrast { clarity, success: Some(success), refused })
}

/// Like `contrast`, but the session must also differ from a guest, who has the cookies that the site
/// gives anybody. A wrong password leaves the browser with those.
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
    // The browser's own guest may have had more than ours, such as a token.
    let is_by_status = !stranger.status.is_success();
    (!(is_by_status && candidate.was_open)).then_some(with_stranger)
}

/// The condition for a refusal whose status is also that of ordinary errors, such as 400.
///
/// A write that meets it is replayed. So it takes a message that is about the session, and with no
/// such message it is for GETs alone.
fn refusal_like(stranger: &Probed) -> Value {
    let status = stranger.status.as_u16();
    let is_refusal = |message: &str| {
        let is_plain = message.chars().all(|it| it.is_alphabetic() || " .,:!'_-".contains(it));
        is_plain && message.len() <= MAX_MESSAGE && mentions(message, &ABOUT_A_REFUSAL)
    };
    let document = serde_json::from_slice(&stranger.body).unwrap_or_default();
    for field in strings_in(&document) {
        if let Place::Json(keys) = &field.place
            && !keys.is_empty()
            && !keys.iter().any(|key| is_opaque(key) || key.contains('$'))
            && is_refusal(&field.value)
        {
            return json!({"status": status, "json": json_path(keys), "is": field.value});
        }
    }
    let text = String::from_utf8_lossy(&stranger.body);
    if is_refusal(text.trim()) {
        return json!({"status": status, "body": true, "is": text.trim()});
    }
    json!({"status": status, "method": "GET"})
}

/// Finds the words before the user's name that a stranger's page lacks, such as `Signed in as `.
fn contrast_in_greeting(member: &[u8], stranger: &[u8], user: &str) -> Option<Contrast> {
    let (member, stranger) = (String::from_utf8_lossy(member), String::from_utf8_lossy(stranger));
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

/// Some APIs answer everybody with a 200, and say in the body whether there is a session.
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

    let mut success = None;
    visit_leaves(&member, &mut Vec::new(), &mut |path, leaf| {
        let name = path.join(" ");
        let is_about_session = mentions(&name, &ABOUT_THE_SESSION)
            || mentions(&name, &["username", "authenticated", "loggedin"]);
        if success.is_some() || !is_about_session || path.iter().any(|key| is_opaque(key)) {
            return;
        }
        let strangers = path.iter().fold(&stranger, |value, key| &value[key]);
        match (leaf, strangers) {
            (Value::Bool(true), Value::Bool(false) | Value::Null) => {
                success = Some(json!({"json": json_path(path), "is": "true"}));
            }
            (Value::String(_), Value::Null)
                if path.iter().all(|key| key.parse::<usize>().is_err()) =>
            {
                success = Some(json!({"json": json_path(path)}));
            }
            _ => {}
        }
    });
    Some(Contrast { clarity: Clarity::OtherJson, success: Some(success?), refused: None })
}

impl Contrast {
    /// Whether no other candidate could be clearer.
    pub(crate) fn is_clearest(&self) -> bool {
        self.clarity == Clarity::Refusal
    }
}
