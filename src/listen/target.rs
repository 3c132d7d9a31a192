//! Which origin a request is for, by its URL and its Host header.

use http::header::HOST;
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, Uri};

use super::failure::Failure;
use crate::agent::Target;
use crate::cookie::Host;
use crate::upstream::{Origin, Scheme};
use crate::wire::{Repeated, single};

const BAD_HOST: Failure = Failure::BadRequest(
    "the host or port is not valid. Write a name in ASCII, and an IPv6 address in brackets",
);

/// A host and perhaps a port, as a request names them.
#[derive(Clone)]
pub(super) struct HostAndPort {
    pub host: Host,
    pub port: Option<u16>,
    /// The host and port in the client's spelling, for a Host header.
    pub text: HeaderValue,
}

/// Finds the target of a request in absolute form, whose URL has the authority `named`. The URL
/// decides, and a Host that disagrees is replaced (RFC 9112 §3.2.2).
pub(super) fn of_url(
    url: &Uri,
    named: Option<HostAndPort>,
    headers: &HeaderMap,
) -> Result<Target, Failure> {
    let (scheme, default_port) = match url.scheme_str() {
        Some("http" | "ws") => (Scheme::Http, 80),
        Some("https" | "wss") => (Scheme::Https, 443),
        _ => {
            return Err(Failure::BadRequest(
                "the URL's scheme is not supported. Use http or https",
            ));
        }
    };
    let HostAndPort { host, port, text } = named.ok_or(BAD_HOST)?;
    let port = port.unwrap_or(default_port);
    // A Host header that names the same origin in another spelling is sent on as it is.
    let mut authority = text;
    if let Some(header) = host_header(headers)?
        && *header != authority
        && let Ok(in_header) = HostAndPort::parse(header.as_bytes())
        && in_header.host == host
        && in_header.port.unwrap_or(default_port) == port
    {
        authority = in_header.text;
    }
    let origin = Origin::new(scheme, host.shared(), port);
    Ok(Target { host, origin, authority })
}

impl HostAndPort {
    /// Parses a URL's authority or the value of a Host header.
    pub(super) fn parse(text: &[u8]) -> Result<Self, Failure> {
        let authority = Authority::try_from(text).map_err(|_| BAD_HOST)?;
        let text = match authority.as_str().rsplit_once('@') {
            Some((_user_and_password, rest)) => rest,
            None => authority.as_str(),
        };
        let after_host = text.strip_prefix(authority.host()).ok_or(BAD_HOST)?;
        Ok(Self {
            host: authority.host().parse().map_err(|_| BAD_HOST)?,
            port: parse_port(after_host)?,
            text: text.try_into().map_err(|_| BAD_HOST)?,
        })
    }
}

/// Parses what follows the host. A colon with no digits is allowed, and names no port.
fn parse_port(text: &str) -> Result<Option<u16>, Failure> {
    if text.is_empty() || text == ":" {
        return Ok(None);
    }
    let digits = text.strip_prefix(':').ok_or(BAD_HOST)?;
    match digits.parse() {
        // Rust's parser takes a plus sign, which a URL may not have.
        Ok(port) if port != 0 && !digits.starts_with('+') => Ok(Some(port)),
        _ => Err(BAD_HOST),
    }
}

/// Returns a request's Host header. An empty one counts as none.
pub(super) fn host_header(headers: &HeaderMap) -> Result<Option<&HeaderValue>, Failure> {
    let header = single(headers, HOST)
        .map_err(|Repeated| Failure::BadRequest("there are several Host headers. Send one"))?;
    Ok(header.filter(|value| !value.is_empty()))
}
