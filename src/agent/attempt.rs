//! A login in progress, as its own requests carry it.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use http::header::RETRY_AFTER;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;

use crate::cookie::{Cookie, Host, Jar, Timestamp, parse_date};
use crate::observe::ExchangeLog;

/// The wait after a 429 that has no Retry-After.
const THROTTLED_WAIT: Duration = Duration::from_secs(1);

/// What the requests of one login share, whether they are our own steps or a command's.
#[derive(Default)]
pub(crate) struct LoginAttempt {
    /// The log of the client's request that caused the login. A command's requests go there too.
    pub log: Option<Arc<ExchangeLog>>,
    /// The domain and name of each cookie to leave out, until the login sets it anew.
    left_out: Mutex<HashSet<(Host, Box<[u8]>)>>,
    /// How the login's latest request fared. Of a command's requests, this is all that we learn.
    availability: Mutex<Availability>,
    /// True once a request that could have carried the secret has had a 401 or a 403.
    was_refused: AtomicBool,
}

/// Whether an origin was able to deal with a request.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Availability {
    /// True if there was no response, or one that says the origin is failing or busy.
    pub is_outage: bool,
    /// How long the response asked us to wait.
    pub retry_after: Option<Duration>,
}

impl LoginAttempt {
    pub(super) fn new(log: Option<Arc<ExchangeLog>>) -> Self {
        Self { log, ..Self::default() }
    }

    /// From now on, the login's requests carry none of the cookies that `jar` has.
    pub(super) fn leave_out(&self, jar: &Jar) {
        let cookies = jar.iter().map(|cookie| (cookie.domain().clone(), cookie.name().into()));
        *self.left_out.lock() = cookies.collect();
    }

    pub(super) fn leaves_out(&self, cookie: &Cookie) -> bool {
        self.left_out.lock().contains(&(cookie.domain().clone(), cookie.name().into()))
    }

    /// Notes that the login has set this cookie anew, so that its later requests carry it.
    pub(super) fn note_set(&self, domain: &Host, name: &[u8]) {
        self.left_out.lock().remove(&(domain.clone(), name.into()));
    }

    pub(super) fn note_availability(&self, availability: Availability) {
        *self.availability.lock() = availability;
    }

    pub(super) fn note_refused(&self) {
        self.was_refused.store(true, SeqCst);
    }

    pub(super) fn was_refused(&self) -> bool {
        self.was_refused.load(SeqCst)
    }

    pub(super) fn availability(&self) -> Availability {
        *self.availability.lock()
    }
}

impl Availability {
    pub(super) const NO_RESPONSE: Self = Self { is_outage: true, retry_after: None };

    pub(super) fn of(status: StatusCode, headers: &HeaderMap, now: Timestamp) -> Self {
        let is_outage = status.is_server_error() || matches!(status.as_u16(), 408 | 429);
        let mut retry_after = retry_after(headers, now);
        // A 429 asks for a wait even if it does not say how long.
        if retry_after.is_none() && status == StatusCode::TOO_MANY_REQUESTS {
            retry_after = Some(THROTTLED_WAIT);
        }
        Self { is_outage, retry_after }
    }
}

/// Reads Retry-After, which is a number of seconds or a date (RFC 9110 §10.2.3).
fn retry_after(headers: &HeaderMap, now: Timestamp) -> Option<Duration> {
    let value = headers.get(RETRY_AFTER)?.to_str().ok()?;
    match value.trim().parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => Some(parse_date(value.as_bytes())?.since(now)),
    }
}
