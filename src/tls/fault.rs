//! Why TLS to an origin failed, in the same terms whichever library found it.

use std::io;

use rustls::{AlertDescription, CertificateError};

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("untrusted certificate {}", .0.fingerprint)]
    Untrusted(Untrusted),
    #[error("the handshake's signature is wrong")]
    Unproven,
    #[error("the certificate's key is too small")]
    SmallKey,
    /// Only OpenSSL, which `old_tls` uses, offers such groups at all.
    #[cfg_attr(not(feature = "old-tls"), expect(dead_code))]
    #[error("the origin's Diffie-Hellman group is too weak")]
    WeakGroup,
    #[error("the origin wants another client certificate")]
    ClientCertificate,
    /// This is what that alert means once the handshake is over, and not before.
    #[error("the origin wants to renegotiate")]
    Renegotiation,
}

/// A certificate that we do not believe.
#[derive(Clone, Debug)]
pub(crate) struct Untrusted {
    pub problem: Problem,
    pub fingerprint: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Problem {
    NotPinned,
    UnknownIssuer,
    WrongName,
    Expired,
    NotYetValid,
    /// Its signature is of a kind that only `old_tls` accepts.
    Weak,
    Other,
}

impl Fault {
    pub(crate) fn of(error: &io::Error) -> Option<Self> {
        let cause = error.get_ref()?;
        if let Some(inner) = cause.downcast_ref() {
            return Self::of(inner);
        }
        match cause.downcast_ref() {
            Some(rustls::Error::InvalidCertificate(CertificateError::Other(other))) => {
                other.0.downcast_ref().cloned()
            }
            Some(rustls::Error::InvalidCertificate(CertificateError::BadSignature)) => {
                Some(Self::Unproven)
            }
            Some(rustls::Error::AlertReceived(AlertDescription::HandshakeFailure)) => {
                Some(Self::Renegotiation)
            }
            Some(rustls::Error::AlertReceived(alert)) => Self::of_alert(*alert),
            _ => cause.downcast_ref().cloned(),
        }
    }

    pub(super) fn of_alert(alert: AlertDescription) -> Option<Self> {
        use AlertDescription as A;
        let is_about_ours = matches!(
            alert,
            A::CertificateRequired
                | A::BadCertificate
                | A::CertificateExpired
                | A::CertificateUnknown
                | A::UnknownCA
        );
        is_about_ours.then_some(Self::ClientCertificate)
    }
}

impl From<&CertificateError> for Problem {
    fn from(error: &CertificateError) -> Self {
        use CertificateError as E;
        match error {
            E::UnknownIssuer | E::BadSignature => Self::UnknownIssuer,
            E::NotValidForName | E::NotValidForNameContext { .. } => Self::WrongName,
            E::Expired | E::ExpiredContext { .. } => Self::Expired,
            E::NotValidYet | E::NotValidYetContext { .. } => Self::NotYetValid,
            E::UnsupportedSignatureAlgorithmContext { .. }
            | E::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => Self::Weak,
            _ => Self::Other,
        }
    }
}
