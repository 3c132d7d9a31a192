//! jarkeeper beside nginx, HAProxy, Squid and mitmproxy, each on one core: `cargo bench --bench proxy`.
//! Name workloads after `--` to run only those. benches/README.md says more.

mod chart;
mod commands;
mod counts;
mod load;
#[path = "../rig/mod.rs"]
mod rig;

use std::time::Instant;

use chart::Bar;
use load::{Load, Sample, Spread};
use rig::{JARKEEPER, Kind, Plan, Result, Rig, Server, Session, Wire, is_wanted};

const ROUNDS: usize = 61;
const STARTS: usize = 15;
const DOWNLOADS: usize = 9;
const PEERS: [(&str, Kind); 4] = [
    ("nginx", Kind::Nginx),
    ("HAProxy", Kind::Haproxy),
    ("Squid", Kind::Squid),
    ("mitmproxy", Kind::Mitmproxy),
];

/// A running proxy that takes part in a comparison.
struct Entrant {
    name: String,
    server: Server,
    /// How many jars the requests are spread over.
    jars: usize,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result {
    let rig = Rig::start()?;
    let mut bars = Vec::new();
    let usual = Load::API;
    println!(
        "| work | proxy | CPU a request, µs | range | against the first | requests a second | p99, ms | peak MiB |"
    );
    println!("| --- | --- | --- | --- | --- | --- | --- | --- |");
    for (work, load) in [
        ("api", Load::API),
        ("token", Load::TOKEN),
        ("bare", Load::BARE),
        ("rotating", Load::ROTATING),
        ("tls", Load { wire: Wire::Tls, ..usual }),
        ("bare-tls", Load { wire: Wire::Tls, ..Load::BARE }),
        ("handshake", Load { wire: Wire::Tls, reconnect: true, ..usual }),
        ("http2", Load { wire: Wire::Http2, ..usual }),
    ] {
        if is_wanted(work) {
            let entrants = all_proxies(&rig, load)?;
            bars.push((work, compare(&rig, work, load, entrants).await?));
        }
    }
    if is_wanted("redis") {
        redis(&rig).await?;
    }
    if is_wanted("login") {
        login(&rig).await?;
    }
    if is_wanted("sizes") {
        compare(&rig, "sizes", usual, sizes(&rig)?).await?;
    }
    if is_wanted("threads") {
        threads(&rig).await?;
    }
    if is_wanted("counts") {
        counts::counts(&rig).await?;
    }
    if is_wanted("million") {
        million(&rig, usual).await?;
    }
    if is_wanted("growth") {
        commands::growth(&rig).await?;
    }
    if is_wanted("capture") {
        commands::capture(&rig)?;
    }
    if is_wanted("large") {
        large(&rig).await?;
    }
    if is_wanted("idle") {
        idle(&rig).await?;
    }
    let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/performance.svg");
    std::fs::write(path, chart::draw(&bars))?;
    println!("\nThe chart is {path}");
    Ok(())
}

/// Starts this build of jarkeeper.
fn ours(rig: &Rig, name: &str, flags: &[&str]) -> Result<Entrant> {
    start_build(rig, JARKEEPER, name, flags)
}

/// Starts a build of jarkeeper, with a new state directory.
fn start_build(rig: &Rig, binary: &str, name: &str, flags: &[&str]) -> Result<Entrant> {
    let server = rig.jarkeeper(binary, &format!("state-{}", rig::free_port()?), flags)?;
    Ok(Entrant { name: name.into(), server, jars: 1 })
}

/// Starts nginx, jarkeeper, the other peers and the baselines. `QUICK` leaves out the slow peers.
fn all_proxies(rig: &Rig, load: Load) -> Result<Vec<Entrant>> {
    let is_quick = std::env::var_os("QUICK").is_some();
    let mut entrants = Vec::new();
    for (name, kind) in PEERS {
        let is_slow = matches!(kind, Kind::Squid | Kind::Mitmproxy);
        let lacks_protocol = kind == Kind::Squid && load.wire == Wire::Http2;
        if (is_quick && is_slow) || lacks_protocol {
            continue;
        }
        entrants.push(Entrant { name: name.into(), server: rig.peer(kind)?, jars: 1 });
    }
    // nginx stays first, since the others are measured against the first.
    entrants.insert(1, ours(rig, "jarkeeper", load.flags(rig)?)?);
    entrants.extend(baselines(rig, load.flags(rig)?)?);
    Ok(entrants)
}

/// Starts the other builds of jarkeeper that `BASELINE` names.
fn baselines(rig: &Rig, flags: &[&str]) -> Result<Vec<Entrant>> {
    let binaries = std::env::var("BASELINE").unwrap_or_default();
    binaries.split_terminator(',').map(|binary| start_build(rig, binary, binary, flags)).collect()
}

/// Compares the Redis store with SQLite.
async fn redis(rig: &Rig) -> Result {
    let (_redis, url) = rig.redis()?;
    for (work, load) in [("redis", Load::API), ("redis, rotating", Load::ROTATING)] {
        let entrants = vec![ours(rig, "SQLite", &[])?, ours(rig, "Redis", &["--store", &url])?];
        compare(rig, work, load, entrants).await?;
    }
    Ok(())
}

/// Measures what a login rule costs a request whose session is good.
async fn login(rig: &Rig) -> Result {
    let page = format!("http://{}:{}/page", rig::HOST, rig.ports.plain);
    let rule =
        format!("[[site]]\nhost = '*'\njars = '*'\nlogin = {{ page = '{page}', password = 'x' }}");
    std::fs::write(rig.path().join("login.toml"), rule)?;
    for (work, path) in [("login, JSON", Load::API.path), ("login, 50 KB of HTML", "/page")] {
        let entrants = vec![
            ours(rig, "no rule", &[])?,
            ours(rig, "a login rule", &["--config", "login.toml"])?,
        ];
        compare(rig, work, Load { path, ..Load::API }, entrants).await?;
    }
    Ok(())
}

/// Compares jarkeeper on one core with jarkeeper and the baselines on two.
async fn threads(rig: &Rig) -> Result {
    let mut entrants = vec![ours(rig, "one thread", &[])?];
    let one_core = rig.proxy_cores.borrow().clone();
    rig.proxy_cores.replace(format!("{one_core},{}", rig.own_core));
    entrants.push(ours(rig, "two threads", &[])?);
    entrants.extend(baselines(rig, &[])?);
    rig.proxy_cores.replace(one_core);
    compare(rig, "threads", Load::API, entrants).await?;
    Ok(())
}

/// Starts proxies with what should cost a request nothing: other sites' cookies and rules.
fn sizes(rig: &Rig) -> Result<Vec<Entrant>> {
    for count in [30, 3000] {
        // The origin's own ten cookies make up the count.
        let lines = (10..count)
            .map(|number| format!("site{}.test FALSE / FALSE 0 name{number} value\n", number / 10));
        std::fs::write(rig.path().join(format!("{count}.txt")), lines.collect::<String>())?;
    }
    let rules = (0..10).map(|number| {
        format!("[[site]]\nhost = '*.other{number}.test'\nlogin.url = 'http://localhost/'\n")
    });
    std::fs::write(rig.path().join("rules.toml"), rules.collect::<String>())?;
    Ok(vec![
        ours(rig, "30 cookies", &["--import", "30.txt", "--jar", "user0"])?,
        ours(rig, "3,000 cookies", &["--import", "3000.txt", "--jar", "user0"])?,
        ours(
            rig,
            "10 site rules",
            &["--import", "30.txt", "--jar", "user0", "--config", "rules.toml"],
        )?,
    ])
}

/// Measures cached jars among a million, and jars at random, of which few are cached.
async fn million(rig: &Rig, load: Load) -> Result {
    const JARS: usize = 1_000_000;
    commands::fill_sqlite(rig, "million", JARS).await?;
    let start = Instant::now();
    let server = rig.jarkeeper(JARKEEPER, "million", &[])?;
    let plan = Plan::new(rig, &server, Wire::Plain)?;
    plan.for_jars(1, "/").await?;
    let ready = start.elapsed();
    plan.for_jars(JARS / 5, "/").await?;
    let entrants = vec![
        Entrant { jars: 100, ..ours(rig, "100 jars", &[])? },
        Entrant {
            name: "100 of a million".into(),
            jars: 100,
            server: rig.jarkeeper(JARKEEPER, "million", &[])?,
        },
        Entrant { name: "any of a million".into(), jars: JARS, server },
    ];
    compare(rig, "million", load, entrants).await?;
    println!(
        "\nWith a million jars, the first response came {} ms after the start.",
        ready.as_millis()
    );
    Ok(())
}

/// Measures the entrants and prints a row for each. Returns each entrant's CPU time.
///
/// The entrants take turns, so that a noisy minute hits them alike.
async fn compare(rig: &Rig, work: &str, load: Load, entrants: Vec<Entrant>) -> Result<Vec<Bar>> {
    let mut plans = Vec::new();
    for Entrant { name, server, jars } in &entrants {
        let plan = load.plan(rig, server)?;
        for path in ["/login", load.path] {
            let checked = plan.for_jars((*jars).min(100), path).await;
            checked.map_err(|error| format!("{name}: the cookies do not arrive: {error}"))?;
        }
        plans.push(plan);
    }
    let mut samples: Vec<Vec<Sample>> = entrants.iter().map(|_| Vec::new()).collect();
    for round in 0..ROUNDS {
        for (index, Entrant { name, server, jars }) in entrants.iter().enumerate() {
            let sample = load.measure(server, &plans[index], *jars, round).await;
            samples[index].push(sample.map_err(|error| format!("{name}: {error}"))?);
        }
    }
    let mut bars = Vec::new();
    for (Entrant { name, server, .. }, own_samples) in entrants.iter().zip(&samples) {
        let Spread { low, median: cpu, high } =
            Spread::of(own_samples.iter().map(|sample| sample.cpu_micros));
        let by_round = own_samples.iter().zip(&samples[0]);
        let ratio =
            Spread::of(by_round.map(|(own, first)| own.cpu_micros / first.cpu_micros)).median;
        let rate = Spread::of(own_samples.iter().map(|sample| sample.per_second)).median;
        let p99 = Spread::of(own_samples.iter().map(|sample| sample.p99_millis)).median;
        let peak = server.peak_mib()?;
        println!(
            "| {work} | {name} | {cpu:.1} | {low:.1} to {high:.1} | {ratio:.2} | {rate:.0} | {p99:.1} | {peak:.0} |"
        );
        bars.push(Bar { name: name.clone(), micros: cpu });
    }
    Ok(bars)
}

/// Measures the speed and the memory of a 1 GiB download.
async fn large(rig: &Rig) -> Result {
    println!(
        "\n| 1 GiB body | proxy | MiB a second | range | peak MiB |\n| --- | --- | --- | --- | --- |"
    );
    for (work, wire) in [("plain", Wire::Plain), ("tls", Wire::Tls)] {
        let entrants = all_proxies(rig, Load::BARE)?;
        let mut rates = vec![Vec::new(); entrants.len()];
        for _ in 0..DOWNLOADS {
            for (entrant, rates) in entrants.iter().zip(&mut rates) {
                rates.push(download(rig, &entrant.server, wire, u64::MAX).await?);
            }
        }
        for (Entrant { name, server, .. }, rates) in entrants.iter().zip(rates) {
            let Spread { low, median: rate, high } = Spread::of(rates);
            println!(
                "| {work} | {name} | {rate:.0} | {low:.0} to {high:.0} | {:.0} |",
                server.peak_mib()?
            );
        }
        let server = ours(rig, "", &[])?.server;
        let rate = download(rig, &server, wire, 100 << 20).await?;
        println!("| {work}, slow reader | jarkeeper | {rate:.0} | | {:.0} |", server.peak_mib()?);
    }
    Ok(())
}

/// Downloads 1 GiB at no more than `pace` bytes a second, and returns the MiB a second reached.
async fn download(rig: &Rig, server: &Server, wire: Wire, pace: u64) -> Result<f64> {
    let mut session = Session::open(&Plan::new(rig, server, wire)?).await?;
    let start = Instant::now();
    let mebibytes = session.download(pace).await? >> 20;
    Ok(mebibytes as f64 / start.elapsed().as_secs_f64())
}

/// Measures the time from start to the first response, and the memory then.
async fn idle(rig: &Rig) -> Result {
    // The first start makes the CA and the database, and is not counted.
    drop(rig.jarkeeper(JARKEEPER, "idle", &[])?);
    let mut times = Vec::new();
    let mut memory = Vec::new();
    for _ in 0..STARTS {
        let start = Instant::now();
        let server = rig.jarkeeper(JARKEEPER, "idle", &[])?;
        Session::open(&Plan::new(rig, &server, Wire::Plain)?).await?.get("/echo", 0).await?;
        times.push(start.elapsed().as_secs_f64() * 1e3);
        memory.push(server.resident_mib()?);
    }
    let Spread { low, median: time, high } = Spread::of(times);
    println!("\nFrom start to the first response: {time:.0} ms ({low:.0} to {high:.0}).");
    let Spread { low, median: memory, high } = Spread::of(memory);
    println!("Memory then: {memory:.1} MiB ({low:.1} to {high:.1}).");
    Ok(())
}
