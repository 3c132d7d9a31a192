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
use super::scope::{Scope, Subtree};

const LIFETIME: Duration = Duration::days(3650);
/// Allows for clients whose clock is behind.
pub(super) const BACKDATED: Duration = Duration::days(2);

/// What a CA must be like. What is not given is free.
#[derive(Clone, Debug, Default)]
pub(crate) struct CaShape {
    pub key: Option<KeyKind>,
    /// It may sign for these alone.
    pub domains: Vec<Subtree>,
    pub from_1970: bool,
}

pub(crate) struct Authority {
    issuer: Issuer<'static, KeyPair>,
    /// The CA's subject, as encoded in its certificate.
    subject: Vec<u8>,
    /// The CA's certificate first, then any others from its file.
    certificates: Vec<CertificateDer<'static>>,
    is_root: bool,
    pub(super) scope: Scope,
}

impl Authority {
    /// Makes a new CA: its key and then its certificate, in PEM.
    pub(super) fn generate(shape: &CaShape) -> Result<String, TlsError> {
        let now = OffsetDateTime::now_utc();
        let key = shape.key.unwrap_or(KeyKind::Ecdsa).generate()?;
        // Clients look a CA up by name, so no two may share one.
        let name = format!("jarkeeper CA {:08x}", u32::from_be_bytes(random()?));
        let mut params = base_params(Some(&name), now, LIFETIME, shape.from_1970)?;
        params.name_constraints =
            (!shape.domains.is_empty()).then(|| Scope::only(&shape.domains).constraints());
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        Ok(key.serialize_pem() + &params.self_signed(&key)?.pem())
    }

    pub(super) fn load(
        certificate_file: &PemFile,
        key_file: &PemFile,
        shape: &CaShape,
    ) -> Result<Self, TlsError> {
        let key =
            KeyPair::try_from(&key_file.private_key()?).map_err(|_| key_file.unsupported_key())?;
        let mut certificates = certificate_file.certificates()?;
        let invalid = |_| certificate_file.error("not a valid X.509 certificate");
        let parsed = certificates.iter().map(|der| parse_x509_certificate(der).map_err(invalid));
        let parsed = parsed.collect::<Result<Vec<_>, _>>()?;
        let (index, (_, ours)) = (parsed.iter().enumerate())
            .find(|(_, (_, ca))| *ca.public_key().subject_public_key.data == *key.der_bytes())
            .ok_or_else(|| {
                key_file.error(format!("not the key of {}", certificate_file.path.display()))
            })?;
        let scope = Scope::of(ours);
        let checked = check_can_sign(ours).and_then(|()| check_shape(ours, &scope, shape));
        checked.map_err(|problem| certificate_file.error(problem))?;

        let mut params = CertificateParams::default();
        for extension in ours.iter_extensions() {
            if let ParsedExtension::SubjectKeyIdentifier(id) = extension.parsed_extension() {
                params.key_identifier_method = KeyIdMethod::PreSpecified(id.0.into());
            }
        }
        let subject = ours.subject().as_raw().to_vec();
        let is_root = subject == ours.issuer().as_raw();
        certificates[..=index].rotate_right(1);
        Ok(Self { issuer: Issuer::new(params, key), subject, certificates, is_root, scope })
    }

    /// The certificates that clients should trust, in PEM.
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
        let intermediates = if self.is_root { &[][..] } else { &self.certificates };
        Ok([leaf].into_iter().chain(intermediates.iter().cloned()).collect())
    }

    /// Puts the CA's subject in as the issuer, byte for byte, and signs again. rcgen cannot write
    /// every name: it collapses repeated parts such as `DC=corp,DC=example`.
    fn with_exact_issuer(&self, certificate: &[u8]) -> Result<CertificateDer<'static>, TlsError> {
        let mut parts = fields(certificate)?;
        let [body, algorithm, _] = &mut parts[..] else { return Err(malformed()) };
        let mut body = fields(body)?;
        // Version, serial number, signature algorithm, issuer (RFC 5280 §4.1).
        body.get_mut(3).ok_or_else(malformed)?.clone_from(&self.subject);
        let body = sequence(&body);
        let signature = self.issuer.key().sign(&body)?;
        let signature =
            yasna::construct_der(|out| out.write_bitvec_bytes(&signature, signature.len() * 8));
        Ok(sequence(&[body, algorithm.clone(), signature]).into())
    }
}

/// What all our certificates have in common: a name, a validity and a random serial number.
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

#[derive(Debug, thiserror::Error)]
enum Unfit {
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

/// A CA's key, names and validity are fixed when it is made, so a setting cannot change them.
fn check_shape(ca: &X509Certificate, scope: &Scope, shape: &CaShape) -> Result<(), Unfit> {
    let is_rsa = matches!(ca.public_key().parsed(), Ok(PublicKey::RSA(_)));
    let flag = if shape.key.is_some_and(|kind| (kind == KeyKind::Rsa) != is_rsa) {
        "--ca-type"
    } else if !shape.domains.is_empty() && *scope != Scope::only(&shape.domains) {
        "--ca-domain"
    } else if shape.from_1970 && ca.validity().not_before.timestamp() > 0 {
        "--valid-from-1970"
    } else {
        return Ok(());
    };
    Err(Unfit::Shape(flag))
}

fn check_can_sign(ca: &X509Certificate) -> Result<(), Unfit> {
    let forbids_signing = matches!(ca.key_usage(), Ok(Some(usage)) if !usage.value.key_cert_sign());
    if !ca.is_ca() || forbids_signing {
        return Err(Unfit::NoCa);
    }
    if ca.validity().not_after.to_datetime() < OffsetDateTime::now_utc() {
        return Err(Unfit::Expired(ca.validity().not_after));
    }
    Ok(())
}

fn fields(der: &[u8]) -> Result<Vec<Vec<u8>>, TlsError> {
    yasna::parse_der(der, |reader| reader.collect_sequence_of(|field| field.read_der()))
        .map_err(|_| malformed())
}

fn sequence(fields: &[Vec<u8>]) -> Vec<u8> {
    yasna::construct_der(|out| {
        out.write_sequence(|out| fields.iter().for_each(|field| out.next().write_der(field)));
    })
}

fn malformed() -> TlsError {
    TlsError::Issue("the certificate came out malformed".into())
}
