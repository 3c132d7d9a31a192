//! `reset`, `snapshot` and `advance-clock`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use http::Method;
use serde_json::json;

use crate::admin::{Advanced, Call, Restored, WasReset};
use crate::cli::connect::{running_server, with_api, with_api_for_logout};
use crate::cli::input::{about, read_input};
use crate::cli::jars::JarChoice;
use crate::cli::output::{CommandResult, Output, count, note, table, write_private};
use crate::config::Config;

#[derive(clap::Subcommand)]
pub(in crate::cli) enum Snapshot {
    /// Write all jars, with their tokens, to a file that only you can read
    Save {
        /// The file to write; `-` is stdout
        file: PathBuf,
    },
    /// Replace all jars with those in a snapshot
    Restore {
        /// A file that `snapshot save` wrote; `-` is stdin
        file: PathBuf,
    },
}

#[derive(clap::Args)]
pub(in crate::cli) struct ResetArguments {
    /// Confirm that every jar, and every login in it, is to be deleted
    #[arg(long)]
    yes: bool,
}

pub(in crate::cli) async fn reset(
    config: &Config,
    out: Output,
    arguments: ResetArguments,
) -> CommandResult {
    refuse_one_jar(config, "reset", "clear")?;
    if !arguments.yes {
        return Err("this forgets every jar and every login in it. To go on, add --yes".into());
    }
    let call = Call::new(Method::POST, "reset").json(json!({"yes": true}))?;
    // Faults and history are the server's alone, whatever settings the command brings.
    let response: WasReset = match running_server(config).await? {
        Some(mut server) => server.ask(call).await?,
        None => with_api_for_logout(config, async |api| api.ask(call).await).await?,
    };
    out.show(&response, |response| {
        format!("Forgot {}, and all pauses, faults and history.\n", count(response.jars, "jar"))
    })
}

pub(in crate::cli) async fn snapshot(
    config: &Config,
    out: Output,
    action: Snapshot,
) -> CommandResult {
    refuse_one_jar(config, "snapshot", "export and import")?;
    match action {
        Snapshot::Save { file } => save(config, out, &file).await,
        Snapshot::Restore { file } => restore(config, out, &file).await,
    }
}

async fn save(config: &Config, out: Output, file: &Path) -> CommandResult {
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

async fn restore(config: &Config, out: Output, file: &Path) -> CommandResult {
    let call = Call::new(Method::PUT, "snapshot").bytes(read_input(file)?);
    let response: Restored =
        with_api(config, async |api| api.ask(call).await.map_err(|error| about(file, error)))
            .await?;
    out.show(&response, |response| match response.removed_jars {
        0 => format!("Restored {}.\n", count(response.jars, "jar")),
        others => format!(
            "Restored {}, and removed {} that the snapshot does not have.\n",
            count(response.jars, "jar"),
            count(others, "jar")
        ),
    })
}

/// Fails if a flag or a variable names a jar. Whoever names one does not expect `command` to touch all.
fn refuse_one_jar(config: &Config, command: &str, instead: &str) -> CommandResult<()> {
    if config.given_jar().is_some() {
        return Err(format!("{command} covers all jars. For one, use {instead}").into());
    }
    Ok(())
}

pub(in crate::cli) async fn advance_clock(
    config: &Config,
    out: Output,
    time: &str,
    scope: JarChoice,
) -> CommandResult {
    scope.check(config)?;
    let jar = config.jar().unwrap_or_default();
    let call = if scope.all_jars {
        Call::new(Method::POST, "advance-clock")
    } else {
        Call::on_jar(Method::POST, &jar, "advance-clock")
    };
    let call = call.json(json!({"by": time}))?;
    let response: Advanced = with_api(config, async |api| api.ask(call).await).await?;
    match response.jars {
        Some(0) if scope.all_jars => note("warning: there are no jars, so nothing has aged."),
        Some(0) => note(format_args!(
            "warning: there is no jar {jar}, so nothing has aged. `jarkeeper jars` lists the jars."
        )),
        _ => {}
    }
    out.show(&response, |response| {
        let lost = count(response.removed, "cookie");
        let headline = match response.jars {
            Some(0) => String::new(),
            Some(jars) if scope.all_jars => {
                format!("{} aged, and lost {lost}.\n", count(jars, "jar"))
            }
            _ => format!("The jar {jar} has aged, and lost {lost}.\n"),
        };
        let rows = response.expired.iter().map(|cookie| {
            [cookie.jar.clone(), cookie.name.clone(), format!("{}{}", cookie.domain, cookie.path)]
        });
        headline + &table("  ", rows)
    })
}
