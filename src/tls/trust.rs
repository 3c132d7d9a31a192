//! The roots that we trust in origins' certificates.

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

pub(crate) struct Trust {
    certificates: Vec<CertificateDer<'static>>,
    verifier: Arc<WebPkiServerVerifier>,
    pub(super) old_roots: old::Roots,
}

impl Trust {
    /// Trusts the system's roots, or the built-in ones where it has none, and `extra` and `more` beside them.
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

/// A variable that names roots must lead to some: others in their place would be trusted unasked.
fn system_roots() -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let given = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    let blame = |name, error: TlsError| TlsError::Variable(name, Box::new(error));
    let is_unread = |path: &OsString| {
        rustls_native_certs::load_certs_from_paths(Some(path.as_ref()), None).certs.is_empty()
    };
    let unread = given("SSL_CERT_FILE").filter(is_unread);
    let mut roots = rustls_native_certs::load_native_certs().certs;
    // Our own reader knows more encodings, and says what is wrong.
    if let Some(path) = unread {
        let certificates = PemFile::read(path).and_then(|file| file.certificates());
        roots.extend(certificates.map_err(|error| blame("SSL_CERT_FILE", error))?);
    }
    match given("SSL_CERT_DIR") {
        Some(path) if roots.is_empty() => {
            let problem = "no such folder, or no certificate in it".into();
            Err(blame("SSL_CERT_DIR", TlsError::File { path: path.into(), problem }))
        }
        _ => Ok(roots),
    }
}

/// For a client that takes one list of roots: `first`, and then the system's.
pub(crate) fn bundle(first: &[CertificateDer<'static>]) -> Vec<CertificateDer<'static>> {
    let mut system = system_roots().unwrap_or_default();
    if system.is_empty() {
        system = webpki_root_certs::TLS_SERVER_ROOT_CERTS.to_vec();
    }
    let mut seen = std::collections::HashSet::new();
    first
        .iter()
        .cloned()
        .chain(system)
        .filter(|certificate| seen.insert(certificate.clone()))
        .collect()
}

/// Those in a PEM file that is another program's business. None, if it cannot be read.
pub(crate) fn certificates_in(path: &Path) -> Vec<CertificateDer<'static>> {
    PemFile::read(path).and_then(|file| file.certificates()).unwrap_or_default()
}
