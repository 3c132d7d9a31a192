//! The event of one fetch, which is made only while somebody watches or there is a history.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use http::{Response, StatusCode, request};

use super::context::CookieContext;
use super::error::FetchError;
use super::fetch::Cause;
use super::request::{OutboundRequest, Requester};
use crate::cookie::Timestamp;
use crate::observe::{Event, Events, ExchangeLog, Header, Heads, RequestEvent, milliseconds_since};
use crate::upstream::Origin;

/// An event that is being filled in as its fetch goes on.
pub(super) struct Record {
    pub event: RequestEvent,
    start: Instant,
    log: Option<Arc<ExchangeLog>>,
}

impl Record {
    pub(super) fn start(
        events: &Events,
        requester: &Requester,
        request: &OutboundRequest,
        context: &CookieContext,
        cause: Cause,
    ) -> Box<Self> {
        let cause = if requester.login.is_some() { Cause::Login } else { cause };
        // The client's own first request takes the id of the exchange. All others are its children.
        let (id, parent) = match requester.log {
            Some(log) if cause == Cause::Client && !log.has_published_request() => (log.id(), None),
            Some(log) => (events.next_id(), Some(log.id())),
            None => (events.next_id(), None),
        };
        let rule = &context.rule.name;
        let event = RequestEvent {
            id,
            parent,
            time: Timestamp::from(SystemTime::now()).rfc3339(),
            jar: requester.jar.as_str().into(),
            client: requester.address.to_string(),
            cause: cause.code().into(),
            method: request.head.method.to_string(),
            url: request.shown(),
            rule: (!rule.is_empty()).then(|| rule.to_string()),
            fault: requester.fault.map(ToString::to_string),
            context: context.view(),
            heads: events.has_history().then(Box::default),
            ..RequestEvent::default()
        };
        let mut record = Self { event, start: Instant::now(), log: requester.log.cloned() };
        record.note_request(&request.origin, &request.head);
        Box::new(record)
    }

    /// Notes the request as it stands. It is called again once the jar's part has been added.
    pub(super) fn note_request(&mut self, origin: &Origin, head: &request::Parts) {
        if let Some(heads) = &mut self.event.heads {
            **heads = Heads {
                url: format!("{}{}", origin.url(), head.uri),
                request: Header::all_of(&head.headers),
                ..Heads::default()
            };
        }
    }

    pub(super) fn note_response<B>(&mut self, response: &Response<B>) {
        if let Some(heads) = &mut self.event.heads {
            heads.version = response.version();
            heads.response = Header::all_of(response.headers());
        }
    }

    pub(super) fn publish(self, events: &Events, outcome: Result<StatusCode, &FetchError>) {
        let event = Event::Request(Box::new(RequestEvent {
            status: outcome.unwrap_or_else(|error| error.classify().0).as_u16(),
            error: outcome.err().map(FetchError::to_string),
            duration_ms: milliseconds_since(self.start),
            ..self.event
        }));
        match self.log {
            Some(log) => log.publish(event),
            None => events.publish(event),
        }
    }
}
