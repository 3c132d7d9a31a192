//! Certificates and keys in PEM files.

use std::path::PathBuf;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::error::TlsError;

/// The text of a PEM file, with its path for error messages.
pub(super) struct PemFile {
    pub(super) path: PathBuf,
    pub(super) text: String,
}

impl PemFile {
    pub(super) fn read(path: impl Into<PathBuf>) -> Result<Self, TlsError> {
        let mut file = Self { path: path.into(), text: String::new() };
        let text = crate::system::text::read(&file.path).map_err(|error| match error.kind() {
            std::io::ErrorKind::Other => file.error(format!("not a PEM file: {error}")),
            _ => file.error(error),
        })?;
        // Pasting from YAML or a web page leaves the lines indented.
        file.text = text.lines().flat_map(|line| [line.trim(), "\n"]).collect();
        Ok(file)
    }

    pub(super) fn has_certificate(&self) -> bool {
        self.text.contains("-----BEGIN CERTIFICATE-----")
    }

    /// One certificate or more.
    pub(super) fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        match CertificateDer::pem_slice_iter(self.text.as_bytes()).collect::<Result<Vec<_>, _>>() {
            Ok(certificates) if !certificates.is_empty() => Ok(certificates),
            Ok(_) => Err(self.error("no certificate in it; expected -----BEGIN CERTIFICATE-----")),
            Err(_) => Err(self.error("its PEM text is damaged or cut short")),
        }
    }

    /// Its certificates, and first the one that `has_key`, which is that of `key_file`.
    pub(super) fn chain(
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

    pub(super) fn private_key(&self) -> Result<PrivateKeyDer<'static>, TlsError> {
        if self.text.contains("ENCRYPTED PRIVATE KEY-")
            || self.text.contains("Proc-Type: 4,ENCRYPTED")
        {
            return Err(self.error("the key has a passphrase; remove it with `openssl pkey`"));
        }
        PrivateKeyDer::from_pem_slice(self.text.as_bytes())
            .map_err(|_| self.error("no readable private key in it; expected PEM"))
    }

    pub(super) fn unsupported_key(&self) -> TlsError {
        self.error("unsupported key; use RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519")
    }

    pub(super) fn error(&self, problem: impl ToString) -> TlsError {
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
