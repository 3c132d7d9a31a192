//! `[site.login]`: when a session needs renewing, and how to renew it.

use std::path::PathBuf;
use std::time::Duration;

use http::{HeaderName, Method, StatusCode};
use url::Url;

use crate::cookie::Timestamp;

pub(crate) struct LoginRule {
    /// The same for the same rule in every process.
    pub name: String,
    pub when: Vec<StatusCode>,
    pub when_redirected_to: Option<LoginPage>,
    pub method: LoginMethod,
    /// Whether the login's requests carry the cookies from before it.
    pub old_cookies: bool,
    pub timeout: Duration,
    /// The first pause after a login that failed.
    pub backoff: Duration,
    /// Failures before this are forgotten.
    pub amnesty: Timestamp,
    /// Where paths start, and where a command runs.
    pub folder: PathBuf,
}

pub(crate) enum LoginMethod {
    Request(Box<LoginRequest>),
    Command(Vec<String>),
}

/// Its texts are templates, so that a secret's file is read anew for each login.
pub(crate) struct LoginRequest {
    /// A page to GET first, for the cookies that the login needs.
    pub prepare: Option<Url>,
    pub url: Url,
    pub method: Method,
    pub headers: Vec<(HeaderName, String)>,
    pub payload: Payload,
}

pub(crate) enum Payload {
    Nothing,
    /// In the query, with GET.
    Form(Vec<(String, String)>),
    Json(serde_json::Value),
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
