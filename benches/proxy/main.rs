//! jarkeeper beside Squid, each on one core: `cargo bench --bench proxy`.
//! docs/performance.md gives the method.

mod load;
mod rig;

use std::time::Duration;

use load::{Plan, Session};
use rig::{Kind, Rig, Server};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const CONNECTIONS: usize = 64;
const ROUNDS: usize = 15;
const RUN: Duration = Duration::from_secs(1);
const PROXIES: [Kind; 3] = [Kind::Jarkeeper, Kind::WithRules, Kind::Squid];
/// What the slow reader takes, in bytes a second.
const READ_RATE: u64 = 40 << 20;

struct Sample {
    cpu_micros: f64,
    per_second: f64,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result {
    let rig = Rig::start()?;
    println!("| work | proxy | CPU a request, µs | range | requests a second |");
    println!("| --- | --- | --- | --- | --- |");
    for (title, tls) in [("plain HTTP", false), ("intercepted TLS", true)] {
        compare(&rig, title, tls).await?;
    }
    println!();
    for (title, tls) in [("plain HTTP", false), ("intercepted TLS", true)] {
        let proxy = rig.proxy(Kind::Jarkeeper)?;
        let plan = Plan::new(&rig, &proxy, tls)?;
        let bytes = Session::open(&plan).await?.download_slowly("/large", READ_RATE).await?;
        let peak = proxy.peak_mib()?;
        println!("{title}: {} MiB to a slow reader, peak memory {peak:.1} MiB", bytes >> 20);
    }
    Ok(())
}

/// The proxies take turns, so that a noisy minute hits them alike.
async fn compare(rig: &Rig, title: &str, tls: bool) -> Result {
    let mut entrants = Vec::new();
    for kind in PROXIES.into_iter().chain(std::env::var_os("BASELINE").map(|_| Kind::Baseline)) {
        let proxy = rig.proxy(kind)?;
        let plan = Plan::new(rig, &proxy, tls)?;
        load::log_in(&plan).await?;
        entrants.push((proxy, plan, Vec::new()));
    }
    for _ in 0..ROUNDS {
        for (proxy, plan, samples) in &mut entrants {
            samples.push(measure(proxy, plan).await?);
        }
    }
    for (proxy, _, samples) in &entrants {
        let [low, cpu, high] = spread(samples.iter().map(|sample| sample.cpu_micros));
        let [_, rate, _] = spread(samples.iter().map(|sample| sample.per_second));
        println!("| {title} | {:?} | {cpu:.1} | {low:.1} to {high:.1} | {rate:.0} |", proxy.kind);
    }
    Ok(())
}

async fn measure(proxy: &Server, plan: &Plan) -> Result<Sample> {
    let mut sessions = Vec::new();
    for _ in 0..CONNECTIONS {
        sessions.push(Session::open(plan).await?);
    }
    let (sessions, _) = load::run(sessions, RUN / 6).await?;
    let before = proxy.cpu_time()?;
    let (_, count) = load::run(sessions, RUN).await?;
    let cpu = proxy.cpu_time()? - before;
    let count = count as f64;
    Ok(Sample {
        cpu_micros: cpu.as_secs_f64() * 1e6 / count,
        per_second: count / RUN.as_secs_f64(),
    })
}

/// The lowest, the median and the highest.
fn spread(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    [values[0], values[values.len() / 2], values[values.len() - 1]]
}
