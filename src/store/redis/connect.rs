//! Finding the Redis to use: one server, a sentinel's master or a cluster.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr};
use redis::io::tcp::TcpSettings;
use redis::io::tcp::socket2::TcpKeepalive;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, Cmd, ConnectionAddr, ConnectionInfo,
    FromRedisValue, IntoConnectionInfo, Pipeline, RedisConnectionInfo, RedisError, RedisResult,
    TlsCertificates, Value, cmd,
};
use tokio::time::timeout;

use super::url::{NodeAddress, RedisUrl};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(2);
/// Firewalls and load balancers forget a connection that is silent for a few minutes.
const KEEP_ALIVE: Duration = Duration::from_mins(1);

/// How many keys one SCAN command looks at.
const SCAN_COUNT: u32 = 5000;

/// An open connection to a master, or to all the nodes of a cluster.
#[derive(Clone)]
pub(super) enum RedisConnection {
    Single {
        connection: MultiplexedConnection,
        address: NodeAddress,
    },
    /// The `redis` crate sends each command to the node that has its slot.
    Cluster(ClusterConnection),
}

/// Asks the URL's sentinels for the master. It stays with the first sentinel that responds.
pub(super) struct Sentinels<'a> {
    url: &'a RedisUrl,
    connection: Option<MultiplexedConnection>,
}

impl RedisConnection {
    /// Connects to the master that a sentinel names, or else to the first of the URL's hosts that
    /// responds and is a master or a node of a cluster.
    pub(super) async fn open(url: &RedisUrl) -> RedisResult<Self> {
        if url.sentinel.is_some() {
            let master = Sentinels::new(url).master().await?;
            return with_timeout(Self::open_at(url, master)).await;
        }
        let mut last_error = timed_out();
        for address in &url.hosts {
            match with_timeout(Self::open_at(url, address.clone())).await {
                Ok(connection) => return Ok(connection),
                Err(error) => last_error = error,
            }
            tracing::debug!(host = address.host, port = address.port, "cannot use this Redis host");
        }
        Err(last_error)
    }

    /// Connects to a cluster through the URL's hosts and `known_nodes`. A node that is silent or
    /// gone does no harm.
    pub(super) async fn open_cluster(
        url: &RedisUrl,
        known_nodes: &[NodeAddress],
    ) -> RedisResult<Self> {
        let mut nodes = Vec::new();
        for address in url.hosts.iter().chain(known_nodes) {
            nodes.push(connection_info(url, address, server_login(url))?);
        }
        let mut builder = ClusterClient::builder(nodes)
            .tcp_settings(tcp_settings())
            .connection_timeout(CONNECT_TIMEOUT)
            .response_timeout(RESPONSE_TIMEOUT)
            .overall_response_timeout(Some(RESPONSE_TIMEOUT))
            .retries(4)
            .min_retry_wait(10)
            .max_retry_wait(100);
        if let Some(certificates) = certificates(url) {
            builder = builder.certs(certificates);
        }
        let connection = builder.build()?.get_async_connection().await?;
        Ok(Self::Cluster(connection))
    }

    async fn open_at(url: &RedisUrl, address: NodeAddress) -> RedisResult<Self> {
        let info = connection_info(url, &address, server_login(url))?;
        let mut connection = connect(url, info).await?;
        if let Some(policy) = eviction_policy(&mut connection).await {
            warn_once_of_eviction(&policy);
        }
        match server_role(&mut connection).await {
            ServerRole::Master => Ok(Self::Single { connection, address }),
            ServerRole::Replica => Err(std::io::Error::other("it is not a master").into()),
            ServerRole::ClusterNode => Self::open_cluster(url, &[]).await,
        }
    }

    pub(super) fn is_cluster(&self) -> bool {
        matches!(self, Self::Cluster(_))
    }

    /// True if this is a connection to a single server, and that server is not `master`.
    pub(super) fn is_to_other_server(&self, master: &NodeAddress) -> bool {
        matches!(self, Self::Single { address, .. } if address != master)
    }

