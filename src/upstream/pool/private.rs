//! NTLM and Negotiate log in the connection, not the request, so it serves that client alone.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::timeout;

use super::server::Server;
use crate::upstream::http1::Http1;
use crate::upstream::origin::Origin;

const MAX_PRIVATE: usize = 16;
/// How long a private connection may take to finish its last exchange.
const FINISH_TIMEOUT: Duration = Duration::from_secs(1);

/// What belongs to one client connection: the origin connections that have carried NTLM or
/// Negotiate for it. They close with it.
#[derive(Default)]
pub(crate) struct PrivatePool {
    connections: Mutex<Vec<PrivateConnection>>,
    pub(super) last_server: Mutex<Option<LastServer>>,
}

struct PrivateConnection {
    /// The jar whose request logged the connection in. One client connection may speak for several.
    jar: String,
    connection: Box<Http1>,
}

/// The server that a client connection asked last.
pub(super) struct LastServer {
    pub host: Arc<str>,
    pub port: u16,
    pub server: Arc<Server>,
}

impl PrivatePool {
    /// Takes out the connection to `origin` that belongs to `jar`, if there is one.
    pub(in crate::upstream) async fn take(&self, origin: &Origin, jar: &str) -> Option<Box<Http1>> {
        let mut connection = self.remove(origin, jar)?;
        // The next step of a login needs this very connection, so it is worth waiting for.
        let is_ready = Box::pin(timeout(FINISH_TIMEOUT, connection.ready())).await.ok()?;
        (is_ready && connection.is_reusable()).then_some(connection)
    }

    pub(super) fn put(&self, jar: String, connection: Box<Http1>) {
        let mut connections = self.connections.lock();
        if connections.len() == MAX_PRIVATE {
            connections.remove(0);
        }
        connections.push(PrivateConnection { jar, connection });
    }

    fn remove(&self, origin: &Origin, jar: &str) -> Option<Box<Http1>> {
        let mut connections = self.connections.lock();
        let index = connections
            .iter()
            .rposition(|private| private.jar == jar && private.connection.origin == *origin)?;
        Some(connections.remove(index).connection)
    }
}
