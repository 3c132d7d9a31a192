//! `reset`, `snapshot` and `advance-clock`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use http::Method;
use serde_json::json;

use crate::admin::{Advanced, Call, Restored, WasReset};
use crate::cli::connect::{running_server, with_api, with_api_for_logout};
use crate::cli::input::{about, read_input};
use crate::cli::output::{Outcome, Output, count, note, table, write_private};
use crate::config::Config;

#[derive(clap::Subcommand)]
pub(in crate::cli) enum Snapshot {
    /// Write all jars, with their tokens, to a file for its owner alone; `-` is stdout
    Save { file: PathBuf },
    /// Replace all jars with those of the file; `-` is stdin
    Restore { file: PathBuf },
}

pub(in crate::cli) async fn reset(config: &Config, out: Output, is_sure: bool) -> Outcome {
    refuse_one_jar(config, "reset", "clear")?;
    if !is_sure {
        return Err("this forgets every jar and every login in it. To go on, add --yes".into());
    }
    let call = Call::new(Method::POST, "reset").json(json!({"yes": true}))?;
    // Faults and history are the server's alone, whatever settings the command brings.
    let answer: WasReset = match running_server(config).await? {
        Some(mut server) => server.ask(call).await?,
        None => with_api_for_logout(config, async |api| api.ask(call).await).await?,
    };
    out.show(&answer, |answer| {
        format!("Forgot {}, and all pauses, faults and history.\n", count(answer.jars, "jar"))
    })
}

pub(in crate::cli) async fn snapshot(config: &Config, out: Output, action: Snapshot) -> Outcome {
    refuse_one_jar(config, "snapshot", "export and import")?;
    match action {
        Snapshot::Save { file } => save(config, out, &file).await,
        Snapshot::Restore { file } => restore(config, out, &file).await,
    }
}

async fn save(config: &Config, out: Output, file: &Path) -> Outcome {
    let call = Call::new(Method::GET, "snapshot");
    let bytes = with_api(config, async |api| api.download(call).await).await?;
    write_private(file, &bytes)?;
    if file == Path::new("-") {
        return Ok(ExitCode::SUCCESS);
    }
    let snapshot: serde_json::Value = serde_json::from_slice(&bytes)?;
    let jars = snapshot["jars"].as_object().map_or(0, serde_json::Map::len);
    out.show(&json!({"jars": jars}), |_| {
        format!("Saved {}. The file holds their logins.\n", count(jars, "jar"))
    })
}

async fn restore(config: &Config, out: Output, file: &Path) -> Outcome {
    let call = Call::new(Method::PUT, "snapshot").bytes(read_input(file)?);
    let answer: Restored =
        with_api(config, async |api| api.ask(call).await.map_err(|error| about(file, error)))
            .await?;
    out.show(&answer, |answer| match answer.removed_jars {
        0 => format!("Restored {}.\n", count(answer.jars, "jar")),
        others => format!(
            "Restored {}, and removed {} that the snapshot does not have.\n",
            count(answer.jars, "jar"),
            count(others, "jar")
        ),
    })
}

/// Whoever names one jar does not expect a command to touch them all.
fn refuse_one_jar(config: &Config, command: &str, instead: &str) -> Outcome<()> {
    if config.given_jar().is_some() {
        return Err(format!("{command} covers all jars. For one, use {instead}").into());
    }
    Ok(())
}

pub(in crate::cli) async fn advance_clock(
    config: &Config,
    out: Output,
    time: &str,
    all_jars: bool,
) -> Outcome {
    let jar = config.jar().unwrap_or_default();
    let call = match (all_jars, config.jar()) {
        (true, Some(_)) => return Err("give --jar or --all-jars, not both".into()),
        (true, None) => Call::new(Method::POST, "advance-clock"),
        (false, _) => Call::on_jar(Method::POST, &jar, "advance-clock"),
    };
    let call = call.json(json!({"by": time}))?;
    let answer: Advanced = with_api(config, async |api| api.ask(call).await).await?;
    match answer.jars {
        Some(0) if all_jars => note("warning: there are no jars, so nothing has aged."),
        Some(0) => note(format_args!(
            "warning: there is no jar {jar}, so nothing has aged. `jarkeeper jars` lists the jars."
        )),
        _ => {}
    }
    out.show(&answer, |answer| {
        let lost = count(answer.removed, "cookie");
        let headline = match answer.jars {
            Some(0) => String::new(),
            Some(jars) if all_jars => format!("{} aged, and lost {lost}.\n", count(jars, "jar")),
            _ => format!("The jar {jar} has aged, and lost {lost}.\n"),
        };
        let rows = answer.expired.iter().map(|cookie| {
            [cookie.jar.clone(), cookie.name.clone(), format!("{}{}", cookie.domain, cookie.path)]
        });
        headline + &table("  ", rows)
    })
}
