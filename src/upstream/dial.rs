//! Opening a connection to an origin: TCP, then TLS.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use http::header::UPGRADE;
use http::request;
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};

use super::destinations::Destinations;
use super::error::UpstreamError;
use super::origin::{Origin, Scheme};
use super::parent::Parent;
use super::resolve::{Resolver, is_loopback_name, literal};
use super::socket::{Permit, Socket};
use crate::tls::{Alpn, Connector};
use crate::wire::Stream;

/// How long one address has before the next is tried beside it (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);
const LOOPBACKS: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];
/// The IPv4 dummy address (RFC 7600).
const DUMMY: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);

pub(crate) struct Settings {
    /// For an origin that names no other.
    pub tls: Connector,
    pub parent: Option<Parent>,
    pub destinations: Destinations,
    pub resolver: Resolver,
    /// True if the client is a captured program. After a refusal it would try the name's next
    /// address, but it is never refused, so we try that address for it.
    pub is_for_capture: bool,
    pub connect_timeout: Duration,
    /// How long an origin may take over its response head, once it has the whole request.
    pub response_timeout: Duration,
}

pub(super) struct Dialer {
    settings: Settings,
    own: Vec<SocketAddr>,
}

impl Dialer {
    pub(super) fn new(settings: Settings, own: Vec<SocketAddr>) -> Self {
        Self { settings, own }
    }

    /// The connection, and whether it speaks HTTP/2.
    pub(super) async fn dial(
        &self,
        origin: &Origin,
        alpn: Alpn,
        permit: &Option<Permit>,
    ) -> Result<(Stream, bool), UpstreamError> {
        let deadline = Instant::now() + self.settings.connect_timeout;
        match self.dial_once(origin, alpn, permit, deadline).await {
            // The connector has noted this, and now offers the origin only its other suites.
            Err(UpstreamError::WeakGroup) => self.dial_once(origin, alpn, permit, deadline).await,
            result => result,
        }
    }

    async fn dial_once(
        &self,
        origin: &Origin,
        alpn: Alpn,
        permit: &Option<Permit>,
        deadline: Instant,
    ) -> Result<(Stream, bool), UpstreamError> {
        let Some(parent) = self.parent_for(origin) else {
            let addresses = self.addresses(origin).await?;
            return self.by(deadline, self.open(addresses, origin, alpn, permit)).await;
        };
        self.screen_literal(origin)?;
        // The settings name it, so the rules for destinations do not apply.
        let addresses = self.resolve(&parent.origin).await.map_err(|error| parent.failed(error))?;
        self.refuse_own(&addresses).map_err(|error| parent.failed(error))?;
        self.by(deadline, async {
            let opened = self.open(addresses, &parent.origin, Alpn::Http1, permit).await;
            let (stream, _) = opened.map_err(|error| parent.failed(error))?;
            match origin.scheme {
                Scheme::Forwarded => Ok((stream, false)),
                _ => self.shake(parent.tunnel(stream, origin).await?, origin, alpn).await,
            }
        })
        .await
    }

    async fn open(
        &self,
        addresses: Vec<SocketAddr>,
        origin: &Origin,
        alpn: Alpn,
        permit: &Option<Permit>,
    ) -> Result<(Stream, bool), UpstreamError> {
        let tcp = connect(addresses).await.map_err(UpstreamError::from_connect)?;
        self.shake(Stream::new(Socket::new(tcp, permit.clone())), origin, alpn).await
    }

    /// If the upstream proxy is to forward the request, readies it and returns where it goes. As
    /// in browsers, all but plain HTTP goes through that proxy in a tunnel.
    pub(super) fn forwarded(
        &self,
        origin: &Origin,
        head: &mut request::Parts,
    ) -> Result<Option<Origin>, UpstreamError> {
        let is_plain = |parent: &&Parent| {
            parent.forwards()
                && origin.scheme == Scheme::Http
                && !head.headers.contains_key(UPGRADE)
        };
        let Some(parent) = self.parent_for(origin).filter(is_plain) else { return Ok(None) };
        self.screen_literal(origin)?;
        parent.address(head, origin)?;
        Ok(Some(Origin { scheme: Scheme::Forwarded, ..origin.clone() }))
    }

