//! Why settings cannot be used.

use std::borrow::Cow;
use std::net::SocketAddr;
use std::path::Path;

use crate::agent::ValueError;
use crate::system::secrets::SecretError;
use crate::tls::TlsError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ConfigError {
    #[error("{source_name}: {problem}")]
    File { source_name: String, problem: String },
    #[error(
        "listening on {0} would offer the jars, which hold logins, to the network. \
         Say who may connect, with --users FILE or --allow CIDR"
    )]
    Exposed(SocketAddr),
    #[error(
        "listening on {0} would offer a jar to the network, and its clients cannot give a password. \
         Say who may connect, with --allow CIDR"
    )]
    Unguarded(SocketAddr),
    #[error("{0}")]
    Invalid(&'static str),
    #[error(transparent)]
    Tls(#[from] TlsError),
}

/// What is wrong with one setting, before it is known where that came from. It holds no secret.
#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error("{0}")]
    Invalid(Cow<'static, str>),
    #[error(transparent)]
    Secret(#[from] SecretError),
    #[error(transparent)]
    Value(#[from] ValueError),
    /// A fault in a template. `piece` is the text between `{{` and `}}`, by which its line is found.
    #[error("{message}")]
    Template { piece: String, message: String },
}

impl Problem {
    /// Returns the problem for a faulty expression. The text around an expression may hold a password,
    /// so the message does not quote it.
    pub(super) fn in_template(piece: &str, cause: impl std::fmt::Display) -> Self {
        Self::Template {
            piece: piece.into(),
            message: format!("an expression is not valid: {cause}"),
        }
    }
}

impl From<&'static str> for Problem {
    fn from(text: &'static str) -> Self {
        Self::Invalid(text.into())
    }
}

impl From<String> for Problem {
    fn from(text: String) -> Self {
        Self::Invalid(text.into())
    }
}

/// Reads the file at `path` and gives its text to `parse`. Any error names the file.
pub(super) fn parse_file<T, E: ToString>(
    path: &Path,
    parse: impl FnOnce(&str) -> Result<T, E>,
) -> Result<T, ConfigError> {
    let text =
        crate::system::text::read(path).map_err(|error| problem_in(path.display(), error))?;
    parse(&text).map_err(|error| problem_in(path.display(), error))
}

/// Returns an error that says in which file, flag or rule `problem` is.
pub(super) fn problem_in(source: impl ToString, problem: impl ToString) -> ConfigError {
    ConfigError::File { source_name: source.to_string(), problem: problem.to_string() }
}

/// Parses TOML. An error gives the number of its line, but does not quote the line, which may hold a
/// secret.
pub(super) fn parse_toml<T: serde::de::DeserializeOwned>(text: &str) -> Result<T, Problem> {
    toml::from_str(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let line = text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1;
        format!("line {line}: {}", error.message()).into()
    })
}
