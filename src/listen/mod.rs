//! The ways in: forward, tunnel, SOCKS, reverse, transparent and capture. Each finds a request's jar
//! and target, and calls the agent.

mod accept;
mod client;
mod exchange;
mod failure;
mod forward;
mod handshake;
mod http;
mod program;
mod reverse;
mod route;
mod server;
mod sniff;
mod socks;
mod target;
mod transparent;
mod tunnel;

pub(crate) use accept::{Purpose, serve};
pub(crate) use program::{Route, Variables, capture, own_roots};
pub(crate) use reverse::Reverse;
pub(crate) use server::{ProxySettings, Server};
#[cfg(any(fuzzing, test))]
pub(crate) use sniff::identify;

use std::net::SocketAddr;
use std::sync::Arc;

use crate::agent::Agent;
use crate::store::Store;
use crate::system::reloadable::Reloadable;
use crate::tls::{Authority, Interceptor, TlsError};
use handshake::TlsServer;

/// Builds what all listeners share. Call it inside the Tokio runtime.
///
/// `own_addresses` are all the addresses that this process listens on, which it must never dial.
pub(crate) fn start(
    settings: ProxySettings,
    authority: Authority,
    store: Arc<Store>,
    own_addresses: Vec<SocketAddr>,
) -> Result<Arc<Server>, TlsError> {
    let interceptor = Interceptor::new(authority, settings.leaves)?;
    // The server owns the agent, and the agent needs the server to open a port for a login's command.
    Ok(Arc::new_cyclic(|server| {
        let commands = Box::new(program::LoginPorts(server.clone()));
        let agent = Agent::new(settings.agent, store, own_addresses, Some(commands));
        let tls = TlsServer {
            interceptor,
            identity: Reloadable::new(settings.identity),
            ca_file: settings.ca_file,
            handshake_timeout: settings.limits.head_timeout,
            observers: agent.observers.clone(),
        };
        Server::new(agent, settings.admission, settings.limits, tls)
    }))
}
