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

/// A comment this often keeps an idle stream open, and finds a watcher that has gone.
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

/// Every request that starts after this response's head is in the stream, or counted as missed.
pub(super) async fn events(
    State(live): State<Arc<Live>>,
    Query(query): Query<EventsQuery>,
) -> Result<Response, ApiError> {
    let jar: Option<JarName> = query.jar.as_deref().map(str::parse).transpose()?;
    let frames = stream::unfold(
        (live.server.agent.observers.events.watch(), jar),
        async |(mut watcher, jar)| {
            let frame =
                match tokio::time::timeout(HEARTBEAT, next(&mut watcher, jar.as_ref())).await {
                    Ok(event) => {
                        serde_json::to_string(&*event?).map(|json| format!("data: {json}\n\n"))
                    }
                    Err(_) => Ok(":\n\n".into()),
                };
            Some((frame, (watcher, jar)))
        },
    );
    let frames = stream::iter([Ok(": watching\n\n".into())]).chain(frames);
    Ok(([(CONTENT_TYPE, "text/event-stream")], Body::from_stream(frames)).into_response())
}

async fn next(watcher: &mut Watcher, jar: Option<&JarName>) -> Option<Arc<Event>> {
    loop {
        let event = watcher.next().await?;
        if jar.zip(event.jar()).is_none_or(|(wanted, jar)| wanted.encloses(jar)) {
            return Some(event);
        }
    }
}

pub(super) async fn relay(State(live): State<Arc<Live>>, Json(events): Json<Vec<Event>>) {
    events.into_iter().for_each(|event| live.server.agent.observers.events.publish(event));
}
