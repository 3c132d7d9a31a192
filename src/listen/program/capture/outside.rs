//! Our side: starting the helper, and serving what it hands over.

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

const OURSELVES: &str = "/proc/self/exe";
/// The first arguments by which this binary is the helper, or enters and becomes the program.
const AS_HELPER: &str = "--capture-helper";
const AS_PROGRAM: &str = "--capture-enter";

/// Namespaces whose connections the server gets, until this is dropped.
pub(crate) struct Capture {
    helper: Child,
}

impl Capture {
    /// `folder` has the files that `Variables` wrote.
    pub(crate) async fn start(server: &Arc<Server>, folder: &Path) -> Result<Self, CaptureError> {
        let (ours, theirs) = channel::pair()?;
        // In a group of its own, it outlives a Ctrl-C that the program survives.
        let helper = Command::new(OURSELVES)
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
            match next(&channel).await? {
                Some(Message::Dns(socket)) => {
                    let socket = std::net::UdpSocket::from(socket);
                    socket.set_nonblocking(true)?;
                    tokio::spawn(dns::serve(UdpSocket::from_std(socket)?, server.agent.clone()));
                }
                Some(Message::Ready) => break,
                Some(Message::Failed(why)) => return Err(CaptureError::Helper(why)),
                _ => return Err(io::Error::other("no file descriptor is left").into()),
            }
        }
        tokio::spawn(serve(server.clone(), channel));
        Ok(Self { helper })
    }

    /// A command that runs `command` inside.
    pub(crate) fn wrap(&self, command: &[OsString]) -> Vec<OsString> {
        let helper = format!("/proc/{}", self.helper.id().unwrap_or_default());
        [&[OURSELVES, AS_PROGRAM, &helper].map(OsString::from), command].concat()
    }
}

async fn next(channel: &UnixStream) -> io::Result<Option<Message>> {
    channel.async_io(Interest::READABLE, || channel::receive(channel)).await
}

async fn serve(server: Arc<Server>, channel: UnixStream) {
    while let Ok(message) = next(&channel).await {
        let Some(Message::Connection(socket)) = message else { continue };
        accept::admit(
            &server,
            socket.into(),
            Ipv4Addr::LOCALHOST.into(),
            |client, tcp| async move {
                let jar = client.admission().fixed.clone();
                transparent::welcome(&client, tcp, jar).await
            },
        );
    }
}

/// If this process was started as one of capture's two, does its work. Call it before any thread starts.
pub(crate) fn take_over() -> Option<ExitCode> {
    let mut arguments = std::env::args_os().skip(1);
    let role = arguments.next().filter(|role| role == AS_HELPER || role == AS_PROGRAM)?;
    let folder = PathBuf::from(arguments.next()?);
    if role == AS_HELPER {
        helper::run(&folder);
        return Some(ExitCode::SUCCESS);
    }
    let program = arguments.next()?;
    if let Err(error) = namespaces::enter(&folder) {
        writeln!(io::stderr(), "error: {error}").ok();
        return Some(ExitCode::FAILURE);
    }
    Some(cannot_run(&program, &std::process::Command::new(&program).args(arguments).exec()))
}
