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

macro_rules! files {
    ($($kind:literal: $($name:literal)*;)*) => {
        [$($((concat!("/page/", $name), $kind, include_str!(concat!("page/", $name))),)*)*]
    };
}

pub(super) fn router() -> Router {
    let index = ("/", "text/html; charset=utf-8", include_str!("page/index.html"));
    let files = files! {
        "text/css; charset=utf-8": "style.css";
        "image/svg+xml": "icon.svg";
        "text/javascript; charset=utf-8": "api.js" "app.js" "cookies.js" "dom.js" "edit.js"
            "exchanges.js" "explain.js" "jars.js" "logins.js" "testing.js" "traffic.js"
            "transfer.js" "verdicts.js";
    };
    let add = |router: Router, (path, kind, text)| {
        router.route(path, get(([(CONTENT_TYPE, kind)], text)))
    };
    files.into_iter().chain([index]).fold(Router::new(), add)
}

/// No response may be kept, framed or taken for another type.
pub(super) async fn harden(mut response: Response) -> Response {
    let headers = [
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-store"),
        (REFERRER_POLICY, "no-referrer"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
