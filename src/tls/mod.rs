//! TLS on both sides: our CA, the certificates that it issues to clients, and trust in origins.

mod authority;
mod connector;
mod crypto;
mod error;
mod fault;
mod hello;
mod interceptor;
mod leaf;
mod offer;
#[cfg_attr(not(feature = "old-tls"), path = "no_old.rs")]
mod old;
mod pem_file;
mod scope;
mod state;
mod trust;
mod verifier;

pub(crate) use authority::{Authority, CaShape};
pub(crate) use connector::{Alpn, Connector, read_identity, read_identity_as_pem};
pub(crate) use crypto::{fingerprint, secret};
pub(crate) use error::TlsError;
pub(crate) use fault::{CertificateProblem, TlsFault, Untrusted};
pub(crate) use hello::Hello;
pub(crate) use interceptor::Interceptor;
pub(crate) use leaf::{KeyKind, LeafShape};
pub(crate) use offer::describe_offer;
pub(crate) use pem_file::{read_certificates, to_pem};
pub(crate) use scope::Subtree;
pub(crate) use state::{
    CERTIFICATE_FILE, CaSettings, OwnCa, borrow_authority, check_authority, open_authority,
    published_certificates,
};
pub(crate) use trust::{Trust, bundle, certificates_in};
pub(crate) use verifier::CertificatePolicy;
