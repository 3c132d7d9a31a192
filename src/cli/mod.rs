//! Commands out: the command line, and what each command does.

mod browser;
mod connect;
mod events;
mod explain;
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

use std::ffi::OsString;
use std::io;
use std::process::ExitCode;

use clap::{Arg, CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::admin::{Filter, Question};
use crate::config::{Config, LogFormat, LogLevel, Options};
use crate::system::text::Printable;
use crate::system::workers;
use output::{Outcome, Output};
use proxy::{environment, run, serve};

/// A forward HTTP proxy that keeps the cookies of clients that have no cookie jar.
#[derive(Parser)]
#[command(name = "jarkeeper", version, max_term_width = 100)]
#[command(after_help = "Each setting also comes from a variable, such as JARKEEPER_STATE_DIR for \
                        --state-dir, or from the --config file, as state_dir.")]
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
    /// Run the proxy. This is the default
    Serve,
    /// Run a program behind a proxy of its own, with nothing to set up
    Run {
        /// Capture all its TCP connections, whether or not it knows of proxies. On Linux
        #[arg(long)]
        capture: bool,
        /// The program and its arguments
        #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
        command: Vec<OsString>,
    },
    /// Print the variables that send a shell's programs through a server
    Env(environment::Arguments),
    /// List the jars
    Jars,
    /// List a jar's cookies
    List {
        /// Show the values, which may be logins
        #[arg(long, alias = "values")]
        show_values: bool,
        #[command(flatten)]
        filter: Filter,
    },
    /// Store a cookie as if URL had set it
    Set {
        url: String,
        /// A Set-Cookie line, such as 'sid=abc; Path=/; Secure'
        line: String,
    },
    /// Remove a jar's cookies: all, or those that match
    Clear {
        /// In every jar
        #[arg(long)]
        all_jars: bool,
        #[command(flatten)]
        filter: Filter,
    },
    /// Remove a jar's session cookies, as closing a browser does
    EndSession {
        /// In every jar
        #[arg(long)]
        all_jars: bool,
    },
    /// Move a jar's clock forward, to test expiry without waiting
    AdvanceClock {
        /// How far, such as 90s, 2h or 30d
        time: String,
        /// That of every jar
        #[arg(long)]
        all_jars: bool,
    },
    /// Forget all jars, tokens, pauses, faults and history
    Reset {
        /// Confirm it
        #[arg(long)]
        yes: bool,
    },
    /// Save all jars with their tokens, or put them back
    #[command(subcommand)]
    Snapshot(rig::state::Snapshot),
    /// Make origins seem to fail, for one jar or for all
    Fault(rig::fault::Arguments),
    /// List the last requests of a server that has --history
    History(rig::history::Arguments),
    /// Say which cookies a request would carry, and why. It changes nothing
    Explain(Question),
    /// Print requests and their verdicts as they happen
    Watch(watch::Arguments),
    /// Log in now, and print each step
    Login(login::Arguments),
    /// List the login recipes, or print one
    Recipes { name: Option<String> },
    /// Read a cookie file, or cookies as they were copied from a browser, into a jar
    Import(transfer::Import),
    /// Print a jar as a cookie file
    Export(transfer::Export),
    /// Check Set-Cookie lines against the rules for servers
    Lint(lint::Arguments),
    /// Print the CA's certificate and its fingerprint
    Ca(setup::Ca),
    /// Print the token for the page and the API
    Token,
    /// Check the settings and the files that they name. It writes nothing
    Check,
    /// Exit 0 if the server on --listen is ready, for a container's health check
    Health {
        /// Ask only whether it is up, whatever the state of its store
        #[arg(long)]
        alive: bool,
        /// Fail also while the last login of any account has failed
        #[arg(long, conflicts_with = "alive")]
        logins: bool,
    },
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

/// Runs the `jarkeeper` command. Exit status: 0 done, 1 failed, 2 wrong usage.
pub fn main() -> ExitCode {
    if let Some(status) = crate::listen::capture::take_over() {
        return status;
    }
    let matches = definition().try_get_matches().unwrap_or_else(|_| for_help().get_matches());
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let command = cli.command.unwrap_or(Command::Serve);
    let early = cli.options.log_format();
    let config = Config::load(cli.options);
    let (format, level) = config.as_ref().map_or((early, None), Config::logging);
    let usual = if matches!(command, Command::Serve) { LogLevel::Info } else { LogLevel::Warn };
    logging::start(format, level.unwrap_or(usual));

    let error =
        match config.map_err(Into::into).and_then(|config| execute(command, &config, cli.json)) {
            Ok(status) => return status,
            Err(error) => error,
        };
    match (error.downcast_ref::<io::Error>().map(io::Error::kind), format) {
        // The reader, such as `head`, has all that it wants.
        (Some(io::ErrorKind::BrokenPipe), _) => return ExitCode::SUCCESS,
        (_, LogFormat::Json) => tracing::error!("{error}"),
        (_, LogFormat::Text) => {
            output::note(format_args!("error: {}", Printable(error.to_string().as_bytes())))
        }
    }
    ExitCode::FAILURE
}

fn execute(command: Command, config: &Config, json: bool) -> Outcome {
    let out = Output { json };
    workers::run(async {
        match command {
            Command::Serve => serve::serve(config).await,
            Command::Run { capture, command } => {
                Ok(run::run(config, &command, capture).await?.imitate())
            }
            Command::Env(arguments) => environment::env(config, out, arguments).await,
            Command::Jars => jars::jars(config, out).await,
            Command::List { show_values, filter } => {
                jars::list(config, out, &filter, show_values).await
            }
            Command::Set { url, line } => jars::set(config, out, &url, &line).await,
            Command::Clear { all_jars, filter } => {
                jars::clear(config, out, all_jars, &filter).await
            }
            Command::EndSession { all_jars } => jars::end_session(config, out, all_jars).await,
            Command::AdvanceClock { time, all_jars } => {
                rig::state::advance_clock(config, out, &time, all_jars).await
            }
            Command::Reset { yes } => rig::state::reset(config, out, yes).await,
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
            Command::Health { alive: true, .. } => setup::health(config, out, "/healthz").await,
            Command::Health { logins: true, .. } => {
                setup::health(config, out, "/readyz/logins").await
            }
            Command::Health { .. } => setup::health(config, out, "/readyz").await,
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

fn definition() -> clap::Command {
    Cli::command().mut_args(with_variable)
}

/// Every command takes every setting, but only those that run a proxy list them all in their help.
/// Building every command takes a megabyte, so only help and usage errors do it.
fn for_help() -> clap::Command {
    let mut definition = definition();
    definition.build();
    definition.mut_subcommands(|command| match command.get_name() {
        "serve" | "run" | "check" => command,
        _ => without_proxy_settings(command),
    })
}

fn without_proxy_settings(command: clap::Command) -> clap::Command {
    let command = command.mut_args(|argument| {
        let is_for_proxy = argument.get_help_heading().is_some_and(|heading| heading != "State");
        argument.hide(is_for_proxy)
    });
    command.mut_subcommands(without_proxy_settings)
}

/// Lets a setting's `--some-flag` come from `JARKEEPER_SOME_FLAG`. An empty variable counts as
/// unset, since that is what Compose makes of a missing one.
fn with_variable(argument: Arg) -> Arg {
    let name = variables::name_of(argument.get_id().as_str());
    match std::env::var_os(&name) {
        Some(value) if !value.is_empty() && argument.get_help_heading().is_some() => {
            argument.env(name).hide_env(true)
        }
        _ => argument,
    }
}
