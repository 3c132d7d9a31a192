//! Our own error responses: a status, one line with the cause and
//! the fix, and `Proxy-Status` (RFC 9209). No message holds a path, a query or a secret.

use std::net::IpAddr;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, PROXY_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderName, HeaderValue, Response, StatusCode};

use crate::cookie::Host;
use crate::store::{InvalidName, StoreError};
use crate::text::Printable;
use crate::upstream::{Origin, UpstreamError};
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
    #[error("{0}. Check the proxy user name and the X-Cookie-Jar header")]
    BadName(#[from] InvalidName),
    #[error("the request has a transfer coding other than chunked. Use Content-Encoding instead")]
    UnknownCoding,
    #[error("{0} may not use this proxy. To admit it, add its address with --allow")]
    NotAllowed(IpAddr),
    #[error(
        "this proxy needs a user name and password. Give them as in http://USER:PASSWORD@proxy"
    )]
    NoCredentials,
    #[error("the proxy user name or password is wrong. Check them against the --users file")]
    WrongCredentials,
    #[error("there have been too many wrong passwords from this address. Wait a minute")]
    TooManyGuesses,
    #[error("the proxy's settings have changed, and no longer admit this tunnel. Open a new one")]
    Revoked,
    #[error("the proxy has its limit of {0} connections. Try again, or raise --max-connections")]
    Full(usize),
    #[error(
        "this address has its limit of {0} connections. Close some, or raise --max-connections-per-client"
    )]
    TooManyConnections(usize),
    #[error(
        "this connection has cancelled too many requests that are still with their origins. Wait for them"
    )]
    TooManyAbandoned,
    #[error("this caller has its limit of {0} jars. Clear one, or raise --max-jars-per-caller")]
    TooManyJars(usize),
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
    #[error(
        "{0} redirected more than {1} times. Raise max_redirects in its [[site]] rule if that is no loop"
    )]
    TooManyRedirects(Origin, usize),
    #[error("{0} {1}")]
    Upstream(Origin, UpstreamError),
    #[error("the cookie store is unavailable: {0}")]
    Store(#[from] StoreError),
    #[error("the origin has answered, but its cookies could not be stored: {0}")]
    NotStored(StoreError),
    #[error("a stored cookie holds a control character, so the store was altered. Clear that jar")]
    UnsendableCookie,
}

impl Failure {
    pub(super) fn status(&self) -> StatusCode {
        self.classify().0
    }

