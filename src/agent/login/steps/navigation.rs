//! A login's own requests: where they may take the credentials, and the redirects that they follow.

use std::sync::Arc;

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
use crate::agent::login::now;
use crate::agent::login::outcome::SecretFate;
use crate::agent::login::trace::Trace;
use crate::agent::page::{Limit, MAX_PAGE_BYTES, RequestedBy, ResponseView, decompress};
use crate::agent::reading::ResponseKind;
use crate::agent::redirect::Redirect;
use crate::agent::request::{OutboundRequest, Requester, shown};
use crate::agent::tokens::Challenge;
use crate::agent::values::TemplateScope;
use crate::cookie::{Cookie, Host, split_pair};
use crate::rules::{Escape, LoginRule, Policy, Query, Template};
use crate::store::{Store, StoreError};
use crate::upstream::{Download, Origin, Upload};

const MAX_REDIRECTS: usize = 20;

/// How many layers of percent-encoding are undone, to find a secret in a URL inside a URL.
const MAX_NESTED_ENCODINGS: usize = 3;
/// A shorter cookie is no secret worth masking, and masking it would garble the bodies.
const MIN_MASKED_COOKIE: usize = 8;

/// Sends the requests of a login or a check through one jar.
pub(in crate::agent::login) struct Navigator<'a> {
    pub fetcher: Fetcher<'a>,
    /// The values that the rule's templates can name: the credentials, and what steps have
    /// captured.
    pub values: TemplateScope<'a>,
    /// The account's lasting values by name, while a login runs.
    pub lasting: Vec<(&'a str, LastingValue<'a>)>,
    pub trace: &'a Trace,
    /// What has become of the account's secret so far.
    pub secret: SecretFate,
    /// True once a step has been to another origin, where a provider may know the person already.
    pub has_left_home: bool,
    /// When we last sent a request that the origin refused. A servlet container saves such a
    /// request in place of any write that it had saved (see `PendingWrite`).
    pub displaced_at: Option<Instant>,
    /// How browsing came to the present host.
    pub(super) reached_by: ReachedBy,
    /// True while this navigator fetches a token for a request that holds the lane's token turn.
    pub(super) has_token_turn: bool,
    /// The secrets that have been put into a URL, decoded. A redirect may repeat them.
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
    /// The request carries no secret.
    None,
    /// The request is a step of the rule, whose body stays with its own origin.
    Step,
    /// The request submits a form, whose body may follow a 307 within the site, as in a browser.
    Form,
    /// The request has the password for a Basic or Digest challenge that has just come.
    Challenge,
}

/// Why a navigator sends a request.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::agent::login) enum RequestPurpose {
    /// The request is part of a login's or a logout's steps.
    Step,
    /// The request only finds something out. Its refusal must not undo a login that is running
    /// elsewhere.
    Check,
}

