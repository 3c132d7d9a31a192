//! Whether a client's response looks like a refusal. This is the cheap look that every response
//! under a login rule gets, so it parses a page only if something in its bytes calls for that.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, REFRESH};
use http::{HeaderMap, StatusCode};
use hyper::body::Body;
use memchr::memmem;
use serde::de::IgnoredAny;
use url::{Position, Url};

use super::evidence::{Sign, Signature, Suspicion, is_refusing_status};
use crate::agent::context::CookieContext;
use crate::agent::fetch::Fetched;
use crate::agent::lane::Lane;
use crate::agent::page::{
    Onward, RequestedBy, ResponseView, decompress, is_about_hold, is_about_login, is_about_logout,
    is_logout_segment,
};
use crate::agent::request::OutboundRequest;
use crate::agent::tokens::Challenge;
use crate::observe::LoginReason;
use crate::rules::{Condition, LoginRule, Payload, Step};
use crate::store::{Landmarks, SessionState};
use crate::upstream::Upload;

/// How much of a body is looked at, before and after its Content-Encoding.
const MAX_LOOK: usize = 256 << 10;
/// A longer body that is not a page or a text is data, and no refusal.
const MAX_DATA: usize = 64 << 10;
/// A body that has come this far is not waited for any more, since it may be a stream.
const MAX_AWAITED: usize = 16 << 10;
/// How much of a tag is looked at, around the way to the login.
const AROUND: usize = 300;

/// What the first look at a response has found.
pub(super) enum Look {
    Clear,
    /// It is a page of about the size of the site's refusal. It counts only if it says the same.
    SimilarSize(Suspicion),
    Suspected(Suspicion),
}

/// Looks at a response. It may read part of the body ahead, which the client still gets as it came.
pub(super) async fn look_at(
    fetched: &mut Fetched<'_>,
    request: &OutboundRequest,
    rule: &LoginRule,
    lane: &Lane,
    has_account: bool,
) -> Look {
    let body = peek(fetched, request, rule, lane).await;
    let response = view_of(fetched, request, lane, body);
    if let Some(sign) = outright_sign(&response, rule, fetched.added.challenge.as_deref()).await {
        // The refusal of a client's own login often shows the form, by which we can tell.
        let is_submission = !request.head.method.is_safe() && !response.body.is_empty();
        return Look::Suspected(describe(sign, &response, rule, is_submission).await);
    }
    if !rule.watches_pages {
        return Look::Clear;
    }

    let session = fetched.reading.session();
    let landmarks = &session.landmarks;
    // Until a check has shown the way to the login, any way might be it.
    let is_new = matches!(session.state, SessionState::Unchecked | SessionState::LoggingIn(_));
    if let Some(url) = response.redirect() {
        // A write that has worked often leads to `page` too, so only a safe request counts.
        let leads_to_form = landmarks.form_is_at_page
            && request.head.method.is_safe()
            && rule.home.as_ref().is_some_and(|page| page.path() == url.path());
        if !is_new && !leads_to_form && !may_lead_to_login(&url, landmarks) {
            return Look::Clear;
        }
        return Look::Suspected(describe(Sign::Appearance, &response, rule, false).await);
    }
    if !response.status.is_success() || !response.may_be_html() {
        return Look::Clear;
    }

    let may_prompt = is_new
        || response.headers.contains_key(REFRESH)
        || has_password_field(&response.body)
        || links_to(&response, landmarks);
    let has_refusals_size =
        landmarks.refusal_size.is_some_and(|size| size.abs_diff(response.body.len()) <= 256);
    if !may_prompt && !has_refusals_size {
        return Look::Clear;
    }
    let suspicion = describe(Sign::Appearance, &response, rule, true).await;
    // A new session is confirmed once even with nothing to suspect, so that later pages need no parsing.
    let needs_confirming = is_new && has_account && rule.check.is_some();
    if may_prompt && (suspicion.outline.prompt().is_some() || needs_confirming) {
        Look::Suspected(suspicion)
    } else if has_refusals_size {
        Look::SimilarSize(suspicion)
    } else {
        Look::Clear
    }
}

/// Why the refusal of this request must not cause a login, if the request itself rules that out.
pub(super) fn obstacle(
    suspicion: &Suspicion,
    request: &OutboundRequest,
    upload: &Upload,
    rule: &LoginRule,
    context: &CookieContext,
) -> Option<LoginReason> {
    let url = request.url()?;
    let is_login_page = request.head.method.is_safe()
        && rule.refused.iter().any(|condition| redirects_to(condition, &url));
    if context.is_cross_site() {
        Some(LoginReason::CrossSite)
    } else if !context.takes_cookies() {
        Some(LoginReason::NoCookies)
    } else if is_login_page || rule.steps().iter().any(|it| is_step(it, rule, request, upload)) {
        Some(LoginReason::OwnLogin)
    } else if is_logout(&url, suspicion.signature.deletes_cookie()) {
        Some(LoginReason::Logout)
    } else {
        None
    }
}

