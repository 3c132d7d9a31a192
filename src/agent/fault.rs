//! Faults that a test has asked for. They meet clients' requests, and never those of a login.

use std::fmt;
use std::num::NonZeroU64;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use http::{Method, StatusCode};
use parking_lot::Mutex;

use super::request::OutboundRequest;
use crate::cookie::{Host, path_matches};
use crate::store::JarName;

/// Every request is compared with each fault, so there may not be many.
pub(crate) const MAX_FAULTS: usize = 1000;

#[derive(Clone, Debug)]
pub(crate) struct Fault {
    /// The number by which a test names the fault. [`Faults::add`] sets it.
    pub id: u64,
    pub scope: FaultScope,
    /// How long the request waits before `effect` takes place.
    pub delay: Duration,
    pub effect: FaultEffect,
    /// How many more requests it meets. `None` is all of them.
    pub times_left: Option<NonZeroU64>,
}

/// Which requests a fault meets. What is `None` does not matter.
#[derive(Clone, Debug, Default)]
pub(crate) struct FaultScope {
    pub jar: Option<JarName>,
    pub host: Option<Host>,
    pub method: Option<Method>,
    /// The fault meets this path, and those below it.
    pub path: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum FaultEffect {
    /// The request goes on as usual after the delay.
    OnlyDelay,
    /// We answer with this status, and the origin gets nothing.
    Status(StatusCode),
    /// We close the client's connection, and the origin gets nothing.
    Drop,
    /// The request goes with no Cookie header, and no login follows a refusal.
    NoCookies,
}

/// This process's faults, in the order in which they were added.
#[derive(Default)]
pub(crate) struct Faults {
    /// True while the list is not empty. This spares the usual request the lock.
    is_any: AtomicBool,
    list: Mutex<FaultList>,
}

#[derive(Default)]
struct FaultList {
    faults: Vec<Fault>,
    last_id: u64,
}

impl Faults {
    /// Returns the fault with its id, or `None` if there are `MAX_FAULTS` already.
    pub(crate) fn add(&self, fault: Fault) -> Option<Fault> {
        let mut list = self.list.lock();
        if list.faults.len() >= MAX_FAULTS {
            return None;
        }
        list.last_id += 1;
        let fault = Fault { id: list.last_id, ..fault };
        list.faults.push(fault.clone());
        self.is_any.store(true, SeqCst);
        Some(fault)
    }

    pub(crate) fn list(&self) -> Vec<Fault> {
        self.list.lock().faults.clone()
    }

    /// Removes the faults that `is_removed` picks, and counts them.
    pub(crate) fn remove(&self, is_removed: impl Fn(&Fault) -> bool) -> usize {
        let mut list = self.list.lock();
        let removed = list.faults.extract_if(.., |fault| is_removed(fault)).count();
        self.is_any.store(!list.faults.is_empty(), SeqCst);
        removed
    }

    pub(super) fn is_any(&self) -> bool {
        self.is_any.load(SeqCst)
    }

    /// Uses up one turn of the first fault that meets `request`.
    pub(super) fn take(&self, jar: &JarName, request: &OutboundRequest) -> Option<Fault> {
        let mut list = self.list.lock();
        let index = list.faults.iter().position(|fault| fault.scope.covers(jar, request))?;
        let fault = list.faults[index].clone();
        if let Some(times) = fault.times_left {
            match NonZeroU64::new(times.get() - 1) {
                Some(left) => list.faults[index].times_left = Some(left),
                None => {
                    list.faults.remove(index);
                }
            }
        }
        self.is_any.store(!list.faults.is_empty(), SeqCst);
        Some(fault)
    }
}

impl FaultScope {
    fn covers(&self, jar: &JarName, request: &OutboundRequest) -> bool {
        self.jar.as_ref().is_none_or(|own| own.encloses(jar.as_str()))
            && self.host.as_ref().is_none_or(|host| *host == request.host)
            && self.method.as_ref().is_none_or(|method| *method == request.head.method)
            && self.path.as_ref().is_none_or(|path| is_at_or_below(request.head.uri.path(), path))
    }
}

/// Goes by whole segments, as a cookie's path does: `/api` covers `/api/state`, but not `/apis`.
fn is_at_or_below(path: &str, folder: &str) -> bool {
    path_matches(path.as_bytes(), folder.as_bytes())
}

/// The fault's mark in Proxy-Status and in events, such as `fault 3: status 503`.
impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = Vec::new();
        if !self.delay.is_zero() {
            parts.push(format!("delay {}", humantime::format_duration(self.delay)));
        }
        match self.effect {
            FaultEffect::OnlyDelay => {}
            FaultEffect::Status(status) => parts.push(format!("status {}", status.as_u16())),
            FaultEffect::Drop => parts.push("drop".into()),
            FaultEffect::NoCookies => parts.push("no cookies".into()),
        }
        write!(f, "fault {}: {}", self.id, parts.join(", "))
    }
}
