//! The certificate that we show a client in an origin's name.

use std::net::IpAddr;
use std::sync::OnceLock;

use rcgen::{ExtendedKeyUsagePurpose, IsCa, KeyPair, KeyUsagePurpose, RsaKeySize};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::ClientHello;
use rustls::{CipherSuite, NamedGroup, SignatureScheme};
use time::{Duration, OffsetDateTime};

use super::authority::{Authority, base_params};
use super::error::TlsError;

/// How long a leaf is valid. Even with the backdating, it is well within the 47 days that strict
/// clients allow.
pub(super) const LIFETIME: Duration = Duration::days(30);
/// The longest common name that RFC 5280 allows. A longer name is only among the alternative names.
const MAX_COMMON_NAME: usize = 64;

const TLS13_SUITES: [CipherSuite; 3] = [
    CipherSuite::TLS13_AES_128_GCM_SHA256,
    CipherSuite::TLS13_AES_256_GCM_SHA384,
    CipherSuite::TLS13_CHACHA20_POLY1305_SHA256,
];
const TLS12_ECDSA_SUITES: [CipherSuite; 3] = [
    CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
    CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384,
    CipherSuite::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256,
];

/// Allowances for small and old clients.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LeafShape {
    /// True to make leaves valid from 1970, for clients that have no clock.
    pub from_1970: bool,
    /// True to list an IP address as a DNS name too. Old mbedTLS compares it with the DNS names
    /// alone.
    pub ip_as_dns_name: bool,
    /// The most bytes of plain text in a TLS record.
    pub record_size: Option<usize>,
    /// True if OpenSSL serves the clients that rustls cannot.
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

    /// Chooses ECDSA, which is far cheaper to sign with, unless the client cannot use it.
    pub(super) fn for_client(hello: &ClientHello) -> Self {
        let suites = hello.cipher_suites();
        let schemes = hello.signature_schemes();
        let offers_tls13 = TLS13_SUITES.iter().any(|suite| suites.contains(suite));
        let offers_tls12_ecdsa = TLS12_ECDSA_SUITES.iter().any(|suite| suites.contains(suite));
        let takes_ecdsa = (offers_tls13 || offers_tls12_ecdsa)
            && schemes.contains(&SignatureScheme::ECDSA_NISTP256_SHA256);
        if !takes_ecdsa {
            return Self::Rsa;
        }
        // In TLS 1.2 the groups also limit the certificate's curve.
        let takes_our_curve = offers_tls13
            || hello.named_groups().is_none_or(|groups| groups.contains(&NamedGroup::secp256r1));
        let takes_rsa = schemes.contains(&SignatureScheme::RSA_PSS_SHA256)
            || schemes.contains(&SignatureScheme::RSA_PKCS1_SHA256);
        if !takes_our_curve && takes_rsa { Self::Rsa } else { Self::Ecdsa }
    }
}

/// A certificate, followed by any intermediates, and its key.
pub(super) struct Leaf {
    pub chain: Vec<CertificateDer<'static>>,
    pub key: PrivateKeyDer<'static>,
}

/// Issues leaves. It blocks for as long as making a key takes.
pub(super) struct LeafIssuer {
    pub(super) authority: Authority,
    shape: LeafShape,
    /// The one key of all RSA leaves, since making such a key takes a tenth of a second or more.
    rsa_key: OnceLock<Result<KeyPair, rcgen::Error>>,
}

impl LeafIssuer {
    pub(super) fn new(authority: Authority, shape: LeafShape) -> Self {
        Self { authority, shape, rsa_key: OnceLock::new() }
    }

    /// Issues a leaf for `name`, which is a DNS name or an IP address without brackets.
    pub(super) fn issue(
        &self,
        name: &str,
        kind: KeyKind,
        now: OffsetDateTime,
    ) -> Result<Leaf, TlsError> {
        let address: Option<IpAddr> = name.parse().ok();
        // A client may take a common name for a DNS name, and hold it against the CA's constraints.
        let may_be_dns = self.authority.scope.permits_as_dns_name(name);
        let common_name = (may_be_dns && name.len() <= MAX_COMMON_NAME).then_some(name);
        let mut params = base_params(common_name, now, LIFETIME, self.shape.from_1970)?;
        if let Some(address) = address {
            params.subject_alt_names.push(rcgen::SanType::IpAddress(address));
        }
        if address.is_none() || (self.shape.ip_as_dns_name && may_be_dns) {
            params.subject_alt_names.push(rcgen::SanType::DnsName(name.try_into()?));
        }
        // Java and aria2 leave out SNI for a name with no dot.
        if address.is_some_and(|address| address.is_loopback())
            && self.authority.scope.permits_as_dns_name("localhost")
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
