//! One request to an origin, which is the main path of the proxy.
//!
//! A fetch has three phases, and each gives the next its input:
//!
//! 1. The jar is read, and the request gets its cookies and tokens. The result is a [`JarReading`].
//! 2. The origin responds. The result is [`Fetched`], at which a login rule may look.
//! 3. The response's cookies are stored. Only then is there a response for the client.
//!
//! Most exchanges are one fetch. A login or a redirect adds more.

use std::sync::Arc;
use std::time::SystemTime;

use http::header::{COOKIE, USER_AGENT};
use http::{HeaderMap, Method, Response, request};

use super::account::Gates;
use super::attempt::Availability;
use super::context::CookieContext;
use super::cookies::{JarAccess, changes_jar};
use super::error::FetchError;
use super::fault::FaultEffect;
use super::reading::{JarContents, JarReading, ResponseKind};
use super::record::Record;
use super::request::{OutboundRequest, Requester};
use super::tokens::{
    Challenge, ChallengeResponse, NonceCounts, NonceUse, TokenUpdates, TokenValue, Tokens,
    remove_echoes, remove_from_urls,
};
use crate::rules::{LoginRule, Policy, SiteRule, Token};
use crate::store::{JarName, SessionRecord, StoreError};
use crate::upstream::{Download, Downstream, Origin, Upload, Upstream};
use crate::wire::{remove_header, take_headers};

/// Makes one requester's fetches, under the settings of one moment.
#[derive(Clone, Copy)]
pub(super) struct Fetcher<'a> {
    pub jar: JarAccess<'a>,
    pub upstream: &'a Upstream,
    pub policy: &'a Arc<Policy>,
    pub nonces: &'a NonceCounts,
    pub gates: &'a Gates,
    pub requester: Requester<'a>,
}

/// Why a request is sent.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cause {
    Client,
    Redirect,
    Replay,
    /// The request is a check, a step of a login, or the fetch of a token.
    Login,
}

/// An origin's response, whose cookies are still in it.
#[must_use = "the response's cookies are lost unless `store_cookies` is called"]
pub(super) struct Fetched<'a> {
    pub response: Response<Download>,
    pub reading: Box<JarReading>,
    pub added: Added,
    /// A login rule sets this if it takes the response for a refusal.
    pub kind: ResponseKind,
    /// New token values from the response's headers. `store_cookies` saves them.
    token_updates: TokenUpdates,
    cause: Cause,
    jar: JarAccess<'a>,
    record: Option<Box<Record>>,
}

/// What we added to a request beside its cookies.
#[derive(Default)]
pub(super) struct Added {
    pub tokens: Vec<TokenValue>,
    /// The Basic or Digest challenge that we answered with the account's password.
    pub challenge: Option<String>,
    nonce_use: Option<NonceUse>,
}

/// All that a request carries from the jar, or would carry.
pub(super) struct Credentials {
    pub session: SessionRecord,
    pub cookie_header: Vec<u8>,
    pub tokens: Vec<TokenValue>,
    pub challenge: Option<String>,
}

impl Cause {
    /// Returns the name that events give this cause.
    pub(super) fn code(self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::Redirect => "redirect",
            Self::Replay => "replay",
            Self::Login => "login",
        }
    }
}

impl<'a> Fetcher<'a> {
    /// Runs all three phases of a fetch.
    pub(super) async fn fetch(
        &self,
        request: OutboundRequest,
        upload: &Upload,
        cause: Cause,
    ) -> Result<Response<Download>, FetchError> {
        self.send(request, upload, cause).await?.store_cookies().await
    }

    /// Runs the first two phases, for a caller that looks at the response before its cookies are stored.
    pub(super) async fn send(
        &self,
        request: OutboundRequest,
        upload: &Upload,
        cause: Cause,
    ) -> Result<Fetched<'a>, FetchError> {
        let events = &self.jar.observers.events;
        let context = self.context_of(&request);
        let mut record = None;
        if events.is_watched() {
            record = Some(Record::start(events, &self.requester, &request, &context, cause));
        }
        let OutboundRequest { mut origin, mut head, .. } = request;

