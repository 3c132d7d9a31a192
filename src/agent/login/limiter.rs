//! Lets many refused requests cause one login, and keeps logins from locking an account.
//!
//! Its state is a note in the store, and so holds across replicas and from one `run` to the next.
//! Many sites answer a wrong password with a 200. So a login counts as failed until it is proven.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::cookie::Timestamp;
use crate::observe::LoginReason;
use crate::rules::{Account, LoginRule};
use crate::store::{JarName, Store, StoreError};

const GROWTH: u32 = 4;
const MAX_PAUSE: Duration = Duration::from_hours(1);
/// How long a request waits to hear whether the last login helped.
const VERDICT_PATIENCE: Duration = Duration::from_secs(10);
const POLL_EVERY: Duration = Duration::from_millis(20);
const REMEMBERED: usize = 64;
/// A session that ends sooner than this is short. After a burst of these, one is renewed each `backoff`.
const SHORT_SESSION: Duration = Duration::from_mins(1);
const BURST: u32 = 6;
/// How many logins in a row may go unproven with no pause.
const MAX_DOUBTS: u32 = 2;

/// The logins of one account.
#[derive(Clone, Copy)]
pub(super) struct LoginLimiter<'a> {
    pub rule: &'a LoginRule,
    pub account: &'a Account,
    pub store: &'a Store,
}

/// Times are milliseconds since 1970.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct AccountState {
    /// While a login runs. It lapses by itself, should its process die.
    running_until: i64,
    /// The last jars to log in, and when.
    logins: VecDeque<(String, i64)>,
    /// Since the last proof.
    pub failures: u32,
    doubts: u32,
    tried_at: i64,
    /// Tells when the credentials have changed. It is too short to test a guess against.
    tried_with: u8,
    proven_with: Option<u8>,
    pub paused_until: i64,
    /// Until then, a replay may yet end the pause.
    verdict_by: i64,
    /// When the renewals of short sessions will have been made up for.
    busy_until: i64,
    pub last: Option<LastLogin>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct LastLogin {
    pub time: i64,
    pub jar: String,
    /// `None` if it worked, or seemed to.
    pub error: Option<String>,
}

#[derive(Debug, PartialEq)]
pub(super) enum Decision {
    /// The caller logs in, and then calls `finish`. It comes with when the last login ended.
    LogIn(Timestamp),
    /// The jar has logged in since the request was sent.
    LoggedIn,
    Wait(LoginReason, Duration),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum LoginOutcome<'a> {
    Proven,
    /// The replay will show.
    Accepted,
    /// With why, and whether the origin saw the credentials.
    Failed(&'a str, bool),
}

/// What a replay showed of a login that was only accepted.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ReplayVerdict {
    Helped,
    /// It was refused, for a cause that is known not to be the credentials.
    Forbidden,
    Refused,
    /// It never got an answer.
    Lost,
    Unknown,
}

/// An account's last login, and its pause.
pub(crate) async fn account_state(
    store: &Store,
    rule: &LoginRule,
    account: &Account,
) -> Result<AccountState, StoreError> {
    let mut state = LoginLimiter { rule, account, store }.amend(|state| state.clone()).await?;
    if state.tried_at < rule.amnesty.unix_millis() {
        state.paused_until = 0;
    }
    Ok(state)
}

