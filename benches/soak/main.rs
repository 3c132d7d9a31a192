//! What must hold in production, under bounded load on loopback: `cargo bench --bench soak`.
//! Name parts after `--` to run only those. It exits 1 at the first that fails.

mod failover;
#[path = "../rig/mod.rs"]
mod rig;

use std::time::{Duration, Instant};

use rig::{JARKEEPER, Plan, Result, Rig, Session, Wire, is_wanted};
use tokio::task::JoinSet;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result {
    let rig = Rig::start()?;
    for name in ["replicas", "failover", "kills", "jars", "tunnels", "steady"] {
        if !is_wanted(name) {
            continue;
        }
        let report = match name {
            "replicas" => replicas(&rig).await,
            "failover" => failover::all(&rig).await,
            "kills" => kills(&rig).await,
            "jars" => jars(&rig).await,
            "tunnels" => tunnels(&rig).await,
            _ => steady(&rig).await,
        };
        println!("{name}: {}", report.map_err(|error| format!("{name}: {error}"))?);
    }
    Ok(())
}

/// Returns the report as a success if `holds`, and as an error if not.
fn require(holds: bool, report: String) -> Result<String> {
    if holds { Ok(report) } else { Err(report.into()) }
}

/// Returns the number in the cookie `name`, in the origin's echo of a Cookie header, or else 0.
fn number_in(echo: &str, name: &str) -> u64 {
    let values = echo
        .split(';')
        .filter_map(|pair| pair.trim().strip_prefix(name)?.strip_prefix('=')?.parse().ok());
    values.max().unwrap_or(0)
}

/// How many times each writer of [`replicas`] writes.
const TURNS: u64 = 10_000;

/// Checks that two proxies on one Redis see each other's writes, with four writers on one jar.
async fn replicas(rig: &Rig) -> Result<String> {
    let (_redis, url) = rig.redis()?;
    let one = rig.jarkeeper(JARKEEPER, "one", &["--store", &url])?;
    let other = rig.jarkeeper(JARKEEPER, "other", &["--store", &url])?;
    let plans = [Plan::new(rig, &one, Wire::Plain)?, Plan::new(rig, &other, Wire::Plain)?];
    let mut writers = JoinSet::new();
    for writer in 0..4 {
        writers.spawn(count_stale_reads(plans.clone(), writer));
    }
    let mut stale = 0;
    for result in writers.join_all().await {
        stale += result?;
    }
    let last = Session::open(&plans[0]).await?.get("/echo", 0).await?;
    let lost = (0..4).filter(|writer| number_in(&last, &format!("w{writer}")) != TURNS).count();
    require(
        stale == 0 && lost == 0,
        format!(
            "4 clients on one jar, {TURNS} turns each: {stale} stale reads, {lost} lost writes"
        ),
    )
}

/// Writes through each proxy in turn, and counts how often the other proxy then reads an old value.
async fn count_stale_reads(plans: [Plan; 2], writer: usize) -> Result<u64> {
    let mut sessions = [Session::open(&plans[0]).await?, Session::open(&plans[1]).await?];
    let name = format!("w{writer}");
    let mut stale = 0;
    for turn in 1..=TURNS {
        let side = (turn as usize + writer) % 2;
        sessions[side].get(&format!("/set?{name}={turn}"), 0).await?;
        let echo = sessions[1 - side].get("/echo", 0).await?;
        if number_in(&echo, &name) != turn {
            stale += 1;
        }
    }
    Ok(stale)
}

