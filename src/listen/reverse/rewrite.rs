//! The URLs in a reverse listener's headers: the listener's become the origin's, and back.
//!
//! Only a URL's start changes. The rest keeps its bytes, which a URL parser would not.

use std::ops::Range;

use http::header::{
    ACCESS_CONTROL_ALLOW_ORIGIN, AUTHORIZATION, CONTENT_LOCATION, CONTENT_SECURITY_POLICY, COOKIE,
    ETAG, LINK, LOCATION, ORIGIN, REFERER, REFRESH, SET_COOKIE,
};
use http::{HeaderMap, HeaderName, HeaderValue};
use memchr::memmem;
use url::Url;

use crate::wire::Refresh;

/// One end of a listener: an origin, and a path with no slash at its end.
pub(super) struct Base<'a> {
    pub origin: url::Origin,
    pub path: &'a str,
}

pub(super) struct Rewriter<'a> {
    /// Its path is nothing, or `/` and a secret.
    pub listener: Base<'a>,
    pub origin: Base<'a>,
}

impl Rewriter<'_> {
    pub(super) fn request(&self, headers: &mut HeaderMap) {
        for (name, value) in headers {
            let mapped = match *name {
                ORIGIN => swap_origin(value.as_bytes(), &self.listener, &self.origin),
                _ => {
                    replace_urls(name, value.as_bytes(), |url| self.to_origin(url, name == REFERER))
                }
            };
            let hidden = self.without_secret(mapped.as_deref().unwrap_or(value.as_bytes()));
            set(value, hidden.or(mapped));
        }
    }

    /// `target` is what the origin was asked for.
    pub(super) fn response(&self, headers: &mut HeaderMap, target: &[u8]) {
        for (name, value) in headers {
            let mapped = match *name {
                ACCESS_CONTROL_ALLOW_ORIGIN => {
                    swap_origin(value.as_bytes(), &self.origin, &self.listener)
                }
                _ => replace_urls(name, value.as_bytes(), |url| self.to_listener(url, target)),
            };
            set(value, mapped);
        }
    }

    /// For the secret in a place that is not known to hold a URL, such as `?next=`. The origin's
    /// path takes its place. `None` if it is not there.
    pub(super) fn without_secret(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        let secret = self.listener.path.strip_prefix('/')?;
        let finds = memmem::find_iter(bytes, secret).map(|start| {
            let before = &bytes[..start];
            let slash = ["/", "%2F", "%2f"].into_iter().find(|it| before.ends_with(it.as_bytes()));
            let path = slash.map(|slash| self.origin.path.replace('/', slash)).unwrap_or_default();
            (start - slash.map_or(0, str::len)..start + secret.len(), path.into_bytes())
        });
        splice(bytes, finds)
    }

    fn to_origin(&self, url: &[u8], is_referer: bool) -> Option<Vec<u8>> {
        let (named, rest) = split_origin(url, &self.listener.origin)?;
        let inside = self.listener.strip(rest);
        let Some(named) = named else {
            let inside = inside.filter(|_| rest.starts_with(b"/"))?;
            return Some([self.origin.path.as_bytes(), &inside].concat());
        };
        // The secret marks a URL as ours, whichever of our names came before it.
        let is_ours =
            named == self.listener.origin || (inside.is_some() && !self.listener.path.is_empty());
        let inside = inside.or(is_referer.then(|| b"/".into())).filter(|_| is_ours)?;
        Some(self.origin.url(&inside))
    }

    fn to_listener(&self, url: &[u8], target: &[u8]) -> Option<Vec<u8>> {
        let (named, rest) = split_origin(url, &self.origin.origin)?;
        if named.as_ref().is_some_and(|named| *named != self.origin.origin) {
            return None;
        }
        if self.listener.path.is_empty() && self.origin.path.is_empty() {
            return named.map(|_| self.listener.url(rest));
        }
        let resolved = resolve(if named.is_some() { b"/" } else { target }, rest);
        match (self.origin.strip(&resolved), named) {
            (Some(inside), _) => Some(self.listener.url(&inside)),
            // It is outside what the listener stands for, and must not be read as inside.
            (None, None) => {
                Some([self.origin.origin.ascii_serialization().into(), resolved].concat())
            }
            (None, Some(_)) => None,
        }
    }
}

impl Base<'_> {
    /// What follows its path in `target`, from a slash. The time that this takes tells no secret.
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

pub(super) fn is_digest(value: &[u8]) -> bool {
    value.get(..7).is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"digest "))
}

fn set(value: &mut HeaderValue, bytes: Option<Vec<u8>>) {
    if let Some(Ok(new)) = bytes.map(HeaderValue::try_from) {
        *value = new;
    }
}

fn swap_origin(value: &[u8], from: &Base, to: &Base) -> Option<Vec<u8>> {
    let named = Url::parse(str::from_utf8(value).ok()?).ok()?.origin();
    (named == from.origin).then(|| to.origin.ascii_serialization().into())
}

/// `None` if `map` changes none of the header's URLs.
fn replace_urls(
    name: &HeaderName,
    value: &[u8],
    map: impl Fn(&[u8]) -> Option<Vec<u8>>,
) -> Option<Vec<u8>> {
    let places = urls_in(name, value).into_iter();
    splice(value, places.filter_map(|place| Some((place.clone(), map(&value[place])?))))
}