        // The block gives every error one way out, on which the event is published.
        let result = async {
            let event = record.as_mut().map(|record| &mut record.event);
            let reading = self.jar.add_cookies(context, &mut head.headers, event).await?;
            let site = &reading.context.rule;
            let tokens = reading.context.tokens(reading.session(), self.jar.name, &origin);
            let mut added = Added::default();
            let mut new_body = None;
            if !tokens.is_empty() {
                // Boxed, so that the usual request does not carry the room that it needs.
                let add = self.add_tokens(site, &origin, &tokens, &mut head, upload, &mut added);
                new_body = Box::pin(add).await?;
            }
            self.finish_request(&origin, &mut head, &added, record.as_deref_mut());

            let upload = new_body.as_ref().unwrap_or(upload);
            let mut response = self.ask_origin(site, &mut origin, head, upload, cause).await?;
            if let Some(record) = &mut record {
                record.note_response(&response);
            }
            let token_updates =
                tokens.updates(response.status(), response.headers(), added.nonce_use);
            hide_tokens_in_urls(&mut response, &added.tokens);
            Ok(Fetched {
                response,
                reading,
                added,
                kind: ResponseKind::Ordinary,
                token_updates,
                cause,
                jar: self.jar,
                record: record.take(),
            })
        }
        .await;
        if let Err(error) = &result
            && let Some(record) = record
        {
            record.publish(events, Err(error));
        }
        result
    }

    /// Applies a test's fault to a request that has all it needs, and notes the request for watchers.
    fn finish_request(
        &self,
        origin: &Origin,
        head: &mut request::Parts,
        added: &Added,
        record: Option<&mut Record>,
    ) {
        let loses_cookies =
            self.requester.fault.is_some_and(|fault| fault.effect == FaultEffect::NoCookies);
        if loses_cookies {
            remove_header(&mut head.headers, COOKIE);
        }
        if let Some(record) = record {
            if loses_cookies {
                record.event.cookies.clear();
            }
            record.event.tokens = added.names();
            record.note_request(origin, head);
        }
    }

    /// Sends a request of a browser, which has cookies of its own. The jar gives and gets nothing.
    pub(super) async fn send_without_jar(
        &self,
        request: OutboundRequest,
        upload: &Upload,
    ) -> Result<Response<Download>, FetchError> {
        let site = self.policy.sites.rule_for(request.address());
        let OutboundRequest { mut origin, head, .. } = request;
        let fetcher = Self { requester: Requester { login: None, ..self.requester }, ..*self };
        fetcher.ask_origin(site, &mut origin, head, upload, Cause::Login).await
    }

    /// Starts the event of a client's request that may end before it is sent.
    pub(super) fn record_unsent(&self, request: &OutboundRequest) -> Box<Record> {
        let events = &self.jar.observers.events;
        Record::start(events, &self.requester, request, &self.context_of(request), Cause::Client)
    }

    /// Reads what `request` would carry if it were sent now.
    ///
    /// Renewal compares that with what the request did carry, to notice a login by another request.
    pub(super) async fn current_credentials(
        &self,
        request: &OutboundRequest,
    ) -> Result<Credentials, StoreError> {
        let context = self.context_of(request);
        let now = SystemTime::now().into();
        let headers = &request.head.headers;
        let JarContents { cookie_header, session, .. } = self
            .jar
            .store
            .read(self.jar.name, |jar| JarContents::read(jar, &context, headers, now))
            .await?;
        let session = *session.unwrap_or_default();
        let tokens = context.tokens(&session, self.jar.name, &request.origin);
        Ok(Credentials {
            tokens: tokens.stored_values(&cookie_header, &request.head),
            challenge: self.challenge_to_answer(&context.rule, &tokens).await?.map(Into::into),
            cookie_header,
            session,
        })
    }

    /// Whether `request` would get `token`, if the token had a value.
    pub(super) fn would_add(&self, token: &Token, request: &OutboundRequest) -> bool {
        let context = self.context_of(request);
        let no_session = SessionRecord::default();
        let tokens = context.tokens(&no_session, self.jar.name, &request.origin);
        tokens.for_method(&request.head.method).any(|own| std::ptr::eq(own, token))
    }

    /// Stores Set-Cookie `lines` as if they were in the response to `request`.
    pub(super) async fn set_cookies(
        &self,
        request: &OutboundRequest,
        mut lines: HeaderMap,
    ) -> Result<(), FetchError> {
        let reading = Arc::new(JarReading::without_request(self.context_of(request)));
        self.jar.store_cookies(&reading, ResponseKind::Ordinary, &mut lines, None).await
    }

    /// Whether `rule` is the login rule for `request`.
    pub(super) fn is_under(&self, rule: &LoginRule, request: &OutboundRequest) -> bool {
        let site = self.policy.sites.rule_for(request.address());
        site.login.as_deref().is_some_and(|own| std::ptr::eq(own, rule))
    }

    /// Puts the tokens into a request, and answers a Basic or Digest challenge that the jar holds.
    /// Returns the request's new body, if a token went into it.
    async fn add_tokens(
        &self,
        site: &SiteRule,
        origin: &Origin,
        tokens: &Tokens<'_>,
        head: &mut request::Parts,
        upload: &Upload,
        added: &mut Added,
    ) -> Result<Option<Upload>, StoreError> {
        let (values, new_body) = tokens.apply(head, upload, self.requester.login.is_some()).await;
        added.tokens = values;
        let Some(stored) = self.challenge_to_answer(site, tokens).await? else {
            return Ok(new_body);
        };
        let Some((rule, account)) = site.account_for(self.jar.name) else { return Ok(new_body) };
        let Some(mut challenge) = Challenge::from_stored(stored) else { return Ok(new_body) };

        let mut nonce_use = self.nonces.next_use(stored);
        if tokens.has_single_use_nonces()
            && !nonce_use.is_first()
            && let Some(fresh) = self.fetch_challenge(site, rule, origin, &head.headers).await
        {
            tracing::debug!(%origin, "fetched a new Digest nonce, since each is good once");
            challenge = fresh;
            nonce_use = NonceUse::first();
        }
        let mut body = None;
        if challenge.signs_body() {
            body = new_body.as_ref().unwrap_or(upload).read_whole(site.max_replay).await;
        }
        let authorization =
            ChallengeResponse { challenge: &challenge, nonce_use, body: &body.unwrap_or_default() };
        if authorization.add_to(head, account, &rule.folder).await {
            added.challenge = Some(stored.into());
            added.nonce_use = Some(nonce_use);
        }
        Ok(new_body)
    }

    /// Asks for `page` as a stranger, to get a Digest nonce for the one request that has `headers`.
    async fn fetch_challenge(
        &self,
        site: &SiteRule,
        rule: &LoginRule,
        origin: &Origin,
        headers: &HeaderMap,
    ) -> Option<Challenge> {
        let mut head = OutboundRequest::to(rule.home.as_ref()?, Method::GET)?.head;
        if let Some(user_agent) = headers.get(USER_AGENT) {
            head.headers.insert(USER_AGENT, user_agent.clone());
        }
        let mut origin = origin.clone();
        let no_body = Upload::default();
        let mut response =
            self.ask_origin(site, &mut origin, head, &no_body, Cause::Login).await.ok()?;
        response.body_mut().settle().await;
        Challenge::of(response.status(), response.headers()).filter(Challenge::is_digest)
    }

    /// Returns the jar's Basic or Digest challenge, if the account's gate lets the password go with it.
    async fn challenge_to_answer<'t>(
        &self,
        site: &SiteRule,
        tokens: &Tokens<'t>,
    ) -> Result<Option<&'t str>, StoreError> {
        let Some(challenge) = tokens.challenge() else { return Ok(None) };
        let Some((rule, account)) = site.account_for(self.jar.name) else { return Ok(None) };
        // A login has been through the gate already, and would wait for itself.
        let is_allowed = self.requester.login.is_some()
            || self.gates.of(site, rule, account).await.allows_password().await?;
        Ok(is_allowed.then_some(challenge))
    }

    /// Sends a finished request the way that `site` says, and tells a running login how it fared.
    async fn ask_origin(
        &self,
        site: &SiteRule,
        origin: &mut Origin,
        head: Box<request::Parts>,
        upload: &Upload,
        cause: Cause,
    ) -> Result<Response<Download>, FetchError> {
        let Self { jar, requester, .. } = self;
        origin.may_loop_back |= requester.address.is_loopback();
        origin.follow(&site.route, || site.jars.includes(jar.name));
        let downstream = Downstream {
            private_pool: requester.private_pool,
            jar: jar.name.as_str(),
            is_follow_up: cause == Cause::Client && requester.is_follow_up,
        };
        // This stands if the request fails, and if the login's time runs out while it waits.
        if let Some(login) = requester.login {
            login.note_availability(Availability::NO_RESPONSE);
        }
        let is_safe = head.method.is_safe();
        let response = self.upstream.send(origin, head, upload, downstream).await;
        let response = response.map_err(|error| FetchError::Upstream(origin.clone(), error))?;
        if let Some(login) = requester.login {
            let now = SystemTime::now().into();
            login.note_availability(Availability::of(response.status(), response.headers(), now));
            if !is_safe && matches!(response.status().as_u16(), 401 | 403) {
                login.note_refused();
            }
        }
        Ok(response)
    }

    fn context_of(&self, request: &OutboundRequest) -> CookieContext {
        let host = request.host.clone();
        let mut context = CookieContext::new(self.policy, host, request.address(), &request.head);
        context.login = self.requester.login.cloned();
        context
    }
}

