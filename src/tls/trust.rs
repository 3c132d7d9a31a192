//! The roots that we trust in origins' certificates.

use std::collections::HashSet;
use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use rustls::RootCertStore;
use rustls::client::WebPkiServerVerifier;
use rustls::pki_types::CertificateDer;

use super::crypto::provider;
use super::error::TlsError;
use super::old;
use super::pem_file::PemFile;

/// The root certificates that we trust, in the forms that rustls and OpenSSL need.
pub(crate) struct Trust {
    certificates: Vec<CertificateDer<'static>>,
    verifier: Arc<WebPkiServerVerifier>,
    pub(super) old_roots: old::Roots,
}

impl Trust {
    /// Trusts the system's roots, or the built-in ones where it has none. Beside them it trusts the
    /// certificates in the file `extra`, and those in `more`.
    pub(crate) fn new(
        extra: Option<&Path>,
        more: &[CertificateDer<'static>],
    ) -> Result<Self, TlsError> {
        let mut certificates = system_roots()?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates.iter().map(|der| der.as_ref().into()));
        if roots.is_empty() {
            certificates = webpki_root_certs::TLS_SERVER_ROOT_CERTS.to_vec();
            roots.add_parsable_certificates(certificates.iter().cloned());
        }
        roots.add_parsable_certificates(more.iter().cloned());
        certificates.extend_from_slice(more);
        if let Some(path) = extra {
            let file = PemFile::read(path)?;
            for certificate in file.certificates()? {
                roots.add(certificate.clone()).map_err(|error| file.error(error))?;
                certificates.push(certificate);
            }
        }
        let verifier =
            WebPkiServerVerifier::builder_with_provider(roots.into(), provider()).build();
        let verifier = verifier.map_err(|error| TlsError::Setup(error.to_string()))?;
        Ok(Self { certificates, verifier, old_roots: old::Roots::default() })
    }

    pub(super) fn certificates(&self) -> &[CertificateDer<'static>] {
        &self.certificates
    }

    pub(super) fn verifier(&self) -> Arc<WebPkiServerVerifier> {
        self.verifier.clone()
    }
}

/// Loads the system's roots, or those that `SSL_CERT_FILE` and `SSL_CERT_DIR` name.
///
/// A variable that is set must lead to some roots. Otherwise others would be trusted in their place,
/// which the user did not ask for.
fn system_roots() -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let mut roots = rustls_native_certs::load_native_certs().certs;
    if let Some(path) = variable("SSL_CERT_FILE")
        && rustls_native_certs::load_certs_from_paths(Some(path.as_ref()), None).certs.is_empty()
    {
        // Our own reader knows more encodings, and says what is wrong.
        match PemFile::read(path).and_then(|file| file.certificates()) {
            Ok(certificates) => roots.extend(certificates),
            Err(error) => return Err(TlsError::Variable("SSL_CERT_FILE", Box::new(error))),
        }
    }
    if let Some(path) = variable("SSL_CERT_DIR")
        && roots.is_empty()
    {
        let problem = "no such folder, or no certificate in it".into();
        let error = TlsError::File { path: path.into(), problem };
        return Err(TlsError::Variable("SSL_CERT_DIR", Box::new(error)));
    }
    Ok(roots)
}

/// Returns an environment variable, unless it is unset or empty.
fn variable(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// Returns `first` and then the system's roots, each once, for a client that takes one list of roots.
pub(crate) fn bundle(first: &[CertificateDer<'static>]) -> Vec<CertificateDer<'static>> {
    let mut system = system_roots().unwrap_or_default();
    if system.is_empty() {
        system = webpki_root_certs::TLS_SERVER_ROOT_CERTS.to_vec();
    }
    let mut seen = HashSet::new();
    let mut bundle = Vec::new();
    for certificate in first.iter().cloned().chain(system) {
        if seen.insert(certificate.clone()) {
            bundle.push(certificate);
        }
    }
    bundle
}

/// Returns the certificates in another program's PEM file, or none if the file cannot be read.
pub(crate) fn certificates_in(path: &Path) -> Vec<CertificateDer<'static>> {
    PemFile::read(path).and_then(|file| file.certificates()).unwrap_or_default()
}
