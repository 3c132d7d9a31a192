//! The proxy's counts, for Prometheus.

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

const STORE_WAIT: Duration = Duration::from_secs(2);

pub(super) async fn metrics(
    State(live): State<Arc<Live>>,
) -> Result<impl IntoResponse, StatusCode> {
    let mut all = Registry::with_prefix("jarkeeper");
    let stats = live.server.agent.observers.stats.clone();
    all.register("build", "The release", Info::new([("version", env!("CARGO_PKG_VERSION"))]));
    all.register("responses", "Responses to clients, by class of status", stats.responses);
    all.register(
        "response_seconds",
        "From a request's head to its response's",
        stats.response_seconds,
    );
    all.register("failures", "Errors of our own, by their type in Proxy-Status", stats.failures);
    all.register("cookies_sent", "Cookies put into requests", stats.cookies_sent);
    all.register(
        "cookie_verdicts",
        "Cookies stored, replaced, deleted, refused or evicted",
        stats.verdicts,
    );
    all.register("logins", "Logins, and why there was none", stats.logins);
    // This one comes from the store, so that it holds for all replicas. The rest must not wait for it.
    if let Ok(Ok(count)) = timeout(STORE_WAIT, live.server.agent.failing_accounts()).await {
        let gauge = ConstGauge::new(count as u64);
        all.register("failing_accounts", "Accounts whose last login has failed", gauge);
    }
    all.register("connections", "Open connections from clients", stats.connections);
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &all)
        .map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text))
}
