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

use super::url::RedisUrl;

const CONNECT_TIME: Duration = Duration::from_secs(1);
const RESPONSE_TIME: Duration = Duration::from_secs(2);
/// Firewalls and load balancers forget a connection that is silent for a few minutes.
const KEEP_ALIVE: Duration = Duration::from_mins(1);

pub(super) type Address = (String, u16);

#[derive(Clone)]
pub(super) enum Connection {
    /// With its address.
    Single(MultiplexedConnection, Address),
    /// It follows the slots by itself.
    Cluster(ClusterConnection),
}

/// The sentinels, of which the first that answers is asked.
pub(super) struct Sentinels<'a> {
    url: &'a RedisUrl,
    open: Option<MultiplexedConnection>,
}

impl Connection {
    /// To the first host that answers and is a master, or that a sentinel names.
    pub(super) async fn open(url: &RedisUrl) -> RedisResult<Self> {
        if url.sentinel.is_some() {
            return in_time(Self::open_at(url, Sentinels::new(url).master().await?)).await;
        }
        let mut result = Err(late());
        for address in &url.hosts {
            result = in_time(Self::open_at(url, address.clone())).await;
            if result.is_ok() {
                break;
            }
        }
        result
    }

    /// Connects to a cluster anew, through `nodes`. Those that are silent or gone do no harm.
    pub(super) async fn open_cluster(url: &RedisUrl, nodes: &[Address]) -> RedisResult<Self> {
        cluster(url, &[&url.hosts, nodes].concat()).await.map(Self::Cluster)
    }

    async fn open_at(url: &RedisUrl, address: Address) -> RedisResult<Self> {
        let mut single = connect(url, info(url, &address, login(url))?).await?;
        if let Some(policy) = eviction_policy(&mut single).await {
            static WARNING: std::sync::Once = std::sync::Once::new();
            WARNING.call_once(|| tracing::warn!("Redis has the maxmemory-policy {policy:?}, and will drop jars when it is full. Set it to noeviction"));
        }
        // Unlike ROLE and INFO, every user may ask this. Before Redis 6, a read finds a replica out.
        let hello: RedisResult<HashMap<String, Value>> =
            cmd("HELLO").arg(2).query_async(&mut single).await;
        let says = |key: &str, word: &str| {
            hello
                .as_ref()
                .is_ok_and(|hello| hello.get(key) == Some(&Value::BulkString(word.into())))
        };
        if says("mode", "cluster")
            || (hello.is_err() && cmd("CLUSTER").arg("SLOTS").exec_async(&mut single).await.is_ok())
        {
            return Self::open_cluster(url, &[]).await;
        }
        if says("role", "replica") {
            return Err(std::io::Error::other("it is not a master").into());
        }
        Ok(Self::Single(single, address))
    }

    pub(super) async fn ask<T: FromRedisValue>(&self, command: &Cmd) -> RedisResult<T> {
        match self {
            Self::Single(connection, _) => command.query_async(&mut connection.clone()).await,
            Self::Cluster(connection) => command.query_async(&mut connection.clone()).await,
        }
    }

    /// In a cluster, all go to the node of the first key.
    pub(super) async fn ask_together<T: FromRedisValue>(
        &self,
        commands: &Pipeline,
    ) -> RedisResult<T> {
        match self {
            Self::Single(connection, _) => commands.query_async(&mut connection.clone()).await,
            Self::Cluster(connection) => commands.query_async(&mut connection.clone()).await,
        }
    }

