//! Which API a command calls: a running server's, or its own on the same database.

use std::sync::Arc;

use super::{Outcome, startup};
use crate::admin::{Admin, Api, Peer, Role};
use crate::config::Config;
use crate::store::{Store, StoreKind};

/// A server is asked, so that its settings apply, unless the command brings cookie settings of its
/// own. Jars in memory are the server's alone.
pub(super) async fn with_api<T>(
    config: &Config,
    work: impl AsyncFnOnce(&mut Api) -> Outcome<T>,
) -> Outcome<T> {
    let (state_dir, wanted) = (config.state_dir()?, config.store());
    let in_memory = |peer: &Peer| peer.store == StoreKind::Memory.name();
    let mut peers = Peer::all(&state_dir).await;
    peers.retain(|peer| match &wanted {
        Some(kind) => peer.store == kind.name() && (in_memory(peer) || peer.role == Role::Serve),
        None => peer.role == Role::Serve,
    });
    peers.sort_by_key(in_memory);
    if peers.len() > 1 && peers.iter().all(in_memory) {
        return Err(format!(
            "{} processes keep jars in memory on {}. Give each its own --state-dir",
            peers.len(),
            state_dir.display()
        )
        .into());
    }
    if let Some(peer) =
        peers.into_iter().next().filter(|peer| in_memory(peer) || !config.has_policy())
    {
        return work(&mut Api::remote(peer).await?).await;
    }
    if wanted == Some(StoreKind::Memory) {
        let dir = state_dir.display();
        return Err(format!(
            "jars in memory need a server, and none runs on {dir}. Start one, or check --state-dir"
        )
        .into());
    }
    let policy = config.policy()?;
    let store = Arc::new(Store::open(&wanted.unwrap_or_default(), &startup::state_dir(config)?)?);
    let outcome =
        work(&mut Api::Local(Admin { store: store.clone(), policy }.local_router())).await;
    store.close().await;
    outcome
}
