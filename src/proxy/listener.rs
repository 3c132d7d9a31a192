//! Accepting connections, and stopping cleanly.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

use super::Proxy;
use super::connection::{Client, Door, IDLE_TIME};
use super::sniff::{Protocol, sniff};
use super::throttle::Topic;
use crate::stream::{self, Stream};

/// How long a stop waits for requests in flight: within the ten seconds that Docker allows.
const DRAIN_TIME: Duration = Duration::from_secs(8);

/// Serves until `stop` is ready, and then until the requests in flight are done.
pub(crate) async fn serve(
    proxy: Arc<Proxy>,
    listener: TcpListener,
    stop: impl Future<Output = ()>,
) {
    tokio::select! {
        () = accept_all(&proxy, listener) => {}
        () = stop => {}
    }
    proxy.stopping.cancel();
    proxy.tasks.close();
    if timeout(DRAIN_TIME, proxy.tasks.wait()).await.is_err() {
        tracing::warn!(connections = proxy.tasks.len(), "stopping with requests unfinished");
    }
}

async fn accept_all(proxy: &Arc<Proxy>, listener: TcpListener) {
    loop {
        match listener.accept().await {
            Ok((tcp, peer)) => drop(tokio::spawn(welcome(proxy.clone(), tcp, peer.ip()))),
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

async fn welcome(proxy: Arc<Proxy>, tcp: TcpStream, address: IpAddr) {
    stream::tune(&tcp);
    let mut stream = Stream::new(tcp);
    // What is not HTTP at all gets its 400 from the HTTP/1 server.
    if let Ok(Ok(protocol)) = timeout(IDLE_TIME, sniff(&mut stream)).await {
        let client = Client::new(proxy, address.to_canonical(), Door::Forward);
        client.serve(stream, protocol == Protocol::Http2);
    }
}
