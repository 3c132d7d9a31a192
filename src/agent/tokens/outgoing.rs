//! Writing tokens into a request, each at its place.

use http::header::{
    CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, COOKIE, EXPECT, HOST, TRANSFER_ENCODING,
};
use http::{HeaderName, HeaderValue, request};
use minijinja::Value;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::fields::{with_json_value, with_pair, with_part};
use crate::agent::page::URLENCODED;
use crate::cookie::{pairs_in, split_pair};
use crate::rules::Placement;
use crate::upstream::Upload;
use crate::wire::target::as_text;

/// The bytes that must be percent-encoded in a query.
const NOT_IN_QUERY: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>');
/// The bytes that must be percent-encoded in one segment of a path.
const NOT_IN_SEGMENT: &AsciiSet =
    &NOT_IN_QUERY.add(b'/').add(b'\\').add(b'?').add(b'`').add(b'{').add(b'}');

/// A request that is getting its tokens.
pub(super) struct Outgoing<'a> {
    pub head: &'a mut request::Parts,
    upload: &'a Upload,
    /// The body, once a token has gone into it.
    new_body: Option<Vec<u8>>,
    /// The largest body that is read for a token.
    max_body: usize,
}

/// A part of a request's target that a token has replaced.
#[derive(Clone, PartialEq)]
pub(super) struct Replacement {
    /// The text that the client sent.
    pub original: String,
    /// The percent-encoded token that was sent in its place.
    pub substitute: String,
}

impl<'a> Outgoing<'a> {
    pub(super) fn new(head: &'a mut request::Parts, upload: &'a Upload, max_body: usize) -> Self {
        Self { head, upload, new_body: None, max_body }
    }

    /// Writes `value` to each place that `placement` names, and returns the parts of the target
    /// that were replaced. `wildcard` replaces the `*` in a header's name.
    pub(super) async fn place(
        &mut self,
        placement: &Placement,
        wildcard: &str,
        value: &[u8],
    ) -> Vec<Replacement> {
        if let Some(pattern) = &placement.header {
            let name = if pattern.contains('*') {
                HeaderName::try_from(pattern.replace('*', wildcard))
            } else {
                HeaderName::try_from(pattern)
            };
            if let Ok(name) = name {
                self.set_header(name, value);
            }
        }
        // A semicolon would start another cookie.
        if let Some(name) = &placement.cookie
            && !value.contains(&b';')
        {
            self.set_header(COOKIE, &[name.as_bytes(), b"=", value].concat());
        }
        if !self.head.method.is_safe()
            && let Some(body) = self.body_with_token(placement, value).await
        {
            self.new_body = Some(body);
        }
        self.set_in_target(placement, value)
    }

    /// Returns the map that an expression reads as `request`, without the body.
    pub(super) fn as_value(&self, origin: &str) -> Value {
        Value::from_pairs(self.head_members(origin))
    }

    /// Returns the map `request` with the body in it, or `None` if the body is too large.
    pub(super) async fn as_value_with_body(&self, origin: &str) -> Option<Value> {
        let body = match String::from_utf8(self.body().await?) {
            Ok(text) => Value::from(text),
            Err(not_text) => Value::from_bytes(not_text.into_bytes()),
        };
        let mut members = self.head_members(origin);
        members.push(("body", body));
        Some(Value::from_pairs(members))
    }

    /// Returns the members of the map `request` that come from the request's head.
    fn head_members(&self, origin: &str) -> Vec<(&'static str, Value)> {
        let target = as_text(self.head.uri.path_and_query().map_or("/", |target| target.as_str()));
        let (path, query) = target.split_once('?').unwrap_or((&target, ""));
        let headers = self
            .head
            .headers
            .iter()
            .map(|(name, value)| (name.as_str(), text_value(value.as_bytes())));
        let cookies = pairs_in(self.header(COOKIE))
            .map(split_pair)
            .map(|(name, value)| (text_value(name), text_value(value)));
        vec![
            ("method", self.head.method.as_str().into()),
            ("host", text_value(self.header(HOST))),
            ("url", format!("{origin}{target}").into()),
            ("target", (*target).into()),
            ("path", path.into()),
            ("query", query.into()),
            ("headers", Value::from_pairs(headers)),
            ("cookies", Value::from_pairs(cookies)),
        ]
    }

    /// Returns the value of one of the request's headers, which is empty if there is none.
    fn header(&self, name: HeaderName) -> &[u8] {
        self.head.headers.get(name).map(HeaderValue::as_bytes).unwrap_or_default()
    }

    /// Returns the request's new body if a token has gone into it, and makes the headers fit that
    /// body.
    pub(super) fn finish(self) -> Option<Upload> {
        let body = self.new_body?;
        self.head.headers.insert(CONTENT_LENGTH, body.len().into());
        self.head.headers.remove(EXPECT);
        self.head.headers.remove(TRANSFER_ENCODING);
        Some(Upload::of_bytes(body))
    }

