//! Opening a connection to an origin: TCP, then TLS.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::resolve::Resolver;
use super::{Origin, Scheme, UpstreamError};
use crate::stream::{self, Stream};
use crate::tls::{Alpn, Trust};

/// How long one address has before the next is tried beside it (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);

pub(super) struct Dialer {
    resolver: Resolver,
    trust: Trust,
    own: Vec<SocketAddr>,
    timeout: Duration,
}

impl Dialer {
    pub(super) fn new(
        resolver: Resolver,
        trust: Trust,
        own: Vec<SocketAddr>,
        timeout: Duration,
    ) -> Self {
        Self { resolver, trust, own, timeout }
    }

    /// The connection, and whether it speaks HTTP/2.
    pub(super) async fn dial(
        &self,
        origin: &Origin,
        alpn: Alpn,
    ) -> Result<(Stream, bool), UpstreamError> {
        self.in_time(async {
            let tcp = connect(self.addresses(origin).await?).await;
            let tcp = tcp.map_err(UpstreamError::from_connect)?;
            stream::tune(&tcp);
            if origin.scheme != Scheme::Https {
                let http2 = origin.scheme == Scheme::H2c && alpn == Alpn::Http2OrHttp1;
                return Ok((Stream::new(tcp), http2));
            }
            let tls = self.trust.connect(&origin.host, alpn, tcp).await;
            let tls = tls.map_err(UpstreamError::from_handshake)?;
            let http2 = tls.is_http2();
            Ok((Stream::new(tls), http2))
        })
        .await
    }

    /// Other failures are left for whoever dials, who has a client to explain them to.
    pub(super) async fn refuse_loop(&self, origin: &Origin) -> Result<(), UpstreamError> {
        if self.own.iter().any(|own| own.port() == origin.port)
            && let Err(UpstreamError::Loop) = self.in_time(self.addresses(origin)).await
        {
            return Err(UpstreamError::Loop);
        }
        Ok(())
    }

    async fn addresses(&self, origin: &Origin) -> Result<Vec<SocketAddr>, UpstreamError> {
        let host = origin.address.as_ref().unwrap_or(&origin.host);
        let addresses =
            self.resolver.resolve(host, origin.port).await.map_err(UpstreamError::Dns)?;
        let is_ours = |&address| self.own.iter().any(|&own| reaches(address, own, is_local));
        if addresses.iter().any(is_ours) {
            return Err(UpstreamError::Loop);
        }
        Ok(addresses)
    }

    async fn in_time<T>(
        &self,
        work: impl Future<Output = Result<T, UpstreamError>>,
    ) -> Result<T, UpstreamError> {
        timeout(self.timeout, work)
            .await
            .unwrap_or(Err(UpstreamError::ConnectTimeout(self.timeout)))
    }
}

/// Connects to whichever address answers first, giving each a head start on the next.
async fn connect(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let (mut addresses, mut attempts) = (addresses.into_iter(), JoinSet::new());
    let mut failure = None;
    loop {
        if let Some(address) = addresses.next() {
            attempts.spawn(TcpStream::connect(address));
        }
        match timeout(HEAD_START, attempts.join_next()).await {
            Ok(Some(attempt)) => match attempt? {
                Ok(tcp) => return Ok(tcp),
                Err(error) => failure = failure.or(Some(error)),
            },
            Ok(None) => return Err(failure.unwrap_or(io::ErrorKind::AddrNotAvailable.into())),
            Err(_) => {}
        }
    }
}

/// Whether connecting to `address` arrives at a socket that listens on `listener`.
fn reaches(address: SocketAddr, listener: SocketAddr, is_local: fn(IpAddr) -> bool) -> bool {
    let (to, on) = (address.ip().to_canonical(), listener.ip().to_canonical());
    let family_fits = to.is_ipv4() || on.is_ipv6();
    address.port() == listener.port()
        && (to == on
            || (to.is_unspecified() && on.is_loopback())
            || (on.is_unspecified() && family_fits && (to.is_unspecified() || is_local(to))))
}

/// Only an address of this machine can be bound. Nothing is sent.
fn is_local(address: IpAddr) -> bool {
    address.is_loopback() || UdpSocket::bind((address, 0)).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_our_own_address_is_known() {
        let is_local = |ip: IpAddr| ip.is_loopback() || ip == IpAddr::from([192, 0, 2, 1]);
        for (address, listener, expected) in [
            ("127.0.0.1:3128", "127.0.0.1:3128", true),
            ("0.0.0.0:3128", "127.0.0.1:3128", true),
            ("[::ffff:127.0.0.1]:3128", "127.0.0.1:3128", true),
            ("127.0.0.2:3128", "0.0.0.0:3128", true),
            ("192.0.2.1:3128", "[::]:3128", true),
            ("127.0.0.1:3129", "127.0.0.1:3128", false),
            ("127.0.0.2:3128", "127.0.0.1:3128", false),
            ("192.0.2.2:3128", "0.0.0.0:3128", false),
            ("[::1]:3128", "0.0.0.0:3128", false),
        ] {
            let found = reaches(address.parse().unwrap(), listener.parse().unwrap(), is_local);
            assert_eq!(found, expected, "{address} to {listener}");
        }
    }
}
