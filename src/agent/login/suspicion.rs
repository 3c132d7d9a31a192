//! Whether an answer looks like a refusal, and whether it shows that the request was not carried out.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use http::header::SET_COOKIE;
use http::{HeaderValue, StatusCode};
use memchr::memmem;
use percent_encoding::percent_decode_str;
use url::Url;

use super::check::Refusal;
use crate::agent::context::CookieContext;
use crate::agent::fetch::Reply;
use crate::agent::page::{
    Answer, Outline, decompress, is_about_login, is_about_logout, steady_words,
};
use crate::agent::request::OutboundRequest;
use crate::agent::tokens::{ENTRANCE, LINK_IS_USUAL, LOGIN_ID};
use crate::cookie::SetCookie;
use crate::observe::LoginReason;
use crate::rules::{Condition, LoginRule, Payload, Step, Template};
use crate::upstream::Upload;

/// How much of a body is looked at, before and after its Content-Encoding.
const MAX_LOOK: usize = 256 << 10;
/// A longer JSON body is data, and no refusal.
const MAX_JSON: usize = 16 << 10;
/// How much of a tag is looked at, around the way to the login.
const AROUND: usize = 300;

pub(super) enum Suspicion {
    /// By a condition of the rule.
    Declared,
    /// A 401 or a 403.
    Status,
    /// With whether the answer deletes a cookie, as a logout would.
    Redirect(Url, bool),
    /// A page that may ask for the login.
    Page(Arc<Outline>),
}

/// It may read a part of the body ahead, which the client still gets as it came.
pub(super) async fn suspect(
    rule: &LoginRule,
    request: &OutboundRequest,
    reply: &mut Reply<'_>,
) -> Option<Suspicion> {
    let head = answer_to(request, reply, Bytes::new());
    let is_json = head.is_of_type(&["application/json", "application/problem+json", "text/json"]);
    let is_html = head.may_be_html();
    let is_text =
        is_html || is_json || head.is_of_type(&["text/plain", "text/xml", "application/xml"]);
    let is_page = rule.watches_pages && is_html && head.status.is_success();
    let is_asked = is_text && rule.refused.iter().any(|it| it.needs_body() && head.may_meet(it));
    let limit = if is_json { MAX_JSON } else { MAX_LOOK };
    let mut body = Bytes::new();
    if (is_page || is_asked) && head.status != StatusCode::SWITCHING_PROTOCOLS {
        body = reply.response.body_mut().peek(limit, is_json).await;
        body = decompress(reply.response.headers(), body, limit);
    }

    let answer = answer_to(request, reply, body);
    if answer.meets_any(&rule.refused).await {
        return Some(Suspicion::Declared);
    }
    if !rule.watches_pages {
        return None;
    }
    if matches!(answer.status.as_u16(), 401 | 403) {
        return Some(Suspicion::Status);
    }
    // Until a login has shown the way to it, any way might be.
    let held = &reply.context.held;
    let is_new = held.get(LOGIN_ID).is_none();
    let entrance = held.get(ENTRANCE);
    if let Some(url) = answer.redirect() {
        let target = &url[url::Position::BeforePath..];
        let leads_there = is_new
            || is_about_login(url.path())
            || entrance.is_some_and(|text| target.contains(text));
        let access = reply.context.access(SystemTime::now().into());
        let deletes = |line: &HeaderValue| {
            let cookie = SetCookie::parse(line.as_bytes(), &access, &reply.context.policy.rules);
            cookie.is_ok_and(|cookie| cookie.is_deletion(access.now))
        };
        return leads_there.then(|| {
            Suspicion::Redirect(url, answer.headers.get_all(SET_COOKIE).iter().any(deletes))
        });
    }
    let entrance = entrance.filter(|_| held.get(LINK_IS_USUAL).is_none());
    if !is_page
        || !(is_new
            || has_password_field(&answer.body)
            || entrance.is_some_and(|text| points_at(&answer.body, text)))
    {
        return None;
    }
    let outline = answer.outline().await;
    // With nothing to suspect, a new session is still confirmed once, so that later pages cost no parsing.
    (outline.prompt().is_some() || is_new).then_some(Suspicion::Page(outline))
}