    pub(super) async fn query<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Single { connection, .. } => command.query_async(&mut connection.clone()).await,
            Self::Cluster(connection) => command.query_async(&mut connection.clone()).await,
        }
    }

    /// Sends `commands` together. In a cluster, all of them go to the node of the first key.
    pub(super) async fn query_pipeline<T: FromRedisValue>(
        &self,
        commands: &Pipeline,
    ) -> RedisResult<T> {
        match self {
            Self::Single { connection, .. } => commands.query_async(&mut connection.clone()).await,
            Self::Cluster(connection) => commands.query_async(&mut connection.clone()).await,
        }
    }

    /// Returns every key that matches `pattern`, on every master. A key may come twice.
    pub(super) async fn scan(&self, pattern: &str) -> RedisResult<Vec<String>> {
        let mut keys = Vec::new();
        for slot in self.slot_of_each_master().await? {
            let mut cursor = 0;
            loop {
                let mut scan = cmd("SCAN");
                scan.arg(cursor).arg("MATCH").arg(pattern).arg("COUNT").arg(SCAN_COUNT);
                let (next, page): (u64, Vec<String>) = self.query_master_of(slot, scan).await?;
                keys.extend(page);
                if next == 0 {
                    break;
                }
                cursor = next;
            }
        }
        Ok(keys)
    }

    /// Sends a command that has no key to the master of `slot`. A single server has every slot.
    async fn query_master_of<T: FromRedisValue>(&self, slot: u16, command: Cmd) -> RedisResult<T> {
        let Self::Cluster(cluster) = self else { return self.query(&command).await };
        let master = SingleNodeRoutingInfo::SpecificNode(Route::new(slot, SlotAddr::Master));
        let value = cluster.clone().route_command(command, RoutingInfo::SingleNode(master)).await?;
        Ok(T::from_redis_value(value)?)
    }

    /// Returns the addresses of a cluster's nodes, as far as they give any. A single server has none.
    pub(super) async fn cluster_nodes(&self) -> RedisResult<Vec<NodeAddress>> {
        if !self.is_cluster() {
            return Ok(Vec::new());
        }
        let mut nodes = BTreeSet::new();
        for part in self.slot_ranges().await?.concat() {
            if let Value::Array(node) = part
                && let [host, port, ..] = &node[..]
                && let Ok(host) = String::from_redis_value_ref(host)
                && !["", "?"].contains(&host.as_str())
            {
                nodes.insert(NodeAddress { host, port: u16::from_redis_value_ref(port)? });
            }
        }
        Ok(Vec::from_iter(nodes))
    }

    /// Returns one slot for each master. A node may give no host, so it is known by its id and
    /// reached by a slot.
    async fn slot_of_each_master(&self) -> RedisResult<Vec<u16>> {
        if !self.is_cluster() {
            return Ok(vec![0]);
        }
        let mut slot_by_id = BTreeMap::new();
        for range in self.slot_ranges().await? {
            if let [first_slot, _last_slot, Value::Array(master), ..] = &range[..]
                && let [_host, _port, id, ..] = &master[..]
            {
                let id = String::from_redis_value_ref(id)?;
                slot_by_id.insert(id, u16::from_redis_value_ref(first_slot)?);
            }
        }
        Ok(slot_by_id.into_values().collect())
    }

    /// Returns a cluster's ranges of slots. Each is `[first, last, master, replica…]`, and each of
    /// its nodes is `[host, port, id, …]`.
    async fn slot_ranges(&self) -> RedisResult<Vec<Vec<Value>>> {
        self.query(cmd("CLUSTER").arg("SLOTS")).await
    }
}

impl<'a> Sentinels<'a> {
    pub(super) fn new(url: &'a RedisUrl) -> Self {
        Self { url, connection: None }
    }

    /// Returns the master's address. It asks the sentinel that responded last, and then each in turn.
    pub(super) async fn master(&mut self) -> RedisResult<NodeAddress> {
        let url = self.url;
        let mut result = match self.connection.take() {
            Some(connection) => self.query_master(connection).await,
            None => Err(timed_out()),
        };
        for address in &url.hosts {
            if result.is_ok() {
                break;
            }
            let login = credentials(&url.sentinel_user, &url.sentinel_password);
            let info = connection_info(url, address, login)?;
            result = match with_timeout(connect(url, info)).await {
                Ok(connection) => self.query_master(connection).await,
                Err(error) => Err(error),
            };
        }
        result
    }

    /// Asks one sentinel for the master, and keeps the connection if the sentinel responds.
    async fn query_master(
        &mut self,
        mut connection: MultiplexedConnection,
    ) -> RedisResult<NodeAddress> {
        let command = cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(&self.url.sentinel).take();
        let address: Option<(String, u16)> = command.query_async(&mut connection).await?;
        self.connection = Some(connection);
        match address {
            Some((host, port)) => Ok(NodeAddress { host, port }),
            None => Err(std::io::Error::other("the sentinels know no master of that name").into()),
        }
    }
}

