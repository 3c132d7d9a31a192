//! Finding a `check`: a request that is answered differently with and without the session.
//!
//! An application's shell is a 200 for everybody, so the calls of its scripts are the candidates.

use std::collections::BTreeSet;

use http::{Method, StatusCode};
use serde_json::{Value, json};
use url::Url;

use super::carriers::Carrier;
use super::fields::{json_path, visit_leaves};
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
/// Where APIs commonly answer, for a page that makes no call which needs its session.
const USUAL_PATHS: [&str; 3] = ["/api/", "/api/me", "/api/user"];

/// A GET that may be the check, as a recipe's table.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Candidate(pub(super) Value);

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
        let mut tracer = Tracer::new(login);
        let Ok(mut step) = (StepWriter { tracer: &mut tracer, carriers, page }).write(at) else {
            continue;
        };
        if let Some(table) = step.as_object_mut() {
            table.remove("success");
        }
        let is_constant = !step.to_string().contains("{{");
        if is_constant && paths.insert(login.recording[at].request.url.path()) {
            candidates.push(Candidate(step));
        }
        if candidates.len() == MAX_CANDIDATES {
            break;
        }
    }
    let page = page[url::Position::BeforePath..url::Position::AfterQuery].replace('{', "%7B");
    candidates.push(Candidate(json!({"url": page, "headers": {"Accept": "text/html"}})));
    candidates.extend(USUAL_PATHS.map(|path| Candidate(json!({"url": path}))));
    candidates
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
    Some(Contrast { clarity, success: Some(success), refused: None })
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
