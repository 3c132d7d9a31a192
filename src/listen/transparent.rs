//! A connection that the kernel redirected to us. It is a tunnel to the address that it was for.

use std::net::SocketAddr;

use tokio::net::TcpStream;

use super::client::Client;
use super::failure::Failure;
use super::tunnel::Tunnel;
use crate::store::JarName;
use crate::wire::Stream;

/// Serves a redirected connection. Its protocol is not known yet, so a refusal can only be logged.
pub(super) async fn serve(client: &Client, tcp: TcpStream, jar: Option<JarName>) {
    match open_tunnel(client, &tcp, jar) {
        Ok(tunnel) => tunnel.run(client, Stream::new(tcp)).await,
        Err(failure) => client.report(failure),
    }
}

fn open_tunnel(client: &Client, tcp: &TcpStream, jar: Option<JarName>) -> Result<Tunnel, Failure> {
    let caller = client.admission().admit_without_credentials(client.address, jar)?;
    let address = destination(tcp).ok_or(Failure::NotRedirected)?;
    Ok(Tunnel::new(client, caller, address.ip().to_canonical().into(), address.port()))
}

/// Returns the address that the client dialled, or `None` if it dialled this very listener.
#[cfg(target_os = "linux")]
pub(super) fn destination(tcp: &TcpStream) -> Option<SocketAddr> {
    let socket = socket2::SockRef::from(tcp);
    let local = tcp.local_addr().ok()?;
    let ip = local.ip().to_canonical();
    let original = if ip.is_ipv4() { socket.original_dst_v4() } else { socket.original_dst_v6() };
    let original = original.ok()?.as_socket()?;
    let was_redirected = original.ip() != ip || original.port() != local.port();
    was_redirected.then_some(original)
}

#[cfg(not(target_os = "linux"))]
fn destination(_: &TcpStream) -> Option<SocketAddr> {
    None
}
