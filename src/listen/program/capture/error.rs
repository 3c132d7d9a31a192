//! Why a program cannot be captured.

use std::io;

#[derive(Debug, thiserror::Error)]
pub(crate) enum CaptureError {
    #[error(
        "--capture cannot {0}: {1}. It needs user namespaces. In Docker, give the container \
         --cap-add SYS_ADMIN --cap-add NET_ADMIN --security-opt apparmor=unconfined; on Ubuntu, give \
         jarkeeper an AppArmor profile with `userns`; elsewhere, see the sysctls user.max_user_namespaces and \
         kernel.unprivileged_userns_clone. Or leave out --capture"
    )]
    Forbidden(&'static str, io::Error),
    #[error(
        "--capture cannot redirect connections: {0}. It needs Linux 5.2 with nftables, and its modules nft_chain_nat and nft_redir. Or leave out --capture"
    )]
    NoRedirect(io::Error),
    /// The helper's own error, as text.
    #[error("{0}")]
    Helper(String),
    #[error("--capture failed: {0}")]
    Other(#[from] io::Error),
}

/// Returns a function for `map_err` that makes a `Forbidden`. In its message, `what` follows "cannot".
pub(super) fn forbidden<E: Into<io::Error>>(what: &'static str) -> impl Fn(E) -> CaptureError {
    move |error| CaptureError::Forbidden(what, error.into())
}
