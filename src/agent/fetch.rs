//! One request to an origin: read the jar, send the request, write the jar. Most exchanges are one
//! fetch, and a login or a redirect adds more.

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
use super::record::Record;
use super::request::{OutboundRequest, Requester};
use super::tokens::{
    Challenge, ChallengeResponse, NonceCounts, NonceUse, TokenUpdates, TokenValue, Tokens,
    remove_echoes, remove_from_urls,
};
use crate::cookie::Jar;
use crate::rules::{LoginRule, Policy, SiteRule, Token};
use crate::store::{SessionRecord, StoreError};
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
    /// It is a check, a step of a login, or the fetch of a token.
    Login,
}

/// An origin's response, whose cookies are still in it.
#[must_use = "the response's cookies are lost unless `store_cookies` is called"]
pub(super) struct Fetched<'a> {
    pub response: Response<Download>,
    pub context: Box<CookieContext>,
    pub added: Added,
    /// New token values from the response's headers. `store_cookies` saves them.
    token_updates: TokenUpdates,
    cause: Cause,
    jar: JarAccess<'a>,
    record: Option<Box<Record>>,
}

/// What we added to a request.
#[derive(Default)]
pub(super) struct Added {
    /// How many of its cookies came from the jar.
    pub cookies: usize,
    pub tokens: Vec<TokenValue>,
    /// The Basic or Digest challenge that it answered with the account's password.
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
    /// Its name in events.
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
    pub(super) async fn fetch(
        &self,
        request: OutboundRequest,
        upload: &Upload,
        cause: Cause,
    ) -> Result<Response<Download>, FetchError> {
        self.send(request, upload, cause).await?.store_cookies().await
    }

    /// The first half of a fetch, for a caller that looks at the response before its cookies are stored.
    pub(super) async fn send(
        &self,
        request: OutboundRequest,
        upload: &Upload,
        cause: Cause,
    ) -> Result<Fetched<'a>, FetchError> {
        let Self { jar, requester, .. } = self;
        let events = &jar.observers.events;
        let mut context = self.context_of(&request);
        let mut record = events
            .is_watched()
            .then(|| Record::start(events, requester, &request, &context, cause));
        let OutboundRequest { mut origin, mut head, .. } = request;

        let exchange = async {
            let event = record.as_mut().map(|record| &mut record.event);
            let cookies = jar.add_cookies(&mut context, &mut head.headers, event).await?;
            let mut added = Added { cookies, ..Added::default() };
            let tokens = context.tokens(jar.name, &origin);
            let mut new_body = None;
            if !tokens.is_none() {
                // Boxed, so that the usual request does not carry the room that it needs.
                let add =
                    self.add_tokens(&context.rule, &origin, &tokens, &mut head, upload, &mut added);
                new_body = Box::pin(add).await?;
            }
            if requester.fault.is_some_and(|fault| fault.effect == FaultEffect::NoCookies) {
                remove_header(&mut head.headers, COOKIE);
                if let Some(record) = &mut record {
                    record.event.cookies.clear();
                }
            }
            if let Some(record) = &mut record {
                record.event.tokens = added.names();
                record.note_request(&origin, &head);
            }
            let upload = new_body.as_ref().unwrap_or(upload);
            let mut response =
                self.ask_origin(&context.rule, &mut origin, head, upload, cause).await?;
            if let Some(record) = &mut record {
                record.note_response(&response);
            }
            let token_updates =
                tokens.updates(response.status(), response.headers(), added.nonce_use);
            if remove_from_urls(response.headers_mut(), &added.tokens)
                && response.status().is_redirection()
            {
                // A redirect's body is a link to its Location, and so holds the token too.
                Download::discard(&mut response);
            }
            Ok((response, added, token_updates))
        };
        match exchange.await {
            Ok((response, added, token_updates)) => {
                Ok(Fetched { response, context, added, token_updates, cause, jar: *jar, record })
            }
            Err(error) => {
                if let Some(record) = record {
                    record.publish(events, Err(&error));
                }
                Err(error)
            }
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
        let mut context = self.context_of(request);
        let now = SystemTime::now().into();
        let read = |jar: &Jar| {
            context.read_session(jar, now);
            context.cookie_header(jar, &request.head.headers, now).0
        };
        let cookie_header = self.jar.store.read(self.jar.name, read).await?;
        let tokens = context.tokens(self.jar.name, &request.origin);
        Ok(Credentials {
            session: context.session().clone(),
            tokens: tokens.stored_values(&cookie_header, &request.head),
            challenge: self.challenge_to_answer(&context.rule, &tokens).await?.map(Into::into),
            cookie_header,
        })
    }

    /// Whether `request` would get `token`, if the token had a value.
    pub(super) fn would_add(&self, token: &Token, request: &OutboundRequest) -> bool {
        let context = self.context_of(request);
        let tokens = context.tokens(self.jar.name, &request.origin);
        tokens.for_method(&request.head.method).any(|own| std::ptr::eq(own, token))
    }

    /// Stores Set-Cookie `lines` as if they were in the response to `request`.
    pub(super) async fn set_cookies(
        &self,
        request: &OutboundRequest,
        mut lines: HeaderMap,
    ) -> Result<(), FetchError> {
        self.jar.store_cookies(&self.context_of(request).into(), &mut lines, None).await
    }