    /// Every key that matches, on every master. A key may come twice.
    pub(super) async fn scan(&self, pattern: &str) -> RedisResult<Vec<String>> {
        let mut keys = Vec::new();
        for slot in self.slot_of_each_master().await? {
            let mut cursor = 0;
            loop {
                let scan =
                    cmd("SCAN").arg(cursor).arg("MATCH").arg(pattern).arg("COUNT").arg(5000).take();
                let (next, page): (u64, Vec<String>) = match self {
                    Self::Cluster(cluster) => {
                        let master =
                            SingleNodeRoutingInfo::SpecificNode(Route::new(slot, SlotAddr::Master));
                        FromRedisValue::from_redis_value(
                            cluster
                                .clone()
                                .route_command(scan, RoutingInfo::SingleNode(master))
                                .await?,
                        )?
                    }
                    Self::Single(..) => self.ask(&scan).await?,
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

    /// The addresses of a cluster's nodes, as far as they give any. A single server has none.
    pub(super) async fn cluster_nodes(&self) -> RedisResult<Vec<Address>> {
        let Self::Cluster(_) = self else { return Ok(Vec::new()) };
        let mut nodes = BTreeSet::new();
        for part in self.ask::<Vec<Vec<Value>>>(cmd("CLUSTER").arg("SLOTS")).await?.concat() {
            if let Value::Array(node) = part
                && let [host, port, ..] = &node[..]
                && let Ok(host) = String::from_redis_value_ref(host)
                && !["", "?"].contains(&host.as_str())
            {
                nodes.insert((host, u16::from_redis_value_ref(port)?));
            }
        }
        Ok(Vec::from_iter(nodes))
    }

    /// A node may give no host, so it is known by its id and reached by a slot.
    async fn slot_of_each_master(&self) -> RedisResult<Vec<u16>> {
        let Self::Cluster(_) = self else { return Ok(vec![0]) };
        let mut slots = BTreeMap::new();
        for range in self.ask::<Vec<Vec<Value>>>(cmd("CLUSTER").arg("SLOTS")).await? {
            if let [first, _, Value::Array(node), ..] = &range[..]
                && let [_, _, id, ..] = &node[..]
            {
                slots.insert(String::from_redis_value_ref(id)?, u16::from_redis_value_ref(first)?);
            }
        }
        Ok(slots.into_values().collect())
    }
}

impl<'a> Sentinels<'a> {
    pub(super) fn new(url: &'a RedisUrl) -> Self {
        Self { url, open: None }
    }

    pub(super) async fn master(&mut self) -> RedisResult<Address> {
        let mut result = self.ask().await;
        for address in &self.url.hosts {
            if result.is_ok() {
                break;
            }
            let login = credentials(&self.url.sentinel_user, &self.url.sentinel_password);
            result = match in_time(connect(self.url, info(self.url, address, login)?)).await {
                Ok(connection) => {
                    self.open = Some(connection);
                    self.ask().await
                }
                Err(error) => Err(error),
            };
        }
        result
    }

    async fn ask(&mut self) -> RedisResult<Address> {
        let mut connection = self.open.take().ok_or_else(late)?;
        let question =
            cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(&self.url.sentinel).take();
        let address: Option<Address> = question.query_async(&mut connection).await?;
        self.open = Some(connection);
        Ok(address.ok_or(std::io::Error::other("the sentinels know no master of that name"))?)
    }
}

/// `None` if it evicts nothing, or we may not ask.
async fn eviction_policy(connection: &mut MultiplexedConnection) -> Option<String> {
    let memory: String = cmd("INFO").arg("memory").query_async(connection).await.ok()?;
    let field = |name| memory.lines().find_map(|line| line.strip_prefix(name));
    let policy = field("maxmemory_policy:")?;
    (field("maxmemory:")? != "0" && policy != "noeviction").then(|| policy.into())
}

async fn connect(url: &RedisUrl, info: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(CONNECT_TIME))
        .set_response_timeout(Some(RESPONSE_TIME));
    let client = match certificates(url) {
        Some(certificates) => Client::build_with_tls(info, certificates)?,
        None => Client::open(info)?,
    };
    client.get_multiplexed_async_connection_with_config(&config).await
}

async fn cluster(url: &RedisUrl, nodes: &[Address]) -> RedisResult<ClusterConnection> {
    let nodes = nodes.iter().map(|address| info(url, address, login(url)));
    let mut builder = ClusterClient::builder(nodes.collect::<RedisResult<Vec<_>>>()?)
        .tcp_settings(tcp())
        .connection_timeout(CONNECT_TIME)
        .response_timeout(RESPONSE_TIME)
        .overall_response_timeout(Some(RESPONSE_TIME))
        .retries(4)
        .min_retry_wait(10)
        .max_retry_wait(100);
    if let Some(certificates) = certificates(url) {
        builder = builder.certs(certificates);
    }
    builder.build()?.get_async_connection().await
}

fn login(url: &RedisUrl) -> RedisConnectionInfo {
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

fn info(
    url: &RedisUrl,
    (host, port): &Address,
    login: RedisConnectionInfo,
) -> RedisResult<ConnectionInfo> {
    let address = match url.tls {
        true => ConnectionAddr::TcpTls {
            host: host.into(),
            port: *port,
            insecure: false,
            tls_params: None,
        },
        false => ConnectionAddr::Tcp(host.into(), *port),
    };
    Ok(address.into_connection_info()?.set_redis_settings(login).set_tcp_settings(tcp()))
}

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

fn tcp() -> TcpSettings {
    let probes = TcpKeepalive::new().with_time(KEEP_ALIVE);
    TcpSettings::default().set_nodelay(true).set_keepalive(probes)
}

async fn in_time<T>(work: impl Future<Output = RedisResult<T>>) -> RedisResult<T> {
    timeout(CONNECT_TIME * 2, work).await.unwrap_or(Err(late()))
}

fn late() -> RedisError {
    std::io::Error::from(std::io::ErrorKind::TimedOut).into()
}
