//! What a running proxy tells of itself: its address, its CA and its traffic.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::extract::{Query, State};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use http::header::CONTENT_TYPE;
use serde::{Deserialize, Serialize};

use super::error::ApiError;
use super::state::Live;
use crate::observe::{Event, Watcher};
use crate::store::JarName;
use crate::tls;

/// How often an idle event stream gets a comment. That keeps it open, and finds a watcher that has gone.
const HEARTBEAT: Duration = Duration::from_secs(15);

#[derive(Serialize, Deserialize)]
pub(crate) struct ServerInfo {
    version: String,
    pub proxy: std::net::SocketAddr,
    store: String,
    ca_fingerprint: Option<String>,
    pub needs_password: bool,
    #[serde(default)]
    has_history: bool,
    ca_file: Option<String>,
    state_dir: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct CaQuery {
    format: Option<CaFormat>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum CaFormat {
    Pem,
    Der,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct EventsQuery {
    jar: Option<String>,
}

pub(super) async fn server(State(live): State<Arc<Live>>) -> Json<ServerInfo> {
    Json(ServerInfo {
        version: env!("CARGO_PKG_VERSION").into(),
        proxy: live.address,
        store: live.server.agent.store.kind().into(),
        ca_fingerprint: live.ca.first().map(|certificate| tls::fingerprint(certificate)),
        ca_file: Some(live.ca_file.display().to_string()),
        state_dir: live.state_dir.as_ref().map(|dir| dir.display().to_string()),
        needs_password: live.server.needs_password(),
        has_history: live.server.agent.observers.events.has_history(),
    })
}

pub(super) async fn ready(State(live): State<Arc<Live>>) -> Result<&'static str, ApiError> {
    if live.server.stopping.is_cancelled() {
        return Err(ApiError::Stopping);
    }
    live.server.agent.store.check().await?;
    Ok("ready\n")
}

pub(super) async fn ca(State(live): State<Arc<Live>>, Query(query): Query<CaQuery>) -> Response {
    let (kind, body) = match (query.format, live.ca.first()) {
        (Some(CaFormat::Der), Some(certificate)) => ("application/pkix-cert", certificate.to_vec()),
        _ => ("application/x-pem-file", tls::to_pem(&live.ca).into()),
    };
    ([(CONTENT_TYPE, kind)], body).into_response()
}

/// Streams the proxy's events as server-sent events.
///
/// Every request that starts after this response's head is in the stream, or is counted as missed.
pub(super) async fn events(
    State(live): State<Arc<Live>>,
    Query(query): Query<EventsQuery>,
) -> Result<Response, ApiError> {
    let jar = query.jar.as_deref().map(str::parse).transpose()?;
    let subscription = Subscription { watcher: live.server.agent.observers.events.watch(), jar };
    let messages = stream::unfold(subscription, async |mut subscription| {
        let message = subscription.next_message().await?;
        Some((message, subscription))
    });
    let messages = stream::iter([Ok(": watching\n\n".into())]).chain(messages);
    Ok(([(CONTENT_TYPE, "text/event-stream")], Body::from_stream(messages)).into_response())
}

/// Publishes the events that a `jarkeeper run` has sent us.
pub(super) async fn relay(State(live): State<Arc<Live>>, Json(events): Json<Vec<Event>>) {
    for event in events {
        live.server.agent.observers.events.publish(event);
    }
}

/// One caller's stream of events.
struct Subscription {
    watcher: Watcher,
    /// The jar that the caller watches, with those below it. `None` is every jar.
    jar: Option<JarName>,
}

impl Subscription {
    /// Returns the text of the next event or heartbeat, or `None` when there will be no more events.
    async fn next_message(&mut self) -> Option<serde_json::Result<String>> {
        let Ok(event) = tokio::time::timeout(HEARTBEAT, self.next_event()).await else {
            return Some(Ok(":\n\n".into()));
        };
        let event = event?;
        Some(serde_json::to_string(&*event).map(|json| format!("data: {json}\n\n")))
    }

    async fn next_event(&mut self) -> Option<Arc<Event>> {
        loop {
            let event = self.watcher.next().await?;
            match (&self.jar, event.jar()) {
                (Some(watched), Some(jar)) if !watched.encloses(jar) => continue,
                _ => return Some(event),
            }
        }
    }
}
