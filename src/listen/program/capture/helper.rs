//! The process that makes the namespaces and stays in them. Its stdin is the channel to the proxy.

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
    mounts::override_system_files(folder)?;
    network::bring_up(&machine).map_err(forbidden("set up its network"))?;
    let _rules = network::redirect().map_err(CaptureError::NoRedirect)?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        listen(Ipv4Addr::LOCALHOST.into(), &machine)?;
        // The kernel may have no IPv6.
        listen(Ipv6Addr::LOCALHOST.into(), &machine).ok();
        channel::send(io::stdin(), &Message::Ready)?;
        // The proxy sends nothing, so this read ends when the proxy closes the channel.
        tokio::task::spawn_blocking(|| io::copy(&mut io::stdin(), &mut io::sink())).await.ok();
        Ok(())
    })
}

/// Returns the addresses of the machine's interfaces, apart from loopback.
fn machine_addresses() -> Vec<IpAddr> {
    let Ok(interfaces) = nix::ifaddrs::getifaddrs() else { return Vec::new() };
    let mut addresses: Vec<IpAddr> = Vec::new();
    for address in interfaces.filter_map(|interface| interface.address) {
        if let Some(v4) = address.as_sockaddr_in() {
            addresses.push(v4.ip().into());
        } else if let Some(v6) = address.as_sockaddr_in6() {
            addresses.push(v6.ip().into());
        }
    }
    addresses.retain(|address| !address.is_loopback());
    addresses
}

/// Accepts redirected TCP on `address`, and hands the proxy a socket for redirected DNS.
fn listen(address: IpAddr, machine: &Arc<[IpAddr]>) -> io::Result<()> {
    let socket = socket_for(address)?;
    socket.bind((address, HELPER_PORT).into())?;
    tokio::spawn(accept_all(socket.listen(4096)?, machine.clone()));
    let dns = std::net::UdpSocket::bind((address, HELPER_PORT))?;
    channel::send(io::stdin(), &Message::Dns(dns.into()))
}

async fn accept_all(listener: TcpListener, machine: Arc<[IpAddr]>) {
    loop {
        let Ok((tcp, _)) = listener.accept().await else {
            // Most likely no file descriptor is left, and trying again at once would spin.
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let local_destination = destination(&tcp).filter(|address| {
            let is_this_machine = address.ip().is_loopback() || machine.contains(&address.ip());
            is_this_machine && address.port() != HELPER_PORT
        });
        tokio::spawn(route(tcp, local_destination));
    }
}

/// Hands a connection to the proxy, unless it is for a port that the program itself listens on.
async fn route(mut tcp: TcpStream, local_destination: Option<SocketAddr>) -> io::Result<()> {
    if let Some(address) = local_destination
        && let Some(mut inside) = connect_inside(address).await
    {
        crate::wire::tune(&tcp);
        crate::wire::tune(&inside);
        tokio::io::copy_bidirectional(&mut tcp, &mut inside).await?;
        return Ok(());
    }
    channel::send(io::stdin(), &Message::Connection(tcp.into_std()?.into()))
}

/// Connects to `address` inside the namespace. Returns `None` if nothing listens there.
async fn connect_inside(address: SocketAddr) -> Option<TcpStream> {
    // A program that asks for `localhost` would try that name's other address too.
    let other_loopback: Option<IpAddr> = match address.ip() {
        IpAddr::V4(Ipv4Addr::LOCALHOST) => Some(Ipv6Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::LOCALHOST) => Some(Ipv4Addr::LOCALHOST.into()),
        _ => None,
    };
    for ip in [address.ip()].into_iter().chain(other_loopback) {
        let Ok(socket) = socket_for(ip) else { continue };
        SockRef::from(&socket).set_mark(HELPER_MARK).ok()?;
        let Ok(tcp) = socket.connect((ip, address.port()).into()).await else { continue };
        // With no listener, a socket that happens to get that very port connects to itself.
        if tcp.local_addr().ok() != tcp.peer_addr().ok() {
            return Some(tcp);
        }
    }
    None
}

fn socket_for(address: IpAddr) -> io::Result<TcpSocket> {
    if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }
}
