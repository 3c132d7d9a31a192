//! What clients may take: connections, time and jars. docs/limits.md has the whole table.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::Proxy;
use super::failure::Failure;

/// Requests at once on one HTTP/2 connection. As many again may be abandoned ones.
pub(super) const MAX_STREAMS: u32 = 200;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub connections: usize,
    pub connections_per_client: usize,
    pub jars_per_caller: usize,
    /// For a request's head or a TLS handshake, from its first byte.
    pub head_time: Duration,
    /// For a connection with no request on it.
    pub idle_time: Duration,
    /// For a response's body that does not move.
    pub stall_time: Duration,
    pub drain_time: Duration,
}

/// How many connections there are, in all and from each address.
#[derive(Default)]
pub(super) struct Seats(Mutex<(usize, HashMap<IpAddr, usize>)>);

/// One connection's place. It is taken until all the work that the connection caused has ended.
pub(super) struct Seat {
    proxy: Arc<Proxy>,
    address: IpAddr,
}

impl Seat {
    pub(super) fn take(proxy: &Arc<Proxy>, address: IpAddr) -> Result<Self, Failure> {
        let ((all, each), limits) = (&mut *proxy.seats.0.lock(), &proxy.limits);
        if *all >= limits.connections {
            return Err(Failure::Full(limits.connections));
        }
        let own = each.entry(address).or_default();
        if *own >= limits.connections_per_client {
            return Err(Failure::TooManyConnections(limits.connections_per_client));
        }
        (*all, *own) = (*all + 1, *own + 1);
        proxy.stats.connections.inc();
        Ok(Self { proxy: proxy.clone(), address })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let (all, each) = &mut *self.proxy.seats.0.lock();
        *all -= 1;
        if let Entry::Occupied(mut own) = each.entry(self.address) {
            *own.get_mut() -= 1;
            if *own.get() == 0 {
                own.remove();
            }
        }
        self.proxy.stats.connections.dec();
    }
}
