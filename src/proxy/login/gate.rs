//! Lets many refused requests cause one login, and keeps failed logins from locking an account.
//!
//! Many sites answer a wrong password with a 200. So every login counts as failed until the replay
//! of a refused request is answered. One gate serves all of a rule's jars, as they share the account.
//! Its state is a note in the store, and so holds across replicas and from one `run` to the next.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, SystemTime};

use http::StatusCode;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::cookie::Timestamp;
use crate::proxy::round::Hop;
use crate::store::{JarName, Store, StoreError};

const GROWTH: u32 = 4;
const MAX_PAUSE: Duration = Duration::from_hours(1);
/// How long a request waits to hear whether the last login helped.
const VERDICT_PATIENCE: Duration = Duration::from_secs(10);
const POLL_EVERY: Duration = Duration::from_millis(20);
const REMEMBERED: usize = 64;

pub(crate) struct Gate {
    note: String,
    first_pause: Duration,
    timeout: Duration,
    /// Failures before this are forgotten.
    amnesty: Timestamp,
    /// Of this process's waiting requests, one at a time asks the store.
    asking: tokio::sync::Mutex<()>,
    /// Requests whose replay could not tell whether the login helped. Their next try may.
    refused: Mutex<VecDeque<u64>>,
    hasher: RandomState,
}

/// Times are milliseconds since 1970.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct State {
    /// While a login runs. It lapses by itself, should its process die.
    running_until: i64,
    /// The last jars to log in, and when.
    logins: VecDeque<(String, i64)>,
    /// Since the last proof.
    failures: u32,
    tried_at: i64,
    /// Tells when the credentials have changed. It is too short to test a guess against.
    tried_with: u8,
    paused_until: i64,
    /// Until then, a replay may yet end the pause.
    verdict_by: i64,
}

#[derive(Debug, PartialEq)]
pub(in crate::proxy) enum Turn {
    /// The caller logs in, and then calls `finish`.
    Lead,
    /// The jar has logged in since the request was sent.
    LoggedIn,
    BackingOff(Duration),
}

#[derive(Clone, Copy, PartialEq)]
pub(in crate::proxy) enum Replay {
    Answered(StatusCode),
    Refused,
    Impossible,
}

impl Gate {
    /// `name` is the same for the same rule in every process.
    pub(crate) fn new(
        name: &str,
        first_pause: Duration,
        timeout: Duration,
        amnesty: Timestamp,
    ) -> Self {
        let (note, (asking, refused, hasher)) = (format!("login:{name}"), Default::default());
        Self { note, first_pause, timeout, amnesty, asking, refused, hasher }
    }

    /// For a request that was refused, having taken its cookies no earlier than `sent`.
    pub(in crate::proxy) async fn enter(
        &self,
        store: &Store,
        jar: &JarName,
        sent: Timestamp,
        credentials: u8,
    ) -> Result<Turn, StoreError> {
        let _asking = self.asking.lock().await;
        loop {
            match store
                .amend(&self.note, |state| self.decide(state, jar, sent, credentials, now()))
                .await?
            {
                Some(turn) => return Ok(turn),
                None => tokio::time::sleep(POLL_EVERY).await,
            }
        }
    }

    /// `accepted` is whether the origin seemed to take the credentials. Returns once the clock has
    /// ticked, so that a later request is not taken for one from before the login.
    pub(in crate::proxy) async fn finish(
        &self,
        store: &Store,
        jar: &JarName,
        accepted: bool,
    ) -> Result<(), StoreError> {
        store.amend(&self.note, |state| self.conclude(state, jar, accepted, now())).await?;
        tokio::time::sleep(Duration::from_millis(1)).await;
        Ok(())
    }

    /// For a refused request after its login. An error of the origin's own proves nothing.
    /// If the store fails, the pause stands.
    pub(in crate::proxy) async fn note_replay(
        &self,
        store: &Store,
        (jar, hop): (&JarName, &Hop),
        replay: Replay,
    ) {
        let helped = match replay {
            Replay::Answered(status) => {
                !status.is_server_error() && !matches!(status.as_u16(), 401 | 403 | 423 | 429)
            }
            _ => false,
        };
        if !helped && replay != Replay::Refused {
            self.remember(self.key(jar, hop));
        }
        store.amend(&self.note, |state: &mut State| state.judge(helped)).await.ok();
    }

