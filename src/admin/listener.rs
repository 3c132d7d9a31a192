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

/// More wait until one has closed.
const MAX_CONNECTIONS: usize = 256;

/// Serves each connection that `accept` gives, once `open` has readied it, for as long as it is polled.
pub(crate) async fn serve<C, A, S, F, G>(
    router: Router,
    accept: impl Fn() -> F,
    open: impl Fn(C) -> G,
) where
    F: Future<Output = io::Result<(C, A)>>,
    G: Future<Output = Option<S>> + Send + 'static,
    S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
{
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        match accept().await {
            Ok((connection, _)) => {
                let service = TowerToHyperService::new(router.clone());
                let opening = open(connection);
                workers::aside().spawn(async {
                    let _permit = permit;
                    let stream = TokioIo::new(opening.await?);
                    http1::Builder::new()
                        .timer(TokioTimer::new())
                        .serve_connection(stream, service)
                        .await
                        .ok()
                });
            }
            // Most likely no file descriptor is left, which the proxy's own listener reports.
            Err(_) => tokio::time::sleep(Duration::from_millis(50)).await,
        }
    }
}
