//! The proxy: listeners, who is asking, and the one exchange that every request ends in.
//!
//! A request goes one way. `listener` accepts its connection and `connection` speaks HTTP on it.
//! `forward` finds its `identity` and `target`, or opens a `tunnel` whose requests come round
//! again; `reverse` and `transparent` are the other ways in. All end in `exchange`, whose `round`
//! reads the jar, asks the origin and writes the jar. A site rule may make that a `session` of
//! several rounds, with a `login` or a `redirect`.

mod body;
mod client_stream;
mod connection;
mod cookies;
mod csrf;
mod events;
mod exchange;
mod failure;
mod forward;
mod guesses;
mod handshake;
mod headers;
mod identity;
mod limits;
mod listener;
mod login;
mod policy;
mod redirect;
mod reverse;
mod rewrite;
mod round;
mod ruling;
mod session;
mod site;
mod sniff;
mod stats;
mod target;
mod throttle;
mod transparent;
mod tunnel;
mod users;
mod visit;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub(crate) use csrf::Csrf;
pub(crate) use events::{Event, Events, RequestEvent, Watcher};
pub(crate) use identity::{Admission, JarBy};
pub(crate) use limits::Limits;
pub(crate) use listener::{Purpose, serve};
pub(crate) use login::{Gate, Login, LoginPage, LoginRequest, Payload, Way};
pub(crate) use policy::{ClientCookies, Policy};
pub(crate) use reverse::Reverse;
pub(crate) use ruling::{Context, Ruling};
pub(crate) use site::{CookieUse, JarPatterns, SiteRule, SiteTls, Sites};
#[cfg(any(fuzzing, test))]
pub(crate) use sniff::identify;
pub(crate) use stats::Stats;
pub(crate) use users::Users;
pub(crate) use visit::Visit;

use crate::reloadable::Reloadable;
use crate::store::Store;
use crate::tls::{Authority, Interceptor, LeafShape, TlsError};
use crate::upstream::{self, Upstream};
use failure::Failure;
use throttle::{Throttle, Topic};

pub(crate) struct Settings {
    pub admission: Admission,
    pub policy: Policy,
    pub limits: Limits,
    pub upstream: upstream::Settings,
    pub leaves: LeafShape,
    /// Where clients can read the CA's certificate, for messages.
    pub ca_file: PathBuf,
}

/// What all connections share.
pub(crate) struct Proxy {
    admission: Arc<Reloadable<Admission>>,
    limits: Limits,
    seats: limits::Seats,
    pub events: Events,
    pub stats: Stats,
    pub policy: Arc<Reloadable<Policy>>,
    pub store: Arc<Store>,
    upstream: Upstream,
    interceptor: Interceptor,
    ca_pem: Bytes,
    ca_file: PathBuf,
    throttle: Throttle,
    /// Tells connections to finish the request in hand, and close.
    pub stopping: CancellationToken,
    /// The HTTP connections and abandoned exchanges that a clean stop waits for.
    tasks: TaskTracker,
}

impl Proxy {
    /// Later requests get these, on old connections too.
    pub(crate) fn reload(&self, admission: Admission, policy: Policy) {
        self.store.serve_with(policy.idle);
        self.admission.set(admission);
        self.policy.set(Policy { resolver: self.policy.get().resolver.clone(), ..policy });
    }

    fn report(&self, client: IpAddr, failure: &Failure) {
        self.stats.count_failure(failure.proxy_error());
        if failure.is_worth_logging() {
            let message = failure.to_string();
            if self.throttle.allows(Topic::Request, (client, &message)) {
                tracing::warn!(%client, status = failure.status().as_u16(), "{message}");
            }
        }
    }

    pub(crate) fn needs_password(&self) -> bool {
        self.admission.get().users.is_some()
    }

    /// `own` are all the addresses that this process listens on. It must be called on the runtime.
    pub(crate) fn new(
        settings: Settings,
        authority: Authority,
        store: Arc<Store>,
        own: Vec<SocketAddr>,
    ) -> Result<Arc<Self>, TlsError> {
        Ok(Arc::new(Self {
            admission: Reloadable::new(settings.admission),
            limits: settings.limits,
            seats: limits::Seats::default(),
            policy: Reloadable::new(settings.policy),
            events: Events::new(),
            stats: Stats::new(),
            store,
            upstream: Upstream::new(settings.upstream, own),
            ca_pem: authority.pem().into(),
            ca_file: settings.ca_file,
            interceptor: Interceptor::new(authority, settings.leaves)?,
            throttle: Throttle::default(),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        }))
    }
}
