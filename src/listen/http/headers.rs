//! Message heads on their way through: what belongs to one hop stays behind (RFC 9110 §7.6.1).

use http::header::{
    CONNECTION, CONTENT_LENGTH, HOST, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, TE, TRAILER,
    TRANSFER_ENCODING, UPGRADE,
};
use http::uri::PathAndQuery;
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, Version, request, response,
};
use hyper::upgrade::OnUpgrade;

use crate::access::X_COOKIE_JAR;
use crate::listen::failure::Failure;
use crate::upstream::UpstreamError;
use crate::wire::{remove_header, retain_headers};

/// Readies a request for the origin. Returns the client's side of an upgrade, if it asks for one.
pub(crate) fn for_origin(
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

    let takes_trailers = tokens(headers, TE).any(is("trailers"));
    let is_last = upgrade.is_none() && tokens(headers, CONNECTION).any(is("close"));

    let headers = &mut head.headers;
    remove_hop_by_hop(headers, upgrade.is_some(), Some(X_COOKIE_JAR));
    if headers.keys().next() == Some(&HOST) {
        headers.insert(HOST, host);
    } else {
        let others = std::mem::replace(headers, HeaderMap::from_iter([(HOST, host)]));
        for (name, value) in others.iter().filter(|&(name, _)| name != HOST) {
            headers.append(name, value.clone());
        }
    }
    if takes_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    // A device may only work that way, and its clients know it.
    if is_last {
        headers.insert(CONNECTION, HeaderValue::from_static("close"));
    }
    head.uri = origin_form(&head.uri)?;
    Ok(upgrade)
}

/// Readies a response for a client of `version`. Returns whether its length may be announced.
pub(crate) fn for_client(
    head: &mut response::Parts,
    method: &Method,
    version: Version,
) -> Result<bool, UpstreamError> {
    let headers = &mut head.headers;
    // hyper undoes chunks alone. Any other coding is still on the body, and the client must know.
    let is_harmless = |coding| is("chunked")(coding) || is("identity")(coding);
    let mut codings = Vec::new();
    if !tokens(headers, TRANSFER_ENCODING).all(is_harmless) {
        if version != Version::HTTP_11 {
            return Err(UpstreamError::Malformed("a transfer coding that nobody asked for".into()));
        }
        codings.extend(headers.get_all(TRANSFER_ENCODING).iter().cloned());
    }
    remove_hop_by_hop(headers, head.status == StatusCode::SWITCHING_PROTOCOLS, None);
    for coding in codings {
        headers.append(TRANSFER_ENCODING, coding);
    }
    // HTTP/2 can follow a body of known length with trailers. HTTP/1.1 needs chunks for that.
    let needs_chunks = (head.version, version) == (Version::HTTP_2, Version::HTTP_11)
        && method != Method::HEAD
        && headers.contains_key(TRAILER);
    // A repeated length is valid, but not to every client. hyper writes a clean one.
    if needs_chunks || tokens(headers, CONTENT_LENGTH).count() > 1 {
        remove_header(headers, CONTENT_LENGTH);
    }
    // The origin's version says nothing of whether our own connection stays open.
    head.version = Version::HTTP_11;
    Ok(!needs_chunks)
}

/// Leaves, in their order, the headers that are meant for the far end. `ours` is meant for us.
fn remove_hop_by_hop(headers: &mut HeaderMap, upgrading: bool, ours: Option<HeaderName>) {
    let lists = headers.get_all(CONNECTION).into_iter();
    // The usual value names nothing that does not go anyway.
    let lists: Vec<_> = lists.filter(|list| !is("keep-alive")(list.as_bytes())).cloned().collect();
    let goes_on = |name: &HeaderName| match *name {
        UPGRADE => upgrading,
        CONNECTION | TE | TRANSFER_ENCODING | PROXY_AUTHORIZATION | PROXY_AUTHENTICATE => false,
        _ => {
            !matches!(name.as_str(), "keep-alive" | "proxy-connection" | "http2-settings")
                && !lists.iter().flat_map(members).any(is(name.as_str()))
                && Some(name) != ours.as_ref()
        }
    };
    retain_headers(headers, goes_on);
    if upgrading {
        headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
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
    headers.get_all(name).into_iter().flat_map(members)
}

fn members(list: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    let members = list.as_bytes().split(|&byte| byte == b',');
    members.map(<[u8]>::trim_ascii).filter(|token| !token.is_empty())
}

fn is(expected: &str) -> impl Fn(&[u8]) -> bool {
    move |token| token.eq_ignore_ascii_case(expected.as_bytes())
}
