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
mod handshake;
mod headers;
mod identity;
mod listener;
mod login;
mod policy;
mod redirect;
mod reverse;
mod round;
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

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub(crate) use csrf::Csrf;
pub(crate) use events::{Context, Event, Events, RequestEvent, Ruling, Watcher};
pub(crate) use identity::{Admission, JarBy};
pub(crate) use listener::{Purpose, serve};
pub(crate) use login::{Gate, Login, LoginPage, LoginRequest, Payload, Way};
pub(crate) use policy::{ClientCookies, Policy};
pub(crate) use reverse::Reverse;
pub(crate) use site::{CookieUse, JarPatterns, SiteRule, SiteTls, Sites};
#[cfg(any(fuzzing, test))]
pub(crate) use sniff::identify;
pub(crate) use stats::Stats;
pub(crate) use users::Users;
pub(crate) use visit::Visit;

use crate::store::Store;
use crate::tls::{Authority, Interceptor, LeafShape, TlsError};
use crate::upstream::{self, Upstream};
use throttle::Throttle;

pub(crate) struct Settings {
    pub admission: Admission,
    pub policy: Arc<Policy>,
    pub upstream: upstream::Settings,
    pub leaves: LeafShape,
    /// Where clients can read the CA's certificate, for messages.
    pub ca_file: PathBuf,
}

/// What all connections share.
pub(crate) struct Proxy {
    admission: Arc<Admission>,
    pub events: Events,
    pub stats: Stats,
    policy: Arc<Policy>,
    store: Arc<Store>,
    upstream: Upstream,
    interceptor: Interceptor,
    ca_pem: Bytes,
    ca_file: PathBuf,
    throttle: Throttle,
    /// Tells connections to finish the request in hand, and close.
    stopping: CancellationToken,
    /// The HTTP connections and abandoned exchanges that a clean stop waits for.
    tasks: TaskTracker,
}

impl Proxy {
    /// `own` are all the addresses that this process listens on. It must be called on the runtime.
    pub(crate) fn new(
        settings: Settings,
        authority: Authority,
        store: Arc<Store>,
        own: Vec<SocketAddr>,
    ) -> Result<Arc<Self>, TlsError> {
        Ok(Arc::new(Self {
            admission: Arc::new(settings.admission),
            policy: settings.policy,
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
