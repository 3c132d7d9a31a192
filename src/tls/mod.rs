//! TLS on both sides: our CA, the certificates that it issues to clients, and trust in origins.

mod authority;
mod connector;
mod fault;
mod hello;
mod interceptor;
mod leaf;
#[cfg_attr(not(feature = "old-tls"), path = "no_old.rs")]
mod old;
mod scope;
mod state;
mod trust;
mod verifier;

use std::path::PathBuf;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

pub(crate) use authority::{Authority, CaShape};
pub(crate) use connector::{Alpn, Connector};
pub(crate) use fault::{Fault, Problem, Untrusted};
pub(crate) use hello::{Hello, describe_offer};
pub(crate) use interceptor::Interceptor;
pub(crate) use leaf::{KeyKind, LeafShape};
pub(crate) use scope::Subtree;
pub(crate) use state::{
    CERTIFICATE_FILE, CaSettings, OwnCa, borrow_authority, check_authority, open_authority,
    published_certificates,
};
pub(crate) use trust::{Trust, bundle};
pub(crate) use verifier::Belief;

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

/// The text of a PEM file, with its path for error messages.
struct PemFile {
    path: PathBuf,
    text: String,
}

impl PemFile {
    fn read(path: impl Into<PathBuf>) -> Result<Self, TlsError> {
        let mut file = Self { path: path.into(), text: String::new() };
        let text = crate::text::read(&file.path).map_err(|error| match error.kind() {
            std::io::ErrorKind::Other => file.error(format!("not a PEM file: {error}")),
            _ => file.error(error),
        })?;
        // Pasting from YAML or a web page leaves the lines indented.
        file.text = text.lines().flat_map(|line| [line.trim(), "\n"]).collect();
        Ok(file)
    }

    fn has_certificate(&self) -> bool {
        self.text.contains("-----BEGIN CERTIFICATE-----")
    }

    /// One certificate or more.
    fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        match CertificateDer::pem_slice_iter(self.text.as_bytes()).collect::<Result<Vec<_>, _>>() {
            Ok(certificates) if !certificates.is_empty() => Ok(certificates),
            Ok(_) => Err(self.error("no certificate in it; expected -----BEGIN CERTIFICATE-----")),
            Err(_) => Err(self.error("its PEM text is damaged or cut short")),
        }
    }

    /// Its certificates, and first the one that `has_key`, which is that of `key_file`.
    fn chain(
        &self,
        key_file: &Self,
        has_key: impl Fn(&CertificateDer) -> bool,
    ) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        let mut chain = self.certificates()?;
        let mismatch = || key_file.error(format!("its key is not that of {}", self.path.display()));
        let index = chain.iter().position(has_key).ok_or_else(mismatch)?;
        chain[..=index].rotate_right(1);
        Ok(chain)
    }

    fn private_key(&self) -> Result<PrivateKeyDer<'static>, TlsError> {
        if self.text.contains("ENCRYPTED PRIVATE KEY-")
            || self.text.contains("Proc-Type: 4,ENCRYPTED")
        {
            return Err(self.error("the key has a passphrase; remove it with `openssl pkey`"));
        }
        PrivateKeyDer::from_pem_slice(self.text.as_bytes())
            .map_err(|_| self.error("no readable private key in it; expected PEM"))
    }

    fn unsupported_key(&self) -> TlsError {
        self.error("unsupported key; use RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519")
    }

    fn error(&self, problem: impl ToString) -> TlsError {
        TlsError::File { path: self.path.clone(), problem: problem.to_string() }
    }
}

/// The certificates in a PEM file, as clean PEM.
pub(crate) fn read_certificates(path: &std::path::Path) -> Result<String, TlsError> {
    Ok(to_pem(&PemFile::read(path)?.certificates()?))
}

pub(crate) fn to_pem(certificates: &[CertificateDer]) -> String {
    let blocks = certificates.iter().map(|der| pem::Pem::new("CERTIFICATE", der.to_vec()));
    let style = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    blocks.map(|block| pem::encode_config(&block, style)).collect()
}

/// `sha256:` and the digest of the whole certificate, as `openssl x509 -fingerprint -sha256` takes it.
pub(crate) fn fingerprint(certificate: &[u8]) -> String {
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, certificate);
    format!("sha256:{}", crate::text::hex(digest.as_ref()))
}

/// 256 random bits, in hex.
pub(crate) fn secret() -> Result<String, TlsError> {
    Ok(crate::text::hex(&random::<32>()?))
}

fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

fn random<const N: usize>() -> Result<[u8; N], TlsError> {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| rustls::Error::FailedToGetRandomBytes)?;
    Ok(bytes)
}
