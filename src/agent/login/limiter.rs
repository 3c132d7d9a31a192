//! Lets many refused requests cause one login, and keeps failed logins from locking an account.
//!
//! Many sites answer a wrong password with a 200. So every login counts as failed until the replay
//! of a refused request is answered. One limiter serves all of a rule's jars, as they share the account.
//! Its state is a note in the store, and so holds across replicas and from one `run` to the next.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, SystemTime};

use http::StatusCode;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::agent::request::OutboundRequest;
use crate::cookie::Timestamp;
use crate::rules::LoginRule;
use crate::store::{JarName, Store, StoreError};

const GROWTH: u32 = 4;
const MAX_PAUSE: Duration = Duration::from_hours(1);
/// How long a request waits to hear whether the last login helped.
const VERDICT_PATIENCE: Duration = Duration::from_secs(10);
const POLL_EVERY: Duration = Duration::from_millis(20);
const REMEMBERED: usize = 64;

/// What one process keeps for one rule.
#[derive(Default)]
pub(super) struct LoginLimiter {
    /// Of this process's waiting requests, one at a time asks the store.
    asking: tokio::sync::Mutex<()>,
    /// Requests whose replay could not tell whether the login helped. Their next try may.
    refused: Mutex<VecDeque<u64>>,
    hasher: RandomState,
}

pub(super) struct RuleLimiter<'a> {
    local: &'a LoginLimiter,
    rule: &'a LoginRule,
    store: &'a Store,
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
pub(super) enum Decision {
    /// The caller logs in, and then calls `finish`.
    LogIn,
    /// The jar has logged in since the request was sent.
    LoggedIn,
    BackingOff(Duration),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Replay {
    Answered(StatusCode),
    Refused,
    Impossible,
}

impl LoginLimiter {
    pub(super) fn under<'a>(&'a self, rule: &'a LoginRule, store: &'a Store) -> RuleLimiter<'a> {
        RuleLimiter { local: self, rule, store }
    }
}

impl RuleLimiter<'_> {
    async fn amend<T>(&self, change: impl Fn(&mut State) -> T) -> Result<T, StoreError> {
        self.store.amend(&format!("login:{}", self.rule.name), change).await
    }

    /// For a request that was refused, having taken its cookies no earlier than `sent`.
    pub(super) async fn enter(
        &self,
        jar: &JarName,
        sent: Timestamp,
        credentials: u8,
    ) -> Result<Decision, StoreError> {
        let _asking = self.local.asking.lock().await;
        loop {
            match self.amend(|state| self.decide(state, jar, sent, credentials, now())).await? {
                Some(decision) => return Ok(decision),
                None => tokio::time::sleep(POLL_EVERY).await,
            }
        }
    }

    /// `accepted` is whether the origin seemed to take the credentials. Returns once the clock has
    /// ticked, so that a later request is not taken for one from before the login.
    pub(super) async fn finish(&self, jar: &JarName, accepted: bool) -> Result<(), StoreError> {
        self.amend(|state| self.conclude(state, jar, accepted, now())).await?;
        tokio::time::sleep(Duration::from_millis(1)).await;
        Ok(())
    }

    /// For a refused request after its login. An error of the origin's own proves nothing.
    /// If the store fails, the pause stands.
    pub(super) async fn note_replay(
        &self,
        jar: &JarName,
        request: &OutboundRequest,
        replay: Replay,
    ) {
        let helped = match replay {
            Replay::Answered(status) => {
                !status.is_server_error() && !matches!(status.as_u16(), 401 | 403 | 423 | 429)
            }
            _ => false,
        };
        if !helped && replay != Replay::Refused {
            self.remember(self.key(jar, request));
        }
        self.amend(|state: &mut State| state.judge(helped)).await.ok();
    }

    /// For any other request that was not refused. Only a client's own replay counts: one URL may
    /// serve calls that need no session too.
    pub(super) async fn note_answer(
        &self,
        jar: &JarName,
        request: &OutboundRequest,
        status: StatusCode,
    ) {
        if self.forget(jar, request) {
            self.note_replay(jar, request, Replay::Answered(status)).await;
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
    ) -> Option<Decision> {
        let is_before = |time| now.unix_millis() < time;
        let is_forgiven =
            state.tried_at < self.rule.amnesty.unix_millis() || state.tried_with != credentials;
        if state
            .logins
            .iter()
            .any(|(name, done)| name == jar.as_str() && *done >= sent.unix_millis())
        {
            return Some(Decision::LoggedIn);
        } else if is_before(state.running_until) || is_before(state.verdict_by) {
            return None;
        } else if is_forgiven {
            state.failures = 0;
        } else if is_before(state.paused_until) {
            return Some(Decision::BackingOff(
                Timestamp::from_unix_millis(state.paused_until).since(now),
            ));
        }
        state.running_until = (now + self.rule.timeout + Duration::from_secs(1)).unix_millis();
        state.tried_at = now.unix_millis();
        state.tried_with = credentials;
        Some(Decision::LogIn)
    }

    fn conclude(&self, state: &mut State, jar: &JarName, accepted: bool, now: Timestamp) {
        let pause = self.rule.backoff.saturating_mul(GROWTH.saturating_pow(state.failures));
        state.paused_until = (now + pause.min(MAX_PAUSE.max(self.rule.backoff))).unix_millis();
        state.running_until = 0;
        state.failures = state.failures.saturating_add(1);
        if accepted {
            state.logins.retain(|(name, _)| name != jar.as_str());
            state.logins.push_front((jar.as_str().into(), now.unix_millis()));
            state.logins.truncate(REMEMBERED);
            state.verdict_by = (now + VERDICT_PATIENCE).unix_millis();
        }
    }

    fn remember(&self, key: u64) {
        let mut refused = self.local.refused.lock();
        if !refused.contains(&key) {
            refused.push_front(key);
            refused.truncate(REMEMBERED);
        }
    }

    /// Whether the request had been refused.
    fn forget(&self, jar: &JarName, request: &OutboundRequest) -> bool {
        let mut refused = self.local.refused.lock();
        let key = self.key(jar, request);
        refused
            .iter()
            .position(|&known| known == key)
            .and_then(|index| refused.remove(index))
            .is_some()
    }

    fn key(&self, jar: &JarName, request: &OutboundRequest) -> u64 {
        self.local.hasher.hash_one((jar, &request.host, &request.head.method, &request.head.uri))
    }
}

