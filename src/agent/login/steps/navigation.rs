//! A login's own requests: where they may take the credentials, and the redirects that they follow.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_LENGTH, CONTENT_TYPE, ORIGIN, REFERER, SET_COOKIE, USER_AGENT};
use http::{HeaderName, HeaderValue, Method, Response, StatusCode};
use http_body_util::BodyExt;
use memchr::memmem;
use percent_encoding::percent_decode;
use tokio::time::Instant;
use url::{Position, Url};

use crate::agent::account::LastingValue;
use crate::agent::attempt::Availability;
use crate::agent::cookies::JarAccess;
use crate::agent::fetch::{Cause, Fetched, Fetcher};
use crate::agent::lane::Lane;
use crate::agent::login::error::LoginError;
use crate::agent::login::outcome::SecretFate;
use crate::agent::login::trace::Trace;
use crate::agent::page::{Limit, MAX_PAGE_BYTES, RequestedBy, ResponseView, decompress};
use crate::agent::reading::ResponseKind;
use crate::agent::redirect::Redirect;
use crate::agent::request::{OutboundRequest, Requester, shown};
use crate::agent::tokens::Challenge;
use crate::agent::values::Scope;
use crate::cookie::{Cookie, Host, split_pair};
use crate::rules::{Escape, LoginRule, Policy, Query, Template};
use crate::store::{Store, StoreError};
use crate::upstream::{Download, Origin, Upload};

const MAX_REDIRECTS: usize = 20;
/// A shorter cookie is no secret worth masking, and masking it would garble the bodies.
const MIN_MASKED_COOKIE: usize = 8;

/// Sends the requests of a login or a check through one jar.
pub(in crate::agent::login) struct Navigator<'a> {
    pub fetcher: Fetcher<'a>,
    pub values: Scope<'a>,
    /// The account's lasting values by name, while a login runs.
    pub lasting: Vec<(&'a str, LastingValue<'a>)>,
    pub trace: &'a Trace,
    /// What has become of the account's secret so far.
    pub secret: SecretFate,
    /// True once it has been to another origin, where a provider may know the person already.
    pub has_left_home: bool,
    /// When it last sent a request that the origin refused, and so saved in place of any write.
    pub displaced_at: Option<Instant>,
    /// True while it is on a host that a link in a page led to.
    pub(super) has_followed_foreign_link: bool,
    /// True while it fetches a token for a request whose turn it is.
    pub(super) has_token_turn: bool,
    /// The secrets that it has put into a URL, which a redirect may repeat.
    secrets_in_urls: Vec<Vec<u8>>,
    /// The request that was refused, whose User-Agent and connection the login shares.
    refused: &'a OutboundRequest,
    lane: &'a Lane,
}

/// A request with its body.
#[derive(Clone)]
pub(in crate::agent::login) struct Submission {
    pub request: OutboundRequest,
    pub body: Vec<u8>,
    /// The headers that go to no other origin.
    pub private: Vec<HeaderName>,
    pub secrecy: Secrecy,
    /// The captures that are stored as soon as a response has them.
    pub lasting_captures: Vec<(String, Query)>,
}

/// Whether a request carries the account's secret, and how.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::agent::login) enum Secrecy {
    None,
    /// It is a step of the rule, whose body stays with its own origin.
    Step,
    /// It submits a form, whose body may follow a 307 within the site, as in a browser.
    Form,
    /// It answers a Basic or Digest challenge that has just come.
    Challenge,
}

#[derive(Clone, Copy, PartialEq)]
pub(in crate::agent::login) enum Purpose {
    Step,
    /// A check's refusal must not undo a login that is running elsewhere.
    Check,
}

/// A response that has been read.
pub(in crate::agent::login) struct LoadedPage {
    pub request: OutboundRequest,
    pub url: Url,
    pub response: Response<Bytes>,
    /// The limit that left part of the body unread, if one did.
    pub cut_by: Option<Limit>,
}

impl<'a> Navigator<'a> {
    pub(in crate::agent::login) fn new(
        fetcher: Fetcher<'a>,
        values: Scope<'a>,
        trace: &'a Trace,
        refused: &'a OutboundRequest,
        lane: &'a Lane,
    ) -> Self {
        Self {
            fetcher,
            values,
            lasting: Vec::new(),
            has_token_turn: false,
            trace,
            secret: SecretFate::NotSent,
            has_left_home: false,
            displaced_at: None,
            has_followed_foreign_link: false,
            secrets_in_urls: Vec::new(),
            refused,
            lane,
        }
    }

