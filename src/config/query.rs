//! Conditions and captures in the TOML file. They share their keys.

use http::{HeaderName, Method, StatusCode};
use regex_lite::{Regex, RegexBuilder};
use scraper::Selector;
use serde::Deserialize;

use super::error::Problem;
use super::fields;
use super::values::FromText;
use crate::rules::{Condition, CssSelector, LoginPage, Query, Source, json_keys};

/// The longest CSS selector, in bytes. The limit on a compiled regular expression is a multiple of it.
const MAX_PATTERN: usize = 1000;

/// A table that says where to find a value in a response, what to test of the response, or both.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct QueryTable {
    #[serde(deserialize_with = "fields::several")]
    status: Vec<u16>,
    #[serde(deserialize_with = "fields::one")]
    method: Option<Method>,
    #[serde(deserialize_with = "fields::one")]
    redirect: Option<LoginPage>,
    text: Option<String>,
    #[serde(deserialize_with = "fields::list")]
    is: Vec<String>,
    #[serde(deserialize_with = "fields::list")]
    is_not: Vec<String>,
    cookie: Option<String>,
    #[serde(deserialize_with = "fields::one")]
    header: Option<HeaderName>,
    json: Option<String>,
    #[serde(deserialize_with = "fields::one")]
    html: Option<CssSelector>,
    xml: Option<String>,
    attribute: Option<String>,
    body: bool,
    #[serde(deserialize_with = "fields::one")]
    pattern: Option<Regex>,
    decode: bool,
}

impl QueryTable {
    pub(super) fn condition(&self) -> Result<Condition, Problem> {
        let query = self.query()?;
        if query.is_none() && self.compares_value() {
            return Err(
                "`is` needs a `cookie`, `header`, `json`, `html`, `xml` or `body` to compare"
                    .into(),
            );
        }
        if query.is_none()
            && self.status.is_empty()
            && self.redirect.is_none()
            && self.text.as_ref().is_none_or(String::is_empty)
        {
            return Err("a condition with nothing to test would hold for every response".into());
        }
        Ok(Condition {
            statuses: statuses(&self.status, "status")?,
            method: self.method.clone(),
            redirect: self.redirect.clone(),
            text: self.text.clone(),
            query,
            values: self.is.clone(),
            other_values: self.is_not.clone(),
        })
    }

    /// Builds the query of a capture or of a token's `from`, which may test nothing.
    pub(super) fn capture(&self) -> Result<Query, Problem> {
        let has_condition = !self.status.is_empty()
            || self.compares_value()
            || self.method.is_some()
            || self.redirect.is_some()
            || self.text.is_some();
        match self.query()? {
            Some(query) if !has_condition => Ok(query),
            _ => Err("a value comes from a `cookie`, `header`, `json`, `html`, `xml`, `body` or `pattern`, with no condition".into()),
        }
    }

    fn compares_value(&self) -> bool {
        !self.is.is_empty() || !self.is_not.is_empty()
    }

    /// Builds the query, or returns `None` if no key says where to find a value.
    fn query(&self) -> Result<Option<Query>, Problem> {
        let sources = [
            self.cookie.clone().map(Source::Cookie),
            self.header.clone().map(Source::Header),
            self.json.as_deref().map(json_keys).map(Source::Json),
            self.html.clone().map(|selector| Source::Html(selector, self.attribute.clone())),
            self.xml.as_deref().map(|path| Source::Xml(xml_names(path), self.attribute.clone())),
            self.body.then_some(Source::Body),
        ];
        let mut sources: Vec<_> = sources.into_iter().flatten().collect();
        if sources.len() > 1 {
            return Err("give one of `cookie`, `header`, `json`, `html`, `xml` and `body`".into());
        }
        if self.attribute.is_some() && self.html.is_none() && self.xml.is_none() {
            return Err("`attribute` needs `html` or `xml`".into());
        }
        let source = match sources.pop() {
            Some(source) => source,
            // A pattern by itself searches the body.
            None if self.pattern.is_some() => Source::Body,
            None => return Ok(None),
        };
        Ok(Some(Query { source, pattern: self.pattern.clone(), decode: self.decode }))
    }
}

/// Splits a path such as `Body/s:Result` into names, without their prefixes.
fn xml_names(path: &str) -> Vec<String> {
    let names = path.split('/').filter_map(|name| name.trim().rsplit(':').next());
    names.filter(|name| !name.is_empty()).map(Into::into).collect()
}

/// Checks the status `codes` that were given under `key`.
pub(super) fn statuses(codes: &[u16], key: &str) -> Result<Vec<StatusCode>, Problem> {
    let mut statuses = Vec::new();
    for &code in codes {
        match StatusCode::from_u16(code) {
            Ok(status) if (200..600).contains(&code) => statuses.push(status),
            _ => return Err(format!("`{key}` takes statuses from 200 to 599").into()),
        }
    }
    Ok(statuses)
}

impl FromText for CssSelector {
    fn parse(text: &str) -> Result<Self, Problem> {
        const EXPECTED: &str = "expected a CSS selector, such as input[name=token]";
        // The selector parser takes a level of the stack for each bracket.
        if text.len() > MAX_PATTERN || text.matches('(').count() > 20 {
            return Err(EXPECTED.into());
        }
        let parsed = Selector::parse(text).map_err(|_| EXPECTED)?;
        Ok(Self { parsed, text: text.into() })
    }
}

impl FromText for Regex {
    fn parse(text: &str) -> Result<Self, Problem> {
        let built = RegexBuilder::new(text).size_limit(64 * MAX_PATTERN).build();
        built.map_err(|error| format!("expected a regular expression: {error}").into())
    }
}
