//! The connection to Redis: to one server, a sentinel's master or a cluster. It is made when it is
//! needed, and while Redis is away, callers are refused promptly.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{RoutingInfo, SingleNodeRoutingInfo};
use redis::io::tcp::TcpSettings;
use redis::sentinel::{SentinelClientBuilder, SentinelServerType};
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, ErrorKind, FromRedisValue,
    IntoConnectionInfo, RedisConnectionInfo, RedisError, RedisResult, ServerErrorKind,
    TlsCertificates, TlsMode, Value, cmd,
};
use tokio::time::{Instant, timeout};

use super::fields::FORMAT;
use super::url::RedisUrl;
use crate::store::error::StoreError;

const CONNECT_TIME: Duration = Duration::from_secs(1);
const RESPONSE_TIME: Duration = Duration::from_secs(2);
/// How long a failure to connect answers for later callers too.
const REST: Duration = Duration::from_millis(100);

pub(super) struct Link {
    pub url: RedisUrl,
    pub generation: AtomicU64,
    current: Mutex<Option<Arc<Connection>>>,
    /// Held while connecting. It has the last failure, and when that was.
    connecting: tokio::sync::Mutex<Option<(StoreError, Instant)>>,
}

#[derive(Clone)]
enum Connection {
    Single(MultiplexedConnection),
    /// It mends itself.
    Cluster(ClusterConnection),
}

impl Link {
    pub(super) fn new(url: RedisUrl) -> Self {
        Self {
            url,
            generation: 0.into(),
            current: Mutex::default(),
            connecting: Default::default(),
        }
    }

    /// `command` must be safe to repeat: it is sent again if its connection turns out to be dead.
    pub(super) async fn ask<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, StoreError> {
        let mut may_repeat = true;
        loop {
            let connection = self.connection().await?;
            let error = match connection.ask(command).await {
                Ok(answer) => return Ok(answer),
                Err(error) => error,
            };
            // A master that has become a replica is as good as gone.
            let is_dead = matches!(*connection, Connection::Single(_))
                && (error.is_io_error()
                    || error.is_unrecoverable_error()
                    || error.kind() == ErrorKind::Server(ServerErrorKind::ReadOnly));
            self.current.lock().take_if(|current| is_dead && Arc::ptr_eq(current, &connection));
            if !is_dead || error.is_timeout() || !std::mem::take(&mut may_repeat) {
                return Err(self.explain(&error));
            }
        }
    }

