//! Control sockets: how a command finds the proxies that run on its state directory.
//!
//! Each is `control/ROLE-STORE-RANDOM`, in a folder that only its owner can enter.

use std::io;
use std::path::{Path, PathBuf};

use axum::Router;

use crate::system::files;
use crate::tls;

const FOLDER: &str = "control";

/// The command that a process with a proxy was started as.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    Serve,
    Run,
}

/// This process's control socket. Dropping it removes its file.
pub(crate) struct ControlSocket {
    listener: socket::Listener,
    path: PathBuf,
}

/// A connection to another process's control socket.
pub(crate) struct Peer {
    pub role: Role,
    pub store: String,
    pub(super) stream: socket::Stream,
}

impl ControlSocket {
    pub(crate) fn bind(state_dir: &Path, role: Role, store: &str) -> io::Result<Self> {
        let folder = state_dir.join(FOLDER);
        let random = tls::secret().map_err(io::Error::other)?;
        files::create_private_dir(&folder)?;
        // `Peer::all` removes a socket that refuses connections. So ours has a temporary name, which
        // that function passes over, until it listens.
        let temporary_name = format!("{random:.12}");
        let path = folder.join(format!("{}-{store}-{temporary_name}", role.name()));
        let listener = socket::bind(&folder, &temporary_name)?;
        std::fs::rename(folder.join(temporary_name), &path)?;
        Ok(Self { listener, path })
    }

    pub(crate) async fn serve(&self, router: Router) {
        super::listener::serve(router, || self.listener.accept(), |stream| async { Some(stream) })
            .await;
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        std::fs::remove_file(&self.path).ok();
    }
}

impl Peer {
    /// Connects to a `jarkeeper serve` on this state directory, if one is running.
    pub(crate) async fn server(state_dir: &Path) -> Option<Self> {
        Self::all(state_dir).await.into_iter().find(|peer| peer.role == Role::Serve)
    }

    /// Connects to every running process, servers first, and removes the sockets of killed ones.
    pub(crate) async fn all(state_dir: &Path) -> Vec<Self> {
        let folder = state_dir.join(FOLDER);
        let Ok(entries) = folder.read_dir() else { return Vec::new() };
        let mut peers = Vec::new();
        for entry in entries.flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let parts: Vec<_> = name.split('-').collect();
            let [role, store, _random] = parts[..] else { continue };
            let role = if role == Role::Serve.name() { Role::Serve } else { Role::Run };
            match socket::connect(&folder, &name).await {
                Ok(stream) => peers.push(Self { role, store: store.into(), stream }),
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    std::fs::remove_file(entry.path()).ok();
                }
                Err(_) => {}
            }
        }
        peers.sort_by_key(|peer| peer.role);
        peers
    }
}

impl Role {
    fn name(self) -> &'static str {
        match self {
            Self::Serve => "serve",
            Self::Run => "run",
        }
    }
}

#[cfg(unix)]
mod socket {
    use std::fs::File;
    use std::os::fd::AsRawFd;
    use std::os::unix::fs::PermissionsExt;

    pub(super) use tokio::net::{UnixListener as Listener, UnixStream as Stream};

    use super::*;

    /// The longest path that fits a socket's address on every system.
    const MAX_PATH: usize = 100;

    pub(super) fn bind(folder: &Path, name: &str) -> io::Result<Listener> {
        let listener = Listener::bind(address(&File::open(folder)?, folder, name))?;
        std::fs::set_permissions(folder.join(name), PermissionsExt::from_mode(0o600))?;
        Ok(listener)
    }

    pub(super) async fn connect(folder: &Path, name: &str) -> io::Result<Stream> {
        let handle = File::open(folder)?;
        Stream::connect(address(&handle, folder, name)).await
    }

    /// Returns the socket's path. On Linux, one that is too long goes through the folder's open `handle`.
    fn address(handle: &File, folder: &Path, name: &str) -> PathBuf {
        let path = folder.join(name);
        if cfg!(target_os = "linux") && path.as_os_str().len() > MAX_PATH {
            return format!("/proc/self/fd/{}/{name}", handle.as_raw_fd()).into();
        }
        path
    }
}

#[cfg(not(unix))]
mod socket {
    use super::*;

    pub(super) enum Listener {}
    pub(super) type Stream = tokio::io::Empty;

    pub(super) fn bind(_: &Path, _: &str) -> io::Result<Listener> {
        Err(io::ErrorKind::Unsupported.into())
    }

    impl Listener {
        pub(super) async fn accept(&self) -> io::Result<(Stream, ())> {
            match *self {}
        }
    }

    pub(super) async fn connect(_: &Path, _: &str) -> io::Result<Stream> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
