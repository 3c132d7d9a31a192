//! A connection in use by one request, and its way back to the pool.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::private::PrivatePool;
use super::server::Server;
use crate::upstream::http1::Http1;
use crate::upstream::http2::Reservation;
use crate::upstream::origin::Origin;
use crate::upstream::upload::Upload;

pub(in crate::upstream) struct Lease {
    pub connection: Connection,
    pub history: History,
    pub server: Arc<Server>,
    /// The pool that it goes to in place of the server's, and under what name.
    pub owner: Option<(Arc<PrivatePool>, String)>,
    /// The request's body, if the origin's answer says that it does not want it.
    pub refused: Option<Upload>,
}

pub(in crate::upstream) enum Connection {
    Http1(Box<Http1>),
    Http2(Reservation),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::upstream) enum History {
    /// Dialled then, and nothing shows yet that the server has accepted it.
    Unanswered(Instant),
    New,
    /// HTTP/1, idle for this long.
    Idle(Duration),
    /// Shared or private.
    Used,
}

impl Lease {
    pub(in crate::upstream) fn new(
        connection: Connection,
        history: History,
        server: &Arc<Server>,
    ) -> Box<Self> {
        Box::new(Self { connection, history, server: server.clone(), owner: None, refused: None })
    }

    pub(in crate::upstream) fn origin(&self) -> &Origin {
        match &self.connection {
            Connection::Http1(connection) => &connection.origin,
            Connection::Http2(reservation) => &reservation.connection.origin,
        }
    }

    pub(in crate::upstream) fn is_reused(&self) -> bool {
        matches!(self.history, History::Idle(_) | History::Used)
    }

    /// Waits until the connection could take another request, or has closed.
    pub(in crate::upstream) async fn ready(&mut self) {
        if let Connection::Http1(connection) = &mut self.connection {
            connection.ready().await;
        }
    }

    /// `is_complete` is whether all of the response has been read. The upload may still be going.
    pub(in crate::upstream) fn release(self, is_complete: bool) {
        let Self { connection, server, owner, refused, .. } = self;
        match (connection, owner) {
            (Connection::Http1(connection), Some((pool, name))) if connection.is_reusable() => {
                pool.put(name, connection)
            }
            (Connection::Http1(connection), None)
                if connection.is_ready() || (is_complete && !connection.had_upload) =>
            {
                if connection.is_reusable() {
                    server.put(connection);
                }
            }
            (Connection::Http1(connection), _)
                if !connection.is_reusable() && refused.is_none() => {}
            (Connection::Http1(mut connection), owner) => later(async move {
                tokio::select! {
                    is_ready = connection.ready() => {
                        if is_ready && owner.is_none() && connection.is_reusable() {
                            server.put(connection);
                        }
                    }
                    () = stalled(refused) => connection.abort(),
                }
            }),
            (Connection::Http2(mut reservation), _) => {
                let upload =
                    reservation.upload.take().filter(|it| is_complete && !it.is_finished());
                let finish = move || {
                    drop(reservation);
                    server.note_room();
                };
                let Some(upload) = upload else { return finish() };
                later(async move {
                    tokio::select! { _ = upload => {}, () = stalled(refused) => {} }
                    finish();
                });
            }
        }
    }
}

/// An origin that has refused a body may neither read it nor hang up.
async fn stalled(refused: Option<Upload>) {
    match refused {
        Some(upload) => upload.stalled().await,
        None => std::future::pending().await,
    }
}

fn later(work: impl Future<Output = ()> + Send + 'static) {
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn(work);
    }
}
