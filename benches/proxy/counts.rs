//! Instructions and system calls a request. Unlike times, they hardly move from run to run.

use tokio::task::JoinSet;

use crate::rig::{JARKEEPER, Kind, Plan, Result, Rig, Session, Wire};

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
        "\n| plain HTTP | instructions outside the kernel | system calls |\n| --- | --- | --- |"
    );
    let baselines = std::env::var("BASELINE").unwrap_or_default();
    let peers =
        [("nginx", Kind::Nginx), ("HAProxy", Kind::Haproxy), ("jarkeeper", Kind::Jarkeeper)];
    for (name, kind) in peers
        .into_iter()
        .chain(baselines.split_terminator(',').map(|binary| (binary, Kind::Jarkeeper)))
    {
        let binary = if name == "jarkeeper" { JARKEEPER } else { name };
        let instructions = count(rig, kind, binary, &INSTRUCTIONS, "summary:").await?;
        let calls = count(rig, kind, binary, &SYSTEM_CALLS, "total").await?;
        println!("| {name} | {instructions:.0} | {calls:.2} |");
    }
    Ok(())
}

/// The figure follows `mark` in the report of `tracer`.
async fn count(
    rig: &Rig,
    kind: Kind,
    binary: &str,
    tracer: &[&'static str],
    mark: &str,
) -> Result<f64> {
    let mut totals = Vec::new();
    rig.wrapper.replace(tracer.into());
    for requests in RUNS {
        let server = if kind == Kind::Jarkeeper {
            rig.jarkeeper(binary, "counts", &[])?
        } else {
            rig.peer(kind)?
        };
        let plan = Plan::new(rig, &server, Wire::Plain)?;
        plan.for_jars(1, "/login").await?;
        let client = |plan: Plan| async move {
            let mut session = Session::open(&plan).await?;
            for _ in 0..requests {
                session.get("/", 0).await?;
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