/// Reads the start of the body, if the rule has a use for it.
async fn peek(
    fetched: &mut Fetched<'_>,
    request: &OutboundRequest,
    rule: &LoginRule,
    lane: &Lane,
) -> Bytes {
    let head = view_of(fetched, request, lane, Bytes::new());
    let is_refused_submission =
        matches!(head.status.as_u16(), 401 | 403) && !request.head.method.is_safe();
    let is_watched = rule.watches_pages
        && head.may_be_html()
        && (head.status.is_success() || is_refused_submission);
    // Events never end, and each of them is awaited.
    let is_tested = rule.refused.iter().any(|it| it.needs_body() && head.may_meet(it))
        && !head.is_of_type(&["text/event-stream", "application/grpc"]);
    if !(is_watched || is_tested) || head.status == StatusCode::SWITCHING_PROTOCOLS {
        return Bytes::new();
    }

    let is_page = head.may_be_html() || head.is_of_type(&["text/", "application/xml"]);
    let limit = if is_page { MAX_LOOK } else { MAX_DATA };
    let length = fetched.response.body().size_hint().exact();
    if !is_page && length.is_some_and(|length| length > limit as u64) {
        return Bytes::new();
    }
    if is_tested {
        let coding = fetched.response.headers().get(CONTENT_ENCODING).cloned();
        let headers = HeaderMap::from_iter(coding.map(|value| (CONTENT_ENCODING, value)));
        let needs_more = |start: &Bytes| {
            start.len() < MAX_AWAITED
                && is_unfinished(&decompress(&headers, start.clone(), MAX_AWAITED))
        };
        fetched.response.body_mut().await_start(needs_more).await;
    }
    let body = fetched.response.body_mut().peek(limit).await;
    decompress(fetched.response.headers(), body, limit)
}

/// Whether the start of a body says nothing yet, or stops in the middle of its first JSON value. A
/// server may also send an XML declaration or a page's head long before the rest.
fn is_unfinished(start: &[u8]) -> bool {
    let text = start.trim_ascii();
    match text.first() {
        None => true,
        Some(b'{' | b'[') => {
            serde_json::from_slice::<IgnoredAny>(text).is_err_and(|error| error.is_eof())
        }
        Some(b'<') => {
            let text = text.to_ascii_lowercase();
            let has_head_alone =
                memmem::find(&text, b"<head").is_some() && memmem::find(&text, b"<body").is_none();
            text.ends_with(b"?>") || text.ends_with(b"<body>") || has_head_alone
        }
        Some(_) => false,
    }
}

fn view_of<'a>(
    fetched: &'a Fetched,
    request: &'a OutboundRequest,
    lane: &'a Lane,
    body: Bytes,
) -> ResponseView<'a> {
    ResponseView {
        request,
        status: fetched.response.status(),
        headers: fetched.response.headers(),
        body,
        requested_by: RequestedBy::Client { queue: &lane.parser_queue },
    }
}

/// The sign of a response that is a refusal by its status or by the rule. `answered` is the stored
/// challenge that its request answered, if it did.
async fn outright_sign(
    response: &ResponseView<'_>,
    rule: &LoginRule,
    answered: Option<&str>,
) -> Option<Sign> {
    let is_unauthorized = response.status == StatusCode::UNAUTHORIZED;
    if is_unauthorized && let Some(answered) = answered.and_then(Challenge::from_stored) {
        match Challenge::of(response.status, response.headers) {
            // Another realm has other accounts, so its refusal casts no doubt on the password.
            Some(new) if !new.has_realm_of(&answered) => Some(Sign::Unauthorized),
            new => Some(Sign::PasswordRefused { is_stale: new.is_some_and(|it| it.is_stale()) }),
        }
    } else if response.meets_any(&rule.refused).await {
        Some(Sign::Declared)
    } else if rule.watches_pages && is_unauthorized {
        Some(Sign::Unauthorized)
    } else if rule.watches_pages && is_refusing_status(response.status.as_u16()) {
        Some(Sign::Forbidden)
    } else {
        None
    }
}

async fn describe(
    sign: Sign,
    response: &ResponseView<'_>,
    rule: &LoginRule,
    needs_outline: bool,
) -> Suspicion {
    let mut outline = Arc::default();
    if needs_outline {
        outline = response.outline(rule.form_action.as_deref()).await;
    }
    let onward = outline.onward.as_ref().and_then(Onward::url).cloned();
    Suspicion {
        sign,
        signature: Signature::of(response, &outline, SystemTime::now().into()),
        leads_to: response.redirect().or(onward),
        outline,
    }
}

fn may_lead_to_login(url: &Url, landmarks: &Landmarks) -> bool {
    let target = &url[Position::BeforePath..];
    is_about_login(url.path())
        || is_about_logout(url.path())
        || is_about_hold(url.path())
        || landmarks.entrances.iter().any(|text| target.contains(text))
}

fn links_to(response: &ResponseView, landmarks: &Landmarks) -> bool {
    // The root is in every page's links, and so says nothing.
    let mut entrances = landmarks.entrances.iter().filter(|text| *text != "/");
    !landmarks.link_is_usual && entrances.any(|text| points_at(&response.body, text))
}

fn redirects_to(condition: &Condition, url: &Url) -> bool {
    condition.redirect.as_ref().is_some_and(|page| page.holds(url))
}

