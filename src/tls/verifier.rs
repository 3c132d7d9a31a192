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
use super::fault::{CertificateProblem, TlsFault, Untrusted};

/// Which certificates of an origin we accept.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum CertificatePolicy {
    /// A certificate for the origin's name that a trusted root vouches for.
    Roots,
    /// The certificates with these fingerprints, whatever their names, dates and version.
    Pinned(Vec<String>),
    /// Any certificate. Nothing is verified.
    Anything,
}

/// Applies a [`CertificatePolicy`] for rustls.
#[derive(Debug)]
pub(super) struct Verifier {
    certificate_policy: CertificatePolicy,
    roots: Arc<WebPkiServerVerifier>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub(super) fn new(
        certificate_policy: CertificatePolicy,
        roots: Arc<WebPkiServerVerifier>,
    ) -> Self {
        Self { certificate_policy, roots, algorithms: provider().signature_verification_algorithms }
    }

    /// True if `signed` is a signature of `message` by `key`. In TLS 1.2 one scheme may stand for
    /// several algorithms, and any of them will do.
    fn is_tls12_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signed: &DigitallySignedStruct,
    ) -> bool {
        self.algorithms
            .mapping
            .iter()
            .filter(|(scheme, _)| *scheme == signed.scheme)
            .flat_map(|(_, algorithms)| *algorithms)
            .any(|algorithm| algorithm.verify_signature(key, message, signed.signature()).is_ok())
    }
}

/// A pin is worthless unless the handshake's signature is checked. rustls's helpers for that refuse
/// a version 1 certificate, so we check the signature against the bare public key.
impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let problem = match &self.certificate_policy {
            CertificatePolicy::Roots => {
                match self.roots.verify_server_cert(leaf, intermediates, name, ocsp, now) {
                    Err(Error::InvalidCertificate(problem)) => CertificateProblem::from(&problem),
                    verdict => return verdict,
                }
            }
            CertificatePolicy::Pinned(pins) if !pins.contains(&fingerprint(leaf)) => {
                CertificateProblem::NotPinned
            }
            CertificatePolicy::Pinned(_) | CertificatePolicy::Anything => {
                return Ok(ServerCertVerified::assertion());
            }
        };
        Err(refusal(TlsFault::Untrusted(Untrusted { problem, fingerprint: fingerprint(leaf) })))
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let verdict = match self.certificate_policy {
            CertificatePolicy::Roots => self.roots.verify_tls12_signature(message, leaf, signed),
            CertificatePolicy::Anything => Ok(HandshakeSignatureValid::assertion()),
            CertificatePolicy::Pinned(_) => {
                let key = public_key(leaf)?.subject_public_key.data;
                if self.is_tls12_signature(&key, message, signed) {
                    Ok(HandshakeSignatureValid::assertion())
                } else {
                    Err(CertificateError::BadSignature.into())
                }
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
        let verdict = match self.certificate_policy {
            CertificatePolicy::Roots => self.roots.verify_tls13_signature(message, leaf, signed),
            CertificatePolicy::Anything => Ok(HandshakeSignatureValid::assertion()),
            CertificatePolicy::Pinned(_) => {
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

/// Wraps `fault` in an error of rustls, from which [`TlsFault::of`] takes it out again.
fn refusal(fault: TlsFault) -> Error {
    CertificateError::Other(OtherError(Arc::new(fault))).into()
}

/// Replaces `error` if the leaf has a small RSA key. To rustls, a good signature by such a key is
/// just a bad signature.
fn blame_small_key(leaf: &CertificateDer, error: Error) -> Error {
    if let Ok(key) = public_key(leaf)
        && let Ok(PublicKey::RSA(rsa)) = key.parsed()
        && rsa.key_size() < 2048
    {
        return refusal(TlsFault::SmallKey);
    }
    error
}

fn public_key<'a>(leaf: &'a CertificateDer) -> Result<SubjectPublicKeyInfo<'a>, Error> {
    let (_, parsed) =
        x509_parser::parse_x509_certificate(leaf).map_err(|_| CertificateError::BadEncoding)?;
    Ok(parsed.tbs_certificate.subject_pki)
}
