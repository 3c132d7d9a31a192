//! Old TLS, from OpenSSL: versions 1.0 and 1.1, CBC, RSA key exchange, small keys and renegotiation.
//! Only `old_tls` and `--old-tls-clients` lead here.

use std::collections::VecDeque;
use std::io;
use std::net::IpAddr;
use std::path::Path;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use openssl::dh::Dh;
use openssl::error::ErrorStack;
use openssl::pkey::PKey;
use openssl::provider::Provider;
use openssl::ssl::{
    self, AlpnError, Ssl, SslContext, SslContextBuilder, SslMethod, SslMode, SslOptions,
    SslVerifyMode, SslVersion,
};
use openssl::x509::verify::{X509CheckFlags, X509VerifyFlags};
use openssl::x509::{X509, X509StoreContextRef};
use openssl_sys as codes;
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_openssl::SslStream;

use super::crypto::fingerprint;
use super::error::TlsError;
use super::fault::{CertificateProblem, TlsFault, Untrusted};
use super::leaf::Leaf;
use super::pem_file::PemFile;
use super::verifier::CertificatePolicy;
use crate::wire::{HttpVersion, Stream, Transport};

/// Every suite that encrypts and has the server prove its certificate, the strongest first.
const CIPHERS: &str = "ALL:!aNULL:!eNULL:!PSK:!SRP:+3DES:+RC4:@SECLEVEL=0";
/// The suites for a host whose Diffie-Hellman group is too weak.
const CIPHERS_WITHOUT_DHE: &str = "ALL:!DHE:!aNULL:!eNULL:!PSK:!SRP:+3DES:+RC4:@SECLEVEL=0";
/// How many hosts with a weak group one connector remembers.
const MAX_WEAK_HOSTS: usize = 1024;
/// The groups for key exchange. None is post-quantum, since such a key share makes the hello too
/// large for some devices.
const GROUPS: &str = "X25519:P-256:P-384:P-521";
/// The signature algorithms. SHA-1 is among them, since a peer that lists none means SHA-1
/// (RFC 5246 §7.4.1.4.1), as BusyBox does.
const SIGNATURES: &str = "ECDSA+SHA256:ECDSA+SHA384:ECDSA+SHA512:ed25519:RSA-PSS+SHA256:\
    RSA-PSS+SHA384:RSA-PSS+SHA512:rsa_pss_pss_sha256:RSA+SHA256:RSA+SHA384:RSA+SHA512:DSA+SHA256:\
    ECDSA+SHA224:RSA+SHA224:ECDSA+SHA1:RSA+SHA1:DSA+SHA1";
/// OpenSSL reports an alert as its number plus this.
const ALERT_OFFSET: i32 = 1000;
/// The most bytes of plain text that TLS allows in one record.
const MAX_RECORD: usize = 16384;

/// The client side of old TLS.
#[derive(Debug)]
pub(super) struct Connector {
    context: SslContext,
    certificate_policy: CertificatePolicy,
    /// The hosts whose Diffie-Hellman group OpenSSL has refused. They are offered no DHE suite again.
    weak_hosts: Mutex<VecDeque<String>>,
}

/// The roots as OpenSSL holds them. All connectors share one copy, which takes about a megabyte.
#[derive(Default)]
pub(super) struct Roots(OnceLock<Vec<X509>>);

/// The server side of old TLS.
pub(super) struct Acceptor {
    context: SslContext,
    record_size: usize,
}

/// A connection over OpenSSL, which writes at most `record_size` bytes in one record.
struct OldTls {
    tls: SslStream<Stream>,
    record_size: usize,
}

