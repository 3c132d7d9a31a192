//! Judging an origin's certificate: by the roots, by its fingerprint, or not at all.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, OtherError, SignatureScheme};
use x509_parser::public_key::PublicKey;
use x509_parser::x509::SubjectPublicKeyInfo;

use super::crypto::{fingerprint, provider};
use super::fault::{Fault, Problem, Untrusted};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Belief {
    Roots,
    /// These very certificates, whatever their names, dates and version.
    Pinned(Vec<String>),
    Anything,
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
                    Err(Error::InvalidCertificate(problem)) => Problem::from(&problem),
                    verdict => return verdict,
                }
            }
            Belief::Pinned(pins) if !pins.contains(&fingerprint(leaf)) => Problem::NotPinned,
            Belief::Pinned(_) | Belief::Anything => return Ok(ServerCertVerified::assertion()),
        };
        Err(refusal(Fault::Untrusted(Untrusted { problem, fingerprint: fingerprint(leaf) })))
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let verdict = match self.belief {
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
        };
        verdict.map_err(|error| blame_small_key(leaf, error))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let verdict = match self.belief {
            Belief::Roots => self.roots.verify_tls13_signature(message, leaf, signed),
            Belief::Anything => Ok(HandshakeSignatureValid::assertion()),
            Belief::Pinned(_) => {
                let key = public_key(leaf)?.raw.into();
                let verdict =
                    verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms);
                verdict.map_err(|_| CertificateError::BadSignature.into())
            }
        };
        verdict.map_err(|error| blame_small_key(leaf, error))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn refusal(fault: Fault) -> Error {
    CertificateError::Other(OtherError(Arc::new(fault))).into()
}

/// To rustls, a good signature by a small RSA key is just a bad one.
fn blame_small_key(leaf: &CertificateDer, error: Error) -> Error {
    let is_small = public_key(leaf)
        .is_ok_and(|key| matches!(key.parsed(), Ok(PublicKey::RSA(rsa)) if rsa.key_size() < 2048));
    if is_small { refusal(Fault::SmallKey) } else { error }
}

fn public_key<'a>(leaf: &'a CertificateDer) -> Result<SubjectPublicKeyInfo<'a>, Error> {
    let (_, parsed) =
        x509_parser::parse_x509_certificate(leaf).map_err(|_| CertificateError::BadEncoding)?;
    Ok(parsed.tbs_certificate.subject_pki)
}