    /// Loopback is ours, not the upstream proxy's, and so never goes through it. Nor does a mock.
    fn parent_for(&self, origin: &Origin) -> Option<&Parent> {
        if origin.connect_to.is_some() {
            return None;
        }
        let mut hosts = origin.address.iter().chain([&origin.host]);
        let parent = self.settings.parent.as_ref()?;
        hosts.all(|host| !is_loopback_name(host) && !parent.is_bypassed_for(host)).then_some(parent)
    }

    async fn shake(
        &self,
        stream: Stream,
        origin: &Origin,
        alpn: Alpn,
    ) -> Result<(Stream, bool), UpstreamError> {
        if origin.scheme != Scheme::Https {
            return Ok((stream, origin.scheme == Scheme::H2c && alpn == Alpn::Http2OrHttp1));
        }
        let connector = origin.tls.as_ref().unwrap_or(&self.settings.tls);
        let shaken = connector.connect(&origin.host, alpn, stream).await;
        shaken.map_err(|error| UpstreamError::from_handshake(error, connector.is_old()))
    }

    /// Other failures are left for whoever dials, who has a client to explain them to.
    pub(super) async fn screen(&self, origin: &Origin) -> Result<(), UpstreamError> {
        if self.parent_for(origin).is_some() {
            return self.screen_literal(origin);
        }
        let is_cheap = self.settings.resolver.known(&origin.host).is_some();
        if (is_cheap || self.own.iter().any(|own| own.port() == origin.port))
            && let Err(error @ (UpstreamError::Loop | UpstreamError::Denied(_))) =
                self.addresses(origin).await
        {
            return Err(error);
        }
        Ok(())
    }

    /// An upstream proxy resolves names itself, so only an address can be judged for it.
    fn screen_literal(&self, origin: &Origin) -> Result<(), UpstreamError> {
        literal(&origin.host)
            .map_or(Ok(()), |ip| self.permitted(vec![(ip, origin.port).into()], origin).map(drop))
    }

    async fn addresses(&self, origin: &Origin) -> Result<Vec<SocketAddr>, UpstreamError> {
        let Some(server) = &origin.connect_to else {
            return self.permitted(self.resolve(origin).await?, origin);
        };
        // The settings name it, so the rules for destinations do not apply.
        let addresses = self.resolve_in_time(&server.host, server.port).await?;
        self.refuse_own(&addresses)?;
        Ok(addresses)
    }

    async fn resolve(&self, origin: &Origin) -> Result<Vec<SocketAddr>, UpstreamError> {
        let resolver = &self.settings.resolver;
        let address = origin.address.as_ref().filter(|_| !resolver.singles_out(&origin.host));
        let mut addresses =
            self.resolve_in_time(address.unwrap_or(&origin.host), origin.port).await?;
        let (true, [chosen]) = (self.settings.is_for_capture, &addresses[..]) else {
            return Ok(addresses);
        };

        let chosen = *chosen;
        let mut others = Vec::new();
        if LOOPBACKS.contains(&chosen.ip()) {
            others.extend(LOOPBACKS.map(|ip| SocketAddr::new(ip, origin.port)));
        }
        // An address that the name does not have was the program's own choice, as with `curl --resolve`.
        if address.is_some()
            && let Ok(named) = self.resolve_in_time(&origin.host, origin.port).await
            && named.contains(&chosen)
        {
            others.extend(named);
        }
        for other in others {
            if !addresses.contains(&other) {
                addresses.push(other);
            }
        }
        Ok(addresses)
    }

    async fn resolve_in_time(
        &self,
        host: &str,
        port: u16,
    ) -> Result<Vec<SocketAddr>, UpstreamError> {
        let limit = self.settings.connect_timeout;
        match timeout(limit, self.settings.resolver.resolve(host, port)).await {
            Ok(result) => result.map_err(UpstreamError::Dns),
            Err(_) => Err(UpstreamError::DnsTimeout(limit)),
        }
    }

