//! A login that is a command. It needs a port to send its requests to, which the agent lacks.

use std::io;
use std::path::Path;
use std::process::ExitStatus;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::error::LoginError;
use crate::agent::attempt::LoginAttempt;
use crate::store::JarName;

pub(crate) struct LoginCommand<'a> {
    pub program: &'a str,
    pub arguments: &'a [String],
    /// For its environment.
    pub variables: Vec<(&'static str, String)>,
    /// Where it runs.
    pub folder: &'a Path,
    pub jar: &'a JarName,
    /// What its requests are part of.
    pub attempt: Arc<LoginAttempt>,
}

pub(crate) trait CommandRunner: Send + Sync {
    /// Dropping the result ends the command.
    fn run<'a>(&'a self, command: LoginCommand<'a>) -> BoxFuture<'a, io::Result<ExitStatus>>;
}

pub(super) async fn run(
    runner: Option<&dyn CommandRunner>,
    command: LoginCommand<'_>,
) -> Result<(), LoginError> {
    let program = command.program.into();
    let status = match runner {
        Some(runner) => runner.run(command).await,
        None => Err(io::Error::other("there is no proxy for it to use")),
    };
    match status {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => Err(LoginError::CommandFailed(program, status)),
        Err(error) => Err(LoginError::CannotRun(program, error)),
    }
}
