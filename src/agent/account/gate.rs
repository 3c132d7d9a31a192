//! The gate that an account's secret must pass on its way to the origin.
//!
//! The gate lets one login run at a time, and keeps wrong passwords from locking the account. It is
//! a state machine with no I/O and no clock: each method is one event, and is given the time.
//! `keeper.rs` keeps it in the store, so that all processes pass the same gate.
//!
//! | phase            | event                       | next phase       |
//! | ---------------- | --------------------------- | ---------------- |
//! | `Idle`           | `ask`, which admits a login | `LoggingIn`      |
//! | `LoggingIn`      | `renew_lease`               | `LoggingIn`      |
//! | `LoggingIn`      | `finish` as `Unproven`      | `AwaitingReplay` |
//! | `LoggingIn`      | any other `finish`          | `Idle`           |
//! | `AwaitingReplay` | `judge`, `note_slow_replay` | `Idle`           |
//! | either of those  | its holder falls silent     | `Idle`           |
//!
//! A pause is no phase, because it must outlast the logins that are let through it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::pause::{GateContext, Pauses, SecretTag};
use super::replays::{Blame, RefusedRequest, ReplayMemory};
use crate::cookie::Timestamp;
use crate::observe::LoginReason;
use crate::store::{LoginId, millis};

/// A holder of the gate that gives no sign of life for this long has died.
pub(crate) const LEASE: Duration = Duration::from_secs(5);
/// A replay that takes longer than this is most likely a long poll, since refusals come quickly.
pub(crate) const SLOW_REPLAY: Duration = Duration::from_secs(2);
/// How far the clocks of two replicas may differ before one takes the other's login for dead.
const MAX_CLOCK_SKEW: Duration = Duration::from_mins(10);
/// How many logins may have their verdict still to come.
const MAX_UNJUDGED: usize = 16;
/// A session that the site ends sooner than this is short.
pub(crate) const SHORT_SESSION: Duration = Duration::from_mins(1);
/// How many short sessions are renewed at once. After that, one is renewed each `backoff`.
const RENEWAL_BURST: u32 = 6;

/// The state of one account's logins. It is a stored format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Gate {
    phase: Phase,
    pub(super) pauses: Pauses,
    /// The logins that no longer hold the gate, but whose outcome or verdict may still arrive.
    unjudged: Vec<GateLogin>,
    replays: ReplayMemory,
    /// The clock of the rate limit on short sessions. Each renewal of one moves this on by
    /// `backoff`, and renewals stop while it is more than a burst ahead of the real time.
    pub(super) renewals_paid_at_ms: i64,
    pub last: Option<LastLogin>,
}

/// Which login holds the gate, if any.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Phase {
    /// A login may start, unless a pause forbids it.
    #[default]
    Idle,
    /// A login is running, and its process renews the lease every second.
    LoggingIn {
        login: GateLogin,
        #[serde(with = "millis")]
        renewed: Timestamp,
    },
    /// The origin accepted the login's requests. Many do that for a wrong password too, so we wait
    /// for the replay of the request that caused the login.
    AwaitingReplay {
        login: GateLogin,
        #[serde(with = "millis")]
        since: Timestamp,
    },
}

/// One login, from the moment when it asks to start.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct GateLogin {
    pub id: LoginId,
    pub jar: String,
    pub secret: SecretTag,
    pub cause: LoginCause,
}

/// Why a login asks to start.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LoginCause {
    /// A person ran `jarkeeper login`, or pressed the page's button. No pause stops that.
    Person,
    /// The origin refused a client's request.
    Refusal {
        request: RefusedRequest,
        /// True if a check has confirmed that the session is over.
        is_confirmed: bool,
        /// True if the site ended the session within `SHORT_SESSION` of its login.
        was_short: bool,
        /// True if the request carried the password, by Basic or Digest.
        had_password: bool,
    },
}

/// An account's last login, for people.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct LastLogin {
    #[serde(with = "millis")]
    pub time: Timestamp,
    pub jar: String,
    pub result: LoginResult,
}

/// What people are told of a login.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LoginResult {
    Confirmed,
    Unconfirmed,
    /// The login failed. The text is the cause, for people.
    Failed(String),
}

/// The gate's decision on a login that asks to start.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum LoginAdmission {
    /// The login may run. It must renew its lease, and then call `finish`.
    Granted { previous_login: Timestamp },
    /// There is to be no such login before `until`.
    Denied { reason: LoginReason, until: Timestamp },
}

