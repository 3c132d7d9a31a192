//! Where a request goes, and how connections there may be used.

use std::fmt;
use std::hash::Hash;
use std::num::NonZeroUsize;
use std::sync::Arc;

use crate::tls::Connector;

/// Connections are interchangeable exactly when their origins are equal, unless one has carried
/// NTLM or Negotiate.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Origin {
    pub scheme: Scheme,
    /// The canonical host, which TLS has the origin prove.
    pub host: Arc<str>,
    pub port: u16,
    /// The host to dial in its place: that of a tunnel to a bare address. Only with TLS.
    pub address: Option<Arc<str>>,
    /// How to shake hands, where a site rule departs from the usual.
    pub tls: Option<Connector>,
    pub limits: ConnectionLimits,
    /// Whether it may be on our loopback: the client is there too, or the settings name it.
    pub may_loop_back: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Scheme {
    Http,
    /// HTTP/2 without TLS, for a client that knows the origin to speak it.
    H2c,
    Https,
    /// Plain HTTP that the upstream proxy forwards. Only this folder gives it to an origin.
    Forwarded,
}

/// What a site rule says of the connections to a host. By default, nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct ConnectionLimits {
    /// Each connection carries one request.
    pub no_reuse: bool,
    pub http1_only: bool,
    /// For each port.
    pub max_open: Option<NonZeroUsize>,
}

impl Origin {
    pub(crate) fn new(scheme: Scheme, host: Arc<str>, port: u16) -> Self {
        let limits = ConnectionLimits::default();
        Self { scheme, host, port, address: None, tls: None, limits, may_loop_back: false }
    }

    /// The start of its URLs, with no default port.
    pub(crate) fn url(&self) -> String {
        match (self.scheme, self.port) {
            (Scheme::Https, 443) => format!("https://{}", self.host),
            (Scheme::Https, _) => format!("https://{self}"),
            (_, 80) => format!("http://{}", self.host),
            _ => format!("http://{self}"),
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}
