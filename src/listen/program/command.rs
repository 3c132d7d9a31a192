//! Runs a login that is a command.
//!
//! The command gets a proxy port of its own, which leads to the one jar. Its requests are thus known
//! to belong to the login, and never wait for that login to finish.

use std::io;
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::{ExitStatus, Stdio};
use std::sync::{Arc, Weak};

use futures_util::future::BoxFuture;
use tokio::net::TcpListener;
use tokio::process::{Child, Command};

use super::variables::{Route, Variables};
use crate::agent::{CommandRunner, LoginCommand};
use crate::listen::accept::{Purpose, accept_all};
use crate::listen::client::LoginPort;
use crate::listen::server::Server;

/// Runs login commands for the agent, which cannot open a port itself.
pub(crate) struct LoginPorts(pub Weak<Server>);

/// A command's process. If it is dropped unfinished, its own children are killed too.
struct ProcessGroup(Child);

impl CommandRunner for LoginPorts {
    fn run<'a>(&'a self, command: LoginCommand<'a>) -> BoxFuture<'a, io::Result<ExitStatus>> {
        Box::pin(async {
            let server = self.0.upgrade().ok_or(io::ErrorKind::Interrupted)?;
            run(server, command).await
        })
    }
}

/// Runs the command to its end, and serves its port meanwhile.
async fn run(server: Arc<Server>, login: LoginCommand<'_>) -> io::Result<ExitStatus> {
    let LoginCommand { program, arguments, variables: account, folder, jar, attempt } = login;
    let private = server.admission.get().private(Some(jar.clone()));
    let (admission, credentials) = private.map_err(io::Error::other)?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;

    let state_dir = server.tls.ca_file.parent().unwrap_or(Path::new("."));
    let ca = server.tls.interceptor.authority().certificates().to_vec();
    let scratch_dir = state_dir.to_owned();
    let route = Route { proxy: address, login: credentials, serves_java: true };
    let writing =
        tokio::task::spawn_blocking(move || Variables::in_scratch(&scratch_dir, Some(route), &ca));
    let (_scratch, variables) = writing.await??;

    let folder = std::path::absolute(folder.join("."))?;
    let mut command =
        Command::new(if program.contains('/') { folder.join(program) } else { program.into() });
    variables.apply(&mut command).args(arguments).current_dir(folder);
    command.envs(account);
    command.env("JARKEEPER_JAR", jar.as_str()).env("JARKEEPER_STATE_DIR", state_dir);
    #[cfg(unix)]
    command.process_group(0);
    // What the command prints may hold secrets, so nobody reads it.
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).kill_on_drop(true);
    let mut running = ProcessGroup(command.spawn()?);
    let port = LoginPort { admission: Arc::new(admission), attempt };
    tokio::select! {
        status = running.0.wait() => status,
        never = accept_all(server.clone(), listener, Purpose::Forward, Some(port)) => match never {},
    }
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        crate::system::process::kill_group(&self.0);
    }
}
