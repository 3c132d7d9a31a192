//! The pause after a failed login: how it grows, and who may pass it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::cookie::Timestamp;
use crate::store::millis;

/// Each pause after a refused secret is this many times as long as the one before.
const GROWTH: u32 = 4;
const MAX_PAUSE: Duration = Duration::from_hours(1);
/// The longest Retry-After that is heeded in full.
pub(crate) const MAX_RETRY_AFTER: Duration = Duration::from_hours(24);
/// How many logins in a row may stay unproven before one counts as refused.
const MAX_DOUBTS: u32 = 2;
/// How many early tries an hour there may be, for each of their two causes.
const MAX_EARLY_TRIES: usize = 3;
const EARLY_TRY_PERIOD: Duration = Duration::from_hours(1);
/// How many secrets are remembered as proven, and how many as failed.
const MAX_SECRETS: usize = 16;

/// One byte of a digest of an account's secrets. It nearly always tells when they have changed, and
/// is too short for a reader of the store to test a guess against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SecretTag(pub u8);

/// What the gate needs to know of the process that talks to it.
#[derive(Clone, Copy)]
pub(crate) struct GateContext {
    pub now: Timestamp,
    /// The rule's first pause after a failed login.
    pub backoff: Duration,
    /// The rule's shortest time from one good login to the next.
    pub min_interval: Duration,
    /// When `serve` started or last got SIGHUP. Other commands earn no early try, and give `None`.
    pub started: Option<Timestamp>,
}

/// What is known of an account's secrets, and the pauses that follow from it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Pauses {
    /// How many times a secret has been refused since the last proof.
    rejections: u32,
    /// How many logins have stayed unproven since the last proof.
    doubts: u32,
    /// The pause for a refused secret. It does not hold back a secret in `proven`.
    after_rejection: Option<Pause>,
    /// The pause for any other failure. It never grows.
    after_outage: Option<Pause>,
    /// The pause that the origin asked for. There is no early try in it.
    asked_for: Option<Pause>,
    /// The secrets whose last login worked. There are several while replicas get a new password.
    proven: Vec<SecretTag>,
    /// The secrets whose logins have failed since the last proof.
    failed: Vec<SecretTag>,
    early_tries: Vec<EarlyTry>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Pause {
    /// When the pause began, or when its last early try did.
    #[serde(with = "millis")]
    since: Timestamp,
    #[serde(with = "millis")]
    until: Timestamp,
}

/// A login that was let through a pause.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct EarlyTry {
    #[serde(with = "millis")]
    time: Timestamp,
    cause: EarlyTryCause,
}

/// Why an operator may have mended what made a login fail.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum EarlyTryCause {
    Restart,
    NewSecret,
}

impl Pauses {
    /// Returns the state of an account whose `secret` was refused `rejections` times, most recently
    /// at `since`, and that is paused `until`.
    pub(super) fn rejected(
        secret: SecretTag,
        rejections: u32,
        since: Timestamp,
        until: Timestamp,
    ) -> Self {
        let after_rejection = Some(Pause { since, until });
        Self { rejections, after_rejection, failed: vec![secret], ..Self::default() }
    }

    /// Lets a login with `secret` pass, which may use up an early try. The error is the pause's end.
    pub(super) fn pass(
        &mut self,
        secret: SecretTag,
        context: GateContext,
    ) -> Result<(), Timestamp> {
        let now = context.now;
        if let Some(pause) = self.asked_for
            && pause.holds_at(now)
        {
            return Err(pause.until);
        }
        let Some(pause) = self.pause_in_force(secret, now) else { return Ok(()) };
        let Some(cause) = self.early_try_cause(secret, pause, context) else {
            return Err(pause.until);
        };
        self.early_tries.retain(|earlier| now < earlier.time + EARLY_TRY_PERIOD);
        let recent_tries = self.early_tries.iter().filter(|earlier| earlier.cause == cause).count();
        if recent_tries >= MAX_EARLY_TRIES {
            return Err(pause.until);
        }

        self.early_tries.push(EarlyTry { time: now, cause });
        // The same start must not earn a second early try.
        if let Some(pause) = &mut self.after_rejection {
            pause.since = now;
        }
        if let Some(pause) = &mut self.after_outage {
            pause.since = now;
        }
        Ok(())
    }

