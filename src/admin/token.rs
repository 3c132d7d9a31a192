//! The token that the admin address asks for, from loopback too.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use http::HeaderMap;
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

    /// Reads the token from its file, which is created on first use.
    pub(crate) fn open(path: &Path) -> Result<Self, TokenError> {
        let token = read_or_create(path).map_err(|error| TokenError::File(path.into(), error))?;
        Self::new(&token).map_err(|_| TokenError::WeakFile(path.into()))
    }

    pub(crate) fn new(text: &str) -> Result<Self, TokenError> {
        let token = text.trim();
        if token.len() < MIN_LENGTH || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(TokenError::Weak);
        }
        Ok(Self(token.into()))
    }

    pub(crate) fn reveal(&self) -> &str {
        &self.0
    }

    /// True if `headers` have this token as their bearer token. The comparison takes constant time.
    fn is_in(&self, headers: &HeaderMap) -> bool {
        const SCHEME: &str = "bearer ";
        let Some(header) = headers.get(AUTHORIZATION) else { return false };
        if !starts_with_ignore_case(header.as_bytes(), SCHEME) {
            return false;
        }
        let offered = header.as_bytes()[SCHEME.len()..].trim_ascii();
        aws_lc_rs::constant_time::verify_slices_are_equal(offered, self.0.as_bytes()).is_ok()
    }
}

fn read_or_create(path: &Path) -> io::Result<String> {
    if !path.exists() {
        let token = tls::secret().map_err(io::Error::other)? + "\n";
        files::create_secret(path, token.as_bytes())?;
    }
    text::read(path)
}

/// Requires the token for every path under `/api`, even for one that has no route.
pub(super) async fn guard(State(token): State<Token>, request: Request, next: Next) -> Response {
    if request.uri().path().starts_with("/api") && !token.is_in(request.headers()) {
        let challenge = [(WWW_AUTHENTICATE, r#"Bearer realm="jarkeeper""#)];
        return (challenge, ApiError::NoToken).into_response();
    }
    next.run(request).await
}
