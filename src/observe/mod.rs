//! Events for watchers, counters for metrics, and the log's throttle.

mod events;
mod login;
mod observers;
mod stats;
mod throttle;
mod verdict;

pub(crate) use events::{Event, Events, RequestEvent, Watcher};
pub(crate) use login::{LoginReason, LoginSubject, Severity};
pub(crate) use observers::Observers;
pub(crate) use throttle::Topic;
pub(crate) use verdict::{ContextView, VerdictView};
