//! Message heads on their way through: what belongs to one hop stays behind (RFC 9110 §7.6.1).

use http::header::{
    CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, HOST, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, TE,
    TRAILER, TRANSFER_ENCODING, UPGRADE,
};
use http::uri::PathAndQuery;
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, Version, request, response,
};
use hyper::upgrade::OnUpgrade;

use super::failure::Failure;
use super::identity::X_COOKIE_JAR;
use crate::upstream::UpstreamError;

/// Readies a request for the origin. Returns the client's side of an upgrade, if it asks for one.
pub(super) fn for_origin(
    head: &mut request::Parts,
    host: HeaderValue,
) -> Result<Option<OnUpgrade>, Failure> {
    let headers = &head.headers;
    if !tokens(headers, TRANSFER_ENCODING).all(is("chunked")) {
        return Err(Failure::UnknownCoding);
    }
    if tokens(headers, TRANSFER_ENCODING).count() > 1 {
        return Err(Failure::Malformed);
    }
    let upgrade = head.extensions.remove::<OnUpgrade>().filter(|_| may_upgrade(headers));

    let mut forwarded = HeaderMap::with_capacity(headers.keys_len() + 2);
    forwarded.insert(HOST, host);
    copy_end_to_end(headers, &mut forwarded, upgrade.is_some(), &[HOST, X_COOKIE_JAR]);
    if tokens(headers, TE).any(is("trailers")) {
        forwarded.insert(TE, HeaderValue::from_static("trailers"));
    }
    head.headers = forwarded;
    head.uri = origin_form(&head.uri)?;
    Ok(upgrade)
}

/// Readies a response for a client of `version`. Returns whether its length may be announced.
pub(super) fn for_client(
    head: &mut response::Parts,
    method: &Method,
    version: Version,
) -> Result<bool, UpstreamError> {
    let headers = &head.headers;
    let mut forwarded = HeaderMap::with_capacity(headers.keys_len() + 1);
    copy_end_to_end(headers, &mut forwarded, head.status == StatusCode::SWITCHING_PROTOCOLS, &[]);

    // hyper undoes chunks alone. Any other coding is still on the body, and the client must know.
    let is_harmless = |coding| is("chunked")(coding) || is("identity")(coding);
    if !tokens(headers, TRANSFER_ENCODING).all(is_harmless) {
        if version != Version::HTTP_11 {
            return Err(UpstreamError::Malformed("a transfer coding that nobody asked for".into()));
        }
        forwarded.extend(
            headers.get_all(TRANSFER_ENCODING).iter().map(|v| (TRANSFER_ENCODING, v.clone())),
        );
    }
    // HTTP/2 can follow a body of known length with trailers. HTTP/1.1 needs chunks for that.
    let needs_chunks = (head.version, version) == (Version::HTTP_2, Version::HTTP_11)
        && method != Method::HEAD
        && headers.contains_key(TRAILER);
    // A repeated length is valid, but not to every client. hyper writes a clean one.
    if needs_chunks || tokens(headers, CONTENT_LENGTH).count() > 1 {
        forwarded.remove(CONTENT_LENGTH);
    }
    head.headers = forwarded;
    // The origin's version says nothing of whether our own connection stays open.
    head.version = Version::HTTP_11;
    Ok(!needs_chunks)
}

/// gRPC needs HTTP/2 all the way, so without TLS its origin must speak that unasked.
pub(super) fn is_grpc(head: &request::Parts) -> bool {
    let rest = || head.headers.get(CONTENT_TYPE)?.as_bytes().strip_prefix(b"application/grpc");
    head.version == Version::HTTP_2 && matches!(rest(), Some([] | [b'+' | b';', ..]))
}

/// Replaces a header, unless `text` cannot be one.
pub(super) fn set(headers: &mut HeaderMap, name: HeaderName, text: &str) {
    if let Ok(value) = text.parse() {
        headers.insert(name, value);
    }
}

/// The value of a header that a request may have once at most.
pub(super) fn single<'a>(
    headers: &'a HeaderMap,
    name: HeaderName,
    complaint: &'static str,
) -> Result<Option<&'a HeaderValue>, Failure> {
    let mut values = headers.get_all(name).into_iter();
    match (values.next(), values.next()) {
        (first, None) => Ok(first),
        _ => Err(Failure::BadRequest(complaint)),
    }
}

/// Copies, in their order, the headers that are meant for the far end.
fn copy_end_to_end(from: &HeaderMap, to: &mut HeaderMap, upgrading: bool, except: &[HeaderName]) {
    let options: Vec<_> = tokens(from, CONNECTION).collect();
    for (name, value) in from {
        let for_this_hop = match *name {
            UPGRADE => !upgrading,
            CONNECTION | TE | TRANSFER_ENCODING | PROXY_AUTHORIZATION | PROXY_AUTHENTICATE => true,
            _ => {
                matches!(name.as_str(), "keep-alive" | "proxy-connection" | "http2-settings")
                    || options.iter().copied().any(is(name.as_str()))
            }
        };
        if !for_this_hop && !except.contains(name) {
            to.append(name, value.clone());
        }
    }
    if upgrading {
        to.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    }
}

/// After a switch to HTTP/2 or TLS, requests would pass by the jar. Java offers `h2c` by default.
fn may_upgrade(headers: &HeaderMap) -> bool {
    let carries_http = |protocol: &[u8]| {
        let name = protocol.split(|&byte| byte == b'/').next().unwrap_or_default();
        ["h2c", "h2", "http", "tls"].iter().any(|known| is(known)(name))
    };
    tokens(headers, CONNECTION).any(is("upgrade")) && !tokens(headers, UPGRADE).any(carries_http)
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

/// The members of a comma-separated header, over all its lines.
fn tokens(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let members =
        headers.get_all(name).into_iter().flat_map(|v| v.as_bytes().split(|&b| b == b','));
    members.map(<[u8]>::trim_ascii).filter(|token| !token.is_empty())
}

fn is(expected: &str) -> impl Fn(&[u8]) -> bool {
    move |token| token.eq_ignore_ascii_case(expected.as_bytes())
}
