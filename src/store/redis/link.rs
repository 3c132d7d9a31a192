//! The connection to Redis. It is made when it is needed, follows the master, and while Redis is
//! away, callers are refused promptly.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use redis::{Cmd, ErrorKind, FromRedisValue, RedisError, RedisResult, ServerError, cmd};
use tokio::time::Instant;

use super::connect::{Address, Connection, Sentinels};
use super::fields::FORMAT;
use super::url::RedisUrl;
use crate::store::error::StoreError;

/// How long a failure to connect answers for later callers too.
const REST: Duration = Duration::from_millis(100);
/// How long a failure to renew a cluster's connections stops further tries.
const CLUSTER_REST: Duration = Duration::from_secs(5);
const ASK_SENTINEL_EVERY: Duration = Duration::from_millis(50);
const REPLICA_PATIENCE_MS: u32 = 500;

pub(super) struct Link {
    pub url: RedisUrl,
    connections: AtomicU64,
    start: Instant,
    current: Mutex<Option<Arc<Connection>>>,
    /// A cluster's nodes at the last connection. The URL's own may be the ones that fail.
    cluster_nodes: Mutex<Vec<Address>>,
    /// Held while connecting. It has the last failure, and when that was.
    connecting: tokio::sync::Mutex<Option<(StoreError, Instant)>>,
}

impl Link {
    /// It must be called on the runtime.
    pub(super) fn start(url: RedisUrl) -> Arc<Self> {
        let link = Arc::new(Self {
            url,
            connections: 0.into(),
            start: Instant::now(),
            current: Mutex::default(),
            cluster_nodes: Mutex::default(),
            connecting: Default::default(),
        });
        if link.url.sentinel.is_some() {
            tokio::spawn(follow_master(link.url.clone(), Arc::downgrade(&link)));
        }
        link
    }

    /// Another number whenever there may be other data behind the link: after a new connection,
    /// and each second in a cluster, whose nodes come and go unseen.
    pub(super) fn generation(&self) -> u64 {
        let is_cluster = matches!(self.current.lock().as_deref(), Some(Connection::Cluster(_)));
        self.connections.load(Relaxed) + if is_cluster { self.start.elapsed().as_secs() } else { 0 }
    }

    /// `command` must be safe to repeat: it is sent again if its connection turns out to be dead.
    pub(super) async fn ask<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, StoreError> {
        self.with(|connection| async move { connection.ask(command).await }).await
    }

    /// Like `ask`, but an error unless the URL's number of replicas have what it wrote.
    pub(super) async fn ask_and_replicate<T: FromRedisValue>(
        &self,
        command: &Cmd,
    ) -> Result<T, StoreError> {
        let wanted = self.url.replicas;
        let mut commands = redis::pipe();
        let commands = &*commands
            .add_command(command.clone())
            .cmd("WAIT")
            .arg(wanted)
            .arg(REPLICA_PATIENCE_MS);
        match self
            .with(|connection| async move { connection.ask_together::<(T, u64)>(commands).await })
            .await?
        {
            (answer, reached) if reached >= wanted.into() => Ok(answer),
            (_, reached) => Err(StoreError::Unreplicated { reached, wanted }),
        }
    }

    pub(super) async fn scan(&self, pattern: &str) -> Result<Vec<String>, StoreError> {
        self.with(|connection| async move { connection.scan(pattern).await }).await
    }

