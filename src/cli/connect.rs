//! Which API a command calls: a running server's, or its own on the same database.

use std::time::Duration;

use tokio::time::timeout;

use super::output::Outcome;
use super::startup::{self, Started};
use crate::admin::{self, Admin, Api, Peer, Role};
use crate::config::{Config, StoreKind};
use crate::observe::Watcher;

/// How long a server may take over the events of a command.
const TIME_TO_TELL: Duration = Duration::from_secs(1);

pub(super) async fn with_api<T>(
    config: &Config,
    work: impl AsyncFnOnce(&mut Api) -> Outcome<T>,
) -> Outcome<T> {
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
    tell_server(config, watcher).await;
    outcome
}

/// Hands a command's own events to the server, if one runs, so that `watch` shows them.
async fn tell_server(config: &Config, watcher: Watcher) {
    if let Ok(state_dir) = config.state_dir() {
        timeout(TIME_TO_TELL, admin::relay(&state_dir, watcher, async {})).await.ok();
    }
}

/// For a command that ends sessions, and so may have to log out.
pub(super) async fn with_api_for_logout<T>(
    config: &Config,
    work: impl AsyncFnOnce(&mut Api) -> Outcome<T>,
) -> Outcome<T> {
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

/// For a command that sends requests. With no server to ask, it starts a proxy that does not listen.
pub(super) async fn with_live_api<T>(
    config: &Config,
    work: impl AsyncFnOnce(&mut Api) -> Outcome<T>,
) -> Outcome<T> {
    if let Some(peer) = server_to_ask(config).await? {
        return work(&mut Api::remote(peer).await?).await;
    }
    let settings = config.proxy()?;
    let authority = crate::tls::borrow_authority(&startup::state_dir(config)?, &config.ca()?)?;
    let store = startup::open_store(config, settings.agent.policy.idle).await?;
    let Started { admin, live } =
        Started::new(config, settings, authority, store.clone(), vec![config.address()]).await?;
    admin.events.number_apart();
    let watcher = admin.events.watch();
    let outcome = work(&mut Api::Local(admin.clone().control_router(live))).await;
    store.close().await;
    tell_server(config, watcher).await;
    outcome
}

/// The server on the state directory, whatever settings the command brings.
pub(super) async fn running_server(config: &Config) -> Outcome<Option<Api>> {
    match find_server(config).await? {
        Some(peer) => Ok(Some(Api::remote(peer).await?)),
        None => Ok(None),
    }
}

/// For a command about what only a server has.
pub(super) async fn required_server(config: &Config) -> Outcome<Api> {
    match running_server(config).await? {
        Some(server) => Ok(server),
        None => Err(no_server(&config.state_dir()?).into()),
    }
}

pub(super) fn no_server(state_dir: &std::path::Path) -> String {
    format!("no server runs on {}. Start one, or check --state-dir", state_dir.display())
}

/// A server is asked, so that its settings apply, unless the command brings cookie settings of its
/// own and can open the server's store itself.
async fn server_to_ask(config: &Config) -> Outcome<Option<Peer>> {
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

async fn find_server(config: &Config) -> Outcome<Option<Peer>> {
    let state_dir = config.state_dir()?;
    let wanted = config.store_kind();
    let mut peers = Peer::all(&state_dir).await;
    peers.retain(|peer| match &wanted {
        Some(kind) => peer.store == kind.tag() && (is_in_memory(peer) || peer.role == Role::Serve),
        None => peer.role == Role::Serve,
    });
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