impl Connector {
    /// Makes a connector that trusts `roots`, if `certificate_policy` goes by roots. `parsed` caches OpenSSL's
    /// form of them. `identity` is the files of a client certificate and its key.
    pub(super) fn new(
        roots: &[CertificateDer],
        parsed: &Roots,
        certificate_policy: CertificatePolicy,
        identity: Option<[&Path; 2]>,
    ) -> Result<Self, TlsError> {
        let mut context = base_context(SslMethod::tls_client())?;
        context.set_options(
            SslOptions::ALLOW_UNSAFE_LEGACY_RENEGOTIATION
                | SslOptions::from_bits_retain(codes::SSL_OP_LEGACY_SERVER_CONNECT),
        );
        offer_post_handshake_auth(&mut context);
        if certificate_policy == CertificatePolicy::Roots {
            for root in parsed.get_or_parse(roots) {
                context.cert_store_mut().add_cert(root.clone())?;
            }
            // As for rustls, a root need not be self-signed.
            context.verify_param_mut().set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
        }
        if let Some(files) = identity {
            set_client_certificate(&mut context, files)?;
        }
        Ok(Self { context: context.build(), certificate_policy, weak_hosts: Mutex::default() })
    }

    /// Does the handshake with `host`. Returns the connection, and true if ALPN chose HTTP/2.
    pub(super) async fn connect(
        &self,
        host: &str,
        protocols: &[&[u8]],
        stream: Stream,
    ) -> io::Result<(Stream, HttpVersion)> {
        let mut ssl = self.session_for(host, protocols)?;
        // The callback can only say yes or no, so it leaves its reason here. OpenSSL calls it again
        // at each renegotiation.
        let refusal = Arc::new(OnceLock::new());
        let callback_refusal = refusal.clone();
        let certificate_policy = self.certificate_policy.clone();
        ssl.set_verify_callback(SslVerifyMode::PEER, move |is_valid, chain| {
            let Err(untrusted) = check_certificate(&certificate_policy, is_valid, chain) else {
                return true;
            };
            callback_refusal.set(untrusted).ok();
            false
        });

        let mut tls = SslStream::new(ssl, stream)?;
        if let Err(error) = Pin::new(&mut tls).connect().await {
            if let Some(untrusted) = refusal.get() {
                return Err(io::Error::other(TlsFault::Untrusted(untrusted.clone())));
            }
            if ["dh key too small", "bad dh value"].contains(&reason_for(&error).as_str()) {
                self.remember_weak_host(host);
                return Err(io::Error::other(TlsFault::WeakGroup));
            }
            return Err(explain(&error));
        }
        let version = HttpVersion::of_alpn(tls.ssl().selected_alpn_protocol().unwrap_or_default());
        Ok((Stream::new(OldTls { tls, record_size: MAX_RECORD }), version))
    }

    /// Sets up one connection: its cipher suites, the name that the origin must prove, and ALPN.
    fn session_for(&self, host: &str, protocols: &[&[u8]]) -> Result<Ssl, ErrorStack> {
        let mut ssl = Ssl::new(&self.context)?;
        if self.weak_hosts.lock().iter().any(|weak| weak == host) {
            ssl.set_cipher_list(CIPHERS_WITHOUT_DHE)?;
        }
        ssl.param_mut().set_hostflags(
            X509CheckFlags::NO_PARTIAL_WILDCARDS | X509CheckFlags::NEVER_CHECK_SUBJECT,
        );
        if let Ok(address) = host.parse::<IpAddr>() {
            ssl.param_mut().set_ip(address)?;
        } else {
            // The first call sets SNI, and the second the name to verify.
            ssl.set_hostname(host)?;
            ssl.param_mut().set_host(host)?;
        }
        // In ALPN's wire format, each name follows one byte with its length.
        let mut alpn = Vec::new();
        for name in protocols {
            alpn.push(name.len() as u8);
            alpn.extend_from_slice(name);
        }
        ssl.set_alpn_protos(&alpn)?;
        Ok(ssl)
    }

    fn remember_weak_host(&self, host: &str) {
        tracing::debug!(%host, "the origin's Diffie-Hellman group is weak, so DHE is not offered again");
        let mut weak_hosts = self.weak_hosts.lock();
        weak_hosts.push_front(host.into());
        weak_hosts.truncate(MAX_WEAK_HOSTS);
    }
}

impl Roots {
    /// Returns the roots that OpenSSL can read. Only the first call parses them.
    fn get_or_parse(&self, roots: &[CertificateDer]) -> &[X509] {
        self.0.get_or_init(|| roots.iter().filter_map(|der| X509::from_der(der).ok()).collect())
    }
}