    /// A navigator like this one, whose jar is an empty one in `store`.
    pub(in crate::agent::login) fn as_stranger<'s>(&self, store: &'s Store) -> Navigator<'s>
    where
        'a: 's,
    {
        let fetcher = Fetcher {
            jar: JarAccess { store, ..self.fetcher.jar },
            requester: Requester { login: None, ..self.fetcher.requester },
            ..self.fetcher
        };
        Navigator { fetcher, ..self.in_session() }
    }

    /// A navigator for the same jar that is no part of a login, and has the values of the jar's session.
    pub(in crate::agent::login) fn in_session(&self) -> Self {
        let mut values = self.values.clone();
        values.is_login = false;
        Navigator::new(self.fetcher, values, self.trace, self.refused, self.lane)
    }

    /// A navigator like this one, under a rule that has been taught more.
    pub(in crate::agent::login) fn under<'s>(
        &self,
        policy: &'s Arc<Policy>,
        rule: &'s LoginRule,
    ) -> Navigator<'s>
    where
        'a: 's,
    {
        let mut values: Scope<'s> = self.values.clone();
        values.rule = rule;
        let fetcher = Fetcher { policy, ..self.fetcher };
        let navigator = Navigator::new(fetcher, values, self.trace, self.refused, self.lane);
        Navigator { displaced_at: self.displaced_at, ..navigator }
    }

    pub(super) fn with_token_turn(&self) -> Self {
        Self { has_token_turn: true, ..self.in_session() }
    }

    /// Outside a login, the values that the session keeps come from the jar.
    pub(super) async fn read_session_values(&mut self) -> Result<(), StoreError> {
        let rule = self.rule();
        if !self.values.is_login && !rule.values.of_session.is_empty() {
            let session = self.fetcher.jar.read_session(&rule.session_key).await?;
            self.values.enter_session(&session.tokens);
        }
        Ok(())
    }

    /// Fills a template in, and has its secrets masked in the trace.
    pub(in crate::agent::login) async fn fill(
        &mut self,
        template: &Template,
        escape: Escape,
    ) -> Result<String, LoginError> {
        let text = self.values.fill(template, escape).await?;
        self.hide_used_secrets();
        Ok(text)
    }

    pub(super) fn hide_used_secrets(&mut self) {
        for secret in self.values.take_secrets() {
            self.trace.hide(&secret);
        }
    }

    /// Stores the lasting values that `captures` find in `response`. The origin has forgotten the
    /// earlier ones by now, so this comes before anything else can fail.
    pub(super) async fn keep_lasting(
        &self,
        captures: &[(String, Query)],
        response: &ResponseView<'_>,
    ) {
        for (name, lasting) in &self.lasting {
            if let Some((_, query)) = captures.iter().find(|(captured, _)| captured == name)
                && let Some(value) = response.find(query).await.filter(|it| !it.is_empty())
            {
                self.trace.hide(&value);
                if let Err(error) = lasting.write(&value).await {
                    tracing::error!(
                        "`{name}` is lost if jarkeeper stops before its next login: {error}"
                    );
                }
            }
        }
    }

    pub(in crate::agent::login) fn rule(&self) -> &'a LoginRule {
        self.values.rule
    }

    pub(in crate::agent::login) fn request_to(
        &self,
        url: &Url,
        method: Method,
    ) -> Result<Submission, LoginError> {
        let mut request = OutboundRequest::to(url, method).ok_or(LoginError::BadUrl)?;
        // The settings name the home, so it may be on our own loopback.
        request.origin.may_loop_back = self.is_within_site(url) || self.rule().home.is_none();
        if self.refused.origin.url() == request.origin.url() {
            request.origin = Origin {
                may_loop_back: request.origin.may_loop_back || self.refused.origin.may_loop_back,
                ..self.refused.origin.clone()
            };
        }
        // Some sites tie a session to the User-Agent.
        if let Some(agent) = self.refused.head.headers.get(USER_AGENT) {
            request.head.headers.insert(USER_AGENT, agent.clone());
        }
        request.head.headers.insert(ACCEPT, HeaderValue::from_static("*/*"));
        Ok(Submission {
            request,
            body: Vec::new(),
            private: Vec::new(),
            secrecy: Secrecy::None,
            lasting_captures: Vec::new(),
        })
    }

    /// Succeeds if the credentials may go to `to`, from a page or a redirect at `from`.
    ///
    /// They go to the home's site and its providers, and never down from HTTPS. Another host of the
    /// site gets them only if the site's own redirects led there.
    pub(super) fn guard(&self, from: &Url, to: &Url) -> Result<(), LoginError> {
        self.guard_on_way(from, to, self.has_followed_foreign_link)
    }

    /// The same for a browser, which goes its own way.
    pub(in crate::agent::login) fn guard_on_way(
        &self,
        from: &Url,
        to: &Url,
        has_followed_foreign_link: bool,
    ) -> Result<(), LoginError> {
        let origin = to.origin().ascii_serialization();
        let Some(home) = &self.rule().home else { return Err(LoginError::ForeignOrigin(origin)) };
        if is_downgrade(home, to) || is_downgrade(from, to) {
            return Err(LoginError::Downgrade(origin));
        }
        let is_named = to.host() == home.host() || self.is_provider(to);
        if is_named || (self.is_within_site(to) && !has_followed_foreign_link) {
            Ok(())
        } else {
            Err(LoginError::ForeignOrigin(origin))
        }
    }

    /// Whether a browser's cookie belongs to the home's site or to a provider.
    pub(in crate::agent::login) fn is_of_site(&self, cookie: &Cookie) -> bool {
        Url::parse(&format!("https://{}/", cookie.domain()))
            .is_ok_and(|url| self.is_within_site(&url))
    }

    /// From now on, a URL that holds `secret` is treated as carrying the credentials.
    pub(super) fn note_secret_in_url(&mut self, secret: &[u8]) {
        self.secrets_in_urls.push(plain_spelling(secret));
    }

    /// Does the same, if `url` holds `secret`.
    pub(super) fn note_secret_if_in(&mut self, url: &Url, secret: &str) {
        let target = plain_spelling(url[Position::BeforePath..].as_bytes());
        if memmem::find(&target, &plain_spelling(secret.as_bytes())).is_some() {
            self.note_secret_in_url(secret.as_bytes());
        }
    }

    /// Whether a GET of `url` could make the origin carry out a write that it has saved.
    pub(in crate::agent::login) fn could_run_saved_write(&self, url: &Url) -> bool {
        self.lane.saved_writes(self.displaced_at).contains(&shown(url))
    }

    pub(in crate::agent::login) fn has_saved_writes(&self) -> bool {
        !self.lane.saved_writes(self.displaced_at).is_empty()
    }

    /// Follows redirects. Returns the pages, from the last one that got the request's body.
    pub(super) async fn navigate(
        &mut self,
        mut submission: Submission,
    ) -> Result<Vec<LoadedPage>, LoginError> {
        let mut pages = Vec::new();
        for _ in 0..=MAX_REDIRECTS {
            let page = self.load(&submission, Purpose::Step).await?;
            let from = page.url.clone();
            let redirect = Redirect::of(&page.request, &page.response);
            if !submission.body.is_empty() {
                pages.clear();
            }
            pages.push(page);
            let Some(redirect) = redirect else { return Ok(pages) };
            let to = redirect.request.url().ok_or(LoginError::BadUrl)?;
            if self.secret != SecretFate::NotSent && self.could_run_saved_write(&to) {
                self.trace.note("Not followed, since it could carry out a refused request.");
                return Ok(pages);
            }
            submission = self.redirected(submission, redirect, &from, &to)?;
        }
        Err(LoginError::TooManyRedirects(MAX_REDIRECTS))
    }

    /// Sends one request, and reads its response.
    pub(in crate::agent::login) async fn load(
        &mut self,
        submission: &Submission,
        purpose: Purpose,
    ) -> Result<LoadedPage, LoginError> {
        let Submission { request, body, secrecy, .. } = submission;
        let url = request.url().ok_or(LoginError::BadUrl)?;
        // The rule's own request has been judged already. This is for a link that repeats its query.
        if *secrecy == Secrecy::None && self.holds_secret(&url) {
            self.guard(&url, &url)?;
        }
        if purpose == Purpose::Step {
            self.has_left_home |=
                self.rule().home.as_ref().is_some_and(|it| it.origin() != url.origin());
        }
        let mut with_tokens = request.clone();
        let turn = self.take_token_turn(self.lane, &mut with_tokens).await?;
        if *secrecy != Secrecy::None {
            self.secret = SecretFate::Unanswered;
        }
        let mut fetched = self.send(with_tokens, submission).await?;
        if !submission.lasting_captures.is_empty() {
            fetched.response.body_mut().read_to_memory().await;
            let start = fetched.response.body_mut().peek(MAX_PAGE_BYTES).await;
            let (status, headers) = (fetched.response.status(), fetched.response.headers());
            let body = decompress(headers, start, MAX_PAGE_BYTES);
            let response =
                ResponseView { request, status, headers, body, requested_by: RequestedBy::Login };
            self.keep_lasting(&submission.lasting_captures, &response).await;
        }
        let status = fetched.response.status();
        if *secrecy != Secrecy::None {
            self.secret = fate_of(*secrecy, &fetched.response);
        }
        if purpose == Purpose::Check && !status.is_success() {
            fetched.kind = ResponseKind::Refusal;
        }

        // Storing takes these out for a client's sake, but a step may capture one.
        let set_cookies: Vec<_> =
            fetched.response.headers().get_all(SET_COOKIE).iter().cloned().collect();
        let (mut head, download) = fetched.store_cookies().await?.into_parts();
        drop(turn);
        head.headers.remove(SET_COOKIE);
        head.headers.extend(set_cookies.into_iter().map(|line| (SET_COOKIE, line)));
        let encoded = read_page(download).await;
        let is_cut = encoded.len() > MAX_PAGE_BYTES;
        let bytes = decompress(&head.headers, encoded, MAX_PAGE_BYTES + 1);
        let cut_by = (is_cut || bytes.len() > MAX_PAGE_BYTES).then_some(Limit::Bytes);

        let response = Response::from_parts(head, bytes);
        self.trace_response(request, body, &response);
        Ok(LoadedPage { request: request.clone(), url, response, cut_by })
    }

    /// Sends a request, and once more if it is refused for a token that its response renews.
    async fn send(
        &self,
        request: OutboundRequest,
        submission: &Submission,
    ) -> Result<Fetched<'a>, LoginError> {
        let upload = Upload::of_bytes(submission.body.clone());
        let fetched = self.fetcher.send(request.clone(), &upload, Cause::Login).await?;
        let status = fetched.response.status();
        // A secret that was refused is not sent again, whatever came with the refusal.
        let may_repeat = match submission.secrecy {
            Secrecy::None => true,
            Secrecy::Challenge => {
                Challenge::of(status, fetched.response.headers()).is_some_and(|it| it.is_stale())
            }
            Secrecy::Step | Secrecy::Form => false,
        };
        if !(status == StatusCode::UNAUTHORIZED && fetched.has_new_token() && may_repeat) {
            return Ok(fetched);
        }
        fetched.store_cookies().await?.body_mut().settle().await;
        Ok(self.fetcher.send(request, &upload, Cause::Login).await?)
    }

    /// The request that follows `redirect`, which came for `submission`.
    fn redirected(
        &self,
        mut submission: Submission,
        redirect: Redirect,
        from: &Url,
        to: &Url,
    ) -> Result<Submission, LoginError> {
        let Redirect { request, keeps_body, same_origin } = redirect;
        submission.request = request;
        if !keeps_body {
            submission.body.clear();
            submission.request.head.headers.remove(ORIGIN);
        }
        if self.holds_secret(to) {
            self.guard(from, to)?;
        } else if submission.body.is_empty() {
            submission.secrecy = Secrecy::None;
        }
        if same_origin {
            return Ok(submission);
        }

        if !submission.body.is_empty() {
            self.guard(from, to)?;
            if submission.secrecy != Secrecy::Form && !self.is_provider(to) {
                return Err(LoginError::ForeignOrigin(to.origin().ascii_serialization()));
            }
        }
        let headers = &mut submission.request.head.headers;
        for name in &submission.private {
            headers.remove(name);
        }
        if let Some(referer) = headers.get(REFERER).and_then(|it| it.to_str().ok()?.parse().ok()) {
            submission.refer(&referer);
        }
        submission.request.origin.may_loop_back = self.is_within_site(to);
        Ok(submission)
    }

    fn holds_secret(&self, url: &Url) -> bool {
        if self.secrets_in_urls.is_empty() {
            return false;
        }
        let target = plain_spelling(url[Position::BeforePath..].as_bytes());
        self.secrets_in_urls.iter().any(|secret| memmem::find(&target, secret).is_some())
    }

    /// Whether `url` is on the home's registrable domain or at a provider, and no step down from it.
    fn is_within_site(&self, url: &Url) -> bool {
        let suffixes = &self.fetcher.policy.rules.suffixes;
        self.rule().home.as_ref().is_some_and(|home| {
            let [ours, theirs] =
                [home, url].map(|it| Some(suffixes.site(true, &Host::of_url(it)?)));
            (ours == theirs || self.is_provider(url)) && !is_downgrade(home, url)
        })
    }

    fn is_provider(&self, url: &Url) -> bool {
        self.rule().providers.iter().any(|host| host.matches(url.host_str().unwrap_or_default()))
    }

    fn trace_response(&self, request: &OutboundRequest, body: &[u8], response: &Response<Bytes>) {
        let status = response.status().as_u16();
        self.trace.request(format!("{} {} {status}", request.head.method, request.shown()));
        self.trace.body(body);
        self.trace.body(response.body());
        for line in response.headers().get_all(SET_COOKIE) {
            let (name, value) = split_pair(line.as_bytes());
            self.trace.note(format!("It sets the cookie {}.", String::from_utf8_lossy(name)));
            if value.len() >= MIN_MASKED_COOKIE {
                self.trace.hide(&String::from_utf8_lossy(value));
            }
        }
    }
}

