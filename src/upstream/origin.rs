//! Where a request goes, and how connections there may be used.

use std::fmt;
use std::hash::Hash;
use std::num::NonZeroUsize;
use std::sync::Arc;

use url::Url;

use crate::tls::Connector;

/// Connections are interchangeable exactly when their origins are equal, unless one has carried
/// NTLM or Negotiate.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Origin {
    pub scheme: Scheme,
    /// The canonical host, which TLS has the origin prove.
    pub host: Arc<str>,
    pub port: u16,
    /// The address to dial in place of `host`, for a TLS tunnel to a bare address.
    pub address: Option<Arc<str>>,
    /// The server that a site rule has put in its place.
    pub connect_to: Option<Arc<ConnectTo>>,
    /// How to shake hands, where a site rule departs from the usual.
    pub tls: Option<Connector>,
    pub limits: ConnectionLimits,
    /// True if the origin may be on our loopback, because the client is there too, or the settings name it.
    pub may_loop_back: bool,
}

/// A server, such as a test's mock, that gets an origin's traffic. With TLS it must prove the
/// origin's name, and not its own.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct ConnectTo {
    pub has_tls: bool,
    pub host: Arc<str>,
    pub port: u16,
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
    /// True if each connection carries one request.
    pub no_reuse: bool,
    pub http1_only: bool,
    /// The most connections that may be open to each port.
    pub max_open: Option<NonZeroUsize>,
}

impl Origin {
    pub(crate) fn new(scheme: Scheme, host: Arc<str>, port: u16) -> Self {
        let limits = ConnectionLimits::default();
        Self {
            scheme,
            host,
            port,
            address: None,
            connect_to: None,
            tls: None,
            limits,
            may_loop_back: false,
        }
    }

    /// Returns the origin with the scheme that its `connect_to` speaks, if it has one.
    pub(super) fn as_connected(&self, needs_http2: bool) -> Option<Self> {
        let server = self.connect_to.as_ref()?;
        let scheme = match self.scheme {
            _ if server.has_tls => Scheme::Https,
            Scheme::Https if needs_http2 => Scheme::H2c,
            Scheme::Https => Scheme::Http,
            plain => plain,
        };
        Some(Self { scheme, ..self.clone() })
    }

    /// Whether `url` has this scheme, host and port.
    pub(crate) fn serves(&self, url: &Url) -> bool {
        let scheme = if self.scheme == Scheme::Https { "https" } else { "http" };
        url.scheme() == scheme
            && url.host_str() == Some(&self.host)
            && url.port_or_known_default() == Some(self.port)
    }

    /// Returns the start of the origin's URLs, with no default port.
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
