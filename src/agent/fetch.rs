//! One request to an origin: jar read, origin, jar write. Most exchanges are one fetch; a login or
//! a redirect adds more.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use http::{Response, StatusCode};

use super::context::CookieContext;
use super::cookies::{JarAccess, changes_jar};
use super::error::FetchError;
use super::request::{OutboundRequest, Requester};
use super::tokens::{Challenges, TokenValue};
use crate::cookie::{Jar, Timestamp};
use crate::observe::{Event, Events, LoginReason, LoginSubject, RequestEvent};
use crate::rules::{LoginRule, Policy, SiteRule};
use crate::store::StoreError;
use crate::upstream::{Download, Downstream, Upload, Upstream};

/// Makes one requester's fetches, under the settings of one moment.
#[derive(Clone, Copy)]
pub(super) struct Fetcher<'a> {
    pub jar: JarAccess<'a>,
    pub upstream: &'a Upstream,
    pub policy: &'a Arc<Policy>,
    pub challenges: &'a Challenges,
    pub requester: Requester<'a>,
}

/// Why a request is sent.
#[derive(Clone, Copy)]
pub(super) enum Cause {
    Client,
    Redirect,
    Replay,
}

/// An origin's response, whose cookies are still in it.
pub(super) struct Reply<'a> {
    pub response: Response<Download>,
    pub context: Box<CookieContext>,
    /// Those that the request had.
    pub tokens: Vec<TokenValue>,
    /// Whether the request had nothing at all from the jar.
    pub is_bare: bool,
    /// The tokens that the response renews.
    news: Vec<(String, String)>,
    jar: JarAccess<'a>,
    record: Option<Box<Record>>,
}

/// The event of a fetch, while somebody watches.
struct Record {
    event: RequestEvent,
    start: Instant,
}

impl<'a> Fetcher<'a> {
    pub(super) async fn fetch(
        &self,
        request: OutboundRequest,
        upload: &Upload,
        cause: Cause,
    ) -> Result<Response<Download>, FetchError> {
        self.send(request, upload, cause).await?.keep().await
    }

    /// The first half of a fetch, for a caller that may not want the response's cookies.
    pub(super) async fn send(
        &self,
        request: OutboundRequest,
        upload: &Upload,
        cause: Cause,
    ) -> Result<Reply<'a>, FetchError> {
        let Self { jar, requester, .. } = self;
        let events = &jar.observers.events;
        let mut context = self.context_of(&request);
        let mut record =
            events.is_watched().then(|| Record::start(requester, &request, &context, cause));
        let OutboundRequest { mut origin, mut head, .. } = request;