/// Whether the request is a logout. Its path must end in that very word. A path such as
/// `/timesheets/7/sign-off` has one too, so below the root the response must also delete a cookie.
fn is_logout(url: &Url, deletes_cookie: bool) -> bool {
    let segments: Vec<&str> = url.path().split('/').filter(|it| !it.is_empty()).collect();
    match segments[..] {
        [only] => is_logout_segment(only),
        [.., last] => deletes_cookie && is_logout_segment(last) && !last.contains("off"),
        [] => false,
    }
}

/// Whether a client's request is the step that sends the credentials, with credentials of its own.
fn is_step(step: &Step, rule: &LoginRule, request: &OutboundRequest, upload: &Upload) -> bool {
    let step_url = step.url.constant().and_then(|text| rule.home.as_ref()?.join(text).ok());
    let (Some(step_url), Some(url)) = (step_url, request.url()) else { return false };
    let is_same_place = step_url.origin() == url.origin()
        && step_url.path() == url.path()
        && step_url.query_pairs().all(|pair| url.query_pairs().any(|theirs| theirs == pair));
    if !step.sends_secret || step.browses || step.method != request.head.method || !is_same_place {
        return false;
    }
    // Where a token gives every request the password, such a step is a call like any other.
    let has_password = |templates| rule.values.ingredients(templates).has_password;
    let tokens = rule.tokens.iter().filter_map(|token| token.template()).collect();
    if step.method.is_safe() && has_password(tokens) && !has_password(step.templates()) {
        return false;
    }
    // One path may serve other calls too, so the fields must match as well.
    let sent = [url.query().unwrap_or_default().as_bytes(), &upload.read_so_far()].concat();
    for (name, value) in step.payload.fields() {
        // In a remote call, the value of `method` says which call it is.
        let is_call_name = name == "method" && matches!(step.payload, Payload::Json(..));
        let wanted = if is_call_name { value.constant().unwrap_or(name) } else { name };
        if memmem::find(&sent, wanted.as_bytes()).is_none() {
            return false;
        }
    }
    // A raw body has no fields, so the words of its markup stand for them.
    let Payload::Raw(body, _) = &step.payload else { return true };
    let mut words = body.texts().flat_map(|text| text.split(|c: char| !c.is_alphanumeric()));
    words.all(|word| word.len() < 4 || memmem::find(&sent, word.as_bytes()).is_some())
}

/// Whether `type=password` is there, in any spelling. Most pages are spared the parser by this.
fn has_password_field(page: &[u8]) -> bool {
    let is_type = |at: usize| {
        let before = page[at.saturating_sub(16)..at].to_ascii_lowercase();
        let Some(before) = before.strip_suffix(b"p") else { return false };
        let before = before.strip_suffix(b"\"").or(before.strip_suffix(b"'")).unwrap_or(before);
        before
            .trim_ascii_end()
            .strip_suffix(b"=")
            .is_some_and(|name| name.trim_ascii_end().ends_with(b"type"))
    };
    ["assword", "ASSWORD"].iter().any(|word| memmem::find_iter(page, word).any(is_type))
}

/// Whether a link, a form or a redirect has `entrance` in its URL, and is no logout.
fn points_at(page: &[u8], entrance: &str) -> bool {
    memmem::find_iter(page, entrance).take(50).any(|at| {
        let start = page[at.saturating_sub(AROUND)..at]
            .rsplit(|byte| b"<>".contains(byte))
            .next()
            .unwrap_or_default();
        let rest = page[at..page.len().min(at + AROUND)]
            .split(|byte| b"\"'> ".contains(byte))
            .next()
            .unwrap_or_default();
        let start = String::from_utf8_lossy(start).to_ascii_lowercase();
        let is_url =
            ["a ", "form ", "meta ", "frame", "iframe"].iter().any(|tag| start.starts_with(tag))
                || start.contains("location");
        is_url && !is_about_logout(&String::from_utf8_lossy(rest))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_is_awaited_while_it_cannot_have_said_anything() {
        for start in ["", " \n", "{\"a\":", "[", "<?xml version='1.0'?>\n", "<HTML><HEAD></HEAD>"] {
            assert!(is_unfinished(start.as_bytes()), "{start}");
        }
        for start in ["{}\n{", "line one\n", "<event/>", "<head></head><body>Log:"] {
            assert!(!is_unfinished(start.as_bytes()), "{start}");
        }
    }

    #[test]
    fn a_logout_is_not_guessed_from_a_query_or_an_ordinary_path() {
        for (target, deletes_cookie, expected) in [
            ("/logout", false, true),
            ("/Sign_Out.php?next=/", false, true),
            ("/accounts/logout/", true, true),
            ("/wiki/Logout", false, false),
            ("/audit?event=logout", true, false),
            ("/timesheets/7/sign-off", true, false),
            ("/how-to-log-out", true, false),
            ("/logout/report", true, false),
        ] {
            let url = format!("http://a.test{target}").parse().unwrap();
            assert_eq!(is_logout(&url, deletes_cookie), expected, "{target}");
        }
    }
}
