//! What the proxy counts. Every label comes from a fixed set, and none names a jar or a host.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::StatusCode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

use super::login::LoginReason;
use crate::cookie::Verdict;

const CLASSES: [&str; 6] = ["1xx", "2xx", "3xx", "4xx", "5xx", "other"];

type Labels<const N: usize> = [(&'static str, &'static str); N];

/// The proxy's metrics. All clones count into the same numbers.
#[derive(Clone)]
pub(crate) struct Stats {
    pub responses: Family<Labels<1>, Counter>,
    pub response_seconds: Histogram,
    pub failures: Family<Labels<1>, Counter>,
    pub cookies_sent: Counter,
    pub verdicts: Family<Labels<2>, Counter>,
    pub logins: Family<Labels<2>, Counter>,
    pub connections: Gauge,
    /// The counters of `responses`, one for each class of status. They are kept here because
    /// `responses` takes a lock and a hash for every lookup.
    by_class: Arc<[OnceLock<Counter>; CLASSES.len()]>,
}

impl Stats {
    pub(crate) fn new() -> Self {
        Self {
            responses: Family::default(),
            response_seconds: Histogram::new(exponential_buckets(0.001, 4.0, 9)),
            failures: Family::default(),
            cookies_sent: Counter::default(),
            verdicts: Family::default(),
            logins: Family::default(),
            connections: Gauge::default(),
            by_class: Arc::default(),
        }
    }

    pub(crate) fn count_response(&self, status: StatusCode, took: Duration) {
        let class = usize::from(status.as_u16() / 100 - 1).min(CLASSES.len() - 1);
        let counter = self.by_class[class]
            .get_or_init(|| self.responses.get_or_create_owned(&[("status", CLASSES[class])]));
        counter.inc();
        self.response_seconds.observe(took.as_secs_f64());
    }

    pub(crate) fn count_failure(&self, proxy_error: &'static str) {
        self.failures.get_or_create(&[("error", proxy_error)]).inc();
    }

    pub(crate) fn count_login(&self, reason: LoginReason) {
        self.logins
            .get_or_create(&[("outcome", reason.outcome()), ("reason", reason.code())])
            .inc();
    }

    pub(crate) fn count_verdict(&self, Verdict { outcome, reason, .. }: Verdict) {
        self.verdicts
            .get_or_create(&[("outcome", outcome.code()), ("reason", reason.code())])
            .inc();
    }
}
