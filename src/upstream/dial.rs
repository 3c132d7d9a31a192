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
use super::resolve::{HostMap, is_loopback_name, literal, resolve};
use super::socket::{Permit, Socket};
use crate::tls::{Alpn, Connector};
use crate::wire::{HttpVersion, Stream};

/// How long one address has before the next is tried beside it (RFC 8305).
const HEAD_START: Duration = Duration::from_millis(250);
const LOOPBACKS: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];
/// The IPv4 dummy address (RFC 7600).
const DUMMY: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);

/// How to reach origins, and how long to wait for them.
pub(crate) struct Settings {
    /// The TLS settings for an origin that has none from a site rule.
    pub tls: Connector,
    /// The upstream proxy, if there is one.
    pub parent: Option<Parent>,
    pub destinations: Destinations,
    pub host_map: HostMap,
    /// True if the client is a captured program. After a refusal it would try the name's next
    /// address, but it is never refused, so we try that address for it.
    pub is_for_capture: bool,
    pub connect_timeout: Duration,
    /// How long an origin may take over its response head, once it has the whole request.
    pub response_timeout: Duration,
}

/// Opens connections to origins, directly or through the upstream proxy.
pub(super) struct Dialer {
    settings: Settings,
    /// The addresses that this process listens on. To dial one of them would make a loop.
    own_addresses: Vec<SocketAddr>,
}

/// A connection that is ready for its first request.
pub(super) struct Dialled {
    pub stream: Stream,
    pub version: HttpVersion,
}

impl Dialer {
    pub(super) fn new(settings: Settings, own_addresses: Vec<SocketAddr>) -> Self {
        Self { settings, own_addresses }
    }

    /// Opens a connection to `origin`.
    pub(super) async fn dial(
        &self,
        origin: &Origin,
        alpn: Alpn,
        permit: &Option<Permit>,
    ) -> Result<Dialled, UpstreamError> {
        let deadline = Instant::now() + self.settings.connect_timeout;
        match self.dial_once(origin, alpn, permit, deadline).await {
            // The connector has noted the weak group, and now offers the origin only other suites.
            Err(UpstreamError::WeakGroup) => {
                tracing::debug!(%origin, "weak Diffie-Hellman group; dialling again without it");
                self.dial_once(origin, alpn, permit, deadline).await
            }
            result => result,
        }
    }

    async fn dial_once(
        &self,
        origin: &Origin,
        alpn: Alpn,
        permit: &Option<Permit>,
        deadline: Instant,
    ) -> Result<Dialled, UpstreamError> {
        let Some(parent) = self.parent_for(origin) else {
            let addresses = self.addresses_to_dial(origin).await?;
            return self.with_deadline(deadline, self.open(addresses, origin, alpn, permit)).await;
        };
        self.screen_literal(origin)?;
        // The settings name the upstream proxy, so the rules for destinations do not apply to it.
        let addresses = self.resolve(&parent.origin).await.map_err(|error| parent.blame(error))?;
        self.refuse_own(&addresses).map_err(|error| parent.blame(error))?;
        let through_parent = async {
            let opened = self.open(addresses, &parent.origin, Alpn::Http1, permit).await;
            let stream = opened.map_err(|error| parent.blame(error))?.stream;
            if origin.scheme == Scheme::Forwarded {
                return Ok(Dialled { stream, version: HttpVersion::Http1 });
            }
            let tunnel = parent.tunnel(stream, origin).await?;
            self.negotiate(tunnel, origin, alpn).await
        };
        self.with_deadline(deadline, through_parent).await
    }

    /// Connects to one of `addresses`, and starts TLS if `origin` needs it.
    async fn open(
        &self,
        addresses: Vec<SocketAddr>,
        origin: &Origin,
        alpn: Alpn,
        permit: &Option<Permit>,
    ) -> Result<Dialled, UpstreamError> {
        let tcp = connect(addresses).await.map_err(UpstreamError::from_connect)?;
        let stream = Stream::new(Socket::new(tcp, permit.clone()));
        self.negotiate(stream, origin, alpn).await
    }

    /// If the upstream proxy is to forward the request, rewrites `head` for that proxy and returns
    /// the origin to dial. As in browsers, all but plain HTTP goes through that proxy in a tunnel.
    pub(super) fn prepare_for_parent(
        &self,
        origin: &Origin,
        head: &mut request::Parts,
    ) -> Result<Option<Origin>, UpstreamError> {
        let Some(parent) = self.parent_for(origin) else { return Ok(None) };
        if parent.is_socks() || origin.scheme != Scheme::Http || head.headers.contains_key(UPGRADE)
        {
            return Ok(None);
        }
        self.screen_literal(origin)?;
        parent.prepare_to_forward(head, origin)?;
        Ok(Some(Origin { scheme: Scheme::Forwarded, ..origin.clone() }))
    }

