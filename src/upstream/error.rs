//! Why an origin gave no response. Each message follows the origin's name, and ends with a fix.

use std::error::Error;
use std::io;
use std::time::Duration;

use h2::Reason;
use humantime::format_duration;

use super::destinations::Denial;
use super::socket::is_reset;
use crate::tls::{CertificateProblem, Connector, TlsFault, Untrusted};
use crate::wire::{MAX_HEAD_BYTES, MAX_HEADERS};

#[derive(Debug, thiserror::Error)]
pub(crate) enum UpstreamError {
    #[error("has no address ({0}). Check the name, or map it with --resolve")]
    Dns(io::Error),
    #[error(
        "has a name that was not resolved within {}. Check the proxy's name servers, or map it with --resolve",
        format_duration(*.0)
    )]
    DnsTimeout(Duration),
    #[error("is this proxy's own address. Ask for it directly, not through the proxy")]
    Loop,
    #[error("{0}")]
    Denied(Denial),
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
        "did not prove that it has its certificate's key, and may be an impostor. Find out what \
         answers at that address"
    )]
    Unproven,
    #[error("has an RSA key under 2048 bits. To reach it, set `old_tls = true` in a [[site]] rule")]
    SmallKey,
    #[error("has a Diffie-Hellman group that is too weak. Give it one of 1024 bits or more")]
    WeakGroup,
    #[error(
        "asked for another handshake, as servers do that want a client certificate for some paths. \
         To allow that, set `old_tls = true` in a [[site]] rule"
    )]
    Renegotiation,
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
    #[error("{0}")]
    Socks(&'static str),
    #[error(
        "failed the TLS handshake ({0}). Unless it speaks TLS 1.2 or 1.3 with ECDHE and AES-GCM or \
         ChaCha20, set `old_tls = true` in a [[site]] rule. It may also want a client_cert"
    )]
    Tls(io::Error),
    #[error(
        "failed the TLS handshake, even with `old_tls` ({0}). It must speak TLS 1.0 or later on that \
         port. It may also want a client_cert"
    )]
    OldTls(io::Error),
    #[error(
        "had all the connections that its [[site]] rule allows in use for {}. Raise max_connections",
        format_duration(*.0)
    )]
    Busy(Duration),
    #[error(
        "sent no response within {}. Raise --response-timeout if it needs longer",
        format_duration(*.0)
    )]
    ResponseTimeout(Duration),
    #[error("closed the connection before the request was sent. Try again")]
    NotSent,
    #[error("closed the connection without a response ({0}). Repeat the request if that is safe")]
    Closed(String),
    #[error("reset the connection without a response. Repeat the request if that is safe")]
    Reset,
    /// The client had reused its own connection too, and gets the same close from us.
    #[error(
        "closed a kept-alive connection just as the request went out. Repeat the request if that is \
         safe; `reuse_connections = false` in a [[site]] rule prevents this"
    )]
    Stale,
    #[error("turned the request away without beginning it. It is safe to try again")]
    NotBegun,
    #[error("ended the request with the HTTP/2 error {0}. Repeat it if that is safe")]
    StreamReset(String),
    #[error("requires HTTP/1.1, and the request's body was too large to send again. Try again")]
    Http1Required,
    #[error("sent something that is not valid HTTP. Check the URL's scheme and port")]
    NotHttp,
    #[error(
        "sent a response with a fault that cannot be repaired ({0}). The server must be mended"
    )]
    Malformed(String),
    #[error(
        "sent a response with over {MAX_HEADERS} headers or {} KiB of them. It must send fewer",
        MAX_HEAD_BYTES >> 10
    )]
    HeadTooLarge,
    #[error("cannot be sent this request ({0}). Check its URL and its Host header")]
    Unsendable(String),
    #[error("did not get the whole request: its body was cut short or malformed. Send it again")]
    Upload,
}

impl UpstreamError {
    pub(super) fn from_connect(error: io::Error) -> Self {
        const ENFILE: i32 = 23;
        const EMFILE: i32 = 24;
        if error.kind() == io::ErrorKind::ConnectionRefused {
            Self::Refused
        } else if cfg!(unix) && matches!(error.raw_os_error(), Some(ENFILE | EMFILE)) {
            Self::NoDescriptors
        } else {
            Self::Unreachable(error)
        }
    }

