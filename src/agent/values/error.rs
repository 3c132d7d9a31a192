//! Why a template cannot be filled in. No message holds a value.

use crate::system::secrets::SecretError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ValueError {
    #[error(transparent)]
    Secret(#[from] SecretError),
    #[error("it needs `{0}`, which the rule does not give")]
    Missing(String),
    #[error(
        "`totp` is neither a key in Base32 nor an otpauth:// URL. It takes the key, not a code"
    )]
    BadTotp,
    /// An expression failed. The fields are the start of its source, and the cause.
    #[error("the expression `{0}` failed: {1}")]
    Expression(String, String),
}
