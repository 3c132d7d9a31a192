//! jarkeeper beside nginx, HAProxy, Squid and mitmproxy, each on one core: `cargo bench --bench proxy`.
//! Name workloads after `--` to run only those. benches/README.md says more.

mod chart;
mod commands;
mod counts;
mod load;
#[path = "../rig/mod.rs"]
mod rig;

use std::time::Instant;

use load::{Load, Sample, spread};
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

struct Entrant {
    name: String,
    server: Server,
    /// The requests go round this many jars.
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
        ("handshake", Load { wire: Wire::Tls, reconnect: true, ..usual }),
        ("http2", Load { wire: Wire::Http2, ..usual }),
    ] {
        if is_wanted(work) {
            bars.push((work, compare(&rig, work, load, field(&rig, load)?).await?));
        }
    }
    if is_wanted("redis") {
        let (_redis, url) = rig.redis()?;
        for (work, load) in [("redis", usual), ("redis, rotating", Load::ROTATING)] {
            let entrants =
                vec![ours(&rig, "SQLite", &[])?, ours(&rig, "Redis", &["--store", &url])?];
            compare(&rig, work, load, entrants).await?;
        }
    }
    if is_wanted("login") {
        let page = format!("http://{}:{}/page", rig::HOST, rig.ports[0]);
        let rule = format!(
            "[[site]]\nhost = '*'\njars = '*'\nlogin = {{ page = '{page}', password = 'x' }}"
        );
        std::fs::write(rig.path().join("login.toml"), rule)?;
        for (work, path) in [("login, JSON", usual.path), ("login, 50 KB of HTML", "/page")] {
            let entrants = vec![
                ours(&rig, "no rule", &[])?,
                ours(&rig, "a login rule", &["--config", "login.toml"])?,
            ];
            compare(&rig, work, Load { path, ..usual }, entrants).await?;
        }
    }
    if is_wanted("sizes") {
        compare(&rig, "sizes", usual, sizes(&rig)?).await?;
    }
    if is_wanted("threads") {
        let one = ours(&rig, "one thread", &[])?;
        let cores = rig.proxy_cores.replace_with(|core| format!("{core},{}", rig.own_core));
        let mut entrants = vec![one, ours(&rig, "two threads", &[])?];
        entrants.extend(baselines(&rig, &[])?);
        rig.proxy_cores.replace(cores);
        compare(&rig, "threads", usual, entrants).await?;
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

fn ours(rig: &Rig, name: &str, flags: &[&str]) -> Result<Entrant> {
    build(rig, JARKEEPER, name, flags)
}

fn build(rig: &Rig, binary: &str, name: &str, flags: &[&str]) -> Result<Entrant> {
    let server = rig.jarkeeper(binary, &format!("state-{}", rig::free_port()?), flags)?;
    Ok(Entrant { name: name.into(), server, jars: 1 })
}

/// nginx first. `QUICK` leaves out the slow peers.
fn field(rig: &Rig, load: Load) -> Result<Vec<Entrant>> {
    let is_quick = std::env::var_os("QUICK").is_some();
    let peers = PEERS.into_iter().filter(|&(_, kind)| {
        kind.is_reverse() || !(is_quick || kind == Kind::Squid && load.wire == Wire::Http2)
    });
    let mut entrants = peers
        .map(|(name, kind)| Ok(Entrant { name: name.into(), server: rig.peer(kind)?, jars: 1 }))
        .collect::<Result<Vec<_>>>()?;
    entrants.insert(1, ours(rig, "jarkeeper", load.flags(rig)?)?);
    entrants.extend(baselines(rig, load.flags(rig)?)?);
    Ok(entrants)
}

/// `BASELINE` may name other builds of jarkeeper.
fn baselines(rig: &Rig, flags: &[&str]) -> Result<Vec<Entrant>> {
    let binaries = std::env::var("BASELINE").unwrap_or_default();
    binaries.split_terminator(',').map(|binary| build(rig, binary, binary, flags)).collect()
}

/// What should cost a request nothing: other sites' cookies, and other hosts' rules.
fn sizes(rig: &Rig) -> Result<Vec<Entrant>> {
    let seed = |count: usize| {
        let lines = (10..count)
            .map(|number| format!("site{}.test FALSE / FALSE 0 name{number} value\n", number / 10));
        std::fs::write(rig.path().join(format!("{count}.txt")), lines.collect::<String>())
    };
    seed(30).and(seed(3000))?;
    let rule = |number| {
        format!("[[site]]\nhost = '*.other{number}.test'\nlogin.url = 'http://localhost/'\n")
    };
    std::fs::write(rig.path().join("rules.toml"), (0..10).map(rule).collect::<String>())?;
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

/// A cached jar among a million, and jars at random, of which few are cached.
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
        "\nWith a million jars, the first answer came {} ms after the start.",
        ready.as_millis()
    );
    Ok(())
}

