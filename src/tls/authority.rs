//! The certificate authority: a certificate and its key, checked once and ready to sign.

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyIdMethod,
    KeyPair, KeyUsagePurpose, PublicKeyData, SerialNumber, SigningKey,
};
use rustls::pki_types::CertificateDer;
use time::{Duration, OffsetDateTime};
use x509_parser::prelude::{ParsedExtension, X509Certificate, parse_x509_certificate};
use x509_parser::public_key::PublicKey;

use super::crypto::random;
use super::error::TlsError;
use super::leaf::KeyKind;
use super::pem_file::PemFile;
use super::scope::{NameScope, Subtree};

const LIFETIME: Duration = Duration::days(3650);
/// How long before its issue a certificate is valid, for clients whose clock is behind.
pub(super) const BACKDATED: Duration = Duration::days(2);

/// What the settings demand of a CA. A field that is not set demands nothing.
#[derive(Clone, Debug, Default)]
pub(crate) struct CaShape {
    pub key: Option<KeyKind>,
    /// The only names and networks that the CA may sign for.
    pub domains: Vec<Subtree>,
    /// True if the CA must be valid from 1970, for clients that have no clock.
    pub from_1970: bool,
}

/// A CA that has been checked, and can sign leaves.
pub(crate) struct Authority {
    issuer: Issuer<'static, KeyPair>,
    /// The CA's subject, as encoded in its certificate.
    subject: Vec<u8>,
    /// The CA's certificate first, then any others from its file.
    certificates: Vec<CertificateDer<'static>>,
    /// True if the CA is its own issuer. Otherwise its certificates are sent with each leaf.
    is_root: bool,
    pub(super) scope: NameScope,
}

impl Authority {
    /// Makes a new CA: its key and then its certificate, in PEM.
    pub(super) fn generate(shape: &CaShape) -> Result<String, TlsError> {
        let now = OffsetDateTime::now_utc();
        let key = shape.key.unwrap_or(KeyKind::Ecdsa).generate()?;
        // Clients look a CA up by name, so no two may share one.
        let name = format!("jarkeeper CA {:08x}", u32::from_be_bytes(random()?));
        let mut params = base_params(Some(&name), now, LIFETIME, shape.from_1970)?;
        if !shape.domains.is_empty() {
            params.name_constraints = Some(NameScope::only(&shape.domains).constraints());
        }
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        Ok(key.serialize_pem() + &params.self_signed(&key)?.pem())
    }

    /// Reads a CA, and checks that it can sign and fits `shape`. The two files may be the same.
    pub(super) fn load(
        certificate_file: &PemFile,
        key_file: &PemFile,
        shape: &CaShape,
    ) -> Result<Self, TlsError> {
        let key =
            KeyPair::try_from(&key_file.private_key()?).map_err(|_| key_file.unsupported_key())?;
        let mut certificates = certificate_file.certificates()?;
        let mut parsed = Vec::new();
        for der in &certificates {
            let Ok((_, certificate)) = parse_x509_certificate(der) else {
                return Err(certificate_file.error("not a valid X.509 certificate"));
            };
            parsed.push(certificate);
        }
        let Some(index) = parsed.iter().position(|certificate| has_key(certificate, &key)) else {
            return Err(
                key_file.error(format!("not the key of {}", certificate_file.path.display()))
            );
        };
        let ca = &parsed[index];
        let scope = NameScope::of(ca);
        check_can_sign(ca).map_err(|problem| certificate_file.error(problem))?;
        check_shape(ca, &scope, shape).map_err(|problem| certificate_file.error(problem))?;

        // A leaf names its CA's key by the identifier that the CA's own certificate gives.
        let mut params = CertificateParams::default();
        for extension in ca.iter_extensions() {
            if let ParsedExtension::SubjectKeyIdentifier(id) = extension.parsed_extension() {
                params.key_identifier_method = KeyIdMethod::PreSpecified(id.0.into());
            }
        }
        let subject = ca.subject().as_raw().to_vec();
        let is_root = subject == ca.issuer().as_raw();
        // The CA's own certificate moves to the front.
        certificates[..=index].rotate_right(1);
        Ok(Self { issuer: Issuer::new(params, key), subject, certificates, is_root, scope })
    }

    /// Returns the certificates that clients should trust, in PEM.
    pub(crate) fn pem(&self) -> String {
        super::pem_file::to_pem(&self.certificates)
    }

    pub(crate) fn certificates(&self) -> &[CertificateDer<'static>] {
        &self.certificates
    }

