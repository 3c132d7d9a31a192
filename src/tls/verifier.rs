//! Judging an origin's certificate: by the roots, by its fingerprint, or not at all.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, OtherError, SignatureScheme};
use x509_parser::x509::SubjectPublicKeyInfo;

use super::{fingerprint, provider};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Belief {
    Roots,
    /// These very certificates, whatever their names, dates and version.
    Pinned(Vec<String>),
    Anything,
}

/// A certificate that we do not believe.
#[derive(Clone, Debug, thiserror::Error)]
#[error("untrusted certificate {fingerprint}")]
pub(crate) struct Untrusted {
    /// `None` if it is not the pinned one.
    pub problem: Option<CertificateError>,
    pub fingerprint: String,
}

#[derive(Debug)]
pub(super) struct Verifier {
    belief: Belief,
    roots: Arc<WebPkiServerVerifier>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub(super) fn new(belief: Belief, roots: Arc<WebPkiServerVerifier>) -> Self {
        Self { belief, roots, algorithms: provider().signature_verification_algorithms }
    }
}

/// A pin is worthless unless the handshake's signature is checked. rustls's helpers for that refuse
/// a version 1 certificate, so it is checked against the bare public key.
impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let problem = match &self.belief {
            Belief::Roots => {
                match self.roots.verify_server_cert(leaf, intermediates, name, ocsp, now) {
                    Err(Error::InvalidCertificate(problem)) => Some(problem),
                    verdict => return verdict,
                }
            }
            Belief::Pinned(pins) if !pins.contains(&fingerprint(leaf)) => None,
            Belief::Pinned(_) | Belief::Anything => return Ok(ServerCertVerified::assertion()),
        };
        let untrusted = Untrusted { problem, fingerprint: fingerprint(leaf) };
        Err(CertificateError::Other(OtherError(Arc::new(untrusted))).into())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.belief {
            Belief::Roots => self.roots.verify_tls12_signature(message, leaf, signed),
            Belief::Anything => Ok(HandshakeSignatureValid::assertion()),
            Belief::Pinned(_) => {
                let key = public_key(leaf)?.subject_public_key.data;
                let mapping =
                    self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
                let mut algorithms = mapping.flat_map(|(_, algorithms)| *algorithms);
                let is_valid = algorithms
                    .any(|one| one.verify_signature(&key, message, signed.signature()).is_ok());
                is_valid
                    .then(HandshakeSignatureValid::assertion)
                    .ok_or(CertificateError::BadSignature.into())
            }
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.belief {
            Belief::Roots => self.roots.verify_tls13_signature(message, leaf, signed),
            Belief::Anything => Ok(HandshakeSignatureValid::assertion()),
            Belief::Pinned(_) => {
                let key = public_key(leaf)?.raw.into();
                let verdict =
                    verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms);
                verdict.map_err(|_| CertificateError::BadSignature.into())
            }
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn public_key<'a>(leaf: &'a CertificateDer) -> Result<SubjectPublicKeyInfo<'a>, Error> {
    let (_, parsed) =
        x509_parser::parse_x509_certificate(leaf).map_err(|_| CertificateError::BadEncoding)?;
    Ok(parsed.tbs_certificate.subject_pki)
}
