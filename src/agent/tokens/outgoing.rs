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

/// What cannot stand in a query as it is.
const NOT_IN_QUERY: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>');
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

/// A piece of a request's target that a token has taken the place of.
#[derive(Clone, PartialEq)]
pub(super) struct Replacement {
    pub clients: String,
    pub ours: String,
}

impl<'a> Outgoing<'a> {
    pub(super) fn new(head: &'a mut request::Parts, upload: &'a Upload, max_body: usize) -> Self {
        Self { head, upload, new_body: None, max_body }
    }

    /// Puts `value` at each place that `placement` names. `middle` is for the `*` in a header's name.
    pub(super) async fn place(
        &mut self,
        placement: &Placement,
        middle: &str,
        value: &[u8],
    ) -> Vec<Replacement> {
        if let Some(pattern) = &placement.header {
            let name = match pattern.contains('*') {
                true => HeaderName::try_from(pattern.replace('*', middle)),
                false => HeaderName::try_from(pattern),
            };
            if let Ok(name) = name {
                self.set_header(name, value);
            }
        }
        // A semicolon would start another cookie.
        if let Some(name) = placement.cookie.as_ref().filter(|_| !value.contains(&b';')) {
            self.set_header(COOKIE, &[name.as_bytes(), b"=", value].concat());
        }
        if !self.head.method.is_safe() {
            self.new_body = self.in_body(placement, value).await.or(self.new_body.take());
        }
        self.set_in_target(placement, value)
    }

    /// The request as an expression sees it. Returns `None` if the body is wanted and is too large.
    pub(super) async fn as_value(&self, origin: &str, with_body: bool) -> Option<Value> {
        let text = |bytes: &[u8]| Value::from(String::from_utf8_lossy(bytes).into_owned());
        let headers = &self.head.headers;
        let cookies =
            pairs_in(headers.get(COOKIE).map_or(&[], HeaderValue::as_bytes)).map(split_pair);
        let target = as_text(self.head.uri.path_and_query().map_or("/", |it| it.as_str()));
        let (path, query) = target.split_once('?').unwrap_or((&target, ""));
        let mut members = vec![
            ("method", self.head.method.as_str().into()),
            ("host", text(headers.get(HOST).map_or(&[], HeaderValue::as_bytes))),
            ("url", format!("{origin}{target}").into()),
            ("target", (*target).into()),
            ("path", path.into()),
            ("query", query.into()),
            (
                "headers",
                Value::from_pairs(
                    headers.iter().map(|(name, it)| (name.as_str(), text(it.as_bytes()))),
                ),
            ),
            ("cookies", Value::from_pairs(cookies.map(|(name, value)| (text(name), text(value))))),
        ];
        if with_body {
            let body = match String::from_utf8(self.body().await?) {
                Ok(text) => text.into(),
                Err(not_text) => Value::from_bytes(not_text.into_bytes()),
            };
            members.push(("body", body));
        }
        Some(Value::from_pairs(members))
    }

    /// Returns the request's new body, if a token has gone into it.
    pub(super) fn finish(self) -> Option<Upload> {
        let body = self.new_body?;
        self.head.headers.insert(CONTENT_LENGTH, body.len().into());
        self.head.headers.remove(EXPECT);
        self.head.headers.remove(TRANSFER_ENCODING);
        Some(Upload::of_bytes(body))
    }

    /// A token replaces the whole header, but in Cookie only its namesakes.
    fn set_header(&mut self, name: HeaderName, token: &[u8]) {
        let headers = &mut self.head.headers;
        let value = if name == COOKIE {
            let own_names: Vec<_> = pairs_in(token).map(|pair| split_pair(pair).0).collect();
            let cookies = headers.get(COOKIE).map_or(&[][..], HeaderValue::as_bytes);
            let mut pairs: Vec<_> = pairs_in(cookies).collect();
            pairs.retain(|pair| !own_names.contains(&split_pair(pair).0));
            pairs.push(token);
            HeaderValue::from_bytes(&pairs.join(&b"; "[..]))
        } else {
            HeaderValue::from_bytes(token)
        };
        if let Ok(mut value) = value {
            value.set_sensitive(true);
            headers.insert(name, value);
        }
    }

    fn set_in_target(&mut self, placement: &Placement, value: &[u8]) -> Vec<Replacement> {
        let mut replacements = Vec::new();
        if placement.path.is_none() && placement.query.is_none() && !placement.whole_query {
            return replacements;
        }
        let mut path = self.head.uri.path().to_owned();
        let mut query = self.head.uri.query().map(String::from);
        if let Some(place) = placement.path.as_ref().and_then(|pattern| place_in(&path, pattern)) {
            let ours = percent_encode(value, NOT_IN_SEGMENT).to_string();
            replacements
                .push(Replacement { clients: path[place.clone()].into(), ours: ours.clone() });
            path.replace_range(place, &ours);
        }
        if placement.whole_query {
            let ours = percent_encode(value, NOT_IN_QUERY).to_string();
            let clients = query.replace(ours.clone()).unwrap_or_default();
            replacements.push(Replacement { clients, ours });
        }
        if let Some(name) = &placement.query {
            let fields = with_pair(query.unwrap_or_default().as_bytes(), name, value);
            query = Some(String::from_utf8_lossy(&fields).into());
        }
        let target = query.map_or(path.clone(), |query| format!("{path}?{query}"));
        if let Ok(uri) = target.try_into() {
            self.head.uri = uri;
        }
        replacements
    }

    async fn in_body(&self, placement: &Placement, value: &[u8]) -> Option<Vec<u8>> {
        if self.head.headers.contains_key(CONTENT_ENCODING) {
            return None;
        }
        let content_type = self.head.headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok());
        let content_type = content_type.unwrap_or_default();
        let (kind, parameters) = content_type.split_once(';').unwrap_or((content_type, ""));
        let kind = kind.trim().to_ascii_lowercase();
        let is_multipart = kind == "multipart/form-data";
        let fits_form = placement.field.is_some() && (kind == URLENCODED || is_multipart);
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
        let name = placement.field.as_ref().filter(|_| fits_form)?;
        if !is_multipart {
            return Some(with_pair(&body, name, value));
        }
        let boundary = parameters.split_once("boundary=")?.1.split(';').next()?;
        with_part(&body, boundary.trim_matches([' ', '"']), name, value)
    }

    async fn body(&self) -> Option<Vec<u8>> {
        match &self.new_body {
            Some(body) => Some(body.clone()),
            None => self.upload.read_whole(self.max_body).await,
        }
    }
}

/// The part of `path` that the `*` of `pattern` stands for. It lies within one segment.
fn place_in(path: &str, pattern: &str) -> Option<std::ops::Range<usize>> {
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
            assert_eq!(place_in(path, pattern).map(|place| &path[place]), expected, "{path}");
        }
    }
}
