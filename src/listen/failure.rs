//! Our own error responses: a status, one line with the cause and
//! the fix, and `Proxy-Status` (RFC 9209). No message holds a path, a query or a secret.

use std::net::IpAddr;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, PROXY_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Response, StatusCode};

use crate::access::AccessError;
use crate::agent::FetchError;
use crate::cookie::Host;
use crate::observe::{Observers, Topic};
use crate::system::text::Printable;
use crate::wire::PROXY_STATUS;
use crate::wire::{MAX_HEAD_BYTES, MAX_HEADERS};

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error(
        "the request is not valid HTTP. Check its first line, its header syntax and its \
         Content-Length or Transfer-Encoding, and percent-encode any control byte in the URL"
    )]
    Malformed,
    #[error("the URL is longer than 65534 bytes. Shorten it")]
    TargetTooLong,
    #[error("the request has over {MAX_HEADERS} headers or {} KiB of them. Send fewer", MAX_HEAD_BYTES >> 10)]
    HeadTooLarge,
    #[error("{0}")]
    BadRequest(&'static str),
    #[error("the request has a transfer coding other than chunked. Use Content-Encoding instead")]
    UnknownCoding,
    #[error(transparent)]
    Access(#[from] AccessError),
    #[error(
        "this connection has cancelled too many requests that are still with their origins. Wait for them"
    )]
    TooManyAbandoned,
    #[error("the request's head took too long. Send it faster, or raise --head-timeout")]
    SlowHead,
    #[error("this tunnel leads to {tunnel}, not to {named}. Open a tunnel to that host")]
    Misdirected { tunnel: Host, named: Host },
    #[error(
        "{0} is not a name of this listener. If it should be, give it with --reverse-host, or add it to `hosts` in its [[reverse]] table"
    )]
    ForeignHost(Host),
    #[error(
        "the request comes from a web page elsewhere, which may not use this jar. To let it, add \
         its origin to `allow_origins` in the [[reverse]] table"
    )]
    ForeignPage,
    #[error(
        "Digest authentication signs the path that the client sees, and this listener changes that \
         path. Use a listener with no secret_prefix and no path in its `url`, or the forward proxy"
    )]
    DigestPath,
    #[error("the path lacks this listener's secret prefix. Put that first")]
    NoPrefix,
    #[error(
        "a connection came straight to the transparent listener. It takes only those that nftables redirects to it"
    )]
    NotRedirected,
    #[error("the last login of {0} account(s) has failed. jarkeeper's log says why")]
    LoginsFailing(usize),
    #[error(transparent)]
    Fetch(#[from] FetchError),
}

impl Failure {
    /// Counts the failure in the metrics, and logs it unless it is routine or has been logged.
    pub(super) fn report(&self, observers: &Observers, client: IpAddr) {
        let (status, proxy_error) = self.classify();
        // A test has asked for it, so nothing has failed.
        if matches!(self, Self::Fetch(FetchError::FaultStatus(..) | FetchError::FaultDrop(_))) {
            return;
        }
        observers.stats.count_failure(proxy_error);
        // A challenge is the normal first step for many clients.
        if matches!(self, Self::Access(AccessError::NoCredentials)) {
            return;
        }
        // The login has logged its own reason, with more detail.
        if matches!(self, Self::Fetch(FetchError::NotLoggedIn(..))) {
            return;
        }
        let message = self.to_string();
        if observers.throttle.allows(Topic::Request, (client, &message)) {
            tracing::warn!(%client, status = status.as_u16(), "{message}");
        }
    }

    /// Returns the response that tells the client of the failure.
    pub(super) fn response(&self) -> Response<Bytes> {
        let (status, proxy_error) = self.classify();
        let line = format!("{} {}.\n", status.as_u16(), Printable(self.to_string().as_bytes()));
        let mut response = plain_text(status, line.into());
        let headers = response.headers_mut();
        let mut field = format!("jarkeeper; error={proxy_error}");
        if let Self::Fetch(error) = self
            && let Some(details) = error.details()
        {
            field += &format!("; details=\"{details}\"");
        }
        if let Ok(value) = HeaderValue::try_from(field) {
            headers.insert(PROXY_STATUS, value);
        }
        if status == StatusCode::PROXY_AUTHENTICATION_REQUIRED {
            let challenge = r#"Basic realm="jarkeeper", charset="UTF-8""#;
            headers.insert(PROXY_AUTHENTICATE, HeaderValue::from_static(challenge));
        }
        response
    }

    /// Returns the response as the last bytes of an HTTP/1 connection, for use without hyper.
    pub(super) fn to_http1_bytes(&self) -> Bytes {
        let (head, body) = self.response().into_parts();
        let start = format!(
            "HTTP/1.1 {}\r\nconnection: close\r\ncontent-length: {}\r\n",
            head.status,
            body.len()
        );
        let mut bytes = start.into_bytes();
        for (name, value) in &head.headers {
            bytes.extend(name.as_str().as_bytes());
            bytes.extend(b": ");
            bytes.extend(value.as_bytes());
            bytes.extend(b"\r\n");
        }
        bytes.extend(b"\r\n");
        bytes.extend(body);
        bytes.into()
    }

    /// Returns the response's status, and the error type for `Proxy-Status` (RFC 9209 §2.3).
    fn classify(&self) -> (StatusCode, &'static str) {
        use StatusCode as S;
        match self {
            Self::Malformed | Self::BadRequest(_) | Self::DigestPath => {
                (S::BAD_REQUEST, "http_request_error")
            }
            Self::TargetTooLong => (S::URI_TOO_LONG, "http_request_error"),
            Self::HeadTooLarge => (S::REQUEST_HEADER_FIELDS_TOO_LARGE, "http_request_error"),
            Self::UnknownCoding => (S::NOT_IMPLEMENTED, "http_request_error"),
            Self::Misdirected { .. } | Self::ForeignHost(_) | Self::NotRedirected => {
                (S::MISDIRECTED_REQUEST, "http_request_error")
            }
            Self::ForeignPage => (S::FORBIDDEN, "http_request_denied"),
            Self::TooManyAbandoned => (S::TOO_MANY_REQUESTS, "http_request_denied"),
            Self::SlowHead => (S::REQUEST_TIMEOUT, "http_request_error"),
            Self::NoPrefix => (S::NOT_FOUND, "http_request_denied"),
            Self::LoginsFailing(_) => (S::SERVICE_UNAVAILABLE, "proxy_internal_response"),
            Self::Access(error) => error.classify(),
            Self::Fetch(error) => error.classify(),
        }
    }
}

pub(super) fn plain_text(status: StatusCode, text: Bytes) -> Response<Bytes> {
    let mut response = Response::new(text);
    *response.status_mut() = status;
    response.headers_mut().extend([
        (CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8")),
        (X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        (CACHE_CONTROL, HeaderValue::from_static("no-store")),
    ]);
    response
}
