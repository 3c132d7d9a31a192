//! Connections between requests, for each host and port, within one bound for all.

mod lease;
mod persistence;
mod private;
mod server;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

pub(super) use lease::{Connection, History, Lease};
pub(crate) use private::PrivatePool;
use server::HostAndPort;
pub(super) use server::{Checkout, Dial, Needs, Reuse, Server};

use super::origin::Origin;

const SWEEP_EVERY: Duration = Duration::from_secs(1);
const MAX_POOLED: usize = 1024;
/// Past this many servers, we forget what we know of those with no connection.
const MAX_SERVERS: usize = 4096;

#[derive(Default)]
pub(super) struct Pool {
    servers: Mutex<HashMap<HostAndPort, Arc<Server>>>,
    pooled: Arc<AtomicUsize>,
}

impl Pool {
    pub(super) fn start() -> Arc<Self> {
        let pool = Arc::new(Self::default());
        tokio::spawn(sweep(Arc::downgrade(&pool)));
        pool
    }

    pub(super) fn server(&self, origin: &Origin) -> Arc<Server> {
        let new = || Arc::new(Server::new(self.pooled.clone()));
        self.servers.lock().entry((origin.host.clone(), origin.port)).or_insert_with(new).clone()
    }

    pub(super) fn server_for(&self, client: &PrivatePool, origin: &Origin) -> Arc<Server> {
        let mut last = client.last_server.lock();
        last.take_if(|((host, port), _)| *port != origin.port || *host != origin.host);
        let find = || ((origin.host.clone(), origin.port), self.server(origin));
        last.get_or_insert_with(find).1.clone()
    }

    /// Before a connection is opened: a full pool closes the one that has been idle longest.
    pub(super) fn make_room(&self) {
        while self.pooled.load(Relaxed) >= MAX_POOLED {
            let servers = self.servers.lock();
            let ages = servers.values().filter_map(|server| Some((server.oldest()?, server)));
            let Some((_, server)) = ages.min_by_key(|(since, _)| *since) else { return };
            server.close_oldest();
        }
    }
}

async fn sweep(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(SWEEP_EVERY).await;
        let Some(pool) = pool.upgrade() else { return };
        // A burst of requests leaves more connections than were ever pooled during it.
        pool.make_room();
        let mut servers = pool.servers.lock();
        let is_crowded = servers.len() > MAX_SERVERS;
        servers.retain(|_, server| {
            let is_in_use = Arc::strong_count(server) > 1;
            server.sweep(is_crowded) || is_in_use
        });
    }
}
