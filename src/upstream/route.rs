//! How a site is reached, where its rule departs from the usual.

use std::sync::Arc;

use super::origin::{ConnectTo, ConnectionLimits, Origin, Scheme};
use crate::tls::Connector;

/// A site rule carries this for the upstream, and does not look into its TLS. The default changes nothing.
#[derive(Clone, Default)]
pub(crate) struct SiteRoute {
    pub connect_to: Option<Arc<ConnectTo>>,
    pub limits: ConnectionLimits,
    pub tls: SiteTls,
}

/// How to shake hands with a site. With no connector, the one that all sites share is used.
#[derive(Clone, Default)]
pub(crate) struct SiteTls {
    pub anonymous: Option<Connector>,
    /// The connector that presents the rule's client certificate.
    pub identified: Option<Connector>,
    /// True if the origin's certificate is not verified.
    pub insecure: bool,
}

impl SiteTls {
    /// Whether the site needs a handshake of its own.
    pub(crate) fn is_special(&self) -> bool {
        self.anonymous.is_some() || self.identified.is_some()
    }
}

impl Origin {
    /// Has connections to this origin go by `route`. `may_identify` is asked whether they may
    /// present the client certificate, if the route has one.
    pub(crate) fn follow(&mut self, route: &SiteRoute, may_identify: impl FnOnce() -> bool) {
        self.limits = route.limits;
        self.connect_to.clone_from(&route.connect_to);
        let has_tls = match &route.connect_to {
            Some(server) => server.has_tls,
            None => self.scheme == Scheme::Https,
        };
        if !has_tls {
            return;
        }
        self.tls = match &route.tls.identified {
            Some(identified) if may_identify() => Some(identified.clone()),
            _ => route.tls.anonymous.clone(),
        };
        // An unverified origin proves nothing, so its cookies go only where its name leads.
        if route.tls.insecure {
            self.address = None;
        }
    }
}