    /// Explains why a TLS handshake by `connector` failed.
    pub(super) fn from_handshake(error: io::Error, connector: &Connector) -> Self {
        match Self::from_tls(&error) {
            None | Some(Self::Renegotiation) if connector.is_old() => Self::OldTls(error),
            None | Some(Self::Renegotiation) => Self::Tls(error),
            Some(fault) => fault,
        }
    }

    /// Returns the known TLS fault behind `error`, if any, whether in the handshake or after it.
    pub(super) fn from_tls(error: &io::Error) -> Option<Self> {
        Some(match TlsFault::of(error)? {
            TlsFault::Untrusted(untrusted) => Self::Certificate(Box::new(untrusted)),
            TlsFault::Unproven => Self::Unproven,
            TlsFault::SmallKey => Self::SmallKey,
            TlsFault::WeakGroup => Self::WeakGroup,
            TlsFault::Renegotiation => Self::Renegotiation,
            TlsFault::ClientCertificate => Self::ClientCertificate,
        })
    }
}

/// Returns `error`, then its source, and so on down to the root cause.
fn causes(error: &hyper::Error) -> impl Iterator<Item = &(dyn Error + 'static)> {
    std::iter::successors(Some(error as &dyn Error), |&cause| cause.source())
}

impl From<hyper::Error> for UpstreamError {
    fn from(error: hyper::Error) -> Self {
        let io_error = causes(&error).find_map(|cause| cause.downcast_ref::<io::Error>());
        let detail = causes(&error).last().map(ToString::to_string).unwrap_or_default();
        // In TLS 1.3, an origin judges our certificate after we count the handshake as done.
        if let Some(fault) = io_error.and_then(Self::from_tls) {
            fault
        } else if error.is_user() {
            Self::Upload
        } else if error.is_parse_too_large() {
            Self::HeadTooLarge
        } else if error.is_parse() && detail.contains("HTTP version") {
            Self::NotHttp
        } else if error.is_parse() {
            Self::Malformed(detail)
        } else if io_error.is_some_and(is_reset) {
            Self::Reset
        } else {
            Self::Closed(detail)
        }
    }
}

impl From<&h2::Error> for UpstreamError {
    fn from(error: &h2::Error) -> Self {
        let Some(reason) = error.reason() else { return Self::Closed(error.to_string()) };
        // A GOAWAY frame may carry any text that the origin likes, so only its code is quoted.
        let code = format!("{reason:?}");
        if !error.is_remote() {
            // Our side raised the error, because the origin broke the protocol.
            return Self::Malformed(format!("HTTP/2 {code}"));
        }
        match reason {
            Reason::HTTP_1_1_REQUIRED => Self::Http1Required,
            Reason::REFUSED_STREAM => Self::NotBegun,
            // h2 gives this to the streams above the last that the origin took (RFC 9113 §8.7).
            _ if error.is_go_away() => Self::NotBegun,
            _ => Self::StreamReset(code),
        }
    }
}

fn certificate_problem(Untrusted { problem, fingerprint }: &Untrusted) -> String {
    let (fault, fix) = match problem {
        CertificateProblem::NotPinned => {
            return format!(
                "has another certificate ({fingerprint}) than its [[site]] rule names. If you expect \
                 that, change the rule's fingerprint"
            );
        }
        CertificateProblem::UnknownIssuer => {
            ("from an unknown authority", "Give that authority's certificate with --upstream-ca")
        }
        CertificateProblem::WrongName => {
            ("for another name", "Use a name that the certificate lists")
        }
        CertificateProblem::Expired => ("that has expired", "Renew it, check the proxy's clock"),
        CertificateProblem::NotYetValid => ("that is not valid yet", "Check the clocks"),
        CertificateProblem::Weak => {
            ("with an old signature or key", "Set `old_tls = true` in a [[site]] rule")
        }
        CertificateProblem::Other => (
            "that cannot be verified",
            "Give it an X.509 version 3 server certificate that is not itself a CA",
        ),
    };
    format!(
        "has a certificate {fault} ({fingerprint}). {fix}, or add that fingerprint to a [[site]] rule"
    )
}
