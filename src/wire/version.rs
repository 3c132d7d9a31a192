//! Which HTTP a connection speaks.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum HttpVersion {
    Http1,
    Http2,
}

impl HttpVersion {
    /// Returns the version that goes with the protocol that a TLS handshake has chosen.
    pub(crate) fn of_alpn(protocol: &[u8]) -> Self {
        if protocol == b"h2" { Self::Http2 } else { Self::Http1 }
    }
}
