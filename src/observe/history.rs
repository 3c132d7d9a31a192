//! The last exchanges, put together from their events.

use std::collections::VecDeque;

use super::event::{Event, EventId, FinishedEvent, LoginEvent, RequestEvent};

/// About how much memory the history may take, however many exchanges were asked for.
const MAX_BYTES: usize = 64 << 20;
/// About what an event, a verdict or a header takes, apart from text that comes from the network.
const EVENT_BYTES: usize = 700;
const VERDICT_BYTES: usize = 350;
const HEADER_BYTES: usize = 80;

/// The newest exchanges, up to a number and up to `MAX_BYTES`.
pub(super) struct History {
    capacity: usize,
    /// The oldest exchange comes first.
    exchanges: VecDeque<Exchange>,
    bytes: usize,
}

/// A client's request with all that it caused, or a request that a command made.
#[derive(Clone)]
pub(crate) struct Exchange {
    pub request: RequestEvent,
    /// What the client got, if that is not simply the response to `request`.
    pub end: Option<FinishedEvent>,
    /// The requests that `request` caused, such as a login's, a replay or a redirect.
    pub effects: Vec<RequestEvent>,
    pub logins: Vec<LoginEvent>,
    bytes: usize,
}

impl History {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, exchanges: VecDeque::new(), bytes: 0 }
    }

    /// Adds an event to its exchange, and drops the oldest exchanges if there are now too many. An
    /// event whose exchange has already left the history is ignored.
    pub(super) fn add(&mut self, event: &Event) {
        match event {
            Event::Request(request) => self.add_request(request),
            Event::Login(login) => {
                if let Some(exchange) =
                    self.find_and_charge(login.parent, EVENT_BYTES + login.url.len())
                {
                    exchange.logins.push(LoginEvent::clone(login));
                }
            }
            Event::Finished(end) => {
                if let Some(exchange) = self.find_and_charge(Some(end.id), EVENT_BYTES) {
                    exchange.end = Some(end.clone());
                }
            }
            Event::Change(_) | Event::Missed { .. } => {}
        }
        while self.exchanges.len() > self.capacity || self.bytes > MAX_BYTES {
            let Some(oldest) = self.exchanges.pop_front() else { break };
            self.bytes -= oldest.bytes;
        }
    }

    pub(super) fn clear(&mut self) {
        *self = Self::new(self.capacity);
    }

    pub(super) fn exchanges(&self) -> impl Iterator<Item = &Exchange> {
        self.exchanges.iter()
    }

    fn add_request(&mut self, request: &RequestEvent) {
        let bytes = size_of_request(request);
        if request.parent.is_none() {
            self.bytes += bytes;
            self.exchanges.push_back(Exchange {
                request: request.clone(),
                end: None,
                effects: Vec::new(),
                logins: Vec::new(),
                bytes,
            });
        } else if let Some(exchange) = self.find_and_charge(request.parent, bytes) {
            exchange.effects.push(request.clone());
        }
    }

    /// Finds the exchange `id`, and counts `bytes` more for it.
    fn find_and_charge(&mut self, id: Option<EventId>, bytes: usize) -> Option<&mut Exchange> {
        let id = id?;
        let exchange = self.exchanges.iter_mut().rfind(|exchange| exchange.request.id == id)?;
        exchange.bytes += bytes;
        self.bytes += bytes;
        Some(exchange)
    }
}

/// Estimates the memory that a request's event takes.
fn size_of_request(request: &RequestEvent) -> usize {
    let mut bytes = EVENT_BYTES + request.url.len() + request.method.len();
    for verdict in request.cookies.iter().chain(&request.set_cookies) {
        bytes += VERDICT_BYTES + verdict.name.len() + verdict.path.as_ref().map_or(0, String::len);
    }
    if let Some(heads) = &request.heads {
        bytes += heads.url.len();
        for header in heads.request.iter().chain(&heads.response) {
            bytes += HEADER_BYTES + header.name.len() + header.value.len();
        }
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(id: EventId, parent: Option<EventId>, url: &str) -> Event {
        let url = url.into();
        Event::Request(Box::new(RequestEvent { id, parent, url, ..RequestEvent::default() }))
    }

    fn ids(history: &History) -> Vec<(EventId, usize)> {
        history.exchanges().map(|exchange| (exchange.request.id, exchange.effects.len())).collect()
    }

    #[test]
    fn it_keeps_the_last_exchanges_whole() {
        let mut history = History::new(2);
        for (id, parent) in [(1, None), (2, None), (3, Some(2)), (4, None), (5, Some(1))] {
            history.add(&request(id, parent, "/"));
        }
        assert_eq!(ids(&history), [(2, 1), (4, 0)]);
    }

    #[test]
    fn large_exchanges_make_room_sooner() {
        let mut history = History::new(usize::MAX);
        let url = "x".repeat(MAX_BYTES / 3);
        for id in 1..=4 {
            history.add(&request(id, None, &url));
        }
        assert_eq!(ids(&history), [(3, 0), (4, 0)]);
    }
}
