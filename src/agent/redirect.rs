//! The request that a redirect asks for, by a browser's rules ("HTTP-redirect fetch" in Fetch).

use http::header::{
    AUTHORIZATION, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_LOCATION,
    CONTENT_TYPE, COOKIE, EXPECT, HOST, LOCATION, TRAILER, UPGRADE,
};
use http::{HeaderMap, Method, Response};
use url::Url;

use super::request::OutboundRequest;
use crate::cookie::SuffixList;
use crate::upstream::Scheme;

pub(super) struct Redirect {
    pub request: OutboundRequest,
    /// False if the redirect turns the request into a GET.
    pub keeps_body: bool,
    pub same_origin: bool,
}

/// Returns a response's Location, as a whole URL.
pub(super) fn location(request: &OutboundRequest, headers: &HeaderMap) -> Option<Url> {
    let location = String::from_utf8_lossy(headers.get(LOCATION)?.as_bytes());
    request.url()?.join(&location).ok()
}

impl Redirect {
    /// Returns `None` if the response is no redirect that a browser would follow.
    pub(super) fn of<B>(from: &OutboundRequest, response: &Response<B>) -> Option<Self> {
        if from.head.headers.contains_key(UPGRADE) {
            return None;
        }
        let method = &from.head.method;
        let keeps_body = match response.status().as_u16() {
            301 | 302 => method != Method::POST,
            303 => method == Method::GET || method == Method::HEAD,
            307 | 308 => true,
            _ => return None,
        };
        let method = if keeps_body { method.clone() } else { Method::GET };
        let mut request = OutboundRequest::to(&location(from, response.headers())?, method)?;
        let same_origin = request.origin.url() == from.origin.url();

        let mut headers = from.head.headers.clone();
        if same_origin {
            request.origin = from.origin.clone();
        } else {
            headers.insert(HOST, request.head.headers.remove(HOST)?);
            // The client meant these for the origin that it named.
            headers.remove(AUTHORIZATION);
            headers.remove(COOKIE);
        }
        if !keeps_body {
            for name in [
                CONTENT_ENCODING,
                CONTENT_LANGUAGE,
                CONTENT_LENGTH,
                CONTENT_LOCATION,
                CONTENT_TYPE,
                EXPECT,
                TRAILER,
            ] {
                headers.remove(name);
            }
        }
        // The extensions hold the client's spelling of its headers.
        request.head.headers = headers;
        request.head.extensions = from.head.extensions.clone();
        Some(Self { request, keeps_body, same_origin })
    }

    /// Whether the redirect stays on the site. It may go from HTTP to HTTPS, but not the other way.
    pub(super) fn stays_within_site(&self, from: &OutboundRequest, suffixes: &SuffixList) -> bool {
        suffixes.site(true, &self.request.host) == suffixes.site(true, &from.host)
            && (self.request.origin.scheme == Scheme::Https || from.origin.scheme != Scheme::Https)
    }
}
