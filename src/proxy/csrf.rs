//! A site's CSRF token, copied from its cookie into a header as the site's own scripts would.

use http::header::{COOKIE, ORIGIN, REFERER};
use http::{HeaderName, HeaderValue, request};
use percent_encoding::percent_decode;

use crate::cookie::split_pair;
use crate::upstream::Origin;

pub(crate) struct Csrf {
    pub cookie: String,
    pub header: HeaderName,
    pub decode: bool,
    /// Whether an unsafe request that has no Origin or no Referer gets the origin's own.
    pub origin: bool,
}

impl Csrf {
    /// `head` has its final Cookie header, and must not be cross-site.
    pub(super) fn apply(&self, head: &mut request::Parts, origin: &Origin) {
        let pairs = head
            .headers
            .get(COOKIE)
            .into_iter()
            .flat_map(|header| header.as_bytes().split(|&b| b == b';'));
        let token = pairs.map(split_pair).find(|(name, _)| *name == self.cookie.as_bytes());
        let token =
            token.map(
                |(_, value)| {
                    if self.decode { percent_decode(value).collect() } else { value.to_vec() }
                },
            );
        // The jar wins over the client, which never hears of a rotation.
        if let Some(Ok(mut token)) = token.map(HeaderValue::try_from) {
            token.set_sensitive(true);
            head.headers.insert(&self.header, token);
        }
        if self.origin && !head.method.is_safe() {
            for (name, text) in [(ORIGIN, origin.url()), (REFERER, origin.url() + "/")] {
                if let Ok(value) = HeaderValue::try_from(text) {
                    head.headers.entry(name).or_insert(value);
                }
            }
        }
    }
}
