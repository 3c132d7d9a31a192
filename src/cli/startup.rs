//! What `serve` and `run` both do to get a proxy going.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::net::{TcpListener, TcpSocket};

use super::Outcome;
use super::transfer::{about, read_input, remarks};
use crate::admin::{Admin, ControlSocket, Live, Mode, Role};
use crate::config::Config;
use crate::files;
use crate::proxy::{self, Proxy};
use crate::store::Store;
use crate::tls::Authority;

/// A proxy, and the two things that the API needs of it.
pub(super) struct Started {
    pub proxy: Arc<Proxy>,
    pub admin: Admin,
    pub live: Arc<Live>,
}

/// Makes the state directory if need be.
pub(super) fn state_dir(config: &Config) -> Outcome<PathBuf> {
    let dir = config.state_dir()?;
    files::create_private_dir(&dir)
        .map_err(|error| format!("cannot create {}: {error}", dir.display()))?;
    Ok(dir)
}

/// Opens the store, and seeds it with `--import`.
pub(super) async fn open_jars(config: &Config, settings: &proxy::Settings) -> Outcome<Admin> {
    let store = Arc::new(Store::open(&config.store().unwrap_or_default(), &config.state_dir()?)?);
    let admin = Admin { store, policy: settings.policy.clone() };
    if let Some(path) = config.import() {
        let jar = config.jar().unwrap_or_default();
        let report = admin
            .import(&jar, read_input(path)?.into(), Mode::Seed)
            .await
            .map_err(|e| about(path, e))?;
        remarks(&report).for_each(|remark| tracing::warn!(file = ?path, "{remark}"));
        tracing::info!(%jar, file = ?path, imported = report.imported, kept = report.kept, "seeded the jar");
    }
    Ok(admin)
}

/// `flag` is the setting that chose the address.
pub(super) fn bind(address: SocketAddr, flag: &str) -> Outcome<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    Ok(listen()
        .map_err(|error| format!("cannot listen on {address}: {error}. Choose another {flag}"))?)
}

impl Started {
    /// `address` is the proxy's, and `others` are all else that this process listens on.
    pub(super) fn new(
        settings: proxy::Settings,
        authority: Authority,
        admin: Admin,
        address: SocketAddr,
        others: impl IntoIterator<Item = SocketAddr>,
    ) -> Outcome<Self> {
        let (needs_password, ca) =
            (settings.admission.users.is_some(), authority.certificates().into());
        let own = others.into_iter().chain([address]).collect();
        let proxy = Proxy::new(settings, authority, admin.store.clone(), own)?;
        let (events, stats, store) =
            (proxy.events.clone(), proxy.stats.clone(), admin.store.kind().name());
        Ok(Self {
            proxy,
            admin,
            live: Arc::new(Live { address, needs_password, store, ca, events, stats }),
        })
    }

    /// Opens the control socket at once. The result serves it, and is never ready.
    pub(super) fn control(&self, state_dir: &Path, role: Role) -> impl Future<Output = ()> + use<> {
        let socket = ControlSocket::bind(state_dir, role, self.live.store);
        let router = self.admin.clone().control_router(self.live.clone());
        async move {
            match socket {
                Ok(socket) => socket.serve(router).await,
                Err(error) => tracing::warn!(
                    "`watch` cannot reach this process, which has no control socket: {error}"
                ),
            }
            std::future::pending().await
        }
    }
}
