//! One request to an origin: jar read, origin, jar write. Most exchanges are one fetch; a login or
//! a redirect adds more.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use http::{Response, StatusCode};

use super::context::CookieContext;
use super::cookies::JarAccess;
use super::csrf;
use super::error::FetchError;
use super::request::{OutboundRequest, Requester};
use crate::cookie::Timestamp;
use crate::observe::{Event, Events, RequestEvent};
use crate::rules::Policy;
use crate::upstream::{Download, Downstream, Scheme, Upload, Upstream};
use crate::wire::target::as_text;

/// Makes one requester's fetches, under the settings of one moment.
#[derive(Clone, Copy)]
pub(super) struct Fetcher<'a> {
    pub jar: JarAccess<'a>,
    pub upstream: &'a Upstream,
    pub policy: &'a Arc<Policy>,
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
    pub context: CookieContext,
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
        let https = request.origin.scheme == Scheme::Https;
        let mut context =
            CookieContext::new(self.policy, request.host.clone(), https, &request.head);
        context.login = requester.login.cloned();
        let mut record =
            events.is_watched().then(|| Record::start(requester, &request, &context, cause));
        let OutboundRequest { mut origin, mut head, .. } = request;

        let response = async {
            let event = record.as_mut().map(|record| &mut record.event);
            jar.add_cookies(&context, &mut head.headers, event).await?;
            if let Some(csrf) = context.rule.csrf.as_ref().filter(|_| !context.is_cross_site()) {
                csrf::apply(csrf, &mut head, &origin);
            }
            origin.may_loop_back |= requester.address.is_loopback();
            context.rule.apply(&mut origin, jar.name);
            let downstream = Downstream {
                private_pool: requester.private_pool,
                name: jar.name.as_str(),
                is_follow_up: matches!(cause, Cause::Client) && requester.is_follow_up,
            };
            let response = self.upstream.send(&origin, head, upload, downstream).await;
            response.map_err(|error| FetchError::Upstream(origin.clone(), error))
        };
        match response.await {
            Ok(response) => Ok(Reply { response, context, jar: *jar, record }),
            Err(error) => {
                record.into_iter().for_each(|record| record.publish(events, Err(&error)));
                Err(error)
            }
        }
    }
}

impl Reply<'_> {
    /// Stores the cookies. Only then may a client see the response.
    pub(super) async fn keep(self) -> Result<Response<Download>, FetchError> {
        let Self { mut response, context, jar, mut record } = self;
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
            url: format!("{}{}", request.origin.url(), as_text(request.head.uri.path())),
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
