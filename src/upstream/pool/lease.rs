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
    pub history: ConnectionHistory,
    pub server: Arc<Server>,
    /// This is set if the connection must not go back to the server's pool.
    pub owner: Option<Owner>,
    /// The request's body, if the origin's response says that it does not want it.
    pub refused_upload: Option<Upload>,
}

/// The client and the jar for which a connection has been logged in with NTLM or Negotiate.
pub(in crate::upstream) struct Owner {
    pub pool: Arc<PrivatePool>,
    pub jar: String,
}

/// How much of the response had been read when its connection was given up.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::upstream) enum ResponseEnd {
    /// All of it has been read. The upload may still be going.
    Complete,
    Unfinished,
}

pub(in crate::upstream) enum Connection {
    Http1(Box<Http1>),
    Http2(Reservation),
}

/// What a connection has been through before this request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::upstream) enum ConnectionHistory {
    /// It was dialled at this time, and nothing shows yet that the server has accepted it.
    NotYetAccepted(Instant),
    New,
    /// It speaks HTTP/1, and has been idle for this long.
    Idle(Duration),
    /// It is a shared HTTP/2 connection, or a private one.
    Used,
}

impl Lease {
    pub(in crate::upstream) fn new(
        connection: Connection,
        history: ConnectionHistory,
        server: &Arc<Server>,
    ) -> Box<Self> {
        Box::new(Self {
            connection,
            history,
            server: server.clone(),
            owner: None,
            refused_upload: None,
        })
    }

    pub(in crate::upstream) fn origin(&self) -> &Origin {
        match &self.connection {
            Connection::Http1(connection) => &connection.origin,
            Connection::Http2(reservation) => &reservation.connection.origin,
        }
    }

    pub(in crate::upstream) fn is_reused(&self) -> bool {
        matches!(self.history, ConnectionHistory::Idle(_) | ConnectionHistory::Used)
    }

    /// Waits until the connection could take another request, or has closed.
    pub(in crate::upstream) async fn ready(&mut self) {
        if let Connection::Http1(connection) = &mut self.connection {
            connection.ready().await;
        }
    }

    /// Gives the connection back to its pool, at once or when its upload has ended, or closes it.
    pub(in crate::upstream) fn release(self, end: ResponseEnd) {
        let Self { connection, server, owner, refused_upload, .. } = self;
        match connection {
            Connection::Http1(connection) => {
                release_http1(connection, server, owner, refused_upload, end);
            }
            Connection::Http2(reservation) => {
                release_http2(reservation, server, refused_upload, end);
            }
        }
    }
}

/// To drop the connection closes it, once hyper has finished the exchange that it is in.
fn release_http1(
    mut connection: Box<Http1>,
    server: Arc<Server>,
    owner: Option<Owner>,
    refused_upload: Option<Upload>,
    end: ResponseEnd,
) {
    let is_shared = owner.is_none();
    let is_done = connection.is_ready() || (end == ResponseEnd::Complete && !connection.had_upload);
    if connection.is_reusable() {
        if let Some(owner) = owner {
            return owner.pool.put(owner.jar, connection);
        }
        if is_done {
            return server.put(connection);
        }
    } else if refused_upload.is_none() || (is_shared && is_done) {
        return;
    }
    // hyper is still sending the upload, or reading the rest of the response.
    in_background(async move {
        tokio::select! {
            is_ready = connection.ready() => {
                if is_ready && is_shared && connection.is_reusable() {
                    server.put(connection);
                }
            }
            () = stalled(refused_upload) => {
                tracing::debug!(origin = %connection.origin, "a refused upload has stalled");
                connection.abort();
            }
        }
    });
}

/// To drop the reservation ends its stream, and its upload with it.
fn release_http2(
    mut reservation: Reservation,
    server: Arc<Server>,
    refused_upload: Option<Upload>,
    end: ResponseEnd,
) {
    // An origin may respond in full, and still go on reading the upload.
    if let Some(upload) = reservation.upload.take()
        && end == ResponseEnd::Complete
        && !upload.is_finished()
    {
        return in_background(async move {
            tokio::select! {
                _ = upload => {}
                () = stalled(refused_upload) => {}
            }
            drop(reservation);
            server.note_room();
        });
    }
    drop(reservation);
    server.note_room();
}

/// Waits until a refused upload stands still. An origin may neither read such a body nor hang up.
async fn stalled(refused_upload: Option<Upload>) {
    match refused_upload {
        Some(upload) => upload.stalled().await,
        None => std::future::pending().await,
    }
}

/// A lease is released when its response is dropped, which may be while the runtime shuts down.
fn in_background(work: impl Future<Output = ()> + Send + 'static) {
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn(work);
    }
}