/// A relative URL is known by its header, and a whole one by its scheme, in any header.
fn urls_in(name: &HeaderName, value: &[u8]) -> Vec<Range<usize>> {
    let mut places = match *name {
        // These are signed, opaque, or have patterns that only look like URLs.
        AUTHORIZATION | COOKIE | SET_COOKIE | ETAG | CONTENT_SECURITY_POLICY => return Vec::new(),
        _ if is_digest(value) => return Vec::new(),
        LOCATION | CONTENT_LOCATION | REFERER => return Vec::from_iter(Some(0..value.len())),
        _ if name == "destination" => return Vec::from_iter(Some(0..value.len())),
        REFRESH => return Vec::from_iter(Refresh::parse(value).map(|refresh| refresh.url)),
        _ if name == LINK || name == "if" => bracketed(value),
        _ => Vec::new(),
    };
    let whole = memmem::find_iter(value, "://").filter_map(|colon| {
        let scheme = value[..colon].iter().rev().take_while(|b| b.is_ascii_alphabetic()).count();
        let start = colon - scheme;
        // One that follows anything else is a part of another URL.
        let stands_alone = start == 0 || b" \t\"',;".contains(&value[start - 1]);
        let length = value[start..].iter().take_while(|b| !b" \t\"',;<>".contains(b)).count();
        stands_alone.then_some(start..start + length)
    });
    places.extend(whole);
    places.sort_by_key(|place| place.start);
    places
}

fn bracketed(value: &[u8]) -> Vec<Range<usize>> {
    let mut places = Vec::new();
    let mut start = None;
    for index in memchr::memchr2_iter(b'<', b'>', value) {
        match value[index] {
            b'<' => start = Some(index + 1),
            _ => places.extend(start.take().map(|start| start..index)),
        }
    }
    places
}

/// `None` if there is no change. One that overlaps the last is left out.
fn splice(bytes: &[u8], changes: impl Iterator<Item = (Range<usize>, Vec<u8>)>) -> Option<Vec<u8>> {
    let mut result: Option<Vec<u8>> = None;
    let mut done = 0;
    for (place, new) in changes {
        if let Some(before) = bytes.get(done..place.start) {
            result.get_or_insert_default().extend(before.iter().chain(&new));
            done = place.end;
        }
    }
    result.map(|result| [&result, &bytes[done..]].concat())
}

/// The origin that a URL names, if it is not relative, and the rest. `None` if it is not HTTP's.
fn split_origin<'a>(url: &'a [u8], base: &url::Origin) -> Option<(Option<url::Origin>, &'a [u8])> {
    let end_of = |bytes: &[u8]| bytes.iter().take_while(|byte| !b"/?#".contains(byte)).count();
    let (first, rest) = url.split_at(end_of(url));
    let Some(authority) = rest.strip_prefix(b"//").filter(|_| matches!(first, [] | [.., b':']))
    else {
        return (!first.contains(&b':')).then_some((None, url));
    };
    let (start, rest) = url.split_at(first.len() + 2 + end_of(authority));
    let base = Url::parse(&base.ascii_serialization()).ok()?;
    let named = base.join(str::from_utf8(start).ok()?).ok()?;
    named.scheme().starts_with("http").then(|| (Some(named.origin()), rest))
}

/// RFC 3986 §5.2, for a reference with no origin.
fn resolve(target: &[u8], reference: &[u8]) -> Vec<u8> {
    let path_length = |url: &[u8]| url.iter().take_while(|byte| !b"?#".contains(byte)).count();
    let current = &target[..path_length(target)];
    let (path, rest) = reference.split_at(path_length(reference));
    let merged = match path.first() {
        None if rest.starts_with(b"?") => return [current, rest].concat(),
        None => return [target, rest].concat(),
        Some(b'/') => path.into(),
        Some(_) => {
            [&current[..memchr::memrchr(b'/', current).map_or(0, |at| at + 1)], path].concat()
        }
    };
    let mut kept = Vec::new();
    for segment in merged.split(|&byte| byte == b'/').skip(1) {
        match segment {
            b"." => {}
            b".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    if merged.ends_with(b"/.") || merged.ends_with(b"/..") {
        kept.push(b"");
    }
    [b"/", &kept.join(&b'/')[..], rest].concat()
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

    /// Each character of the texts is one byte.
    fn check(cases: &[(&str, &str)], rewrite: impl Fn(&mut HeaderMap)) {
        let bytes = |text: &str| text.chars().map(|c| c as u8).collect::<Vec<_>>();
        for (line, expected) in cases {
            let (name, value) = line.split_once(": ").unwrap();
            let value = HeaderValue::try_from(bytes(value)).unwrap();
            let mut headers = HeaderMap::from_iter([(name.parse().unwrap(), value)]);
            rewrite(&mut headers);
            assert_eq!(headers[name], HeaderValue::try_from(bytes(expected)).unwrap(), "{line}");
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
        check(&cases, |headers| rewriter("", "").response(headers, b"/x"));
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
        check(&cases, |headers| rewriter("/s", "/v1").response(headers, b"/v1/d/x?p=1"));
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
        check(&cases, |headers| rewriter("/secret", "/v1").request(headers));
    }
}