    /// Signs a certificate for `key`, and returns the chain to send with it.
    pub(super) fn sign(
        &self,
        params: &CertificateParams,
        key: &KeyPair,
    ) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        let leaf = self.with_exact_issuer(params.signed_by(key, &self.issuer)?.der())?;
        let mut chain = vec![leaf];
        if !self.is_root {
            chain.extend_from_slice(&self.certificates);
        }
        Ok(chain)
    }

    /// Puts the CA's subject in as the issuer, byte for byte, and signs again. rcgen cannot write
    /// every name: it collapses repeated parts such as `DC=corp,DC=example`.
    fn with_exact_issuer(&self, certificate: &[u8]) -> Result<CertificateDer<'static>, TlsError> {
        // The layout is that of RFC 5280 §4.1.
        let parts = split_sequence(certificate)?;
        let [body, algorithm, _signature] = &parts[..] else { return Err(malformed()) };
        let mut fields = split_sequence(body)?;
        let [_version, _serial_number, _algorithm, issuer, ..] = &mut fields[..] else {
            return Err(malformed());
        };
        issuer.clone_from(&self.subject);
        let body = join_sequence(&fields);
        let signature = self.issuer.key().sign(&body)?;
        let signature =
            yasna::construct_der(|out| out.write_bitvec_bytes(&signature, signature.len() * 8));
        Ok(join_sequence(&[body, algorithm.clone(), signature]).into())
    }
}

/// Returns what all our certificates have in common: a name, a validity and a random serial number.
pub(super) fn base_params(
    common_name: Option<&str>,
    now: OffsetDateTime,
    lifetime: Duration,
    from_1970: bool,
) -> Result<CertificateParams, TlsError> {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::OrganizationName, "jarkeeper");
    if let Some(name) = common_name {
        params.distinguished_name.push(DnType::CommonName, name);
    }
    params.not_before = if from_1970 { OffsetDateTime::UNIX_EPOCH } else { now - BACKDATED };
    params.not_after = now + lifetime;
    params.serial_number = Some(SerialNumber::from_slice(&random::<16>()?));
    Ok(params)
}

/// Why a CA's certificate cannot be used.
#[derive(Debug, thiserror::Error)]
enum UnfitCa {
    #[error(
        "this CA was not made as {0} asks. To have a new one made, which clients must then trust, \
         use another --state-dir, or delete ca.pem and ca-key.pem in this one"
    )]
    Shape(&'static str),
    #[error("not a CA certificate: it needs CA:TRUE, and keyCertSign if it lists usages")]
    NoCa,
    #[error("the CA expired on {0}; replace it")]
    Expired(x509_parser::time::ASN1Time),
}

fn has_key(certificate: &X509Certificate, key: &KeyPair) -> bool {
    *certificate.public_key().subject_public_key.data == *key.der_bytes()
}

/// Checks that a CA is as the settings demand. Its key, names and validity are fixed when it is made,
/// so a setting cannot change them.
fn check_shape(ca: &X509Certificate, scope: &NameScope, shape: &CaShape) -> Result<(), UnfitCa> {
    let is_rsa = matches!(ca.public_key().parsed(), Ok(PublicKey::RSA(_)));
    let has_wrong_key = match shape.key {
        Some(KeyKind::Rsa) => !is_rsa,
        Some(KeyKind::Ecdsa) => is_rsa,
        None => false,
    };
    if has_wrong_key {
        return Err(UnfitCa::Shape("--ca-type"));
    }
    if !shape.domains.is_empty() && *scope != NameScope::only(&shape.domains) {
        return Err(UnfitCa::Shape("--ca-domain"));
    }
    if shape.from_1970 && ca.validity().not_before.timestamp() > 0 {
        return Err(UnfitCa::Shape("--valid-from-1970"));
    }
    Ok(())
}

fn check_can_sign(ca: &X509Certificate) -> Result<(), UnfitCa> {
    let forbids_signing = matches!(ca.key_usage(), Ok(Some(usage)) if !usage.value.key_cert_sign());
    if !ca.is_ca() || forbids_signing {
        return Err(UnfitCa::NoCa);
    }
    if ca.validity().not_after.to_datetime() < OffsetDateTime::now_utc() {
        return Err(UnfitCa::Expired(ca.validity().not_after));
    }
    Ok(())
}

/// Splits a DER SEQUENCE into its fields, each still in DER.
fn split_sequence(der: &[u8]) -> Result<Vec<Vec<u8>>, TlsError> {
    yasna::parse_der(der, |reader| reader.collect_sequence_of(|field| field.read_der()))
        .map_err(|_| malformed())
}

/// Joins fields that are in DER into a SEQUENCE.
fn join_sequence(fields: &[Vec<u8>]) -> Vec<u8> {
    yasna::construct_der(|out| {
        out.write_sequence(|sequence| {
            for field in fields {
                sequence.next().write_der(field);
            }
        });
    })
}

fn malformed() -> TlsError {
    TlsError::Issue("the certificate came out malformed".into())
}
