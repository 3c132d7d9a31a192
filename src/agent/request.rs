//! What the agent is asked to fetch, and by whom.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use http::header::HOST;
use http::{HeaderValue, Method, Request, request};
use url::{Position, Url};

use super::attempt::LoginAttempt;
use super::fault::Fault;
use crate::cookie::Host;
use crate::observe::ExchangeLog;
use crate::rules::Address;
use crate::store::JarName;
use crate::upstream::{Origin, PrivatePool, Scheme};
use crate::wire::target::as_text;

/// A request that is ready for its origin, but for the jar's part.
#[derive(Clone)]
pub(crate) struct OutboundRequest {
    pub host: Host,
    pub origin: Origin,
    /// The head is in origin form, with a Host header. It is boxed since it is large and moves often.
    pub head: Box<request::Parts>,
    /// Whether a login has put a secret into the path.
    pub has_secret_path: bool,
}

/// Who makes a request, and on whose behalf.
#[derive(Clone, Copy)]
pub(crate) struct Requester<'a> {
    pub jar: &'a JarName,
    pub address: IpAddr,
    /// The place for origin connections that have carried NTLM or Negotiate.
    pub private_pool: &'a Arc<PrivatePool>,
    /// True if the client asks on a connection that it has used before.
    pub is_follow_up: bool,
    /// The login that the request is part of.
    pub login: Option<&'a Arc<LoginAttempt>>,
    /// Where the events of the client's request go, while anybody wants them.
    pub log: Option<&'a Arc<ExchangeLog>>,
    /// The fault that has met the client's request.
    pub fault: Option<&'a Fault>,
}

/// Tells whether the client of a request has closed its connection. It rides in the extensions of
/// each request that could change something.
#[derive(Clone, Default)]
pub(crate) struct ClientPresence {
    has_left: Arc<AtomicBool>,
}

/// The origin that a request is for. Cookies are chosen for the very host that we then dial or
/// verify, never for what a Host header merely claims.
pub(crate) struct Target {
    pub host: Host,
    pub origin: Origin,
    /// The Host header for the origin, in the client's spelling.
    pub authority: HeaderValue,
}

impl ClientPresence {
    pub(crate) fn note_left(&self) {
        self.has_left.store(true, Relaxed);
    }

    pub(crate) fn has_left(&self) -> bool {
        self.has_left.load(Relaxed)
    }
}

impl OutboundRequest {
    /// Makes a request with no header but Host. Returns `None` if the URL is not one of HTTP.
    pub(crate) fn to(url: &Url, method: Method) -> Option<Self> {
        let Target { host, origin, authority } = Target::at(url)?;
        let (mut head, ()) = Request::new(()).into_parts();
        head.method = method;
        head.uri = url[Position::BeforePath..Position::AfterQuery].parse().ok()?;
        head.headers.insert(HOST, authority);
        Some(Self { host, origin, head: head.into(), has_secret_path: false })
    }

    /// Returns the client that waits for the response, if the request could change something.
    pub(super) fn client(&self) -> Option<&ClientPresence> {
        if self.head.method.is_safe() { None } else { self.head.extensions.get() }
    }

    pub(super) fn address(&self) -> Address<'_> {
        Address::of(&self.origin, self.head.uri.path())
    }

    /// Returns the URL as logs and events may show it, like [`shown`].
    pub(super) fn shown(&self) -> String {
        let path = if self.has_secret_path { "/[secret]" } else { self.head.uri.path() };
        format!("{}{}", self.origin.url(), as_text(without_session(path)))
    }

    pub(super) fn url(&self) -> Option<Url> {
        format!("{}{}", self.origin.url(), as_text(&self.head.uri.to_string())).parse().ok()
    }
}

/// Returns the URL with no query, and none of the `;jsessionid=` that servlet containers add.
pub(super) fn shown(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), without_session(url.path()))
}

fn without_session(path: &str) -> &str {
    match path.to_ascii_lowercase().find(";jsessionid=") {
        Some(start) => &path[..start],
        None => path,
    }
}

impl Target {
    /// Returns `None` if the URL's scheme is neither http nor https.
    pub(crate) fn at(url: &Url) -> Option<Self> {
        let scheme = match url.scheme() {
            "http" => Scheme::Http,
            "https" => Scheme::Https,
            _ => return None,
        };
        let host = Host::of_url(url)?;
        let port = url.port_or_known_default().filter(|&port| port != 0)?;
        let authority = url[Position::BeforeHost..Position::AfterPort].try_into().ok()?;
        Some(Self { origin: Origin::new(scheme, host.shared(), port), host, authority })
    }
}
