//! An exchange of several fetches, for a site whose rule logs in or follows redirects.

use std::sync::Arc;

use http::Response;
use http::header::LOCATION;

use super::error::FetchError;
use super::fetch::{Cause, Fetcher};
use super::lane::Lanes;
use super::login::{
    CommandRunner, ConfiguredRule, Delivered, EarlierHops, Lessons, LoginContext, Logins,
    PastAttempts, RefusalNote,
};
use super::redirect::{self, Redirect};
use super::request::OutboundRequest;
use crate::rules::SiteRule;
use crate::upstream::{Download, Upload};

/// What a request needs beyond a fetch, to be logged in.
pub(super) struct Sessions {
    pub logins: Logins,
    pub lanes: Lanes,
    pub commands: Option<Box<dyn CommandRunner>>,
    pub lessons: Lessons,
    pub attempts: PastAttempts,
}

impl Sessions {
    /// Fetches a request and the redirects that follow it, and logs in where one of them is refused.
    /// `first_rule` is the rule of the first request, which says whether redirects are followed.
    pub(super) async fn fetch(
        &self,
        fetcher: Fetcher<'_>,
        first_rule: &Arc<SiteRule>,
        mut request: OutboundRequest,
        mut upload: Upload,
    ) -> Result<Response<Download>, FetchError> {
        let mut cause = Cause::Client;
        let mut earlier = EarlierHops::default();
        let mut refusal: Option<RefusalNote> = None;
        let mut followed = 0;
        let mut response = loop {
            // The redirects that follow a refusal lead to the login, and need no second opinion.
            let mut response = if refusal.is_some() {
                fetcher.fetch(request.clone(), &upload, cause).await?
            } else {
                let hop = self.fetch_hop(fetcher, &request, &upload, cause, earlier).await?;
                earlier.was_renewed = hop.was_renewed;
                refusal = hop.refusal;
                hop.response
            };
            let Some(limit) = first_rule.max_redirects else { break response };
            let Some(next) = redirect_to_follow(fetcher, &request, &upload, &response) else {
                if followed > 0 {
                    make_location_absolute(&request, &mut response);
                }
                break response;
            };
            if followed == limit {
                return Err(FetchError::TooManyRedirects(request.origin, limit));
            }
            if next.keeps_body {
                upload.reclaim();
            } else {
                upload = Upload::default();
                earlier.has_written |= !request.head.method.is_safe();
            }
            tracing::debug!(jar = %fetcher.jar.name, to = next.request.shown(), "following a redirect");
            response.body_mut().settle().await;
            request = next.request;
            cause = Cause::Redirect;
            followed += 1;
        };
        if let Some(refusal) = refusal {
            refusal.mark(&mut response);
        }
        Ok(response)
    }

    /// Fetches one request, under its own login rule if it has one.
    async fn fetch_hop(
        &self,
        fetcher: Fetcher<'_>,
        request: &OutboundRequest,
        upload: &Upload,
        cause: Cause,
        earlier: EarlierHops,
    ) -> Result<Delivered, FetchError> {
        let site = fetcher.policy.sites.rule_for(request.address());
        let mut rule = site.login.as_ref();
        // The requests of a login's command never cause a login themselves.
        if fetcher.requester.login.is_some() {
            self.lanes.of(site, fetcher.jar.name).note_visit(&request.shown());
            rule = None;
        }
        let Some(rule) = rule else {
            let response = fetcher.fetch(request.clone(), upload, cause).await?;
            return Ok(Delivered { response, was_renewed: earlier.was_renewed, refusal: None });
        };
        let context = LoginContext {
            fetcher,
            site,
            rule,
            account: rule.account_for(fetcher.jar.name),
            lane: &self.lanes.of(site, fetcher.jar.name),
            request,
            commands: self.commands.as_deref(),
            lessons: &self.lessons,
            attempts: &self.attempts,
            written: ConfiguredRule { policy: fetcher.policy, site },
        };
        let taught = context.known_lesson().await?;
        self.logins.fetch(context.under(taught.as_ref()), upload, cause, earlier).await
    }
}

/// Returns the redirect in `response`, if we can follow it for the client.
fn redirect_to_follow(
    fetcher: Fetcher<'_>,
    request: &OutboundRequest,
    upload: &Upload,
    response: &Response<Download>,
) -> Option<Redirect> {
    let redirect = Redirect::of(request, response)?;
    if !redirect.stays_within_site(request, &fetcher.policy.rules.suffixes) {
        tracing::debug!(jar = %fetcher.jar.name, "a redirect to another site is left to the client");
        return None;
    }
    if redirect.keeps_body && !upload.can_replay() {
        tracing::debug!(jar = %fetcher.jar.name, "a redirect of a large body is left to the client");
        return None;
    }
    Some(redirect)
}

/// The client would read a relative Location against its own URL, and not against that of the
/// redirected `request`.
fn make_location_absolute(request: &OutboundRequest, response: &mut Response<Download>) {
    if let Some(url) = redirect::location(request, response.headers())
        && let Ok(location) = url.as_str().parse()
    {
        response.headers_mut().insert(LOCATION, location);
    }
}