/// The gate's reply while another login holds it. The caller asks again a little later, and passes
/// this back.
///
/// It lets the caller measure the holder's silence on its own clock, so that replicas need not
/// agree on the time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct GateBusy {
    holder: LoginId,
    last_sign_of_life: Timestamp,
    first_seen: Timestamp,
}

/// Whether a login that renews its lease still holds the gate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum LeaseRenewal {
    Renewed,
    Lost,
}

/// How a login ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum LoginOutcome {
    /// The secret was sent, and there is proof of a session.
    Proven,
    /// There is proof of a session, but no secret was needed, as when a provider still knew us.
    Resumed,
    /// No step failed, and only the replay can show whether the login worked.
    Unproven,
    /// The origin saw the secret, and gave no session for it.
    Rejected { retry_after: Option<Duration> },
    /// The login failed for a cause other than the secret, such as an outage.
    Unavailable { retry_after: Option<Duration> },
    /// Our own store failed, or the lease was lost. The secret may have been sent.
    Interrupted,
    /// The login turned out to be unneeded or misguided, and sent no secret.
    Withdrawn,
}

/// What the replay of the request that caused an unproven login has shown.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ReplayVerdict {
    Accepted,
    Refused,
    /// The replay met an outage.
    Outage,
    /// There was no replay, or its response showed nothing.
    Unknown,
}

/// What a replay's verdict did to the account.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Judgement {
    /// The replay got through, so the secret is good.
    Confirmed,
    /// The replay was refused, and the secret may be wrong. Logins are paused.
    Paused,
    /// The replay was refused, but the request is the likelier cause. There is no pause.
    Excused,
    /// Nothing was learnt, or no login was waiting for this verdict.
    Inconclusive,
}

impl LoginOutcome {
    /// True if the login has given the jar a session, or may have.
    pub(crate) fn gave_session(self) -> bool {
        matches!(self, Self::Proven | Self::Resumed | Self::Unproven)
    }
}

impl Gate {
    /// Decides whether `login` may start. `busy` is what the caller was last told, if it has waited.
    pub(crate) fn ask(
        &mut self,
        login: &GateLogin,
        busy: Option<GateBusy>,
        context: GateContext,
    ) -> Result<LoginAdmission, GateBusy> {
        self.wait_for_holder(busy, context)?;
        if let Some(denial) = self.denial(login, context) {
            return Ok(denial);
        }
        self.phase = Phase::LoggingIn { login: login.clone(), renewed: context.now };
        let previous_login = self.last.as_ref().map_or(Timestamp::EARLIEST, |last| last.time);
        Ok(LoginAdmission::Granted { previous_login })
    }

    /// Decides whether a request may carry the secret outside a login, as Basic and Digest need.
    ///
    /// Only a secret that has worked may go, and not while a login is finding out if it still does.
    pub(crate) fn allows_secret(
        &mut self,
        secret: SecretTag,
        busy: Option<GateBusy>,
        context: GateContext,
    ) -> Result<bool, GateBusy> {
        self.wait_for_holder(busy, context)?;
        Ok(self.pauses.is_proven(secret))
    }

    /// Records a sign of life from the login `id`, if it still holds the gate.
    pub(crate) fn renew_lease(&mut self, id: LoginId, now: Timestamp) -> LeaseRenewal {
        match &mut self.phase {
            Phase::LoggingIn { login, renewed } if login.id == id => {
                *renewed = now;
                LeaseRenewal::Renewed
            }
            _ => LeaseRenewal::Lost,
        }
    }

    /// Records how a login ended. `error` says why it failed, if it did.
    pub(crate) fn finish(
        &mut self,
        id: LoginId,
        outcome: LoginOutcome,
        error: Option<&str>,
        context: GateContext,
    ) {
        let Some(login) = self.take(id) else { return };
        let failure = LoginResult::Failed(error.unwrap_or_default().into());
        let result = match outcome {
            LoginOutcome::Withdrawn => return,
            LoginOutcome::Proven => {
                self.pauses.prove(login.secret);
                LoginResult::Confirmed
            }
            LoginOutcome::Resumed => LoginResult::Confirmed,
            LoginOutcome::Unproven => {
                self.await_replay(login.clone(), context.now);
                LoginResult::Unconfirmed
            }
            LoginOutcome::Rejected { retry_after } => {
                self.reject(login.secret, context);
                self.pauses.note_retry_after(retry_after, context);
                failure
            }
            LoginOutcome::Unavailable { retry_after } => {
                self.pauses.note_outage(login.secret, context);
                self.pauses.note_retry_after(retry_after, context);
                failure
            }
            LoginOutcome::Interrupted => {
                self.pauses.doubt(login.secret, context);
                failure
            }
        };
        // The origin has refused the password, so no request carries it until a login has worked.
        if let LoginCause::Refusal { had_password: true, .. } = login.cause
            && !outcome.gave_session()
        {
            self.pauses.withdraw_proof(login.secret);
        }
        if let LoginCause::Refusal { was_short: true, .. } = login.cause
            && outcome.gave_session()
        {
            self.count_short_session(context);
        }
        self.note_result(&login, result, context.now);
    }

