//! The command line, and what each command does.

mod browser;
mod connect;
mod events;
mod explain;
mod help;
mod input;
mod jars;
mod lint;
mod logging;
mod login;
mod output;
mod proxy;
mod rig;
mod setup;
mod startup;
mod transfer;
mod variables;
mod watch;

use std::error::Error;
use std::io;
use std::process::ExitCode;

use clap::{Arg, CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::admin::{ExplainRequest, Filter};
use crate::config::{Config, LogFormat, LogLevel, Options};
use crate::system::workers;
use jars::JarChoice;
use output::{CommandResult, Output};
use proxy::{environment, run, serve};

/// A forward HTTP proxy that keeps the cookies of clients that have no cookie jar.
#[derive(Parser)]
#[command(name = "jarkeeper", version, max_term_width = 100)]
#[command(after_help = "Each setting can also be given as an environment variable, or in the \
                        --config file. For --state-dir, the variable is JARKEEPER_STATE_DIR and \
                        the key in the file is state_dir.")]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    options: Options,
}

#[derive(Subcommand)]
enum Command {
    /// Run the proxy. This is the default command
    Serve,
    /// Run a program behind a temporary proxy, with nothing to set up
    Run(run::Arguments),
    /// Print the environment variables that send a shell's programs through the proxy
    Env(environment::Arguments),
    /// List the cookie jars
    Jars,
    /// List a jar's cookies
    List(jars::ListArguments),
    /// Store a cookie as if a response from URL had set it
    Set {
        /// The URL that the cookie comes from, such as https://example.com/
        url: String,
        /// A Set-Cookie line, such as 'sid=abc; Path=/; Secure'
        line: String,
    },
    /// Remove all of a jar's cookies, or only those that match the filters
    Clear {
        #[command(flatten)]
        scope: JarChoice,
        #[command(flatten)]
        filter: Filter,
    },
    /// Remove a jar's session cookies, as closing a browser does
    EndSession(JarChoice),
    /// Move a jar's clock forward, to test expiry without waiting
    AdvanceClock {
        /// How far to move the clock, such as 90s, 2h or 30d
        time: String,
        #[command(flatten)]
        scope: JarChoice,
    },
    /// Delete all jars, tokens, login pauses, faults and history
    Reset(rig::state::ResetArguments),
    /// Save all jars and their tokens to a file, or restore them from one
    #[command(subcommand)]
    Snapshot(rig::state::Snapshot),
    /// Simulate errors, delays or dropped connections, for one jar or for all
    Fault(rig::fault::Arguments),
    /// List the recent requests of a server that was started with --history
    History(rig::history::Arguments),
    /// Show which cookies a request would carry, and why, without sending it
    Explain(ExplainRequest),
    /// Print requests as they happen, with the cookies that were refused or withheld
    Watch(watch::Arguments),
    /// Log in to a site now, and print each step
    Login(login::Arguments),
    /// List the built-in login recipes for known applications, or print one
    Recipes {
        /// The recipe to print
        name: Option<String>,
    },
    /// Read a cookie file, or cookies copied from a browser, into a jar
    Import(transfer::Import),
    /// Print a jar as a cookie file
    Export(transfer::Export),
    /// Check a server's Set-Cookie lines against the cookie specification
    Lint(lint::Arguments),
    /// Print the CA certificate that clients must trust, and its fingerprint
    Ca(setup::CaArguments),
    /// Print the admin token, which opens the web page and the API
    Token,
    /// Check the settings and the files that they name, without changing anything
    Check,
    /// Exit 0 if the server on --listen is ready, for a container's health check
    Health(setup::HealthArguments),
    /// Print a shell's completion script
    Completions {
        /// The shell that will load the script
        shell: clap_complete::Shell,
    },
}

