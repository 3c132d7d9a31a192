//! SOCKS5 (RFC 1928 and 1929) on the forward listener. It is another way to say CONNECT.

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use tokio::time::timeout;

use super::client::Client;
use super::failure::Failure;
use super::tunnel::Tunnel;
use crate::access::{Caller, ProxyCredentials};
use crate::cookie::Host;
use crate::wire::Stream;
use crate::wire::socks::{self, Address, Message};

/// Why a SOCKS request is refused. The client can be told only `reply`, so `failure` goes to the log.
struct Refusal {
    reply: u8,
    failure: Failure,
}

/// True if a connection's first bytes are those of a SOCKS5 client.
pub(super) fn is_greeting(bytes: &[u8]) -> bool {
    bytes.first() == Some(&socks::VERSION)
}

/// Serves a SOCKS5 connection: the negotiation, and then the tunnel that it opens.
pub(super) async fn serve(client: &Client, mut stream: Stream) {
    let negotiation = timeout(client.server.limits.head_timeout, open_tunnel(client, &mut stream));
    if let Ok(Ok(Some(tunnel))) = negotiation.await {
        tunnel.run(client, stream).await;
    }
}

/// Negotiates a tunnel. Returns `None` if the client or its request has been refused.
async fn open_tunnel(client: &Client, stream: &mut Stream) -> io::Result<Option<Tunnel>> {
    let Some(caller) = authenticate(client, stream).await? else { return Ok(None) };
    let request = Message::read(stream).await?;
    let (code, tunnel) = match tunnel_for(client, caller, request).await {
        Ok(tunnel) => (socks::SUCCEEDED, Some(tunnel)),
        Err(Refusal { reply, failure }) => {
            client.report(failure);
            (reply, None)
        }
    };
    // We have not connected yet, so there is no address of ours to give.
    let reply = Message { code, address: Address::Ip(Ipv4Addr::UNSPECIFIED.into()), port: 0 };
    socks::send(stream, &reply.to_bytes()?).await?;
    Ok(tunnel)
}

/// Agrees on a way to authenticate, and carries it out. Returns `None` if the client is refused.
async fn authenticate(client: &Client, stream: &mut Stream) -> io::Result<Option<Caller>> {
    socks::expect_version(stream, socks::VERSION).await?;
    let offered = socks::read_field(stream).await?;
    if offered.contains(&socks::PASSWORD_LOGIN) {
        socks::send(stream, &[socks::VERSION, socks::PASSWORD_LOGIN]).await?;
        return check_login(client, stream).await;
    }
    let caller = admit(client, None).await;
    if caller.is_none() || !offered.contains(&socks::NO_LOGIN) {
        socks::send(stream, &[socks::VERSION, socks::NO_METHOD]).await?;
        return Ok(None);
    }
    socks::send(stream, &[socks::VERSION, socks::NO_LOGIN]).await?;
    Ok(caller)
}

async fn check_login(client: &Client, stream: &mut Stream) -> io::Result<Option<Caller>> {
    socks::expect_version(stream, socks::LOGIN_VERSION).await?;
    let user = socks::read_field(stream).await?;
    let password = socks::read_field(stream).await?;
    let credentials =
        if user.is_empty() { None } else { Some(ProxyCredentials { user, password }) };
    let caller = admit(client, credentials).await;
    let reply = if caller.is_some() { socks::SUCCEEDED } else { socks::FAILED };
    socks::send(stream, &[socks::LOGIN_VERSION, reply]).await?;
    Ok(caller)
}

async fn admit(client: &Client, credentials: Option<ProxyCredentials>) -> Option<Caller> {
    match client.admission().admit_with(client.address, credentials.map(Ok)).await {
        Ok(caller) => Some(caller),
        Err(error) => {
            client.report(error);
            None
        }
    }
}

async fn tunnel_for(client: &Client, caller: Caller, request: Message) -> Result<Tunnel, Refusal> {
    if request.code != socks::CONNECT {
        let failure = Failure::BadRequest("of SOCKS5, only CONNECT is served");
        return Err(Refusal { reply: socks::COMMAND_NOT_SUPPORTED, failure });
    }
    let host = match host_of(&request.address) {
        Some(host) if request.port != 0 => host,
        _ => {
            let failure = Failure::BadRequest("the SOCKS5 request names no valid host and port");
            return Err(Refusal { reply: socks::HOST_UNREACHABLE, failure });
        }
    };
    let tunnel = Tunnel::new(client, caller, host, request.port);
    match tunnel.screen(client).await {
        Ok(()) => Ok(tunnel),
        Err(error) => Err(Refusal { reply: socks::NOT_ALLOWED, failure: error.into() }),
    }
}

fn host_of(address: &Address) -> Option<Host> {
    match address {
        Address::Ip(ip) => Some(ip.to_canonical().into()),
        Address::Name(name) => {
            let name = String::from_utf8_lossy(name);
            // Some clients send an IPv6 address as a name, with no brackets.
            match name.parse::<IpAddr>() {
                Ok(ip) => Some(ip.into()),
                Err(_) => name.parse().ok(),
            }
        }
    }
}
