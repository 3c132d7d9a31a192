//! A model of a site with one account, and the scenario that a seed picks for it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::scheduler::Scheduler;
use crate::rules::Replay;

/// What happens in one run. Times are milliseconds from its start.
#[derive(Debug)]
pub(super) struct Scenario {
    pub length: u64,
    pub jars: usize,
    /// How far ahead the clock of each replica is.
    pub skews: Vec<u64>,
    pub scheme: LoginScheme,
    pub replay: Replay,
    /// True if a wrong password gets a 200, so that the login's own response shows nothing.
    pub hides_rejection: bool,
    pub password_changes_at: Option<u64>,
    pub outage: Option<Range<u64>>,
    /// When every session ends.
    pub expiries: Vec<u64>,
    /// When which replica is killed. It starts again at once.
    pub crashes: Vec<(u64, usize)>,
    /// True if the store sometimes fails to record a login's end.
    pub has_flaky_store: bool,
    /// True if some requests take many seconds, and some clients give up.
    pub has_slow_requests: bool,
}

/// How the rule logs in, and what it has to confirm a refusal by.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum LoginScheme {
    FormWithCheck,
    StepWithoutCheck,
    Basic,
}

/// What a client asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum ClientCall {
    /// A GET of one of several pages.
    Read(u32),
    /// A POST that needs the login.
    Write,
    /// A POST that a guest may send too. Its response then leads to the login.
    Order,
    /// A GET that gets a 403 with any session.
    Forbidden,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum SimulatedResponse {
    Ok,
    Refused,
    /// The order has been placed, and the guest is sent to log in and see it.
    OrderedAsGuest,
    Forbidden,
    Unavailable,
}

/// What a request carries.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Credential {
    None,
    Session(u32),
    Password,
}

#[derive(Default)]
pub(super) struct SimulatedOrigin {
    /// When each session began.
    sessions: Vec<u64>,
    /// How often each write has taken effect, by the number of its request.
    pub effects: BTreeMap<usize, u32>,
    /// When each wrong password of a login came, with the number of the request that caused it.
    pub wrong_logins: Vec<(u64, usize)>,
}

impl Scenario {
    pub(super) fn pick(random: &Scheduler) -> Self {
        let length = [3_000, 60_000, 7_200_000][random.pick(0..3) as usize];
        let replicas = random.pick(1..4);
        let max_skew = [1, 1, 2_000, 120_000][random.pick(0..4) as usize];
        let outage_at = random.pick(0..length);
        let schemes =
            [LoginScheme::FormWithCheck, LoginScheme::StepWithoutCheck, LoginScheme::Basic];
        let crashes = if random.one_in(4) { random.pick(1..6) } else { 0 };
        Self {
            length,
            jars: random.pick(1..5) as usize,
            skews: (0..replicas).map(|_| random.pick(0..max_skew)).collect(),
            scheme: schemes[random.pick(0..3) as usize],
            replay: if random.one_in(4) { Replay::Idempotent } else { Replay::Refused },
            hides_rejection: random.one_in(2),
            password_changes_at: random
                .one_in(3)
                .then(|| random.pick(0..2) * random.pick(0..length / 2)),
            outage: random.one_in(5).then(|| outage_at..outage_at + length / 4),
            expiries: (0..random.pick(0..4)).map(|_| random.pick(0..length)).collect(),
            crashes: (0..crashes)
                .map(|_| (random.pick(0..length), random.pick(0..replicas) as usize))
                .collect(),
            has_flaky_store: random.one_in(6),
            has_slow_requests: random.one_in(3),
        }
    }

    /// True if the password stays good, and the origin, the store and the replicas stay up.
    pub(super) fn is_healthy(&self) -> bool {
        self.password_changes_at.is_none()
            && self.outage.is_none()
            && self.crashes.is_empty()
            && !self.has_flaky_store
    }

    fn is_password_good(&self, now: u64) -> bool {
        self.password_changes_at.is_none_or(|change| now < change)
    }

    fn is_down(&self, now: u64) -> bool {
        self.outage.as_ref().is_some_and(|outage| outage.contains(&now))
    }
}

impl SimulatedOrigin {
    /// Returns the response to `call`, and counts its effect. `request` is the number of the
    /// client's request.
    pub(super) fn respond(
        &mut self,
        request: usize,
        call: ClientCall,
        credential: Credential,
        scenario: &Scenario,
        now: u64,
    ) -> SimulatedResponse {
        if scenario.is_down(now) {
            return SimulatedResponse::Unavailable;
        }
        let is_logged_in = match credential {
            Credential::None => false,
            Credential::Password => scenario.is_password_good(now),
            Credential::Session(number) => {
                let began = self.sessions[number as usize];
                !scenario.expiries.iter().any(|expiry| (began..=now).contains(expiry))
            }
        };
        let response = match (call, is_logged_in) {
            (ClientCall::Order, false) if scenario.scheme == LoginScheme::FormWithCheck => {
                SimulatedResponse::OrderedAsGuest
            }
            (_, false) => SimulatedResponse::Refused,
            (ClientCall::Forbidden, true) => SimulatedResponse::Forbidden,
            (_, true) => SimulatedResponse::Ok,
        };
        if matches!(call, ClientCall::Write | ClientCall::Order)
            && response != SimulatedResponse::Refused
        {
            *self.effects.entry(request).or_default() += 1;
        }
        response
    }

    /// Returns the new session, or the response that takes its place.
    pub(super) fn log_in(
        &mut self,
        request: usize,
        scenario: &Scenario,
        now: u64,
    ) -> Result<u32, SimulatedResponse> {
        if scenario.is_down(now) {
            return Err(SimulatedResponse::Unavailable);
        }
        if !scenario.is_password_good(now) {
            self.wrong_logins.push((now, request));
            return Err(SimulatedResponse::Refused);
        }
        self.sessions.push(now);
        Ok(self.sessions.len() as u32 - 1)
    }
}
