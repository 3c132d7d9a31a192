//! Connections between requests, for each host and port, within one bound for all.

mod lease;
mod model;
mod needs;
mod persistence;
mod private;
mod server;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

pub(super) use lease::{Connection, ConnectionHistory, Lease, Owner, ResponseEnd};
pub(super) use needs::{Needs, Reuse};
use private::LastServer;
pub(crate) use private::PrivatePool;
use server::Remains;
pub(super) use server::{Checkout, Dial, Server};

use super::origin::Origin;

const SWEEP_EVERY: Duration = Duration::from_secs(1);
const MAX_POOLED: usize = 1024;
/// Past this many servers, we forget what we know of those with no connection.
const MAX_SERVERS: usize = 4096;

type HostAndPort = (Arc<str>, u16);

#[derive(Default)]
pub(super) struct Pool {
    servers: Mutex<HashMap<HostAndPort, Arc<Server>>>,
    /// How many connections are pooled, over all servers.
    pooled: Arc<AtomicUsize>,
}

impl Pool {
    pub(super) fn start() -> Arc<Self> {
        let pool = Arc::new(Self::default());
        tokio::spawn(sweep_until_dropped(Arc::downgrade(&pool)));
        pool
    }

    pub(super) fn server(&self, origin: &Origin) -> Arc<Server> {
        let mut servers = self.servers.lock();
        let entry = servers.entry((origin.host.clone(), origin.port));
        entry.or_insert_with(|| Arc::new(Server::new(self.pooled.clone()))).clone()
    }

    /// Like `server`, but a client that asks for the same one again is spared the lock on all of them.
    pub(super) fn server_for(&self, client: &PrivatePool, origin: &Origin) -> Arc<Server> {
        let mut last = client.last_server.lock();
        if let Some(last) = &*last
            && last.port == origin.port
            && last.host == origin.host
        {
            return last.server.clone();
        }
        let server = self.server(origin);
        *last = Some(LastServer {
            host: origin.host.clone(),
            port: origin.port,
            server: server.clone(),
        });
        server
    }

    /// Closes the connections that have been idle longest, until the pool has room for another.
    pub(super) fn make_room(&self) {
        while self.pooled.load(Relaxed) >= MAX_POOLED {
            let servers = self.servers.lock();
            let idle = servers.values().filter_map(|server| Some((server.idle_since()?, server)));
            let Some((_, server)) = idle.min_by_key(|(since, _)| *since) else { return };
            server.close_oldest();
        }
    }

    /// Closes the connections that have been idle too long, and forgets servers that are not in use.
    fn sweep(&self) {
        // A burst of requests leaves more connections than were ever pooled during it.
        self.make_room();
        let mut servers = self.servers.lock();
        let is_crowded = servers.len() > MAX_SERVERS;
        servers.retain(|_, server| {
            #[expect(clippy::disallowed_methods, reason = "whoever holds a server is using it")]
            let is_in_use = Arc::strong_count(server) > 1;
            match server.sweep() {
                Remains::Connections => true,
                Remains::Knowledge => is_in_use || !is_crowded,
                Remains::Nothing => is_in_use,
            }
        });
    }
}

async fn sweep_until_dropped(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(SWEEP_EVERY).await;
        let Some(pool) = pool.upgrade() else { return };
        pool.sweep();
    }
}
