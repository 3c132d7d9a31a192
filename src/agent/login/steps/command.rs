//! A login that is a command. It needs a port to send its requests to, which the agent lacks.

use std::io;
use std::path::Path;
use std::process::ExitStatus;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::navigation::Navigator;
use crate::agent::attempt::LoginAttempt;
use crate::agent::login::error::LoginError;
use crate::agent::login::outcome::SecretFate;
use crate::store::JarName;

/// A program that logs a jar in, by sending its requests through the proxy.
pub(crate) struct LoginCommand<'a> {
    pub program: &'a str,
    pub arguments: &'a [String],
    /// The variables to add to the program's environment.
    pub variables: Vec<(&'static str, String)>,
    /// The program's working directory.
    pub folder: &'a Path,
    pub jar: &'a JarName,
    /// The login that the program's requests are part of.
    pub attempt: Arc<LoginAttempt>,
}

/// Runs a login's command, with a proxy port for it to use.
pub(crate) trait CommandRunner: Send + Sync {
    /// Runs `command` to its end. Dropping the future ends the command.
    fn run<'a>(&'a self, command: LoginCommand<'a>) -> BoxFuture<'a, io::Result<ExitStatus>>;
}

/// Runs the command whose program and arguments are `words`.
pub(in crate::agent::login) async fn run_command(
    navigator: &mut Navigator<'_>,
    runner: Option<&dyn CommandRunner>,
    words: &[String],
) -> Result<(), LoginError> {
    let program = words.first().map_or("", String::as_str);
    let Some(runner) = runner else {
        let error = io::Error::other("there is no proxy for it to use");
        return Err(LoginError::CannotRun(program.into(), error));
    };
    let account = navigator.values.account;
    let mut variables = Vec::new();
    if account.user.is_some() {
        variables.push(("JARKEEPER_USER", navigator.values.get("user").await?));
    }
    if account.password.is_some() {
        variables.push(("JARKEEPER_PASSWORD", navigator.values.get("password").await?));
    }
    let attempt = navigator.fetcher.requester.login.cloned().unwrap_or_default();
    let command = LoginCommand {
        program,
        arguments: words.get(1..).unwrap_or_default(),
        variables,
        folder: &navigator.rule().folder,
        jar: navigator.fetcher.jar.name,
        attempt: attempt.clone(),
    };

    // We cannot tell which of its requests has the secret, so any may have.
    navigator.secret = SecretFate::Sent;
    match runner.run(command).await {
        Ok(status) if status.success() => {
            navigator.trace.note(format!("{program} ended with status 0."));
            Ok(())
        }
        Ok(status) => {
            // Its later requests may have met errors only because the secret was refused.
            if attempt.was_refused() {
                navigator.secret = SecretFate::Refused;
            }
            Err(LoginError::CommandFailed(program.into(), status))
        }
        Err(error) => {
            navigator.secret = SecretFate::NotSent;
            Err(LoginError::CannotRun(program.into(), error))
        }
    }
}
