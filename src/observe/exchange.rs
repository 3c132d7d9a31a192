//! The events of one client's request: its own fetch, and the login and redirects that it causes.

use std::time::Instant;

use http::StatusCode;
use parking_lot::Mutex;

use super::event::{Event, EventId, FinishedEvent};
use super::events::Events;

/// Gives an exchange's events their parent, and publishes the client's own request before the rest.
pub(crate) struct ExchangeLog {
    events: Events,
    id: EventId,
    start: Instant,
    state: Mutex<Publication>,
}

/// Whether the client's own request has been published. Its effects are the events that it causes.
enum Publication {
    /// The client's own request has no response yet. Events that come now, such as the fetch of a
    /// token that the request needs, wait for it.
    Waiting { effects: Vec<Event> },
    /// The client's own request has been published, with this status.
    Published { status: u16, has_effects: bool },
}

/// What the client got in the end.
pub(crate) struct ExchangeEnd<'a> {
    pub jar: &'a str,
    pub status: StatusCode,
    pub error: Option<String>,
}

impl ExchangeLog {
    pub(crate) fn start(events: &Events) -> Self {
        Self {
            events: events.clone(),
            id: events.next_id(),
            start: Instant::now(),
            state: Publication::Waiting { effects: Vec::new() }.into(),
        }
    }

    /// Returns the id of the client's own request, which is the parent of all the others.
    pub(crate) fn id(&self) -> EventId {
        self.id
    }

    pub(crate) fn has_published_request(&self) -> bool {
        matches!(*self.state.lock(), Publication::Published { .. })
    }

    /// Publishes an event of this exchange, or holds it back until the client's own request is
    /// published.
    pub(crate) fn publish(&self, event: Event) {
        let mut state = self.state.lock();
        let own_status = match &event {
            Event::Request(request) if request.id == self.id => Some(request.status),
            _ => None,
        };
        match (&mut *state, own_status) {
            (Publication::Waiting { effects }, None) => effects.push(event),
            (Publication::Waiting { effects }, Some(status)) => {
                let has_effects = !effects.is_empty();
                self.events.publish(event);
                for effect in effects.drain(..) {
                    self.events.publish(effect);
                }
                *state = Publication::Published { status, has_effects };
            }
            (Publication::Published { has_effects, .. }, _) => {
                *has_effects = true;
                self.events.publish(event);
            }
        }
    }

    /// Publishes what the client got, unless the event of its own request has said all of that.
    pub(crate) fn finish(&self, end: ExchangeEnd) {
        let status = end.status.as_u16();
        if let Publication::Published { status: first, has_effects: false } = *self.state.lock()
            && first == status
        {
            return;
        }
        self.events.publish(Event::Finished(FinishedEvent {
            id: self.id,
            jar: end.jar.into(),
            status,
            error: end.error,
            duration_ms: milliseconds_since(self.start),
        }));
    }
}

/// Returns the milliseconds since `start`, to three decimal places.
pub(crate) fn milliseconds_since(start: Instant) -> f64 {
    start.elapsed().as_micros() as f64 / 1000.0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::observe::RequestEvent;

    fn request(id: EventId, status: u16) -> Event {
        Event::Request(Box::new(RequestEvent { id, status, ..RequestEvent::default() }))
    }

    fn end(status: StatusCode) -> ExchangeEnd<'static> {
        ExchangeEnd { jar: "a", status, error: None }
    }

    #[tokio::test]
    async fn the_clients_request_comes_before_what_it_caused_and_the_end_comes_last() {
        let events = Events::new(0);
        let mut watcher = events.watch();
        let log = ExchangeLog::start(&events);
        log.publish(request(events.next_id(), 200));
        assert!(!watcher.is_behind());
        log.publish(request(log.id(), 302));
        log.finish(end(StatusCode::OK));

        let mut seen = Vec::new();
        while watcher.is_behind() {
            seen.push(match &*watcher.next().await.unwrap() {
                Event::Request(request) => (request.id, request.status),
                Event::Finished(finished) => (finished.id, finished.status),
                _ => panic!("another kind of event"),
            });
        }
        assert_eq!(seen, [(1, 302), (2, 200), (1, 200)]);
    }

    #[tokio::test]
    async fn a_request_that_caused_nothing_is_one_event() {
        let events = Events::new(0);
        let mut watcher = events.watch();
        let log = ExchangeLog::start(&events);
        log.publish(request(log.id(), 200));
        log.finish(end(StatusCode::OK));
        watcher.next().await;
        assert!(!watcher.is_behind());
    }
}