    /// Records what the replay showed of an unproven login. Only that login's own request may call
    /// this: any other could be riding on a session from before the password changed.
    pub(crate) fn judge(
        &mut self,
        id: LoginId,
        verdict: ReplayVerdict,
        context: GateContext,
    ) -> Judgement {
        let Some(login) = self.take(id) else { return Judgement::Inconclusive };
        let LoginCause::Refusal { request, .. } = login.cause else {
            return Judgement::Inconclusive;
        };
        match verdict {
            ReplayVerdict::Accepted => {
                self.pauses.prove(login.secret);
                self.replays.note_cured(request);
                self.note_result(&login, LoginResult::Confirmed, context.now);
                Judgement::Confirmed
            }
            ReplayVerdict::Refused => self.judge_refusal(&login, request, context),
            ReplayVerdict::Outage => {
                self.pauses.doubt_in_outage(login.secret, context);
                // A long outage must not fill the list, since each overflow counts as a doubt.
                if self.unjudged.len() < MAX_UNJUDGED / 2 {
                    self.unjudged.push(login);
                }
                Judgement::Inconclusive
            }
            ReplayVerdict::Unknown => {
                self.pauses.doubt(login.secret, context);
                // The client's next try of the same request can still prove the login.
                self.keep_unjudged(login, context);
                Judgement::Inconclusive
            }
        }
    }

    /// Lets other logins go on while the replay of the login `id` is slow, if its secret has worked
    /// before. Its verdict still counts when it comes.
    pub(crate) fn note_slow_replay(&mut self, id: LoginId, context: GateContext) {
        if let Phase::AwaitingReplay { login, .. } = &self.phase
            && login.id == id
            && self.pauses.is_proven(login.secret)
        {
            let login = login.clone();
            self.phase = Phase::Idle;
            self.keep_unjudged(login, context);
        }
    }

    /// Returns how many logins in a row have failed, or have stayed unproven.
    pub(crate) fn failures(&self) -> u32 {
        self.pauses.count() + u32::from(matches!(self.phase, Phase::AwaitingReplay { .. }))
    }

    /// Returns the end of the pause that would stop a login with `secret` now, if there is one.
    pub(crate) fn paused_until(
        &self,
        secret: SecretTag,
        context: GateContext,
    ) -> Option<Timestamp> {
        self.pauses.clone().pass(secret, context).err()
    }

    /// Succeeds if no login holds the gate. A holder that has fallen silent is removed.
    pub(crate) fn wait_for_holder(
        &mut self,
        earlier: Option<GateBusy>,
        context: GateContext,
    ) -> Result<(), GateBusy> {
        let (login, last_sign_of_life) = match &self.phase {
            Phase::Idle => return Ok(()),
            Phase::LoggingIn { login, renewed } => (login.clone(), *renewed),
            Phase::AwaitingReplay { login, since } => (login.clone(), *since),
        };
        // The silence is measured from when the caller first saw this very sign of life.
        let busy = match earlier {
            Some(busy)
                if busy.holder == login.id && busy.last_sign_of_life == last_sign_of_life =>
            {
                busy
            }
            _ => GateBusy { holder: login.id, last_sign_of_life, first_seen: context.now },
        };
        let is_silent = context.now >= busy.first_seen + LEASE
            || context.now >= last_sign_of_life + MAX_CLOCK_SKEW;
        if !is_silent {
            return Err(busy);
        }
        // The holder has died, and may have sent the secret before that.
        self.pauses.doubt(login.secret, context);
        self.phase = Phase::Idle;
        self.keep_unjudged(login, context);
        Ok(())
    }

