//! The way to origins: resolve, connect, pool, retry.

mod connection;
mod destinations;
mod dial;
mod download;
mod error;
mod parent;
mod pool;
mod resolve;
mod upload;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::header::{AUTHORIZATION, UPGRADE, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, Response, StatusCode, request};
use hyper::body::Incoming;

pub(crate) use destinations::{Denial, Destinations};
pub(crate) use download::Download;
pub(crate) use error::UpstreamError;
pub(crate) use parent::{Bypass, Parent};
pub(crate) use pool::PrivatePool;
pub(crate) use resolve::{HostPattern, ResolveRule, Resolver, is_loopback_name};
pub(crate) use upload::Upload;

use crate::stream::Stream;
use crate::tls::{Alpn, Connector};
use connection::Connection;
use dial::Dialer;
use pool::{Lease, Pool};

/// The most that an HTTP head may take, in either direction: room for a hundred full-size cookies.
pub(crate) const MAX_HEAD_BYTES: u32 = 408 << 10;
pub(crate) const MAX_HEADERS: usize = 512;

pub(crate) struct Settings {
    /// For an origin that names no other.
    pub tls: Connector,
    pub parent: Option<Parent>,
    pub destinations: Destinations,
    pub resolver: Resolver,
    pub connect_timeout: Duration,
    /// How long an origin may take over its response head, once it has the whole request.
    pub response_timeout: Duration,
}

/// Where a request goes. Connections are interchangeable exactly when their origins are equal,
/// unless one has carried NTLM or Negotiate.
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
    /// Whether it may be on our loopback: the client is there too, or the settings name it.
    pub may_loop_back: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Scheme {
    Http,
    /// HTTP/2 without TLS, for a client that knows the origin to speak it.
    H2c,
    Https,
    /// Plain HTTP that the upstream proxy forwards. Only this module gives it to an origin.
    Forwarded,
}

/// The one client that may use a connection after it has carried NTLM or Negotiate.
#[derive(Clone, Copy)]
pub(crate) struct Borrower<'a> {
    pub pool: &'a Arc<PrivatePool>,
    /// Who is asking, since one client connection may speak for several.
    pub name: &'a str,
}

pub(crate) struct Upstream {
    dialer: Dialer,
    pool: Arc<Pool>,
    response_timeout: Duration,
}

impl Upstream {
    /// `own` are the addresses that we listen on. It must be called on the runtime.
    pub(crate) fn new(settings: Settings, own: Vec<SocketAddr>) -> Self {
        let response_timeout = settings.response_timeout;
        Self { dialer: Dialer::new(settings, own), pool: Pool::start(), response_timeout }
    }

    /// Sends a request whose target is in origin form, with a Host header, and returns the
    /// response as soon as its head is in.
    pub(crate) async fn send(
        &self,
        origin: &Origin,
        mut head: Box<request::Parts>,
        upload: &Upload,
        borrower: Borrower<'_>,
    ) -> Result<Response<Download>, UpstreamError> {
        // As in browsers, all else goes through the upstream proxy in a tunnel.
        let is_plain = origin.scheme == Scheme::Http && !head.headers.contains_key(UPGRADE);
        let forwarded;
        let origin = match self.dialer.parent_for(origin).filter(|_| is_plain) {
            Some(parent) => {
                self.dialer.screen_literal(origin)?;
                parent.address(&mut head, origin)?;
                forwarded = Origin { scheme: Scheme::Forwarded, ..origin.clone() };
                &forwarded
            }
            None => origin,
        };
        let authenticates = names_connection_auth(&head.headers, AUTHORIZATION);
        let needs_http1 = authenticates || head.headers.contains_key(UPGRADE);
        let idempotent = head.method.is_idempotent();

        let private = borrower.pool.take(origin, borrower.name).await;
        let is_private = authenticates || private.is_some();
        let lend = |connection, response: Response<Incoming>| {
            if origin.scheme == Scheme::Forwarded
                && response.status() == StatusCode::PROXY_AUTHENTICATION_REQUIRED
            {
                return Err(UpstreamError::ParentRefused(response.status()));
            }
            let challenged = names_connection_auth(response.headers(), WWW_AUTHENTICATE);
            let owner = (is_private || challenged).then_some(borrower);
            let lease = Lease::new(connection, origin.clone(), &self.pool, owner);
            Ok(response.map(|body| Download::new(body, lease)))
        };
        if let Some(mut connection) = private.or_else(|| self.pool.take(origin, needs_http1)) {
            match self.attempt(&mut connection, head.clone(), upload).await {
                Ok(response) => return lend(connection, response),
                Err(UpstreamError::NotSent) => {}
                // The origin had closed the connection before our request got there, or so it seems.
                Err(UpstreamError::Closed(_)) if idempotent && upload.can_replay() => {}
                Err(error) => return Err(error),
            }
        }
        // Boxed, so that the usual request does not carry the room that a handshake needs.
        let mut connection = Box::pin(self.connect(origin, needs_http1)).await?;
        let response = self.attempt(&mut connection, head, upload).await?;
        lend(connection, response)
    }

    /// A connection of its own for bytes that are not HTTP, with TLS if the scheme has it.
    pub(crate) async fn open(&self, origin: &Origin) -> Result<Stream, UpstreamError> {
        Ok(self.dialer.dial(origin, Alpn::Nothing).await?.0)
    }

    /// Refuses, without connecting, an origin that is this proxy or is known to be denied.
    pub(crate) async fn screen(&self, origin: &Origin) -> Result<(), UpstreamError> {
        self.dialer.screen(origin).await
    }

    async fn connect(
        &self,
        origin: &Origin,
        needs_http1: bool,
    ) -> Result<Connection, UpstreamError> {
        let alpn = if needs_http1 { Alpn::Http1 } else { Alpn::Http2OrHttp1 };
        let (stream, http2) = self.dialer.dial(origin, alpn).await?;
        let connection = Connection::handshake(stream, origin.scheme, http2).await?;
        self.pool.share(origin, &connection);
        Ok(connection)
    }

    async fn attempt(
        &self,
        connection: &mut Connection,
        head: Box<request::Parts>,
        upload: &Upload,
    ) -> Result<Response<Incoming>, UpstreamError> {
        let mut response = std::pin::pin!(connection.send(head, upload.body()));
        let mut patience = self.response_timeout;
        // The wait starts afresh with each piece of the upload.
        while !patience.is_zero() {
            if let Ok(result) = tokio::time::timeout(patience, &mut response).await {
                return result;
            }
            let idle = upload.idle_for().unwrap_or(Duration::MAX);
            patience = self.response_timeout.saturating_sub(idle);
        }
        Err(UpstreamError::ResponseTimeout(self.response_timeout))
    }
}

/// NTLM and Negotiate log in the connection, not the request.
fn names_connection_auth(headers: &HeaderMap, name: HeaderName) -> bool {
    let challenges =
        headers.get_all(name).into_iter().flat_map(|v| v.as_bytes().split(|&b| b == b','));
    challenges.filter_map(|text| text.trim_ascii().split(u8::is_ascii_whitespace).next()).any(
        |scheme| scheme.eq_ignore_ascii_case(b"ntlm") || scheme.eq_ignore_ascii_case(b"negotiate"),
    )
}

impl Origin {
    pub(crate) fn new(scheme: Scheme, host: Arc<str>, port: u16) -> Self {
        Self { scheme, host, port, address: None, tls: None, may_loop_back: false }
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
