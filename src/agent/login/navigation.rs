//! A login's own requests: where they may take the credentials, and the redirects that they follow.

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_LENGTH, CONTENT_TYPE, ORIGIN, REFERER, SET_COOKIE, USER_AGENT};
use http::{HeaderName, HeaderValue, Method, Response, StatusCode};
use http_body_util::BodyExt;
use url::Url;

use super::error::LoginError;
use super::trace::Trace;
use super::variables::LoginVariables;
use crate::agent::fetch::{Cause, Fetcher};
use crate::agent::page::{Answer, decompress};
use crate::agent::redirect::Redirect;
use crate::agent::request::{OutboundRequest, shown};
use crate::cookie::{Host, split_pair};
use crate::rules::LoginRule;
use crate::upstream::{Origin, Upload};

const MAX_REDIRECTS: usize = 20;
/// How much of a page a login reads, before and after its Content-Encoding.
const MAX_PAGE: usize = 2 << 20;

pub(super) struct Navigator<'a> {
    pub fetcher: Fetcher<'a>,
    pub variables: LoginVariables<'a>,
    pub trace: Trace,
    /// The request that was refused, whose User-Agent and connection the login shares.
    pub refused: Option<&'a OutboundRequest>,
    /// The URLs of refused requests that are not idempotent. An origin may have saved one, and carry
    /// it out when it is next asked for that URL, unless another has been refused since.
    pub saved: Vec<Url>,
    /// Whether the origin has had the chance to count a failure against the account.
    pub has_sent_credentials: bool,
    /// Whether it has been to another origin, where a provider may know the person already.
    pub has_left_home: bool,
}

/// A request with its body.
#[derive(Clone)]
pub(super) struct Submission {
    pub request: OutboundRequest,
    pub body: Vec<u8>,
    /// The headers that go to no other origin.
    pub private: Vec<HeaderName>,
    /// Whether it answers a challenge that has just come. A 401 then means a wrong password.
    pub answers_challenge: bool,
}

/// An answer that has been read.
pub(super) struct LoadedPage {
    pub request: OutboundRequest,
    pub url: Url,
    pub response: Response<Bytes>,
}

