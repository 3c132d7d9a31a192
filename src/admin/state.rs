//! What the handlers work on.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use rustls::pki_types::CertificateDer;

use super::error::ApiError;
use crate::agent::Agent;
use crate::cookie::{Jar, Timestamp};
use crate::listen::Server;
use crate::observe::Events;
use crate::rules::Policy;
use crate::store::{JarName, Listing, Store, is_session_entry};
use crate::system::reloadable::Reloadable;

/// The state of the handlers that need only a store, and so also run without a proxy.
#[derive(Clone)]
pub(crate) struct Admin {
    pub store: Arc<Store>,
    pub policy: Arc<Reloadable<Policy>>,
    /// `None` in a command's own process, which sends no request.
    pub agent: Option<Arc<Agent>>,
    /// Where changes are announced.
    pub events: Events,
}

/// The state of the handlers that need a running proxy.
pub(crate) struct Live {
    pub address: SocketAddr,
    pub ca: Vec<CertificateDer<'static>>,
    pub ca_file: PathBuf,
    /// The state directory, or `None` if it is the default one, which commands find by themselves.
    pub state_dir: Option<PathBuf>,
    pub server: Arc<Server>,
}

impl Admin {
    /// Returns the state for a command's own process, which has no proxy.
    pub(crate) fn local(store: Arc<Store>, policy: Policy) -> Self {
        Self { store, policy: Reloadable::new(policy), agent: None, events: Events::new(0) }
    }

    pub(super) async fn all_jars(&self) -> Result<Vec<JarName>, ApiError> {
        Ok(self.store.names(Listing { limit: usize::MAX, ..Listing::default() }).await?)
    }

    /// Returns a copy of the jar's cookies as the next request would find them, and the time now.
    pub(super) async fn view(&self, name: &JarName) -> Result<(Jar, Timestamp), ApiError> {
        let (mut jar, now) = self.view_with_tokens(name).await?;
        jar.retain(|cookie| !is_session_entry(cookie));
        Ok((jar, now))
    }

    /// Returns what `view` does, with the jar's session entries left in. The jar is not marked as used.
    pub(super) async fn view_with_tokens(
        &self,
        name: &JarName,
    ) -> Result<(Jar, Timestamp), ApiError> {
        let mut jar = self.store.read(name, Jar::clone).await?;
        let now = SystemTime::now().into();
        self.policy.get().idle.expire(&mut jar, now);
        jar.evict_expired(now);
        Ok((jar, now))
    }

    /// Runs `change` on the jar as the next request would find it, and saves the result.
    pub(super) async fn change<T: Send + 'static>(
        &self,
        name: &JarName,
        change: impl Fn(&mut Jar, &Policy, Timestamp) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        let policy = self.policy.get();
        let now = SystemTime::now().into();
        let edit = move |jar: &mut Jar| {
            policy.idle.resume(jar, now);
            jar.evict_expired(now);
            change(jar, &policy, now)
        };
        Ok(self.store.update(name, edit).await?)
    }

    /// Removes all of a jar's cookies and tokens, without logging out.
    pub(super) async fn empty_jar(&self, name: &JarName) -> Result<(), ApiError> {
        self.change(name, |jar, _, _| {
            jar.retain(|_| false);
        })
        .await
    }
}