/// The entrants take turns, so that a noisy minute hits them alike. Returns each one's CPU time.
async fn compare(
    rig: &Rig,
    work: &str,
    load: Load,
    entrants: Vec<Entrant>,
) -> Result<Vec<(String, f64)>> {
    let mut results: Vec<(Plan, Vec<Sample>)> = Vec::new();
    for Entrant { name, server, jars } in &entrants {
        let plan = load.plan(rig, server)?;
        for path in ["/login", load.path] {
            let checked = plan.for_jars((*jars).min(100), path).await;
            checked.map_err(|error| format!("{name}: the cookies do not arrive: {error}"))?;
        }
        results.push((plan, Vec::new()));
    }
    for round in 0..ROUNDS {
        for (entrant, (plan, samples)) in entrants.iter().zip(&mut results) {
            let sample = load.measure(&entrant.server, plan, entrant.jars, round).await;
            samples.push(sample.map_err(|error| format!("{}: {error}", entrant.name))?);
        }
    }
    let mut medians = Vec::new();
    for (Entrant { name, server, .. }, (_, samples)) in entrants.iter().zip(&results) {
        let [low, cpu, high] = spread(samples.iter().map(|sample| sample.cpu_micros));
        let [_, ratio, _] = spread(
            samples.iter().zip(&results[0].1).map(|(own, first)| own.cpu_micros / first.cpu_micros),
        );
        let [_, rate, _] = spread(samples.iter().map(|sample| sample.per_second));
        let [_, p99, _] = spread(samples.iter().map(|sample| sample.p99_millis));
        let peak = server.peak_mib()?;
        println!(
            "| {work} | {name} | {cpu:.1} | {low:.1} to {high:.1} | {ratio:.2} | {rate:.0} | {p99:.1} | {peak:.0} |"
        );
        medians.push((name.clone(), cpu));
    }
    Ok(medians)
}

async fn large(rig: &Rig) -> Result {
    println!(
        "\n| 1 GiB body | proxy | MiB a second | range | peak MiB |\n| --- | --- | --- | --- | --- |"
    );
    for (work, wire) in [("plain", Wire::Plain), ("tls", Wire::Tls)] {
        let entrants = field(rig, Load::BARE)?;
        let mut rates = vec![Vec::new(); entrants.len()];
        for _ in 0..DOWNLOADS {
            for (entrant, rates) in entrants.iter().zip(&mut rates) {
                rates.push(download(rig, &entrant.server, wire, u64::MAX).await?);
            }
        }
        for (Entrant { name, server, .. }, rates) in entrants.iter().zip(rates) {
            let [low, rate, high] = spread(rates.into_iter());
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

/// MiB a second, for a reader that takes at most `pace` bytes a second.
async fn download(rig: &Rig, server: &Server, wire: Wire, pace: u64) -> Result<f64> {
    let mut session = Session::open(&Plan::new(rig, server, wire)?).await?;
    let start = Instant::now();
    Ok((session.download(pace).await? >> 20) as f64 / start.elapsed().as_secs_f64())
}

async fn idle(rig: &Rig) -> Result {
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
    let [low, time, high] = spread(times.into_iter());
    println!("\nFrom start to the first answer: {time:.0} ms ({low:.0} to {high:.0}).");
    let [low, memory, high] = spread(memory.into_iter());
    println!("Memory then: {memory:.1} MiB ({low:.1} to {high:.1}).");
    Ok(())
}
