//! The certificate that we show a client in an origin's name.

use std::sync::OnceLock;

use rcgen::{ExtendedKeyUsagePurpose, IsCa, KeyPair, KeyUsagePurpose, RsaKeySize};
use rustls::pki_types::PrivateKeyDer;
use rustls::server::ClientHello;
use rustls::sign::CertifiedKey;
use rustls::{CipherSuite, NamedGroup, SignatureScheme};
use time::{Duration, OffsetDateTime};

use super::authority::base_params;
use super::{Authority, TlsError, provider};

/// With the backdating, well within the 47 days that strict clients allow.
pub(super) const LIFETIME: Duration = Duration::days(30);
/// RFC 5280's bound. A longer name stands among the alternative names alone.
const MAX_COMMON_NAME: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum KeyKind {
    Ecdsa,
    Rsa,
}

impl KeyKind {
    /// ECDSA, which is far cheaper to sign with, unless the client cannot use it.
    pub(super) fn for_client(hello: &ClientHello) -> Self {
        use CipherSuite as C;
        let usable_suite = |suite: &C| {
            matches!(
                suite,
                C::TLS13_AES_128_GCM_SHA256
                    | C::TLS13_AES_256_GCM_SHA384
                    | C::TLS13_CHACHA20_POLY1305_SHA256
                    | C::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256
                    | C::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384
                    | C::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256
            )
        };
        let ecdsa = hello.cipher_suites().iter().any(usable_suite)
            && hello.signature_schemes().contains(&SignatureScheme::ECDSA_NISTP256_SHA256);
        // In TLS 1.2 the groups also limit the certificate's curve.
        let curve = hello.named_groups().is_none_or(|all| all.contains(&NamedGroup::secp256r1));
        let rsa = [SignatureScheme::RSA_PSS_SHA256, SignatureScheme::RSA_PKCS1_SHA256]
            .iter()
            .any(|scheme| hello.signature_schemes().contains(scheme));
        if ecdsa && (curve || !rsa) { Self::Ecdsa } else { Self::Rsa }
    }
}

/// Issues leaves. It blocks for as long as making a key takes.
pub(super) struct Mint {
    authority: Authority,
    /// Making an RSA key takes a tenth of a second or more, so one serves all leaves.
    rsa_key: OnceLock<Result<KeyPair, rcgen::Error>>,
}

impl Mint {
    pub(super) fn new(authority: Authority) -> Self {
        Self { authority, rsa_key: OnceLock::new() }
    }

    /// `name` is a DNS name or an IP address without brackets.
    pub(super) fn issue(
        &self,
        name: &str,
        kind: KeyKind,
        now: OffsetDateTime,
    ) -> Result<CertifiedKey, TlsError> {
        let mut params =
            base_params((name.len() <= MAX_COMMON_NAME).then_some(name), now, LIFETIME)?;
        params.subject_alt_names = vec![match name.parse() {
            Ok(address) => rcgen::SanType::IpAddress(address),
            Err(_) => rcgen::SanType::DnsName(name.try_into()?),
        }];
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];

        let key = match kind {
            KeyKind::Ecdsa => &KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?,
            KeyKind::Rsa => {
                params.key_usages.push(KeyUsagePurpose::KeyEncipherment);
                let generate =
                    || KeyPair::generate_rsa_for(&rcgen::PKCS_RSA_SHA256, RsaKeySize::_2048);
                self.rsa_key.get_or_init(generate).as_ref().map_err(Clone::clone)?
            }
        };
        let private = PrivateKeyDer::Pkcs8(key.serialize_der().into());
        Ok(CertifiedKey::from_der(self.authority.sign(&params, key)?, private, &provider())?)
    }
}