        let response = async {
            let event = record.as_mut().map(|record| &mut record.event);
            let count = jar.add_cookies(&mut context, &mut head.headers, event).await?;
            let tokens = context.tokens(jar.name, &origin);
            let (used, body) = match tokens.is_none() {
                true => (Vec::new(), None),
                false => Box::pin(tokens.apply(&mut head, upload, self.challenges)).await,
            };
            if let Some(record) = &mut record {
                record.event.tokens = tokens.names(&used);
            }
            origin.may_loop_back |= requester.address.is_loopback();
            context.rule.apply(&mut origin, jar.name);
            let downstream = Downstream {
                private_pool: requester.private_pool,
                name: jar.name.as_str(),
                is_follow_up: matches!(cause, Cause::Client) && requester.is_follow_up,
            };
            let upload = body.as_ref().unwrap_or(upload);
            let response = self.upstream.send(&origin, head, upload, downstream).await;
            let response = response.map_err(|error| FetchError::Upstream(origin.clone(), error))?;
            let news = tokens.news(response.status(), response.headers());
            let is_bare = count == 0 && used.is_empty() && !tokens.has_challenge();
            Ok((response, used, is_bare, news))
        };
        match response.await {
            Ok((response, tokens, is_bare, news)) => {
                Ok(Reply { response, context, tokens, is_bare, news, jar: *jar, record })
            }
            Err(error) => {
                record.into_iter().for_each(|record| record.publish(events, Err(&error)));
                Err(error)
            }
        }
    }

    /// The context and the Cookie header that `request` would have now. It sends nothing.
    pub(super) async fn foresee(
        &self,
        request: &OutboundRequest,
    ) -> Result<(Box<CookieContext>, Vec<u8>), StoreError> {
        let mut context = self.context_of(request);
        let read = |jar: &Jar| {
            context.held = context.held_in(jar);
            context.cookie_header(jar, &request.head.headers, SystemTime::now().into()).0
        };
        let header = self.jar.store.read(self.jar.name, read).await?;
        Ok((context, header))
    }

    /// Whether `rule` is the login rule for `request`.
    pub(super) fn is_under(&self, rule: &LoginRule, request: &OutboundRequest) -> bool {
        self.policy
            .sites
            .rule_for(request.address())
            .login
            .as_deref()
            .is_some_and(|own| std::ptr::eq(own, rule))
    }

    pub(super) fn report_login(
        &self,
        site: &SiteRule,
        request: &OutboundRequest,
        reason: LoginReason,
        detail: Option<&str>,
    ) {
        let subject = LoginSubject {
            jar: self.jar.name.as_str(),
            rule: &site.name,
            host: request.host.as_str(),
            url: request.shown(),
        };
        self.jar.observers.report_login(subject, reason, detail);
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

impl Reply<'_> {
    pub(super) fn has_new_token(&self) -> bool {
        !self.news.is_empty()
    }

    /// Stores the cookies. Only then may a client see the response.
    pub(super) async fn keep(self) -> Result<Response<Download>, FetchError> {
        if self.news.is_empty() && self.record.is_none() && !changes_jar(self.response.headers()) {
            return Ok(self.response);
        }
        // Boxed, so that the usual request does not carry the room that it needs.
        Box::pin(self.store()).await
    }

    async fn store(self) -> Result<Response<Download>, FetchError> {
        let Self { mut response, context, news, jar, mut record, .. } = self;
        if let Some(login) = context.rule.login.as_ref().filter(|_| !news.is_empty()) {
            jar.set_tokens(&login.scope, news).await.map_err(FetchError::NotStored)?;
        }
        let event = record.as_mut().map(|record| &mut record.event);
        let kept = jar.keep_cookies(context, response.headers_mut(), event).await;
        if let Some(record) = record {
            record.publish(&jar.observers.events, kept.as_ref().map(|()| response.status()));
        }
        kept.map(|()| response)
    }
}

impl Record {
    fn start(
        requester: &Requester,
        request: &OutboundRequest,
        context: &CookieContext,
        cause: Cause,
    ) -> Box<Self> {
        let cause = match cause {
            _ if requester.login.is_some() => "login",
            Cause::Client => "client",
            Cause::Redirect => "redirect",
            Cause::Replay => "replay",
        };
        let event = RequestEvent {
            time: Timestamp::from(SystemTime::now()).rfc3339(),
            jar: requester.jar.as_str().into(),
            client: requester.address.to_string(),
            cause: cause.into(),
            method: request.head.method.to_string(),
            url: request.shown(),
            rule: Some(context.rule.name.to_string()).filter(|name| !name.is_empty()),
            context: context.view(),
            ..RequestEvent::default()
        };
        Box::new(Self { event, start: Instant::now() })
    }

    fn publish(self, events: &Events, outcome: Result<StatusCode, &FetchError>) {
        events.publish(Event::Request(Box::new(RequestEvent {
            status: outcome.unwrap_or_else(|error| error.classify().0).as_u16(),
            error: outcome.err().map(FetchError::to_string),
            duration_ms: self.start.elapsed().as_micros() as f64 / 1000.0,
            ..self.event
        })));
    }
}
