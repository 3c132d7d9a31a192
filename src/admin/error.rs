//! The API's errors: a status, and `{"error": "the cause, and the fix", "code": "for-programs"}`.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use serde::{Deserialize, Serialize};

use crate::store::{InvalidName, StoreError};

#[derive(Debug, thiserror::Error)]
pub(crate) enum ApiError {
    #[error("{0}")]
    BadInput(String),
    #[error("{0}")]
    BadName(#[from] InvalidName),
    #[error(
        "this needs the token in admin-token, in the state directory. Send it as Authorization: Bearer TOKEN"
    )]
    NoToken,
    #[error("the jar has no such cookie; it may have expired or been removed")]
    NoSuchCookie,
    #[error(
        "this server keeps no history. Start it with --history 1000, or set `history` in its settings"
    )]
    NoHistory,
    #[error("the cookie store is unavailable: {0}")]
    Store(#[from] StoreError),
    #[error("the body is too large. The limit is {} MiB for an import or a snapshot, else 2 MiB", crate::formats::MAX_BYTES >> 20)]
    TooLarge,
    #[error("the proxy is stopping")]
    Stopping,
    #[error("the work was cut short: {0}")]
    Interrupted(#[from] tokio::task::JoinError),
}

#[derive(Serialize, Deserialize)]
pub(super) struct ErrorBody {
    pub error: String,
    /// The code for programs. An older server sends none.
    #[serde(default)]
    code: String,
}

impl ApiError {
    pub(super) fn bad_input(problem: impl Into<String>) -> Self {
        Self::BadInput(problem.into())
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let (status, code) = match self {
            Self::BadInput(_) => (StatusCode::BAD_REQUEST, "bad-input"),
            Self::BadName(_) => (StatusCode::BAD_REQUEST, "bad-jar-name"),
            Self::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "too-large"),
            Self::NoToken => (StatusCode::UNAUTHORIZED, "no-token"),
            Self::NoSuchCookie => (StatusCode::NOT_FOUND, "no-such-cookie"),
            Self::NoHistory => (StatusCode::NOT_FOUND, "no-history"),
            Self::Store(_) => (StatusCode::SERVICE_UNAVAILABLE, "store-unavailable"),
            Self::Stopping | Self::Interrupted(_) => (StatusCode::SERVICE_UNAVAILABLE, "stopping"),
        };
        (status, Json(ErrorBody { error: self.to_string(), code: code.into() })).into_response()
    }
}

/// Gives axum's own error responses, such as that to an unknown route, the same form as ours.
pub(super) async fn as_json(response: Response) -> Response {
    let is_json =
        response.headers().get(CONTENT_TYPE).is_some_and(|kind| kind == "application/json");
    if is_json || !response.status().is_client_error() {
        return response;
    }
    let (mut head, body) = response.into_parts();
    let text = axum::body::to_bytes(body, 1 << 16).await.unwrap_or_default();
    let error = match head.status {
        StatusCode::PAYLOAD_TOO_LARGE => ApiError::TooLarge.to_string(),
        status if text.is_empty() => format!("{status}. /api/v1/openapi.json lists the routes"),
        _ => String::from_utf8_lossy(&text).into(),
    };
    if head.status == StatusCode::UNPROCESSABLE_ENTITY {
        head.status = StatusCode::BAD_REQUEST;
    }
    head.headers.remove(CONTENT_TYPE);
    head.headers.remove(http::header::CONTENT_LENGTH);
    let code = match head.status {
        StatusCode::PAYLOAD_TOO_LARGE => "too-large",
        StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED => "no-such-route",
        _ => "bad-input",
    };
    (head, Json(ErrorBody { error, code: code.into() })).into_response()
}
