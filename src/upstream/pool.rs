//! Connections between requests: the shared pool, a client's private one, and the way back to them.

use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use hyper::client::conn::http1;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::connection::{Connection, Multiplexed};
use super::upload::UploadBody;
use super::{Borrower, Origin};

const IDLE_TIME: Duration = Duration::from_mins(1);
const SWEEP_EVERY: Duration = Duration::from_secs(10);
const MAX_POOLED: usize = 1024;
const MAX_PRIVATE: usize = 16;
/// How long a private connection may take to finish its last exchange.
const PRIVATE_PATIENCE: Duration = Duration::from_secs(1);

type Sender = http1::SendRequest<UploadBody>;

#[derive(Default)]
pub(super) struct Pool(Mutex<Pooled>);

#[derive(Default)]
struct Pooled {
    origins: HashMap<Origin, Connections>,
    count: usize,
}

/// Each connection with the time of its last use.
#[derive(Default)]
struct Connections {
    idle: Vec<(Sender, Instant)>,
    shared: Vec<(Arc<Multiplexed>, Instant)>,
}

impl Pool {
    pub(super) fn start() -> Arc<Self> {
        let pool = Arc::new(Self::default());
        tokio::spawn(sweep(Arc::downgrade(&pool)));
        pool
    }

    /// The connection used last, which the origin is least likely to have closed.
    pub(super) fn take(&self, origin: &Origin, needs_http1: bool) -> Option<Connection> {
        let Pooled { origins, count } = &mut *self.0.lock();
        let Connections { idle, shared } = origins.get_mut(origin)?;
        let usable =
            |shared: &Arc<Multiplexed>| !needs_http1 && !shared.is_closed() && shared.has_room();
        if let Some((shared, used)) = shared.iter_mut().find(|(shared, _)| usable(shared)) {
            *used = Instant::now();
            return Some(Connection::Http2(shared.clone()));
        }
        let mut newest_first = std::iter::from_fn(|| idle.pop()).inspect(|_| *count -= 1);
        newest_first
            .find(|(sender, _)| sender.is_ready())
            .map(|(sender, _)| Connection::Http1(sender))
    }

    /// Offers a new connection to other requests at once, if it can serve several.
    pub(super) fn share(&self, origin: &Origin, connection: &Connection) {
        if let Connection::Http2(shared) = connection {
            self.add(origin.clone(), |pooled| pooled.shared.push((shared.clone(), Instant::now())));
        }
    }

    fn put(&self, origin: Origin, sender: Sender) {
        self.add(origin, |pooled| pooled.idle.push((sender, Instant::now())));
    }

    fn add(&self, origin: Origin, push: impl FnOnce(&mut Connections)) {
        let mut pooled = self.0.lock();
        if pooled.count < MAX_POOLED {
            pooled.count += 1;
            push(pooled.origins.entry(origin).or_default());
        }
    }
}

async fn sweep(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(SWEEP_EVERY).await;
        let Some(pool) = pool.upgrade() else { return };
        let Pooled { origins, count } = &mut *pool.0.lock();
        origins.retain(|_, Connections { idle, shared }| {
            idle.retain(|(sender, used)| !sender.is_closed() && used.elapsed() < IDLE_TIME);
            shared.retain(|(shared, used)| !shared.is_closed() && used.elapsed() < IDLE_TIME);
            !idle.is_empty() || !shared.is_empty()
        });
        *count = origins.values().map(|pooled| pooled.idle.len() + pooled.shared.len()).sum();
    }
}

/// The connections that have carried NTLM or Negotiate for one client connection. They close
/// with it.
#[derive(Default)]
pub(crate) struct PrivatePool(Mutex<Vec<(Origin, String, Sender)>>);

impl PrivatePool {
    pub(super) async fn take(&self, origin: &Origin, name: &str) -> Option<Connection> {
        let (_, _, mut sender) = {
            let mut held = self.0.lock();
            let index = held.iter().rposition(|held| held.0 == *origin && held.1 == name)?;
            held.remove(index)
        };
        // The next step of a login needs this very connection, so it is worth waiting for.
        timeout(PRIVATE_PATIENCE, sender.ready()).await.ok()?.ok()?;
        Some(Connection::Http1(sender))
    }

    fn put(&self, origin: Origin, name: String, sender: Sender) {
        let mut held = self.0.lock();
        if held.len() == MAX_PRIVATE {
            held.remove(0);
        }
        held.push((origin, name, sender));
    }
}

/// A connection in use, and the pool that it returns to.
pub(super) struct Lease {
    connection: Connection,
    pub(super) origin: Origin,
    home: Home,
}

enum Home {
    Shared(Arc<Pool>),
    Private(Arc<PrivatePool>, String),
}

impl Lease {
    pub(super) fn new(
        connection: Connection,
        origin: Origin,
        pool: &Arc<Pool>,
        owner: Option<Borrower>,
    ) -> Self {
        let home = match owner {
            Some(owner) => Home::Private(owner.pool.clone(), owner.name.into()),
            None => Home::Shared(pool.clone()),
        };
        Self { connection, origin, home }
    }

    /// Waits until the connection could take another request, or has closed.
    pub(super) async fn ready(&mut self) {
        if let Connection::Http1(sender) = &mut self.connection {
            sender.ready().await.ok();
        }
    }

    pub(super) fn release(self) {
        let Self { connection: Connection::Http1(mut sender), origin, home } = self else { return };
        match home {
            _ if sender.is_closed() => {}
            Home::Private(pool, name) => pool.put(origin, name, sender),
            Home::Shared(pool) if sender.is_ready() => pool.put(origin, sender),
            // The upload is still going, or the connection is about to close.
            Home::Shared(pool) => {
                if let Ok(runtime) = tokio::runtime::Handle::try_current() {
                    runtime.spawn(async move {
                        if sender.ready().await.is_ok() {
                            pool.put(origin, sender);
                        }
                    });
                }
            }
        }
    }
}
