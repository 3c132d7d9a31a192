//! Lets many refused requests cause one login, and keeps failed logins from locking an account.
//!
//! Many sites answer a wrong password with a 200. So every login counts as failed until a request
//! that was refused is answered. One gate serves all of a rule's jars, as they share the account.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroUsize;
use std::time::Duration;

use http::StatusCode;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use crate::proxy::round::Hop;
use crate::store::JarName;

const GROWTH: u32 = 4;
const MAX_PAUSE: Duration = Duration::from_hours(1);
/// How long a request waits to hear whether the last login helped.
const VERDICT_PATIENCE: Duration = Duration::from_secs(10);
const REMEMBERED_JARS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const REMEMBERED_REQUESTS: usize = 64;

pub(crate) struct Gate {
    first_pause: Duration,
    state: Mutex<State>,
    changed: Notify,
    hasher: RandomState,
}

struct State {
    is_running: bool,
    /// When each jar last logged in.
    logins: LruCache<JarName, Instant>,
    /// The requests that were refused lately. An answer to one proves the credentials.
    refused: VecDeque<u64>,
    /// Since the last proof.
    failures: u32,
    paused_until: Instant,
    /// Until then, a replay may yet end the pause.
    verdict_by: Instant,
}

pub(in crate::proxy) enum Turn<'a> {
    Lead(Lead<'a>),
    /// The jar has logged in since the request was sent.
    LoggedIn,
    BackingOff(Duration),
}

/// The right to log in. Others wait until it is dropped.
pub(in crate::proxy) struct Lead<'a> {
    gate: &'a Gate,
    jar: &'a JarName,
}

impl Gate {
    pub(crate) fn new(first_pause: Duration) -> Self {
        let (now, mut logins) = (Instant::now(), LruCache::unbounded());
        logins.resize(REMEMBERED_JARS);
        let state = State {
            is_running: false,
            logins,
            refused: VecDeque::new(),
            failures: 0,
            paused_until: now,
            verdict_by: now,
        };
        Self {
            first_pause,
            state: state.into(),
            changed: Notify::new(),
            hasher: RandomState::new(),
        }
    }

    /// For a request that was refused, having taken its cookies no earlier than `sent`.
    pub(in crate::proxy) async fn enter<'a>(
        &'a self,
        jar: &'a JarName,
        hop: &Hop,
        sent: Instant,
    ) -> Turn<'a> {
        self.remember(self.key(jar, hop));
        loop {
            let (changed, now) = (self.changed.notified(), Instant::now());
            let deadline = {
                let mut state = self.state.lock();
                if state.logins.get(jar).is_some_and(|&done| done > sent) {
                    return Turn::LoggedIn;
                } else if state.is_running {
                    now + MAX_PAUSE
                } else if now >= state.paused_until {
                    state.is_running = true;
                    return Turn::Lead(Lead { gate: self, jar });
                } else if now >= state.verdict_by {
                    return Turn::BackingOff(state.paused_until - now);
                } else {
                    state.verdict_by
                }
            };
            timeout_at(deadline, changed).await.ok();
        }
    }

    /// For a request that was not refused. An error of the origin's own proves nothing.
    pub(in crate::proxy) fn note_answer(&self, jar: &JarName, hop: &Hop, status: StatusCode) {
        let mut state = self.state.lock();
        if state.failures == 0 || !state.refused.contains(&self.key(jar, hop)) {
            return;
        }
        state.verdict_by = Instant::now();
        if !status.is_server_error() && !matches!(status.as_u16(), 401 | 403 | 423 | 429) {
            (state.failures, state.paused_until) = (0, state.verdict_by);
        }
        self.changed.notify_waiters();
    }

    /// For a replay that was refused.
    pub(in crate::proxy) fn note_refusal(&self) {
        self.state.lock().verdict_by = Instant::now();
        self.changed.notify_waiters();
    }

    fn remember(&self, key: u64) {
        let refused = &mut self.state.lock().refused;
        if !refused.contains(&key) {
            refused.push_front(key);
            refused.truncate(REMEMBERED_REQUESTS);
        }
    }

    fn key(&self, jar: &JarName, hop: &Hop) -> u64 {
        self.hasher.hash_one((jar, &hop.host, &hop.head.method, &hop.head.uri))
    }
}

impl Lead<'_> {
    /// `accepted` is whether the origin seemed to take the credentials.
    pub(in crate::proxy) fn finish(self, accepted: bool) {
        let (mut state, now) = (self.gate.state.lock(), Instant::now());
        let pause = self.gate.first_pause.saturating_mul(GROWTH.saturating_pow(state.failures));
        state.paused_until = now + pause.min(MAX_PAUSE.max(self.gate.first_pause));
        state.failures = state.failures.saturating_add(1);
        if accepted {
            state.logins.put(self.jar.clone(), now);
            state.verdict_by = now + VERDICT_PATIENCE;
        }
    }
}

impl Drop for Lead<'_> {
    fn drop(&mut self) {
        self.gate.state.lock().is_running = false;
        self.gate.changed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn pauses_grow_over_all_jars_until_a_refused_request_is_answered() {
        let (gate, jars) =
            (Gate::new(Duration::from_secs(10)), ["a", "b"].map(|name| name.parse().unwrap()));
        let hop = |path: &str| {
            Hop::to(&format!("http://a.test/{path}").parse().unwrap(), http::Method::GET).unwrap()
        };
        let (private, public) = (hop("private"), hop("public"));
        for (seconds, accepted) in [
            (10, false),
            (40, true),
            (160, true),
            (640, false),
            (2560, true),
            (3600, false),
            (3600, true),
        ] {
            let Turn::Lead(lead) = gate.enter(&jars[0], &private, Instant::now()).await else {
                panic!("no lead")
            };
            lead.finish(accepted);
            gate.note_refusal();
            gate.note_answer(&jars[0], &public, StatusCode::OK);
            gate.note_answer(&jars[0], &private, StatusCode::BAD_GATEWAY);
            let Turn::BackingOff(left) = gate.enter(&jars[1], &private, Instant::now()).await
            else {
                panic!("no pause")
            };
            assert_eq!(left.as_secs(), seconds);
            tokio::time::advance(left).await;
        }
        let Turn::Lead(lead) = gate.enter(&jars[0], &private, Instant::now()).await else {
            panic!("no lead")
        };
        lead.finish(true);
        let proof = async { gate.note_answer(&jars[0], &private, StatusCode::OK) };
        let (turn, ()) =
            tokio::join!(biased; gate.enter(&jars[1], &private, Instant::now()), proof);
        assert!(matches!(turn, Turn::Lead(_)));
    }
}