    async fn with<T, F>(&self, work: impl Fn(Arc<Connection>) -> F) -> Result<T, StoreError>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let connection = self.connection().await?;
        let error = match work(connection.clone()).await {
            Ok(answer) => return Ok(answer),
            Err(error) => error,
        };
        if !self.give_up_if_dead(&connection, &error) {
            return Err(self.explain(&error));
        }
        if let Connection::Cluster(_) = *connection {
            // The crate never learns that a silent master has been replaced, so a timeout counts too.
            Box::pin(self.renew_cluster(&connection)).await;
        }
        if error.is_timeout() {
            return Err(self.explain(&error));
        }
        tracing::debug!("a connection to Redis was dead, so the command is sent again");
        let connection = self.connection().await?;
        work(connection.clone()).await.map_err(|error| {
            self.give_up_if_dead(&connection, &error);
            self.explain(&error)
        })
    }

    /// Returns whether `error` shows that the connection, or one of a cluster's, is dead.
    fn give_up_if_dead(&self, connection: &Arc<Connection>, error: &RedisError) -> bool {
        if let Connection::Cluster(_) = **connection {
            return error.is_io_error() || error.kind() == ErrorKind::ClusterConnectionNotFound;
        }
        // A master that has become a replica is as good as gone.
        let is_replica = has_server_error(error, |error| {
            error.code() == "READONLY"
                || error.details().is_some_and(|it| it.starts_with("WAIT cannot be used"))
        });
        let is_dead = error.is_io_error() || error.is_unrecoverable_error() || is_replica;
        if is_dead {
            self.current.lock().take_if(|current| Arc::ptr_eq(current, connection));
        }
        is_dead
    }

    /// Replaces all of a cluster's connections, as is needed once Redis has closed the idle ones. The
    /// crate mends only one at each try. `old` stays if that fails, since it may still reach some
    /// of the nodes.
    async fn renew_cluster(&self, old: &Arc<Connection>) {
        let mut failure = self.connecting.lock().await;
        let is_current = self.current.lock().as_ref().is_some_and(|it| Arc::ptr_eq(it, old));
        if !is_current || failure.as_ref().is_some_and(|(_, when)| when.elapsed() < CLUSTER_REST) {
            return;
        }
        match self.connect().await {
            Ok(connection) => {
                self.connections.fetch_add(1, Relaxed);
                *self.current.lock() = Some(Arc::new(connection));
            }
            Err(error) => *failure = Some((error, Instant::now())),
        }
    }

    async fn connection(&self) -> Result<Arc<Connection>, StoreError> {
        if let Some(connection) = self.current.lock().clone() {
            return Ok(connection);
        }
        let mut failure = self.connecting.lock().await;
        if let Some(connection) = self.current.lock().clone() {
            return Ok(connection);
        }
        if let Some((error, _)) = failure.as_ref().filter(|(_, when)| when.elapsed() < REST) {
            return Err(error.clone());
        }
        match Box::pin(self.connect()).await {
            Ok(connection) => {
                self.connections.fetch_add(1, Relaxed);
                Ok(self.current.lock().insert(Arc::new(connection)).clone())
            }
            Err(error) => Err(failure.insert((error, Instant::now())).0.clone()),
        }
    }

    /// Only if the keys there have our format.
    async fn connect(&self) -> Result<Connection, StoreError> {
        let check = async {
            let nodes = self.cluster_nodes.lock().clone();
            let connection = if nodes.is_empty() {
                Connection::open(&self.url).await?
            } else {
                Connection::open_cluster(&self.url, &nodes).await?
            };
            if let Ok(nodes) = connection.cluster_nodes().await {
                *self.cluster_nodes.lock() = nodes;
            }
            let key = format!("{}:format", self.url.prefix);
            let found: Option<String> = connection.ask(cmd("GET").arg(&key)).await?;
            if found.is_none() {
                connection.ask::<()>(cmd("SETNX").arg(&key).arg(FORMAT)).await?;
            }
            Ok((connection, found))
        };
        match check.await.map_err(|error: RedisError| self.explain_failure_to_connect(&error))? {
            (_, Some(found)) if found != FORMAT => {
                Err(StoreError::NewerRedis(self.url.prefix.clone()))
            }
            (connection, _) => Ok(connection),
        }
    }

    /// In TLS 1.3 a server judges the client after the handshake, so all that we may see is a hang-up.
    fn explain_failure_to_connect(&self, error: &RedisError) -> StoreError {
        let text = error.to_string();
        let has_hung_up = text.contains("received fatal alert")
            || (error.is_connection_dropped() && !text.contains("certificate"));
        if self.url.tls && has_hung_up && !error.is_connection_refusal() {
            let detail = "it hung up, as it does for a missing or wrong client certificate. Give one \
                with the URL's `cert` and `key`";
            return StoreError::Redis { hosts: self.url.to_string(), detail: detail.into() };
        }
        self.explain(error)
    }

    /// Redis quotes the arguments of a command that it does not know, and the crate an answer that
    /// it cannot read. Either may hold a cookie.
    fn explain(&self, error: &RedisError) -> StoreError {
        if has_server_error(error, |error| error.code() == "TRYAGAIN") {
            return StoreError::SlotIsMoving;
        }
        let detail = match error.kind() {
            ErrorKind::Parse | ErrorKind::UnexpectedReturnType => {
                "an answer that cannot be read".into()
            }
            _ => error.to_string().split(", with args").next().unwrap_or_default().into(),
        };
        StoreError::Redis { hosts: self.url.to_string(), detail }
    }
}

fn has_server_error(error: &RedisError, is_it: impl Fn(&ServerError) -> bool) -> bool {
    let errors = error.clone().into_server_errors();
    errors.is_some_and(|errors| errors.iter().any(|(_, error)| is_it(error)))
}

/// After a planned failover, the old master goes on taking writes for some seconds, and then loses them.
async fn follow_master(url: RedisUrl, link: Weak<Link>) {
    let mut sentinels = Sentinels::new(&url);
    loop {
        tokio::time::sleep(ASK_SENTINEL_EVERY).await;
        let master = sentinels.master().await;
        let Some(link) = link.upgrade() else { return };
        let Ok(master) = master else {
            tokio::time::sleep(REST * 5).await;
            continue;
        };
        let is_old = |current: &mut Arc<Connection>| matches!(&**current, Connection::Single(_, address) if *address != master);
        if link.current.lock().take_if(is_old).is_some() {
            tracing::info!(host = master.0, port = master.1, "Redis has a new master");
        }
    }
}
