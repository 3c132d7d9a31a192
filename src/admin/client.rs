//! The API from the caller's side, for the commands.

use std::error::Error;
use std::path::Path;

use axum::Router;
use axum::body::Body;
use bytes::Bytes;
use http::header::{CONTENT_TYPE, HOST};
use http::{Method, Request, Response};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite};
use tower_service::Service;

use super::control::Peer;
use super::error::ErrorBody;
use super::routes::RELAY;
use crate::observe::{Event, Watcher};
use crate::store::JarName;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const RELAYED_AT_ONCE: usize = 256;

pub(crate) enum Api {
    /// In this process.
    Local(Router),
    Remote(http1::SendRequest<Body>),
}

pub(crate) struct Call {
    method: Method,
    target: String,
    body: Bytes,
}

impl Api {
    pub(crate) async fn remote(peer: Peer) -> Result<Self> {
        Self::over(peer.stream).await
    }

    pub(crate) async fn over(
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    ) -> Result<Self> {
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(Self::Remote(sender))
    }

    pub(crate) async fn ask<T: DeserializeOwned>(&mut self, call: Call) -> Result<T> {
        Ok(serde_json::from_slice(&self.download(call).await?)?)
    }

    pub(crate) async fn download(&mut self, call: Call) -> Result<Bytes> {
        let body = self.send(call).await?.into_body();
        Ok(axum::body::to_bytes(body, usize::MAX).await?)
    }

    /// A refusal is an error, with the API's own message.
    pub(crate) async fn send(&mut self, call: Call) -> Result<Response<Body>> {
        let request = Request::builder().method(call.method).uri(call.target);
        let request = request.header(HOST, "localhost").header(CONTENT_TYPE, "application/json");
        let request = request.body(Body::from(call.body))?;
        let response = match self {
            Self::Local(router) => router.call(request).await?,
            Self::Remote(sender) => {
                let answer = async {
                    sender.ready().await?;
                    sender.send_request(request).await
                };
                answer
                    .await
                    .map_err(|error| format!("the server stopped answering ({error})"))?
                    .map(Body::new)
            }
        };
        if response.status().is_success() {
            return Ok(response);
        }
        let body = axum::body::to_bytes(response.into_body(), usize::MAX).await?;
        let text = |_| String::from_utf8_lossy(&body).trim_end().into();
        Err(serde_json::from_slice(&body).map_or_else(text, |ErrorBody { error, .. }| error).into())
    }
}

impl Call {
    pub(crate) fn new(method: Method, route: &str) -> Self {
        Self::at(method, &format!("/api/v1/{route}"))
    }

    pub(crate) fn at(method: Method, path: &str) -> Self {
        Self { method, target: format!("{path}?"), body: Bytes::new() }
    }

    pub(crate) fn on_jar(method: Method, jar: &JarName, route: &str) -> Self {
        Self::new(
            method,
            &format!("jars/{}/{route}", utf8_percent_encode(jar.as_str(), NON_ALPHANUMERIC)),
        )
    }

    pub(crate) fn query(mut self, fields: impl Serialize) -> Result<Self> {
        self.target += &(serde_urlencoded::to_string(fields)? + "&");
        Ok(self)
    }

    pub(crate) fn json(self, value: impl Serialize) -> Result<Self> {
        Ok(self.bytes(serde_json::to_vec(&value)?))
    }

    pub(crate) fn bytes(self, body: Vec<u8>) -> Self {
        Self { body: body.into(), ..self }
    }
}

/// Hands this process's events to a server, whose watchers then see them. It ends once `done` is
/// ready and all are handed over. While there is no server, they are dropped.
pub(crate) async fn relay(state_dir: &Path, mut watcher: Watcher, done: impl Future<Output = ()>) {
    let mut done = std::pin::pin!(done);
    loop {
        let mut batch = tokio::select! {
            biased;
            event = watcher.next() => Vec::from_iter(event),
            () = &mut done => return,
        };
        while watcher.is_behind() && batch.len() < RELAYED_AT_ONCE {
            batch.extend(watcher.next().await);
        }
        hand_over(state_dir, batch.iter().map(|event| &**event).collect()).await.ok();
    }
}

async fn hand_over(state_dir: &Path, events: Vec<&Event>) -> Result<Response<Body>> {
    let mut server = Api::remote(Peer::server(state_dir).await.ok_or("no server")?).await?;
    server.send(Call::at(Method::POST, RELAY).json(events)?).await
}
