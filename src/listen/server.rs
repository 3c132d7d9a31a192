//! What all connections share.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rustls::sign::SingleCertAndKey;
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::handshake::TlsServer;
use crate::access::{Admission, ConnectionCounts, Limits};
use crate::agent::{Agent, AgentSettings};
use crate::system::reloadable::Reloadable;
use crate::tls::LeafShape;
use crate::wire::Stream;

/// The settings that a `Server` starts with, or reloads.
pub(crate) struct ProxySettings {
    pub agent: AgentSettings,
    pub admission: Admission,
    pub limits: Limits,
    pub leaves: LeafShape,
    /// The user's certificate for our own ports.
    pub identity: Option<Arc<SingleCertAndKey>>,
    /// Where clients can read the CA's certificate.
    pub ca_file: PathBuf,
}

/// The state that every listener and connection shares.
pub(crate) struct Server {
    pub agent: Arc<Agent>,
    pub(super) admission: Arc<Reloadable<Admission>>,
    pub(super) limits: Limits,
    pub(super) connections: Arc<ConnectionCounts>,
    pub(super) tls: TlsServer,
    /// Tells connections to finish the request in hand, and close.
    pub stopping: CancellationToken,
    /// The HTTP connections and abandoned exchanges that a clean stop waits for.
    pub(super) tasks: TaskTracker,
    pub(super) has_had_client: AtomicBool,
}

impl Server {
    pub(super) fn new(agent: Agent, admission: Admission, limits: Limits, tls: TlsServer) -> Self {
        Self {
            connections: ConnectionCounts::new(limits, agent.observers.stats.connections.clone()),
            agent: Arc::new(agent),
            admission: Reloadable::new(admission),
            limits,
            tls,
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
            has_had_client: false.into(),
        }
    }

    /// Applies new settings to all later requests, also to those on connections that are open now.
    pub(crate) fn reload(&self, settings: ProxySettings) {
        self.admission.set(settings.admission);
        self.tls.identity.set(settings.identity);
        self.agent.reload(settings.agent.policy);
    }

    /// Opens a connection to the admin address, and decrypts it if the client starts with TLS.
    pub(crate) async fn open_own(&self, tcp: TcpStream) -> Option<Stream> {
        self.tls.open_own(tcp, self.limits.head_timeout).await
    }

    pub(crate) fn has_had_client(&self) -> bool {
        self.has_had_client.load(Relaxed)
    }

    pub(crate) fn needs_password(&self) -> bool {
        self.admission.get().users.is_some()
    }
}