impl LoginLimiter<'_> {
    /// For a request that was refused, having taken its cookies no earlier than `sent`. With no
    /// such request, a person asks, and no pause applies.
    pub(super) async fn enter(
        &self,
        jar: &JarName,
        sent: Option<Timestamp>,
        credentials: u8,
    ) -> Result<Decision, StoreError> {
        loop {
            match self.amend(|state| self.decide(state, jar, sent, credentials, now())).await? {
                Some(decision) => return Ok(decision),
                None => tokio::time::sleep(POLL_EVERY).await,
            }
        }
    }

    /// Returns once the clock has ticked, so that a later request is not taken for one from before the login.
    pub(super) async fn finish(
        &self,
        jar: &JarName,
        outcome: LoginOutcome<'_>,
        credentials: u8,
    ) -> Result<(), StoreError> {
        self.amend(|state| self.conclude(state, jar, outcome, credentials, now())).await?;
        tokio::time::sleep(Duration::from_millis(1)).await;
        Ok(())
    }

    /// Returns whether the account is paused now, if this was the verdict that was awaited. If the
    /// store fails, the pause stands.
    pub(super) async fn judge(&self, verdict: ReplayVerdict) -> Option<bool> {
        self.amend(|state| state.judge(verdict)).await.ok()?
    }

    async fn amend<T>(&self, change: impl Fn(&mut AccountState) -> T) -> Result<T, StoreError> {
        self.store.amend(&format!("login:{}", self.account.name), change).await
    }

    /// `None` means to wait.
    fn decide(
        &self,
        state: &mut AccountState,
        jar: &JarName,
        sent: Option<Timestamp>,
        credentials: u8,
        now: Timestamp,
    ) -> Option<Decision> {
        let time = Timestamp::from_unix_millis;
        let last =
            state.logins.iter().find(|(name, _)| name == jar.as_str()).map(|login| time(login.1));
        if last.zip(sent).is_some_and(|(last, sent)| last >= sent) {
            return Some(Decision::LoggedIn);
        }
        if now < time(state.running_until.max(state.verdict_by)) {
            return None;
        }
        if time(state.tried_at) < self.rule.amnesty || state.tried_with != credentials {
            state.failures = 0;
            state.busy_until = 0;
        } else if sent.is_some() && now < time(state.paused_until) {
            return Some(Decision::Wait(LoginReason::Paused, time(state.paused_until).since(now)));
        }
        if sent.is_some() && last.is_some_and(|last| now < last + SHORT_SESSION) {
            let free_at = time(state.busy_until) - self.rule.backoff.saturating_mul(BURST - 1);
            if now < free_at {
                return Some(Decision::Wait(LoginReason::TooOften, free_at.since(now)));
            }
            state.busy_until = (time(state.busy_until).max(now) + self.rule.backoff).unix_millis();
        }
        state.running_until = (now + self.rule.timeout + Duration::from_secs(1)).unix_millis();
        state.tried_at = now.unix_millis();
        state.tried_with = credentials;
        Some(Decision::LogIn(
            state.last.as_ref().map_or(Timestamp::EARLIEST, |last| time(last.time)),
        ))
    }

    fn conclude(
        &self,
        state: &mut AccountState,
        jar: &JarName,
        outcome: LoginOutcome,
        credentials: u8,
        now: Timestamp,
    ) {
        let (error, counts) = match outcome {
            LoginOutcome::Failed(error, counts) => (Some(error.into()), counts),
            _ => (None, true),
        };
        let pause = self.rule.backoff.saturating_mul(GROWTH.saturating_pow(if counts {
            state.failures
        } else {
            0
        }));
        state.paused_until = (now + pause.min(MAX_PAUSE.max(self.rule.backoff))).unix_millis();
        state.failures = state.failures.saturating_add(counts.into());
        state.running_until = 0;
        // A command may have changed the files that it reads.
        state.tried_with = credentials;
        if error.is_none() {
            state.logins.retain(|(name, _)| name != jar.as_str());
            state.logins.push_front((jar.as_str().into(), now.unix_millis()));
            state.logins.truncate(REMEMBERED);
            state.verdict_by = (now + VERDICT_PATIENCE).unix_millis();
        }
        state.last = Some(LastLogin { time: now.unix_millis(), jar: jar.as_str().into(), error });
        if outcome == LoginOutcome::Proven {
            state.judge(ReplayVerdict::Helped);
        }
    }
}

