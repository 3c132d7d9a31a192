//! Why an origin gave no response. Each message follows the origin's name, and ends with a fix.

use std::error::Error;
use std::io;
use std::time::Duration;

use humantime::format_duration;
use rustls::{AlertDescription, CertificateError};

use crate::tls::Untrusted;

#[derive(Debug, thiserror::Error)]
pub(crate) enum UpstreamError {
    #[error("has no address ({0}). Check the name, or map it with --resolve")]
    Dns(io::Error),
    #[error("is this proxy's own address. Ask for it directly, not through the proxy")]
    Loop,
    #[error("{0}")]
    Denied(super::Denial),
    #[error(
        "cannot be dialled, since the proxy has no file descriptor left. Raise its `ulimit -n`"
    )]
    NoDescriptors,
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
    Certificate(Box<Untrusted>),
    #[error(
        "did not prove that it has its certificate's key. Either it is an impostor, or the key is \
         RSA under 2048 bits, which needs `insecure = true` in a [[site]] rule"
    )]
    Unproven,
    #[error(
        "wants a client certificate, or refused ours. Give one as client_cert in a [[site]] rule \
         whose `jars` has this jar"
    )]
    ClientCertificate,
    #[error("cannot be reached, since the upstream proxy {0} {1}")]
    Parent(String, Box<Self>),
    #[error(
        "was answered with {0} by the upstream proxy. Check the credentials in --upstream-proxy, or \
         list the host in --upstream-bypass"
    )]
    ParentRefused(http::StatusCode),
    #[error(
        "failed the TLS handshake ({0}). It must speak TLS 1.2 or 1.3 with ECDHE and AES-GCM or \
         ChaCha20, and have no RSA key under 2048 bits. It may also want a client_cert"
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
            // ENFILE and EMFILE.
            _ if cfg!(unix) && matches!(error.raw_os_error(), Some(23 | 24)) => Self::NoDescriptors,
            _ => Self::Unreachable(error),
        }
    }

    pub(super) fn from_handshake(error: io::Error) -> Self {
        Self::from_tls(&error).unwrap_or(Self::Tls(error))
    }

    fn from_tls(error: &io::Error) -> Option<Self> {
        use AlertDescription::{
            BadCertificate, CertificateExpired, CertificateRequired, CertificateUnknown, UnknownCA,
        };
        match error.get_ref()?.downcast_ref()? {
            rustls::Error::InvalidCertificate(CertificateError::Other(other)) => {
                other.0.downcast_ref().cloned().map(Box::new).map(Self::Certificate)
            }
            rustls::Error::InvalidCertificate(CertificateError::BadSignature) => {
                Some(Self::Unproven)
            }
            rustls::Error::AlertReceived(
                CertificateRequired | BadCertificate | CertificateExpired | CertificateUnknown
                | UnknownCA,
            ) => Some(Self::ClientCertificate),
            _ => None,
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
        // In TLS 1.3, an origin judges our certificate after we count the handshake as done.
        if let Some(alert) = causes().find_map(|cause| Self::from_tls(cause.downcast_ref()?)) {
            alert
        } else if error.is_user() {
            Self::Upload
        } else if error.is_parse() || http2.is_some_and(h2::Error::is_library) {
            Self::Malformed(detail)
        } else {
            Self::Closed(detail)
        }
    }
}

fn certificate_problem(Untrusted { problem, fingerprint }: &Untrusted) -> String {
    use CertificateError as E;
    let (fault, fix) = match problem {
        None => {
            return format!(
                "has another certificate ({fingerprint}) than its [[site]] rule names. If you expect \
                 that, change the rule's fingerprint"
            );
        }
        Some(E::UnknownIssuer | E::BadSignature) => {
            ("from an unknown authority", "Give that authority's certificate with --upstream-ca")
        }
        Some(E::NotValidForName | E::NotValidForNameContext { .. }) => {
            ("for another name", "Use a name that the certificate lists")
        }
        Some(E::Expired | E::ExpiredContext { .. }) => {
            ("that has expired", "Renew it, check the proxy's clock")
        }
        Some(E::NotValidYet | E::NotValidYetContext { .. }) => {
            ("that is not valid yet", "Check the clocks")
        }
        Some(_) => (
            "that cannot be verified",
            "Give it an X.509 version 3 server certificate that is not itself a CA",
        ),
    };
    format!(
        "has a certificate {fault} ({fingerprint}). {fix}, or add that fingerprint to a [[site]] rule"
    )
}
