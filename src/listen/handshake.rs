//! A client's TLS handshake, with a certificate from our CA.

use std::io;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustls::sign::SingleCertAndKey;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::cookie::Host;
use crate::observe::{Observers, Topic};
use crate::system::reloadable::Reloadable;
use crate::tls::{Hello, Interceptor, TlsError, describe_offer};
use crate::wire::{HttpVersion, Stream};

/// The ports of other protocols over TLS: SMTP, LDAP, DNS, FTP, IMAP, POP3, SIP, XMPP, AMQP, syslog,
/// IRC and MQTT. Their clients seldom use ALPN, and often trust only their server's CA.
const OTHER_TLS_PORTS: [u16; 12] =
    [465, 636, 853, 990, 993, 995, 5061, 5223, 5671, 6514, 6697, 8883];
/// A client that leaves this soon after the handshake has checked the certificate late, as wget does.
const LATE_REJECTION_WINDOW: Duration = Duration::from_millis(250);
/// The first byte that a TLS client sends.
const HANDSHAKE_RECORD: u8 = 0x16;

/// How a client's TLS handshake ended.
pub(super) enum Handshake {
    Done {
        /// The decrypted connection.
        stream: Stream,
        /// The name on the certificate that we presented.
        name: Host,
        /// The version of HTTP, if ALPN settled one.
        version: Option<HttpVersion>,
    },
    /// We chose not to intercept. Nothing has been consumed, so the connection can be relayed.
    Declined(Stream),
    /// The handshake failed. The cause has been logged.
    Failed { cause: String },
    /// The client closed the connection without sending a byte.
    PortCheck,
}

/// Our side of TLS with clients, both in tunnels and on our own ports.
pub(super) struct TlsServer {
    pub interceptor: Interceptor,
    /// The user's certificate for our own ports.
    pub identity: Arc<Reloadable<Option<Arc<SingleCertAndKey>>>>,
    /// Where clients can read the CA's certificate.
    pub ca_file: PathBuf,
    pub handshake_timeout: Duration,
    pub observers: Arc<Observers>,
}

impl TlsServer {
    /// Does the handshake with a client that wants to reach `host`.
    ///
    /// `choose_name` gets the name in SNI, or `host` if there is none. It returns the name to put on
    /// our certificate, or `None` to decline.
    pub(super) async fn accept(
        &self,
        client: IpAddr,
        host: &Host,
        stream: Stream,
        choose_name: impl FnOnce(Host, &Hello) -> Option<Host>,
    ) -> Handshake {
        let mut hello_bytes = Vec::new();
        let handshake = Box::pin(self.handshake(host, stream, choose_name, &mut hello_bytes));
        match self.in_time(handshake).await {
            Ok(handshake) => handshake,
            Err(error) if hello_bytes.is_empty() && error.kind() != io::ErrorKind::TimedOut => {
                Handshake::PortCheck
            }
            Err(error) => {
                Handshake::Failed { cause: self.report(client, host, &error, &hello_bytes) }
            }
        }
    }

    /// Opens a connection to one of our own ports, and decrypts it if the client starts with TLS.
    ///
    /// Returns `None` if no byte comes within `first_byte_timeout`, or if the handshake fails.
    pub(super) async fn open_own(
        &self,
        tcp: TcpStream,
        first_byte_timeout: Duration,
    ) -> Option<Stream> {
        let client = tcp.peer_addr().ok()?.ip().to_canonical();
        let local = tcp.local_addr().ok()?.ip().to_canonical();
        let mut stream = Stream::new(tcp);
        let Ok(Ok(_)) = timeout(first_byte_timeout, stream.look_ahead()).await else { return None };
        if stream.ahead().first() != Some(&HANDSHAKE_RECORD) {
            return Some(stream);
        }
        let hello_bytes = stream.ahead().to_vec();
        let identity = (*self.identity.get()).clone();
        let handshake = Box::pin(self.interceptor.accept_own(identity, local, stream));
        match self.in_time(handshake).await {
            Ok(decrypted) => Some(decrypted),
            Err(error) => {
                self.report(client, &local.into(), &error, &hello_bytes);
                None
            }
        }
    }

    async fn in_time<T>(&self, handshake: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        match timeout(self.handshake_timeout, handshake).await {
            Ok(result) => result,
            Err(_elapsed) => Err(io::ErrorKind::TimedOut.into()),
        }
    }

    /// Does the work of `accept`. It copies the ClientHello to `hello_bytes`, to explain a failure.
    async fn handshake(
        &self,
        host: &Host,
        mut stream: Stream,
        choose_name: impl FnOnce(Host, &Hello) -> Option<Host>,
        hello_bytes: &mut Vec<u8>,
    ) -> io::Result<Handshake> {
        let hello = Hello::read(&mut stream).await;
        hello_bytes.extend_from_slice(stream.ahead());
        let hello = hello?;
        let sni_name = hello.server_name.as_ref().and_then(|name| name.parse().ok());
        let Some(name) = choose_name(sni_name.unwrap_or(host.clone()), &hello) else {
            return Ok(Handshake::Declined(stream));
        };
        let (mut stream, version) = self.interceptor.accept(name.as_str(), hello, stream).await?;
        let first_read = timeout(LATE_REJECTION_WINDOW, stream.look_ahead()).await;
        let client_has_left = matches!(first_read, Ok(Ok(0) | Err(_)));
        if client_has_left {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it sent nothing"));
        }
        Ok(Handshake::Done { stream, name, version })
    }

    /// Logs why a handshake failed, and returns that explanation.
    fn report(&self, client: IpAddr, host: &Host, error: &io::Error, hello_bytes: &[u8]) -> String {
        let cause = self.explain(error, hello_bytes);
        if self.observers.throttle.allows(Topic::Handshake, (client, host, error.to_string())) {
            tracing::warn!(%client, %host, "{cause}");
        }
        cause
    }

    fn explain(&self, error: &io::Error, hello_bytes: &[u8]) -> String {
        use rustls::Error::{AlertReceived, DecryptError, PeerIncompatible};
        if error.kind() == io::ErrorKind::TimedOut {
            return "the TLS handshake took longer than --head-timeout".into();
        }
        let is_our_fault = error.get_ref().is_some_and(|cause| cause.is::<TlsError>());
        match error.get_ref().and_then(|cause| cause.downcast_ref::<rustls::Error>()) {
            // Clients refuse a certificate with an alert, with one that is wrongly encrypted, or by
            // hanging up.
            None | Some(AlertReceived(_) | DecryptError) if !is_our_fault => format!(
                "the client gave up the TLS handshake ({error}); most likely it does not trust our CA. \
                 Have it trust {:?}, which the proxy also serves as /ca.pem (for curl: --cacert)",
                self.ca_file
            ),
            Some(PeerIncompatible(_)) => format!(
                "the TLS handshake failed ({error}). Without --old-tls-clients, a client needs TLS 1.2 \
                 or 1.3, with ECDHE, AES-GCM or ChaCha20, and a list of signature algorithms. This one \
                 offered {}",
                describe_offer(hello_bytes).unwrap_or("what we cannot read".into())
            ),
            _ => format!("the TLS handshake failed: {error}"),
        }
    }
}

/// True if the client may mean to speak HTTP inside its TLS. ALPN decides, or without ALPN the port.
pub(super) fn may_be_http(hello: &Hello, port: u16) -> bool {
    hello.offers_http.unwrap_or(!OTHER_TLS_PORTS.contains(&port))
}
