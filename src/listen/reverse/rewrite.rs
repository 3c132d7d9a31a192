//! Rewrites the URLs in a reverse listener's headers: the listener's become the origin's, and back.
//!
//! With the listener `http://l:8/secret` and the origin `https://o/v1`, a request's
//! `Referer: http://l:8/secret/a` becomes `https://o/v1/a`, and a response's `Location: /v1/b`
//! becomes `http://l:8/secret/b`.
//!
//! Only a URL's start changes. The rest keeps its bytes, which a URL parser would normalise.

use std::ops::Range;

use http::header::{
    ACCESS_CONTROL_ALLOW_ORIGIN, AUTHORIZATION, CONTENT_LOCATION, CONTENT_SECURITY_POLICY, COOKIE,
    ETAG, LINK, LOCATION, ORIGIN, REFERER, REFRESH, SET_COOKIE,
};
use http::{HeaderMap, HeaderName, HeaderValue};
use memchr::memmem;
use url::Url;

use crate::wire::Refresh;

/// The URL that all others start with, on one side of a reverse listener.
pub(super) struct Base<'a> {
    pub origin: url::Origin,
    /// A path with no slash at its end. It may be empty.
    pub path: &'a str,
}

/// Maps URLs between the two sides of a reverse listener.
pub(super) struct Rewriter<'a> {
    /// What the client sees. The path is empty, or `/` and a secret.
    pub listener: Base<'a>,
    /// What the listener stands for.
    pub origin: Base<'a>,
}

/// An HTTP URL, split after its origin.
struct SplitUrl<'a> {
    /// The origin, or `None` if the URL is relative.
    origin: Option<url::Origin>,
    /// The path, the query and the fragment.
    rest: &'a [u8],
}

/// New bytes for a range of a header's value.
struct Replacement {
    range: Range<usize>,
    bytes: Vec<u8>,
}

impl Rewriter<'_> {
    /// Makes a request's headers name the origin, and removes the secret from them.
    pub(super) fn rewrite_request(&self, headers: &mut HeaderMap) {
        for (name, value) in headers {
            let rewritten = if name == ORIGIN {
                swap_origin(value.as_bytes(), &self.listener, &self.origin)
            } else {
                replace_urls(name, value.as_bytes(), |url| self.to_origin(url, name))
            };
            let cleaned = self.without_secret(rewritten.as_deref().unwrap_or(value.as_bytes()));
            if let Some(bytes) = cleaned.or(rewritten) {
                set_if_valid(value, bytes);
            }
        }
    }

    /// Makes a response's headers name the listener. `target` is what the origin was asked for.
    pub(super) fn rewrite_response(&self, headers: &mut HeaderMap, target: &[u8]) {
        for (name, value) in headers {
            let rewritten = if name == ACCESS_CONTROL_ALLOW_ORIGIN {
                swap_origin(value.as_bytes(), &self.origin, &self.listener)
            } else {
                replace_urls(name, value.as_bytes(), |url| self.to_listener(url, target))
            };
            if let Some(bytes) = rewritten {
                set_if_valid(value, bytes);
            }
        }
    }

    /// Removes the secret from a place that is not known to hold a URL, such as `?next=`.
    ///
    /// After a slash, the origin's path takes its place. Returns `None` if the secret is not there.
    pub(super) fn without_secret(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        let secret = self.listener.path.strip_prefix('/')?;
        let mut replacements = Vec::new();
        for start in memmem::find_iter(bytes, secret) {
            let end = start + secret.len();
            let slash = ["/", "%2F", "%2f"]
                .into_iter()
                .find(|slash| bytes[..start].ends_with(slash.as_bytes()));
            replacements.push(match slash {
                Some(slash) => Replacement {
                    range: start - slash.len()..end,
                    bytes: self.origin.path.replace('/', slash).into_bytes(),
                },
                None => Replacement { range: start..end, bytes: Vec::new() },
            });
        }
        splice(bytes, &replacements)
    }

    /// Maps a URL in a request's `header` to the origin. Returns `None` if it is not the listener's.
    fn to_origin(&self, url: &[u8], header: &HeaderName) -> Option<Vec<u8>> {
        let url = SplitUrl::parse(url, &self.listener.origin)?;
        let below_base = self.listener.strip(url.rest);
        let Some(url_origin) = url.origin else {
            // A relative path means the same on both sides, unless it starts at the root.
            if !url.rest.starts_with(b"/") {
                return None;
            }
            return Some([self.origin.path.as_bytes(), &below_base?].concat());
        };
        // The secret marks a URL as ours, whichever of our names came before it.
        let has_secret = below_base.is_some() && !self.listener.path.is_empty();
        if url_origin != self.listener.origin && !has_secret {
            return None;
        }
        match below_base {
            Some(rest) => Some(self.origin.url(&rest)),
            None if header == REFERER => Some(self.origin.url(b"/")),
            None => None,
        }
    }

    /// Maps a URL in the response for `target` to the listener. Returns `None` to leave it as it is.
    fn to_listener(&self, url: &[u8], target: &[u8]) -> Option<Vec<u8>> {
        let url = SplitUrl::parse(url, &self.origin.origin)?;
        let is_relative = match url.origin {
            None => true,
            Some(origin) if origin == self.origin.origin => false,
            Some(_) => return None,
        };
        if self.listener.path.is_empty() && self.origin.path.is_empty() {
            // Paths are the same on both sides, so a relative URL is right already.
            return if is_relative { None } else { Some(self.listener.url(url.rest)) };
        }
        let resolved = resolve(if is_relative { target } else { b"/" }, url.rest);
        match self.origin.strip(&resolved) {
            Some(rest) => Some(self.listener.url(&rest)),
            // The URL is outside what the listener stands for. Left relative, it would be read as inside.
            None if is_relative => {
                Some([self.origin.origin.ascii_serialization().into(), resolved].concat())
            }
            None => None,
        }
    }
}

