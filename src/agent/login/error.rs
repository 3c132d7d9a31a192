//! Why a login failed. No message holds a secret.

use std::process::ExitStatus;
use std::time::Duration;

use http::{HeaderName, StatusCode};

use crate::agent::error::FetchError;
use crate::system::secrets::SecretError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum LoginError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error(transparent)]
    Secret(#[from] SecretError),
    #[error("its URL is not valid")]
    BadUrl,
    #[error("the header {0} has a control character")]
    BadHeader(HeaderName),
    #[error("the origin answered {0}")]
    Status(StatusCode),
    #[error("it was redirected to {0}, which must not get the credentials")]
    ForeignOrigin(String),
    #[error("it was redirected more than {0} times")]
    TooManyRedirects(usize),
    #[error("it took longer than its timeout of {}", humantime::format_duration(*.0))]
    Timeout(Duration),
    #[error("{0} ended with {1}")]
    CommandFailed(String, ExitStatus),
    #[error("cannot run {0}: {1}")]
    CannotRun(String, std::io::Error),
}
