//! The one small language in which a login reads answers: for captures, conditions and tokens.

use http::{HeaderName, Method, StatusCode};
use regex_lite::Regex;
use scraper::Selector;
use url::Url;

/// Finds a value in an answer.
#[derive(Clone)]
pub(crate) struct Query {
    pub source: Source,
    /// Narrows the value to its first group, or with none to the match.
    pub pattern: Option<Regex>,
    /// Whether to undo percent-encoding.
    pub decode: bool,
}

#[derive(Clone)]
pub(crate) enum Source {
    /// Its name may have one `*`.
    Cookie(String),
    Header(HeaderName),
    /// Keys and indexes.
    Json(Vec<String>),
    /// An attribute of the first element that matches. By default its `value`, `content` or text.
    Html(Selector, Option<String>),
    Body,
}

/// Splits a path such as `data.items[0].id` into its keys and indexes. A key with a dot in it is
/// written `["a.b"]`.
pub(crate) fn json_keys(path: &str) -> Vec<String> {
    let mut keys = Vec::new();
    let mut rest = path.trim_start_matches('$');
    while !rest.is_empty() {
        let quoted = rest.strip_prefix("[\"").and_then(|inside| inside.split_once("\"]"));
        let end = rest.find(['.', '[', ']']).unwrap_or(rest.len());
        let (key, after) = quoted.unwrap_or(rest.split_at(end));
        if key.is_empty() {
            rest = &rest[1..];
        } else {
            keys.push(key.into());
            rest = after;
        }
    }
    keys
}

/// It holds if all that it names does.
#[derive(Clone, Default)]
pub(crate) struct Condition {
    pub statuses: Vec<StatusCode>,
    /// Of the request.
    pub method: Option<Method>,
    pub redirect: Option<LoginPage>,
    /// In the body.
    pub text: Option<String>,
    /// It must find a value, and one of `values` if there are any.
    pub query: Option<Query>,
    pub values: Vec<String>,
}

impl Query {
    pub(crate) fn needs_body(&self) -> bool {
        !matches!(self.source, Source::Cookie(_) | Source::Header(_))
    }
}

impl Condition {
    pub(crate) fn needs_body(&self) -> bool {
        self.text.is_some() || self.query.as_ref().is_some_and(Query::needs_body)
    }
}

/// A path and those below it, on one origin or on any.
#[derive(Clone, Debug)]
pub(crate) struct LoginPage {
    pub origin: Option<url::Origin>,
    pub path: String,
}

impl LoginPage {
    pub(crate) fn holds(&self, url: &Url) -> bool {
        let below = url.path().strip_prefix(self.path.trim_end_matches('/'));
        let fits = match self.path.as_str() {
            "/" => url.path() == "/",
            _ => below.is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', ';'])),
        };
        fits && self.origin.as_ref().is_none_or(|origin| *origin == url.origin())
    }
}
