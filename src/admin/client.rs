//! The API from the caller's side, for the commands.

use std::error::Error;
use std::path::Path;

use axum::Router;
use axum::body::Body;
use bytes::Bytes;
use http::header::{CONTENT_TYPE, HOST};
use http::{Method, Request, Response};
use hyper::client::conn::http1;
use hyper::service::Service;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite};

use super::control::Peer;
use super::error::ErrorBody;
use super::routes::RELAY;
use crate::observe::{Event, Watcher};
use crate::store::JarName;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const MAX_EVENTS_PER_RELAY: usize = 256;

/// A command's way to the API.
pub(crate) enum Api {
    /// The handlers run in this process.
    Local(Router),
    /// The handlers run in a server, at the other end of this connection.
    Remote(http1::SendRequest<Body>),
}

/// One request to the API.
pub(crate) struct Call {
    method: Method,
    /// The path and the query. It always ends in `?` or `&`, so that more fields can follow.
    target: String,
    body: Bytes,
}

impl Api {
    /// Speaks to another process over its control socket.
    pub(crate) async fn remote(peer: Peer) -> Result<Self> {
        Self::over(peer.stream).await
    }

    /// Speaks HTTP/1 over any open connection.
    pub(crate) async fn over(
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    ) -> Result<Self> {
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(Self::Remote(sender))
    }

    /// Makes a call, and parses the response's body as JSON.
    pub(crate) async fn ask<T: DeserializeOwned>(&mut self, call: Call) -> Result<T> {
        Ok(serde_json::from_slice(&self.download(call).await?)?)
    }

    /// Makes a call, and returns the response's whole body.
    pub(crate) async fn download(&mut self, call: Call) -> Result<Bytes> {
        let body = self.send(call).await?.into_body();
        Ok(axum::body::to_bytes(body, usize::MAX).await?)
    }

    /// Makes a call. A status other than 2xx becomes an error with the API's own message.
    pub(crate) async fn send(&mut self, call: Call) -> Result<Response<Body>> {
        let request = Request::builder()
            .method(call.method)
            .uri(call.target)
            .header(HOST, "localhost")
            .header(CONTENT_TYPE, "application/json")
            .body(Body::from(call.body))?;
        let response = match self {
            Self::Local(router) => {
                let responding = TowerToHyperService::new(router.clone()).call(request);
                responding.await?
            }
            Self::Remote(sender) => send_remote(sender, request)
                .await
                .map_err(|error| format!("the server stopped answering ({error})"))?,
        };
        if response.status().is_success() {
            return Ok(response);
        }
        let body = axum::body::to_bytes(response.into_body(), usize::MAX).await?;
        match serde_json::from_slice(&body) {
            Ok(ErrorBody { error, .. }) => Err(error.into()),
            Err(_) => Err(String::from_utf8_lossy(&body).trim_end().into()),
        }
    }
}

async fn send_remote(
    sender: &mut http1::SendRequest<Body>,
    request: Request<Body>,
) -> hyper::Result<Response<Body>> {
    sender.ready().await?;
    let response = sender.send_request(request).await?;
    Ok(response.map(Body::new))
}

impl Call {
    /// Returns a call to `/api/v1/ROUTE`.
    pub(crate) fn new(method: Method, route: &str) -> Self {
        Self::at(method, &format!("/api/v1/{route}"))
    }

    /// Returns a call to a path from the root, such as `/readyz`.
    pub(crate) fn at(method: Method, path: &str) -> Self {
        Self { method, target: format!("{path}?"), body: Bytes::new() }
    }

    /// Returns a call to `/api/v1/jars/JAR/ROUTE`.
    pub(crate) fn on_jar(method: Method, jar: &JarName, route: &str) -> Self {
        let jar = utf8_percent_encode(jar.as_str(), NON_ALPHANUMERIC);
        Self::new(method, &format!("jars/{jar}/{route}"))
    }

    /// Adds a struct's fields, or a list of pairs, to the query. A `None` is left out.
    pub(crate) fn query(mut self, fields: impl Serialize) -> Result<Self> {
        self.target.push_str(&serde_urlencoded::to_string(fields)?);
        self.target.push('&');
        Ok(self)
    }

    pub(crate) fn json(self, value: impl Serialize) -> Result<Self> {
        Ok(self.bytes(serde_json::to_vec(&value)?))
    }

    pub(crate) fn bytes(self, body: Vec<u8>) -> Self {
        Self { body: body.into(), ..self }
    }
}

/// Sends this process's events to a server, whose watchers then see them.
///
/// It ends once `done` is ready and all events are sent. While there is no server, they are dropped.
pub(crate) async fn relay(state_dir: &Path, mut watcher: Watcher, done: impl Future<Output = ()>) {
    let mut done = std::pin::pin!(done);
    loop {
        let mut batch = tokio::select! {
            biased;
            event = watcher.next() => Vec::from_iter(event),
            () = &mut done => return,
        };
        while watcher.is_behind() && batch.len() < MAX_EVENTS_PER_RELAY {
            if let Some(event) = watcher.next().await {
                batch.push(event);
            }
        }
        let events = batch.iter().map(|event| &**event).collect();
        send_events(state_dir, events).await.ok();
    }
}

async fn send_events(state_dir: &Path, events: Vec<&Event>) -> Result<()> {
    let Some(peer) = Peer::server(state_dir).await else { return Ok(()) };
    let mut server = Api::remote(peer).await?;
    server.send(Call::at(Method::POST, RELAY).json(events)?).await?;
    Ok(())
}
