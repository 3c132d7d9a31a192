//! Whether a client's response looks like a refusal. This is the cheap look that every response
//! under a login rule gets, so it parses a page only if something in its bytes calls for that.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, REFRESH};
use http::{HeaderMap, StatusCode};
use hyper::body::Body;
use memchr::memmem;
use serde::de::IgnoredAny;
use url::{Position, Url};

use super::evidence::{Sign, Signature, Suspicion, is_refusing_status};
use super::now;
use crate::agent::context::CookieContext;
use crate::agent::fetch::Fetched;
use crate::agent::lane::Lane;
use crate::agent::page::{
    Onward, Outline, RequestedBy, ResponseView, decompress, is_about_hold, is_about_login,
    is_about_logout, is_logout_segment,
};
use crate::agent::request::OutboundRequest;
use crate::agent::tokens::Challenge;
use crate::observe::LoginReason;
use crate::rules::{Account, Condition, LoginRule, Payload, Step};
use crate::store::{Landmarks, SessionState};
use crate::upstream::Upload;

/// How much of a body is looked at, before and after its Content-Encoding.
const MAX_LOOK: usize = 256 << 10;
/// A longer body that is not a page or a text is data, and no refusal.
const MAX_DATA: usize = 64 << 10;
/// A body that has come this far is not waited for any more, since it may be a stream.
const MAX_AWAITED: usize = 16 << 10;
/// How many bytes are examined on each side of an entrance's marker, to find its tag and its URL.
const TAG_WINDOW: usize = 300;

/// How many occurrences of an entrance's marker are examined in one page.
const MAX_MARKER_HITS: usize = 50;
/// By how many bytes a page may differ from the site's refusal, and still be compared with it.
const SIZE_TOLERANCE: usize = 256;
/// A shorter word of a step's raw body need not be in a request for the two to match.
const MIN_MARKUP_WORD: usize = 4;

/// What the first look at a response has found.
pub(super) enum Look {
    /// Nothing about the response looks like a refusal.
    Clear,
    /// The response is a page of about the size of the site's refusal. It counts only if it has the
    /// same words.
    SimilarSize(Suspicion),
    Suspected(Suspicion),
}

/// Examines a response for signs of a refusal. It may read part of the body ahead, which the client
/// still gets as it came.
pub(super) async fn look_at(
    fetched: &mut Fetched<'_>,
    request: &OutboundRequest,
    rule: &LoginRule,
    lane: &Lane,
    account: Option<&Account>,
) -> Look {
    let body = peek(fetched, request, rule, lane).await;
    let response = view_of(fetched, request, lane, body);
    let form_action = rule.form_action.as_deref();
    if let Some(sign) = outright_sign(&response, rule, fetched.added.challenge.as_deref()).await {
        // The refusal of a client's own login often shows the form, by which we can tell.
        let may_show_form = !request.head.method.is_safe() && !response.body.is_empty();
        let outline =
            if may_show_form { response.outline(form_action).await } else { Arc::default() };
        return Look::Suspected(suspicion_of(sign, &response, outline));
    }
    if !rule.watches_pages {
        return Look::Clear;
    }

    let session = fetched.reading.session();
    let landmarks = &session.landmarks;
    // Until a check has shown the way to the login, any redirect or page might be it.
    let is_unchecked =
        matches!(session.state, SessionState::Unchecked | SessionState::LoggingIn(_));
    if let Some(url) = response.redirect() {
        // A write that has worked often leads to `page` too, so only a safe request counts.
        let leads_to_form = landmarks.form_is_at_page
            && request.head.method.is_safe()
            && rule.home.as_ref().is_some_and(|page| page.path() == url.path());
        if is_unchecked || leads_to_form || may_lead_to_login(&url, landmarks) {
            return Look::Suspected(suspicion_of(Sign::Appearance, &response, Arc::default()));
        }
        return Look::Clear;
    }
    if !response.status.is_success() || !response.may_be_html() {
        return Look::Clear;
    }

    // These tests of the raw bytes spare most pages the parser.
    let may_prompt = is_unchecked
        || response.headers.contains_key(REFRESH)
        || has_password_field(&response.body)
        || links_to_entrance(&response.body, landmarks);
    let has_size_of_refusal = landmarks
        .refusal_size
        .is_some_and(|size| size.abs_diff(response.body.len()) <= SIZE_TOLERANCE);
    if !may_prompt && !has_size_of_refusal {
        return Look::Clear;
    }

    let outline = response.outline(form_action).await;
    let suspicion = suspicion_of(Sign::Appearance, &response, outline);
    // A new session is confirmed once even with nothing to suspect, so that later pages need no
    // parsing.
    let needs_confirming = is_unchecked && account.is_some() && rule.check.is_some();
    if may_prompt && (suspicion.outline.prompt().is_some() || needs_confirming) {
        Look::Suspected(suspicion)
    } else if has_size_of_refusal {
        Look::SimilarSize(suspicion)
    } else {
        Look::Clear
    }
}

