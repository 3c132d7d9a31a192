//! Seeing and steering the jars. The operations are the handlers of one API, which the web page
//! and the commands both call: on the admin address, on a control socket, or in the same process.

mod client;
mod control;
mod cookies;
mod edit;
mod error;
mod explain;
mod jars;
mod lint;
mod listener;
mod live;
mod metrics;
mod page;
mod routes;
mod token;
mod transfer;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use rustls::pki_types::CertificateDer;

pub(crate) use client::{Api, Call, relay};
pub(crate) use control::{ControlSocket, Peer, Role};
pub(crate) use cookies::{CookiePage, CookieView, Filter, Removed};
pub(crate) use edit::Rulings;
pub(crate) use explain::{Explanation, Question};
pub(crate) use jars::{JarPage, JarView};
pub(crate) use lint::Findings;
pub(crate) use listener::serve;
pub(crate) use live::ServerInfo;
pub(crate) use token::Token;
pub(crate) use transfer::{Imported, LEFT_OUT, Mode, Skipped};

use crate::cookie::{Jar, Timestamp};
use crate::proxy::{Policy, Proxy};
use crate::reloadable::Reloadable;
use crate::store::{JarName, Store};
use error::ApiError;

#[derive(Clone)]
pub(crate) struct Admin {
    pub store: Arc<Store>,
    pub policy: Arc<Reloadable<Policy>>,
}

/// What only a process with a proxy has.
pub(crate) struct Live {
    pub address: SocketAddr,
    pub ca: Vec<CertificateDer<'static>>,
    pub proxy: Arc<Proxy>,
}

impl Admin {
    /// A copy of the jar as the next request would find it, and the time. Looking is not a use.
    async fn view(&self, name: &JarName) -> Result<(Jar, Timestamp), ApiError> {
        let (mut jar, now) = (self.store.read(name, Jar::clone).await?, SystemTime::now().into());
        self.policy.get().idle.expire(&mut jar, now);
        jar.evict_expired(now);
        Ok((jar, now))
    }

    /// Runs `change` on the jar as the next request would find it.
    async fn change<T: Send + 'static>(
        &self,
        name: &JarName,
        change: impl Fn(&mut Jar, &Policy, Timestamp) -> T + Send + 'static,
    ) -> Result<T, ApiError> {
        let (policy, now) = (self.policy.get(), SystemTime::now().into());
        let edit = move |jar: &mut Jar| {
            policy.idle.resume(jar, now);
            jar.evict_expired(now);
            change(jar, &policy, now)
        };
        Ok(self.store.update(name, edit).await?)
    }
}
