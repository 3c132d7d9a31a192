//! Accepting connections, whatever they are for, and stopping cleanly.

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::client::{Client, LoginPort};
use super::failure::Failure;
use super::forward::Forward;
use super::handshake::Handshake;
use super::http::{Handler, serve_http};
use super::reverse::{Reverse, ReverseConnection};
use super::server::Server;
use super::sniff::sniff_http_version;
use super::{socks, transparent};
use crate::cookie::Host;
use crate::observe::Topic;
use crate::system::workers;
use crate::wire::{self, Stream};

/// How long a connection that is over the limit has to read our error response.
const REJECTION_TIMEOUT: Duration = Duration::from_secs(1);

/// What a listener is for.
#[derive(Clone)]
pub(crate) enum Purpose {
    Forward,
    Reverse(Arc<Reverse>),
    Transparent,
}

/// Serves until `stop` is ready, and then until the requests in flight are done.
pub(crate) async fn serve(
    server: Arc<Server>,
    listeners: Vec<(TcpListener, Purpose)>,
    stop: impl Future<Output = ()>,
) {
    let mut accepting = JoinSet::new();
    for (listener, purpose) in listeners {
        accepting.spawn(accept_all(server.clone(), listener, purpose, None));
    }
    stop.await;
    accepting.shutdown().await;
    server.stopping.cancel();
    server.tasks.close();
    if timeout(server.limits.drain_time, server.tasks.wait()).await.is_err() {
        tracing::warn!(connections = server.tasks.len(), "stopping with requests unfinished");
    }
}

/// Accepts connections on `listener` until the future is dropped.
pub(super) async fn accept_all(
    server: Arc<Server>,
    listener: TcpListener,
    purpose: Purpose,
    login_port: Option<LoginPort>,
) -> Infallible {
    let observers = &server.agent.observers;
    loop {
        let (tcp, address) = match listener.accept().await {
            Ok((tcp, peer)) => (tcp, peer.ip().to_canonical()),
            Err(error) => {
                if observers.throttle.allows(Topic::Listener, error.kind()) {
                    tracing::warn!("cannot accept a connection: {error}");
                }
                // Most likely no file descriptor is left, and trying again at once would spin.
                sleep(Duration::from_millis(50)).await;
                continue;
            }
        };
        let purpose = purpose.clone();
        let login_port = login_port.clone();
        // The connection moves to another thread, whose runtime must register it anew.
        let Ok(tcp) = tcp.into_std() else { continue };
        spawn_connection(&server, tcp, address, |mut client, tcp| {
            client.login_port = login_port;
            serve_connection(client, tcp, purpose)
        });
    }
}

/// Runs `serve` for a new connection on the least busy thread, or rejects it if it is over a limit.
pub(super) fn spawn_connection<F: Future<Output = ()> + Send>(
    server: &Arc<Server>,
    tcp: std::net::TcpStream,
    address: IpAddr,
    serve: impl FnOnce(Client, TcpStream) -> F + Send + 'static,
) {
    server.has_had_client.store(true, Relaxed);
    let permit = server.connections.admit(address).map_err(Failure::from);
    let server = server.clone();
    workers::least_busy().spawn(async move {
        let Ok(tcp) = TcpStream::from_std(tcp) else { return };
        wire::tune(&tcp);
        match permit {
            Ok(permit) => serve(Client::new(server, address, Arc::new(permit)), tcp).await,
            Err(failure) => {
                failure.report(&server.agent.observers, address);
                timeout(REJECTION_TIMEOUT, reject(tcp, failure)).await.ok();
            }
        }
    });
}

/// Serves one connection. The rarer paths are boxed, so that the usual task stays small.
async fn serve_connection(client: Client, tcp: TcpStream, purpose: Purpose) {
    match purpose {
        Purpose::Forward => {
            let idle_timeout = client.server.limits.idle_timeout;
            let Some(stream) = client.server.tls.open_own(tcp, idle_timeout).await else { return };
            if socks::is_greeting(stream.ahead()) {
                Box::pin(socks::serve(&client, stream)).await;
            } else {
                start_http(client, Forward, stream).await;
            }
        }
        Purpose::Transparent => {
            let jar = Some(client.address.into());
            Box::pin(transparent::serve(&client, tcp, jar)).await;
        }
        Purpose::Reverse(reverse) => {
            let Ok(local) = tcp.local_addr() else { return };
            let mut stream = Stream::new(tcp);
            if reverse.tls {
                let handshake = Box::pin(accept_reverse_tls(&client, &reverse, local, stream));
                let Some(decrypted) = handshake.await else { return };
                stream = decrypted;
            }
            start_http(client, ReverseConnection { reverse, local }, stream).await;
        }
    }
}

/// Sends `failure` as an HTTP/1 response, and closes the connection.
async fn reject(mut tcp: TcpStream, failure: Failure) -> io::Result<()> {
    tcp.write_all(&failure.to_http1_bytes()).await?;
    tcp.shutdown().await?;
    // Closing with the request unread would reset the connection, and lose the response.
    tokio::io::copy(&mut tcp, &mut tokio::io::sink()).await?;
    Ok(())
}

/// Does the TLS handshake on a reverse listener, and returns the decrypted connection.
///
/// The certificate has the name that the client asks for if that is ours, and else our address.
async fn accept_reverse_tls(
    client: &Client,
    reverse: &Reverse,
    local: SocketAddr,
    stream: Stream,
) -> Option<Stream> {
    let address = Host::from(local.ip().to_canonical());
    let handshake = client.server.tls.accept(client.address, &address, stream, |requested, _| {
        Some(if reverse.is_own(&requested, local) { requested } else { address.clone() })
    });
    match handshake.await {
        Handshake::Done { stream, .. } => Some(stream),
        Handshake::Declined(_) | Handshake::Failed { .. } | Handshake::PortCheck => None,
    }
}

/// Detects the version of HTTP, and starts its server. What is not HTTP gets a 400 over HTTP/1.
async fn start_http(client: Client, handler: impl Handler, mut stream: Stream) {
    let detected =
        timeout(client.server.limits.idle_timeout, sniff_http_version(&mut stream)).await;
    if let Ok(Ok(version)) = detected {
        serve_http(client, handler, stream, version);
    }
}