    /// Sets a header to `token`. In Cookie, the token replaces only the cookies of the same name.
    fn set_header(&mut self, name: HeaderName, token: &[u8]) {
        let value = if name == COOKIE {
            let token_names: Vec<_> = pairs_in(token).map(|pair| split_pair(pair).0).collect();
            let mut pairs: Vec<_> = pairs_in(self.header(COOKIE)).collect();
            pairs.retain(|pair| !token_names.contains(&split_pair(pair).0));
            pairs.push(token);
            HeaderValue::from_bytes(&pairs.join(&b"; "[..]))
        } else {
            HeaderValue::from_bytes(token)
        };
        if let Ok(mut value) = value {
            value.set_sensitive(true);
            self.head.headers.insert(name, value);
        }
    }

    /// Writes `value` into the path or the query, and returns the parts that it replaced.
    fn set_in_target(&mut self, placement: &Placement, value: &[u8]) -> Vec<Replacement> {
        let mut replacements = Vec::new();
        if placement.path.is_none() && placement.query.is_none() && !placement.whole_query {
            return replacements;
        }
        let mut path = self.head.uri.path().to_owned();
        let mut query = self.head.uri.query().map(String::from);
        if let Some(pattern) = &placement.path
            && let Some(range) = wildcard_range(&path, pattern)
        {
            let original = path[range.clone()].to_owned();
            let substitute = percent_encode(value, NOT_IN_SEGMENT).to_string();
            path.replace_range(range, &substitute);
            replacements.push(Replacement { original, substitute });
        }
        if placement.whole_query {
            let substitute = percent_encode(value, NOT_IN_QUERY).to_string();
            let original = query.unwrap_or_default();
            query = Some(substitute.clone());
            replacements.push(Replacement { original, substitute });
        }
        if let Some(name) = &placement.query {
            let fields = with_pair(query.unwrap_or_default().as_bytes(), name, value);
            query = Some(String::from_utf8_lossy(&fields).into());
        }
        let target = match query {
            Some(query) => format!("{path}?{query}"),
            None => path,
        };
        if let Ok(uri) = target.try_into() {
            self.head.uri = uri;
        }
        replacements
    }

    /// Returns the body with `value` in it, or `None` if the body has no place for the token.
    async fn body_with_token(&self, placement: &Placement, value: &[u8]) -> Option<Vec<u8>> {
        if self.head.headers.contains_key(CONTENT_ENCODING) {
            return None;
        }
        let content_type =
            self.head.headers.get(CONTENT_TYPE).and_then(|header| header.to_str().ok());
        let content_type = content_type.unwrap_or_default();
        let (media_type, parameters) = content_type.split_once(';').unwrap_or((content_type, ""));
        let media_type = media_type.trim().to_ascii_lowercase();
        let is_multipart = media_type == "multipart/form-data";
        let fits_form = placement.field.is_some() && (media_type == URLENCODED || is_multipart);
        let may_fit_json = placement.json.is_some() && !is_multipart;
        if !fits_form && !may_fit_json {
            return None;
        }

        let body = self.body().await?;
        // Clients send JSON under any type. `curl -d` calls it a form.
        if let Some(path) = &placement.json
            && let Some(new_body) = with_json_value(&body, path, value)
        {
            return Some(new_body);
        }
        if !fits_form {
            return None;
        }
        let name = placement.field.as_ref()?;
        if !is_multipart {
            return Some(with_pair(&body, name, value));
        }
        let (_, after_key) = parameters.split_once("boundary=")?;
        let boundary = after_key.split(';').next()?;
        with_part(&body, boundary.trim_matches([' ', '"']), name, value)
    }

    /// Returns the body with the tokens so far, or `None` if the body is too large to read.
    async fn body(&self) -> Option<Vec<u8>> {
        match &self.new_body {
            Some(body) => Some(body.clone()),
            None => self.upload.read_whole(self.max_body).await,
        }
    }
}

fn text_value(bytes: &[u8]) -> Value {
    Value::from(String::from_utf8_lossy(bytes).into_owned())
}

/// Returns the range of `path` that the `*` in `pattern` matches, which must lie within one
/// segment.
fn wildcard_range(path: &str, pattern: &str) -> Option<std::ops::Range<usize>> {
    let (before, after) = pattern.split_once('*')?;
    let rest = path.strip_prefix(before)?;
    let segment_end = rest.find('/').unwrap_or(rest.len());
    let length = if after.is_empty() { segment_end } else { rest.find(after)? };
    (length <= segment_end).then_some(before.len()..before.len() + length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_paths_star_stands_for_a_part_of_one_segment() {
        for (path, pattern, expected) in [
            ("/luci/;stok=0/api", "/luci/;stok=*", Some("0")),
            ("/luci/;stok=/api", "/luci/;stok=*", Some("")),
            ("/X/userRpm/a", "/*/userRpm/", Some("X")),
            ("/luci/api/login", "/luci/;stok=*", None),
            ("/a/b/userRpm/", "/*/userRpm/", None),
        ] {
            assert_eq!(wildcard_range(path, pattern).map(|place| &path[place]), expected, "{path}");
        }
    }
}
