//! One request of a login, a logout or a check, and what is read from its response.

use http::{HeaderName, Method};

use super::query::{Condition, Query};
use super::template::{Escape, Template};

#[derive(Clone, Default)]
pub(crate) struct Step {
    pub url: Template,
    pub method: Method,
    pub headers: Vec<(HeaderName, Template)>,
    pub payload: Payload,
    /// True if the step goes on from its response as a person would, by filling in and submitting forms.
    /// The payload then holds fields to set in them, and is not sent as a body.
    pub browses: bool,
    /// True if the login goes on even when this step's response is an error.
    pub is_optional: bool,
    /// True if the origin may count this request as a try of the account's password.
    pub sends_secret: bool,
    /// The values to read from the response, each under its name.
    pub captures: Vec<(String, Query)>,
    /// The cookies to put into the jar once the captures are made, as the site's script would.
    pub new_cookies: Vec<(String, Template)>,
    /// The conditions that show that the step worked. If there are any, one must hold.
    pub success: Vec<Condition>,
    /// The conditions that show that the origin has no room for a session, which says nothing of the password.
    pub busy: Vec<Condition>,
}

#[derive(Clone, Default)]
pub(crate) enum Payload {
    #[default]
    Nothing,
    /// With GET, the fields go into the query.
    Form(Vec<(String, Template)>),
    Multipart(Vec<(String, Template)>),
    Json(JsonTemplate),
    Raw(Template, Escape),
}

/// A JSON document with a template in place of each string.
#[derive(Clone)]
pub(crate) enum JsonTemplate {
    Text(Template),
    Constant(serde_json::Value),
    Array(Vec<Self>),
    Object(Vec<(String, Self)>),
}

impl Step {
    /// True for a GET with no headers of its own and no body.
    pub(super) fn is_plain_get(&self) -> bool {
        let has_body = !self.browses && !matches!(self.payload, Payload::Nothing);
        self.method == Method::GET && self.headers.is_empty() && !has_body
    }

    /// Returns the templates that make up the step's request.
    pub(crate) fn templates(&self) -> Vec<&Template> {
        let mut templates = vec![&self.url];
        templates.extend(self.headers.iter().map(|(_, value)| value));
        templates.extend(self.payload.fields().into_iter().map(|(_, value)| value));
        if let Payload::Raw(body, _) = &self.payload {
            templates.push(body);
        }
        templates
    }

    pub(crate) fn captured_names(&self) -> impl Iterator<Item = &str> {
        self.captures.iter().map(|(name, _)| name.as_str())
    }
}

impl Payload {
    /// Returns each field with its name. In JSON, a string's name is the nearest key. A raw body has no fields.
    pub(crate) fn fields(&self) -> Vec<(&str, &Template)> {
        match self {
            Self::Nothing | Self::Raw(..) => Vec::new(),
            Self::Form(fields) | Self::Multipart(fields) => {
                fields.iter().map(|(name, value)| (name.as_str(), value)).collect()
            }
            Self::Json(document) => document.texts(""),
        }
    }
}

impl JsonTemplate {
    /// Returns each string in the document with its nearest key. `key` is the one that `self` stands under.
    fn texts<'a>(&'a self, key: &'a str) -> Vec<(&'a str, &'a Template)> {
        match self {
            Self::Text(template) => vec![(key, template)],
            Self::Constant(_) => Vec::new(),
            Self::Array(items) => items.iter().flat_map(|item| item.texts(key)).collect(),
            Self::Object(members) => {
                members.iter().flat_map(|(key, item)| item.texts(key)).collect()
            }
        }
    }
}