    /// Returns the upstream proxy, unless `origin` is reached directly.
    ///
    /// Loopback means our machine and not the proxy's, so it is always direct. So is `connect_to`.
    fn parent_for(&self, origin: &Origin) -> Option<&Parent> {
        if origin.connect_to.is_some() {
            return None;
        }
        let parent = self.settings.parent.as_ref()?;
        let mut hosts = origin.address.iter().chain([&origin.host]);
        let is_direct = hosts.any(|host| is_loopback_name(host) || parent.is_bypassed_for(host));
        if is_direct { None } else { Some(parent) }
    }

    /// Does the TLS handshake if `origin` needs one, and settles the version of HTTP.
    async fn negotiate(
        &self,
        stream: Stream,
        origin: &Origin,
        alpn: Alpn,
    ) -> Result<Dialled, UpstreamError> {
        if origin.scheme != Scheme::Https {
            let is_http2 = origin.scheme == Scheme::H2c && alpn == Alpn::Http2OrHttp1;
            let version = if is_http2 { HttpVersion::Http2 } else { HttpVersion::Http1 };
            return Ok(Dialled { stream, version });
        }
        let connector = origin.tls.as_ref().unwrap_or(&self.settings.tls);
        match connector.connect(&origin.host, alpn, stream).await {
            Ok((stream, version)) => Ok(Dialled { stream, version }),
            Err(error) => Err(UpstreamError::from_handshake(error, connector)),
        }
    }

    /// Refuses, without connecting, an origin that is forbidden or is this proxy itself.
    ///
    /// Other failures are left for whoever dials, who has a client to explain them to.
    pub(super) async fn screen(&self, origin: &Origin) -> Result<(), UpstreamError> {
        if self.parent_for(origin).is_some() {
            return self.screen_literal(origin);
        }
        // A DNS query is worth its time only if the origin could be this proxy.
        let needs_dns = self.settings.host_map.known(&origin.host).is_none();
        let has_our_port = self.own_addresses.iter().any(|own| own.port() == origin.port);
        if needs_dns && !has_our_port {
            return Ok(());
        }
        match self.addresses_to_dial(origin).await {
            Err(error @ (UpstreamError::Loop | UpstreamError::Denied(_))) => Err(error),
            _ => Ok(()),
        }
    }

    /// Applies the rules for destinations to an origin whose host is an IP address. No other origin
    /// can be checked behind an upstream proxy, which resolves names itself.
    fn screen_literal(&self, origin: &Origin) -> Result<(), UpstreamError> {
        if let Some(ip) = literal(&origin.host) {
            self.permitted(vec![SocketAddr::new(ip, origin.port)], origin)?;
        }
        Ok(())
    }

    /// Returns the addresses to try for a direct connection to `origin`.
    async fn addresses_to_dial(&self, origin: &Origin) -> Result<Vec<SocketAddr>, UpstreamError> {
        let Some(server) = &origin.connect_to else {
            let addresses = self.resolve(origin).await?;
            return self.permitted(addresses, origin);
        };
        // The settings name this server, so the rules for destinations do not apply.
        let addresses = self.resolve_in_time(&server.host, server.port).await?;
        self.refuse_own(&addresses)?;
        Ok(addresses)
    }