    pub(super) fn proxy_error(&self) -> &'static str {
        self.classify().1
    }

    /// A challenge is the normal first step for many clients.
    pub(super) fn is_worth_logging(&self) -> bool {
        !matches!(self, Self::NoCredentials)
    }

    pub(super) fn response(&self) -> Response<Bytes> {
        let (status, proxy_error) = self.classify();
        let line = format!("{} {}.\n", status.as_u16(), Printable(self.to_string().as_bytes()));
        let mut response = plain_text(status, line.into());
        let headers = response.headers_mut();
        if let Ok(value) = HeaderValue::try_from(format!("jarkeeper; error={proxy_error}")) {
            headers.insert(HeaderName::from_static("proxy-status"), value);
        }
        if status == StatusCode::PROXY_AUTHENTICATION_REQUIRED {
            let challenge = r#"Basic realm="jarkeeper", charset="UTF-8""#;
            headers.insert(PROXY_AUTHENTICATE, HeaderValue::from_static(challenge));
        }
        response
    }

    /// The response as the last bytes of an HTTP/1 connection.
    pub(super) fn on_the_wire(&self) -> Bytes {
        let (head, body) = self.response().into_parts();
        let start = format!(
            "HTTP/1.1 {}\r\nconnection: close\r\ncontent-length: {}\r\n",
            head.status,
            body.len()
        );
        let mut bytes = start.into_bytes();
        for (name, value) in &head.headers {
            bytes.extend([name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"].concat());
        }
        [&bytes[..], b"\r\n", &body].concat().into()
    }

    /// The status, and the error type of RFC 9209 §2.3.
    fn classify(&self) -> (StatusCode, &'static str) {
        use StatusCode as S;
        match self {
            Self::Malformed | Self::BadRequest(_) | Self::BadName(_) | Self::DigestPath => {
                (S::BAD_REQUEST, "http_request_error")
            }
            Self::TargetTooLong => (S::URI_TOO_LONG, "http_request_error"),
            Self::HeadTooLarge => (S::REQUEST_HEADER_FIELDS_TOO_LARGE, "http_request_error"),
            Self::UnknownCoding => (S::NOT_IMPLEMENTED, "http_request_error"),
            Self::Misdirected { .. } | Self::ForeignHost(_) | Self::NotRedirected => {
                (S::MISDIRECTED_REQUEST, "http_request_error")
            }
            Self::NotAllowed(_) | Self::ForeignPage | Self::Revoked => {
                (S::FORBIDDEN, "http_request_denied")
            }
            Self::TooManyGuesses | Self::TooManyAbandoned | Self::TooManyJars(_) => {
                (S::TOO_MANY_REQUESTS, "http_request_denied")
            }
            Self::TooManyConnections(_) => (S::TOO_MANY_REQUESTS, "connection_limit_reached"),
            Self::Full(_) => (S::SERVICE_UNAVAILABLE, "connection_limit_reached"),
            Self::SlowHead => (S::REQUEST_TIMEOUT, "http_request_error"),
            Self::NoPrefix => (S::NOT_FOUND, "http_request_denied"),
            Self::TooManyRedirects(..) => (S::BAD_GATEWAY, "http_protocol_error"),
            Self::NoCredentials | Self::WrongCredentials => {
                (S::PROXY_AUTHENTICATION_REQUIRED, "http_request_denied")
            }
            Self::Store(_) | Self::NotStored(_) | Self::UnsendableCookie => {
                (S::SERVICE_UNAVAILABLE, "proxy_internal_error")
            }
            Self::Upstream(_, error) => classify_upstream(error),
        }
    }
}

fn classify_upstream(error: &UpstreamError) -> (StatusCode, &'static str) {
    use {StatusCode as S, UpstreamError as E};
    match error {
        E::Dns(_) => (S::BAD_GATEWAY, "dns_error"),
        E::Loop => (S::BAD_GATEWAY, "proxy_loop_detected"),
        E::Denied(_) => (S::FORBIDDEN, "destination_ip_prohibited"),
        E::NoDescriptors => (S::SERVICE_UNAVAILABLE, "proxy_internal_error"),
        E::Refused => (S::BAD_GATEWAY, "connection_refused"),
        E::Unreachable(_) => (S::BAD_GATEWAY, "destination_ip_unroutable"),
        E::ConnectTimeout(_) => (S::GATEWAY_TIMEOUT, "connection_timeout"),
        E::Certificate(_) | E::Unproven | E::SmallKey => (S::BAD_GATEWAY, "tls_certificate_error"),
        E::ClientCertificate => (S::BAD_GATEWAY, "tls_alert_received"),
        E::Parent(_, error) => classify_upstream(error),
        E::ParentRefused(_) => (S::BAD_GATEWAY, "destination_unavailable"),
        E::Tls(_) | E::OldTls(_) | E::Renegotiation => (S::BAD_GATEWAY, "tls_protocol_error"),
        E::ResponseTimeout(_) => (S::GATEWAY_TIMEOUT, "http_response_timeout"),
        E::Busy(_) => (S::SERVICE_UNAVAILABLE, "connection_limit_reached"),
        E::NotSent | E::NotBegun | E::Closed(_) | E::Reset | E::Stale | E::StreamReset(_) => {
            (S::BAD_GATEWAY, "connection_terminated")
        }
        E::HeadTooLarge => (S::BAD_GATEWAY, "http_response_header_section_size"),
        E::NotHttp | E::Malformed(_) | E::Http1Required => (S::BAD_GATEWAY, "http_protocol_error"),
        E::Upload | E::Unsendable(_) => (S::BAD_REQUEST, "http_request_error"),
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
