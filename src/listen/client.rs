//! One client connection, or one tunnel inside it.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::failure::Failure;
use super::route::LastRoute;
use super::server::Server;
use crate::access::{Admission, ConnectionPermit};
use crate::agent::{Agent, LoginAttempt, Requester};
use crate::store::JarName;
use crate::upstream::PrivatePool;

pub(super) struct Client {
    pub server: Arc<Server>,
    pub agent: Arc<Agent>,
    pub address: IpAddr,
    pub permit: Arc<ConnectionPermit>,
    /// This is set if the client is a login's command, which gets a port of its own.
    pub login_port: Option<LoginPort>,
    pub last_route: LastRoute,
    private_pool: Arc<PrivatePool>,
    /// True once a response has gone out on the connection.
    has_had_response: AtomicBool,
}

/// What holds on the port of a login's command.
#[derive(Clone)]
pub(super) struct LoginPort {
    pub admission: Arc<Admission>,
    pub attempt: Arc<LoginAttempt>,
}

impl Client {
    pub(super) fn new(server: Arc<Server>, address: IpAddr, permit: Arc<ConnectionPermit>) -> Self {
        Self {
            agent: server.agent.clone(),
            server,
            address,
            permit,
            login_port: None,
            last_route: LastRoute::default(),
            private_pool: Arc::default(),
            has_had_response: false.into(),
        }
    }

    /// Returns the same client, for the requests in a tunnel.
    pub(super) fn tunnelled(&self) -> Self {
        Self {
            login_port: self.login_port.clone(),
            ..Self::new(self.server.clone(), self.address, self.permit.clone())
        }
    }

    pub(super) fn admission(&self) -> Arc<Admission> {
        match &self.login_port {
            Some(port) => port.admission.clone(),
            None => self.server.admission.get(),
        }
    }

    pub(super) fn requester<'a>(&'a self, jar: &'a JarName) -> Requester<'a> {
        Requester {
            jar,
            address: self.address,
            private_pool: &self.private_pool,
            is_follow_up: self.has_had_response.load(Relaxed),
            login: self.login_port.as_ref().map(|port| &port.attempt),
            log: self.login_port.as_ref().and_then(|port| port.attempt.log.as_ref()),
            fault: None,
        }
    }

    pub(super) fn note_response(&self) {
        self.has_had_response.store(true, Relaxed);
    }

    pub(super) fn report(&self, failure: impl Into<Failure>) {
        failure.into().report(&self.agent.observers, self.address);
    }
}
