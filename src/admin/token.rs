//! The token that the admin address asks for, from loopback too.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};

use super::error::ApiError;
use crate::cookie::starts_with_ignore_case;
use crate::system::{files, text};
use crate::tls;

const MIN_LENGTH: usize = 16;

#[derive(Clone)]
pub(crate) struct Token(Arc<str>);

#[derive(Debug, thiserror::Error)]
pub(crate) enum TokenError {
    #[error("an admin token is {MIN_LENGTH} or more ASCII characters, with no space")]
    Weak,
    #[error("{0}: {weak}. Delete the file to have one made", weak = Self::Weak)]
    WeakFile(PathBuf),
    #[error("{0}: {1}")]
    File(PathBuf, io::Error),
}

impl Token {
    pub(crate) const FILE: &str = "admin-token";

    /// Reads the token's file, which it makes on first use.
    pub(crate) fn open(path: &Path) -> Result<Self, TokenError> {
        let read = || {
            if !path.exists() {
                let token = tls::secret().map_err(io::Error::other)? + "\n";
                files::create_secret(path, token.as_bytes())?;
            }
            text::read(path)
        };
        let token = read().map_err(|error| TokenError::File(path.into(), error))?;
        Self::new(&token).map_err(|_| TokenError::WeakFile(path.into()))
    }

    pub(crate) fn new(text: &str) -> Result<Self, TokenError> {
        let token = text.trim();
        let is_strong =
            token.len() >= MIN_LENGTH && token.bytes().all(|byte| byte.is_ascii_graphic());
        is_strong.then(|| Self(token.into())).ok_or(TokenError::Weak)
    }

    pub(crate) fn reveal(&self) -> &str {
        &self.0
    }
}

/// Guards all of `/api`, routes that do not exist included.
pub(super) async fn guard(State(token): State<Token>, request: Request, next: Next) -> Response {
    let header = request.headers().get(AUTHORIZATION).map_or(&[][..], |value| value.as_bytes());
    let offered =
        header.get(7..).filter(|_| starts_with_ignore_case(header, "bearer ")).unwrap_or_default();
    let is_right =
        aws_lc_rs::constant_time::verify_slices_are_equal(offered.trim_ascii(), token.0.as_bytes());
    if is_right.is_ok() || !request.uri().path().starts_with("/api") {
        return next.run(request).await;
    }
    ([(WWW_AUTHENTICATE, r#"Bearer realm="jarkeeper""#)], ApiError::NoToken).into_response()
}
