//! The certificate that we show a client in an origin's name.

use std::hash::Hash;
use std::sync::OnceLock;

use rcgen::{ExtendedKeyUsagePurpose, IsCa, KeyPair, KeyUsagePurpose, RsaKeySize};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::ClientHello;
use rustls::{CipherSuite, NamedGroup, SignatureScheme};
use time::{Duration, OffsetDateTime};

use super::authority::{Authority, base_params};
use super::error::TlsError;

/// With the backdating, well within the 47 days that strict clients allow.
pub(super) const LIFETIME: Duration = Duration::days(30);
/// RFC 5280's bound. A longer name stands among the alternative names alone.
const MAX_COMMON_NAME: usize = 64;

/// Allowances for small and old clients.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LeafShape {
    pub from_1970: bool,
    /// Old mbedTLS compares an address with the DNS names alone.
    pub ip_as_dns_name: bool,
    /// The most bytes of plain text in a TLS record.
    pub record_size: Option<usize>,
    /// Whether OpenSSL serves those that rustls cannot.
    pub old_tls: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum KeyKind {
    Ecdsa,
    Rsa,
}

impl KeyKind {
    pub(super) fn generate(self) -> Result<KeyPair, rcgen::Error> {
        match self {
            Self::Ecdsa => KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256),
            Self::Rsa => KeyPair::generate_rsa_for(&rcgen::PKCS_RSA_SHA256, RsaKeySize::_2048),
        }
    }

    /// ECDSA, which is far cheaper to sign with, unless the client cannot use it.
    pub(super) fn for_client(hello: &ClientHello) -> Self {
        use CipherSuite as C;
        let offers = |suites: [C; 3]| suites.iter().any(|one| hello.cipher_suites().contains(one));
        let tls13 = offers([
            C::TLS13_AES_128_GCM_SHA256,
            C::TLS13_AES_256_GCM_SHA384,
            C::TLS13_CHACHA20_POLY1305_SHA256,
        ]);
        let tls12 = offers([
            C::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
            C::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
            C::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
        ]);
        let ecdsa = (tls13 || tls12)
            && hello.signature_schemes().contains(&SignatureScheme::ECDSA_NISTP256_SHA256);
        // In TLS 1.2 the groups also limit the certificate's curve.
        let curve =
            tls13 || hello.named_groups().is_none_or(|all| all.contains(&NamedGroup::secp256r1));
        let rsa = [SignatureScheme::RSA_PSS_SHA256, SignatureScheme::RSA_PKCS1_SHA256]
            .iter()
            .any(|scheme| hello.signature_schemes().contains(scheme));
        if ecdsa && (curve || !rsa) { Self::Ecdsa } else { Self::Rsa }
    }
}

pub(super) struct Leaf {
    pub chain: Vec<CertificateDer<'static>>,
    pub key: PrivateKeyDer<'static>,
}

/// Issues leaves. It blocks for as long as making a key takes.
pub(super) struct Mint {
    pub(super) authority: Authority,
    shape: LeafShape,
    /// Making an RSA key takes a tenth of a second or more, so one serves all leaves.
    rsa_key: OnceLock<Result<KeyPair, rcgen::Error>>,
}

impl Mint {
    pub(super) fn new(authority: Authority, shape: LeafShape) -> Self {
        Self { authority, shape, rsa_key: OnceLock::new() }
    }

    /// `name` is a DNS name or an IP address without brackets.
    pub(super) fn issue(
        &self,
        name: &str,
        kind: KeyKind,
        now: OffsetDateTime,
    ) -> Result<Leaf, TlsError> {
        // A client may take a common name for a DNS name, and hold it against the CA's constraints.
        let address = name.parse().ok();
        let may_be_dns = self.authority.scope.permits_name(name);
        let common_name = (may_be_dns && name.len() <= MAX_COMMON_NAME).then_some(name);
        let mut params = base_params(common_name, now, LIFETIME, self.shape.from_1970)?;
        params.subject_alt_names.extend(address.map(rcgen::SanType::IpAddress));
        if address.is_none() || (self.shape.ip_as_dns_name && may_be_dns) {
            params.subject_alt_names.push(rcgen::SanType::DnsName(name.try_into()?));
        }
        // Java and aria2 leave out SNI for a name with no dot.
        if address.is_some_and(|address: std::net::IpAddr| address.is_loopback())
            && self.authority.scope.permits_name("localhost")
        {
            params.subject_alt_names.push(rcgen::SanType::DnsName("localhost".try_into()?));
        }
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];

        let key = match kind {
            KeyKind::Ecdsa => &kind.generate()?,
            KeyKind::Rsa => {
                params.key_usages.push(KeyUsagePurpose::KeyEncipherment);
                self.rsa_key.get_or_init(|| kind.generate()).as_ref().map_err(Clone::clone)?
            }
        };
        let private = PrivateKeyDer::Pkcs8(key.serialize_der().into());
        Ok(Leaf { chain: self.authority.sign(&params, key)?, key: private })
    }
}
