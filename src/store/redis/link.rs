//! The connection to Redis. It is made when it is needed, follows the master, and while Redis is
//! away, callers are refused promptly.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use redis::{Cmd, ErrorKind, FromRedisValue, RedisError, RedisResult, cmd};
use tokio::time::Instant;

use super::connect::{Connection, Sentinels};
use super::fields::FORMAT;
use super::url::RedisUrl;
use crate::store::error::StoreError;

/// How long a failure to connect answers for later callers too.
const REST: Duration = Duration::from_millis(100);
const ASK_SENTINEL_EVERY: Duration = Duration::from_millis(50);
const REPLICA_PATIENCE_MS: u32 = 500;

pub(super) struct Link {
    pub url: RedisUrl,
    connections: AtomicU64,
    start: Instant,
    current: Mutex<Option<Arc<Connection>>>,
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
        let mut may_repeat = true;
        loop {
            let connection = self.connection().await?;
            let error = match work(connection.clone()).await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            // A master that has become a replica is as good as gone.
            let is_replica = error.clone().into_server_errors().is_some_and(|errors| {
                errors.iter().any(|(_, error)| {
                    error.code() == "READONLY"
                        || error.details().is_some_and(|it| it.starts_with("WAIT cannot be used"))
                })
            });
            let is_dead = matches!(*connection, Connection::Single(..))
                && (error.is_io_error() || error.is_unrecoverable_error() || is_replica);
            self.current.lock().take_if(|current| is_dead && Arc::ptr_eq(current, &connection));
            if !is_dead || error.is_timeout() || !std::mem::take(&mut may_repeat) {
                return Err(self.explain(&error));
            }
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
            let connection = Connection::open(&self.url).await?;
            let key = format!("{}:format", self.url.prefix);
            let found: Option<String> = connection.ask(cmd("GET").arg(&key)).await?;
            if found.is_none() {
                connection.ask::<()>(cmd("SETNX").arg(&key).arg(FORMAT)).await?;
            }
            Ok((connection, found))
        };
        match check.await.map_err(|error: RedisError| self.explain(&error))? {
            (_, Some(found)) if found != FORMAT => {
                Err(StoreError::NewerRedis(self.url.prefix.clone()))
            }
            (connection, _) => Ok(connection),
        }
    }

    /// Redis quotes the arguments of a command that it does not know, and the crate an answer that
    /// it cannot read. Either may hold a cookie.
    fn explain(&self, error: &RedisError) -> StoreError {
        let detail = match error.kind() {
            ErrorKind::Parse | ErrorKind::UnexpectedReturnType => {
                "an answer that cannot be read".into()
            }
            _ => error.to_string().split(", with args").next().unwrap_or_default().into(),
        };
        StoreError::Redis { hosts: self.url.to_string(), detail }
    }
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