/// Runs the `jarkeeper` command. Exit status: 0 done, 1 failed, 2 wrong usage.
pub fn main() -> ExitCode {
    if let Some(status) = crate::listen::capture::take_over() {
        return status;
    }
    let Cli { command, json, options } = parse_or_exit();
    let command = command.unwrap_or(Command::Serve);

    // If the settings file cannot be loaded, its error is still logged in the format that a flag asks for.
    let flag_format = options.log_format();
    let config = Config::load(options);
    let (format, level) = match &config {
        Ok(config) => (config.log_format(), config.log_level()),
        Err(_) => (flag_format, None),
    };
    let default_level =
        if matches!(command, Command::Serve) { LogLevel::Info } else { LogLevel::Warn };
    logging::start(format, level.unwrap_or(default_level));

    let result = match config {
        Ok(config) => execute(command, &config, Output { json }),
        Err(error) => Err(error.into()),
    };
    match result {
        Ok(status) => status,
        Err(error) => report_error(&*error, format),
    }
}

/// Parses the command line. For `--help`, `--version` or a usage error, it prints the text and exits.
fn parse_or_exit() -> Cli {
    let matches = match definition().try_get_matches() {
        Ok(matches) => matches,
        // Tailoring every command's help takes a megabyte. So it is done only now that there is
        // something to print, and the command line is parsed again.
        Err(_) => help::hide_unused_settings(definition()).get_matches(),
    };
    Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
}

/// Prints the error that ended a command, and returns the exit status.
fn report_error(error: &(dyn Error + 'static), format: LogFormat) -> ExitCode {
    if let Some(error) = error.downcast_ref::<io::Error>()
        && error.kind() == io::ErrorKind::BrokenPipe
    {
        // The reader, such as `head`, has all that it wants.
        return ExitCode::SUCCESS;
    }
    match format {
        LogFormat::Json => tracing::error!("{error}"),
        LogFormat::Text => {
            output::note(format_args!("error: {}", output::safe(&error.to_string())))
        }
    }
    ExitCode::FAILURE
}

fn execute(command: Command, config: &Config, out: Output) -> CommandResult {
    workers::run(async {
        match command {
            Command::Serve => serve::serve(config).await,
            Command::Run(arguments) => Ok(run::run(config, &arguments).await?.propagate()),
            Command::Env(arguments) => environment::env(config, out, arguments).await,
            Command::Jars => jars::jars(config, out).await,
            Command::List(arguments) => jars::list(config, out, &arguments).await,
            Command::Set { url, line } => jars::set(config, out, &url, &line).await,
            Command::Clear { scope, filter } => jars::clear(config, out, scope, &filter).await,
            Command::EndSession(scope) => jars::end_session(config, out, scope).await,
            Command::AdvanceClock { time, scope } => {
                rig::state::advance_clock(config, out, &time, scope).await
            }
            Command::Reset(arguments) => rig::state::reset(config, out, arguments).await,
            Command::Snapshot(action) => rig::state::snapshot(config, out, action).await,
            Command::Fault(arguments) => rig::fault::fault(config, out, arguments).await,
            Command::History(arguments) => rig::history::history(config, out, arguments).await,
            Command::Explain(question) => explain::explain(config, out, &question).await,
            Command::Watch(arguments) => watch::watch(config, out, arguments).await,
            Command::Login(arguments) => login::login(config, out, arguments).await,
            Command::Recipes { name } => login::recipes(out, name.as_deref()),
            Command::Import(arguments) => transfer::import(config, out, arguments).await,
            Command::Export(arguments) => transfer::export(config, arguments).await,
            Command::Lint(arguments) => lint::lint(config, out, arguments).await,
            Command::Ca(arguments) => setup::ca(config, out, arguments),
            Command::Health(arguments) => setup::health(config, out, arguments).await,
            Command::Token => setup::token(config, out),
            Command::Check => setup::check(config, out),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "jarkeeper", &mut script);
                output::print(&script)
            }
        }
    })?
}

/// Returns the definition of the command line, with each setting tied to its environment variable.
fn definition() -> clap::Command {
    Cli::command().mut_args(with_variable)
}

/// Lets a setting's `--some-flag` come from `JARKEEPER_SOME_FLAG`. An empty variable counts as
/// unset, since that is what Compose makes of a missing one.
fn with_variable(argument: Arg) -> Arg {
    let name = variables::name_of(argument.get_id().as_str());
    let is_set = std::env::var_os(&name).is_some_and(|value| !value.is_empty());
    if is_set && help::is_setting(&argument) { argument.env(name).hide_env(true) } else { argument }
}
