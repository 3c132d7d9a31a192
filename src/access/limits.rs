//! What clients may take: connections and time. docs/reference/limits.md has the whole table.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;

use super::error::AccessError;

/// Requests at once on one HTTP/2 connection. As many again may be abandoned ones.
pub(crate) const MAX_STREAMS: u32 = 200;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub connections: usize,
    pub connections_per_client: usize,
    /// For a request's head or a TLS handshake, from its first byte.
    pub head_time: Duration,
    /// For a connection with no request on it.
    pub idle_time: Duration,
    /// For a response's body that does not move.
    pub stall_time: Duration,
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
    all: usize,
    each: HashMap<IpAddr, usize>,
}

/// One connection's place. It is held until all the work that the connection caused has ended.
pub(crate) struct ConnectionPermit {
    counts: Arc<ConnectionCounts>,
    address: IpAddr,
}

impl ConnectionCounts {
    /// `gauge` follows the count of all.
    pub(crate) fn new(limits: Limits, gauge: Gauge) -> Arc<Self> {
        Arc::new(Self { limits, counts: Mutex::default(), gauge })
    }

    pub(crate) fn admit(
        self: &Arc<Self>,
        address: IpAddr,
    ) -> Result<ConnectionPermit, AccessError> {
        let Counts { all, each } = &mut *self.counts.lock();
        if *all >= self.limits.connections {
            return Err(AccessError::Full(self.limits.connections));
        }
        let own = each.entry(address).or_default();
        if *own >= self.limits.connections_per_client {
            return Err(AccessError::TooManyConnections(self.limits.connections_per_client));
        }
        *all += 1;
        *own += 1;
        self.gauge.inc();
        Ok(ConnectionPermit { counts: self.clone(), address })
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let Counts { all, each } = &mut *self.counts.counts.lock();
        *all -= 1;
        if let Entry::Occupied(mut own) = each.entry(self.address) {
            *own.get_mut() -= 1;
            if *own.get() == 0 {
                own.remove();
            }
        }
        self.counts.gauge.dec();
    }
}
