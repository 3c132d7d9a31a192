//! The one small language in which a login reads responses: for captures, conditions and tokens.

use std::fmt;

use http::{HeaderName, Method, StatusCode};
use regex_lite::Regex;
use scraper::Selector;
use url::Url;

/// Says where to find a value in a response.
#[derive(Clone)]
pub(crate) struct Query {
    pub source: Source,
    /// A regular expression that narrows the value to its first group, or with no group to its match.
    pub pattern: Option<Regex>,
    /// True if the value's percent-encoding is undone.
    pub decode: bool,
}

#[derive(Clone)]
pub(crate) enum Source {
    /// The cookie with this name, which may have one `*`.
    Cookie(String),
    Header(HeaderName),
    /// The value in a JSON body at this path of keys and indexes.
    Json(Vec<String>),
    /// The named attribute of the first element that matches. With no attribute named, it is the
    /// element's `value`, `content` or text.
    Html(CssSelector, Option<String>),
    /// The element whose path ends in these names. The value is the named attribute, or else the text.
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
        let quoted_key = rest.strip_prefix("[\"").and_then(|inside| inside.split_once("\"]"));
        let next_separator = rest.find(['.', '[', ']']).unwrap_or(rest.len());
        let (key, after) = quoted_key.unwrap_or(rest.split_at(next_separator));
        if key.is_empty() {
            // `rest` starts with a separator, which is one byte long.
            rest = &rest[1..];
        } else {
            keys.push(key.into());
            rest = after;
        }
    }
    keys
}

/// A test of a response. It holds if all the parts that are given hold.
#[derive(Clone, Default)]
pub(crate) struct Condition {
    pub statuses: Vec<StatusCode>,
    /// The method that the request must have had.
    pub method: Option<Method>,
    /// The page that the response must redirect to.
    pub redirect: Option<LoginPage>,
    /// Text that the body must contain.
    pub text: Option<String>,
    /// A query that must find a value: one of `values` if there are any, and none of `other_values`.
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

    /// True if the condition holds for `value`, which its query has found.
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
        if let Some(page) = &self.redirect {
            parts.push(format!("a redirect to {}", page.path));
        }
        if let Some(text) = &self.text {
            parts.push(format!("the text {text:?}"));
        }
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

/// The page that a refusal redirects to: a path and the paths below it, on one origin or on any.
#[derive(Clone, Debug)]
pub(crate) struct LoginPage {
    pub origin: Option<url::Origin>,
    pub path: String,
}

impl LoginPage {
    /// True if `url` is this page, or is below it.
    pub(crate) fn holds(&self, url: &Url) -> bool {
        // Every path is below `/`, so that page stands only for itself.
        let path_matches = if self.path == "/" {
            url.path() == "/"
        } else {
            let rest = url.path().strip_prefix(self.path.trim_end_matches('/'));
            rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', ';']))
        };
        path_matches && self.origin.as_ref().is_none_or(|origin| *origin == url.origin())
    }
}