impl Base<'_> {
    /// Returns what follows the base's path in `target`, starting with a slash, or `None` if `target`
    /// is not below that path. The comparison takes constant time, because the path may be a secret.
    pub(super) fn strip(&self, target: &[u8]) -> Option<Vec<u8>> {
        let (start, rest) = target.split_at_checked(self.path.len())?;
        aws_lc_rs::constant_time::verify_slices_are_equal(start, self.path.as_bytes()).ok()?;
        match rest.first() {
            Some(b'/') => Some(rest.into()),
            None | Some(b'?' | b'#') => Some([b"/", rest].concat()),
            Some(_) => None,
        }
    }

    fn url(&self, rest: &[u8]) -> Vec<u8> {
        [self.origin.ascii_serialization().as_bytes(), self.path.as_bytes(), rest].concat()
    }
}

impl<'a> SplitUrl<'a> {
    /// Returns `None` if `url` is not an HTTP URL. One that starts with `//` gets the scheme of `base`.
    fn parse(url: &'a [u8], base: &url::Origin) -> Option<Self> {
        // `first` is a scheme with its colon, or the first segment of a relative path, or empty.
        let (first, after_first) = url.split_at(length_before_any(url, b"/?#"));
        let has_authority =
            (first.is_empty() || first.ends_with(b":")) && after_first.starts_with(b"//");
        if !has_authority {
            let has_scheme = first.contains(&b':');
            return if has_scheme { None } else { Some(Self { origin: None, rest: url }) };
        }
        let authority_start = first.len() + "//".len();
        let authority_length = length_before_any(&url[authority_start..], b"/?#");
        let (start, rest) = url.split_at(authority_start + authority_length);
        let base = Url::parse(&base.ascii_serialization()).ok()?;
        let parsed = base.join(str::from_utf8(start).ok()?).ok()?;
        if !parsed.scheme().starts_with("http") {
            return None;
        }
        Some(Self { origin: Some(parsed.origin()), rest })
    }
}

/// True if a header's value is a challenge or credentials of Digest authentication.
pub(super) fn is_digest(value: &[u8]) -> bool {
    const SCHEME: &[u8] = b"digest ";
    value.get(..SCHEME.len()).is_some_and(|scheme| scheme.eq_ignore_ascii_case(SCHEME))
}

fn set_if_valid(value: &mut HeaderValue, bytes: Vec<u8>) {
    if let Ok(new) = HeaderValue::try_from(bytes) {
        *value = new;
    }
}

/// Returns the origin of `to`, if `value` is the origin of `from`.
fn swap_origin(value: &[u8], from: &Base, to: &Base) -> Option<Vec<u8>> {
    let url = Url::parse(str::from_utf8(value).ok()?).ok()?;
    (url.origin() == from.origin).then(|| to.origin.ascii_serialization().into())
}

