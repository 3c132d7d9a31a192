//! Failovers of Redis under writers, and the acknowledged cookies that they lose.

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};
use tokio::time::sleep;

use crate::rig::{JARKEEPER, Plan, Result, Rig, Server, Session, Wire, ask_redis, free_port};

const ROUNDS: usize = 20;
const WRITERS: usize = 16;
const PACE: Duration = Duration::from_millis(50);
/// Each write is a cookie of its own, and a writer moves to a new jar after so many.
const PER_JAR: usize = 100;

/// One way to fail over. The report prints these fields by name.
#[derive(Clone, Copy, Debug)]
struct Scenario {
    /// True for Redis Cluster, and false for Sentinel.
    cluster: bool,
    /// The `replicas` setting in the store's URL. With 0, a failover may lose cookies.
    replicas: u8,
    /// True if the master is killed, and false if it hands over in good order.
    kills: bool,
}

/// A Redis server, and the options with which to start it again.
struct Node {
    server: Server,
    options: String,
}

/// A master and its replica.
struct Pair<'a> {
    rig: &'a Rig,
    master: Node,
    replica: Node,
    /// The sentinel that watches the pair, unless the pair is a cluster.
    sentinel: Option<Server>,
}

/// A cookie whose write the proxy has acknowledged.
#[derive(Clone)]
struct Written {
    jar: usize,
    /// The cookie, as `name=value`.
    pair: String,
}

/// Runs every scenario. They run side by side, since they mostly wait.
pub async fn all(rig: &Rig) -> Result<String> {
    let mut runs = Vec::new();
    for cluster in [false, true] {
        runs.push(run(rig, Scenario { cluster, replicas: 0, kills: false }));
        runs.push(run(rig, Scenario { cluster, replicas: 1, kills: false }));
        runs.push(run(rig, Scenario { cluster, replicas: 1, kills: true }));
    }
    let reports = join_all(runs).await;
    let holds = reports.iter().all(Result::is_ok);
    let lines = reports
        .into_iter()
        .map(|report| format!("\n  {}", report.unwrap_or_else(|error| error.to_string())));
    crate::require(holds, lines.collect())
}

async fn run(rig: &Rig, scenario: Scenario) -> Result<String> {
    let mut pair = Pair::start(rig, scenario).await?;
    let url = match &pair.sentinel {
        Some(sentinel) => format!("redis://127.0.0.1:{}?sentinel=m&", sentinel.ports.plain),
        None => {
            format!("redis://127.0.0.1:{},127.0.0.1:{}?", pair.master.port(), pair.replica.port())
        }
    };
    let url = format!("{url}replicas={}", scenario.replicas);
    let state = format!("failover-{}", pair.master.port());
    let server = rig.jarkeeper(JARKEEPER, &state, &["--store", &url])?;
    let plan = Plan::new(rig, &server, Wire::Plain)?;
    let is_over = Cell::new(false);
    let writers = try_join_all((0..WRITERS).map(|writer| write(&plan, writer, &is_over)));
    let failovers = async {
        let result = pair.fail_over_repeatedly(scenario).await;
        is_over.set(true);
        result
    };
    let (acknowledged, result) = tokio::join!(writers, failovers);
    result.map_err(|error| format!("{scenario:?}: {error}"))?;

    let mut session = Session::open(&plan).await?;
    let acknowledged = acknowledged?.concat();
    let mut lost = 0;
    for cookies in acknowledged.chunk_by(|a, b| a.jar == b.jar) {
        let echo = session.get("/echo", cookies[0].jar).await?;
        lost += cookies.iter().filter(|cookie| !echo.contains(&cookie.pair)).count();
    }
    let report =
        format!("{scenario:?}: {lost} of {} acknowledged cookies lost", acknowledged.len());
    let has_enough_writes = acknowledged.len() > ROUNDS * WRITERS;
    let may_lose = scenario.replicas == 0;
    crate::require(has_enough_writes && (lost == 0 || may_lose), report)
}

/// Writes new cookies until `is_over`, and returns the cookies that were acknowledged.
async fn write(plan: &Plan, writer: usize, is_over: &Cell<bool>) -> Result<Vec<Written>> {
    let mut acknowledged = Vec::new();
    let mut session = Session::open(plan).await?;
    let mut number = 0;
    while !is_over.get() {
        let jar = number / PER_JAR * WRITERS + writer;
        let pair = format!("c{number}=1");
        match session.get(&format!("/set?{pair}"), jar).await {
            Ok(_) => acknowledged.push(Written { jar, pair }),
            Err(_) => session = Session::open(plan).await?,
        }
        number += 1;
        sleep(PACE).await;
    }
    Ok(acknowledged)
}

