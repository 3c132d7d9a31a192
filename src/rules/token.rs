//! A token: a value that goes into the client's requests.

use http::Method;
use serde::Deserialize;

use super::query::Query;
use super::step::Step;
use super::template::Template;

#[derive(Clone)]
pub(crate) struct Token {
    pub name: String,
    pub source: TokenSource,
    pub placement: Placement,
    /// The methods of the requests that get it. If there are none, any request may.
    pub methods: Vec<Method>,
    /// A step that runs just before a request, to capture the token or what it is computed from.
    pub before: Option<Box<Step>>,
    /// True if each value is good for one request.
    pub is_single_use: bool,
}

/// Where a token's value comes from.
#[derive(Clone)]
pub(crate) enum TokenSource {
    /// One of the cookies that the request itself carries.
    Cookie(Query),
    /// A header of any response from the token's origin.
    Header(Query),
    /// A capture with the token's name. If the token has a step of its own, that step fetches it again
    /// when it is stale.
    Captured(Option<Box<Step>>),
    /// A template that is filled in for each request.
    Computed(Template),
}

/// The places in a request that a token is put in. This is the token's `to` table.
#[derive(Clone, Default, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Placement {
    /// A header. If the token comes from the cookie `csrf_*` and the header is `X-Csrf-*`, the cookie
    /// `csrf_42` is sent as `X-Csrf-42`.
    pub header: Option<String>,
    pub cookie: Option<String>,
    /// A field of a form, in a request with an unsafe method.
    pub field: Option<String>,
    /// A path into the JSON of a request with an unsafe method.
    pub json: Option<String>,
    /// A parameter of the URL's query.
    pub query: Option<String>,
    /// True if the token is the URL's whole query.
    pub whole_query: bool,
    /// The start of a path, with a `*` for the token.
    pub path: Option<String>,
    /// Text before the value, such as `Bearer `.
    pub prefix: String,
    /// The origin that gets the token, in place of the home's.
    pub origin: Option<String>,
}

impl Token {
    /// Returns a token that goes into every request that has a place for it.
    pub(crate) fn new(name: String, source: TokenSource, placement: Placement) -> Self {
        Self { name, source, placement, methods: Vec::new(), before: None, is_single_use: false }
    }

    /// Returns the step that fetches the token after a login, and again when the token is stale.
    pub(crate) fn step(&self) -> Option<&Step> {
        match &self.source {
            TokenSource::Captured(step) => step.as_deref(),
            _ => None,
        }
    }

    /// Returns the template of a computed token.
    pub(crate) fn template(&self) -> Option<&Template> {
        match &self.source {
            TokenSource::Computed(template) => Some(template),
            _ => None,
        }
    }

    /// True if the requests that get this token must go one at a time.
    pub(crate) fn needs_serial_requests(&self) -> bool {
        self.is_single_use || self.before.is_some()
    }

    /// True if a request with `method` gets this token. A safe method has no body to put a token in.
    pub(crate) fn goes_with(&self, method: &Method) -> bool {
        (self.methods.is_empty() || self.methods.contains(method))
            && (self.placement.is_in_head() || !method.is_safe())
    }
}

impl Placement {
    /// True if the token goes into the URL or a header.
    pub(crate) fn is_in_head(&self) -> bool {
        let named = [&self.header, &self.cookie, &self.query, &self.path];
        self.whole_query || named.iter().any(|place| place.is_some())
    }

    pub(crate) fn is_in_body(&self) -> bool {
        self.field.is_some() || self.json.is_some()
    }
}
