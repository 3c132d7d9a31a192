//! SOCKS5 (RFC 1928 and 1929) on the forward listener. It is another way to say CONNECT.

use std::net::IpAddr;

use socks5_proto::handshake::{self, Method, password};
use socks5_proto::{Address, Command, Reply, Request, Response};
use tokio::time::timeout;

use super::client::Client;
use super::failure::Failure;
use super::tunnel::Tunnel;
use crate::access::{Caller, Credentials};
use crate::cookie::Host;
use crate::wire::Stream;

pub(super) fn is_greeting(bytes: &[u8]) -> bool {
    bytes.first() == Some(&socks5_proto::SOCKS_VERSION)
}

/// SOCKS has no room for a reason, so that of a refusal is in the log.
pub(super) async fn welcome(client: &Client, mut stream: Stream) -> Option<()> {
    let open = async {
        let caller = authenticate(client, &mut stream).await?;
        let request = Request::read_from(&mut stream).await.ok()?;
        let (reply, tunnel) = match connect(client, caller, request).await {
            Ok(tunnel) => (Reply::Succeeded, Some(tunnel)),
            Err((reply, failure)) => {
                client.report(failure);
                (reply, None)
            }
        };
        Response::new(reply, Address::unspecified()).write_to(&mut stream).await.ok()?;
        tunnel
    };
    timeout(client.server.limits.head_time, open).await.ok()??.run(client, stream).await
}

async fn authenticate(client: &Client, stream: &mut Stream) -> Option<Caller> {
    let offered = handshake::Request::read_from(stream).await.ok()?.methods;
    if offered.contains(&Method::PASSWORD) {
        handshake::Response::new(Method::PASSWORD).write_to(stream).await.ok()?;
        let password::Request { username: user, password } =
            password::Request::read_from(stream).await.ok()?;
        let caller =
            admit(client, (!user.is_empty()).then_some(Credentials { user, password })).await;
        password::Response::new(caller.is_some()).write_to(stream).await.ok()?;
        return caller;
    }
    let caller = admit(client, None).await.filter(|_| offered.contains(&Method::NONE));
    let method = if caller.is_some() { Method::NONE } else { Method::UNACCEPTABLE };
    handshake::Response::new(method).write_to(stream).await.ok()?;
    caller
}

async fn admit(client: &Client, credentials: Option<Credentials>) -> Option<Caller> {
    let caller = client.admission().admit_with(client.address, credentials.map(Ok)).await;
    caller.map_err(|error| client.report(error)).ok()
}

async fn connect(
    client: &Client,
    caller: Caller,
    request: Request,
) -> Result<Tunnel, (Reply, Failure)> {
    if !matches!(request.command, Command::Connect) {
        return Err((
            Reply::CommandNotSupported,
            Failure::BadRequest("of SOCKS5, only CONNECT is served"),
        ));
    }
    let (host, port) = match request.address {
        Address::SocketAddress(address) => {
            (Some(address.ip().to_canonical().into()), address.port())
        }
        Address::DomainAddress(name, port) => {
            let name = String::from_utf8_lossy(&name);
            (name.parse::<IpAddr>().map(Host::from).or_else(|_| name.parse()).ok(), port)
        }
    };
    let invalid = (
        Reply::HostUnreachable,
        Failure::BadRequest("the SOCKS5 request names no valid host and port"),
    );
    let tunnel = Tunnel::new(client, caller, host.filter(|_| port != 0).ok_or(invalid)?, port);
    tunnel.screen(client).await.map_err(|error| (Reply::ConnectionNotAllowed, error.into()))?;
    Ok(tunnel)
}