/// Returns why the refusal of this request must not cause a login, if the request itself rules that
/// out.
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
    } else if is_login_page
        || rule.steps().iter().any(|step| is_own_login_step(step, rule, request, upload))
    {
        Some(LoginReason::OwnLogin)
    } else if is_logout(&url, suspicion.signature.deletes_cookie()) {
        Some(LoginReason::Logout)
    } else {
        None
    }
}

/// Reads and decompresses the start of the body, if the rule has a use for it. Else it returns
/// nothing.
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
    // An event stream never ends, and its client waits for each event, so it is not held up.
    let is_tested =
        rule.refused.iter().any(|condition| condition.needs_body() && head.may_meet(condition))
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
        // The closure needs a copy of this header, since the body is borrowed while it runs.
        let mut headers = HeaderMap::new();
        if let Some(coding) = fetched.response.headers().get(CONTENT_ENCODING) {
            headers.insert(CONTENT_ENCODING, coding.clone());
        }
        let needs_more = |start: &Bytes| {
            start.len() < MAX_AWAITED
                && is_unfinished(&decompress(&headers, start.clone(), MAX_AWAITED))
        };
        fetched.response.body_mut().await_start(needs_more).await;
    }
    let body = fetched.response.body_mut().peek(limit).await;
    decompress(fetched.response.headers(), body, limit)
}

/// True if the start of a body says nothing yet, or stops in the middle of its first JSON value. A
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

