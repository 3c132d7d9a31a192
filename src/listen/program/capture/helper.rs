//! The process that makes the namespaces and stays in them. Its stdin is the channel to us.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::channel::{self, Message};
use super::error::{CaptureError, forbidden};
use super::network::{self, HELPER_MARK, HELPER_PORT};
use super::{mounts, namespaces};
use crate::listen::transparent::destination;

/// Runs until the channel closes. `folder` has the files to mount.
pub(super) fn run(folder: &Path) {
    if let Err(error) = serve(folder) {
        channel::send(io::stdin(), &Message::Failed(error.to_string())).ok();
    }
}

fn serve(folder: &Path) -> Result<(), CaptureError> {
    let machine: Arc<[IpAddr]> = machine_addresses().into();
    namespaces::create()?;
    mounts::cover(folder)?;
    network::bring_up(&machine).map_err(forbidden("set up its network"))?;
    let _rules = network::redirect().map_err(CaptureError::NoRedirect)?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        listen(Ipv4Addr::LOCALHOST.into(), &machine)?;
        // The kernel may have no IPv6.
        listen(Ipv6Addr::LOCALHOST.into(), &machine).ok();
        channel::send(io::stdin(), &Message::Ready)?;
        tokio::task::spawn_blocking(|| io::copy(&mut io::stdin(), &mut io::sink())).await.ok();
        Ok(())
    })
}

/// Those beside loopback.
fn machine_addresses() -> Vec<IpAddr> {
    let addresses = nix::ifaddrs::getifaddrs().into_iter().flatten().filter_map(|interface| {
        let address = interface.address?;
        address
            .as_sockaddr_in()
            .map(|v4| v4.ip().into())
            .or(address.as_sockaddr_in6().map(|v6| v6.ip().into()))
    });
    addresses.filter(|address: &IpAddr| !address.is_loopback()).collect()
}

fn listen(address: IpAddr, machine: &Arc<[IpAddr]>) -> io::Result<()> {
    let socket = socket_for(address)?;
    socket.bind((address, HELPER_PORT).into())?;
    tokio::spawn(accept_all(socket.listen(4096)?, machine.clone()));
    channel::send(
        io::stdin(),
        &Message::Dns(std::net::UdpSocket::bind((address, HELPER_PORT))?.into()),
    )
}

async fn accept_all(listener: TcpListener, machine: Arc<[IpAddr]>) {
    loop {
        let Ok((tcp, _)) = listener.accept().await else {
            // Most likely no file descriptor is left, and trying again at once would spin.
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let is_local = |to: &SocketAddr| {
            (to.ip().is_loopback() || machine.contains(&to.ip())) && to.port() != HELPER_PORT
        };
        let local = destination(&tcp).filter(is_local);
        tokio::spawn(route(tcp, local));
    }
}

/// A connection to this machine is for the program's own port, if it has that one.
async fn route(mut tcp: TcpStream, local: Option<SocketAddr>) -> io::Result<()> {
    if let Some(address) = local
        && let Some(mut own) = connect_inside(address).await
    {
        [&tcp, &own].into_iter().for_each(crate::wire::tune);
        return tokio::io::copy_bidirectional(&mut tcp, &mut own).await.map(drop);
    }
    channel::send(io::stdin(), &Message::Connection(tcp.into_std()?.into()))
}

/// A program that asks for `localhost` would try its other address too.
async fn connect_inside(address: SocketAddr) -> Option<TcpStream> {
    let loopbacks: [IpAddr; 2] = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
    let others = loopbacks
        .into_iter()
        .filter(|other| loopbacks.contains(&address.ip()) && *other != address.ip());
    for ip in [address.ip()].into_iter().chain(others) {
        let Ok(socket) = socket_for(ip) else { continue };
        SockRef::from(&socket).set_mark(HELPER_MARK).ok()?;
        // With no listener, a socket that happens to get that very port connects to itself.
        match socket.connect((ip, address.port()).into()).await {
            Ok(tcp) if tcp.local_addr().ok() != tcp.peer_addr().ok() => return Some(tcp),
            _ => {}
        }
    }
    None
}

fn socket_for(address: IpAddr) -> io::Result<TcpSocket> {
    if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }
}
