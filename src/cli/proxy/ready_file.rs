//! `--ready-file`, by which a test harness learns that the server is up, and on which ports.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::Serialize;
use tokio::net::TcpListener;

use crate::cli::input::about;
use crate::cli::output::CommandResult;
use crate::listen::Purpose;
use crate::system::files;
use crate::tls;

/// A guard that removes the ready file when it is dropped.
pub(super) struct ReadyFile(PathBuf);

#[derive(Default, Serialize)]
struct Contents {
    pid: u32,
    proxy: Option<SocketAddr>,
    admin: Option<SocketAddr>,
    metrics: Option<SocketAddr>,
    reverse: Vec<ReverseListener>,
    transparent: Option<SocketAddr>,
    /// `None` if there is no admin address, or a setting gave the token.
    token_file: Option<PathBuf>,
    ca_file: PathBuf,
}

#[derive(Serialize)]
struct ReverseListener {
    address: SocketAddr,
    url: String,
}

impl ReadyFile {
    /// Writes the file atomically, so that a reader that finds it can parse it.
    pub(super) fn write(
        path: &Path,
        state_dir: &Path,
        listeners: &[(TcpListener, Purpose)],
        admin: Option<SocketAddr>,
        metrics: Option<SocketAddr>,
        token_file: Option<&Path>,
    ) -> CommandResult<Self> {
        let token_file = match token_file {
            Some(file) if admin.is_some() => Some(std::path::absolute(file)?),
            _ => None,
        };
        let mut contents = Contents {
            pid: std::process::id(),
            admin,
            metrics,
            token_file,
            ca_file: std::path::absolute(state_dir.join(tls::CERTIFICATE_FILE))?,
            ..Contents::default()
        };
        for (listener, purpose) in listeners {
            let address = listener.local_addr()?;
            match purpose {
                Purpose::Forward => contents.proxy = Some(address),
                Purpose::Transparent => contents.transparent = Some(address),
                Purpose::Reverse(reverse) => {
                    contents
                        .reverse
                        .push(ReverseListener { address, url: reverse.url.to_string() });
                }
            }
        }
        let json = serde_json::to_string_pretty(&contents)? + "\n";
        files::publish(path, json.as_bytes()).map_err(|error| about(path, error))?;
        Ok(Self(path.into()))
    }
}

impl Drop for ReadyFile {
    fn drop(&mut self) {
        std::fs::remove_file(&self.0).ok();
    }
}
