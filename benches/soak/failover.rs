//! Failovers of Redis under writers, and the acknowledged cookies that they lose.

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};
use tokio::time::sleep;

use crate::rig::{JARKEEPER, Plan, Result, Rig, Server, Session, Wire, ask_redis, free_port};

const ROUNDS: usize = 20;
const WRITERS: usize = 16;
const PACE: Duration = Duration::from_millis(50);
/// Each write is a cookie of its own, and a jar takes so many.
const PER_JAR: usize = 100;

#[derive(Clone, Copy, Debug)]
struct Scenario {
    cluster: bool,
    replicas: u8,
    kills: bool,
}

/// A master and its replica, in that order.
struct Pair<'a> {
    rig: &'a Rig,
    nodes: [(Server, String); 2],
    sentinel: Option<Server>,
}

/// The scenarios run side by side, since they mostly wait.
pub async fn all(rig: &Rig) -> Result<String> {
    let scenarios = [false, true].map(|cluster| {
        [(0, false), (1, false), (1, true)].map(|(replicas, kills)| Scenario {
            cluster,
            replicas,
            kills,
        })
    });
    let reports = join_all(scenarios.concat().into_iter().map(|scenario| run(rig, scenario))).await;
    let holds = reports.iter().all(Result::is_ok);
    let lines = reports
        .into_iter()
        .map(|report| format!("\n  {}", report.unwrap_or_else(|error| error.to_string())));
    crate::require(holds, lines.collect())
}

async fn run(rig: &Rig, scenario: Scenario) -> Result<String> {
    let mut pair = Pair::start(rig, scenario.cluster).await?;
    let url = match &pair.sentinel {
        Some(sentinel) => format!("redis://127.0.0.1:{}?sentinel=m&", sentinel.ports[0]),
        None => format!("redis://127.0.0.1:{},127.0.0.1:{}?", pair.port(0), pair.port(1)),
    };
    let url = format!("{url}replicas={}", scenario.replicas);
    let server =
        rig.jarkeeper(JARKEEPER, &format!("failover-{}", pair.port(0)), &["--store", &url])?;
    let plan = Plan::new(rig, &server, Wire::Plain)?;
    let is_over = Cell::new(false);
    let fail_over = async {
        let mut result = Ok(());
        for _ in 0..ROUNDS {
            sleep(Duration::from_secs(1)).await;
            result = pair.fail_over(scenario.kills).await;
            if result.is_err() {
                break;
            }
        }
        is_over.set(true);
        result
    };
    let (acknowledged, result) = tokio::join!(
        try_join_all((0..WRITERS).map(|writer| write(&plan, writer, &is_over))),
        fail_over
    );
    result.map_err(|error| format!("{scenario:?}: {error}"))?;

    let mut session = Session::open(&plan).await?;
    let acknowledged = acknowledged?.concat();
    let mut lost = 0;
    for cookies in acknowledged.chunk_by(|a, b| a.0 == b.0) {
        let echo = session.get("/echo", cookies[0].0).await?;
        lost += cookies.iter().filter(|(_, pair)| !echo.contains(pair)).count();
    }
    let report =
        format!("{scenario:?}: {lost} of {} acknowledged cookies lost", acknowledged.len());
    crate::require(
        acknowledged.len() > ROUNDS * WRITERS && (lost == 0 || scenario.replicas == 0),
        report,
    )
}

/// Returns each acknowledged cookie's jar and pair.
async fn write(plan: &Plan, writer: usize, is_over: &Cell<bool>) -> Result<Vec<(usize, String)>> {
    let mut acknowledged = Vec::new();
    let mut session = Session::open(plan).await?;
    for number in (0..).take_while(|_| !is_over.get()) {
        let jar = number / PER_JAR * WRITERS + writer;
        let pair = format!("c{number}=1");
        match session.get(&format!("/set?{pair}"), jar).await {
            Ok(_) => acknowledged.push((jar, pair)),
            Err(_) => session = Session::open(plan).await?,
        }
        sleep(PACE).await;
    }
    Ok(acknowledged)
}

