//! Taking a recorded request apart into the values that the page put into it.

use std::fmt;

use http::header::{CONTENT_TYPE, COOKIE, SET_COOKIE};
use percent_encoding::percent_decode_str;
use serde_json::Value;
use url::form_urlencoded;

use crate::cookie::{pairs_in, split_pair};
use crate::formats::{RecordedRequest, RecordedResponse, header_text};

/// The starts of the names of the headers that a browser adds by itself, or that only trace
/// requests.
const BROWSER_HEADER_PREFIXES: [&str; 21] = [
    "accept",
    "access-control-",
    "baggage",
    "cache-control",
    "connection",
    "content-",
    "cookie",
    "dnt",
    "host",
    "if-",
    "origin",
    "pragma",
    "priority",
    "proxy-",
    "range",
    "referer",
    "sec-",
    "sentry-",
    "trace",
    "upgrade",
    "user-agent",
];
/// How many values of one request are examined. A request with more is data.
const MAX_FIELDS: usize = 500;

/// One value in a request, with no escapes.
#[derive(Clone, Debug)]
pub(super) struct RequestField {
    pub place: FieldPlace,
    pub value: String,
}

/// Where in a request a value is.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum FieldPlace {
    Header(String),
    /// A segment of the path.
    Path,
    Query(String),
    /// A field of a form, in either encoding.
    Form(String),
    /// The keys and indexes that lead to a string.
    Json(Vec<String>),
    /// A body that has no fields that we know.
    Body,
}

/// A request's body, parsed as far as we know its format.
pub(super) enum RecordedBody {
    Nothing,
    Form(Vec<(String, String)>),
    Multipart(Vec<(String, String)>),
    Json(Value),
    Text(String),
}

/// Returns the values in a request's headers, path, query and body, except empty ones.
pub(super) fn fields_of(request: &RecordedRequest) -> Vec<RequestField> {
    let mut fields = Vec::new();
    for (name, value) in own_headers(request) {
        fields.push(RequestField { place: FieldPlace::Header(name), value });
    }
    for segment in request.url.path().split('/') {
        fields.push(RequestField { place: FieldPlace::Path, value: decoded(segment) });
    }
    for (name, value) in request.url.query_pairs().into_owned() {
        fields.push(RequestField { place: FieldPlace::Query(name), value });
    }
    match body_of(request) {
        RecordedBody::Nothing => {}
        RecordedBody::Form(entries) | RecordedBody::Multipart(entries) => {
            for (name, value) in entries {
                fields.push(RequestField { place: FieldPlace::Form(name), value });
            }
        }
        RecordedBody::Json(document) => fields.extend(strings_in(&document)),
        RecordedBody::Text(value) => fields.push(RequestField { place: FieldPlace::Body, value }),
    }
    fields.retain(|field| !field.value.is_empty());
    fields.truncate(MAX_FIELDS);
    fields
}

/// Returns the headers that the page's script has set.
pub(super) fn own_headers(request: &RecordedRequest) -> Vec<(String, String)> {
    let mut headers = Vec::new();
    for (name, value) in &request.headers {
        let is_from_browser = name == "te"
            || BROWSER_HEADER_PREFIXES.iter().any(|prefix| name.as_str().starts_with(prefix));
        if !is_from_browser && let Ok(value) = value.to_str() {
            headers.push((name.to_string(), value.into()));
        }
    }
    headers
}

pub(super) fn body_of(request: &RecordedRequest) -> RecordedBody {
    let content_type = header_text(&request.headers, &CONTENT_TYPE);
    let text = String::from_utf8_lossy(&request.body);
    if text.is_empty() {
        return RecordedBody::Nothing;
    }
    // Pages send JSON under any type.
    if let Ok(document @ (Value::Object(_) | Value::Array(_))) = serde_json::from_str(&text) {
        return RecordedBody::Json(document);
    }
    if let Some((_, boundary)) = content_type.split_once("boundary=") {
        return RecordedBody::Multipart(parts_of(&text, boundary.trim_matches('"')));
    }
    if content_type.contains("urlencoded") && text.contains('=') && !text.starts_with('<') {
        return RecordedBody::Form(form_urlencoded::parse(&request.body).into_owned().collect());
    }
    RecordedBody::Text(text.into())
}

