//! Accepting connections, whatever they are for, and stopping cleanly.

use std::convert::Infallible;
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
use super::sniff::is_http2;
use super::{socks, transparent};
use crate::cookie::Host;
use crate::observe::Topic;
use crate::system::workers;
use crate::tls::Hello;
use crate::wire::{self, Stream};

/// How long a connection that is one too many has to read why.
const FAREWELL_TIME: Duration = Duration::from_secs(1);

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
    let accept = |(listener, purpose)| accept_all(server.clone(), listener, purpose, None);
    let mut accepting: JoinSet<_> = listeners.into_iter().map(accept).collect();
    stop.await;
    accepting.shutdown().await;
    server.stopping.cancel();
    server.tasks.close();
    if timeout(server.limits.drain_time, server.tasks.wait()).await.is_err() {
        tracing::warn!(connections = server.tasks.len(), "stopping with requests unfinished");
    }
}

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
        let Ok(tcp) = tcp.into_std() else { continue };
        admit(&server, tcp, address, |mut client, tcp| {
            client.login_port = login_port;
            welcome(client, tcp, purpose)
        });
    }
}

/// Gives a connection its permit and its thread, or turns it away.
pub(super) fn admit<F: Future<Output = Option<()>> + Send>(
    server: &Arc<Server>,
    tcp: std::net::TcpStream,
    address: IpAddr,
    welcome: impl FnOnce(Client, TcpStream) -> F + Send + 'static,
) {
    server.has_had_client.store(true, Relaxed);
    let permit = server.connections.admit(address).map_err(Failure::from);
    let server = server.clone();
    workers::least_busy().spawn(async move {
        let tcp = TcpStream::from_std(tcp).ok()?;
        wire::tune(&tcp);
        match permit {
            Ok(permit) => welcome(Client::new(server, address, Arc::new(permit)), tcp).await,
            Err(failure) => {
                failure.report(&server.agent.observers, address);
                timeout(FAREWELL_TIME, turn_away(tcp, failure)).await.ok()?.ok()
            }
        }
    });
}

async fn welcome(client: Client, tcp: TcpStream, purpose: Purpose) -> Option<()> {
    match purpose {
        Purpose::Forward => {
            let stream = client.server.tls.open_own(tcp, client.server.limits.idle_time).await?;
            match socks::is_greeting(stream.ahead()) {
                true => Box::pin(socks::welcome(&client, stream)).await,
                false => speak_http(client, Forward, stream).await,
            }
        }
        Purpose::Transparent => {
            Box::pin(transparent::welcome(&client, tcp, Some(client.address.into()))).await
        }
        Purpose::Reverse(reverse) => {
            let local = tcp.local_addr().ok()?;
            let mut stream = Stream::new(tcp);
            if reverse.tls {
                stream = Box::pin(as_ourselves(&client, &reverse, local, stream)).await?;
            }
            speak_http(client, ReverseConnection { reverse, local }, stream).await
        }
    }
}

/// Closing with the request unread would reset the connection, and lose the answer.
async fn turn_away(mut tcp: TcpStream, failure: Failure) -> std::io::Result<()> {
    tcp.write_all(&failure.on_the_wire()).await?;
    tcp.shutdown().await?;
    tokio::io::copy(&mut tcp, &mut tokio::io::sink()).await.map(drop)
}

/// Shakes hands under the name that the client asks for, if that is ours, else under our address.
async fn as_ourselves(
    client: &Client,
    reverse: &Reverse,
    local: SocketAddr,
    stream: Stream,
) -> Option<Stream> {
    let address = Host::from(local.ip().to_canonical());
    let name = |name: Host, _: &Hello| {
        Some(if reverse.is_own(&name, local) { name } else { address.clone() })
    };
    match client.server.tls.accept(client.address, &address, stream, name).await.ok()? {
        Handshake::Done { stream, .. } => Some(stream),
        Handshake::Declined(_) => None,
    }
}

/// What is not HTTP at all gets its 400 from the HTTP/1 server.
async fn speak_http(client: Client, handler: impl Handler, mut stream: Stream) -> Option<()> {
    let http2 = timeout(client.server.limits.idle_time, is_http2(&mut stream)).await.ok()?.ok()?;
    serve_http(client, handler, stream, http2);
    Some(())
}
