//! One round of load on one proxy.

use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::rig::configs::token_rule;
use crate::rig::messages::RequestHeaders;
use crate::rig::{Plan, Result, Rig, Server, Session, Wire};

const CONNECTIONS: usize = 64;
const WARM_UP: Duration = Duration::from_millis(30);
const RUN: Duration = Duration::from_millis(120);

/// The requests of one workload.
#[derive(Clone, Copy)]
pub struct Load {
    pub wire: Wire,
    pub path: &'static str,
    pub headers: RequestHeaders,
    /// True if each request has a new connection.
    pub reconnect: bool,
}

/// The figures of one round.
pub struct Sample {
    pub cpu_micros: f64,
    pub per_second: f64,
    pub p99_millis: f64,
}

/// A connection that picks a jar for each request.
struct Client {
    session: Session,
    random_state: u64,
}

impl Client {
    /// Picks one of `jars` with a linear congruential generator, so that every run picks alike.
    fn next_jar(&mut self, jars: usize) -> usize {
        self.random_state =
            self.random_state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.random_state >> 33) as usize % jars
    }
}

impl Load {
    /// python-requests asks a Django API, with 12 request headers and 13 response headers.
    pub const API: Self = Self {
        wire: Wire::Plain,
        path: "/api/orders/",
        headers: RequestHeaders::Python,
        reconnect: false,
    };
    /// The load of `API`, for a path that needs a bearer token.
    pub const TOKEN: Self =
        Self { path: "/api/private/", headers: RequestHeaders::PythonWithToken, ..Self::API };
    /// Four request headers and five response headers.
    pub const BARE: Self = Self { path: "/", headers: RequestHeaders::Few, ..Self::API };
    /// The load of `BARE`, where every response gives a cookie a new value.
    pub const ROTATING: Self = Self { path: "/rotate", ..Self::BARE };

    pub fn plan(self, rig: &Rig, proxy: &Server) -> Result<Plan> {
        Plan::with_headers(rig, proxy, self.wire, self.headers)
    }

    /// Returns the flags that jarkeeper needs for this load, and writes the file that they name.
    pub fn flags(self, rig: &Rig) -> Result<&'static [&'static str]> {
        if self.headers != RequestHeaders::PythonWithToken {
            return Ok(&[]);
        }
        std::fs::write(rig.path().join("token.toml"), token_rule(rig.ports.plain))?;
        Ok(&["--config", "token.toml"])
    }

    /// Runs one round, in which each request is for one of `jars`, at random.
    pub async fn measure(
        self,
        proxy: &Server,
        plan: &Plan,
        jars: usize,
        round: usize,
    ) -> Result<Sample> {
        let mut clients = Vec::new();
        for number in 0..CONNECTIONS {
            let random_state = (round * CONNECTIONS + number) as u64;
            clients.push(Client { session: Session::open(plan).await?, random_state });
        }
        let (clients, _) = self.run(clients, plan, jars, WARM_UP).await?;
        let before = proxy.cpu_time()?;
        let start = Instant::now();
        let (_clients, mut times) = self.run(clients, plan, jars, RUN).await?;
        let cpu = proxy.cpu_time()?.saturating_sub(before);
        let took = start.elapsed();
        let count = times.len();
        times.sort();
        Ok(Sample {
            cpu_micros: cpu.as_secs_f64() * 1e6 / count as f64,
            per_second: count as f64 / took.as_secs_f64(),
            p99_millis: times[count * 99 / 100].as_secs_f64() * 1e3,
        })
    }

    /// Keeps every client busy for `time`. Returns the clients, and how long each request took.
    async fn run(
        self,
        clients: Vec<Client>,
        plan: &Plan,
        jars: usize,
        time: Duration,
    ) -> Result<(Vec<Client>, Vec<Duration>)> {
        let end = Instant::now() + time;
        let mut tasks = JoinSet::<Result<_>>::new();
        for mut client in clients {
            let plan = plan.clone();
            tasks.spawn(async move {
                let mut times = Vec::new();
                let mut start = Instant::now();
                while start < end {
                    if self.reconnect {
                        client.session = Session::open(&plan).await?;
                    }
                    let jar = client.next_jar(jars);
                    client.session.get(self.path, jar).await?;
                    let next_start = Instant::now();
                    times.push(start.elapsed());
                    start = next_start;
                }
                Ok((client, times))
            });
        }
        let mut clients = Vec::new();
        let mut all_times = Vec::new();
        for result in tokio::time::timeout(Duration::from_mins(1), tasks.join_all()).await? {
            let (client, times) = result?;
            clients.push(client);
            all_times.extend(times);
        }
        Ok((clients, all_times))
    }
}

/// The lowest, the median and the highest of some measurements.
pub struct Spread {
    pub low: f64,
    pub median: f64,
    pub high: f64,
}

impl Spread {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values: Vec<_> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        Self { low: values[0], median: values[values.len() / 2], high: values[values.len() - 1] }
    }
}
