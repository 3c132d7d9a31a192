//! Certificates and keys in PEM files.

use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::error::TlsError;

/// How many bytes make one line of 64 characters in Base64 (RFC 7468 §2).
const BYTES_PER_LINE: usize = 48;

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

    /// Returns the file's certificates. It fails if there is none.
    pub(super) fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        match CertificateDer::pem_slice_iter(self.text.as_bytes()).collect::<Result<Vec<_>, _>>() {
            Ok(certificates) if !certificates.is_empty() => Ok(certificates),
            Ok(_) => Err(self.error("no certificate in it; expected -----BEGIN CERTIFICATE-----")),
            Err(_) => Err(self.error("its PEM text is damaged or cut short")),
        }
    }

    /// Returns the file's certificates, with the one for the key in `key_file` moved to the front.
    /// `has_key` must recognise that certificate.
    pub(super) fn chain(
        &self,
        key_file: &Self,
        has_key: impl Fn(&CertificateDer) -> bool,
    ) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        let mut chain = self.certificates()?;
        let Some(index) = chain.iter().position(has_key) else {
            return Err(key_file.error(format!("its key is not that of {}", self.path.display())));
        };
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

/// Returns the certificates in a PEM file, as clean PEM.
pub(crate) fn read_certificates(path: &std::path::Path) -> Result<String, TlsError> {
    Ok(to_pem(&PemFile::read(path)?.certificates()?))
}

pub(crate) fn to_pem(certificates: &[CertificateDer]) -> String {
    certificates.iter().map(|der| pem_block("CERTIFICATE", der)).collect()
}

/// Encodes `der` as one PEM block.
pub(super) fn pem_block(label: &str, der: &[u8]) -> String {
    let mut text = format!("-----BEGIN {label}-----\n");
    for line in der.chunks(BYTES_PER_LINE) {
        BASE64_STANDARD.encode_string(line, &mut text);
        text.push('\n');
    }
    text + &format!("-----END {label}-----\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_has_lines_of_64_characters() {
        let full_line = "A".repeat(64);
        assert_eq!(
            pem_block("X", &[0; 49]),
            format!("-----BEGIN X-----\n{full_line}\nAA==\n-----END X-----\n")
        );
    }
}
