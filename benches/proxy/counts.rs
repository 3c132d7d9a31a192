//! Instructions and system calls a request. Unlike times, they hardly move from run to run.

use tokio::task::JoinSet;

use crate::load::Load;
use crate::rig::{JARKEEPER, Kind, Plan, Result, Rig, Session};

const CONNECTIONS: usize = 64;
// The requests on each connection in two runs. The cost of start-up drops out of their difference.
const SHORT_RUN: usize = 20;
const LONG_RUN: usize = 120;

/// A program that runs a proxy, counts something, and writes the file `report`.
struct Tracer {
    command: &'static [&'static str],
    /// The start of the report's line that has the total.
    total_prefix: &'static str,
}

const INSTRUCTIONS: Tracer = Tracer {
    command: &[
        "valgrind",
        "-q",
        "--tool=cachegrind",
        "--cache-sim=no",
        "--log-file=/dev/null",
        "--cachegrind-out-file=report",
    ],
    total_prefix: "summary:",
};
const SYSTEM_CALLS: Tracer = Tracer {
    command: &["strace", "-fc", "--summary-columns=name,calls", "-o", "report"],
    total_prefix: "total",
};

/// A proxy to count.
enum Proxy<'a> {
    Peer(Kind),
    Jarkeeper { binary: &'a str },
}

pub async fn counts(rig: &Rig) -> Result {
    println!(
        "\n| work | proxy | instructions outside the kernel | system calls |\n| --- | --- | --- | --- |"
    );
    let baselines = std::env::var("BASELINE").unwrap_or_default();
    let mut proxies = vec![
        ("nginx", Proxy::Peer(Kind::Nginx)),
        ("HAProxy", Proxy::Peer(Kind::Haproxy)),
        ("jarkeeper", Proxy::Jarkeeper { binary: JARKEEPER }),
    ];
    for binary in baselines.split_terminator(',') {
        proxies.push((binary, Proxy::Jarkeeper { binary }));
    }
    for (work, load) in [("api", Load::API), ("token", Load::TOKEN), ("bare", Load::BARE)] {
        for (name, proxy) in &proxies {
            let instructions = count_per_request(rig, load, proxy, &INSTRUCTIONS).await?;
            let calls = count_per_request(rig, load, proxy, &SYSTEM_CALLS).await?;
            println!("| {work} | {name} | {instructions:.0} | {calls:.2} |");
        }
    }
    Ok(())
}

async fn count_per_request(
    rig: &Rig,
    load: Load,
    proxy: &Proxy<'_>,
    tracer: &Tracer,
) -> Result<f64> {
    rig.wrapper.replace(tracer.command.into());
    run(rig, load, proxy, SHORT_RUN).await?;
    let short = tracer.total(rig)?;
    run(rig, load, proxy, LONG_RUN).await?;
    let long = tracer.total(rig)?;
    rig.wrapper.take();
    Ok((long - short) / ((LONG_RUN - SHORT_RUN) * CONNECTIONS) as f64)
}

/// Starts the proxy, sends `requests` on each connection, and stops the proxy.
async fn run(rig: &Rig, load: Load, proxy: &Proxy<'_>, requests: usize) -> Result {
    let server = match *proxy {
        Proxy::Peer(kind) => rig.peer(kind)?,
        Proxy::Jarkeeper { binary } => rig.jarkeeper(binary, "counts", load.flags(rig)?)?,
    };
    let plan = load.plan(rig, &server)?;
    plan.for_jars(1, "/login").await?;
    plan.for_jars(1, load.path).await?;
    let mut clients = JoinSet::new();
    for _ in 0..CONNECTIONS {
        clients.spawn(send_requests(plan.clone(), load.path, requests));
    }
    for result in clients.join_all().await {
        result?;
    }
    server.stop()
}

async fn send_requests(plan: Plan, path: &str, count: usize) -> Result {
    let mut session = Session::open(&plan).await?;
    for _ in 0..count {
        session.get(path, 0).await?;
    }
    Ok(())
}

impl Tracer {
    /// Reads the total from the report of the last run.
    fn total(&self, rig: &Rig) -> Result<f64> {
        let report = std::fs::read_to_string(rig.path().join("report"))?;
        let total = report.lines().find_map(|line| line.strip_prefix(self.total_prefix));
        Ok(total.ok_or("no report")?.trim().parse()?)
    }
}
