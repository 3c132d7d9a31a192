//! The proxy's metrics, for Prometheus.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::response::IntoResponse;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;
use tokio::time::timeout;

use super::state::Live;

const STORE_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) async fn metrics(
    State(live): State<Arc<Live>>,
) -> Result<impl IntoResponse, StatusCode> {
    let mut registry = Registry::with_prefix("jarkeeper");
    let stats = live.server.agent.observers.stats.clone();
    registry.register("build", "The release", Info::new([("version", env!("CARGO_PKG_VERSION"))]));
    registry.register("responses", "Responses to clients, by class of status", stats.responses);
    registry.register(
        "response_seconds",
        "From a request's head to its response's",
        stats.response_seconds,
    );
    registry.register(
        "failures",
        "Errors of our own, by their type in Proxy-Status",
        stats.failures,
    );
    registry.register("cookies_sent", "Cookies put into requests", stats.cookies_sent);
    registry.register(
        "cookie_verdicts",
        "Cookies stored, replaced, deleted, refused or evicted",
        stats.verdicts,
    );
    registry.register("logins", "Logins, and why there was none", stats.logins);
    // This count comes from the store, so that it holds for all processes that share the store. If
    // the store is down, the other metrics must still be served.
    if let Ok(Ok(count)) = timeout(STORE_TIMEOUT, live.server.agent.failing_accounts()).await {
        let gauge = ConstGauge::new(count as u64);
        registry.register("failing_accounts", "Accounts whose last login has failed", gauge);
    }
    registry.register("connections", "Open connections from clients", stats.connections);
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry)
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text))
}
