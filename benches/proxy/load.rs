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

#[derive(Clone, Copy)]
pub struct Load {
    pub wire: Wire,
    pub path: &'static str,
    pub headers: RequestHeaders,
    /// Whether each request has a new connection.
    pub reconnect: bool,
}

pub struct Sample {
    pub cpu_micros: f64,
    pub per_second: f64,
    pub p99_millis: f64,
}

/// A connection, and the state of its choice of jars.
type Client = (Session, u64);

impl Load {
    /// python-requests asks a Django API, with 12 request headers and 13 response headers.
    pub const API: Self = Self {
        wire: Wire::Plain,
        path: "/api/orders/",
        headers: RequestHeaders::Python,
        reconnect: false,
    };
    /// The same, for a path that needs a bearer token.
    pub const TOKEN: Self =
        Self { path: "/api/private/", headers: RequestHeaders::PythonWithToken, ..Self::API };
    /// Four request headers and five response headers.
    pub const BARE: Self = Self { path: "/", headers: RequestHeaders::Few, ..Self::API };
    /// The same, and every response gives a cookie a new value.
    pub const ROTATING: Self = Self { path: "/rotate", ..Self::BARE };

    pub fn plan(self, rig: &Rig, proxy: &Server) -> Result<Plan> {
        Plan::with_headers(rig, proxy, self.wire, self.headers)
    }

    /// The flags that jarkeeper needs for this load.
    pub fn flags(self, rig: &Rig) -> Result<&'static [&'static str]> {
        if self.headers != RequestHeaders::PythonWithToken {
            return Ok(&[]);
        }
        std::fs::write(rig.path().join("token.toml"), token_rule(rig.ports[0]))?;
        Ok(&["--config", "token.toml"])
    }

    /// Each request is for one of `jars`, at random.
    pub async fn measure(
        self,
        proxy: &Server,
        plan: &Plan,
        jars: usize,
        round: usize,
    ) -> Result<Sample> {
        let mut clients = Vec::new();
        for number in 0..CONNECTIONS {
            clients.push((Session::open(plan).await?, (round * CONNECTIONS + number) as u64));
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

    /// Keeps every client busy for `time`. Returns them, with how long each request took.
    async fn run(
        self,
        clients: Vec<Client>,
        plan: &Plan,
        jars: usize,
        time: Duration,
    ) -> Result<(Vec<Client>, Vec<Duration>)> {
        let end = Instant::now() + time;
        let mut tasks = JoinSet::<Result<_>>::new();
        for (mut session, mut seed) in clients {
            let plan = plan.clone();
            tasks.spawn(async move {
                let mut times = Vec::new();
                let mut start = Instant::now();
                while start < end {
                    if self.reconnect {
                        session = Session::open(&plan).await?;
                    }
                    seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
                    session.get(self.path, (seed >> 33) as usize % jars).await?;
                    times.push(std::mem::replace(&mut start, Instant::now()).elapsed());
                }
                Ok(((session, seed), times))
            });
        }
        let finished = tokio::time::timeout(Duration::from_mins(1), tasks.join_all()).await?;
        let (clients, times): (_, Vec<_>) = finished.into_iter().collect::<Result<_>>()?;
        Ok((clients, times.concat()))
    }
}

/// The lowest, the median and the highest.
pub fn spread(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    [values[0], values[values.len() / 2], values[values.len() - 1]]
}
