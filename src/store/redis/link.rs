//! The connection to Redis. It is made when it is needed, and follows the master. While Redis is
//! down, callers are refused promptly.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use redis::{Cmd, ErrorKind, FromRedisValue, RedisError, RedisResult, ServerError, cmd};
use tokio::time::Instant;

use super::connect::{RedisConnection, Sentinels};
use super::fields::FORMAT;
use super::url::{NodeAddress, RedisUrl};
use crate::store::error::StoreError;

/// After a failure to connect, callers get the same error for this long, with no new attempt.
const RECONNECT_BACKOFF: Duration = Duration::from_millis(100);
/// After a failure to renew a cluster's connections, no renewal is tried for this long.
const CLUSTER_RENEWAL_BACKOFF: Duration = Duration::from_secs(5);
const SENTINEL_POLL_INTERVAL: Duration = Duration::from_millis(50);
/// The extra pause after a poll in which no sentinel named a master.
const SENTINEL_BACKOFF: Duration = Duration::from_millis(500);
/// How long Redis waits for its replicas to confirm a write.
const REPLICATION_TIMEOUT_MS: u32 = 500;

/// A connection to Redis that replaces itself when it dies.
pub(super) struct Link {
    url: RedisUrl,
    connections_made: AtomicU64,
    started_at: Instant,
    current: Mutex<Option<Arc<RedisConnection>>>,
    /// A cluster's nodes at the last connection. The URL's own hosts may be the ones that fail.
    cluster_nodes: Mutex<Vec<NodeAddress>>,
    /// The last failure to connect. Whoever connects holds this lock, so only one task does at a
    /// time.
    last_failure: tokio::sync::Mutex<Option<ConnectFailure>>,
}

struct ConnectFailure {
    error: StoreError,
    at: Instant,
}

impl Link {
    /// Makes a link that has not connected yet. It must be called on a Tokio runtime.
    pub(super) fn start(url: RedisUrl) -> Arc<Self> {
        let link = Arc::new(Self {
            url,
            connections_made: AtomicU64::new(0),
            started_at: Instant::now(),
            current: Mutex::default(),
            cluster_nodes: Mutex::default(),
            last_failure: Default::default(),
        });
        if link.url.sentinel.is_some() {
            tokio::spawn(follow_master(link.url.clone(), Arc::downgrade(&link)));
        }
        link
    }

    /// Returns a number that changes whenever there may be other data behind the link: after a new
    /// connection, and each second in a cluster, whose nodes come and go unseen.
    pub(super) fn generation(&self) -> u64 {
        let is_cluster = self.current.lock().as_deref().is_some_and(RedisConnection::is_cluster);
        let connections = self.connections_made.load(Relaxed);
        if is_cluster { connections + self.started_at.elapsed().as_secs() } else { connections }
    }

    /// Runs `command`, which must be safe to repeat: it is sent again if its connection is dead.
    pub(super) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, StoreError> {
        self.with_retry(|connection| async move { connection.query(command).await }).await
    }

    /// Runs `command` as [`query`](Self::query) does, and fails unless the URL's number of replicas
    /// have what it wrote.
    pub(super) async fn query_and_replicate<T: FromRedisValue>(
        &self,
        command: &Cmd,
    ) -> Result<T, StoreError> {
        let wanted = self.url.replicas;
        let mut pipeline = redis::pipe();
        pipeline.add_command(command.clone());
        pipeline.cmd("WAIT").arg(wanted).arg(REPLICATION_TIMEOUT_MS);
        let pipeline = &pipeline;
        let (output, reached): (T, u64) = self
            .with_retry(|connection| async move { connection.query_pipeline(pipeline).await })
            .await?;
        if reached < u64::from(wanted) {
            return Err(StoreError::Unreplicated { reached, wanted });
        }
        Ok(output)
    }

    /// Returns every key that matches `pattern`. A key may come twice.
    pub(super) async fn scan(&self, pattern: &str) -> Result<Vec<String>, StoreError> {
        self.with_retry(|connection| async move { connection.scan(pattern).await }).await
    }

    /// Runs `work`. If the connection proves dead, other than by a timeout, it runs `work` once more
    /// on a new one.
    async fn with_retry<T, F>(
        &self,
        work: impl Fn(Arc<RedisConnection>) -> F,
    ) -> Result<T, StoreError>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let connection = self.connection().await?;
        let error = match work(connection.clone()).await {
            Ok(output) => return Ok(output),
            Err(error) => error,
        };
        if !is_dead(&connection, &error) {
            return Err(self.explain(&error));
        }
        if connection.is_cluster() {
            // The crate never learns that a silent master has been replaced, so a timeout counts too.
            Box::pin(self.renew_cluster(&connection)).await;
        } else {
            self.discard(&connection);
        }
        if error.is_timeout() {
            return Err(self.explain(&error));
        }

