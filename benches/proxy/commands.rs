//! Commands, timed from start to exit: capture, and listing and importing ten times as much.

use std::process::{Command, Stdio};
use std::time::Instant;

use crate::load::Spread;
use crate::rig::{HOST, JARKEEPER, Plan, Result, Rig, Server, Wire, ask_redis};

/// Fills the SQLite store in the folder `state` with the jars `user0` and so on, of ten cookies each.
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
    // Sync the file as a server would have, or the next start waits for all of it to reach the disk.
    std::fs::File::open(path)?.sync_all()?;
    Ok(())
}

/// Fills the Redis at `url` with jars of ten cookies each.
async fn fill_redis(rig: &Rig, redis: &Server, url: &str, jars: usize) -> Result {
    let server = rig.jarkeeper(JARKEEPER, "growth", &["--store", url])?;
    Plan::new(rig, &server, Wire::Plain)?.for_jars(1, "/login").await?;
    drop(server);
    let copy = "for i = 2, ARGV[1] do redis.call('COPY', 'jarkeeper:v1:jar:{user0}', 'jarkeeper:v1:jar:{u' .. i .. '}') end";
    ask_redis(redis.ports.plain, &["eval", copy, "0", &jars.to_string()]).await?;
    Ok(())
}

/// How long `jars` and `import` take on one store, in milliseconds.
struct CommandTimes {
    jars: f64,
    import: f64,
}

fn time_commands(rig: &Rig, state: &str, store: &str) -> Result<CommandTimes> {
    let flags = ["--state-dir", state, "--store", store];
    Ok(CommandTimes {
        jars: median(rig, 3, &[&flags[..], &["jars"]].concat())?,
        import: median(rig, 3, &[&flags[..], &["import", "--replace", "many.txt"]].concat())?,
    })
}

/// Prints how much longer the commands take with ten times as many jars and cookies.
pub async fn growth(rig: &Rig) -> Result {
    let mut sqlite_times = Vec::new();
    let mut redis_times = Vec::new();
    for jars in [10_000, 100_000] {
        let state = format!("growth-{jars}");
        fill_sqlite(rig, &state, jars).await?;
        let (redis, url) = rig.redis()?;
        fill_redis(rig, &redis, &url, jars).await?;
        let lines = (0..jars * 3 / 10)
            .map(|number| format!("site{number}.test FALSE / FALSE 0 name value\n"));
        std::fs::write(rig.path().join("many.txt"), lines.collect::<String>())?;
        sqlite_times.push(time_commands(rig, &state, "sqlite")?);
        redis_times.push(time_commands(rig, &state, &url)?);
    }
    println!(
        "\n| store | command | ms | ten times as much, ms | ratio |\n| --- | --- | --- | --- | --- |"
    );
    for (store, times) in [("SQLite", sqlite_times), ("Redis", redis_times)] {
        for (work, small, large) in [
            ("`jars`, of 10,000", times[0].jars, times[1].jars),
            ("`import`, of 3,000", times[0].import, times[1].import),
        ] {
            println!("| {store} | {work} | {small:.0} | {large:.0} | {:.1} |", large / small);
        }
    }
    Ok(())
}

/// Prints what `run --capture` costs beside a plain `run`.
pub fn capture(rig: &Rig) -> Result {
    let url = format!("http://{HOST}:{}/large", rig.ports.plain);
    println!("\n| | start to exit, ms | 1 GiB with curl, MiB a second |\n| --- | --- | --- |");
    for run in [&["run"][..], &["run", "--capture"]] {
        let start = [&["--state-dir", "capture", "--resolve", "*=127.0.0.1"], run].concat();
        let empty = median(rig, 15, &[&start[..], &["true"]].concat())?;
        let download = median(rig, 5, &[&start[..], &["curl", "-qsf", &url]].concat())?;
        println!("| `{}` | {empty:.0} | {:.0} |", run.join(" "), 1024e3 / download);
    }
    Ok(())
}

/// Runs jarkeeper `runs` times, and returns the median time from start to exit in milliseconds.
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
    Ok(Spread::of(times).median)
}