    /// Whether `rule` is the login rule for `request`.
    pub(super) fn is_under(&self, rule: &LoginRule, request: &OutboundRequest) -> bool {
        let site = self.policy.sites.rule_for(request.address());
        site.login.as_deref().is_some_and(|own| std::ptr::eq(own, rule))
    }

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
        let stored = self.challenge_to_answer(site, tokens).await?;
        let (Some(stored), Some((rule, account))) = (stored, site.account_for(self.jar.name))
        else {
            return Ok(new_body);
        };
        let Some(mut challenge) = Challenge::from_stored(stored) else { return Ok(new_body) };
        let mut nonce_use = self.nonces.next_use(stored);
        if tokens.has_single_use_nonces()
            && !nonce_use.is_first()
            && let Some(fresh) = self.fetch_challenge(site, rule, origin, &head.headers).await
        {
            challenge = fresh;
            nonce_use = NonceUse::first();
        }
        let mut body = None;
        if challenge.signs_body() {
            body = new_body.as_ref().unwrap_or(upload).read_whole(site.max_replay).await;
        }
        let answer =
            ChallengeResponse { challenge: &challenge, nonce_use, body: &body.unwrap_or_default() };
        if answer.add_to(head, account, &rule.folder).await {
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
        head.headers.extend(headers.get(USER_AGENT).map(|name| (USER_AGENT, name.clone())));
        let mut origin = origin.clone();
        let no_body = Upload::default();
        let mut response =
            self.ask_origin(site, &mut origin, head, &no_body, Cause::Login).await.ok()?;
        response.body_mut().settle().await;
        Challenge::of(response.status(), response.headers()).filter(Challenge::is_digest)
    }

    /// The jar's Basic or Digest challenge, if the account's gate lets the password go with it.
    async fn challenge_to_answer<'t>(
        &self,
        site: &SiteRule,
        tokens: &Tokens<'t>,
    ) -> Result<Option<&'t str>, StoreError> {
        let (Some(challenge), Some((rule, account))) =
            (tokens.challenge(), site.account_for(self.jar.name))
        else {
            return Ok(None);
        };
        // A login has been through the gate already, and would wait for itself.
        let is_allowed = self.requester.login.is_some()
            || self.gates.of(site, rule, account).await.allows_password().await?;
        Ok(is_allowed.then_some(challenge))
    }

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
        site.apply(origin, jar.name);
        let downstream = Downstream {
            private_pool: requester.private_pool,
            name: jar.name.as_str(),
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

    fn context_of(&self, request: &OutboundRequest) -> Box<CookieContext> {
        let mut context = Box::new(CookieContext::new(
            self.policy,
            request.host.clone(),
            request.address(),
            &request.head,
        ));
        context.login = self.requester.login.cloned();
        context
    }
}

impl Added {
    /// Whether the request had nothing at all from the jar.
    pub(super) fn is_empty(&self) -> bool {
        self.cookies == 0
            && self.tokens.iter().all(|token| !token.is_secret)
            && self.challenge.is_none()
    }

    /// The names of the tokens, for people.
    fn names(&self) -> Vec<String> {
        let names = self.tokens.iter().map(|token| token.name.clone());
        names.chain(self.challenge.as_ref().map(|_| "Authorization".into())).collect()
    }
}

impl Fetched<'_> {
    pub(super) fn has_new_token(&self) -> bool {
        !self.token_updates.is_empty()
    }

    /// What the request carried.
    pub(super) fn credentials(&self) -> Credentials {
        let cookie_header = self.context.sent_cookies.as_ref().map(|header| header.as_bytes());
        Credentials {
            session: self.context.session().clone(),
            cookie_header: cookie_header.unwrap_or_default().into(),
            tokens: self.added.tokens.clone(),
            challenge: self.added.challenge.clone(),
        }
    }

    /// Stores the response's cookies and tokens, and returns the response for the client.
    pub(super) async fn store_cookies(self) -> Result<Response<Download>, FetchError> {
        let has_tokens = self.context.rule.login.as_ref().is_some_and(|it| !it.tokens.is_empty());
        if !has_tokens
            && self.token_updates.is_empty()
            && self.record.is_none()
            && !changes_jar(self.response.headers())
        {
            return Ok(self.response);
        }
        // Boxed, so that the usual request does not carry the room that it needs.
        Box::pin(self.store()).await
    }

    async fn store(self) -> Result<Response<Download>, FetchError> {
        let Self { mut response, context, added, token_updates, cause, jar, mut record } = self;
        let context = Arc::<CookieContext>::from(context);
        jar.store_tokens(&context, token_updates).await.map_err(FetchError::NotStored)?;
        let event = record.as_mut().map(|record| &mut record.event);
        let stored = jar.store_cookies(&context, response.headers_mut(), event).await;
        if let Some(record) = record {
            record.publish(&jar.observers.events, stored.as_ref().map(|()| response.status()));
        }
        stored?;

        // A login's own requests may need to read a token, but a client never sees one.
        if cause != Cause::Login
            && context.login.is_none()
            && let Some((rule, _)) = context.rule.account_for(jar.name)
        {
            let headers = response.headers_mut();
            take_headers(headers, |name| rule.takes_token_from(name));
            remove_echoes(headers, &added.tokens);
        }
        Ok(response)
    }
}
