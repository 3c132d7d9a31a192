//! The web page, whose files are built into the binary.

use axum::Router;
use axum::response::Response;
use axum::routing::get;
use http::HeaderValue;
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Each file's path, content type and text.
const FILES: &[(&str, &str, &str)] = &[
    ("/", HTML, include_str!("page/index.html")),
    ("/page/style.css", CSS, include_str!("page/style.css")),
    ("/page/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/page/api.js", SCRIPT, include_str!("page/api.js")),
    ("/page/app.js", SCRIPT, include_str!("page/app.js")),
    ("/page/cookies.js", SCRIPT, include_str!("page/cookies.js")),
    ("/page/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/page/edit.js", SCRIPT, include_str!("page/edit.js")),
    ("/page/exchanges.js", SCRIPT, include_str!("page/exchanges.js")),
    ("/page/explain.js", SCRIPT, include_str!("page/explain.js")),
    ("/page/jars.js", SCRIPT, include_str!("page/jars.js")),
    ("/page/logins.js", SCRIPT, include_str!("page/logins.js")),
    ("/page/testing.js", SCRIPT, include_str!("page/testing.js")),
    ("/page/traffic.js", SCRIPT, include_str!("page/traffic.js")),
    ("/page/transfer.js", SCRIPT, include_str!("page/transfer.js")),
    ("/page/verdicts.js", SCRIPT, include_str!("page/verdicts.js")),
];

pub(super) fn router() -> Router {
    let mut router = Router::new();
    for &(path, content_type, text) in FILES {
        router = router.route(path, get(([(CONTENT_TYPE, content_type)], text)));
    }
    router
}

/// Adds the headers that stop a response from being cached, framed or taken for another type.
pub(super) async fn harden(mut response: Response) -> Response {
    for (name, value) in [
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-store"),
        (REFERRER_POLICY, "no-referrer"),
    ] {
        response.headers_mut().append(name, HeaderValue::from_static(value));
    }
    response
}