/// Applies `map` to each URL in a header's value. Returns `None` if it changes none of them.
fn replace_urls(
    name: &HeaderName,
    value: &[u8],
    map: impl Fn(&[u8]) -> Option<Vec<u8>>,
) -> Option<Vec<u8>> {
    let mut replacements = Vec::new();
    for range in urls_in(name, value) {
        if let Some(bytes) = map(&value[range.clone()]) {
            replacements.push(Replacement { range, bytes });
        }
    }
    splice(value, &replacements)
}

/// Returns where a header's value has URLs, in order.
///
/// A relative URL is recognised by its header. An absolute one is recognised by its `://`, in any header.
fn urls_in(name: &HeaderName, value: &[u8]) -> Vec<Range<usize>> {
    // These are signed, or opaque, or have patterns that only look like URLs.
    let is_opaque =
        matches!(*name, AUTHORIZATION | COOKIE | SET_COOKIE | ETAG | CONTENT_SECURITY_POLICY);
    if is_opaque || is_digest(value) {
        return Vec::new();
    }
    if matches!(*name, LOCATION | CONTENT_LOCATION | REFERER) || name == "destination" {
        let whole_value = 0..value.len();
        return vec![whole_value];
    }
    if name == REFRESH {
        return match Refresh::parse(value) {
            Some(refresh) => vec![refresh.url],
            None => Vec::new(),
        };
    }
    let mut ranges = if name == LINK || name == "if" { bracketed_urls(value) } else { Vec::new() };
    for colon in memmem::find_iter(value, "://") {
        let scheme_length =
            value[..colon].iter().rev().take_while(|byte| byte.is_ascii_alphabetic()).count();
        let start = colon - scheme_length;
        // A URL that follows anything but a separator is a part of another URL.
        if start == 0 || b" \t\"',;".contains(&value[start - 1]) {
            ranges.push(start..start + length_before_any(&value[start..], b" \t\"',;<>"));
        }
    }
    ranges.sort_by_key(|range| range.start);
    ranges
}

/// Returns the ranges between `<` and `>`.
fn bracketed_urls(value: &[u8]) -> Vec<Range<usize>> {
    let mut ranges = Vec::new();
    let mut open = None;
    for index in memchr::memchr2_iter(b'<', b'>', value) {
        if value[index] == b'<' {
            open = Some(index + 1);
        } else if let Some(start) = open.take() {
            ranges.push(start..index);
        }
    }
    ranges
}

/// Applies `replacements`, which are in order, or returns `None` if there are none.
///
/// A replacement that overlaps the one before it is left out.
fn splice(bytes: &[u8], replacements: &[Replacement]) -> Option<Vec<u8>> {
    if replacements.is_empty() {
        return None;
    }
    let mut result = Vec::new();
    let mut done = 0;
    for Replacement { range, bytes: new } in replacements {
        let Some(unchanged) = bytes.get(done..range.start) else { continue };
        result.extend(unchanged);
        result.extend(new);
        done = range.end;
    }
    result.extend(&bytes[done..]);
    Some(result)
}

/// Resolves a `reference` that has no origin against the request's `target` (RFC 3986 §5.2).
fn resolve(target: &[u8], reference: &[u8]) -> Vec<u8> {
    let target_path = &target[..length_before_any(target, b"?#")];
    let (path, query_and_fragment) = reference.split_at(length_before_any(reference, b"?#"));
    let merged = match path.first() {
        None if reference.starts_with(b"?") => return [target_path, reference].concat(),
        None => return [target, reference].concat(),
        Some(b'/') => path.into(),
        Some(_) => {
            let folder_length = memchr::memrchr(b'/', target_path).map_or(0, |slash| slash + 1);
            [&target_path[..folder_length], path].concat()
        }
    };
    let mut segments = Vec::new();
    for segment in merged.split(|&byte| byte == b'/').skip(1) {
        match segment {
            b"." => {}
            b".." => {
                segments.pop();
            }
            _ => segments.push(segment),
        }
    }
    // A path that ends in a dot segment names a folder, and so keeps its last slash.
    if merged.ends_with(b"/.") || merged.ends_with(b"/..") {
        segments.push(b"");
    }
    [b"/", &segments.join(&b'/')[..], query_and_fragment].concat()
}