    /// Every key that matches, on every master. A key may come twice.
    pub(super) async fn scan(&self, pattern: &str) -> Result<Vec<String>, StoreError> {
        let mut keys = Vec::new();
        let connection = self.connection().await?;
        for master in connection.masters().await.map_err(|error| self.explain(&error))? {
            let mut cursor = 0;
            loop {
                let scan =
                    cmd("SCAN").arg(cursor).arg("MATCH").arg(pattern).arg("COUNT").arg(5000).take();
                let (next, page): (u64, Vec<String>) =
                    match (Connection::clone(&connection), master.clone()) {
                        (Connection::Cluster(mut cluster), Some(master)) => {
                            let answer =
                                cluster.route_command(scan, RoutingInfo::SingleNode(master)).await;
                            answer
                                .and_then(|value| Ok(FromRedisValue::from_redis_value(value)?))
                                .map_err(|error| self.explain(&error))?
                        }
                        _ => self.ask(&scan).await?,
                    };
                keys.extend(page);
                cursor = next;
                if cursor == 0 {
                    break;
                }
            }
        }
        Ok(keys)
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
                self.generation.fetch_add(1, Relaxed);
                Ok(self.current.lock().insert(Arc::new(connection)).clone())
            }
            Err(error) => Err(failure.insert((error, Instant::now())).0.clone()),
        }
    }

    /// To the first host that answers, and only if the keys there have our format.
    async fn connect(&self) -> Result<Connection, StoreError> {
        let mut result = Err(late());
        for (host, port) in &self.url.hosts {
            result = timeout(CONNECT_TIME * 2, self.connect_by(self.address(host, *port)))
                .await
                .unwrap_or(Err(late()));
            if result.is_ok() {
                break;
            }
        }
        let check = async {
            let connection = result?;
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

    async fn connect_by(&self, address: ConnectionAddr) -> RedisResult<Connection> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIME))
            .set_response_timeout(Some(RESPONSE_TIME));
        let client = match (&self.url.sentinel, self.certificates()) {
            (Some(name), _) => self.master_by(address, name).await?,
            (None, Some(certificates)) => {
                Client::build_with_tls(self.info(address)?, certificates)?
            }
            (None, None) => Client::open(self.info(address)?)?,
        };
        let single =
            Connection::Single(client.get_multiplexed_async_connection_with_config(&config).await?);
        match single.ask::<Value>(cmd("CLUSTER").arg("SLOTS")).await {
            Ok(_) => self.cluster().await.map(Connection::Cluster),
            Err(error) if error.is_io_error() => Err(error),
            // A replica would give stale jars.
            Err(_) => match single.ask::<Vec<Value>>(&cmd("ROLE")).await.as_deref() {
                Ok([Value::BulkString(role), ..]) if role != b"master" => {
                    Err(std::io::Error::other("it is not a master").into())
                }
                _ => Ok(single),
            },
        }
    }

    async fn cluster(&self) -> RedisResult<ClusterConnection> {
        let nodes = self.url.hosts.iter().map(|(host, port)| self.info(self.address(host, *port)));
        let mut builder = ClusterClient::builder(nodes.collect::<RedisResult<Vec<_>>>()?)
            .tcp_settings(tcp())
            .connection_timeout(CONNECT_TIME)
            .response_timeout(RESPONSE_TIME)
            .overall_response_timeout(Some(RESPONSE_TIME))
            .retries(4)
            .min_retry_wait(10)
            .max_retry_wait(100);
        if let Some(certificates) = self.certificates() {
            builder = builder.certs(certificates);
        }
        builder.build()?.get_async_connection().await
    }

    async fn master_by(&self, sentinel: ConnectionAddr, name: &str) -> RedisResult<Client> {
        let url = &self.url;
        let mut builder = SentinelClientBuilder::new([sentinel], name, SentinelServerType::Master)?
            .set_client_to_redis_db(url.database)
            .set_client_to_redis_tcp_settings(tcp());
        if let Some(user) = &url.user {
            builder = builder.set_client_to_redis_username(user);
        }
        if let Some(password) = &url.password {
            builder = builder.set_client_to_redis_password(password);
        }
        if let Some(password) = &url.sentinel_password {
            builder = builder.set_client_to_sentinel_password(password);
        }
        if url.tls {
            builder = builder
                .set_client_to_redis_tls_mode(TlsMode::Secure)
                .set_client_to_sentinel_tls_mode(TlsMode::Secure);
        }
        if let Some(roots) = self.certificates() {
            builder = builder
                .set_client_to_redis_certificates(roots.clone())
                .set_client_to_sentinel_certificates(roots);
        }
        builder.build()?.async_get_client().await
    }

    fn address(&self, host: &str, port: u16) -> ConnectionAddr {
        if self.url.tls {
            return ConnectionAddr::TcpTls {
                host: host.into(),
                port,
                insecure: false,
                tls_params: None,
            };
        }
        ConnectionAddr::Tcp(host.into(), port)
    }

    fn info(&self, address: ConnectionAddr) -> RedisResult<ConnectionInfo> {
        let settings = RedisConnectionInfo::default().set_db(self.url.database);
        let settings = self.url.user.iter().fold(settings, RedisConnectionInfo::set_username);
        let settings = self.url.password.iter().fold(settings, RedisConnectionInfo::set_password);
        Ok(address.into_connection_info()?.set_redis_settings(settings).set_tcp_settings(tcp()))
    }

    fn certificates(&self) -> Option<TlsCertificates> {
        self.url.ca.clone().map(|pem| TlsCertificates { client_tls: None, root_cert: Some(pem) })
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

impl Connection {
    async fn ask<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match self.clone() {
            Self::Single(mut connection) => command.query_async(&mut connection).await,
            Self::Cluster(mut connection) => command.query_async(&mut connection).await,
        }
    }

    /// `None` stands for the one server.
    async fn masters(&self) -> RedisResult<Vec<Option<SingleNodeRoutingInfo>>> {
        let Self::Cluster(_) = self else { return Ok(vec![None]) };
        let mut masters = Vec::new();
        for range in self.ask::<Vec<Vec<Value>>>(cmd("CLUSTER").arg("SLOTS")).await? {
            if let [_, _, Value::Array(node), ..] = &range[..]
                && let [host, port, ..] = &node[..]
            {
                masters
                    .push((String::from_redis_value_ref(host)?, u16::from_redis_value_ref(port)?));
            }
        }
        masters.sort();
        masters.dedup();
        Ok(masters
            .into_iter()
            .map(|(host, port)| Some(SingleNodeRoutingInfo::ByAddress { host, port }))
            .collect())
    }
}

fn tcp() -> TcpSettings {
    TcpSettings::default().set_nodelay(true)
}

fn late() -> RedisError {
    std::io::Error::from(std::io::ErrorKind::TimedOut).into()
}
