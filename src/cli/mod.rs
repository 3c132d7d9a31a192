//! Commands out: the command line, and what each command does.

mod logging;
mod serve;

use std::error::Error;
use std::process::ExitCode;

use clap::{Arg, CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::config::{Config, LogFormat, Options};
use crate::text::Printable;

type Outcome<T = ()> = Result<T, Box<dyn Error + Send + Sync>>;

/// A forward HTTP proxy that keeps the cookies of clients that have no cookie jar.
#[derive(Parser)]
#[command(name = "jarkeeper", version, max_term_width = 100)]
#[command(after_help = "Each setting also comes from a variable, such as JARKEEPER_STATE_DIR for \
                        --state-dir, or from the --config file, as state_dir.")]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    options: Options,
}

#[derive(Subcommand)]
enum Command {
    /// Run the proxy. This is the default
    Serve,
}

/// Runs the `jarkeeper` command. Exit status: 0 done, 1 failed, 2 wrong usage.
pub fn main() -> ExitCode {
    let matches = Cli::command().mut_args(with_variable).get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let early = cli.options.log_format();
    let config = Config::load(cli.options);
    let (format, level) = config.as_ref().map_or((early, Default::default()), Config::logging);
    logging::start(format, level);

    let outcome = config.map_err(Into::into).and_then(|config| match cli.command {
        None | Some(Command::Serve) => serve::run(&config),
    });
    match (outcome, format) {
        (Ok(()), _) => return ExitCode::SUCCESS,
        (Err(error), LogFormat::Json) => tracing::error!("{error}"),
        (Err(error), LogFormat::Text) => {
            eprintln!("error: {}", Printable(error.to_string().as_bytes()))
        }
    }
    ExitCode::FAILURE
}

/// Lets `--some-flag` come from `JARKEEPER_SOME_FLAG`. An empty variable counts as unset, since
/// that is what Compose makes of a missing one.
fn with_variable(argument: Arg) -> Arg {
    let name = format!("JARKEEPER_{}", argument.get_id().as_str().to_ascii_uppercase());
    match std::env::var_os(&name) {
        Some(value) if !value.is_empty() => argument.env(name).hide_env(true),
        _ => argument,
    }
}

fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    // On one core, handing tasks between threads only costs.
    let mut builder = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    builder.enable_all().build()
}
