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
use super::fault::{Fault, Problem, Untrusted};
use super::leaf::Leaf;
use super::pem_file::PemFile;
use super::verifier::Belief;
use crate::wire::{Stream, Transport};

/// Every suite that encrypts and has the server prove its certificate, the strongest first.
const CIPHERS: &str = "ALL:!aNULL:!eNULL:!PSK:!SRP:+3DES:+RC4:@SECLEVEL=0";
const CIPHERS_WITHOUT_DHE: &str = "ALL:!DHE:!aNULL:!eNULL:!PSK:!SRP:+3DES:+RC4:@SECLEVEL=0";
/// How many hosts with a weak group one connector remembers.
const MAX_WEAK_HOSTS: usize = 1024;
/// No post-quantum group, whose key share makes a hello too large for some devices.
const GROUPS: &str = "X25519:P-256:P-384:P-521";
/// SHA-1 is what a peer means that lists none (RFC 5246 §7.4.1.4.1), as BusyBox does.
const SIGNATURES: &str = "ECDSA+SHA256:ECDSA+SHA384:ECDSA+SHA512:ed25519:RSA-PSS+SHA256:\
    RSA-PSS+SHA384:RSA-PSS+SHA512:rsa_pss_pss_sha256:RSA+SHA256:RSA+SHA384:RSA+SHA512:DSA+SHA256:\
    ECDSA+SHA224:RSA+SHA224:ECDSA+SHA1:RSA+SHA1:DSA+SHA1";
/// OpenSSL reports an alert as its number plus this.
const ALERT_OFFSET: i32 = 1000;
const MAX_RECORD: usize = 16384;

#[derive(Debug)]
pub(super) struct Connector {
    context: SslContext,
    belief: Belief,
    /// The hosts whose Diffie-Hellman group OpenSSL has refused. They are offered no DHE suite again.
    weak_hosts: Mutex<VecDeque<String>>,
}

/// The roots as OpenSSL holds them. All connectors share one copy, which takes about a megabyte.
#[derive(Default)]
pub(super) struct Roots(OnceLock<Vec<X509>>);

pub(super) struct Acceptor {
    context: SslContext,
    record_size: usize,
}

struct OldTls {
    tls: SslStream<Stream>,
    record_size: usize,
}

impl Connector {
    pub(super) fn new(
        roots: &[CertificateDer],
        parsed: &Roots,
        belief: Belief,
        identity: Option<[&Path; 2]>,
    ) -> Result<Self, TlsError> {
        let mut context = context(SslMethod::tls_client())?;
        context.set_options(
            SslOptions::ALLOW_UNSAFE_LEGACY_RENEGOTIATION
                | SslOptions::from_bits_retain(codes::SSL_OP_LEGACY_SERVER_CONNECT),
        );
        offer_post_handshake_auth(&mut context);
        if belief == Belief::Roots {
            let parse = || roots.iter().filter_map(|der| X509::from_der(der).ok()).collect();
            for root in parsed.0.get_or_init(parse) {
                context.cert_store_mut().add_cert(root.clone())?;
            }
            // As for rustls, a root need not be self-signed.
            context.verify_param_mut().set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
        }
        if let Some([certificate, key]) = identity {
            let key_file = PemFile::read(key)?;
            let key = PKey::private_key_from_der(key_file.private_key()?.secret_der());
            let key = key.map_err(|_| key_file.unsupported_key())?;
            let has_key = |der: &CertificateDer| {
                let public = X509::from_der(der).and_then(|parsed| parsed.public_key());
                public.is_ok_and(|public| public.public_eq(&key))
            };
            for (index, der) in
                PemFile::read(certificate)?.chain(&key_file, has_key)?.iter().enumerate()
            {
                match index {
                    0 => context.set_certificate(&*X509::from_der(der)?)?,
                    _ => context.add_extra_chain_cert(X509::from_der(der)?)?,
                }
            }
            context.set_private_key(&key)?;
        }
        Ok(Self { context: context.build(), belief, weak_hosts: Mutex::default() })
    }

    /// Returns the connection, and whether it speaks HTTP/2.
    pub(super) async fn connect(
        &self,
        host: &str,
        protocols: &[&[u8]],
        stream: Stream,
    ) -> io::Result<(Stream, bool)> {
        let mut ssl = Ssl::new(&self.context)?;
        if self.weak_hosts.lock().iter().any(|weak| weak == host) {
            ssl.set_cipher_list(CIPHERS_WITHOUT_DHE)?;
        }
        ssl.param_mut().set_hostflags(
            X509CheckFlags::NO_PARTIAL_WILDCARDS | X509CheckFlags::NEVER_CHECK_SUBJECT,
        );
        match host.parse::<IpAddr>() {
            Ok(address) => ssl.param_mut().set_ip(address)?,
            Err(_) => ssl.set_hostname(host).and_then(|()| ssl.param_mut().set_host(host))?,
        }
        let names = protocols.iter().map(|name| [&[name.len() as u8], *name].concat());
        ssl.set_alpn_protos(&names.collect::<Vec<_>>().concat())?;
        // It is asked again at each renegotiation.
        let refusal = Arc::new(OnceLock::new());
        let belief = self.belief.clone();
        let noted = refusal.clone();
        ssl.set_verify_callback(SslVerifyMode::PEER, move |is_valid, chain| {
            judge(&belief, is_valid, chain).map_err(|untrusted| noted.set(untrusted)).is_ok()
        });

        let mut tls = SslStream::new(ssl, stream)?;
        if let Err(error) = Pin::new(&mut tls).connect().await {
            if let Some(untrusted) = refusal.get() {
                return Err(io::Error::other(Fault::Untrusted(untrusted.clone())));
            }
            if ["dh key too small", "bad dh value"].contains(&reason_for(&error).as_str()) {
                let mut weak_hosts = self.weak_hosts.lock();
                weak_hosts.push_front(host.into());
                weak_hosts.truncate(MAX_WEAK_HOSTS);
                return Err(io::Error::other(Fault::WeakGroup));
            }
            return Err(explain(&error));
        }
        let is_http2 = tls.ssl().selected_alpn_protocol() == Some(b"h2");
        Ok((Stream::new(OldTls { tls, record_size: MAX_RECORD }), is_http2))
    }
}

