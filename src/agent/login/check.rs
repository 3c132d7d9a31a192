//! Asking the rule's page whether the session is good.

use std::sync::Arc;

use http::header::ACCEPT;
use http::{HeaderValue, Method};
use url::Url;

use super::error::LoginError;
use super::navigation::Navigator;
use super::steps;
use crate::agent::page::{Onward, Outline, Prompt, is_about_login};
use crate::rules::Step;

/// Within the site, as from `/` to `/dashboard`.
const MAX_HOPS: usize = 5;

/// How the page refuses a request that has no session.
#[derive(Default)]
pub(super) struct Refusal {
    pub place: String,
    pub redirect: Option<Url>,
    /// The path and query that were asked for.
    pub target: String,
    /// The page that came, before any redirect.
    pub outline: Arc<Outline>,
}

/// `None` if the session is good. Once a login has shown whether it starts from a `link`, no other
/// link counts as a refusal.
pub(super) async fn refusal(
    navigator: &mut Navigator<'_>,
    check: &Step,
    link: Option<&str>,
) -> Result<Option<Refusal>, LoginError> {
    let rule = navigator.rule();
    let mut submission = steps::build(navigator, check).await?;
    if rule.watches_pages && !check.headers.iter().any(|(name, _)| name == ACCEPT) {
        submission
            .request
            .head
            .headers
            .insert(ACCEPT, HeaderValue::from_static("text/html,*/*;q=0.8"));
    }
    let mut refusal = Refusal {
        place: submission.request.shown(),
        target: submission.request.head.uri.to_string(),
        ..Refusal::default()
    };
    let is_telling = |url: &Url| link.is_none() || entrance_in(url).as_deref() == link;
    let mut hops = 0;
    let why = loop {
        let page = navigator.load(&submission, true).await?;
        let answer = page.answer();
        let outline = if rule.watches_pages { answer.outline().await } else { Default::default() };
        let onward = answer.redirect().or(outline.onward.as_ref().and_then(Onward::url).cloned());
        refusal.redirect = refusal.redirect.or(answer.redirect());
        if hops == 0 {
            refusal.outline = outline.clone();
        }
        if !check.success.is_empty() {
            break (!answer.meets_any(&check.success).await)
                .then_some("is not the check's `success`");
        } else if answer.meets_any(&rule.refused).await {
            break Some("is a refusal by the rule");
        } else if matches!(answer.status.as_u16(), 401 | 403) {
            break Some("is a refusal by its status");
        } else if outline.prompt() == Some(Prompt::Form) {
            break Some("has the login's form");
        } else if let Some(url) = onward {
            if url.origin() != page.url.origin() && !is_upgrade(&page.url, &url)
                || is_about_login(url.path())
            {
                break Some("leads to a login");
            }
            hops += 1;
            if hops > MAX_HOPS {
                break Some("leads round in a circle");
            }
            let accept = submission.request.head.headers.remove(ACCEPT);
            submission = navigator.request_to(&url, Method::GET)?;
            submission.request.head.headers.extend(accept.map(|accept| (ACCEPT, accept)));
        } else if outline.entrances.iter().filter_map(Onward::url).any(is_telling) {
            break Some("has a link to the login, and none to log out");
        } else if answer.status.is_success() {
            break None;
        } else {
            return Err(LoginError::Status(answer.status));
        }
    };
    navigator.trace.note(why.map_or("That is no refusal, so the session is good.".into(), |why| {
        format!("That {why}, so there is no session.")
    }));
    Ok(why.map(|_| refusal))
}

fn is_upgrade(from: &Url, to: &Url) -> bool {
    from.host() == to.host() && from.scheme() == "http" && to.scheme() == "https"
}

/// The part of a URL that tells it from the site's others, as a link would spell it too.
pub(super) fn entrance_in(url: &Url) -> Option<String> {
    let path = url.path().split(';').next()?;
    let parts = path
        .split('/')
        .chain(url.query().into_iter().flat_map(|query| query.split(['&', '=', ':'])));
    let telling = parts.into_iter().find(|part| is_about_login(part) && !part.contains('%'));
    telling
        .or(path.rsplit('/').find(|segment| !segment.is_empty() && !segment.starts_with("index.")))
        .map(Into::into)
}
