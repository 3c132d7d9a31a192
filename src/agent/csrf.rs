//! A site's CSRF token, copied from its cookie into a header as the site's own scripts would.

use http::header::{COOKIE, ORIGIN, REFERER};
use http::{HeaderName, HeaderValue, request};
use percent_encoding::percent_decode;

use crate::cookie::split_pair;
use crate::rules::Csrf;
use crate::upstream::Origin;

/// `head` has its final Cookie header, and must not be cross-site.
pub(super) fn apply(csrf: &Csrf, head: &mut request::Parts, origin: &Origin) {
    let header = head.headers.get(COOKIE).map_or(&[][..], HeaderValue::as_bytes);
    let mut pairs = header.split(|&byte| byte == b';').map(split_pair);
    let value = pairs.find(|(name, _)| *name == csrf.cookie.as_bytes()).map(|(_, value)| value);
    let decode =
        |value| if csrf.decode { percent_decode(value).collect() } else { Vec::from(value) };
    // The jar wins over the client, which never hears of a rotation.
    if let Some(Ok(mut token)) = value.map(decode).map(HeaderValue::try_from) {
        token.set_sensitive(true);
        head.headers.insert(&csrf.header, token);
    }
    if csrf.origin && !head.method.is_safe() {
        for (name, text) in [(ORIGIN, origin.url()), (REFERER, origin.url() + "/")] {
            if let Ok(value) = HeaderValue::try_from(text) {
                head.headers.entry(name).or_insert(value);
            }
        }
    }
}