impl<'a> Pair<'a> {
    async fn start(rig: &'a Rig, cluster: bool) -> Result<Self> {
        let buses = [free_port()?, free_port()?];
        let node = |bus: u16| {
            let mut options = String::from("--repl-diskless-sync-delay 0");
            if cluster {
                options += &format!(
                    " --cluster-enabled yes --cluster-port {bus} --cluster-config-file {bus}.nodes --cluster-node-timeout 3000"
                );
            }
            Ok::<_, Box<dyn std::error::Error + Send + Sync>>((
                rig.redis_on(free_port()?, &options)?,
                options,
            ))
        };
        let mut pair = Self { rig, nodes: [node(buses[0])?, node(buses[1])?], sentinel: None };
        let [master, replica] = [pair.port(0), pair.port(1)];
        if cluster {
            until(master, "cluster addslotsrange 0 16383", "OK").await?;
            until(replica, &format!("cluster meet 127.0.0.1 {master} {}", buses[0]), "OK").await?;
            let id = ask_redis(master, &["cluster", "myid"]).await?;
            until(replica, &format!("cluster replicate {}", id.trim()), "OK").await?;
            until(master, "cluster info", "cluster_state:ok").await?;
        } else {
            until(replica, &format!("replicaof 127.0.0.1 {master}"), "OK").await?;
            let sentinel = pair.sentinel.insert(rig.redis_on(free_port()?, "--sentinel")?).ports[0];
            // It then finds a new replica in a second, and not in ten.
            until(sentinel, "sentinel debug info-period 1000", "OK").await?;
            until(sentinel, &format!("sentinel monitor m 127.0.0.1 {master} 1"), "OK").await?;
        }
        until(replica, "info replication", "master_link_status:up").await?;
        Ok(pair)
    }

    async fn fail_over(&mut self, kills: bool) -> Result {
        let [old, new] = [self.port(0), self.port(1)];
        if kills {
            self.nodes[0].0.kill();
        }
        match &self.sentinel {
            Some(sentinel) => {
                until(sentinel.ports[0], "sentinel failover m", "OK").await?;
                until(sentinel.ports[0], "sentinel get-master-addr-by-name m", &new.to_string())
                    .await?;
                // The old master takes writes for a while yet.
                sleep(Duration::from_secs(1)).await;
            }
            None => {
                // A master ignores a node that it does not yet know for its replica.
                if !kills {
                    until(old, "cluster nodes", " slave ").await?;
                    // A node stands for election once in four node timeouts, which is two rounds.
                    sleep(Duration::from_secs(6)).await;
                }
                let command = if kills { "cluster failover takeover" } else { "cluster failover" };
                until(new, command, "OK").await?;
            }
        }
        until(new, "info replication", "role:master").await?;
        if kills {
            self.nodes[0].0 = self.rig.redis_on(old, &self.nodes[0].1)?;
        }
        if self.sentinel.is_some() {
            until(old, &format!("replicaof 127.0.0.1 {new}"), "OK").await?;
        }
        until(old, "info replication", "master_link_status:up").await?;
        self.nodes.swap(0, 1);
        Ok(())
    }

    fn port(&self, node: usize) -> u16 {
        self.nodes[node].0.ports[0]
    }
}

/// Repeats a command until its answer has `wanted`.
async fn until(port: u16, command: &str, wanted: &str) -> Result {
    let start = Instant::now();
    while !ask_redis(port, &command.split(' ').collect::<Vec<_>>()).await?.contains(wanted) {
        if start.elapsed() > Duration::from_mins(1) {
            return Err(format!("`{command}` never gave {wanted}").into());
        }
        sleep(Duration::from_millis(200)).await;
    }
    Ok(())
}