    /// Returns the addresses of `origin`, before the rules for destinations are applied.
    async fn resolve(&self, origin: &Origin) -> Result<Vec<SocketAddr>, UpstreamError> {
        // A `--resolve` rule for the name overrides the address that the client's tunnel was for.
        let tunnel_address = match &origin.address {
            Some(address) if !self.settings.host_map.has_rule_for(&origin.host) => Some(address),
            _ => None,
        };
        let host = tunnel_address.unwrap_or(&origin.host);
        let mut addresses = self.resolve_in_time(host, origin.port).await?;
        if !self.settings.is_for_capture {
            return Ok(addresses);
        }

        // A captured program has picked one address. Add those that it would try after a refusal.
        let [chosen] = addresses[..] else { return Ok(addresses) };
        let mut fallbacks = Vec::new();
        if LOOPBACKS.contains(&chosen.ip()) {
            fallbacks.extend(LOOPBACKS.map(|ip| SocketAddr::new(ip, origin.port)));
        }
        // An address that the name does not have was the program's own choice, as with `curl --resolve`.
        if tunnel_address.is_some()
            && let Ok(of_name) = self.resolve_in_time(&origin.host, origin.port).await
            && of_name.contains(&chosen)
        {
            fallbacks.extend(of_name);
        }
        for fallback in fallbacks {
            if !addresses.contains(&fallback) {
                addresses.push(fallback);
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
        match timeout(limit, resolve(&self.settings.host_map, host, port)).await {
            Ok(result) => result.map_err(UpstreamError::Dns),
            Err(_elapsed) => Err(UpstreamError::DnsTimeout(limit)),
        }
    }

    /// Returns the addresses for a captured program's DNS query, preferring those with a route.
    pub(super) async fn look_up(&self, origin: &Origin) -> io::Result<Vec<IpAddr>> {
        const ANY_PORT: u16 = 1;
        let uses_parent = self.parent_for(origin).is_some();
        let mut addresses = match resolve(&self.settings.host_map, &origin.host, ANY_PORT).await {
            Ok(addresses) => addresses,
            // Perhaps only the upstream proxy or a site rule knows the name. Any address will do,
            // because the program gives the name again in Host or SNI.
            Err(_) if uses_parent || origin.connect_to.is_some() => return Ok(vec![DUMMY.into()]),
            Err(error) => return Err(error),
        };
        if !uses_parent && addresses.iter().any(has_route) {
            addresses.retain(has_route);
        }
        Ok(addresses.iter().map(SocketAddr::ip).collect())
    }

    /// Returns the addresses that the rules allow, or the first denial if they allow none.
    fn permitted(
        &self,
        addresses: Vec<SocketAddr>,
        origin: &Origin,
    ) -> Result<Vec<SocketAddr>, UpstreamError> {
        self.refuse_own(&addresses)?;
        let mut allowed = Vec::new();
        let mut first_denial = None;
        for address in addresses {
            match self.settings.destinations.judge(address.ip(), origin.may_loop_back) {
                Ok(()) => allowed.push(address),
                Err(denial) => first_denial = first_denial.or(Some(denial)),
            }
        }
        match first_denial {
            Some(denial) if allowed.is_empty() => Err(UpstreamError::Denied(denial)),
            _ => Ok(allowed),
        }
    }

    /// Fails if any of `addresses` leads back to this process.
    fn refuse_own(&self, addresses: &[SocketAddr]) -> Result<(), UpstreamError> {
        for &address in addresses {
            if self.own_addresses.iter().any(|&own| reaches(address, own, is_local)) {
                return Err(UpstreamError::Loop);
            }
        }
        Ok(())
    }

    /// Runs a step of connecting, and fails if it takes longer than the connect timeout.
    pub(super) async fn with_connect_timeout<T>(
        &self,
        work: impl Future<Output = Result<T, UpstreamError>>,
    ) -> Result<T, UpstreamError> {
        self.with_deadline(Instant::now() + self.settings.connect_timeout, work).await
    }

    async fn with_deadline<T>(
        &self,
        deadline: Instant,
        work: impl Future<Output = Result<T, UpstreamError>>,
    ) -> Result<T, UpstreamError> {
        match timeout_at(deadline, work).await {
            Ok(result) => result,
            Err(_elapsed) => Err(UpstreamError::ConnectTimeout(self.settings.connect_timeout)),
        }
    }
}

/// Connects to whichever address accepts first, giving each a head start on the next.
async fn connect(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let mut untried = alternate_families(addresses).into_iter();
    let mut attempts = JoinSet::new();
    let mut first_error = None;
    loop {
        if let Some(address) = untried.next() {
            attempts.spawn(TcpStream::connect(address));
        }
        let Ok(finished) = timeout(HEAD_START, attempts.join_next()).await else {
            // The attempts so far go on beside the next one.
            continue;
        };
        let Some(attempt) = finished else {
            // Every address has failed.
            return Err(first_error.unwrap_or(io::ErrorKind::AddrNotAvailable.into()));
        };
        match attempt? {
            Ok(tcp) => return Ok(tcp),
            Err(error) => {
                tracing::debug!(%error, untried = untried.len(), "cannot connect to an address");
                first_error.get_or_insert(error);
            }
        }
    }
}

/// Orders IPv6 and IPv4 addresses in turn, starting with the resolver's first choice (RFC 8305 §4).
fn alternate_families(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let prefers_ipv6 = addresses.first().is_some_and(SocketAddr::is_ipv6);
    let (preferred, others): (Vec<_>, Vec<_>) =
        addresses.into_iter().partition(|address| address.is_ipv6() == prefers_ipv6);
    let mut ordered = Vec::new();
    for turn in 0..preferred.len().max(others.len()) {
        ordered.extend(preferred.get(turn).copied());
        ordered.extend(others.get(turn).copied());
    }
    ordered
}

/// True if a connection to `address` would arrive at a socket that listens on `listener`.
fn reaches(address: SocketAddr, listener: SocketAddr, is_local: fn(IpAddr) -> bool) -> bool {
    if address.port() != listener.port() {
        return false;
    }
    let target = address.ip().to_canonical();
    let bound = listener.ip().to_canonical();
    if bound.is_unspecified() {
        // A listener on `::` takes IPv4 too, but one on `0.0.0.0` takes no IPv6.
        let family_fits = target.is_ipv4() || bound.is_ipv6();
        return family_fits && (target.is_unspecified() || is_local(target));
    }
    // To connect to the unspecified address is to connect to loopback.
    target == bound || (target.is_unspecified() && bound.is_loopback())
}

/// True if the kernel has a route to `address`. Connecting a UDP socket tells that, and sends nothing.
fn has_route(address: &SocketAddr) -> bool {
    let any: IpAddr =
        if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    UdpSocket::bind((any, 0)).and_then(|socket| socket.connect(address)).is_ok()
}

/// True if `address` is one of this machine's. Only such an address can be bound. Nothing is sent.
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