        tracing::debug!("a connection to Redis was dead, so the command is sent again");
        let connection = self.connection().await?;
        let error = match work(connection.clone()).await {
            Ok(output) => return Ok(output),
            Err(error) => error,
        };
        if !connection.is_cluster() && is_dead(&connection, &error) {
            self.discard(&connection);
        }
        Err(self.explain(&error))
    }

    /// Forgets a dead connection, unless another task has replaced it already.
    fn discard(&self, dead: &Arc<RedisConnection>) {
        self.current.lock().take_if(|current| Arc::ptr_eq(current, dead));
    }

    /// Replaces all of a cluster's connections, as is needed once Redis has closed the idle ones. The
    /// crate mends only one at each try. `old` stays if that fails, since it may still reach some
    /// of the nodes.
    async fn renew_cluster(&self, old: &Arc<RedisConnection>) {
        let mut last_failure = self.last_failure.lock().await;
        let is_current =
            self.current.lock().as_ref().is_some_and(|current| Arc::ptr_eq(current, old));
        if !is_current {
            return;
        }
        if let Some(failure) = &*last_failure
            && failure.at.elapsed() < CLUSTER_RENEWAL_BACKOFF
        {
            return;
        }
        tracing::debug!("renewing the connections to the Redis cluster");
        match self.connect().await {
            Ok(connection) => self.make_current(Arc::new(connection)),
            Err(error) => *last_failure = Some(ConnectFailure { error, at: Instant::now() }),
        }
    }

    /// Returns the current connection, and makes one if there is none.
    async fn connection(&self) -> Result<Arc<RedisConnection>, StoreError> {
        if let Some(connection) = self.current.lock().clone() {
            return Ok(connection);
        }
        let mut last_failure = self.last_failure.lock().await;
        // Another task may have connected, or failed to, while we waited for the lock.
        if let Some(connection) = self.current.lock().clone() {
            return Ok(connection);
        }
        if let Some(failure) = &*last_failure
            && failure.at.elapsed() < RECONNECT_BACKOFF
        {
            return Err(failure.error.clone());
        }
        match Box::pin(self.connect()).await {
            Ok(connection) => {
                let connection = Arc::new(connection);
                self.make_current(connection.clone());
                Ok(connection)
            }
            Err(error) => {
                *last_failure = Some(ConnectFailure { error: error.clone(), at: Instant::now() });
                Err(error)
            }
        }
    }

    fn make_current(&self, connection: Arc<RedisConnection>) {
        self.connections_made.fetch_add(1, Relaxed);
        *self.current.lock() = Some(connection);
    }

    /// Opens a connection, and refuses it if the keys there have another format than ours.
    async fn connect(&self) -> Result<RedisConnection, StoreError> {
        let explain = |error| self.explain_failure_to_connect(&error);
        let connection = self.open().await.map_err(explain)?;
        let format = self.read_or_set_format(&connection).await.map_err(explain)?;
        if format != FORMAT {
            return Err(StoreError::NewerRedis(self.url.prefix.clone()));
        }
        Ok(connection)
    }

    /// Opens a connection. For a cluster, it notes the nodes through which to open the next.
    async fn open(&self) -> RedisResult<RedisConnection> {
        let known_nodes = self.cluster_nodes.lock().clone();
        let connection = if known_nodes.is_empty() {
            RedisConnection::open(&self.url).await?
        } else {
            RedisConnection::open_cluster(&self.url, &known_nodes).await?
        };
        if let Ok(nodes) = connection.cluster_nodes().await {
            *self.cluster_nodes.lock() = nodes;
        }
        Ok(connection)
    }

    /// Returns the format of the keys under our prefix. A prefix that has none yet is given ours.
    async fn read_or_set_format(&self, connection: &RedisConnection) -> RedisResult<String> {
        let key = format!("{}:format", self.url.prefix);
        let stored: Option<String> = connection.query(cmd("GET").arg(&key)).await?;
        if let Some(format) = stored {
            return Ok(format);
        }
        connection.query::<()>(cmd("SETNX").arg(&key).arg(FORMAT)).await?;
        Ok(FORMAT.into())
    }

    /// Converts an error from connecting, with a hint if a client certificate may be the cause.
    ///
    /// In TLS 1.3 a server judges the client after the handshake, so all that we may see is a
    /// hang-up.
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

    /// Converts an error of the `redis` crate into one that is safe to show.
    ///
    /// Redis quotes the arguments of a command that it does not know, and the crate quotes a response
    /// that it cannot read. Either may hold a cookie, so both are left out.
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

/// True if `error` shows that the connection, or one of a cluster's connections, is of no more use.
fn is_dead(connection: &RedisConnection, error: &RedisError) -> bool {
    if connection.is_cluster() {
        return error.is_io_error() || error.kind() == ErrorKind::ClusterConnectionNotFound;
    }
    // A master that has become a replica is as good as gone.
    error.is_io_error()
        || error.is_unrecoverable_error()
        || has_server_error(error, is_from_replica)
}

/// True if only a replica refuses a command with `error`.
fn is_from_replica(error: &ServerError) -> bool {
    error.code() == "READONLY"
        || error.details().is_some_and(|details| details.starts_with("WAIT cannot be used"))
}

fn has_server_error(error: &RedisError, matches: impl Fn(&ServerError) -> bool) -> bool {
    let errors = error.clone().into_server_errors();
    errors.is_some_and(|errors| errors.iter().any(|(_, error)| matches(error)))
}

/// Polls the sentinels, and drops the link's connection as soon as they name another master.
///
/// After a planned failover, the old master goes on taking writes for some seconds, and then loses
/// them.
async fn follow_master(url: RedisUrl, link: Weak<Link>) {
    let mut sentinels = Sentinels::new(&url);
    loop {
        tokio::time::sleep(SENTINEL_POLL_INTERVAL).await;
        let master = sentinels.master().await;
        let Some(link) = link.upgrade() else { return };
        let Ok(master) = master else {
            tokio::time::sleep(SENTINEL_BACKOFF).await;
            continue;
        };
        let outdated = link.current.lock().take_if(|current| current.is_to_other_server(&master));
        if outdated.is_some() {
            tracing::info!(host = master.host, port = master.port, "Redis has a new master");
        }
    }
}
