//! A login that is one request, with a form or JSON, and the redirects that follow it.

use std::path::Path;

use http::header::{ACCEPT, CONTENT_LENGTH, CONTENT_TYPE, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use http_body_util::BodyExt;
use serde_json::Value;
use url::Url;

use crate::proxy::connection::Client;
use crate::proxy::redirect::Redirect;
use crate::proxy::round::{Cause, Hop, round};
use crate::secrets::expand;
use crate::store::JarName;
use crate::upstream::Upload;

const MAX_REDIRECTS: usize = 20;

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
    Json(Value),
}

impl LoginRequest {
    /// Whether the secrets can be had.
    pub(crate) fn check(&self, folder: &Path) -> Result<(), String> {
        self.build(folder).map(drop)
    }

    /// All that may hold a secret, as it would be sent.
    pub(super) fn secrets(&self, folder: &Path) -> Vec<u8> {
        let Ok((Hop { head, .. }, body)) = self.build(folder) else { return Vec::new() };
        let headers: Vec<_> = head.headers.values().map(HeaderValue::as_bytes).collect();
        [head.uri.to_string().into(), headers.concat(), body].concat()
    }

    pub(super) fn is_at(&self, url: &Url) -> bool {
        (url.origin(), url.path()) == (self.url.origin(), self.url.path())
    }

    pub(super) async fn send(
        &self,
        client: &Client,
        jar: &JarName,
        refused: &Hop,
        folder: &Path,
    ) -> Result<(), String> {
        // Some sites tie a session to the User-Agent.
        let agent = refused.head.headers.get(USER_AGENT).map(|agent| (USER_AGENT, agent.clone()));
        let usual: HeaderMap =
            agent.into_iter().chain([(ACCEPT, HeaderValue::from_static("*/*"))]).collect();
        let complete = |mut hop: Hop| {
            // The settings name this URL. With the refused request's origin, it shares its connection too.
            hop.origin.may_loop_back = true;
            if hop.origin.url() == refused.origin.url() {
                hop.origin = refused.origin.clone();
            }
            for (name, value) in &usual {
                hop.head.headers.entry(name).or_insert(value.clone());
            }
            hop
        };
        let (hop, body) = self.build(folder)?;
        if let Some(page) = self.prepare.as_ref().and_then(|url| Hop::to(url, Method::GET)) {
            self.follow(client, jar, complete(page), Vec::new()).await?;
        }
        // The page that a login leads to may well be missing. The replay shows whether it worked.
        match self.follow(client, jar, complete(hop), body).await? {
            status if status.as_u16() >= 400 => Err(format!("the origin answered {status}")),
            _ => Ok(()),
        }
    }

    /// Returns the status of the last request that carried the body.
    async fn follow(
        &self,
        client: &Client,
        jar: &JarName,
        mut hop: Hop,
        mut body: Vec<u8>,
    ) -> Result<StatusCode, String> {
        let (policy, mut verdict) = (client.proxy.policy.get(), None);
        for _ in 0..=MAX_REDIRECTS {
            let upload = Upload::of_bytes(body.clone());
            let response = async {
                round(client, &policy, jar, hop.clone(), &upload, Cause::Client).await?.keep().await
            };
            let response = response.await.map_err(|failure| failure.to_string())?;
            let (status, next) = (response.status(), Redirect::of(&hop, &response));
            // An origin may save the session only once it has sent the whole page.
            let mut page = response.into_body();
            while let Some(Ok(_)) = page.frame().await {}
            page.settle().await;

            let Some(mut next) = next else { return Ok(verdict.unwrap_or(status)) };
            if !next.keeps_body || body.is_empty() {
                (verdict, body) = (verdict.or(Some(status)), Vec::new());
            }
            if !next.same_origin {
                if !body.is_empty() {
                    return Err(format!(
                        "it was redirected to {}, which must not get the credentials",
                        next.hop.origin.url()
                    ));
                }
                self.headers.iter().for_each(|(name, _)| drop(next.hop.head.headers.remove(name)));
            }
            hop = next.hop;
        }
        Err(format!("it was redirected more than {MAX_REDIRECTS} times"))
    }

    fn build(&self, folder: &Path) -> Result<(Hop, Vec<u8>), String> {
        let mut url = self.url.clone();
        let (kind, body) = match &self.payload {
            Payload::Nothing => (None, String::new()),
            Payload::Json(value) => {
                (Some("application/json"), expand_json(value.clone(), folder)?.to_string())
            }
            Payload::Form(fields) => {
                let fields = fields.iter().map(|(name, value)| Ok((name, expand(value, folder)?)));
                let fields = fields.collect::<Result<Vec<_>, String>>()?;
                if self.method == Method::GET {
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
        let mut hop = Hop::to(&url, self.method.clone()).ok_or("its URL is not valid")?;
        let headers = &mut hop.head.headers;
        headers.extend(kind.map(|kind| (CONTENT_TYPE, HeaderValue::from_static(kind))));
        if self.method != Method::GET || !body.is_empty() {
            headers.insert(CONTENT_LENGTH, body.len().into());
        }
        for (name, value) in &self.headers {
            let value = HeaderValue::try_from(expand(value, folder)?);
            let mut value =
                value.map_err(|_| format!("the header {name} has a control character"))?;
            value.set_sensitive(true);
            headers.insert(name, value);
        }
        Ok((hop, body.into()))
    }
}

fn expand_json(value: Value, folder: &Path) -> Result<Value, String> {
    match value {
        Value::String(text) => expand(&text, folder).map(Value::String),
        Value::Array(items) => items.into_iter().map(|item| expand_json(item, folder)).collect(),
        Value::Object(members) => {
            members.into_iter().map(|(key, item)| Ok((key, expand_json(item, folder)?))).collect()
        }
        other => Ok(other),
    }
}
