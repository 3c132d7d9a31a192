//! Instructions and system calls a request. Unlike times, they hardly move from run to run.

use tokio::task::JoinSet;

use crate::load::Load;
use crate::rig::{JARKEEPER, Kind, Plan, Result, Rig, Session};

const CONNECTIONS: usize = 64;
/// What start-up costs drops out of the difference between two runs of so many requests a connection.
const RUNS: [usize; 2] = [20, 120];
const INSTRUCTIONS: [&str; 6] = [
    "valgrind",
    "-q",
    "--tool=cachegrind",
    "--cache-sim=no",
    "--log-file=/dev/null",
    "--cachegrind-out-file=report",
];
const SYSTEM_CALLS: [&str; 5] = ["strace", "-fc", "--summary-columns=name,calls", "-o", "report"];

pub async fn counts(rig: &Rig) -> Result {
    println!(
        "\n| work | proxy | instructions outside the kernel | system calls |\n| --- | --- | --- | --- |"
    );
    let baselines = std::env::var("BASELINE").unwrap_or_default();
    let mut proxies = vec![
        ("nginx", Kind::Nginx, ""),
        ("HAProxy", Kind::Haproxy, ""),
        ("jarkeeper", Kind::Jarkeeper, JARKEEPER),
    ];
    for binary in baselines.split_terminator(',') {
        proxies.push((binary, Kind::Jarkeeper, binary));
    }
    for (work, load) in [("api", Load::API), ("token", Load::TOKEN), ("bare", Load::BARE)] {
        for &(name, kind, binary) in &proxies {
            let instructions = count(rig, load, kind, binary, &INSTRUCTIONS, "summary:").await?;
            let calls = count(rig, load, kind, binary, &SYSTEM_CALLS, "total").await?;
            println!("| {work} | {name} | {instructions:.0} | {calls:.2} |");
        }
    }
    Ok(())
}

/// The figure follows `mark` in the report of `tracer`.
async fn count(
    rig: &Rig,
    load: Load,
    kind: Kind,
    binary: &str,
    tracer: &[&'static str],
    mark: &str,
) -> Result<f64> {
    let mut totals = Vec::new();
    rig.wrapper.replace(tracer.into());
    for requests in RUNS {
        let server = if kind == Kind::Jarkeeper {
            rig.jarkeeper(binary, "counts", load.flags(rig)?)?
        } else {
            rig.peer(kind)?
        };
        let plan = load.plan(rig, &server)?;
        plan.for_jars(1, "/login").await?;
        plan.for_jars(1, load.path).await?;
        let client = |plan: Plan| async move {
            let mut session = Session::open(&plan).await?;
            for _ in 0..requests {
                session.get(load.path, 0).await?;
            }
            Ok(())
        };
        let clients: JoinSet<Result> = std::iter::repeat_n(plan, CONNECTIONS).map(client).collect();
        clients.join_all().await.into_iter().collect::<Result>()?;
        server.stop()?;
        let report = std::fs::read_to_string(rig.path().join("report"))?;
        totals.push(
            report
                .lines()
                .find_map(|line| line.strip_prefix(mark))
                .ok_or("no report")?
                .trim()
                .parse::<f64>()?,
        );
    }
    rig.wrapper.take();
    Ok((totals[1] - totals[0]) / ((RUNS[1] - RUNS[0]) * CONNECTIONS) as f64)
}
