//! Why TLS to an origin failed, in the same terms whichever library found it.

use std::io;

use rustls::{AlertDescription, CertificateError};

/// A failure of TLS to an origin that we can explain to the user.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum TlsFault {
    #[error("untrusted certificate {}", .0.fingerprint)]
    Untrusted(Untrusted),
    /// The origin did not prove that it has the certificate's key.
    #[error("the handshake's signature is wrong")]
    Unproven,
    #[error("the certificate's key is too small")]
    SmallKey,
    /// This arises only with `old_tls`, since only OpenSSL lets an origin choose such a group.
    #[cfg_attr(not(feature = "old-tls"), expect(dead_code, reason = "only old.rs makes it"))]
    #[error("the origin's Diffie-Hellman group is too weak")]
    WeakGroup,
    #[error("the origin wants another client certificate")]
    ClientCertificate,
    /// The origin sent the alert `handshake_failure`. That means a wish to renegotiate only once the
    /// handshake is over, and not before.
    #[error("the origin wants to renegotiate")]
    Renegotiation,
}

/// A certificate that we do not accept.
#[derive(Clone, Debug)]
pub(crate) struct Untrusted {
    pub problem: CertificateProblem,
    pub fingerprint: String,
}

/// Why we do not accept a certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CertificateProblem {
    NotPinned,
    UnknownIssuer,
    WrongName,
    Expired,
    NotYetValid,
    /// The certificate's signature is of a kind that only `old_tls` accepts.
    Weak,
    Other,
}

impl TlsFault {
    /// Finds the fault behind an error of a TLS connection, if there is one that we know.
    pub(crate) fn of(error: &io::Error) -> Option<Self> {
        let cause = error.get_ref()?;
        if let Some(inner) = cause.downcast_ref::<io::Error>() {
            return Self::of(inner);
        }
        match cause.downcast_ref::<rustls::Error>() {
            Some(rustls::Error::InvalidCertificate(CertificateError::Other(other))) => {
                other.0.downcast_ref::<Self>().cloned()
            }
            Some(rustls::Error::InvalidCertificate(CertificateError::BadSignature)) => {
                Some(Self::Unproven)
            }
            Some(rustls::Error::AlertReceived(AlertDescription::HandshakeFailure)) => {
                Some(Self::Renegotiation)
            }
            Some(rustls::Error::AlertReceived(alert)) => Self::of_alert(*alert),
            // On a connection by OpenSSL, the cause is the fault itself.
            _ => cause.downcast_ref::<Self>().cloned(),
        }
    }

    /// Returns the fault that an origin's alert stands for, if the alert is about our client
    /// certificate.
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

impl From<&CertificateError> for CertificateProblem {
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
