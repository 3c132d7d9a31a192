//! Why a fetch gave no response. No message holds a path, a query or a secret.

use http::StatusCode;

use super::fault::Fault;
use crate::observe::LoginReason;
use crate::store::StoreError;
use crate::upstream::{Origin, UpstreamError};

#[derive(Debug, thiserror::Error)]
pub(crate) enum FetchError {
    #[error("this caller has its limit of {0} jars. Clear one, or raise --max-jars-per-caller")]
    TooManyJars(usize),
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
    /// This takes a refusal's place, under `on_failure = "error"`.
    #[error("{} refused the request ({}). jarkeeper's log has more", .0, .1.sentence())]
    NotLoggedIn(Origin, LoginReason),
    #[error("the client closed its connection during a login, so its request was not sent")]
    ClientGone,
    #[error("jarkeeper gave this response in the origin's place ({1})")]
    FaultStatus(StatusCode, Box<Fault>),
    #[error("jarkeeper closed the client's connection ({0})")]
    FaultDrop(Box<Fault>),
}

impl FetchError {
    /// Returns the status for the client, and the error type of RFC 9209 §2.3.
    pub(crate) fn classify(&self) -> (StatusCode, &'static str) {
        match self {
            Self::TooManyJars(_) => (StatusCode::TOO_MANY_REQUESTS, "http_request_denied"),
            Self::TooManyRedirects(..) => (StatusCode::BAD_GATEWAY, "http_protocol_error"),
            Self::Store(_) | Self::NotStored(_) | Self::UnsendableCookie => {
                (StatusCode::SERVICE_UNAVAILABLE, "proxy_internal_error")
            }
            Self::Upstream(_, error) => classify_upstream(error),
            Self::FaultStatus(status, _) => (*status, "proxy_internal_response"),
            Self::NotLoggedIn(..) | Self::ClientGone | Self::FaultDrop(_) => {
                (StatusCode::BAD_GATEWAY, "proxy_internal_response")
            }
        }
    }

    /// Returns the `details` for Proxy-Status, if a login or a fault is the cause.
    pub(crate) fn details(&self) -> Option<String> {
        match self {
            Self::NotLoggedIn(_, reason) => Some(reason.code().into()),
            Self::ClientGone => Some(LoginReason::ClientGone.code().into()),
            Self::FaultStatus(_, fault) | Self::FaultDrop(fault) => Some(fault.to_string()),
            _ => None,
        }
    }
}

fn classify_upstream(error: &UpstreamError) -> (StatusCode, &'static str) {
    use {StatusCode as S, UpstreamError as E};

    match error {
        E::Dns(_) => (S::BAD_GATEWAY, "dns_error"),
        E::DnsTimeout(_) => (S::GATEWAY_TIMEOUT, "dns_timeout"),
        E::Loop => (S::BAD_GATEWAY, "proxy_loop_detected"),
        E::Denied(_) => (S::FORBIDDEN, "destination_ip_prohibited"),
        E::NoDescriptors => (S::SERVICE_UNAVAILABLE, "proxy_internal_error"),
        E::Refused => (S::BAD_GATEWAY, "connection_refused"),
        E::Unreachable(_) => (S::BAD_GATEWAY, "destination_ip_unroutable"),
        E::ConnectTimeout(_) => (S::GATEWAY_TIMEOUT, "connection_timeout"),
        E::Certificate(_) | E::Unproven | E::SmallKey => (S::BAD_GATEWAY, "tls_certificate_error"),
        E::ClientCertificate => (S::BAD_GATEWAY, "tls_alert_received"),
        E::Parent(_, error) => classify_upstream(error),
        E::ParentRefused(_) | E::Socks(_) => (S::BAD_GATEWAY, "destination_unavailable"),
        E::Tls(_) | E::OldTls(_) | E::WeakGroup | E::Renegotiation => {
            (S::BAD_GATEWAY, "tls_protocol_error")
        }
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