impl State {
    fn judge(&mut self, helped: bool) {
        self.verdict_by = 0;
        if helped {
            self.failures = 0;
            self.paused_until = 0;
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
        let rule = LoginRule {
            name: String::new(),
            when: vec![],
            when_redirected_to: None,
            method: crate::rules::LoginMethod::Command(vec![]),
            old_cookies: true,
            timeout: seconds(60),
            backoff: seconds(10),
            amnesty: Timestamp::EARLIEST,
            folder: "".into(),
        };
        let store =
            Store::open(crate::store::Place::Memory, Default::default(), Default::default())
                .unwrap();
        let local = LoginLimiter::default();
        let limiter = local.under(&rule, &store);
        let [a, b] = ["a", "b"].map(|name| name.parse().unwrap());
        let mut state = State::default();
        let mut now = now();
        for pause in [10, 40, 160, 640, 2560, 3600, 3600] {
            assert_eq!(limiter.decide(&mut state, &a, now, 0, now), Some(Decision::LogIn));
            assert_eq!(limiter.decide(&mut state, &a, now, 0, now), None);
            limiter.conclude(&mut state, &a, true, now);
            assert_eq!(
                [&a, &b].map(|jar| limiter.decide(&mut state, jar, now, 0, now)),
                [Some(Decision::LoggedIn), None]
            );
            state.judge(false);
            assert_eq!(
                limiter.decide(&mut state, &b, now, 0, now),
                Some(Decision::BackingOff(seconds(pause)))
            );
            assert_eq!(limiter.decide(&mut state.clone(), &b, now, 1, now), Some(Decision::LogIn));
            now = now + seconds(pause);
        }
        // A login whose process died holds nobody up for ever.
        for wait in [0, 61] {
            now = now + seconds(wait);
            assert_eq!(limiter.decide(&mut state, &a, now, 0, now), Some(Decision::LogIn));
        }
        limiter.conclude(&mut state, &a, true, now);
        state.judge(true);
        assert_eq!(limiter.decide(&mut state, &b, now, 0, now), Some(Decision::LogIn));
    }
}