/// Takes our tokens out of the URLs in a response's headers, where the origin may have repeated them.
fn hide_tokens_in_urls(response: &mut Response<Download>, tokens: &[TokenValue]) {
    let was_in_location = remove_from_urls(response.headers_mut(), tokens);
    // A redirect's body is a link to its Location, and so holds the token too.
    if was_in_location && response.status().is_redirection() {
        Download::discard(response);
    }
}

impl Added {
    /// Returns the names of the tokens, for people.
    fn names(&self) -> Vec<String> {
        let mut names: Vec<_> = self.tokens.iter().map(|token| token.name.clone()).collect();
        if self.challenge.is_some() {
            names.push("Authorization".into());
        }
        names
    }
}

impl Fetched<'_> {
    /// Whether the request had no cookie, secret token or password from us.
    pub(super) fn was_anonymous(&self) -> bool {
        self.reading.cookie_count == 0
            && self.added.tokens.iter().all(|token| !token.is_secret)
            && self.added.challenge.is_none()
    }

    pub(super) fn has_new_token(&self) -> bool {
        !self.token_updates.is_empty()
    }

    /// Returns what the request carried.
    pub(super) fn credentials(&self) -> Credentials {
        Credentials {
            session: self.reading.session().clone(),
            cookie_header: self.reading.sent_cookies().into(),
            tokens: self.added.tokens.clone(),
            challenge: self.added.challenge.clone(),
        }
    }

    /// Stores the response's cookies and tokens, and returns the response for the client.
    pub(super) async fn store_cookies(self) -> Result<Response<Download>, FetchError> {
        if self.token_updates.is_empty()
            && self.record.is_none()
            && !changes_jar(self.response.headers())
        {
            let Self { mut response, reading, added, cause, jar, .. } = self;
            hide_tokens_from_client(response.headers_mut(), &reading, &added, cause, jar.name);
            return Ok(response);
        }
        // Boxed, so that the usual request does not carry the room that it needs.
        Box::pin(self.write_to_jar()).await
    }

    async fn write_to_jar(self) -> Result<Response<Download>, FetchError> {
        let Self { mut response, reading, added, kind, token_updates, cause, jar, mut record } =
            self;
        let reading = Arc::<JarReading>::from(reading);
        jar.store_tokens(&reading, kind, token_updates).await.map_err(FetchError::NotStored)?;
        let event = record.as_mut().map(|record| &mut record.event);
        let stored = jar.store_cookies(&reading, kind, response.headers_mut(), event).await;
        if let Some(record) = record {
            record.publish(&jar.observers.events, stored.as_ref().map(|()| response.status()));
        }
        stored?;
        hide_tokens_from_client(response.headers_mut(), &reading, &added, cause, jar.name);
        Ok(response)
    }
}

/// Removes the response headers that bring a token, or that repeat one.
fn hide_tokens_from_client(
    headers: &mut HeaderMap,
    reading: &JarReading,
    added: &Added,
    cause: Cause,
    jar: &JarName,
) {
    // A login's own requests may need to read a token.
    if cause == Cause::Login || reading.context.login.is_some() {
        return;
    }
    let Some((rule, _)) = reading.context.rule.account_for(jar) else { return };
    if !rule.tokens.is_empty() {
        take_headers(headers, |name| rule.takes_token_from(name));
    }
    remove_echoes(headers, &added.tokens);
}
