//! `--ready-file`, by which a test harness learns that the server is up, and on which ports.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::Serialize;
use tokio::net::TcpListener;

use crate::cli::input::about;
use crate::cli::output::Outcome;
use crate::listen::Purpose;
use crate::system::files;
use crate::tls;

/// The file exists for as long as this does.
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
    /// The file appears whole, so a reader that finds it can parse it.
    pub(super) fn write(
        path: &Path,
        state_dir: &Path,
        listeners: &[(TcpListener, Purpose)],
        admin: Option<SocketAddr>,
        metrics: Option<SocketAddr>,
        token_file: Option<&Path>,
    ) -> Outcome<Self> {
        let mut contents = Contents {
            pid: std::process::id(),
            admin,
            metrics,
            token_file: token_file
                .filter(|_| admin.is_some())
                .map(std::path::absolute)
                .transpose()?,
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