    /// The addresses by which a captured program is to know a host: those that we have a route to.
    pub(super) async fn look_up(&self, origin: &Origin) -> io::Result<Vec<IpAddr>> {
        let is_parents = self.parent_for(origin).is_some();
        let mut addresses = match self.settings.resolver.resolve(&origin.host, 1).await {
            // Only the upstream proxy or a site rule may know the name. It comes again in Host or SNI.
            Err(_) if is_parents || origin.connect_to.is_some() => return Ok(vec![DUMMY.into()]),
            addresses => addresses?,
        };
        if !is_parents && addresses.iter().any(has_route) {
            addresses.retain(has_route);
        }
        Ok(addresses.iter().map(SocketAddr::ip).collect())
    }

    /// Those of `addresses` that the rules allow, if there is one.
    fn permitted(
        &self,
        mut addresses: Vec<SocketAddr>,
        origin: &Origin,
    ) -> Result<Vec<SocketAddr>, UpstreamError> {
        self.refuse_own(&addresses)?;
        let mut denial = None;
        addresses.retain(|address| {
            let verdict = self.settings.destinations.judge(address.ip(), origin.may_loop_back);
            denial = denial.or(verdict.err());
            verdict.is_ok()
        });
        denial
            .filter(|_| addresses.is_empty())
            .map_or(Ok(addresses), |denial| Err(UpstreamError::Denied(denial)))
    }

    fn refuse_own(&self, addresses: &[SocketAddr]) -> Result<(), UpstreamError> {
        let is_ours = |&address| self.own.iter().any(|&own| reaches(address, own, is_local));
        if addresses.iter().any(is_ours) { Err(UpstreamError::Loop) } else { Ok(()) }
    }

    pub(super) async fn in_time<T>(
        &self,
        work: impl Future<Output = Result<T, UpstreamError>>,
    ) -> Result<T, UpstreamError> {
        self.by(Instant::now() + self.settings.connect_timeout, work).await
    }

    async fn by<T>(
        &self,
        deadline: Instant,
        work: impl Future<Output = Result<T, UpstreamError>>,
    ) -> Result<T, UpstreamError> {
        let late = UpstreamError::ConnectTimeout(self.settings.connect_timeout);
        timeout_at(deadline, work).await.unwrap_or(Err(late))
    }
}

/// Connects to whichever address answers first, giving each a head start on the next.
async fn connect(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let mut addresses = alternate_families(addresses).into_iter();
    let mut attempts = JoinSet::new();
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

/// IPv6 and IPv4 in turn, starting with the resolver's first choice (RFC 8305 §4).
fn alternate_families(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let preferred = addresses.first().is_some_and(SocketAddr::is_ipv6);
    let (first, second): (Vec<_>, Vec<_>) =
        addresses.into_iter().partition(|address| address.is_ipv6() == preferred);
    let turns = 0..first.len().max(second.len());
    turns.flat_map(|turn| [first.get(turn), second.get(turn)]).flatten().copied().collect()
}

/// Whether connecting to `address` arrives at a socket that listens on `listener`.
fn reaches(address: SocketAddr, listener: SocketAddr, is_local: fn(IpAddr) -> bool) -> bool {
    let to = address.ip().to_canonical();
    let on = listener.ip().to_canonical();
    let family_fits = to.is_ipv4() || on.is_ipv6();
    address.port() == listener.port()
        && (to == on
            || (to.is_unspecified() && on.is_loopback())
            || (on.is_unspecified() && family_fits && (to.is_unspecified() || is_local(to))))
}

/// Nothing is sent.
fn has_route(address: &SocketAddr) -> bool {
    let any: IpAddr =
        if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    UdpSocket::bind((any, 0)).and_then(|socket| socket.connect(address)).is_ok()
}

/// Only an address of this machine can be bound. Nothing is sent.
fn is_local(address: IpAddr) -> bool {
    address.is_loopback() || UdpSocket::bind((address, 0)).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn address_families_take_turns() {
        let list = |text: &str| -> Vec<_> {
            text.split(' ').map(|ip| SocketAddr::new(ip.parse().unwrap(), 80)).collect()
        };
        for (given, expected) in [
            ("::1 ::2 ::3 127.0.0.1 127.0.0.2", "::1 127.0.0.1 ::2 127.0.0.2 ::3"),
            ("127.0.0.1 ::1 ::2 ::3", "127.0.0.1 ::1 ::2 ::3"),
        ] {
            assert_eq!(alternate_families(list(given)), list(expected));
        }
    }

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