impl<'a> Navigator<'a> {
    pub(super) fn rule(&self) -> &'a LoginRule {
        self.variables.rule
    }

    pub(super) fn request_to(&self, url: &Url, method: Method) -> Result<Submission, LoginError> {
        let mut request = OutboundRequest::to(url, method).ok_or(LoginError::BadUrl)?;
        // The settings name the home. With the refused request's origin, it shares its connection too.
        request.origin.may_loop_back = self.may_have_credentials(url) || self.rule().home.is_none();
        if let Some(refused) = self.refused.filter(|it| it.origin.url() == request.origin.url()) {
            request.origin = Origin {
                may_loop_back: request.origin.may_loop_back || refused.origin.may_loop_back,
                ..refused.origin.clone()
            };
        }
        // Some sites tie a session to the User-Agent.
        let agent = self.refused.and_then(|refused| refused.head.headers.get(USER_AGENT));
        request.head.headers.extend(agent.map(|agent| (USER_AGENT, agent.clone())));
        request.head.headers.insert(ACCEPT, HeaderValue::from_static("*/*"));
        Ok(Submission { request, body: Vec::new(), private: Vec::new(), answers_challenge: false })
    }

    /// The password goes to the home's site and its providers, and never down from HTTPS.
    pub(super) fn may_have_credentials(&self, url: &Url) -> bool {
        let site =
            |url: &Url| Some(self.fetcher.policy.rules.suffixes.site(true, &Host::of_url(url)?));
        let is_provider = self
            .rule()
            .providers
            .iter()
            .any(|host| host.matches(url.host_str().unwrap_or_default()));
        self.rule().home.as_ref().is_some_and(|home| {
            (is_provider || site(url) == site(home)) && !is_downgrade(home, url)
        })
    }

    /// Follows redirects. Returns the pages, from the last one that got the request's body.
    pub(super) async fn navigate(
        &mut self,
        mut submission: Submission,
    ) -> Result<Vec<LoadedPage>, LoginError> {
        let mut pages = Vec::new();
        for _ in 0..=MAX_REDIRECTS {
            let page = self.load(&submission, false).await?;
            let next = Redirect::of(&page.request, &page.response)
                .and_then(|next| Some((next.request.url()?, next)));
            if !submission.body.is_empty() {
                pages.clear();
            }
            pages.push(page);
            submission.answers_challenge = false;
            let Some((url, mut next)) = next else { return Ok(pages) };
            if self
                .saved
                .iter()
                .any(|saved| saved.origin() == url.origin() && shown(saved) == shown(&url))
            {
                self.trace.note("Not followed, since it could carry out the refused request.");
                return Ok(pages);
            }
            if !next.keeps_body {
                submission.body.clear();
                next.request.head.headers.remove(ORIGIN);
            }
            if !next.same_origin {
                if !submission.body.is_empty() {
                    return Err(LoginError::ForeignOrigin(next.request.origin.url()));
                }
                submission
                    .private
                    .iter()
                    .for_each(|name| drop(next.request.head.headers.remove(name)));
                next.request.origin.may_loop_back = self.may_have_credentials(&url);
                let from = next
                    .request
                    .head
                    .headers
                    .get(REFERER)
                    .and_then(|from| from.to_str().ok()?.parse().ok());
                submission.request = next.request;
                from.into_iter().for_each(|from| submission.refer(&from));
            } else {
                submission.request = next.request;
            }
        }
        Err(LoginError::TooManyRedirects(MAX_REDIRECTS))
    }

    /// One request, and once more if it is refused for a token that the answer renews. With
    /// `is_probe`, only the cookies of a 2xx are kept, lest they undo a login elsewhere.
    pub(super) async fn load(
        &mut self,
        submission: &Submission,
        is_probe: bool,
    ) -> Result<LoadedPage, LoginError> {
        let Submission { request, body, .. } = submission;
        let url = request.url().ok_or(LoginError::BadUrl)?;
        self.has_left_home |=
            self.rule().home.as_ref().is_some_and(|home| home.origin() != url.origin());
        let upload = Upload::of_bytes(body.clone());
        let mut reply = self.fetcher.send(request.clone(), &upload, Cause::Client).await?;
        if reply.has_new_token()
            && reply.response.status() == StatusCode::UNAUTHORIZED
            && !submission.answers_challenge
        {
            reply.keep().await?;
            reply = self.fetcher.send(request.clone(), &upload, Cause::Client).await?;
        }
        let status = reply.response.status();
        if is_probe && !status.is_success() {
            reply.context.supersede();
        }
        let set_cookies: Vec<_> =
            reply.response.headers().get_all(SET_COOKIE).iter().cloned().collect();
        let (head, mut download) = reply.keep().await?.into_parts();
        // An origin may save the session only once it has sent the whole page.
        let mut bytes = Vec::new();
        while bytes.len() < MAX_PAGE
            && let Some(Ok(frame)) = download.frame().await
        {
            bytes.extend(frame.data_ref().into_iter().flatten());
        }
        download.settle().await;
        let bytes = decompress(&head.headers, bytes.into(), MAX_PAGE);

        self.trace.request(format!(
            "{} {} {}",
            request.head.method,
            request.shown(),
            status.as_u16()
        ));
        self.trace.body(body);
        self.trace.body(&bytes);
        for line in &set_cookies {
            let (name, value) = split_pair(line.as_bytes());
            self.trace.note(format!("It sets the cookie {}.", String::from_utf8_lossy(name)));
            if value.len() >= 8 {
                self.trace.hide(&String::from_utf8_lossy(value));
            }
        }
        let mut response = Response::from_parts(head, bytes);
        // They were taken out for a client's sake, and a step may capture one.
        response.headers_mut().remove(SET_COOKIE);
        response.headers_mut().extend(set_cookies.into_iter().map(|line| (SET_COOKIE, line)));
        Ok(LoadedPage { request: request.clone(), url, response })
    }
}

impl Submission {
    pub(super) fn set_body(&mut self, content_type: Option<&str>, body: Vec<u8>) {
        let headers = &mut self.request.head.headers;
        headers.extend(content_type.and_then(|kind| Some((CONTENT_TYPE, kind.parse().ok()?))));
        if self.request.head.method != Method::GET || !body.is_empty() {
            headers.insert(CONTENT_LENGTH, body.len().into());
        }
        self.body = body;
    }

    /// Sets Referer and Origin as a browser does by default, for a request from the page at `from`.
    pub(super) fn refer(&mut self, from: &Url) {
        let Some(to) = self.request.url() else { return };
        let origin = from.origin().ascii_serialization();
        let referer = if from.origin() == to.origin() {
            from[..url::Position::AfterQuery].into()
        } else {
            format!("{origin}/")
        };
        let headers = &mut self.request.head.headers;
        headers.remove(REFERER);
        headers.extend(
            referer.parse().ok().filter(|_| !is_downgrade(from, &to)).map(|value| (REFERER, value)),
        );
        headers.extend(
            origin
                .parse()
                .ok()
                .filter(|_| !self.request.head.method.is_safe())
                .map(|value| (ORIGIN, value)),
        );
    }
}

impl LoadedPage {
    pub(super) fn answer(&self) -> Answer<'_> {
        Answer {
            request: &self.request,
            status: self.response.status(),
            headers: self.response.headers(),
            body: self.response.body().clone(),
        }
    }
}

pub(super) fn is_downgrade(from: &Url, to: &Url) -> bool {
    from.scheme() == "https" && to.scheme() != "https"
}