impl Acceptor {
    pub(super) fn new(record_size: Option<usize>) -> Result<Self, TlsError> {
        let mut context = base_context(SslMethod::tls_server())?;
        context.set_options(SslOptions::NO_RENEGOTIATION);
        context.set_tmp_dh(&*Dh::get_2048_256()?)?;
        context.set_alpn_select_callback(|_, offered| {
            ssl::select_next_proto(b"\x08http/1.1\x08http/1.0\x02h2", offered)
                .ok_or(AlpnError::NOACK)
        });
        Ok(Self { context: context.build(), record_size: record_size.unwrap_or(MAX_RECORD) })
    }

    /// Does the handshake with a client, whose cipher suites pick one of `leaves`. Returns the
    /// connection, and the protocol that ALPN chose.
    pub(super) async fn accept(
        &self,
        leaves: &[&Leaf],
        stream: Stream,
    ) -> io::Result<(Stream, Option<Vec<u8>>)> {
        let mut ssl = Ssl::new(&self.context)?;
        for Leaf { chain, key } in leaves {
            for (index, der) in chain.iter().enumerate() {
                let certificate = X509::from_der(der)?;
                if index == 0 {
                    ssl.set_certificate(&certificate)?;
                } else {
                    ssl.add_chain_cert(certificate)?;
                }
            }
            ssl.set_private_key(&*PKey::private_key_from_der(key.secret_der())?)?;
        }
        let mut tls = SslStream::new(ssl, stream)?;
        Pin::new(&mut tls).accept().await.map_err(|error| explain_client_failure(&error))?;
        let protocol = tls.ssl().selected_alpn_protocol().map(Vec::from);
        Ok((Stream::new(OldTls { tls, record_size: self.record_size }), protocol))
    }
}

fn set_client_certificate(
    context: &mut SslContextBuilder,
    [certificate_path, key_path]: [&Path; 2],
) -> Result<(), TlsError> {
    let key_file = PemFile::read(key_path)?;
    let key = PKey::private_key_from_der(key_file.private_key()?.secret_der())
        .map_err(|_| key_file.unsupported_key())?;
    let chain = PemFile::read(certificate_path)?.chain(&key_file, |der| {
        let public = X509::from_der(der).and_then(|certificate| certificate.public_key());
        public.is_ok_and(|public| public.public_eq(&key))
    })?;
    for (index, der) in chain.iter().enumerate() {
        let certificate = X509::from_der(der)?;
        if index == 0 {
            context.set_certificate(&certificate)?;
        } else {
            context.add_extra_chain_cert(certificate)?;
        }
    }
    context.set_private_key(&key)?;
    Ok(())
}

/// Returns the settings that the client side and the server side share.
fn base_context(method: SslMethod) -> Result<SslContextBuilder, ErrorStack> {
    // RC4 is in this provider, which is built in.
    static LEGACY: OnceLock<Option<Provider>> = OnceLock::new();
    LEGACY.get_or_init(|| Provider::try_load(None, "legacy", true).ok());

    let mut context = SslContextBuilder::new(method)?;
    context.set_security_level(0);
    context.set_min_proto_version(Some(SslVersion::TLS1))?;
    context.set_cipher_list(CIPHERS)?;
    context.set_groups_list(GROUPS)?;
    context.set_sigalgs_list(SIGNATURES)?;
    // As in curl, the empty records that protect CBC in TLS 1.0 stay.
    let workarounds = SslOptions::ALL - SslOptions::DONT_INSERT_EMPTY_FRAGMENTS;
    context.set_options(workarounds | SslOptions::IGNORE_UNEXPECTED_EOF);
    context.set_mode(
        SslMode::ACCEPT_MOVING_WRITE_BUFFER
            | SslMode::ENABLE_PARTIAL_WRITE
            | SslMode::RELEASE_BUFFERS,
    );
    Ok(context)
}

/// Lets an origin ask for a client certificate after the handshake.
///
/// Without this, Apache responds with 403 over TLS 1.3 for a path that wants a client certificate.
#[expect(unsafe_code, reason = "the openssl crate has no wrapper for this one call")]
fn offer_post_handshake_auth(context: &mut SslContextBuilder) {
    // SAFETY: the pointer is that of a live context, which nothing else uses yet. The call sets a
    // flag.
    unsafe { codes::SSL_CTX_set_post_handshake_auth(context.as_ptr(), 1) }
}