/// What led a login to the host that it is on.
#[derive(Clone, Copy, Default, PartialEq)]
pub(in crate::agent::login) enum ReachedBy {
    /// The rule, or the site's own redirects.
    #[default]
    Site,
    /// A link to another host. Anybody who can write in a page can put one there, and own that
    /// host.
    ForeignLink,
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
        values: TemplateScope<'a>,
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
            reached_by: ReachedBy::Site,
            secrets_in_urls: Vec::new(),
            refused,
            lane,
        }
    }

    /// Returns a navigator under the same rule, whose jar is an empty one in `store`.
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

    /// Returns a navigator for the same jar that is no part of a login, and has the values of the
    /// jar's session.
    pub(in crate::agent::login) fn in_session(&self) -> Self {
        let mut values = self.values.clone();
        values.is_login = false;
        Navigator::new(self.fetcher, values, self.trace, self.refused, self.lane)
    }

    /// Returns a navigator for the same jar under `rule`, which includes what a browser has taught.
    pub(in crate::agent::login) fn under<'s>(
        &self,
        policy: &'s Arc<Policy>,
        rule: &'s LoginRule,
    ) -> Navigator<'s>
    where
        'a: 's,
    {
        let mut values: TemplateScope<'s> = self.values.clone();
        values.rule = rule;
        let fetcher = Fetcher { policy, ..self.fetcher };
        let navigator = Navigator::new(fetcher, values, self.trace, self.refused, self.lane);
        Navigator { displaced_at: self.displaced_at, ..navigator }
    }

    /// Returns a navigator for fetching a token, while its caller holds the lane's token turn.
    pub(super) fn with_token_turn(&self) -> Self {
        Self { has_token_turn: true, ..self.in_session() }
    }

    /// Loads the session's values from the jar. A login has them already, from its own steps.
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

    /// Has the trace mask the secrets that templates have used since the last call.
    pub(super) fn hide_used_secrets(&mut self) {
        for secret in self.values.take_secrets() {
            self.trace.hide(&secret);
        }
    }

    /// Stores the lasting values that `captures` find in `response`. The origin has forgotten the
    /// earlier ones by now, so this comes before anything else can fail.
    pub(super) async fn store_lasting_values(
        &self,
        captures: &[(String, Query)],
        response: &ResponseView<'_>,
    ) {
        for (name, lasting) in &self.lasting {
            let Some((_, query)) = captures.iter().find(|(captured, _)| captured == name) else {
                continue;
            };
            let value = response.find(query).await.unwrap_or_default();
            if value.is_empty() {
                continue;
            }
            self.trace.hide(&value);
            if let Err(error) = lasting.write(&value).await {
                tracing::error!(
                    "`{name}` is lost if jarkeeper stops before its next login: {error}"
                );
            }
        }
    }

    pub(in crate::agent::login) fn rule(&self) -> &'a LoginRule {
        self.values.rule
    }

    /// Makes a request with no body and no secret, which looks as if the refused request's client
    /// sent it.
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
    pub(super) fn require_trusted(&self, from: &Url, to: &Url) -> Result<(), LoginError> {
        self.require_trusted_by_way(from, to, self.reached_by)
    }

    /// Does what [`Self::require_trusted`] does, for a real browser, which finds its own way to
    /// `to`.
    pub(in crate::agent::login) fn require_trusted_by_way(
        &self,
        from: &Url,
        to: &Url,
        reached_by: ReachedBy,
    ) -> Result<(), LoginError> {
        let origin = to.origin().ascii_serialization();
        let Some(home) = &self.rule().home else { return Err(LoginError::ForeignOrigin(origin)) };
        if is_downgrade(home, to) || is_downgrade(from, to) {
            return Err(LoginError::Downgrade(origin));
        }
        let is_named_by_rule = to.host() == home.host() || self.is_provider(to);
        if is_named_by_rule || (self.is_within_site(to) && reached_by == ReachedBy::Site) {
            Ok(())
        } else {
            Err(LoginError::ForeignOrigin(origin))
        }
    }

    /// True if a browser's cookie belongs to the home's site or to a provider.
    pub(in crate::agent::login) fn is_of_site(&self, cookie: &Cookie) -> bool {
        Url::parse(&format!("https://{}/", cookie.domain()))
            .is_ok_and(|url| self.is_within_site(&url))
    }

    /// Treats any URL that holds `secret` as carrying the credentials, from now on.
    pub(super) fn note_secret_in_url(&mut self, secret: &[u8]) {
        self.secrets_in_urls.push(plain_spelling(secret));
    }

    /// Calls [`Self::note_secret_in_url`] if the path or the query of `url` holds `secret`.
    pub(super) fn note_secret_if_in(&mut self, url: &Url, secret: &str) {
        let target = plain_spelling(url[Position::BeforePath..].as_bytes());
        if memmem::find(&target, &plain_spelling(secret.as_bytes())).is_some() {
            self.note_secret_in_url(secret.as_bytes());
        }
    }

    /// True if a GET of `url` could make the origin carry out a write that it has saved.
    pub(in crate::agent::login) fn could_run_saved_write(&self, url: &Url) -> bool {
        self.lane.saved_writes(self.displaced_at).contains(&shown(url))
    }

    /// True if the origin may have saved any refused write of this jar.
    pub(in crate::agent::login) fn has_saved_writes(&self) -> bool {
        !self.lane.saved_writes(self.displaced_at).is_empty()
    }

    /// Sends a request and follows its redirects. Returns the pages, starting at the last one that
    /// got the request's body.
    pub(super) async fn navigate(
        &mut self,
        mut submission: Submission,
    ) -> Result<Vec<LoadedPage>, LoginError> {
        let mut pages = Vec::new();
        for _ in 0..=MAX_REDIRECTS {
            let page = self.load(&submission, RequestPurpose::Step).await?;
            let from = page.url.clone();
            let redirect = Redirect::of(&page.request, &page.response);
            if !submission.body.is_empty() {
                pages.clear();
            }
            pages.push(page);
            let Some(redirect) = redirect else { return Ok(pages) };
            let to = redirect.request.url().ok_or(LoginError::BadUrl)?;
            if self.secret != SecretFate::NotSent && self.could_run_saved_write(&to) {
                tracing::debug!(
                    "a login's redirect could run a saved write, so it is not followed"
                );
                self.trace.note("Not followed, since it could carry out a refused request.");
                return Ok(pages);
            }
            submission = self.redirected(submission, redirect, &from, &to)?;
        }
        Err(LoginError::TooManyRedirects(MAX_REDIRECTS))
    }

    /// Sends one request, stores its cookies, and reads its response. Updates the fate of the
    /// secret if the request carries it.
    pub(in crate::agent::login) async fn load(
        &mut self,
        submission: &Submission,
        purpose: RequestPurpose,
    ) -> Result<LoadedPage, LoginError> {
        let Submission { request, body, secrecy, .. } = submission;
        let url = request.url().ok_or(LoginError::BadUrl)?;
        let has_secret = *secrecy != Secrecy::None;
        // The rule's own request has been judged already. This is for a link that repeats its
        // query.
        if !has_secret && self.holds_secret(&url) {
            self.require_trusted(&url, &url)?;
        }
        if purpose == RequestPurpose::Step
            && let Some(home) = &self.rule().home
            && home.origin() != url.origin()
        {
            self.has_left_home = true;
        }

        let mut with_tokens = request.clone();
        let token_turn = self.take_token_turn(self.lane, &mut with_tokens).await?;
        // This is set first, so that it holds if the request fails or the time runs out.
        if has_secret {
            self.secret = SecretFate::Unanswered;
        }
        let mut fetched = self.send(with_tokens, submission).await?;
        self.capture_lasting_values(submission, &mut fetched.response).await;
        if has_secret {
            self.secret = fate_of(*secrecy, &fetched.response);
        }
        if purpose == RequestPurpose::Check && !fetched.response.status().is_success() {
            fetched.kind = ResponseKind::Refusal;
        }

        // Storing takes these out for a client's sake, but a step may capture one.
        let set_cookies: Vec<_> =
            fetched.response.headers().get_all(SET_COOKIE).iter().cloned().collect();
        let (mut head, download) = fetched.store_cookies().await?.into_parts();
        drop(token_turn);
        head.headers.remove(SET_COOKIE);
        for line in set_cookies {
            head.headers.append(SET_COOKIE, line);
        }

        let encoded = read_page(download).await;
        let is_encoded_cut = encoded.len() > MAX_PAGE_BYTES;
        let bytes = decompress(&head.headers, encoded, MAX_PAGE_BYTES + 1);
        let is_cut = is_encoded_cut || bytes.len() > MAX_PAGE_BYTES;
        let cut_by = is_cut.then_some(Limit::Bytes);

        let response = Response::from_parts(head, bytes);
        self.trace_response(request, body, &response);
        Ok(LoadedPage { request: request.clone(), url, response, cut_by })
    }

    /// Reads `response` ahead, and stores the lasting values that `submission` captures from it.
    async fn capture_lasting_values(
        &self,
        submission: &Submission,
        response: &mut Response<Download>,
    ) {
        if submission.lasting_captures.is_empty() {
            return;
        }
        response.body_mut().read_to_memory().await;
        let start = response.body_mut().peek(MAX_PAGE_BYTES).await;
        let view = ResponseView {
            request: &submission.request,
            status: response.status(),
            headers: response.headers(),
            body: decompress(response.headers(), start, MAX_PAGE_BYTES),
            requested_by: RequestedBy::Login,
        };
        self.store_lasting_values(&submission.lasting_captures, &view).await;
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
                Challenge::of(status, fetched.response.headers()).is_some_and(|new| new.is_stale())
            }
            Secrecy::Step | Secrecy::Form => false,
        };
        let was_token_stale = status == StatusCode::UNAUTHORIZED && fetched.has_new_token();
        if !was_token_stale || !may_repeat {
            return Ok(fetched);
        }
        tracing::debug!("a login's request is sent again, with the token from its 401");
        let mut refusal = fetched.store_cookies().await?;
        refusal.body_mut().settle().await;
        Ok(self.fetcher.send(request, &upload, Cause::Login).await?)
    }

    /// Returns the request that follows `redirect`, which came for `submission`. Fails if that
    /// would take a secret or a body where it must not go.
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
        // The next request has the secret only if its URL repeats it, or if it keeps the body.
        if self.holds_secret(to) {
            self.require_trusted(from, to)?;
        } else if submission.body.is_empty() {
            submission.secrecy = Secrecy::None;
        }
        if same_origin {
            return Ok(submission);
        }

        // A body may leave its origin only as a form's does in a browser, or for a listed provider.
        if !submission.body.is_empty() {
            self.require_trusted(from, to)?;
            if submission.secrecy != Secrecy::Form && !self.is_provider(to) {
                return Err(LoginError::ForeignOrigin(to.origin().ascii_serialization()));
            }
        }
        let headers = &mut submission.request.head.headers;
        for name in &submission.private {
            headers.remove(name);
        }
        // Another origin may be told less of the referring page.
        if let Some(referer) = headers.get(REFERER)
            && let Ok(referer) = referer.to_str()
            && let Ok(referer) = Url::parse(referer)
        {
            submission.refer(&referer);
        }
        submission.request.origin.may_loop_back = self.is_within_site(to);
        Ok(submission)
    }

    /// True if the path or the query of `url` holds a secret that we have put into a URL before.
    fn holds_secret(&self, url: &Url) -> bool {
        if self.secrets_in_urls.is_empty() {
            return false;
        }
        let target = plain_spelling(url[Position::BeforePath..].as_bytes());
        self.secrets_in_urls.iter().any(|secret| memmem::find(&target, secret).is_some())
    }

    /// True if `url` is on the home's registrable domain or at a provider, and no step down from
    /// HTTPS.
    fn is_within_site(&self, url: &Url) -> bool {
        let Some(home) = &self.rule().home else { return false };
        let suffixes = &self.fetcher.policy.rules.suffixes;
        // The scheme does not count here, so both are taken as secure.
        let home_site = Host::of_url(home).map(|host| suffixes.site(true, &host));
        let site = Host::of_url(url).map(|host| suffixes.site(true, &host));
        (site == home_site || self.is_provider(url)) && !is_downgrade(home, url)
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

/// Returns what the response to a request that carried the secret says of that secret.
fn fate_of(secrecy: Secrecy, response: &Response<Download>) -> SecretFate {
    let status = response.status();
    if Availability::of(status, response.headers(), now()).is_outage {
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
        if let Some(data) = frame.data_ref() {
            bytes.extend_from_slice(data);
        }
    }
    download.settle().await;
    bytes.into()
}

/// Undoes the ways in which a URL can spell a text, also inside another URL's query.
fn plain_spelling(text: &[u8]) -> Vec<u8> {
    let mut plain = text.to_vec();
    for _ in 0..MAX_NESTED_ENCODINGS {
        plain = percent_decode(&plain).map(|byte| if byte == b'+' { b' ' } else { byte }).collect();
    }
    plain
}

/// True if going from `from` to `to` leaves HTTPS.
fn is_downgrade(from: &Url, to: &Url) -> bool {
    from.scheme() == "https" && to.scheme() != "https"
}
