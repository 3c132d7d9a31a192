//! A client's TLS handshake, with a certificate from our CA.

use std::io;
use std::time::Duration;

use rustls::server::{Accepted, Acceptor, ClientHello};
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;
use tokio_rustls::StartHandshake;

use super::connection::Client;
use super::sniff::Protocol;
use super::throttle::Topic;
use crate::cookie::Host;
use crate::stream::Stream;
use crate::tls::{HTTP_PROTOCOLS, TlsError, describe_offer};

/// Registered for something else over TLS: SMTP, LDAP, DNS, FTP, IMAP, POP3, SIP, XMPP, AMQP,
/// syslog, IRC and MQTT. Their clients seldom use ALPN, and often trust only their server's CA.
const OTHER_TLS_PORTS: [u16; 12] =
    [465, 636, 853, 990, 993, 995, 5061, 5223, 5671, 6514, 6697, 8883];
/// A client that leaves this soon after the handshake has checked the certificate late, as wget does.
const SECOND_THOUGHTS: Duration = Duration::from_millis(250);

pub(super) enum Handshake {
    /// The connection with nothing consumed, to be relayed.
    Declined(Stream),
    /// The decrypted connection, the name that we answered to, and the protocol if ALPN gave one.
    Done { stream: Stream, name: Host, protocol: Option<Protocol> },
}

/// `answer_as` gets the name in SNI, else `host`, and gives the name to answer to or declines.
/// The result is `None` if the handshake failed, which the log then explains.
pub(super) async fn accept(
    client: &Client,
    host: &Host,
    stream: Stream,
    answer_as: impl FnOnce(Host, &ClientHello) -> Option<Host>,
) -> Option<Handshake> {
    let mut hello = Vec::new();
    let result = timeout(
        client.proxy.limits.head_time,
        Box::pin(shake(client, host, stream, answer_as, &mut hello)),
    )
    .await;
    let result = result.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
    result.map_err(|error| report(client, host, &error, &hello)).ok()
}

/// It leaves the client's first bytes in `first`.
async fn shake(
    client: &Client,
    host: &Host,
    mut stream: Stream,
    answer_as: impl FnOnce(Host, &ClientHello) -> Option<Host>,
    first: &mut Vec<u8>,
) -> io::Result<Handshake> {
    let read = read_hello(&mut stream).await;
    first.extend_from_slice(stream.ahead());
    let (accepted, length) = read?;
    let hello = accepted.client_hello();
    let asked = hello.server_name().and_then(|name| name.parse().ok()).unwrap_or(host.clone());
    let Some(name) = answer_as(asked, &hello) else { return Ok(Handshake::Declined(stream)) };
    let config = client.proxy.interceptor.config(name.as_str(), &hello).await;
    stream.skip(length);
    let tls = StartHandshake::from_parts(accepted, stream);
    let tls = tls.into_stream(config.map_err(io::Error::other)?).await?;
    let protocol = tls.get_ref().1.alpn_protocol();
    let protocol =
        protocol.map(|name| if name == b"h2" { Protocol::Http2 } else { Protocol::Http1 });
    let mut stream = Stream::new(tls);
    match timeout(SECOND_THOUGHTS, stream.look_ahead()).await {
        Ok(Ok(0) | Err(_)) => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it sent nothing")),
        _ => Ok(Handshake::Done { stream, name, protocol }),
    }
}

/// Reads the ClientHello by looking ahead. Returns it with the count of bytes that it took.
async fn read_hello(stream: &mut Stream) -> io::Result<(Accepted, usize)> {
    let (mut acceptor, mut length) = (Acceptor::default(), 0);
    loop {
        if length == stream.ahead().len() && stream.look_ahead().await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        length += acceptor.read_tls(&mut &stream.ahead()[length..])?;
        match acceptor.accept() {
            Ok(Some(accepted)) => return Ok((accepted, length)),
            Ok(None) => {}
            Err((error, mut alert)) => {
                let mut bytes = Vec::new();
                alert.write_all(&mut bytes)?;
                stream.write_all(&bytes).await?;
                return Err(io::Error::other(error));
            }
        }
    }
}

pub(super) fn may_be_http(hello: &ClientHello, port: u16) -> bool {
    match hello.alpn() {
        Some(mut offered) => offered.any(|protocol| HTTP_PROTOCOLS.contains(&protocol)),
        None => !OTHER_TLS_PORTS.contains(&port),
    }
}

fn report(client: &Client, host: &Host, error: &io::Error, hello: &[u8]) {
    use rustls::Error::{AlertReceived, DecryptError, PeerIncompatible};
    let (proxy, address) = (&client.proxy, client.address);
    // A port check says nothing at all.
    let is_late = error.kind() == io::ErrorKind::TimedOut;
    if (hello.is_empty() && !is_late)
        || !proxy.throttle.allows(Topic::Handshake, (address, host, error.to_string()))
    {
        return;
    }
    let is_ours = error.get_ref().is_some_and(|cause| cause.is::<TlsError>());
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        _ if is_late => {
            tracing::warn!(client = %address, %host, "the TLS handshake took longer than --head-timeout")
        }
        // Clients refuse a certificate with an alert, with one that is wrongly encrypted, or by
        // hanging up.
        None | Some(AlertReceived(_) | DecryptError) if !is_ours => tracing::warn!(
            client = %address, %host,
            "the client gave up the TLS handshake ({error}); most likely it does not trust our CA. \
             Have it trust {:?}, which the proxy also serves as /ca.pem (for curl: --cacert)",
            proxy.ca_file
        ),
        Some(PeerIncompatible(_)) => tracing::warn!(
            client = %address, %host,
            "the TLS handshake failed ({error}). A client needs TLS 1.2 or 1.3, with ECDHE, \
             AES-GCM or ChaCha20, and a list of signature algorithms. This one offered {}",
            describe_offer(hello).unwrap_or("what we cannot read".into())
        ),
        _ => tracing::warn!(client = %address, %host, "the TLS handshake failed: {error}"),
    }
}