/// Checks that a `kill -9` under writers loses no acknowledged write.
async fn kills(rig: &Rig) -> Result<String> {
    const ROUNDS: u64 = 100;
    let mut acknowledged = [0; 16];
    let mut lost = 0;
    for round in 0..=ROUNDS {
        let server = rig.jarkeeper(JARKEEPER, "kills", &[])?;
        let plan = Plan::new(rig, &server, Wire::Plain)?;
        let mut writers = JoinSet::new();
        for (writer, mut count) in acknowledged.into_iter().enumerate() {
            let mut session = Session::open(&plan).await?;
            let name = format!("w{writer}");
            let jar = writer % 4;
            let stored = number_in(&session.get("/echo", jar).await?, &name);
            if stored < count {
                lost += 1;
            }
            writers.spawn(async move {
                while session.get(&format!("/set?{name}={}", count + 1), jar).await.is_ok() {
                    count += 1;
                }
                (writer, count)
            });
        }
        // Every tenth round lasts into a checkpoint.
        let base_millis = if round % 10 == 0 { 960 } else { 10 };
        let jitter_millis = round * 37 % 100;
        tokio::time::sleep(Duration::from_millis(base_millis + jitter_millis)).await;
        drop(server);
        for (writer, count) in writers.join_all().await {
            acknowledged[writer] = count;
        }
    }
    let writes: u64 = acknowledged.iter().sum();
    require(
        lost == 0 && writes > ROUNDS,
        format!("{ROUNDS} kills, {writes} acknowledged writes, {lost} lost"),
    )
}

/// Checks the memory and the start-up time with many jars.
async fn jars(rig: &Rig) -> Result<String> {
    const JARS: usize = 100_000;
    let server = rig.jarkeeper(JARKEEPER, "jars", &[])?;
    Plan::new(rig, &server, Wire::Plain)?.for_jars(JARS, "/login").await?;
    let filling = server.peak_mib()?;
    drop(server);

    let start = Instant::now();
    let server = rig.jarkeeper(JARKEEPER, "jars", &[])?;
    let plan = Plan::new(rig, &server, Wire::Plain)?;
    plan.for_jars(1, "/").await?;
    let ready = start.elapsed();
    plan.for_jars(JARS, "/").await?;
    let peak = filling.max(server.peak_mib()?);
    require(
        peak < 200.0 && ready.as_secs() < 1,
        format!(
            "{JARS} jars written and read in {peak:.0} MiB; first response {} ms after a restart",
            ready.as_millis()
        ),
    )
}

/// Checks the memory of idle tunnels. Each has carried a request, and carries another at the end.
async fn tunnels(rig: &Rig) -> Result<String> {
    const TUNNELS: usize = 5000;
    let server = rig.jarkeeper(JARKEEPER, "tunnels", &[])?;
    let plan = Plan::new(rig, &server, Wire::Tls)?;
    let mut sessions = Vec::new();
    plan.for_jars(1, "/login").await?;
    for _ in 0..TUNNELS {
        let mut session = Session::open(&plan).await?;
        session.get("/", 0).await?;
        sessions.push(session);
    }
    for session in &mut sessions {
        session.get("/", 0).await?;
    }
    let peak = server.peak_mib()?;
    require(peak < 250.0, format!("{TUNNELS} idle TLS tunnels in {peak:.0} MiB"))
}

/// Checks that memory stays flat under reads, rotations and new tunnels, at about 3,000 requests a
/// second.
async fn steady(rig: &Rig) -> Result<String> {
    const MINUTES: u64 = 10;
    let server = rig.jarkeeper(JARKEEPER, "steady", &[])?;
    let mut plans = Vec::new();
    for wire in [Wire::Plain, Wire::Tls, Wire::Http2] {
        plans.push(Plan::new(rig, &server, wire)?);
    }
    plans[0].for_jars(1000, "/login").await?;
    let end = Instant::now() + Duration::from_mins(MINUTES);
    let mut clients = JoinSet::<Result<u64>>::new();
    for plan in plans.into_iter().cycle().take(63) {
        clients.spawn(async move {
            let mut count = 0;
            let mut pace = tokio::time::interval(Duration::from_millis(20));
            while Instant::now() < end {
                let mut session = Session::open(&plan).await?;
                for path in ["/", "/", "/", "/rotate"].iter().cycle().take(50) {
                    pace.tick().await;
                    session.get(path, count as usize * 7 % 1000).await?;
                    count += 1;
                }
            }
            Ok(count)
        });
    }
    let mut memory = Vec::new();
    for _ in 0..MINUTES {
        tokio::time::sleep(Duration::from_mins(1)).await;
        memory.push(server.resident_mib()?);
    }
    let requests = clients.join_all().await.into_iter().sum::<Result<u64>>()?;
    let is_flat = memory.iter().all(|&mib| mib < memory[1] * 1.1);
    require(is_flat, format!("{requests} requests; MiB after each minute: {memory:.1?}"))
}
