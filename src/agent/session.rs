//! An exchange of several fetches, for a site whose rule logs in or follows redirects.

use std::sync::Arc;

use http::Response;
use http::header::LOCATION;

use super::error::FetchError;
use super::fetch::{Cause, Fetcher};
use super::lane::Lanes;
use super::login::{
    CommandRunner, Delivered, EarlierHops, Lessons, LoginContext, Logins, PastAttempts, Refusal,
    Written,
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
        let mut refusal: Option<Refusal> = None;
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
            let next = Redirect::of(&request, &response).filter(|next| {
                next.stays_within_site(&request, &fetcher.policy.rules.suffixes)
                    && (!next.keeps_body || upload.can_replay())
            });
            let Some(next) = next else {
                // The client would read a relative Location against its own URL.
                if followed > 0
                    && let Some(url) = redirect::location(&request, response.headers())
                    && let Ok(location) = url.as_str().parse()
                {
                    response.headers_mut().insert(LOCATION, location);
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

    async fn fetch_hop(
        &self,
        fetcher: Fetcher<'_>,
        request: &OutboundRequest,
        upload: &Upload,
        cause: Cause,
        earlier: EarlierHops,
    ) -> Result<Delivered, FetchError> {
        let site = fetcher.policy.sites.rule_for(request.address());
        // The requests of a login's command never cause a login themselves.
        let (Some(rule), None) = (&site.login, fetcher.requester.login) else {
            if fetcher.requester.login.is_some() {
                self.lanes.of(site, fetcher.jar.name).note_visit(&request.shown());
            }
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
            written: Written { policy: fetcher.policy, site },
        };
        let taught = context.known_lesson().await?;
        self.logins.fetch(context.under(taught.as_ref()), upload, cause, earlier).await
    }
}
