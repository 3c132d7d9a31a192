//! A login that is one request, with a form or JSON, and the redirects that follow it.

use std::path::Path;

use http::header::{ACCEPT, CONTENT_LENGTH, CONTENT_TYPE, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use http_body_util::BodyExt;
use serde_json::Value;
use url::Url;

use super::error::LoginError;
use crate::agent::fetch::{Cause, Fetcher};
use crate::agent::redirect::Redirect;
use crate::agent::request::OutboundRequest;
use crate::rules::{LoginRequest, Payload};
use crate::store::JarName;
use crate::system::secrets::expand;
use crate::upstream::Upload;

const MAX_REDIRECTS: usize = 20;

/// Whether the secrets can be had.
pub(crate) fn check_login(login: &LoginRequest, folder: &Path) -> Result<(), LoginError> {
    build(login, folder).map(drop)
}

/// All that may hold a secret, as it would be sent.
pub(super) fn secrets(login: &LoginRequest, folder: &Path) -> Vec<u8> {
    let Ok((OutboundRequest { head, .. }, body)) = build(login, folder) else { return Vec::new() };
    let headers: Vec<_> = head.headers.values().map(HeaderValue::as_bytes).collect();
    [head.uri.to_string().into(), headers.concat(), body].concat()
}

pub(super) async fn send(
    login: &LoginRequest,
    fetcher: Fetcher<'_>,
    refused: &OutboundRequest,
    folder: &Path,
) -> Result<(), LoginError> {
    // Some sites tie a session to the User-Agent.
    let agent = refused.head.headers.get(USER_AGENT).map(|agent| (USER_AGENT, agent.clone()));
    let usual: HeaderMap =
        agent.into_iter().chain([(ACCEPT, HeaderValue::from_static("*/*"))]).collect();
    let complete = |mut request: OutboundRequest| {
        // The settings name this URL. With the refused request's origin, it shares its connection too.
        request.origin.may_loop_back = true;
        if request.origin.url() == refused.origin.url() {
            request.origin = refused.origin.clone();
        }
        for (name, value) in &usual {
            request.head.headers.entry(name).or_insert(value.clone());
        }
        request
    };
    let (request, body) = build(login, folder)?;
    if let Some(page) = login.prepare.as_ref().and_then(|url| OutboundRequest::to(url, Method::GET))
    {
        follow(login, fetcher, complete(page), Vec::new()).await?;
    }
    // The page that a login leads to may well be missing. The replay shows whether it worked.
    match follow(login, fetcher, complete(request), body).await? {
        status if status.as_u16() >= 400 => Err(LoginError::Status(status)),
        _ => Ok(()),
    }
}

/// Returns the status of the last request that carried the body.
async fn follow(
    login: &LoginRequest,
    fetcher: Fetcher<'_>,
    mut request: OutboundRequest,
    mut body: Vec<u8>,
) -> Result<StatusCode, LoginError> {
    let mut verdict = None;
    for _ in 0..=MAX_REDIRECTS {
        let upload = Upload::of_bytes(body.clone());
        let response = fetcher.fetch(request.clone(), &upload, Cause::Client).await?;
        let status = response.status();
        let next = Redirect::of(&request, &response);
        // An origin may save the session only once it has sent the whole page.
        let mut page = response.into_body();
        while let Some(Ok(_)) = page.frame().await {}
        page.settle().await;

        let Some(mut next) = next else { return Ok(verdict.unwrap_or(status)) };
        if !next.keeps_body || body.is_empty() {
            verdict = verdict.or(Some(status));
            body = Vec::new();
        }
        if !next.same_origin {
            if !body.is_empty() {
                return Err(LoginError::ForeignOrigin(next.request.origin.url()));
            }
            login.headers.iter().for_each(|(name, _)| drop(next.request.head.headers.remove(name)));
        }
        request = next.request;
    }
    Err(LoginError::TooManyRedirects(MAX_REDIRECTS))
}

fn build(login: &LoginRequest, folder: &Path) -> Result<(OutboundRequest, Vec<u8>), LoginError> {
    let mut url = login.url.clone();
    let (kind, body) = match &login.payload {
        Payload::Nothing => (None, String::new()),
        Payload::Json(value) => {
            (Some("application/json"), expand_json(value.clone(), folder)?.to_string())
        }
        Payload::Form(fields) => {
            let fields = fields.iter().map(|(name, value)| Ok((name, expand(value, folder)?)));
            let fields = fields.collect::<Result<Vec<_>, LoginError>>()?;
            if login.method == Method::GET {
                url.query_pairs_mut().extend_pairs(fields);
                (None, String::new())
            } else {
                let form = url::form_urlencoded::Serializer::new(String::new())
                    .extend_pairs(fields)
                    .finish();
                (Some("application/x-www-form-urlencoded"), form)
            }
        }
    };
    let mut request = OutboundRequest::to(&url, login.method.clone()).ok_or(LoginError::BadUrl)?;
    let headers = &mut request.head.headers;
    headers.extend(kind.map(|kind| (CONTENT_TYPE, HeaderValue::from_static(kind))));
    if login.method != Method::GET || !body.is_empty() {
        headers.insert(CONTENT_LENGTH, body.len().into());
    }
    for (name, value) in &login.headers {
        let value = HeaderValue::try_from(expand(value, folder)?);
        let mut value = value.map_err(|_| LoginError::BadHeader(name.clone()))?;
        value.set_sensitive(true);
        headers.insert(name, value);
    }
    Ok((request, body.into()))
}

fn expand_json(value: Value, folder: &Path) -> Result<Value, LoginError> {
    match value {
        Value::String(text) => Ok(Value::String(expand(&text, folder)?)),
        Value::Array(items) => items.into_iter().map(|item| expand_json(item, folder)).collect(),
        Value::Object(members) => {
            members.into_iter().map(|(key, item)| Ok((key, expand_json(item, folder)?))).collect()
        }
        other => Ok(other),
    }
}
