//! Why an origin gave no response. Each message follows the origin's name, and ends with a fix.

use std::error::Error;
use std::io;
use std::time::Duration;

use humantime::format_duration;
use rustls::CertificateError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum UpstreamError {
    #[error("has no address ({0}). Check the name, or map it with --resolve")]
    Dns(io::Error),
    #[error("is this proxy's own address. Ask for it directly, not through the proxy")]
    Loop,
    #[error("refused the connection. Check that the server is running on that port")]
    Refused,
    #[error("cannot be reached ({0}). Check the network between the proxy and it")]
    Unreachable(io::Error),
    #[error(
        "did not take the connection within {}. Check that it is up, or raise --connect-timeout",
        format_duration(*.0)
    )]
    ConnectTimeout(Duration),
    #[error("{}", certificate_problem(.0))]
    Certificate(CertificateError),
    #[error(
        "failed the TLS handshake ({0}). It must speak TLS 1.2 or 1.3 with ECDHE and AES-GCM or \
         ChaCha20, and have no RSA key under 2048 bits"
    )]
    Tls(io::Error),
    #[error(
        "sent no response within {}. Raise --response-timeout if it needs longer",
        format_duration(*.0)
    )]
    ResponseTimeout(Duration),
    #[error("closed the connection before the request was sent. Try again")]
    NotSent,
    #[error("closed the connection without a response ({0}). Repeat the request if that is safe")]
    Closed(String),
    #[error("sent a response that is not valid HTTP ({0}). Check the URL's scheme and port")]
    Malformed(String),
    #[error("did not get the whole request: its body was cut short or malformed. Send it again")]
    Upload,
}

impl UpstreamError {
    pub(super) fn from_connect(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::ConnectionRefused => Self::Refused,
            _ => Self::Unreachable(error),
        }
    }

    pub(super) fn from_handshake(error: io::Error) -> Self {
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(problem)) => Self::Certificate(problem.clone()),
            _ => Self::Tls(error),
        }
    }
}

impl From<hyper::Error> for UpstreamError {
    fn from(error: hyper::Error) -> Self {
        let causes = || std::iter::successors(Some(&error as &dyn Error), |&e| e.source());
        let http2 = causes().find_map(|cause| cause.downcast_ref::<h2::Error>());
        // A GOAWAY frame may carry any text that the origin likes.
        let detail = match http2.and_then(h2::Error::reason) {
            Some(reason) => reason.to_string(),
            None => causes().last().map(ToString::to_string).unwrap_or_default(),
        };
        if error.is_user() {
            Self::Upload
        } else if error.is_parse() || http2.is_some_and(h2::Error::is_library) {
            Self::Malformed(detail)
        } else {
            Self::Closed(detail)
        }
    }
}

fn certificate_problem(problem: &CertificateError) -> String {
    use CertificateError as E;
    match problem {
        E::UnknownIssuer | E::BadSignature => {
            "has a certificate from an unknown authority. To trust it, give that authority's \
             certificate with --upstream-ca"
        }
        E::NotValidForName | E::NotValidForNameContext { .. } => {
            "has a certificate for another name. Use a name that the certificate lists"
        }
        E::Expired | E::ExpiredContext { .. } => {
            "has a certificate that has expired. Renew it, or check the proxy's clock"
        }
        E::NotValidYet | E::NotValidYetContext { .. } => {
            "has a certificate that is not valid yet. Check the clocks"
        }
        other => {
            return format!(
                "has a certificate that cannot be verified ({other}). It needs an X.509 version 3 \
                 server certificate that is not itself a CA"
            );
        }
    }
    .into()
}
