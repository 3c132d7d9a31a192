//! The steps of starting a proxy that `serve`, `run` and `login` share.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::input::{about, read_cookie_file, remarks};
use super::output::CommandResult;
use crate::admin::{Admin, ControlSocket, Live, Mode, Role};
use crate::config::Config;
use crate::listen::ProxySettings;
use crate::store::{IdleLimits, Store, StoreError};
use crate::system::files;
use crate::tls::{Authority, CERTIFICATE_FILE};

/// How often to try again to reach a Redis that was down at start-up.
const REDIS_RETRY_INTERVAL: Duration = Duration::from_millis(500);

/// A proxy that has been started, as the two handles that the API needs.
pub(super) struct Started {
    pub admin: Admin,
    pub live: Arc<Live>,
}

/// Returns the state directory, which is created if it does not exist.
pub(super) fn state_dir(config: &Config) -> CommandResult<PathBuf> {
    let dir = config.state_dir()?;
    files::create_private_dir(&dir)
        .map_err(|error| format!("cannot create {}: {error}", dir.display()))?;
    Ok(dir)
}

/// Opens the store. Redis may come up after we do, so it is no error if Redis is down: until it is
/// up, requests get a 503.
pub(super) async fn open_store(config: &Config, idle: IdleLimits) -> CommandResult<Arc<Store>> {
    let (place, sealer) = config.store()?;
    let store = Arc::new(Store::open_with_cache(place, sealer, idle, config.cache_size())?);
    match store.prepare().await {
        Ok(()) => {}
        Err(error @ StoreError::Redis { .. }) => {
            tracing::warn!("{error}");
            tokio::spawn(prepare_when_redis_is_up(store.clone()));
        }
        Err(error) => return Err(error.into()),
    }
    Ok(store)
}

async fn prepare_when_redis_is_up(store: Arc<Store>) {
    loop {
        tokio::time::sleep(REDIS_RETRY_INTERVAL).await;
        match store.prepare().await {
            Err(StoreError::Redis { .. }) => {}
            Err(error) => {
                tracing::error!("{error}");
                return;
            }
            Ok(()) => {
                tracing::info!("Redis has come up");
                return;
            }
        }
    }
}

/// Imports the file of `--import` into the jar. Newer values in the jar stay.
async fn seed_jar(admin: &Admin, config: &Config, path: &Path) -> CommandResult<()> {
    let jar = config.jar().unwrap_or_default();
    let report = admin
        .import(&jar, read_cookie_file(path)?, Default::default(), Mode::Seed)
        .await
        .map_err(|error| about(path, error))?;
    for remark in remarks(&report) {
        tracing::warn!(file = ?path, "{remark}");
    }
    tracing::info!(%jar, file = ?path, imported = report.imported, kept = report.kept, "seeded the jar");
    Ok(())
}

impl Started {
    /// Starts a proxy, which accepts no connection yet. `own_addresses` are all the addresses that this
    /// process listens on, with the forward listener's first.
    pub(super) async fn new(
        config: &Config,
        settings: ProxySettings,
        authority: Authority,
        store: Arc<Store>,
        own_addresses: Vec<SocketAddr>,
    ) -> CommandResult<Self> {
        let address = *own_addresses.first().ok_or("there is no listener")?;
        for warning in settings.agent.policy.sites.warnings() {
            tracing::warn!("{warning}");
        }
        let ca = authority.certificates().into();
        let server = crate::listen::start(settings, authority, store.clone(), own_addresses)?;
        let admin = Admin {
            store,
            policy: server.agent.policy.clone(),
            agent: Some(server.agent.clone()),
            events: server.agent.observers.events.clone(),
        };
        if let Err(error) = server.agent.encrypt_lasting_values().await {
            tracing::debug!(%error, "the accounts' lasting values will be encrypted at their next use");
        }
        if let Some(path) = config.import() {
            seed_jar(&admin, config, path).await?;
        }
        let state_dir = config.state_dir()?;
        let ca_file = state_dir.join(CERTIFICATE_FILE);
        let state_dir = config.has_own_state_dir().then_some(state_dir);
        Ok(Self { admin, live: Arc::new(Live { address, ca, ca_file, state_dir, server }) })
    }

    /// Opens the control socket at once. Returns a future that serves the socket and never completes.
    pub(super) fn open_control_socket(
        &self,
        config: &Config,
        role: Role,
    ) -> CommandResult<impl Future<Output = ()> + use<>> {
        let store_tag = config.store_kind().unwrap_or_default().tag();
        let socket = ControlSocket::bind(&config.state_dir()?, role, &store_tag);
        let router = self.admin.clone().control_router(self.live.clone());
        Ok(async move {
            match socket {
                Ok(socket) => socket.serve(router).await,
                Err(error) => tracing::warn!(
                    "`watch` cannot reach this process, which has no control socket: {error}"
                ),
            }
            std::future::pending().await
        })
    }
}

/// Returns the address at which a client on this machine reaches a listener bound to `address`.
pub(super) fn reachable(address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        (Ipv4Addr::LOCALHOST, address.port()).into()
    } else {
        address
    }
}
