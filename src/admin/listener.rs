//! Serving a router on the admin address or on a control socket.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Semaphore;

use crate::system::workers;

/// The most connections at once. Further clients wait until one has closed.
const MAX_CONNECTIONS: usize = 256;

/// Serves `router` on each connection that `accept` gives, until the future is dropped.
///
/// `open` prepares a connection, as by a TLS handshake, or gives `None` to drop it.
pub(crate) async fn serve<Connection, Address, Stream, Accepting, Opening>(
    router: Router,
    accept: impl Fn() -> Accepting,
    open: impl Fn(Connection) -> Opening,
) where
    Accepting: Future<Output = io::Result<(Connection, Address)>>,
    Opening: Future<Output = Option<Stream>> + Send + 'static,
    Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static,
{
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let Ok((connection, _)) = accept().await else {
            // Most likely no file descriptor is left, which the proxy's own listener reports.
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let service = TowerToHyperService::new(router.clone());
        let opening = open(connection);
        workers::background().spawn(async {
            let _permit = permit;
            let Some(stream) = opening.await else { return };
            let mut http = http1::Builder::new();
            http.timer(TokioTimer::new());
            http.serve_connection(TokioIo::new(stream), service).await.ok();
        });
    }
}
