//! What `serve` and `run` both do to get a proxy going.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::input::{about, read_cookie_file, remarks};
use super::output::Outcome;
use crate::admin::{Admin, ControlSocket, Live, Mode, Role};
use crate::config::Config;
use crate::listen::ProxySettings;
use crate::store::{Idle, Store, StoreError};
use crate::system::files;
use crate::tls::{Authority, CERTIFICATE_FILE};

/// A proxy, as the two things that the API needs of it.
pub(super) struct Started {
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

/// Redis may come up after we do. Until then, requests get a 503.
pub(super) async fn open_store(config: &Config, idle: Idle) -> Outcome<Arc<Store>> {
    let (place, sealer) = config.store()?;
    let store = Arc::new(Store::open_with_cache(place, sealer, idle, config.cache_size())?);
    match store.prepare().await {
        Err(error @ StoreError::Redis { .. }) => {
            tracing::warn!("{error}");
            tokio::spawn(prepare_later(store.clone()));
        }
        prepared => prepared?,
    }
    Ok(store)
}

async fn prepare_later(store: Arc<Store>) {
    loop {
        tokio::time::sleep(Duration::from_millis(500)).await;
        match store.prepare().await {
            Err(StoreError::Redis { .. }) => {}
            Err(error) => return tracing::error!("{error}"),
            Ok(()) => return tracing::info!("Redis has come up"),
        }
    }
}

impl Started {
    /// `own` are all the addresses that this process listens on, the forward listener's first.
    pub(super) async fn new(
        config: &Config,
        settings: ProxySettings,
        authority: Authority,
        store: Arc<Store>,
        own: Vec<SocketAddr>,
    ) -> Outcome<Self> {
        let address = *own.first().ok_or("there is no listener")?;
        for warning in settings.agent.policy.sites.warnings() {
            tracing::warn!("{warning}");
        }
        let ca = authority.certificates().into();
        let server = crate::listen::start(settings, authority, store.clone(), own)?;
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
            let jar = config.jar().unwrap_or_default();
            let report = admin
                .import(&jar, read_cookie_file(path)?, Default::default(), Mode::Seed)
                .await
                .map_err(|e| about(path, e))?;
            remarks(&report).for_each(|remark| tracing::warn!(file = ?path, "{remark}"));
            tracing::info!(%jar, file = ?path, imported = report.imported, kept = report.kept, "seeded the jar");
        }
        let state_dir = config.state_dir()?;
        let ca_file = state_dir.join(CERTIFICATE_FILE);
        let state_dir = config.has_own_state_dir().then_some(state_dir);
        Ok(Self { admin, live: Arc::new(Live { address, ca, ca_file, state_dir, server }) })
    }

    /// Opens the control socket at once. The result serves it, and is never ready.
    pub(super) fn control(
        &self,
        config: &Config,
        role: Role,
    ) -> Outcome<impl Future<Output = ()> + use<>> {
        let socket = ControlSocket::bind(
            &config.state_dir()?,
            role,
            &config.store_kind().unwrap_or_default().tag(),
        );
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

/// Where a client on this machine reaches a listener.
pub(super) fn reachable(address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        (Ipv4Addr::LOCALHOST, address.port()).into()
    } else {
        address
    }
}
