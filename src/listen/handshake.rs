//! A client's TLS handshake, with a certificate from our CA.

use std::io;
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustls::sign::SingleCertAndKey;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::sniff::Protocol;
use crate::cookie::Host;
use crate::observe::{Observers, Topic};
use crate::system::reloadable::Reloadable;
use crate::tls::{Hello, Interceptor, TlsError, describe_offer};
use crate::wire::Stream;

/// Registered for something else over TLS: SMTP, LDAP, DNS, FTP, IMAP, POP3, SIP, XMPP, AMQP,
/// syslog, IRC and MQTT. Their clients seldom use ALPN, and often trust only their server's CA.
const OTHER_TLS_PORTS: [u16; 12] =
    [465, 636, 853, 990, 993, 995, 5061, 5223, 5671, 6514, 6697, 8883];
/// A client that leaves this soon after the handshake has checked the certificate late, as wget does.
const SECOND_THOUGHTS: Duration = Duration::from_millis(250);
const HANDSHAKE_RECORD: u8 = 0x16;

pub(super) enum Handshake {
    /// The connection with nothing consumed, to be relayed.
    Declined(Stream),
    /// The decrypted connection, the name that we answered to, and the protocol if ALPN gave one.
    Done { stream: Stream, name: Host, protocol: Option<Protocol> },
}

pub(super) struct TlsServer {
    pub interceptor: Interceptor,
    /// The user's certificate for our own ports.
    pub identity: Arc<Reloadable<Option<Arc<SingleCertAndKey>>>>,
    /// Where clients can read the CA's certificate.
    pub ca_file: PathBuf,
    pub patience: Duration,
    pub observers: Arc<Observers>,
}

impl TlsServer {
    /// `answer_as` gets the name in SNI, else `host`, and gives the name to answer to or declines.
    /// The error is why the handshake failed, which the log has too. It is `None` for a port check.
    pub(super) async fn accept(
        &self,
        client: IpAddr,
        host: &Host,
        stream: Stream,
        answer_as: impl FnOnce(Host, &Hello) -> Option<Host>,
    ) -> Result<Handshake, Option<String>> {
        let mut hello = Vec::new();
        let shake = Box::pin(self.shake(host, stream, answer_as, &mut hello));
        let result = timeout(self.patience, shake).await;
        let result = result.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
        result.map_err(|error| self.report(client, host, &error, &hello))
    }

    /// A connection to one of our own ports, decrypted if the client starts with TLS.
    pub(super) async fn open_own(&self, tcp: TcpStream, patience: Duration) -> Option<Stream> {
        let client = tcp.peer_addr().ok()?.ip().to_canonical();
        let local = tcp.local_addr().ok()?.ip().to_canonical();
        let mut stream = Stream::new(tcp);
        timeout(patience, stream.look_ahead()).await.ok()?.ok()?;
        if stream.ahead().first() != Some(&HANDSHAKE_RECORD) {
            return Some(stream);
        }
        let hello = stream.ahead().to_vec();
        let shake =
            Box::pin(self.interceptor.accept_own((*self.identity.get()).clone(), local, stream));
        let result = timeout(self.patience, shake).await;
        let result = result.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
        result.map_err(|error| self.report(client, &local.into(), &error, &hello)).ok()
    }

    /// It leaves the client's first bytes in `first`.
    async fn shake(
        &self,
        host: &Host,
        mut stream: Stream,
        answer_as: impl FnOnce(Host, &Hello) -> Option<Host>,
        first: &mut Vec<u8>,
    ) -> io::Result<Handshake> {
        let hello = Hello::read(&mut stream).await;
        first.extend_from_slice(stream.ahead());
        let hello = hello?;
        let asked = hello.server_name.as_ref().and_then(|name| name.parse().ok());
        let Some(name) = answer_as(asked.unwrap_or(host.clone()), &hello) else {
            return Ok(Handshake::Declined(stream));
        };
        let (mut stream, is_http2) = self.interceptor.accept(name.as_str(), hello, stream).await?;
        let protocol =
            is_http2.map(|is_http2| if is_http2 { Protocol::Http2 } else { Protocol::Http1 });
        match timeout(SECOND_THOUGHTS, stream.look_ahead()).await {
            Ok(Ok(0) | Err(_)) => {
                Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it sent nothing"))
            }
            _ => Ok(Handshake::Done { stream, name, protocol }),
        }
    }

    /// Logs why a handshake failed, and returns that. It is `None` for a mere check of the port.
    fn report(
        &self,
        address: IpAddr,
        host: &Host,
        error: &io::Error,
        hello: &[u8],
    ) -> Option<String> {
        if hello.is_empty() && error.kind() != io::ErrorKind::TimedOut {
            return None;
        }
        let cause = self.explain(error, hello);
        if self.observers.throttle.allows(Topic::Handshake, (address, host, error.to_string())) {
            tracing::warn!(client = %address, %host, "{cause}");
        }
        Some(cause)
    }

    fn explain(&self, error: &io::Error, hello: &[u8]) -> String {
        use rustls::Error::{AlertReceived, DecryptError, PeerIncompatible};
        if error.kind() == io::ErrorKind::TimedOut {
            return "the TLS handshake took longer than --head-timeout".into();
        }
        let is_ours = error.get_ref().is_some_and(|cause| cause.is::<TlsError>());
        match error.get_ref().and_then(|cause| cause.downcast_ref()) {
            // Clients refuse a certificate with an alert, with one that is wrongly encrypted, or by
            // hanging up.
            None | Some(AlertReceived(_) | DecryptError) if !is_ours => format!(
                "the client gave up the TLS handshake ({error}); most likely it does not trust our CA. \
                 Have it trust {:?}, which the proxy also serves as /ca.pem (for curl: --cacert)",
                self.ca_file
            ),
            Some(PeerIncompatible(_)) => format!(
                "the TLS handshake failed ({error}). Without --old-tls-clients, a client needs TLS 1.2 \
                 or 1.3, with ECDHE, AES-GCM or ChaCha20, and a list of signature algorithms. This one \
                 offered {}",
                describe_offer(hello).unwrap_or("what we cannot read".into())
            ),
            _ => format!("the TLS handshake failed: {error}"),
        }
    }
}

pub(super) fn may_be_http(hello: &Hello, port: u16) -> bool {
    hello.offers_http.unwrap_or(!OTHER_TLS_PORTS.contains(&port))
}