    /// Returns why `login` may not start, or `None` if it may. A login that may start can use up an
    /// early try.
    fn denial(&mut self, login: &GateLogin, context: GateContext) -> Option<LoginAdmission> {
        let LoginCause::Refusal { request, is_confirmed, was_short, .. } = login.cause else {
            return None;
        };
        // A login that is denied for another reason must not use up an early try.
        let mut pauses = self.pauses.clone();
        if let Err(until) = pauses.pass(login.secret, context) {
            return Some(LoginAdmission::Denied { reason: LoginReason::Paused, until });
        }
        if !is_confirmed
            && let Some(until) = self.replays.cooldown_until(request, login.secret)
            && context.now < until
        {
            return Some(LoginAdmission::Denied { reason: LoginReason::RefusedAnyway, until });
        }
        let next_renewal = self.next_short_renewal(context);
        if was_short && context.now < next_renewal {
            return Some(LoginAdmission::Denied {
                reason: LoginReason::TooOften,
                until: next_renewal,
            });
        }
        // Each login may throw a person out of a device that allows one session.
        if let Some(last) = &self.last
            && !matches!(last.result, LoginResult::Failed(_))
            && !context.min_interval.is_zero()
            && context.now < last.time + context.min_interval
        {
            let until = last.time + context.min_interval;
            return Some(LoginAdmission::Denied { reason: LoginReason::TooOften, until });
        }
        self.pauses = pauses;
        None
    }

    /// Charges one renewal to the rate limit on short sessions.
    fn count_short_session(&mut self, context: GateContext) {
        let paid_at = Timestamp::from_unix_millis(self.renewals_paid_at_ms).max(context.now);
        self.renewals_paid_at_ms = (paid_at + context.backoff).unix_millis();
    }

    /// Returns the earliest time at which another short session may be renewed.
    fn next_short_renewal(&self, context: GateContext) -> Timestamp {
        let burst = context.backoff.saturating_mul(RENEWAL_BURST - 1);
        Timestamp::from_unix_millis(self.renewals_paid_at_ms) - burst
    }

    /// Decides whether to pause the account after a replay was refused.
    ///
    /// A request that is refused after a login may have met a wrong password, or may be forbidden
    /// whatever the session. Requests of the second kind must not stop the logins that others need.
    fn judge_refusal(
        &mut self,
        login: &GateLogin,
        request: RefusedRequest,
        context: GateContext,
    ) -> Judgement {
        let is_proven = self.pauses.is_proven(login.secret);
        match self.replays.blame(request, login.secret, is_proven) {
            Blame::Secret => self.reject(login.secret, context),
            Blame::Either => self.pauses.doubt(login.secret, context),
            Blame::Request => {
                self.replays.start_cooldown(request, login.secret, context);
                return Judgement::Excused;
            }
        }
        // A doubt leaves a proven secret proven, unless it was one doubt too many.
        if self.pauses.is_proven(login.secret) {
            self.replays.start_cooldown(request, login.secret, context);
            return Judgement::Excused;
        }
        let failure = LoginResult::Failed(LoginReason::DidNotHelp.sentence().into());
        self.note_result(login, failure, context.now);
        Judgement::Paused
    }

    /// Records that the origin has refused `secret`.
    fn reject(&mut self, secret: SecretTag, context: GateContext) {
        self.pauses.reject(secret, context);
        // An earlier login may have worked, but that says nothing of the secret now.
        self.unjudged.retain(|earlier| earlier.secret != secret);
    }

    /// Keeps an unproven login until its replay gives a verdict.
    fn await_replay(&mut self, login: GateLogin, now: Timestamp) {
        match (login.cause, &self.phase) {
            // A person's login has no request to replay, so it stays unproven and changes nothing.
            (LoginCause::Person, _) => {}
            (_, Phase::Idle) => self.phase = Phase::AwaitingReplay { login, since: now },
            // The login had lost its lease, and another holds the gate by now.
            _ => self.unjudged.push(login),
        }
    }

    /// Keeps `login` for a late verdict. One that drops out of the list counts as never proven.
    fn keep_unjudged(&mut self, login: GateLogin, context: GateContext) {
        self.unjudged.push(login);
        if self.unjudged.len() > MAX_UNJUDGED {
            let oldest = self.unjudged.remove(0);
            self.pauses.doubt(oldest.secret, context);
        }
    }

    /// Removes the login with this id from the gate, wherever it is.
    fn take(&mut self, id: LoginId) -> Option<GateLogin> {
        if let Phase::LoggingIn { login, .. } | Phase::AwaitingReplay { login, .. } = &self.phase
            && login.id == id
        {
            let login = login.clone();
            self.phase = Phase::Idle;
            return Some(login);
        }
        let index = self.unjudged.iter().position(|login| login.id == id)?;
        Some(self.unjudged.remove(index))
    }

    fn note_result(&mut self, login: &GateLogin, result: LoginResult, now: Timestamp) {
        self.last = Some(LastLogin { time: now, jar: login.jar.clone(), result });
    }
}
