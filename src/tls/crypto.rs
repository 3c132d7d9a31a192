//! Digests and random numbers, from the library that rustls uses.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;

use super::error::TlsError;

/// Returns `sha256:` and the digest of the whole certificate, which is the digest that
/// `openssl x509 -fingerprint -sha256` shows.
pub(crate) fn fingerprint(certificate: &[u8]) -> String {
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, certificate);
    format!("sha256:{}", crate::system::text::hex(digest.as_ref()))
}

/// Returns 256 random bits, in hex.
pub(crate) fn secret() -> Result<String, TlsError> {
    Ok(crate::system::text::hex(&random::<32>()?))
}

pub(super) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

pub(super) fn random<const N: usize>() -> Result<[u8; N], TlsError> {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| rustls::Error::FailedToGetRandomBytes)?;
    Ok(bytes)
}
