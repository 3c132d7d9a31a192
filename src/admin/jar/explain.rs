//! What a request would do, worked out on a copy of the jar by the proxy's own code.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use http::{HeaderMap, HeaderName, HeaderValue, Request};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::admin::error::ApiError;
use crate::admin::input::parse_method;
use crate::admin::state::Admin;
use crate::agent::CookieContext;
use crate::cookie::{Host, starts_with_ignore_case};
use crate::observe::{ContextView, VerdictView};
use crate::rules::{Address, Policy};

pub(crate) const SET_COOKIE: &str = "set-cookie:";

/// A request to explain, and perhaps the Set-Cookie lines of its response.
#[derive(Default, Serialize, Deserialize, clap::Args)]
#[serde(deny_unknown_fields)]
#[command(about = None, long_about = None)]
pub(crate) struct ExplainRequest {
    /// The request's URL
    pub url: String,
    /// The request's method [default: GET]
    #[arg(long, short = 'X')]
    pub method: Option<String>,
    /// A header of the request, as 'Name: value'. Repeatable
    #[arg(long = "header", short = 'H', value_name = "HEADER")]
    #[serde(default)]
    pub headers: Vec<String>,
    /// A Set-Cookie line of the response, to see what would become of it. Repeatable
    #[arg(long = "set-cookie", value_name = "LINE")]
    #[serde(default)]
    pub set_cookies: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Explanation {
    pub context: ContextView,
    pub cookies: Vec<VerdictView>,
    pub set_cookies: Vec<VerdictView>,
}

pub(in crate::admin) async fn explain(
    State(admin): State<Admin>,
    Path(jar): Path<String>,
    Json(question): Json<ExplainRequest>,
) -> Result<Json<Explanation>, ApiError> {
    let (context, headers) = question.cookie_context(&admin.policy.get())?;
    let (mut jar, now) = admin.view(&jar.parse()?).await?;
    let cookies = context.explain(&jar, &headers, now);
    let mut set_cookies = Vec::new();
    for line in &question.set_cookies {
        let line = header_value(line.as_bytes());
        let stored = context.store(&mut jar, line, None, now);
        set_cookies.extend(context.verdicts(line, &stored));
    }
    Ok(Json(Explanation { context: context.view(), cookies, set_cookies }))
}

impl ExplainRequest {
    /// Returns the context that the proxy would give this request, and the request's headers.
    pub(in crate::admin) fn cookie_context(
        &self,
        policy: &Arc<Policy>,
    ) -> Result<(CookieContext, HeaderMap), ApiError> {
        let url = Url::parse(&self.url).map_err(|_| invalid_url())?;
        if !["https", "wss", "http", "ws"].contains(&url.scheme()) {
            return Err(invalid_url());
        }
        let host = Host::of_url(&url).ok_or_else(invalid_url)?;

        let (mut head, ()) = Request::new(()).into_parts();
        head.uri = url.path().parse().map_err(|_| invalid_url())?;
        if let Some(method) = &self.method {
            head.method = parse_method(method)?;
        }
        for (line, number) in self.headers.iter().zip(1..) {
            let (name, value) = parse_header(line).ok_or_else(|| invalid_header(number))?;
            head.headers.try_append(name, value).map_err(|_| invalid_header(number))?;
        }
        Ok((CookieContext::new(policy, host, Address::of_url(&url), &head), head.headers))
    }
}

fn parse_header(line: &str) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_once(':')?;
    let name = name.trim().parse().ok()?;
    let value = HeaderValue::from_bytes(value.trim().as_bytes()).ok()?;
    Some((name, value))
}

fn invalid_url() -> ApiError {
    ApiError::bad_input("the URL is not valid. Give a whole one, such as https://example.com/path")
}

fn invalid_header(number: usize) -> ApiError {
    ApiError::BadInput(format!("header {number} is not valid. Write it as Name: value"))
}

/// Returns a Set-Cookie line without the header's name, which people often paste with it.
pub(crate) fn header_value(line: &[u8]) -> &[u8] {
    let line = line.trim_ascii();
    if starts_with_ignore_case(line, SET_COOKIE) {
        line[SET_COOKIE.len()..].trim_ascii()
    } else {
        line
    }
}
