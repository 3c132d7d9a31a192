//! Which API a command calls: a running server's, or its own on the same database.

use super::output::Outcome;
use super::startup::{self, Started};
use crate::admin::{Admin, Api, Peer, Role};
use crate::config::{Config, StoreKind};
use crate::system::reloadable::Reloadable;

pub(super) async fn with_api<T>(
    config: &Config,
    work: impl AsyncFnOnce(&mut Api) -> Outcome<T>,
) -> Outcome<T> {
    if let Some(peer) = server_to_ask(config).await? {
        return work(&mut Api::remote(peer).await?).await;
    }
    let policy = Reloadable::new(config.policy()?);
    startup::state_dir(config)?;
    let store = startup::open_store(config, policy.get().idle).await?;
    let outcome =
        work(&mut Api::Local(Admin { store: store.clone(), policy, agent: None }.local_router()))
            .await;
    store.close().await;
    outcome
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
    let outcome = work(&mut Api::Local(admin.control_router(live))).await;
    store.close().await;
    outcome
}

/// A server is asked, so that its settings apply, unless the command brings cookie settings of its
/// own. Jars in memory are the server's alone.
async fn server_to_ask(config: &Config) -> Outcome<Option<Peer>> {
    let state_dir = config.state_dir()?;
    let wanted = config.store_kind();
    let in_memory = |peer: &Peer| peer.store == StoreKind::Memory.tag();
    let mut peers = Peer::all(&state_dir).await;
    peers.retain(|peer| match &wanted {
        Some(kind) => peer.store == kind.tag() && (in_memory(peer) || peer.role == Role::Serve),
        None => peer.role == Role::Serve,
    });
    // Where the server's store is not the one that we would open, we must ask.
    let is_ours =
        |peer: &Peer| !in_memory(peer) && peer.store == wanted.clone().unwrap_or_default().tag();
    peers.sort_by_key(|peer| !is_ours(peer));
    if peers.len() > 1 && peers.iter().all(in_memory) {
        return Err(format!(
            "{} processes keep jars in memory on {}. Give each its own --state-dir",
            peers.len(),
            state_dir.display()
        )
        .into());
    }
    if let Some(peer) =
        peers.into_iter().next().filter(|peer| !is_ours(peer) || !config.has_policy())
    {
        return Ok(Some(peer));
    }
    if wanted == Some(StoreKind::Memory) {
        let dir = state_dir.display();
        return Err(format!(
            "jars in memory need a server, and none runs on {dir}. Start one, or check --state-dir"
        )
        .into());
    }
    Ok(None)
}
