//! Which handler serves which route. `openapi.json` describes the same, and a test compares the two.

use std::sync::Arc;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::middleware::{from_fn_with_state, map_response};
use axum::routing::{MethodRouter, get, post};
use http::header::CONTENT_TYPE;

use super::jar::{cookies, edit, explain, login, transfer};
use super::rig::{clock, faults, history, reset, snapshot};
use super::state::{Admin, Live};
use super::token::{self, Token};
use super::{error, jars, lint, live, logins, metrics, page};

const OPENAPI: &str = include_str!("openapi.json");
/// The path to which `jarkeeper run` sends its events. Only the control socket has it.
pub(super) const RELAY: &str = "/relay";

impl Admin {
    /// Returns the routes for a command's own process, which has no proxy.
    pub(crate) fn local_router(self) -> Router {
        finish(mount(stored_routes(), self))
    }

    /// Returns the routes for the control socket. They need no token, because only the owner of the
    /// state directory can reach that socket.
    pub(crate) fn control_router(self, live: Arc<Live>) -> Router {
        let relay = post(live::relay).layer(DefaultBodyLimit::disable()).with_state(live.clone());
        finish(self.full_router(live).route(RELAY, relay))
    }

    /// Returns the routes for the admin address: the API behind `token`, and the web page.
    pub(crate) fn public_router(self, live: Arc<Live>, token: Token) -> Router {
        let router = self.full_router(live).merge(page::router());
        finish(router.layer(from_fn_with_state(token, token::guard)))
    }

    fn full_router(self, live: Arc<Live>) -> Router {
        mount(stored_routes(), self).merge(mount(live_routes(), live))
    }
}

impl Live {
    /// Returns the one route for `--metrics`, which may be open to a network that must not reach the jars.
    pub(crate) fn metrics_router(self: Arc<Self>) -> Router {
        Router::new().route("/metrics", get(metrics::metrics)).with_state(self)
    }
}

/// Returns the routes that need only a store.
fn stored_routes() -> Vec<(&'static str, MethodRouter<Admin>)> {
    vec![
        ("/api/v1/jars", get(jars::list)),
        ("/api/v1/jars/{jar}/cookies", get(cookies::list).post(edit::set).delete(cookies::clear)),
        (
            "/api/v1/jars/{jar}/cookies/{id}",
            get(cookies::show).patch(edit::edit).delete(cookies::delete),
        ),
        ("/api/v1/jars/{jar}/end-session", post(cookies::end_session)),
        ("/api/v1/jars/{jar}/advance-clock", post(clock::advance_one)),
        ("/api/v1/jars/{jar}/explain", post(explain::explain)),
        ("/api/v1/jars/{jar}/import", post(transfer::import)),
        ("/api/v1/jars/{jar}/export", get(transfer::export)),
        ("/api/v1/advance-clock", post(clock::advance_all)),
        ("/api/v1/reset", post(reset::reset)),
        ("/api/v1/snapshot", get(snapshot::save).put(snapshot::restore)),
        ("/api/v1/lint", post(lint::lint)),
        ("/api/v1/openapi.json", get(([(CONTENT_TYPE, "application/json")], OPENAPI))),
        ("/healthz", get("ok\n")),
    ]
}

/// Returns the routes that need a running proxy.
fn live_routes() -> Vec<(&'static str, MethodRouter<Arc<Live>>)> {
    vec![
        ("/api/v1/server", get(live::server)),
        ("/api/v1/events", get(live::events)),
        ("/api/v1/history", get(history::list)),
        ("/api/v1/history.har", get(history::as_har)),
        ("/api/v1/faults", get(faults::list).post(faults::add).delete(faults::clear)),
        ("/api/v1/logins", get(logins::list)),
        (
            "/api/v1/jars/{jar}/login",
            post(login::log_in).layer(DefaultBodyLimit::max(login::MAX_ORDER)),
        ),
        ("/api/v1/ca", get(live::ca)),
        ("/readyz", get(live::ready)),
        ("/metrics", get(metrics::metrics)),
    ]
}

fn mount<S: Clone + Send + Sync + 'static>(
    routes: Vec<(&str, MethodRouter<S>)>,
    state: S,
) -> Router {
    let mut router = Router::new();
    for (path, methods) in routes {
        router = router.route(path, methods);
    }
    router.with_state(state)
}

/// Gives every error our JSON form, and every response our security headers.
fn finish(router: Router) -> Router {
    router.layer(map_response(error::as_json)).layer(map_response(page::harden))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    /// tests/clients/test_api.py checks the methods and the bodies against the file.
    #[test]
    fn the_openapi_file_has_exactly_these_paths() {
        let file: serde_json::Value = serde_json::from_str(OPENAPI).unwrap();
        let described: BTreeSet<_> =
            file["paths"].as_object().unwrap().keys().map(String::as_str).collect();
        let stored = stored_routes();
        let live = live_routes();
        let served = stored.iter().map(|route| route.0).chain(live.iter().map(|route| route.0));
        assert_eq!(described, served.collect());
    }
}