impl AccountState {
    fn judge(&mut self, verdict: ReplayVerdict) -> Option<bool> {
        let was_awaited = std::mem::take(&mut self.verdict_by) != 0;
        let has_failed = self.last.as_ref().is_some_and(|last| last.error.is_some());
        let is_proven = self.proven_with == Some(self.tried_with);
        let is_excused = self.doubts < MAX_DOUBTS
            && (verdict == ReplayVerdict::Lost || (verdict == ReplayVerdict::Refused && is_proven));
        if verdict == ReplayVerdict::Helped && !has_failed {
            self.failures = 0;
            self.doubts = 0;
            self.paused_until = 0;
            self.proven_with = Some(self.tried_with);
        } else if was_awaited && (is_excused || verdict == ReplayVerdict::Forbidden) {
            self.doubts += u32::from(is_excused);
            self.failures = self.failures.saturating_sub(1);
            self.paused_until = 0;
        }
        was_awaited.then_some(self.paused_until != 0)
    }
}

fn now() -> Timestamp {
    SystemTime::now().into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Place;

    const SECOND: Duration = Duration::from_secs(1);

    fn with_limiter(test: impl FnOnce(LoginLimiter, [JarName; 2])) {
        let store = Store::open(Place::Memory, Default::default(), Default::default()).unwrap();
        let limiter = LoginLimiter {
            rule: &LoginRule::new("", None),
            account: &Account::default(),
            store: &store,
        };
        test(limiter, ["a", "b"].map(|name| name.parse().unwrap()));
    }

    #[test]
    fn pauses_grow_over_all_jars_until_a_login_helps_or_the_credentials_change() {
        with_limiter(|limiter, [a, b]| {
            let mut state = AccountState::default();
            let mut now = now();
            let leads = |decision| matches!(decision, Some(Decision::LogIn(_)));
            for pause in [10, 40, 160, 640, 2560, 3600, 3600] {
                assert!(leads(limiter.decide(&mut state, &a, Some(now), 0, now)));
                assert_eq!(limiter.decide(&mut state, &a, Some(now), 0, now), None);
                limiter.conclude(&mut state, &a, LoginOutcome::Accepted, 0, now);
                assert_eq!(
                    [&a, &b].map(|jar| limiter.decide(&mut state, jar, Some(now), 0, now)),
                    [Some(Decision::LoggedIn), None]
                );
                state.judge(ReplayVerdict::Refused);
                assert_eq!(
                    limiter.decide(&mut state, &b, Some(now), 0, now),
                    Some(Decision::Wait(LoginReason::Paused, pause * SECOND))
                );
                assert!(leads(limiter.decide(&mut state.clone(), &b, Some(now), 1, now)));
                assert!(leads(limiter.decide(&mut state.clone(), &b, None, 0, now)));
                now = now + pause * SECOND;
            }
            // A login whose process died holds nobody up for ever.
            for wait in [0, 61] {
                now = now + wait * SECOND;
                assert!(leads(limiter.decide(&mut state, &a, Some(now), 0, now)));
            }
            limiter.conclude(&mut state, &a, LoginOutcome::Accepted, 0, now);
            state.judge(ReplayVerdict::Helped);
            assert!(leads(limiter.decide(&mut state, &b, Some(now), 0, now)));
        });
    }

    #[test]
    fn good_logins_are_limited_in_rate() {
        with_limiter(|limiter, jars| {
            let mut state = AccountState::default();
            let start = now();
            let log_in = |number: &u32| {
                let now = start + *number * SECOND / 10;
                let jar = &jars[*number as usize % 2];
                let leads = matches!(
                    limiter.decide(&mut state, jar, Some(now), 0, now),
                    Some(Decision::LogIn(_))
                );
                leads
                    .then(|| limiter.conclude(&mut state, jar, LoginOutcome::Proven, 0, now))
                    .is_some()
            };
            assert_eq!((0..300).filter(log_in).count(), 2 + 6 + 2);
        });
    }
}
