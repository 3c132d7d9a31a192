//! Message heads on their way through: what belongs to one hop stays behind (RFC 9110 §7.6.1).

use std::collections::HashSet;

use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRAILER, TRANSFER_ENCODING, UPGRADE};
use http::uri::PathAndQuery;
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, Version, request, response,
};
use hyper::upgrade::OnUpgrade;

use crate::access::X_COOKIE_JAR;
use crate::listen::failure::Failure;
use crate::upstream::UpstreamError;
use crate::wire::{Repeated, remove_header, single, take_headers};

/// Whether a client is told the length of a response's body, where that is known.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Length {
    Announced,
    /// The body goes in chunks, so that trailers can follow it.
    Withheld,
}

/// Readies a request for the origin. Returns the client's side of an upgrade, if it asks for one.
pub(crate) fn for_origin(
    head: &mut request::Parts,
    host: HeaderValue,
) -> Result<Option<OnUpgrade>, Failure> {
    let headers = &mut head.headers;
    let hop = HopByHop::take(headers, Some(X_COOKIE_JAR));
    if !hop.tokens(TRANSFER_ENCODING).all(|coding| is(coding, "chunked")) {
        return Err(Failure::UnknownCoding);
    }
    if hop.tokens(TRANSFER_ENCODING).nth(1).is_some() {
        return Err(Failure::Malformed);
    }
    let mut upgrade = head.extensions.remove::<OnUpgrade>();
    if upgrade.is_some() && hop.may_upgrade() {
        hop.pass_upgrade(headers);
    } else {
        upgrade = None;
    }
    put_host_first(headers, host);
    if hop.has(TE, "trailers") {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    // Some devices work only with one request on each connection, and their clients know that.
    if upgrade.is_none() && hop.has(CONNECTION, "close") {
        headers.insert(CONNECTION, HeaderValue::from_static("close"));
    }
    head.uri = origin_form(&head.uri)?;
    Ok(upgrade)
}

/// Readies a response for a client that asked with this `method` and `version`.
pub(crate) fn for_client(
    head: &mut response::Parts,
    method: &Method,
    version: Version,
) -> Result<Length, UpstreamError> {
    let headers = &mut head.headers;
    let hop = HopByHop::take(headers, None);
    if head.status == StatusCode::SWITCHING_PROTOCOLS {
        hop.pass_upgrade(headers);
    }
    // hyper undoes chunks alone. Any other coding is still on the body, and the client must know.
    if !hop.tokens(TRANSFER_ENCODING).all(|coding| is(coding, "chunked") || is(coding, "identity"))
    {
        if version != Version::HTTP_11 {
            return Err(UpstreamError::Malformed("a transfer coding that nobody asked for".into()));
        }
        hop.pass(TRANSFER_ENCODING, headers);
    }
    // HTTP/2 can follow a body of known length with trailers. HTTP/1.1 needs chunks for that.
    let needs_chunks = head.version == Version::HTTP_2
        && version == Version::HTTP_11
        && method != Method::HEAD
        && headers.contains_key(TRAILER);
    // A repeated length is valid, but not to every client. hyper writes a clean one.
    if needs_chunks || has_repeated_length(headers) {
        remove_header(headers, CONTENT_LENGTH);
    }
    // The origin's version says nothing of whether our own connection stays open.
    head.version = Version::HTTP_11;
    Ok(if needs_chunks { Length::Withheld } else { Length::Announced })
}

/// Sets the Host header, and makes it the first, where a user agent should send it (RFC 9110 §7.2).
fn put_host_first(headers: &mut HeaderMap, host: HeaderValue) {
    if let Some((&HOST, value)) = headers.iter_mut().next() {
        *value = host;
        return;
    }
    let others = std::mem::replace(headers, HeaderMap::with_capacity(headers.keys_len()));
    headers.insert(HOST, host.clone());
    // This replaces the value of Host with the client's, if there is one, but leaves it in its place.
    headers.extend(others);
    headers.insert(HOST, host);
}

/// The header lines of a message that are not meant for the far end.
struct HopByHop(Vec<(HeaderName, HeaderValue)>);

impl HopByHop {
    /// Takes the hop-by-hop headers out of `headers`, and also `ours`, a header that is meant for us.
    fn take(headers: &mut HeaderMap, ours: Option<HeaderName>) -> Self {
        let hop =
            Self(take_headers(headers, |name| is_hop_by_hop(name) || Some(name) == ours.as_ref()));
        // Connection can name further headers. Its usual value names none that is still there.
        if !hop.tokens(CONNECTION).all(|token| is(token, "keep-alive")) {
            let named: HashSet<_> =
                hop.tokens(CONNECTION).flat_map(HeaderName::from_bytes).collect();
            take_headers(headers, |name| named.contains(name));
        }
        hop
    }

    /// Whether the request asks for an upgrade that we can allow.
    fn may_upgrade(&self) -> bool {
        self.has(CONNECTION, "upgrade") && !self.tokens(UPGRADE).any(carries_http)
    }

    fn has(&self, name: HeaderName, token: &str) -> bool {
        self.tokens(name).any(|member| is(member, token))
    }

    fn pass_upgrade(&self, headers: &mut HeaderMap) {
        self.pass(UPGRADE, headers);
        headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    }

    /// Puts one header back.
    fn pass(&self, name: HeaderName, headers: &mut HeaderMap) {
        for value in self.values(name.clone()) {
            headers.append(&name, value.clone());
        }
    }

    /// Returns the members of a comma-separated header, over all its lines.
    fn tokens(&self, name: HeaderName) -> impl Iterator<Item = &[u8]> {
        self.values(name).flat_map(members)
    }

    fn values(&self, name: HeaderName) -> impl Iterator<Item = &HeaderValue> {
        self.0.iter().filter(move |(own_name, _)| *own_name == name).map(|(_, value)| value)
    }
}

fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "http2-settings"
            | "keep-alive"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "transfer-encoding"
            | "upgrade"
    )
}

/// Whether requests would bypass the jar after a switch to `protocol`. Java offers `h2c` by default.
fn carries_http(protocol: &[u8]) -> bool {
    let name = protocol.split(|&byte| byte == b'/').next().unwrap_or_default();
    ["h2c", "h2", "http", "tls"].iter().any(|known| is(name, known))
}

fn has_repeated_length(headers: &HeaderMap) -> bool {
    match single(headers, CONTENT_LENGTH) {
        Ok(Some(length)) => length.as_bytes().contains(&b','),
        Ok(None) => false,
        Err(Repeated) => true,
    }
}

fn origin_form(uri: &Uri) -> Result<Uri, Failure> {
    match uri.path_and_query() {
        Some(target) if !target.as_str().starts_with('?') => Ok(target.clone().into()),
        // `http://host?query` has an empty path.
        target => {
            let target = format!("/{}", target.map_or("", PathAndQuery::as_str));
            target.parse().map_err(|_| Failure::TargetTooLong)
        }
    }
}

fn members(list: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    let members = list.as_bytes().split(|&byte| byte == b',');
    members.map(<[u8]>::trim_ascii).filter(|token| !token.is_empty())
}

fn is(token: &[u8], expected: &str) -> bool {
    token.eq_ignore_ascii_case(expected.as_bytes())
}
