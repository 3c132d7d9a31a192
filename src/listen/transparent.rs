//! A connection that the kernel redirected to us. It is a tunnel to the address that it was for.

use std::net::SocketAddr;

use tokio::net::TcpStream;

use super::client::Client;
use super::failure::Failure;
use super::tunnel::Tunnel;
use crate::store::JarName;
use crate::wire::Stream;

/// Its protocol is not known yet, so a refusal is a line in the log and a closed connection.
pub(super) async fn welcome(client: &Client, tcp: TcpStream, jar: Option<JarName>) -> Option<()> {
    let open = || {
        let caller = client.admission().admit_unasked(client.address, jar)?;
        let to = destination(&tcp).ok_or(Failure::NotRedirected)?;
        Ok(Tunnel::new(client, caller, to.ip().to_canonical().into(), to.port()))
    };
    let tunnel = open().map_err(|failure: Failure| client.report(failure)).ok()?;
    tunnel.run(client, Stream::new(tcp)).await
}

/// `None` for a connection that was made to this very listener.
#[cfg(target_os = "linux")]
pub(super) fn destination(tcp: &TcpStream) -> Option<SocketAddr> {
    let socket = socket2::SockRef::from(tcp);
    let local = tcp.local_addr().ok()?;
    let ip = local.ip().to_canonical();
    let original = if ip.is_ipv4() { socket.original_dst_v4() } else { socket.original_dst_v6() };
    original
        .ok()?
        .as_socket()
        .filter(|original| (original.ip(), original.port()) != (ip, local.port()))
}

#[cfg(not(target_os = "linux"))]
fn destination(_: &TcpStream) -> Option<SocketAddr> {
    None
}
