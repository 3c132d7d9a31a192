//! Commands, timed from start to exit: capture, and listing and importing ten times as much.

use std::process::{Command, Stdio};
use std::time::Instant;

use crate::load::spread;
use crate::rig::{HOST, JARKEEPER, Plan, Result, Rig, Wire, ask_redis};

/// Gives the jars `user0` and so on, in the SQLite of `state`, the ten cookies each.
pub async fn fill_sqlite(rig: &Rig, state: &str, jars: usize) -> Result {
    let server = rig.jarkeeper(JARKEEPER, state, &[])?;
    Plan::new(rig, &server, Wire::Plain)?.for_jars(1, "/login").await?;
    drop(server);
    let path = rig.path().join(state).join("jars.sqlite");
    let database = rusqlite::Connection::open(&path)?;
    database.execute_batch(&format!(
        "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
        WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i + 1 < {jars})
        INSERT INTO jar (name, version, last_used) SELECT 'user' || i, version, last_used FROM n, jar WHERE id = 1;
        CREATE TEMP TABLE ten AS SELECT * FROM cookie;
        INSERT INTO cookie SELECT id, sequence, ten.name, value, domain, host_only, path, partition_key, secure,
            http_only, same_site, expires, persistent, created, updated, last_access, sealed
            FROM jar CROSS JOIN ten WHERE id > 1;
        PRAGMA journal_mode = WAL"
    ))?;
    drop(database);
    // As a server leaves it. Otherwise the next start would wait for all of it to reach the disk.
    Ok(std::fs::File::open(path)?.sync_all()?)
}

pub async fn growth(rig: &Rig) -> Result {
    let mut times = [Vec::new(), Vec::new()];
    for jars in [10_000, 100_000] {
        let state = format!("growth-{jars}");
        fill_sqlite(rig, &state, jars).await?;
        let (redis, url) = rig.redis()?;
        let server = rig.jarkeeper(JARKEEPER, "growth", &["--store", &url])?;
        Plan::new(rig, &server, Wire::Plain)?.for_jars(1, "/login").await?;
        drop(server);
        let copy = "for i = 2, ARGV[1] do redis.call('COPY', 'jarkeeper:v1:jar:{user0}', 'jarkeeper:v1:jar:{u' .. i .. '}') end";
        ask_redis(redis.ports[0], &["eval", copy, "0", &jars.to_string()]).await?;
        let lines = (0..jars * 3 / 10)
            .map(|number| format!("site{number}.test FALSE / FALSE 0 name value\n"));
        std::fs::write(rig.path().join("many.txt"), lines.collect::<String>())?;
        for (store, times) in ["sqlite", &url].into_iter().zip(&mut times) {
            let time = |command: &[&str]| {
                median(rig, 3, &[&["--state-dir", &state, "--store", store], command].concat())
            };
            times.push([time(&["jars"])?, time(&["import", "--replace", "many.txt"])?]);
        }
    }
    println!(
        "\n| store | command | ms | ten times as much, ms | ratio |\n| --- | --- | --- | --- | --- |"
    );
    for (store, times) in ["SQLite", "Redis"].iter().zip(times) {
        for (index, work) in ["`jars`, of 10,000", "`import`, of 3,000"].iter().enumerate() {
            let [small, large] = [times[0][index], times[1][index]];
            println!("| {store} | {work} | {small:.0} | {large:.0} | {:.1} |", large / small);
        }
    }
    Ok(())
}

pub fn capture(rig: &Rig) -> Result {
    let url = format!("http://{HOST}:{}/large", rig.ports[0]);
    println!("\n| | start to exit, ms | 1 GiB with curl, MiB a second |\n| --- | --- | --- |");
    for run in [&["run"][..], &["run", "--capture"]] {
        let start = [&["--state-dir", "capture", "--resolve", "*=127.0.0.1"], run].concat();
        let empty = median(rig, 15, &[&start[..], &["true"]].concat())?;
        let download = median(rig, 5, &[&start[..], &["curl", "-qsf", &url]].concat())?;
        println!("| `{}` | {empty:.0} | {:.0} |", run.join(" "), 1024e3 / download);
    }
    Ok(())
}

/// In milliseconds.
fn median(rig: &Rig, runs: usize, arguments: &[&str]) -> Result<f64> {
    let mut times = Vec::new();
    for _ in 0..runs {
        let mut command: Command = rig.pinned(JARKEEPER);
        let start = Instant::now();
        let output = command.args(arguments).stdout(Stdio::null()).output()?;
        times.push(start.elapsed().as_secs_f64() * 1e3);
        if !output.status.success() {
            return Err(String::from_utf8_lossy(&output.stderr).into());
        }
    }
    Ok(spread(times.into_iter())[1])
}
