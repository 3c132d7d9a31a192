//! Events for watchers and the history, counters for metrics, and the log's throttle.

mod event;
mod events;
mod exchange;
mod heads;
mod history;
mod login;
mod observers;
mod stats;
mod throttle;
mod verdict;

pub(crate) use event::{ChangeEvent, Event, FinishedEvent, LoginEvent, RequestEvent};
pub(crate) use events::{Events, Watcher};
pub(crate) use exchange::{ExchangeEnd, ExchangeLog, milliseconds_since};
pub(crate) use heads::{Header, Heads};
pub(crate) use history::Exchange;
pub(crate) use login::{LoginReason, LoginSubject, Severity};
pub(crate) use observers::Observers;
pub(crate) use throttle::Topic;
pub(crate) use verdict::{ContextView, VerdictView};