impl Node {
    /// Starts a server. `bus` is the port on which the nodes of a cluster talk to each other.
    fn start(rig: &Rig, scenario: Scenario, bus: u16) -> Result<Self> {
        let mut options = String::from("--repl-diskless-sync-delay 0");
        if scenario.cluster {
            options += &format!(
                " --cluster-enabled yes --cluster-port {bus} --cluster-config-file {bus}.nodes --cluster-node-timeout 3000"
            );
        }
        Ok(Self { server: rig.redis_on(free_port()?, &options)?, options })
    }

    fn port(&self) -> u16 {
        self.server.ports.plain
    }
}

impl<'a> Pair<'a> {
    async fn start(rig: &'a Rig, scenario: Scenario) -> Result<Self> {
        let master_bus = free_port()?;
        let replica_bus = free_port()?;
        let mut pair = Self {
            rig,
            master: Node::start(rig, scenario, master_bus)?,
            replica: Node::start(rig, scenario, replica_bus)?,
            sentinel: None,
        };
        let master = pair.master.port();
        let replica = pair.replica.port();
        if scenario.cluster {
            until(master, "cluster addslotsrange 0 16383", "OK").await?;
            until(replica, &format!("cluster meet 127.0.0.1 {master} {master_bus}"), "OK").await?;
            let id = ask_redis(master, &["cluster", "myid"]).await?;
            until(replica, &format!("cluster replicate {}", id.trim()), "OK").await?;
            until(master, "cluster info", "cluster_state:ok").await?;
        } else {
            until(replica, &format!("replicaof 127.0.0.1 {master}"), "OK").await?;
            let sentinel = free_port()?;
            pair.sentinel = Some(rig.redis_on(sentinel, "--sentinel")?);
            // The sentinel then finds a new replica in a second, and not in ten.
            until(sentinel, "sentinel debug info-period 1000", "OK").await?;
            until(sentinel, &format!("sentinel monitor m 127.0.0.1 {master} 1"), "OK").await?;
        }
        until(replica, "info replication", "master_link_status:up").await?;
        Ok(pair)
    }

    async fn fail_over_repeatedly(&mut self, scenario: Scenario) -> Result {
        for _ in 0..ROUNDS {
            sleep(Duration::from_secs(1)).await;
            self.fail_over(scenario).await?;
        }
        Ok(())
    }

    /// Promotes the replica, and makes the old master its replica.
    async fn fail_over(&mut self, scenario: Scenario) -> Result {
        let old = self.master.port();
        let new = self.replica.port();
        if scenario.kills {
            self.master.server.kill();
        }
        if let Some(sentinel) = &self.sentinel {
            let sentinel = sentinel.ports.plain;
            until(sentinel, "sentinel failover m", "OK").await?;
            until(sentinel, "sentinel get-master-addr-by-name m", &new.to_string()).await?;
            // The old master takes writes for a while yet.
            sleep(Duration::from_secs(1)).await;
        } else if scenario.kills {
            until(new, "cluster failover takeover", "OK").await?;
        } else {
            // A master ignores a node that it does not yet know for its replica.
            until(old, "cluster nodes", " slave ").await?;
            // A node stands for election once in four node timeouts, which is two rounds.
            sleep(Duration::from_secs(6)).await;
            until(new, "cluster failover", "OK").await?;
        }
        until(new, "info replication", "role:master").await?;
        if scenario.kills {
            self.master.server = self.rig.redis_on(old, &self.master.options)?;
        }
        if self.sentinel.is_some() {
            until(old, &format!("replicaof 127.0.0.1 {new}"), "OK").await?;
        }
        until(old, "info replication", "master_link_status:up").await?;
        std::mem::swap(&mut self.master, &mut self.replica);
        Ok(())
    }
}

/// Repeats a Redis command until its reply contains `wanted`.
async fn until(port: u16, command: &str, wanted: &str) -> Result {
    let words: Vec<_> = command.split(' ').collect();
    let start = Instant::now();
    while !ask_redis(port, &words).await?.contains(wanted) {
        if start.elapsed() > Duration::from_mins(1) {
            return Err(format!("`{command}` never gave {wanted}").into());
        }
        sleep(Duration::from_millis(200)).await;
    }
    Ok(())
}