impl Suspicion {
    /// Whether the origin surely did not carry the request out. `refusal` is how the check was
    /// answered without a session. A public page can do as it is asked and show the login too, so
    /// only the same answer as the check's counts.
    pub(super) fn is_firm(&self, request: &OutboundRequest, refusal: Option<&Refusal>) -> bool {
        if matches!(self, Self::Declared | Self::Status) {
            return true;
        }
        let Some(refusal) = refusal else { return false };
        let decoded = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        // An answer may name what was asked for.
        let targets = decoded(&format!("{} {}", request.head.uri, refusal.target)).to_lowercase();
        let are_alike = |ours: &BTreeSet<String>, checks: &BTreeSet<String>| {
            ours.symmetric_difference(checks).all(|word| targets.contains(word.as_str()))
        };
        match (self, &refusal.redirect) {
            (Self::Redirect(url, deletes), Some(login)) => {
                let [query, usual] = [url, login].map(|it| decoded(it.query().unwrap_or_default()));
                let comes_back = query.contains(request.head.uri.path());
                let [words, usual] = [query, usual].map(|it| steady_words(&it, false).collect());
                url.origin() == login.origin()
                    && url.path() == login.path()
                    && (comes_back || (!deletes && are_alike(&words, &usual)))
            }
            (Self::Page(page), _) => {
                page.prompt().is_some()
                    && page.prompt() == refusal.outline.prompt()
                    && are_alike(&page.words, &refusal.outline.words)
            }
            _ => false,
        }
    }
}

/// Why a refusal of this request must not cause a login.
pub(super) fn obstacle(
    rule: &LoginRule,
    request: &OutboundRequest,
    context: &CookieContext,
    upload: &Upload,
) -> Option<LoginReason> {
    let url = request.url()?;
    let is_login_page = |condition: &Condition| {
        request.head.method.is_safe()
            && condition.redirect.as_ref().is_some_and(|page| page.holds(&url))
    };
    let is_logout = is_about_logout(url.path())
        || url.query_pairs().any(|(name, value)| {
            [name, value].iter().any(|text| !text.contains([' ', '/']) && is_about_logout(text))
        });
    if context.is_cross_site() {
        Some(LoginReason::CrossSite)
    } else if !context.takes_cookies() {
        Some(LoginReason::NoCookies)
    } else if rule.refused.iter().any(is_login_page)
        || rule.steps().iter().any(|step| is_like(step, rule, request, &url, upload))
    {
        Some(LoginReason::OwnLogin)
    } else {
        is_logout.then_some(LoginReason::Logout)
    }
}

/// Whether a client's request is this step, with credentials of its own. One path may serve other calls too.
fn is_like(
    step: &Step,
    rule: &LoginRule,
    request: &OutboundRequest,
    url: &Url,
    upload: &Upload,
) -> bool {
    let ours = step.url.constant().and_then(|text| rule.home.as_ref()?.join(text).ok());
    let is_there = ours.is_some_and(|ours| {
        ours.origin() == url.origin()
            && ours.path() == url.path()
            && ours.query_pairs().all(|pair| url.query_pairs().any(|theirs| theirs == pair))
    });
    let sent = [url.query().unwrap_or_default().as_bytes(), &upload.read_so_far()].concat();
    let has = |text: &str| memmem::find(&sent, text.as_bytes()).is_some();
    let fields = step.payload.fields();
    // In a remote call, the constant says which one it is.
    let is_call = matches!(step.payload, Payload::Json(..));
    let is_same_call = |(name, value): &(String, Template)| {
        has(name) && value.constant().is_none_or(|text| !is_call || name != "method" || has(text))
    };
    is_there
        && !step.browses
        && step.method == request.head.method
        && !step.is_optional
        && fields.iter().all(is_same_call)
}

fn answer_to<'a>(request: &'a OutboundRequest, reply: &'a Reply, body: Bytes) -> Answer<'a> {
    Answer { request, status: reply.response.status(), headers: reply.response.headers(), body }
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
