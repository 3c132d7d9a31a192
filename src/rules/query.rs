//! The one small language in which a login reads answers: for captures, conditions and tokens.

use std::fmt;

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
    Html(CssSelector, Option<String>),
    /// The names of an element and of its nearest ancestors, and an attribute in place of its text.
    Xml(Vec<String>, Option<String>),
    Body,
}

/// A selector, with its text for messages.
#[derive(Clone, Debug)]
pub(crate) struct CssSelector {
    pub parsed: Selector,
    pub text: String,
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
    /// It must find a value: one of `values` if there are any, and none of `other_values`.
    pub query: Option<Query>,
    pub values: Vec<String>,
    pub other_values: Vec<String>,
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

    pub(crate) fn compares_value(&self) -> bool {
        !self.values.is_empty() || !self.other_values.is_empty()
    }

    /// Whether `value`, which the query has found, is one that the condition holds for.
    pub(crate) fn accepts(&self, value: &String) -> bool {
        (self.values.is_empty() || self.values.contains(value))
            && !self.other_values.contains(value)
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.source {
            Source::Cookie(name) => write!(f, "the cookie `{name}`")?,
            Source::Header(name) => write!(f, "the header `{name}`")?,
            Source::Json(keys) => write!(f, "the JSON value `{}`", keys.join("."))?,
            Source::Html(selector, _) => write!(f, "the HTML element `{}`", selector.text)?,
            Source::Xml(names, _) => write!(f, "the XML element `{}`", names.join("/"))?,
            Source::Body => write!(f, "the body")?,
        }
        match &self.pattern {
            Some(pattern) => write!(f, " with the pattern `{}`", pattern.as_str()),
            None => Ok(()),
        }
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = Vec::new();
        if !self.statuses.is_empty() {
            let codes: Vec<_> = self.statuses.iter().map(StatusCode::as_str).collect();
            parts.push(format!("the status {}", codes.join(" or ")));
        }
        parts.extend(self.redirect.iter().map(|page| format!("a redirect to {}", page.path)));
        parts.extend(self.text.iter().map(|text| format!("the text {text:?}")));
        if let Some(query) = &self.query {
            let mut part = query.to_string();
            for (words, values) in [("to be", &self.values), ("not to be", &self.other_values)] {
                if !values.is_empty() {
                    let quoted: Vec<_> = values.iter().map(|value| format!("{value:?}")).collect();
                    part += &format!(" {words} {}", quoted.join(" or "));
                }
            }
            parts.push(part);
        }
        f.write_str(&parts.join(" and "))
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