/// Decides whether to accept one certificate of the origin's chain. `is_valid` is OpenSSL's own
/// verdict on that certificate, by the roots.
fn check_certificate(
    certificate_policy: &CertificatePolicy,
    is_valid: bool,
    state: &X509StoreContextRef,
) -> Result<(), Untrusted> {
    let leaf = state.chain().and_then(|chain| chain.get(0)?.to_der().ok());
    let fingerprint = leaf.map(|der| fingerprint(&der)).unwrap_or_default();
    let problem = match certificate_policy {
        CertificatePolicy::Pinned(pins) if !pins.contains(&fingerprint) => {
            CertificateProblem::NotPinned
        }
        CertificatePolicy::Roots if !is_valid => match state.error().as_raw() {
            codes::X509_V_ERR_CERT_HAS_EXPIRED => CertificateProblem::Expired,
            codes::X509_V_ERR_CERT_NOT_YET_VALID => CertificateProblem::NotYetValid,
            codes::X509_V_ERR_HOSTNAME_MISMATCH | codes::X509_V_ERR_IP_ADDRESS_MISMATCH => {
                CertificateProblem::WrongName
            }
            codes::X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT
            | codes::X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY
            | codes::X509_V_ERR_UNABLE_TO_VERIFY_LEAF_SIGNATURE
            | codes::X509_V_ERR_CERT_SIGNATURE_FAILURE
            | codes::X509_V_ERR_DEPTH_ZERO_SELF_SIGNED_CERT
            | codes::X509_V_ERR_SELF_SIGNED_CERT_IN_CHAIN => CertificateProblem::UnknownIssuer,
            _ => CertificateProblem::Other,
        },
        _ => return Ok(()),
    };
    Err(Untrusted { problem, fingerprint })
}

/// Returns the alert that the peer sent, if that is what caused `error`.
fn alert_in(error: &ssl::Error) -> Option<rustls::AlertDescription> {
    let mut errors = error.ssl_error()?.errors().iter();
    errors.find_map(|error| u8::try_from(error.reason_code() - ALERT_OFFSET).ok().map(Into::into))
}

/// Returns the bare reason for `error`. OpenSSL's full text also names its source files.
fn reason_for(error: &ssl::Error) -> String {
    let reason = error.ssl_error().and_then(|stack| stack.errors().last()?.reason());
    reason.map_or_else(|| error.to_string(), Into::into)
}

/// Converts an error on a connection to an origin, as a [`TlsFault`] where one fits.
fn explain(error: &ssl::Error) -> io::Error {
    if let Some(fault) = alert_in(error).and_then(TlsFault::of_alert) {
        return io::Error::other(fault);
    }
    let reason = reason_for(error);
    if reason == "bad signature" {
        return io::Error::other(TlsFault::Unproven);
    }
    io::Error::other(reason)
}

/// Converts an error in a handshake with a client. An alert or a hang-up comes out as it does from
/// rustls.
fn explain_client_failure(error: &ssl::Error) -> io::Error {
    if let Some(alert) = alert_in(error) {
        return io::Error::other(rustls::Error::AlertReceived(alert));
    }
    if error.ssl_error().is_none() {
        return io::ErrorKind::UnexpectedEof.into();
    }
    io::Error::other(TlsError::Handshake(reason_for(error)))
}

impl From<ErrorStack> for TlsError {
    fn from(error: ErrorStack) -> Self {
        Self::Setup(reason_for(&error.into()))
    }
}

impl Transport for OldTls {
    fn carrier(&self) -> Option<&Stream> {
        Some(self.tls.get_ref())
    }
}

impl AsyncRead for OldTls {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tls).poll_read(cx, buffer).map_err(|error| {
            match error.get_ref().and_then(|cause| cause.downcast_ref::<ssl::Error>()) {
                Some(ssl_error) => explain(ssl_error),
                None => error,
            }
        })
    }
}

impl AsyncWrite for OldTls {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let record = &bytes[..bytes.len().min(self.record_size)];
        Pin::new(&mut self.tls).poll_write(cx, record)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tls).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tls).poll_shutdown(cx)
    }
}
