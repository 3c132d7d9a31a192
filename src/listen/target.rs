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
pub(super) struct Named {
    pub host: Host,
    pub port: Option<u16>,
    pub text: HeaderValue,
}

/// Finds the target of a request in absolute form, whose URL has the authority `named`. The URL
/// decides, and a Host that disagrees is replaced (RFC 9112 §3.2.2).
pub(super) fn of_url(
    url: &Uri,
    named: Option<Named>,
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
    let Named { host, port, text } = named.ok_or(BAD_HOST)?;
    let port = port.unwrap_or(default_port);
    let agrees = |named: &Named| named.host == host && named.port.unwrap_or(default_port) == port;
    let authority = match host_header(headers)? {
        Some(header) if *header != text => Named::parse(header.as_bytes()).ok().filter(agrees),
        _ => None,
    };
    let origin = Origin::new(scheme, host.shared(), port);
    Ok(Target { host, origin, authority: authority.map_or(text, |named| named.text) })
}

impl Named {
    /// Parses a URL's authority or the value of a Host header.
    pub(super) fn parse(text: &[u8]) -> Result<Self, Failure> {
        let authority = Authority::try_from(text).map_err(|_| BAD_HOST)?;
        let all = authority.as_str();
        let host = authority.host();
        let text = &all[memchr::memrchr(b'@', all.as_bytes()).map_or(0, |at| at + 1)..];
        let port = match text.strip_prefix(host).ok_or(BAD_HOST)? {
            "" | ":" => None,
            rest => {
                let digits = rest.strip_prefix(':').filter(|digits| !digits.starts_with('+'));
                let port = digits.and_then(|digits| digits.parse().ok());
                Some(port.filter(|&port| port != 0).ok_or(BAD_HOST)?)
            }
        };
        let host = host.parse().map_err(|_| BAD_HOST)?;
        Ok(Self { host, port, text: text.try_into().map_err(|_| BAD_HOST)? })
    }
}

pub(super) fn host_header(headers: &HeaderMap) -> Result<Option<&HeaderValue>, Failure> {
    let header = single(headers, HOST)
        .map_err(|Repeated| Failure::BadRequest("there are several Host headers. Send one"))?;
    Ok(header.filter(|value| !value.is_empty()))
}