impl Acceptor {
    pub(super) fn new(record_size: Option<usize>) -> Result<Self, TlsError> {
        let mut context = context(SslMethod::tls_server())?;
        context.set_options(SslOptions::NO_RENEGOTIATION);
        context.set_tmp_dh(&*Dh::get_2048_256()?)?;
        context.set_alpn_select_callback(|_, offered| {
            ssl::select_next_proto(b"\x08http/1.1\x08http/1.0\x02h2", offered)
                .ok_or(AlpnError::NOACK)
        });
        Ok(Self { context: context.build(), record_size: record_size.unwrap_or(MAX_RECORD) })
    }

    /// The client picks among `leaves` by its cipher suites. Returns what ALPN chose too.
    pub(super) async fn accept(
        &self,
        leaves: &[&Leaf],
        stream: Stream,
    ) -> io::Result<(Stream, Option<Vec<u8>>)> {
        let mut ssl = Ssl::new(&self.context)?;
        for Leaf { chain, key } in leaves {
            for (index, der) in chain.iter().enumerate() {
                match index {
                    0 => ssl.set_certificate(&*X509::from_der(der)?)?,
                    _ => ssl.add_chain_cert(X509::from_der(der)?)?,
                }
            }
            ssl.set_private_key(&*PKey::private_key_from_der(key.secret_der())?)?;
        }
        let mut tls = SslStream::new(ssl, stream)?;
        Pin::new(&mut tls).accept().await.map_err(|error| match alert_in(&error) {
            Some(alert) => io::Error::other(rustls::Error::AlertReceived(alert)),
            None if error.ssl_error().is_none() => io::ErrorKind::UnexpectedEof.into(),
            None => io::Error::other(TlsError::Handshake(reason_for(&error))),
        })?;
        let protocol = tls.ssl().selected_alpn_protocol().map(Vec::from);
        Ok((Stream::new(OldTls { tls, record_size: self.record_size }), protocol))
    }
}

fn context(method: SslMethod) -> Result<SslContextBuilder, ErrorStack> {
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

/// Without this, Apache answers 403 over TLS 1.3 for a path that wants a client certificate.
#[expect(unsafe_code, reason = "the openssl crate has no wrapper for this one call")]
fn offer_post_handshake_auth(context: &mut SslContextBuilder) {
    // SAFETY: the pointer is that of a live context, which nothing else uses yet. The call sets a flag.
    unsafe { codes::SSL_CTX_set_post_handshake_auth(context.as_ptr(), 1) }
}

/// `is_valid` is OpenSSL's verdict, by the roots, on one certificate of the chain.
fn judge(belief: &Belief, is_valid: bool, state: &X509StoreContextRef) -> Result<(), Untrusted> {
    let leaf = state.chain().and_then(|chain| chain.get(0)?.to_der().ok());
    let fingerprint = leaf.map(|der| fingerprint(&der)).unwrap_or_default();
    let problem = match belief {
        Belief::Pinned(pins) if !pins.contains(&fingerprint) => Problem::NotPinned,
        Belief::Roots if !is_valid => match state.error().as_raw() {
            codes::X509_V_ERR_CERT_HAS_EXPIRED => Problem::Expired,
            codes::X509_V_ERR_CERT_NOT_YET_VALID => Problem::NotYetValid,
            codes::X509_V_ERR_HOSTNAME_MISMATCH | codes::X509_V_ERR_IP_ADDRESS_MISMATCH => {
                Problem::WrongName
            }
            codes::X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT
            | codes::X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY
            | codes::X509_V_ERR_UNABLE_TO_VERIFY_LEAF_SIGNATURE
            | codes::X509_V_ERR_CERT_SIGNATURE_FAILURE
            | codes::X509_V_ERR_DEPTH_ZERO_SELF_SIGNED_CERT
            | codes::X509_V_ERR_SELF_SIGNED_CERT_IN_CHAIN => Problem::UnknownIssuer,
            _ => Problem::Other,
        },
        _ => return Ok(()),
    };
    Err(Untrusted { problem, fingerprint })
}

fn alert_in(error: &ssl::Error) -> Option<rustls::AlertDescription> {
    let mut errors = error.ssl_error()?.errors().iter();
    errors.find_map(|error| u8::try_from(error.reason_code() - ALERT_OFFSET).ok().map(Into::into))
}

/// OpenSSL's own text names its source files.
fn reason_for(error: &ssl::Error) -> String {
    let reason = error.ssl_error().and_then(|stack| stack.errors().last()?.reason());
    reason.map_or_else(|| error.to_string(), Into::into)
}

fn explain(error: &ssl::Error) -> io::Error {
    match (alert_in(error).and_then(Fault::of_alert), reason_for(error)) {
        (Some(fault), _) => io::Error::other(fault),
        (None, reason) if reason == "bad signature" => io::Error::other(Fault::Unproven),
        (None, reason) => io::Error::other(reason),
    }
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
            error.get_ref().and_then(|cause| cause.downcast_ref()).map(explain).unwrap_or(error)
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