    /// For any other request that was not refused. Only a client's own replay counts: one URL may
    /// serve calls that need no session too.
    pub(in crate::proxy) async fn note_answer(
        &self,
        store: &Store,
        request: (&JarName, &Hop),
        status: StatusCode,
    ) {
        if self.forget(request.0, request.1) {
            self.note_replay(store, request, Replay::Answered(status)).await;
        }
    }

    /// `None` means to wait.
    fn decide(
        &self,
        state: &mut State,
        jar: &JarName,
        sent: Timestamp,
        credentials: u8,
        now: Timestamp,
    ) -> Option<Turn> {
        let is_before = |time| now.unix_millis() < time;
        let is_forgiven =
            state.tried_at < self.amnesty.unix_millis() || state.tried_with != credentials;
        if state
            .logins
            .iter()
            .any(|(name, done)| name == jar.as_str() && *done >= sent.unix_millis())
        {
            return Some(Turn::LoggedIn);
        } else if is_before(state.running_until) || is_before(state.verdict_by) {
            return None;
        } else if is_forgiven {
            state.failures = 0;
        } else if is_before(state.paused_until) {
            return Some(Turn::BackingOff(
                Timestamp::from_unix_millis(state.paused_until).since(now),
            ));
        }
        state.running_until = (now + self.timeout + Duration::from_secs(1)).unix_millis();
        (state.tried_at, state.tried_with) = (now.unix_millis(), credentials);
        Some(Turn::Lead)
    }

    fn conclude(&self, state: &mut State, jar: &JarName, accepted: bool, now: Timestamp) {
        let pause = self.first_pause.saturating_mul(GROWTH.saturating_pow(state.failures));
        state.paused_until = (now + pause.min(MAX_PAUSE.max(self.first_pause))).unix_millis();
        (state.running_until, state.failures) = (0, state.failures.saturating_add(1));
        if accepted {
            state.logins.retain(|(name, _)| name != jar.as_str());
            state.logins.push_front((jar.as_str().into(), now.unix_millis()));
            state.logins.truncate(REMEMBERED);
            state.verdict_by = (now + VERDICT_PATIENCE).unix_millis();
        }
    }

    fn remember(&self, key: u64) {
        let mut refused = self.refused.lock();
        if !refused.contains(&key) {
            refused.push_front(key);
            refused.truncate(REMEMBERED);
        }
    }

    /// Whether the request had been refused.
    fn forget(&self, jar: &JarName, hop: &Hop) -> bool {
        let (mut refused, key) = (self.refused.lock(), self.key(jar, hop));
        refused
            .iter()
            .position(|&known| known == key)
            .and_then(|index| refused.remove(index))
            .is_some()
    }

    fn key(&self, jar: &JarName, hop: &Hop) -> u64 {
        self.hasher.hash_one((jar, &hop.host, &hop.head.method, &hop.head.uri))
    }
}

impl State {
    fn judge(&mut self, helped: bool) {
        self.verdict_by = 0;
        if helped {
            (self.failures, self.paused_until) = (0, 0);
        }
    }
}

fn now() -> Timestamp {
    SystemTime::now().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_grow_over_all_jars_until_a_login_helps_or_the_credentials_change() {
        let seconds = Duration::from_secs;
        let (gate, [a, b]) = (
            Gate::new("", seconds(10), seconds(60), Timestamp::EARLIEST),
            ["a", "b"].map(|n| n.parse().unwrap()),
        );
        let (mut state, mut now) = (State::default(), now());
        for pause in [10, 40, 160, 640, 2560, 3600, 3600] {
            assert_eq!(gate.decide(&mut state, &a, now, 0, now), Some(Turn::Lead));
            assert_eq!(gate.decide(&mut state, &a, now, 0, now), None);
            gate.conclude(&mut state, &a, true, now);
            assert_eq!(
                [&a, &b].map(|jar| gate.decide(&mut state, jar, now, 0, now)),
                [Some(Turn::LoggedIn), None]
            );
            state.judge(false);
            assert_eq!(
                gate.decide(&mut state, &b, now, 0, now),
                Some(Turn::BackingOff(seconds(pause)))
            );
            assert_eq!(gate.decide(&mut state.clone(), &b, now, 1, now), Some(Turn::Lead));
            now = now + seconds(pause);
        }
        // A login whose process died holds nobody up for ever.
        for wait in [0, 61] {
            now = now + seconds(wait);
            assert_eq!(gate.decide(&mut state, &a, now, 0, now), Some(Turn::Lead));
        }
        gate.conclude(&mut state, &a, true, now);
        state.judge(true);
        assert_eq!(gate.decide(&mut state, &b, now, 0, now), Some(Turn::Lead));
    }
}
