//! What clients may take: connections and time. docs/reference/limits.md has the whole table.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;

use super::error::AccessError;

/// The most requests at once on a client's HTTP/2 connection. As many again may be abandoned ones.
pub(crate) const MAX_STREAMS: u32 = 200;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub connections: usize,
    pub connections_per_client: usize,
    /// How long a request's head or a TLS handshake may take, from its first byte.
    pub head_timeout: Duration,
    /// How long a connection may stay open with no request on it.
    pub idle_timeout: Duration,
    /// How long a response's body may make no progress.
    pub stall_timeout: Duration,
    /// How long a clean stop waits for the requests in flight.
    pub drain_time: Duration,
}

/// How many connections there are, in all and from each address.
pub(crate) struct ConnectionCounts {
    limits: Limits,
    counts: Mutex<Counts>,
    gauge: Gauge,
}

#[derive(Default)]
struct Counts {
    total: usize,
    by_address: HashMap<IpAddr, usize>,
}

/// One connection's place under the limits. It is held until all the work that the connection
/// caused has ended.
pub(crate) struct ConnectionPermit {
    issuer: Arc<ConnectionCounts>,
    address: IpAddr,
}

impl ConnectionCounts {
    /// Starts with no connections. `gauge` is kept equal to the total.
    pub(crate) fn new(limits: Limits, gauge: Gauge) -> Arc<Self> {
        Arc::new(Self { limits, counts: Mutex::default(), gauge })
    }

    /// Counts a new connection from `address`, unless that would exceed a limit.
    pub(crate) fn admit(
        self: &Arc<Self>,
        address: IpAddr,
    ) -> Result<ConnectionPermit, AccessError> {
        let Counts { total, by_address } = &mut *self.counts.lock();
        if *total >= self.limits.connections {
            return Err(AccessError::Full(self.limits.connections));
        }
        let from_address = by_address.entry(address).or_default();
        if *from_address >= self.limits.connections_per_client {
            return Err(AccessError::TooManyConnections(self.limits.connections_per_client));
        }
        *total += 1;
        *from_address += 1;
        self.gauge.inc();
        Ok(ConnectionPermit { issuer: self.clone(), address })
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let Counts { total, by_address } = &mut *self.issuer.counts.lock();
        *total -= 1;
        if let Entry::Occupied(mut from_address) = by_address.entry(self.address) {
            *from_address.get_mut() -= 1;
            if *from_address.get() == 0 {
                from_address.remove();
            }
        }
        self.issuer.gauge.dec();
    }
}
