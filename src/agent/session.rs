//! An exchange of several fetches, for a site whose rule logs in or follows redirects.

use http::Response;
use http::header::LOCATION;

use super::error::FetchError;
use super::fetch::{Cause, Fetcher};
use super::login::Logins;
use super::redirect::{self, Redirect};
use super::request::OutboundRequest;
use crate::rules::SiteRule;
use crate::upstream::{Download, Upload};

/// `rule` is that of the first request's host.
pub(super) async fn fetch(
    fetcher: Fetcher<'_>,
    logins: &Logins,
    rule: &SiteRule,
    mut request: OutboundRequest,
    mut upload: Upload,
) -> Result<Response<Download>, FetchError> {
    let policy = fetcher.policy;
    // An exchange has one login at most, and a login's own requests have none.
    let mut may_log_in = fetcher.requester.login.is_none();
    let mut cause = Cause::Client;
    let mut followed = 0;
    loop {
        let site = policy.sites.rule_for(request.address());
        let mut response = match &site.login {
            Some(login) if may_log_in => {
                let (response, was_renewed) =
                    logins.fetch(fetcher, site, login, &request, &upload, cause).await?;
                may_log_in = !was_renewed;
                response
            }
            _ => fetcher.fetch(request.clone(), &upload, cause).await?,
        };
        let Some(limit) = rule.max_redirects else { return Ok(response) };
        let next = Redirect::of(&request, &response)
            .filter(|next| next.stays_within_site(&request, &policy.rules.suffixes))
            .filter(|next| !next.keeps_body || upload.reclaim());
        let Some(next) = next else {
            // The client would read a relative Location against its own URL.
            if followed > 0
                && let Some(url) = redirect::location(&request, response.headers())
                && let Ok(location) = url.as_str().parse()
            {
                response.headers_mut().insert(LOCATION, location);
            }
            return Ok(response);
        };
        if followed == limit {
            return Err(FetchError::TooManyRedirects(request.origin, limit));
        }
        response.body_mut().settle().await;
        if !next.keeps_body {
            upload = Upload::default();
        }
        request = next.request;
        cause = Cause::Redirect;
        followed += 1;
    }
}