impl Submission {
    pub(super) fn set_body(&mut self, content_type: Option<&str>, body: Vec<u8>) {
        let headers = &mut self.request.head.headers;
        if let Some(value) = content_type.and_then(|kind| kind.parse().ok()) {
            headers.insert(CONTENT_TYPE, value);
        }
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
            from[..Position::AfterQuery].into()
        } else {
            format!("{origin}/")
        };
        let headers = &mut self.request.head.headers;
        headers.remove(REFERER);
        if !is_downgrade(from, &to)
            && let Ok(value) = referer.parse()
        {
            headers.insert(REFERER, value);
        }
        if !self.request.head.method.is_safe()
            && let Ok(value) = origin.parse()
        {
            headers.insert(ORIGIN, value);
        }
    }
}

impl LoadedPage {
    pub(in crate::agent::login) fn view(&self) -> ResponseView<'_> {
        ResponseView {
            request: &self.request,
            status: self.response.status(),
            headers: self.response.headers(),
            body: self.response.body().clone(),
            requested_by: RequestedBy::Login,
        }
    }
}

/// What the response to a request that carried the secret says of it.
fn fate_of(secrecy: Secrecy, response: &Response<Download>) -> SecretFate {
    let status = response.status();
    if Availability::of(status, response.headers(), SystemTime::now().into()).is_outage {
        SecretFate::Unanswered
    } else if matches!(status.as_u16(), 401 | 403) {
        SecretFate::Refused
    } else if secrecy == Secrecy::Challenge {
        SecretFate::Accepted
    } else {
        SecretFate::Sent
    }
}

/// Reads a body to its end, or to just past the limit. An origin may save the session only once it
/// has sent the whole page.
async fn read_page(mut download: Download) -> Bytes {
    let mut bytes = Vec::new();
    while bytes.len() <= MAX_PAGE_BYTES
        && let Some(Ok(frame)) = download.frame().await
    {
        bytes.extend_from_slice(frame.data_ref().map_or(&[], |data| &data[..]));
    }
    download.settle().await;
    bytes.into()
}

/// Undoes the ways in which a URL can spell a text, also inside another URL's query.
fn plain_spelling(text: &[u8]) -> Vec<u8> {
    let mut plain = text.to_vec();
    for _ in 0..3 {
        plain = percent_decode(&plain).map(|byte| if byte == b'+' { b' ' } else { byte }).collect();
    }
    plain
}

fn is_downgrade(from: &Url, to: &Url) -> bool {
    from.scheme() == "https" && to.scheme() != "https"
}