/// Returns each string in a JSON document, with the path to it.
pub(super) fn strings_in(document: &Value) -> Vec<RequestField> {
    let mut fields = Vec::new();
    visit_leaves(document, &mut Vec::new(), &mut |path, leaf| {
        if let Value::String(value) = leaf {
            fields
                .push(RequestField { place: FieldPlace::Json(path.into()), value: value.clone() });
        }
    });
    fields
}

/// Calls `select` with the path to each leaf of `document` and the leaf, until it returns a result.
pub(super) fn find_leaf<T>(
    document: &Value,
    select: impl Fn(&[String], &Value) -> Option<T>,
) -> Option<T> {
    let mut found = None;
    visit_leaves(document, &mut Vec::new(), &mut |path, leaf| {
        if found.is_none() {
            found = select(path, leaf);
        }
    });
    found
}

/// Calls `visit` for each leaf of `document`: each value that is no array and no object. The
/// recursion is safe, since serde_json has limited the depth.
fn visit_leaves(
    document: &Value,
    path: &mut Vec<String>,
    visit: &mut impl FnMut(&[String], &Value),
) {
    let children: Vec<(String, &Value)> = match document {
        Value::Object(members) => members.iter().map(|(key, child)| (key.clone(), child)).collect(),
        Value::Array(items) => {
            items.iter().enumerate().map(|(index, child)| (index.to_string(), child)).collect()
        }
        leaf => return visit(path, leaf),
    };
    for (key, child) in children {
        path.push(key);
        visit_leaves(child, path, visit);
        path.pop();
    }
}

/// Writes a path into JSON as a recipe spells it, such as `a.0["b.c"]`.
pub(super) fn json_path(keys: &[String]) -> String {
    let mut path = String::new();
    for key in keys {
        if key.contains(['.', '[', ']']) || key.starts_with('$') {
            path += &format!("[\"{key}\"]");
        } else if path.is_empty() {
            path += key;
        } else {
            path += &format!(".{key}");
        }
    }
    path
}

/// Returns the names and values of the cookies that a request carried.
pub(super) fn cookies_sent(request: &RecordedRequest) -> Vec<(String, String)> {
    let headers = request.headers.get_all(COOKIE).into_iter();
    headers.flat_map(|header| pairs_in(header.as_bytes())).map(name_and_value).collect()
}

/// Returns the names and values of the cookies that a response set, except those that it emptied.
pub(super) fn cookies_set(response: &RecordedResponse) -> Vec<(String, String)> {
    let lines = response.headers.get_all(SET_COOKIE).into_iter();
    let cookies = lines.map(|line| name_and_value(line.as_bytes()));
    cookies.filter(|(_, value)| !value.is_empty()).collect()
}

/// Undoes the percent-encoding of `text`.
pub(super) fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

fn name_and_value(pair: &[u8]) -> (String, String) {
    let (name, value) = split_pair(pair);
    (String::from_utf8_lossy(name).into(), String::from_utf8_lossy(value).into())
}

/// Returns the fields of a multipart body, as a browser writes one.
fn parts_of(body: &str, boundary: &str) -> Vec<(String, String)> {
    let mut fields = Vec::new();
    for part in body.split(&format!("--{boundary}")) {
        if let Some((head, value)) = part.split_once("\r\n\r\n")
            && let Some((_, rest)) = head.split_once(" name=\"")
            && let Some((name, _)) = rest.split_once('"')
        {
            fields.push((name.into(), value.strip_suffix("\r\n").unwrap_or(value).into()));
        }
    }
    fields
}

impl FieldPlace {
    /// Returns the name that says what the value is for. In JSON, that is the nearest key.
    pub(super) fn name(&self) -> &str {
        match self {
            Self::Header(name) | Self::Query(name) | Self::Form(name) => name,
            Self::Json(keys) => {
                keys.iter().rfind(|key| key.parse::<usize>().is_err()).map_or("", String::as_str)
            }
            Self::Path | Self::Body => "",
        }
    }
}

impl fmt::Display for FieldPlace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Header(name) => write!(f, "the header `{name}`"),
            Self::Path => write!(f, "a segment of the path"),
            Self::Query(name) | Self::Form(name) => write!(f, "the field `{name}`"),
            Self::Json(keys) => write!(f, "the field `{}`", json_path(keys)),
            Self::Body => write!(f, "a value in the body"),
        }
    }
}
