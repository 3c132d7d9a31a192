//! Accepting connections, whatever they are for, and stopping cleanly.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::connection::{Client, Door};
use super::failure::Failure;
use super::handshake::{self, Handshake};
use super::limits::Seat;
use super::login::Attempt;
use super::sniff::is_http2;
use super::throttle::Topic;
use super::{Admission, Proxy, Reverse, transparent};
use crate::cookie::Host;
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

#[derive(Clone)]
pub(super) enum Entrance {
    Public(Purpose),
    /// A forward listener for one login's command.
    Login(Arc<Admission>, Arc<Attempt>),
}

/// Serves until `stop` is ready, and then until the requests in flight are done.
pub(crate) async fn serve(
    proxy: Arc<Proxy>,
    listeners: Vec<(TcpListener, Purpose)>,
    stop: impl Future<Output = ()>,
) {
    let accept =
        |(listener, purpose)| accept_all(proxy.clone(), listener, Entrance::Public(purpose));
    let mut accepting: JoinSet<_> = listeners.into_iter().map(accept).collect();
    stop.await;
    accepting.shutdown().await;
    proxy.stopping.cancel();
    proxy.tasks.close();
    if timeout(proxy.limits.drain_time, proxy.tasks.wait()).await.is_err() {
        tracing::warn!(connections = proxy.tasks.len(), "stopping with requests unfinished");
    }
}

pub(super) async fn accept_all(
    proxy: Arc<Proxy>,
    listener: TcpListener,
    entrance: Entrance,
) -> Infallible {
    loop {
        match listener.accept().await {
            Ok((tcp, peer)) => {
                tokio::spawn(welcome(
                    proxy.clone(),
                    tcp,
                    peer.ip().to_canonical(),
                    entrance.clone(),
                ));
            }
            Err(error) => {
                if proxy.throttle.allows(Topic::Listener, error.kind()) {
                    tracing::warn!("cannot accept a connection: {error}");
                }
                // Most likely no file descriptor is left, and trying again at once would spin.
                sleep(Duration::from_millis(50)).await;
            }
        }
    }
}

async fn welcome(
    proxy: Arc<Proxy>,
    tcp: TcpStream,
    address: IpAddr,
    entrance: Entrance,
) -> Option<()> {
    wire::tune(&tcp);
    let mut client = match Seat::take(&proxy, address) {
        Ok(seat) => Client::new(proxy, address, seat),
        Err(failure) => {
            proxy.report(address, &failure);
            return timeout(FAREWELL_TIME, turn_away(tcp, &failure)).await.ok()?.ok();
        }
    };
    match entrance {
        Entrance::Public(Purpose::Forward) => {}
        Entrance::Login(admission, attempt) => {
            (client.own_admission, client.login) = (Some(admission), Some(attempt))
        }
        Entrance::Public(Purpose::Transparent) => {
            return Box::pin(transparent::welcome(&client, tcp)).await;
        }
        Entrance::Public(Purpose::Reverse(reverse)) => {
            let local = tcp.local_addr().ok()?;
            client.door = Door::Reverse(reverse.clone(), local);
            if reverse.tls {
                let stream =
                    Box::pin(as_ourselves(&client, &reverse, local, Stream::new(tcp))).await?;
                return speak_http(client, stream).await;
            }
        }
    }
    speak_http(client, Stream::new(tcp)).await
}

/// Closing with the request unread would reset the connection, and lose the answer.
async fn turn_away(mut tcp: TcpStream, failure: &Failure) -> std::io::Result<()> {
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
    match handshake::accept(client, &address, stream, name).await? {
        Handshake::Done { stream, .. } => Some(stream),
        Handshake::Declined(_) => None,
    }
}

/// What is not HTTP at all gets its 400 from the HTTP/1 server.
async fn speak_http(client: Client, mut stream: Stream) -> Option<()> {
    let http2 = timeout(client.proxy.limits.idle_time, is_http2(&mut stream)).await.ok()?.ok()?;
    client.serve(stream, http2);
    Some(())
}
