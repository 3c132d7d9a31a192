//! Why TLS cannot be set up.

use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub(crate) enum TlsError {
    #[error("{path}: {problem}")]
    File { path: PathBuf, problem: String },
    #[error("cannot make a certificate: {0}")]
    Issue(String),
    #[error("cannot set up TLS: {0}")]
    Setup(String),
    #[cfg(feature = "old-tls")]
    #[error("{0}")]
    Handshake(String),
    /// The environment variable with this name leads to a file that has this error.
    #[error("{0} names {1}. Correct the variable, or unset it")]
    Variable(&'static str, Box<Self>),
}

impl From<rustls::Error> for TlsError {
    fn from(error: rustls::Error) -> Self {
        Self::Setup(error.to_string())
    }
}

impl From<rcgen::Error> for TlsError {
    fn from(error: rcgen::Error) -> Self {
        Self::Issue(error.to_string())
    }
}
