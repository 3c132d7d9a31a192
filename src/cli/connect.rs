//! Which API a command calls: a running server's, or its own on the same database.

use std::time::Duration;

use tokio::time::timeout;

use super::output::CommandResult;
use super::startup::{self, Started};
use crate::admin::{self, Admin, Api, Peer, Role};
use crate::config::{Config, StoreKind};
use crate::observe::Watcher;

/// How long to wait for a server to accept the events of a command.
const RELAY_TIMEOUT: Duration = Duration::from_secs(1);

/// Runs `work` on a running server's API, or else on an API in this process that opens the store
/// itself. The local API sends no requests to origins.
pub(super) async fn with_api<T>(
    config: &Config,
    work: impl AsyncFnOnce(&mut Api) -> CommandResult<T>,
) -> CommandResult<T> {
    if let Some(peer) = server_to_ask(config).await? {
        return work(&mut Api::remote(peer).await?).await;
    }
    let policy = config.policy()?;
    startup::state_dir(config)?;
    let store = startup::open_store(config, policy.idle).await?;
    let admin = Admin::local(store.clone(), policy);
    let watcher = admin.events.watch();
    let outcome = work(&mut Api::Local(admin.clone().local_router())).await;
    store.close().await;
    relay_events(config, watcher).await;
    outcome
}

/// Hands a command's own events to the server, if one runs, so that `watch` shows them.
async fn relay_events(config: &Config, watcher: Watcher) {
    if let Ok(state_dir) = config.state_dir() {
        timeout(RELAY_TIMEOUT, admin::relay(&state_dir, watcher, async {})).await.ok();
    }
}

/// Runs `work`, which ends sessions, on an API that can send logout requests if any rule has a logout.
pub(super) async fn with_api_for_logout<T>(
    config: &Config,
    work: impl AsyncFnOnce(&mut Api) -> CommandResult<T>,
) -> CommandResult<T> {
    if !config.has_logout() {
        return with_api(config, work).await;
    }
    // Removing cookies needs no password, and must work without one.
    if server_to_ask(config).await?.is_none()
        && let Err(error) = config.proxy()
    {
        tracing::warn!("there is no logout: {error}");
        return with_api(config, work).await;
    }
    with_live_api(config, work).await
}

/// Runs `work` on an API that can send requests to origins. With no server to ask, this starts a proxy
/// that does not listen.
pub(super) async fn with_live_api<T>(
    config: &Config,
    work: impl AsyncFnOnce(&mut Api) -> CommandResult<T>,
) -> CommandResult<T> {
    if let Some(peer) = server_to_ask(config).await? {
        return work(&mut Api::remote(peer).await?).await;
    }
    let settings = config.proxy()?;
    let authority = crate::tls::borrow_authority(&startup::state_dir(config)?, &config.ca()?)?;
    let store = startup::open_store(config, settings.agent.policy.idle).await?;
    let Started { admin, live } =
        Started::new(config, settings, authority, store.clone(), vec![config.address()]).await?;
    admin.events.use_own_id_range();
    let watcher = admin.events.watch();
    let outcome = work(&mut Api::Local(admin.clone().control_router(live))).await;
    store.close().await;
    relay_events(config, watcher).await;
    outcome
}

/// Connects to the server on the state directory, even if the command has cookie settings of its own.
pub(super) async fn running_server(config: &Config) -> CommandResult<Option<Api>> {
    match find_server(config).await? {
        Some(peer) => Ok(Some(Api::remote(peer).await?)),
        None => Ok(None),
    }
}

/// Connects to the server, or fails if none runs. Only a server has faults and a history.
pub(super) async fn required_server(config: &Config) -> CommandResult<Api> {
    match running_server(config).await? {
        Some(server) => Ok(server),
        None => Err(no_server(&config.state_dir()?).into()),
    }
}

pub(super) fn no_server(state_dir: &std::path::Path) -> String {
    format!("no server runs on {}. Start one, or check --state-dir", state_dir.display())
}

/// Returns the server that should carry out a command, or `None` if the command should open the store.
///
/// A server is preferred, so that its settings apply. The exception is a command that has cookie
/// settings of its own, and can open the server's store itself.
async fn server_to_ask(config: &Config) -> CommandResult<Option<Peer>> {
    match find_server(config).await? {
        Some(peer) if config.has_policy() && can_open_store_of(&peer, config) => Ok(None),
        Some(peer) => Ok(Some(peer)),
        None if config.store_kind() == Some(StoreKind::Memory) => {
            let dir = config.state_dir()?;
            Err(format!(
                "jars in memory need a server, and none runs on {}. Start one, or check --state-dir",
                dir.display()
            )
            .into())
        }
        None => Ok(None),
    }
}

/// Finds the process on the state directory that has the jars which the command means.
async fn find_server(config: &Config) -> CommandResult<Option<Peer>> {
    let state_dir = config.state_dir()?;
    let wanted_store = config.store_kind();
    let mut peers = Peer::all(&state_dir).await;
    peers.retain(|peer| match &wanted_store {
        // A `run` counts only if its jars are in memory, where nobody else can reach them.
        Some(kind) => peer.store == kind.tag() && (is_in_memory(peer) || peer.role == Role::Serve),
        None => peer.role == Role::Serve,
    });
    // A server on the command's own store comes first, since `false` sorts before `true`.
    peers.sort_by_key(|peer| !can_open_store_of(peer, config));
    if peers.len() > 1 && peers.iter().all(is_in_memory) {
        return Err(format!(
            "{} processes keep jars in memory on {}. Give each its own --state-dir",
            peers.len(),
            state_dir.display()
        )
        .into());
    }
    Ok(peers.into_iter().next())
}

fn is_in_memory(peer: &Peer) -> bool {
    peer.store == StoreKind::Memory.tag()
}

fn can_open_store_of(peer: &Peer, config: &Config) -> bool {
    !is_in_memory(peer) && peer.store == config.store_kind().unwrap_or_default().tag()
}