/// Returns how many bytes come before the first of `delimiters`, or the whole length if there is none.
fn length_before_any(bytes: &[u8], delimiters: &[u8]) -> usize {
    bytes.iter().take_while(|byte| !delimiters.contains(byte)).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rewriter<'a>(prefix: &'a str, path: &'a str) -> Rewriter<'a> {
        let origin = |url| Url::parse(url).unwrap().origin();
        Rewriter {
            listener: Base { origin: origin("http://l:8"), path: prefix },
            origin: Base { origin: origin("https://o"), path },
        }
    }

    /// Returns one byte for each character, so that a test can spell bytes that are not UTF-8.
    fn latin1(text: &str) -> HeaderValue {
        HeaderValue::try_from(text.chars().map(|c| c as u8).collect::<Vec<_>>()).unwrap()
    }

    /// Rewrites each case's header line, and compares the new value with the expected one.
    fn check(cases: &[(&str, &str)], rewrite: impl Fn(&mut HeaderMap)) {
        for (line, expected) in cases {
            let (name, value) = line.split_once(": ").unwrap();
            let mut headers = HeaderMap::from_iter([(name.parse().unwrap(), latin1(value))]);
            rewrite(&mut headers);
            assert_eq!(headers[name], latin1(expected), "{line}");
        }
    }

    #[test]
    fn responses_lead_to_the_listener_with_their_bytes() {
        let cases = [
            (
                "location: HTTPS://O:443/k\u{f8}/../{\"a b\"}?'#\u{ff}",
                "http://l:8/k\u{f8}/../{\"a b\"}?'#\u{ff}",
            ),
            ("location: //o?q", "http://l:8?q"),
            ("location: ../a", "../a"),
            ("location: https://o.test/?to=https://o/", "https://o.test/?to=https://o/"),
            ("x-next-page: https://o/2, https://o/3", "http://l:8/2, http://l:8/3"),
            (
                "www-authenticate: Bearer realm=\"https://o/token\"",
                "Bearer realm=\"http://l:8/token\"",
            ),
            ("www-authenticate: Digest realm=\"https://o/\"", "Digest realm=\"https://o/\""),
        ];
        check(&cases, |headers| rewriter("", "").rewrite_response(headers, b"/x"));
        let cases = [
            ("location: k\u{f8}", "http://l:8/s/d/k\u{f8}"),
            ("location: ?p=2", "http://l:8/s/d/x?p=2"),
            ("location: ..", "http://l:8/s/"),
            ("location: ../../v10", "https://o/v10"),
            ("location: https://o/v1/../x", "https://o/v1/../x"),
            ("location: mailto:a@o", "mailto:a@o"),
            (
                "link: <https://o/v1/a,b>; rel=next, </v1/c>; anchor=\"https://o/v1\"",
                "<http://l:8/s/a,b>; rel=next, <http://l:8/s/c>; anchor=\"http://l:8/s/\"",
            ),
            ("refresh: 0; URL = '/v1/a;b'", "0; URL = 'http://l:8/s/a;b'"),
            ("refresh: 5,https://o/v1/a", "5,http://l:8/s/a"),
            ("refresh: 0 url=/v1/a", "0 url=http://l:8/s/a"),
            ("refresh: 5", "5"),
            ("access-control-allow-origin: https://o", "http://l:8"),
        ];
        check(&cases, |headers| rewriter("/s", "/v1").rewrite_response(headers, b"/v1/d/x?p=1"));
    }

    #[test]
    fn requests_name_the_origin_and_never_the_secret() {
        let cases = [
            ("destination: http://l:8/secret/k\u{f8}", "https://o/v1/k\u{f8}"),
            ("destination: /secret/b", "/v1/b"),
            ("destination: http://l:8/b", "http://l:8/b"),
            ("if: <http://l:8/secret/a> (<urn:uuid:1>)", "<https://o/v1/a> (<urn:uuid:1>)"),
            ("referer: http://alias/secret?q", "https://o/v1/?q"),
            ("referer: http://l:8/elsewhere", "https://o/v1/"),
            ("referer: https://sso/?next=%2Fsecret%2Fa", "https://sso/?next=%2Fv1%2Fa"),
            ("origin: http://l:8", "https://o"),
            ("x-current-url: http://l:8/secret/a", "https://o/v1/a"),
            ("x-path: /secret/a secret", "/v1/a "),
        ];
        check(&cases, |headers| rewriter("/secret", "/v1").rewrite_request(headers));
    }
}
