//! The proxy's side of capture: starting the helper, and serving the connections that it hands over.

use std::ffi::OsString;
use std::io::{self, Write};
use std::net::Ipv4Addr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{ExitCode, Stdio};
use std::sync::Arc;

use tokio::io::Interest;
use tokio::net::{UdpSocket, UnixStream};
use tokio::process::{Child, Command};

use super::channel::{self, Message};
use super::error::CaptureError;
use super::{dns, helper, namespaces};
use crate::listen::server::Server;
use crate::listen::{accept, transparent};
use crate::system::process::cannot_run;

const THIS_BINARY: &str = "/proc/self/exe";
/// The first argument that makes this binary the helper.
const AS_HELPER: &str = "--capture-helper";
/// The first argument that makes this binary enter the namespaces and then execute the program.
const AS_PROGRAM: &str = "--capture-enter";

/// Namespaces whose connections the server gets, until this is dropped.
pub(crate) struct Capture {
    helper: Child,
}

impl Capture {
    /// Starts the helper, and waits until it is ready. `folder` has the files that `Variables` wrote.
    pub(crate) async fn start(server: &Arc<Server>, folder: &Path) -> Result<Self, CaptureError> {
        let (ours, theirs) = channel::pair()?;
        // In a process group of its own, the helper outlives a Ctrl-C that the program survives.
        let helper = Command::new(THIS_BINARY)
            .arg0("jarkeeper")
            .args([AS_HELPER.as_ref(), folder.as_os_str()])
            .stdin(theirs)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .kill_on_drop(true)
            .spawn()?;
        let ours = std::os::unix::net::UnixStream::from(ours);
        ours.set_nonblocking(true)?;
        let channel = UnixStream::from_std(ours)?;
        loop {
            match receive(&channel).await? {
                Some(Message::Dns(socket)) => {
                    let socket = std::net::UdpSocket::from(socket);
                    socket.set_nonblocking(true)?;
                    tokio::spawn(dns::serve(UdpSocket::from_std(socket)?, server.agent.clone()));
                }
                Some(Message::Ready) => break,
                Some(Message::Failed(why)) => return Err(CaptureError::Helper(why)),
                None | Some(Message::Connection(_)) => {
                    return Err(io::Error::other("no file descriptor is left").into());
                }
            }
        }
        tokio::spawn(serve_connections(server.clone(), channel));
        Ok(Self { helper })
    }

    /// Returns a command line that runs `command` inside the namespaces.
    pub(crate) fn wrap(&self, command: &[OsString]) -> Vec<OsString> {
        let helper = format!("/proc/{}", self.helper.id().unwrap_or_default());
        let mut wrapped = vec![THIS_BINARY.into(), AS_PROGRAM.into(), helper.into()];
        wrapped.extend_from_slice(command);
        wrapped
    }
}

async fn receive(channel: &UnixStream) -> io::Result<Option<Message>> {
    channel.async_io(Interest::READABLE, || channel::receive(channel)).await
}

/// Serves each connection that the helper hands over, as the transparent listener would.
async fn serve_connections(server: Arc<Server>, channel: UnixStream) {
    let address = Ipv4Addr::LOCALHOST.into();
    while let Ok(message) = receive(&channel).await {
        let Some(Message::Connection(socket)) = message else { continue };
        accept::spawn_connection(&server, socket.into(), address, |client, tcp| async move {
            let jar = client.admission().fixed.clone();
            transparent::serve(&client, tcp, jar).await;
        });
    }
}

/// Does this process's work and returns its exit code, if it was started with `AS_HELPER` or
/// `AS_PROGRAM`. Returns `None` for any other process. Call it before any thread starts.
pub(crate) fn take_over() -> Option<ExitCode> {
    let mut arguments = std::env::args_os().skip(1);
    let role = arguments.next()?;
    if role == AS_HELPER {
        let files = PathBuf::from(arguments.next()?);
        helper::run(&files);
        return Some(ExitCode::SUCCESS);
    }
    if role != AS_PROGRAM {
        return None;
    }
    let helper = PathBuf::from(arguments.next()?);
    let program = arguments.next()?;
    if let Err(error) = namespaces::enter(&helper) {
        writeln!(io::stderr(), "error: {error}").ok();
        return Some(ExitCode::FAILURE);
    }
    // `exec` returns only if it has failed.
    let error = std::process::Command::new(&program).args(arguments).exec();
    Some(cannot_run(&program, &error))
}