enum ServerRole {
    Master,
    Replica,
    ClusterNode,
}

/// Finds out what kind of server we have reached, with HELLO. Unlike ROLE and INFO, every user may
/// send that.
async fn server_role(connection: &mut MultiplexedConnection) -> ServerRole {
    let hello: RedisResult<HashMap<String, Value>> =
        cmd("HELLO").arg(2).query_async(connection).await;
    let Ok(hello) = hello else {
        // Before Redis 6 there is no HELLO. A replica then passes for a master, until the first read.
        let has_slots = cmd("CLUSTER").arg("SLOTS").exec_async(connection).await.is_ok();
        return if has_slots { ServerRole::ClusterNode } else { ServerRole::Master };
    };
    if hello.get("mode") == Some(&Value::BulkString("cluster".into())) {
        ServerRole::ClusterNode
    } else if hello.get("role") == Some(&Value::BulkString("replica".into())) {
        ServerRole::Replica
    } else {
        ServerRole::Master
    }
}

/// Returns the policy by which Redis evicts keys, or `None` if it evicts none or we may not ask.
async fn eviction_policy(connection: &mut MultiplexedConnection) -> Option<String> {
    let memory: String = cmd("INFO").arg("memory").query_async(connection).await.ok()?;
    let policy = memory.lines().find_map(|line| line.strip_prefix("maxmemory_policy:"))?;
    let limit = memory.lines().find_map(|line| line.strip_prefix("maxmemory:"))?;
    if limit == "0" || policy == "noeviction" {
        return None;
    }
    Some(policy.into())
}

fn warn_once_of_eviction(policy: &str) {
    static WARNING: std::sync::Once = std::sync::Once::new();
    WARNING.call_once(|| {
        tracing::warn!(
            "Redis has the maxmemory-policy {policy:?}, and will drop jars when it is full. \
             Set it to noeviction"
        );
    });
}

async fn connect(url: &RedisUrl, info: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(CONNECT_TIMEOUT))
        .set_response_timeout(Some(RESPONSE_TIMEOUT));
    let client = match certificates(url) {
        Some(certificates) => Client::build_with_tls(info, certificates)?,
        None => Client::open(info)?,
    };
    client.get_multiplexed_async_connection_with_config(&config).await
}

/// Returns the login for a server that holds data, as opposed to a sentinel.
fn server_login(url: &RedisUrl) -> RedisConnectionInfo {
    credentials(&url.user, &url.password).set_db(url.database)
}

fn credentials(user: &Option<String>, password: &Option<String>) -> RedisConnectionInfo {
    // CLIENT SETINFO would be one more command for an ACL to allow, or to log.
    let mut login = RedisConnectionInfo::default().set_skip_set_lib_name();
    if let Some(user) = user {
        login = login.set_username(user);
    }
    if let Some(password) = password {
        login = login.set_password(password);
    }
    login
}

fn connection_info(
    url: &RedisUrl,
    address: &NodeAddress,
    login: RedisConnectionInfo,
) -> RedisResult<ConnectionInfo> {
    let NodeAddress { host, port } = address.clone();
    let address = if url.tls {
        ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None }
    } else {
        ConnectionAddr::Tcp(host, port)
    };
    Ok(address.into_connection_info()?.set_redis_settings(login).set_tcp_settings(tcp_settings()))
}

/// Returns the URL's own CA and client certificate, if it has either.
fn certificates(url: &RedisUrl) -> Option<TlsCertificates> {
    if url.ca.is_none() && url.identity.is_none() {
        return None;
    }
    let client_tls = url
        .identity
        .clone()
        .map(|pem| ClientTlsConfig { client_cert: pem.clone(), client_key: pem });
    Some(TlsCertificates { client_tls, root_cert: url.ca.clone() })
}

fn tcp_settings() -> TcpSettings {
    let probes = TcpKeepalive::new().with_time(KEEP_ALIVE);
    TcpSettings::default().set_nodelay(true).set_keepalive(probes)
}

/// Limits the time for connecting to one host, together with the first commands.
async fn with_timeout<T>(work: impl Future<Output = RedisResult<T>>) -> RedisResult<T> {
    timeout(CONNECT_TIMEOUT * 2, work).await.unwrap_or(Err(timed_out()))
}

fn timed_out() -> RedisError {
    std::io::Error::from(std::io::ErrorKind::TimedOut).into()
}