/// Returns the sign of a response that is a refusal by its status or by the rule. `sent_challenge`
/// is the stored Basic or Digest challenge for which its request carried the password, if any.
async fn outright_sign(
    response: &ResponseView<'_>,
    rule: &LoginRule,
    sent_challenge: Option<&str>,
) -> Option<Sign> {
    let is_unauthorized = response.status == StatusCode::UNAUTHORIZED;
    if is_unauthorized && let Some(sent) = sent_challenge.and_then(Challenge::from_stored) {
        match Challenge::of(response.status, response.headers) {
            // Another realm has other accounts, so its refusal casts no doubt on the password.
            Some(new) if !new.has_realm_of(&sent) => Some(Sign::Unauthorized),
            new => Some(Sign::PasswordRefused { is_stale: new.is_some_and(|new| new.is_stale()) }),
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

/// Records all that later decisions need of a suspected response. `outline` is empty if the page
/// was not parsed.
fn suspicion_of(sign: Sign, response: &ResponseView<'_>, outline: Arc<Outline>) -> Suspicion {
    let onward = outline.onward.as_ref().and_then(Onward::url).cloned();
    Suspicion {
        sign,
        signature: Signature::of(response, &outline, now()),
        leads_to: response.redirect().or(onward),
        outline,
    }
}

/// True if `url` is named like a login, a logout or a second factor, or is a known entrance.
fn may_lead_to_login(url: &Url, landmarks: &Landmarks) -> bool {
    let target = &url[Position::BeforePath..];
    is_about_login(url.path())
        || is_about_logout(url.path())
        || is_about_hold(url.path())
        || landmarks.entrances.iter().any(|text| target.contains(text))
}

/// True if `page` points at a known entrance, and a good session's pages are not known to do so.
fn links_to_entrance(page: &[u8], landmarks: &Landmarks) -> bool {
    if landmarks.link_is_usual {
        return false;
    }
    // The root is in every page's links, and so says nothing.
    landmarks.entrances.iter().any(|marker| marker != "/" && points_at(page, marker))
}

/// True if `condition` is about a redirect to `url`.
fn redirects_to(condition: &Condition, url: &Url) -> bool {
    condition.redirect.as_ref().is_some_and(|page| page.holds(url))
}

/// True if the request to `url` is a logout. Its path must end in that very word. A path such as
/// `/timesheets/7/sign-off` has one too, so below the root the response must also delete a cookie.
fn is_logout(url: &Url, deletes_cookie: bool) -> bool {
    let segments: Vec<&str> = url.path().split('/').filter(|segment| !segment.is_empty()).collect();
    match segments[..] {
        [only] => is_logout_segment(only),
        [.., last] => deletes_cookie && is_logout_segment(last) && !last.contains("off"),
        [] => false,
    }
}

/// True if a client's request is the step that sends the credentials, with credentials of its own.
fn is_own_login_step(
    step: &Step,
    rule: &LoginRule,
    request: &OutboundRequest,
    upload: &Upload,
) -> bool {
    if !step.sends_secret || step.browses || step.method != request.head.method {
        return false;
    }
    let Some(url) = request.url() else { return false };
    if !is_url_of_step(&url, step, rule) {
        return false;
    }
    // Where a token gives every request the password, such a step is a call like any other.
    if step.method.is_safe() {
        let token_templates = rule.tokens.iter().filter_map(|token| token.template());
        let is_password_in_token = rule.values.ingredients(token_templates).has_password;
        if is_password_in_token && !rule.values.ingredients(step.templates()).has_password {
            return false;
        }
    }
    // One path may serve other calls too, so the fields must match as well.
    let query = url.query().unwrap_or_default();
    let sent = [query.as_bytes(), &upload.read_so_far()].concat();
    has_fields_of(&step.payload, &sent)
}

/// True if `step` has a constant URL, and `url` has its origin, its path and all of its query.
fn is_url_of_step(url: &Url, step: &Step, rule: &LoginRule) -> bool {
    let (Some(home), Some(target)) = (&rule.home, step.url.constant()) else { return false };
    let Ok(step_url) = home.join(target) else { return false };
    step_url.origin() == url.origin()
        && step_url.path() == url.path()
        && step_url.query_pairs().all(|wanted| url.query_pairs().any(|pair| pair == wanted))
}

/// True if `sent`, the query and the body of a request, names every field of `payload`.
fn has_fields_of(payload: &Payload, sent: &[u8]) -> bool {
    for (name, value) in payload.fields() {
        // In a remote call, the value of `method` says which call it is.
        let is_call_name = name == "method" && matches!(payload, Payload::Json(..));
        let wanted = if is_call_name { value.constant().unwrap_or(name) } else { name };
        if memmem::find(sent, wanted.as_bytes()).is_none() {
            return false;
        }
    }
    // A raw body has no fields, so the words of its markup stand for them.
    let Payload::Raw(body, _) = payload else { return true };
    body.texts()
        .flat_map(|text| text.split(|c: char| !c.is_alphanumeric()))
        .filter(|word| word.len() >= MIN_MARKUP_WORD)
        .all(|word| memmem::find(sent, word.as_bytes()).is_some())
}

/// True if `page` has `type=password`, in any spelling. Most pages are spared the parser by this.
fn has_password_field(page: &[u8]) -> bool {
    // Without its first letter, two fast searches find "password", "Password" and "PASSWORD".
    for word_end in ["assword", "ASSWORD"] {
        for at in memmem::find_iter(page, word_end) {
            if ends_with_type_and_p(&page[at.saturating_sub(16)..at]) {
                return true;
            }
        }
    }
    false
}

/// True if `text` ends in `type=p`, in any letter case and with any quote or spaces.
fn ends_with_type_and_p(text: &[u8]) -> bool {
    let text = text.to_ascii_lowercase();
    let Some(text) = text.strip_suffix(b"p") else { return false };
    let unquoted = text.strip_suffix(b"\"").or(text.strip_suffix(b"'")).unwrap_or(text);
    let Some(name) = unquoted.trim_ascii_end().strip_suffix(b"=") else { return false };
    name.trim_ascii_end().ends_with(b"type")
}

/// True if a link, a form or a redirect in `page` has `marker` in its URL, and is no logout.
fn points_at(page: &[u8], marker: &str) -> bool {
    for at in memmem::find_iter(page, marker).take(MAX_MARKER_HITS) {
        let before = &page[at.saturating_sub(TAG_WINDOW)..at];
        let after = &page[at..page.len().min(at + TAG_WINDOW)];
        let tag_start = before.rsplit(|byte| b"<>".contains(byte)).next().unwrap_or_default();
        let url_end = after.split(|byte| b"\"'> ".contains(byte)).next().unwrap_or_default();
        if introduces_url(tag_start) && !is_about_logout(&String::from_utf8_lossy(url_end)) {
            return true;
        }
    }
    false
}

/// True if `text`, which follows a `<` or a `>`, is a tag that has a URL or a script that sets
/// `location`.
fn introduces_url(text: &[u8]) -> bool {
    let text = String::from_utf8_lossy(text).to_ascii_lowercase();
    ["a ", "form ", "meta ", "frame", "iframe"].iter().any(|tag| text.starts_with(tag))
        || text.contains("location")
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
