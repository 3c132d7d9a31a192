//! Why a client is turned away. No message holds a password.

use std::net::IpAddr;

use http::StatusCode;

use crate::store::InvalidName;

#[derive(Debug, thiserror::Error)]
pub(crate) enum AccessError {
    #[error("Proxy-Authorization is malformed. Send one, with Basic and USER:PASSWORD in Base64")]
    MalformedCredentials,
    #[error("there are several X-Cookie-Jar headers. Send one")]
    SeveralJars,
    #[error("{0}. Check the proxy user name and the X-Cookie-Jar header")]
    BadName(#[from] InvalidName),
    #[error("{0} may not use this proxy. To admit it, add its address with --allow")]
    NotAllowed(IpAddr),
    #[error(
        "this proxy needs a user name and password. Give them as in http://USER:PASSWORD@proxy"
    )]
    NoCredentials,
    #[error("the proxy user name or password is wrong. Check them against the --users file")]
    WrongCredentials,
    #[error("there have been too many wrong passwords from this address. Wait a minute")]
    TooManyFailures,
    #[error("the proxy's settings have changed, and no longer admit this tunnel. Open a new one")]
    Revoked,
    #[error("the proxy has its limit of {0} connections. Try again, or raise --max-connections")]
    Full(usize),
    #[error(
        "this address has its limit of {0} connections. Close some, or raise --max-connections-per-client"
    )]
    TooManyConnections(usize),
}

impl AccessError {
    /// Returns the response's status, and the error type for `Proxy-Status` (RFC 9209 §2.3).
    pub(crate) fn classify(&self) -> (StatusCode, &'static str) {
        use StatusCode as S;
        match self {
            Self::MalformedCredentials | Self::SeveralJars | Self::BadName(_) => {
                (S::BAD_REQUEST, "http_request_error")
            }
            Self::NotAllowed(_) | Self::Revoked => (S::FORBIDDEN, "http_request_denied"),
            Self::NoCredentials | Self::WrongCredentials => {
                (S::PROXY_AUTHENTICATION_REQUIRED, "http_request_denied")
            }
            Self::TooManyFailures => (S::TOO_MANY_REQUESTS, "http_request_denied"),
            Self::TooManyConnections(_) => (S::TOO_MANY_REQUESTS, "connection_limit_reached"),
            Self::Full(_) => (S::SERVICE_UNAVAILABLE, "connection_limit_reached"),
        }
    }
}
