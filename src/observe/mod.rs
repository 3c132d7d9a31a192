//! Events for watchers, counters for metrics, and the log's throttle.

mod events;
mod stats;
mod throttle;
mod verdict;

pub(crate) use events::Event;
pub(crate) use events::Events;
pub(crate) use events::RequestEvent;
pub(crate) use events::Watcher;
pub(crate) use stats::Stats;
pub(crate) use throttle::Throttle;
pub(crate) use throttle::Topic;
pub(crate) use verdict::ContextView;
pub(crate) use verdict::VerdictView;

/// All that is told of what happens. None of it changes what does.
pub(crate) struct Observers {
    pub events: Events,
    pub stats: Stats,
    pub throttle: Throttle,
}

impl Observers {
    pub(crate) fn new() -> Self {
        Self { events: Events::new(), stats: Stats::new(), throttle: Throttle::default() }
    }
}
