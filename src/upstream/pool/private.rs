//! NTLM and Negotiate log in the connection, not the request, so it serves that client alone.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::timeout;

use super::server::{HostAndPort, Server};
use crate::upstream::http1::Http1;
use crate::upstream::origin::Origin;

const MAX_PRIVATE: usize = 16;
/// How long a private connection may take to finish its last exchange.
const PRIVATE_PATIENCE: Duration = Duration::from_secs(1);

/// The connections that have carried NTLM or Negotiate for one client connection, each with the
/// name of who asked. They close with it.
#[derive(Default)]
pub(crate) struct PrivatePool {
    held: Mutex<Vec<(String, Box<Http1>)>>,
    /// The server that it asked last, which spares it the lock on all servers.
    pub(super) last_server: Mutex<Option<(HostAndPort, Arc<Server>)>>,
}

impl PrivatePool {
    pub(in crate::upstream) async fn take(
        &self,
        origin: &Origin,
        name: &str,
    ) -> Option<Box<Http1>> {
        let (_, mut connection) = {
            let mut held = self.held.lock();
            let index = held.iter().rposition(|held| held.0 == name && held.1.origin == *origin)?;
            held.remove(index)
        };
        // The next step of a login needs this very connection, so it is worth waiting for.
        let is_ready = Box::pin(timeout(PRIVATE_PATIENCE, connection.ready())).await.ok()?;
        (is_ready && connection.is_reusable()).then_some(connection)
    }

    pub(super) fn put(&self, name: String, connection: Box<Http1>) {
        let mut held = self.held.lock();
        if held.len() == MAX_PRIVATE {
            held.remove(0);
        }
        held.push((name, connection));
    }
}
