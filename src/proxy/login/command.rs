//! A login that is a command. It gets a port of its own that leads to the one jar, so that its
//! requests are known for a login's, and never wait for it.

use std::error::Error;
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;

use tokio::net::TcpListener;
use tokio::process::{Child, Command};

use super::Attempt;
use crate::proxy::Proxy;
use crate::proxy::listener::{Entrance, accept_all};
use crate::store::JarName;
use crate::variables::Variables;

/// Dropped unfinished, it takes the command's own children with it.
struct Running(Child);

/// What the command prints may hold secrets, so nobody reads it.
pub(super) async fn run(
    command: &[String],
    proxy: &Arc<Proxy>,
    jar: &JarName,
    attempt: Attempt,
    folder: &Path,
) -> Result<(), String> {
    let (program, arguments) = command.split_first().ok_or("its command is empty")?;
    let work = async {
        let (admission, login) = proxy.admission.get().private(Some(jar.clone()))?;
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let (address, owner) = (listener.local_addr()?, proxy.clone());
        let (_scratch, variables) = tokio::task::spawn_blocking(move || {
            let ca = owner.interceptor.authority().certificates();
            Variables::in_scratch(
                owner.ca_file.parent().unwrap_or(Path::new(".")),
                address,
                login.as_deref(),
                ca,
            )
        })
        .await??;

        let folder = std::path::absolute(folder.join("."))?;
        let mut command =
            Command::new(if program.contains('/') { folder.join(program) } else { program.into() });
        variables
            .apply(&mut command)
            .args(arguments)
            .env("JARKEEPER_JAR", jar.as_str())
            .current_dir(folder);
        command.envs(proxy.ca_file.parent().map(|state_dir| ("JARKEEPER_STATE_DIR", state_dir)));
        #[cfg(unix)]
        command.process_group(0);
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).kill_on_drop(true);
        let mut running = Running(command.spawn()?);
        let entrance = Entrance::Login(Arc::new(admission), Arc::new(attempt));
        tokio::select! {
            status = running.0.wait() => Ok::<_, Box<dyn Error + Send + Sync>>(status?),
            never = accept_all(proxy.clone(), listener, entrance) => match never {},
        }
    };
    match work.await {
        Ok(status) if status.success() => Ok(()),
        Ok(status) => Err(format!("{program} ended with {status}")),
        Err(error) => Err(format!("cannot run {program}: {error}")),
    }
}

#[cfg(unix)]
impl Drop for Running {
    fn drop(&mut self) {
        use rustix::process::{Pid, Signal, kill_process_group};
        if let Some(group) = self.0.id().and_then(|id| Pid::from_raw(id.cast_signed())) {
            kill_process_group(group, Signal::KILL).ok();
        }
    }
}
