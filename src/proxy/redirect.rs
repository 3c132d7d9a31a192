//! The request that a redirect asks for, by a browser's rules ("HTTP-redirect fetch" in Fetch).

use http::header::{
    AUTHORIZATION, CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_LENGTH, CONTENT_LOCATION,
    CONTENT_TYPE, COOKIE, EXPECT, HOST, LOCATION, TRAILER, UPGRADE,
};
use http::{HeaderMap, Method, Response};
use url::Url;

use super::round::Hop;
use crate::cookie::SuffixList;
use crate::upstream::Scheme;

pub(super) struct Redirect {
    pub hop: Hop,
    pub keeps_body: bool,
    pub same_origin: bool,
}

/// A response's Location, as a whole URL.
pub(super) fn location(hop: &Hop, headers: &HeaderMap) -> Option<Url> {
    hop.url()?.join(&String::from_utf8_lossy(headers.get(LOCATION)?.as_bytes())).ok()
}

impl Redirect {
    /// `None` if the response is no redirect that a browser would follow.
    pub(super) fn of<B>(from: &Hop, response: &Response<B>) -> Option<Self> {
        let method = &from.head.method;
        let keeps_body = match response.status().as_u16() {
            _ if from.head.headers.contains_key(UPGRADE) => return None,
            301 | 302 => method != Method::POST,
            303 => method == Method::GET || method == Method::HEAD,
            307 | 308 => true,
            _ => return None,
        };
        let method = if keeps_body { method.clone() } else { Method::GET };
        let mut hop = Hop::to(&location(from, response.headers())?, method)?;
        let same_origin = hop.origin.url() == from.origin.url();

        let mut headers = from.head.headers.clone();
        if same_origin {
            hop.origin = from.origin.clone();
        } else {
            headers.insert(HOST, hop.head.headers.remove(HOST)?);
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
        (hop.head.headers, hop.head.extensions) = (headers, from.head.extensions.clone());
        Some(Self { hop, keeps_body, same_origin })
    }

    /// It may go up to HTTPS, but not down from it.
    pub(super) fn stays_within_site(&self, from: &Hop, suffixes: &SuffixList) -> bool {
        suffixes.site(true, &self.hop.host) == suffixes.site(true, &from.host)
            && (self.hop.origin.scheme == Scheme::Https || from.origin.scheme != Scheme::Https)
    }
}