    /// Returns the longest of our own pauses that holds `secret` back at `now`.
    fn pause_in_force(&self, secret: SecretTag, now: Timestamp) -> Option<Pause> {
        let after_rejection = if self.is_proven(secret) { None } else { self.after_rejection };
        let pauses = [after_rejection, self.after_outage].into_iter().flatten();
        pauses.filter(|pause| pause.holds_at(now)).max_by_key(|pause| pause.until)
    }

    /// Returns why a login with `secret` may work in spite of `pause`, if anything has changed.
    fn early_try_cause(
        &self,
        secret: SecretTag,
        pause: Pause,
        context: GateContext,
    ) -> Option<EarlyTryCause> {
        if !self.failed.contains(&secret) && !self.is_proven(secret) {
            Some(EarlyTryCause::NewSecret)
        } else if context.started.is_some_and(|started| started > pause.since) {
            Some(EarlyTryCause::Restart)
        } else {
            None
        }
    }

    /// True if the last login with `secret` worked.
    pub(super) fn is_proven(&self, secret: SecretTag) -> bool {
        self.proven.contains(&secret)
    }

    /// Returns how many logins in a row have failed, or have stayed unproven.
    pub(super) fn count(&self) -> u32 {
        self.rejections.saturating_add(self.doubts)
    }

    /// Records that a login with `secret` has worked.
    pub(super) fn prove(&mut self, secret: SecretTag) {
        self.doubts = 0;
        self.after_outage = None;
        self.asked_for = None;
        // If the secret was proven already, then the pause is for another one, which a replica or a
        // rule still has. Ending it would let that one be tried after each of our logins.
        if !self.is_proven(secret) {
            self.rejections = 0;
            self.after_rejection = None;
            self.failed.clear();
            remember(&mut self.proven, secret);
        }
    }

    /// Records that the origin has refused `secret`, and starts a longer pause than the last.
    pub(super) fn reject(&mut self, secret: SecretTag, context: GateContext) {
        let length = grown_pause(context.backoff, self.rejections);
        self.after_rejection = Some(Pause::starting(context.now, length));
        self.rejections = self.rejections.saturating_add(1);
        self.withdraw_proof(secret);
    }

    /// Records that `secret` may no longer work.
    pub(super) fn withdraw_proof(&mut self, secret: SecretTag) {
        self.proven.retain(|proven| *proven != secret);
        remember(&mut self.failed, secret);
    }

    /// Records a login that may have sent `secret`, and of which we never learnt whether it worked.
    pub(super) fn doubt(&mut self, secret: SecretTag, context: GateContext) {
        let is_failing = self.rejections > 0 && !self.is_proven(secret);
        if is_failing || self.doubts >= MAX_DOUBTS {
            self.reject(secret, context);
        } else {
            self.doubts += 1;
        }
    }

    /// Records a login whose result an outage kept us from learning. A wrong password would most
    /// likely have been refused in spite of the outage, so the pause does not grow.
    pub(super) fn doubt_in_outage(&mut self, secret: SecretTag, context: GateContext) {
        if self.rejections == 0 && self.doubts >= MAX_DOUBTS {
            self.note_outage(secret, context);
        } else {
            self.doubt(secret, context);
        }
    }

    /// Records a login that failed without the origin refusing `secret`.
    pub(super) fn note_outage(&mut self, secret: SecretTag, context: GateContext) {
        self.after_outage = Some(Pause::starting(context.now, context.backoff));
        remember(&mut self.failed, secret);
    }

    /// Records the Retry-After of a failed login's last response, if it had one.
    pub(super) fn note_retry_after(&mut self, retry_after: Option<Duration>, context: GateContext) {
        if let Some(length) = retry_after {
            self.asked_for = Some(Pause::starting(context.now, length.min(MAX_RETRY_AFTER)));
        }
    }
}

impl Pause {
    fn starting(now: Timestamp, length: Duration) -> Self {
        Self { since: now, until: now + length }
    }

    fn holds_at(self, now: Timestamp) -> bool {
        // A pause that begins days from now was written with a clock that has since been corrected.
        now < self.until && self.since < now + MAX_RETRY_AFTER
    }
}

/// Returns the length of the pause that follows `earlier` others.
pub(super) fn grown_pause(backoff: Duration, earlier: u32) -> Duration {
    backoff.saturating_mul(GROWTH.saturating_pow(earlier)).min(MAX_PAUSE.max(backoff))
}

/// Puts `secret` first in `secrets`. The oldest may drop out.
fn remember(secrets: &mut Vec<SecretTag>, secret: SecretTag) {
    secrets.retain(|known| *known != secret);
    secrets.insert(0, secret);
    secrets.truncate(MAX_SECRETS);
}
