//! A model of `driver.rs`. It runs the real `RefusedExchange`, `Gate` and `conclude` for one request, with
//! made-up I/O between them.

use std::cell::RefCell;
use std::sync::LazyLock;
use std::time::Duration;

use super::origin::{
    ClientCall, Credential, LoginScheme, Scenario, SimulatedOrigin, SimulatedResponse,
};
use super::scheduler::Scheduler;
use crate::agent::account::{
    Gate, GateBusy, GateContext, GateLogin, Judgement, LeaseRenewal, LoginAdmission, LoginCause,
    LoginOutcome, RefusedRequest, SHORT_SESSION, SLOW_REPLAY, SecretTag,
};
use crate::agent::attempt::Availability;
use crate::agent::login::evidence::tests::evidence_of;
use crate::agent::login::evidence::{RefusalEvidence, Sign, Standing};
use crate::agent::login::exchange::{
    ClientDelivery, JarChange, MethodKind, Readiness, Reassessment, RefusedExchange, RenewalEffect,
    RenewalEvent, ReplayResult, Situation, SuspectSummary,
};
use crate::agent::login::outcome::{Observations, SecretFate, StepsEnd, conclude};
use crate::cookie::Timestamp;
use crate::observe::LoginReason;
use crate::store::{LoginId, SessionRecord, SessionState};

pub(super) const BACKOFF: Duration = Duration::from_secs(10);
const SECRET: SecretTag = SecretTag(1);
const POLL: u64 = 250;

/// What the real `weigh` makes of a refused order, and of one that a guest has placed.
static REDIRECTS: LazyLock<[RefusalEvidence; 2]> = LazyLock::new(|| {
    ["/orders", "/orders/17"].map(|next| {
        let response = format!("302\nLocation: /login?next={next}");
        evidence_of("/orders", &response, "302\nLocation: /login?next=/home")
    })
});

/// All that the replicas share, and what the invariants are checked on.
pub(super) struct World {
    pub scenario: Scenario,
    pub scheduler: Scheduler,
    pub state: RefCell<SharedState>,
}

#[derive(Default)]
pub(super) struct SharedState {
    pub origin: SimulatedOrigin,
    pub gate: Gate,
    pub jars: Vec<SimulatedJar>,
    /// By replica and jar, the request that has the turn.
    pub turns: Vec<Vec<Option<SimulatedRequest>>>,
    /// What became of each request that was answered, and when.
    pub deliveries: Vec<DeliveryRecord>,
    /// The requests that were refused after their login, and that the gate took for forbidden,
    /// each with its first refusal.
    pub excused: Vec<(SimulatedRequest, SimulatedResponse)>,
    /// How many replays were so slow that other logins did not wait for their verdict.
    pub slow_replays: usize,
    /// True if a session has expired between its login and the check after it. Nothing can tell
    /// that from a wrong password.
    pub has_lost_new_session: bool,
    /// Each broken invariant that a request has noticed on its way.
    pub faults: Vec<String>,
}

/// How one request ended, and when.
pub(super) struct DeliveryRecord {
    pub request: SimulatedRequest,
    pub delivery: ClientDelivery,
    pub response: SimulatedResponse,
    pub time: u64,
}

/// On whose behalf a request is sent. A login holds the gate, and so need not ask it.
#[derive(Clone, Copy, PartialEq)]
enum Sender {
    Client,
    Login,
}

#[derive(Clone, Default)]
pub(super) struct SimulatedJar {
    pub cookie: Option<u32>,
    pub record: SessionRecord,
    /// How many logins have sent the password for this jar.
    pub logins: u32,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct SimulatedRequest {
    pub number: usize,
    pub replica: usize,
    pub jar: usize,
    pub call: ClientCall,
    pub arrives_at: u64,
    pub client_leaves_at: u64,
}

/// One request on its way through a replica.
pub(super) struct Run<'a> {
    world: &'a World,
    request: SimulatedRequest,
    /// The credential that the latest attempt carried.
    carried_credential: Credential,
    /// The jar's record when the latest attempt was sent.
    carried_record: SessionRecord,
    /// The response to the latest attempt.
    response: SimulatedResponse,
    /// True if our login's password was right.
    has_logged_in: bool,
    /// True once the request is being replayed to prove its login.
    is_proving: bool,
}

impl World {
    /// True if the replica of `request` has been killed since the request arrived.
    pub(super) fn has_killed(&self, request: SimulatedRequest) -> bool {
        let lifetime = request.arrives_at + 1..=self.scheduler.now();
        let mut crashes = self.scenario.crashes.iter();
        crashes.any(|(time, replica)| *replica == request.replica && lifetime.contains(time))
    }
}

impl<'a> Run<'a> {
    pub(super) async fn start(world: &'a World, request: SimulatedRequest) {
        world.scheduler.sleep(request.arrives_at).await;
        let mut run = Self {
            world,
            request,
            carried_credential: Credential::None,
            carried_record: SessionRecord::default(),
            response: SimulatedResponse::Ok,
            has_logged_in: false,
            is_proving: false,
        };
        let delivery = match run.send().await {
            ReplayResult::Suspected(suspect) => run.renew(suspect).await,
            _ => ClientDelivery::Plain,
        };
        run.give_up_turn();
        let time = world.scheduler.now();
        let record = DeliveryRecord { request, delivery, response: run.response, time };
        world.state.borrow_mut().deliveries.push(record);
    }

    async fn renew(&mut self, suspect: SuspectSummary) -> ClientDelivery {
        let scenario = &self.world.scenario;
        let is_write = matches!(self.request.call, ClientCall::Write | ClientCall::Order);
        let situation = Situation {
            method: if is_write { MethodKind::Write } else { MethodKind::Safe },
            replay: scenario.replay,
            has_account: true,
            has_check: scenario.scheme != LoginScheme::StepWithoutCheck,
            has_token_pages: false,
            is_other_origin: false,
            earlier: Default::default(),
        };
        let id = self.login_id();
        let first_response = self.response;
        let mut exchange = RefusedExchange::new(situation, suspect);
        loop {
            let event = match exchange.next_effect().unwrap() {
                RenewalEffect::TakeTurn => {
                    self.take_turn().await;
                    RenewalEvent::Turn(self.reassess().await)
                }
                RenewalEffect::Check => {
                    RenewalEvent::Checked(self.check(Sender::Client).await, self.reassess().await)
                }
                RenewalEffect::FetchTokens => RenewalEvent::TokensFetched(JarChange::None),
                RenewalEffect::AskGate { is_confirmed } => {
                    let admission = self.ask_gate(is_confirmed).await;
                    RenewalEvent::Admitted(admission, self.session_change())
                }
                RenewalEffect::LogIn => RenewalEvent::LoginEnded(self.log_in().await),
                RenewalEffect::Prepare => RenewalEvent::Prepared(Readiness {
                    evidence: self.evidence(),
                    is_own_login: false,
                    is_body_kept: true,
                    is_client_waiting: self.is_client_waiting(),
                }),
                RenewalEffect::Replay { proves_login } => {
                    self.is_proving = proves_login;
                    self.expect(
                        !is_write || self.is_client_waiting(),
                        "a write outlived its client",
                    );
                    self.give_up_turn();
                    RenewalEvent::Replayed(self.send().await)
                }
                RenewalEffect::Judge(verdict) => {
                    let judged = self.write_gate(|gate, context| gate.judge(id, verdict, context));
                    let judgement = judged.await.unwrap_or(Judgement::Inconclusive);
                    if judgement == Judgement::Excused {
                        self.world.state.borrow_mut().excused.push((self.request, first_response));
                    }
                    RenewalEvent::Judged(judgement)
                }
                RenewalEffect::Withdraw => {
                    self.finish(LoginOutcome::Withdrawn).await;
                    continue;
                }
                RenewalEffect::Report(reason) => {
                    let is_true = reason != LoginReason::LoggedIn || self.has_logged_in;
                    self.expect(is_true, "a wrong password was reported as logged in");
                    continue;
                }
                RenewalEffect::Deliver(delivery) => return delivery,
            };
            exchange.handle(event);
        }
    }

    /// Sends the client's request, and stores the cookie of its response.
    async fn send(&mut self) -> ReplayResult {
        let credential = self.credential(Sender::Client).await;
        self.carried_credential = credential;
        self.carried_record = self.jar().record;
        self.response = self.round_trip(self.request.call, credential).await;
        self.maybe_stall().await;

        // The site deletes a dead session's cookie, and sets a live one's again.
        let is_refusal =
            matches!(self.response, SimulatedResponse::Refused | SimulatedResponse::OrderedAsGuest);
        let SimulatedJar { cookie, record, .. } = self.jar();
        if let Credential::Session(sent) = credential
            && !record.supersedes(&self.carried_record, is_refusal)
            && self.response != SimulatedResponse::Unavailable
        {
            let is_older = record.login().is_some() && cookie.is_some_and(|newer| newer > sent);
            self.expect(!is_older, "a response to an old session changed the new one's cookie");
            self.edit_jar(|jar| jar.cookie = (!is_refusal).then_some(sent));
        }

        let sign = match (self.response, self.world.scenario.scheme) {
            (SimulatedResponse::Ok, _) => return ReplayResult::Accepted,
            (SimulatedResponse::Unavailable, _) => return ReplayResult::Outage,
            (_, LoginScheme::StepWithoutCheck) => Sign::Declared,
            (SimulatedResponse::Forbidden, _) => Sign::Forbidden,
            (_, LoginScheme::FormWithCheck) => Sign::Appearance,
            (_, LoginScheme::Basic) if credential == Credential::None => Sign::Unauthorized,
            (_, LoginScheme::Basic) => Sign::PasswordRefused { is_stale: false },
        };
        ReplayResult::Suspected(SuspectSummary {
            sign,
            evidence: self.evidence(),
            obstacle: None,
            was_anonymous: credential == Credential::None,
            has_new_token: false,
        })
    }

    async fn check(&self, sender: Sender) -> Standing {
        let credential = self.credential(sender).await;
        let response = self.round_trip(ClientCall::Read(0), credential).await;
        // A login's slow requests are in `log_in`, where its lease is renewed.
        if sender == Sender::Client {
            self.maybe_stall().await;
        }
        // A site that has outages also throttles a check now and then.
        if self.world.scenario.outage.is_some() && self.world.scheduler.one_in(3) {
            return Standing::Unknown;
        }
        match response {
            SimulatedResponse::Ok => Standing::Alive,
            SimulatedResponse::Unavailable => Standing::Unknown,
            _ => Standing::Ended,
        }
    }

    async fn ask_gate(&self, is_confirmed: bool) -> LoginAdmission {
        let status = if self.response == SimulatedResponse::Forbidden { 403 } else { 401 };
        let digest = match self.request.call {
            ClientCall::Read(page) => page,
            ClientCall::Write => 100,
            ClientCall::Order => 101,
            ClientCall::Forbidden => 102 + u32::from(status),
        };
        let was_short = match self.carried_record.state {
            SessionState::LoggedIn { at: Some(at), .. } => self.context().now < at + SHORT_SESSION,
            _ => false,
        };
        let request = RefusedRequest { digest, status, other_origin: None };
        let cause = LoginCause::Refusal { request, is_confirmed, was_short, had_password: false };
        let login = GateLogin { id: self.login_id(), jar: String::new(), secret: SECRET, cause };
        self.wait_at_gate(|gate, busy, context| gate.ask(&login, busy, context)).await
    }

    async fn log_in(&mut self) -> LoginOutcome {
        let World { scenario, scheduler, state } = self.world;
        let login = self.login_id();
        let state_in_login = SessionState::LoggingIn(login);
        self.edit_jar(|jar| {
            jar.record = SessionRecord { state: state_in_login, ..Default::default() }
        });
        // Some logins take longer than a lease.
        let seconds = if scenario.has_slow_requests { scheduler.pick(0..8) } else { 0 };
        for _ in 0..seconds {
            scheduler.sleep(1000).await;
            let lease = self.write_gate(|gate, context| gate.renew_lease(login, context.now)).await;
            if lease == Some(LeaseRenewal::Lost) {
                self.finish(LoginOutcome::Interrupted).await;
                return LoginOutcome::Interrupted;
            }
        }

        self.delay().await;
        let session =
            state.borrow_mut().origin.log_in(self.request.number, scenario, scheduler.now());
        self.edit_jar(|jar| jar.logins += 1);
        self.delay().await;
        self.has_logged_in = session.is_ok();
        let secret = match (session, scenario.scheme) {
            (Err(SimulatedResponse::Unavailable), _) => SecretFate::Unanswered,
            (Ok(_), LoginScheme::Basic) => SecretFate::Accepted,
            (Err(_), LoginScheme::Basic) => SecretFate::Refused,
            (Err(_), _) if !scenario.hides_rejection => SecretFate::Refused,
            _ => SecretFate::Sent,
        };
        match (session, scenario.scheme) {
            (Ok(_), LoginScheme::Basic) => {
                self.edit_jar(|jar| jar.record.challenge = Some(String::new()))
            }
            (Ok(number), _) => self.edit_jar(|jar| jar.cookie = Some(number)),
            (Err(_), _) => {}
        }

        let has_failed = matches!(secret, SecretFate::Unanswered | SecretFate::Refused);
        let mut standing = None;
        if !has_failed && scenario.scheme == LoginScheme::FormWithCheck {
            standing = Some(self.check(Sender::Login).await);
        }
        if session.is_ok() && standing == Some(Standing::Ended) {
            state.borrow_mut().has_lost_new_session = true;
        }
        let outcome = conclude(Observations {
            steps: if has_failed { StepsEnd::Failed } else { StepsEnd::Completed },
            secret,
            availability: Availability {
                is_outage: secret == SecretFate::Unanswered,
                retry_after: None,
            },
            standing,
            started_from_guess: false,
        });
        let at = Some(self.context().now);
        self.edit_jar(|jar| {
            if outcome.gave_session() {
                jar.record.state = SessionState::LoggedIn { login, at };
            } else if jar.record.state == state_in_login {
                jar.record = SessionRecord::default();
            }
        });
        self.finish(outcome).await;
        outcome
    }

    async fn finish(&self, outcome: LoginOutcome) {
        self.write_gate(|gate, context| gate.finish(self.login_id(), outcome, None, context)).await;
    }

    /// Returns what a request would carry now.
    async fn credential(&self, sender: Sender) -> Credential {
        let jar = self.jar();
        if jar.record.challenge.is_none() {
            return jar.cookie.map_or(Credential::None, Credential::Session);
        }
        let may_send = sender == Sender::Login
            || self.wait_at_gate(|gate, busy, at| gate.allows_secret(SECRET, busy, at)).await;
        let was_rejected = !self.world.state.borrow().origin.wrong_logins.is_empty();
        // A flaky store or a crash may have kept the rejection from the gate.
        let is_known =
            !self.world.scenario.has_flaky_store && self.world.scenario.crashes.is_empty();
        let is_after_rejection = is_known && was_rejected;
        self.expect(!(may_send && is_after_rejection), "Basic went on after its rejection");
        if may_send { Credential::Password } else { Credential::None }
    }

    async fn reassess(&self) -> Reassessment {
        if matches!(self.jar().record.state, SessionState::LoggingIn(_)) {
            self.wait_at_gate(Gate::wait_for_holder).await;
        }
        let has_password_now = self.credential(Sender::Client).await == Credential::Password;
        let change = match self.session_change() {
            JarChange::None if has_password_now && self.carried_credential == Credential::None => {
                JarChange::Tokens
            }
            change => change,
        };
        Reassessment { change, evidence: self.evidence(), is_own_login: false }
    }

    fn session_change(&self) -> JarChange {
        let login = self.jar().record.login();
        let is_new = login.is_some() && login != self.carried_record.login();
        if is_new { JarChange::Session } else { JarChange::None }
    }

    fn evidence(&self) -> RefusalEvidence {
        match (self.response, self.world.scenario.scheme) {
            (SimulatedResponse::Refused, LoginScheme::FormWithCheck) => REDIRECTS[0],
            (SimulatedResponse::OrderedAsGuest, _) => REDIRECTS[1],
            _ => RefusalEvidence::NotRun,
        }
    }

    async fn round_trip(&self, call: ClientCall, credential: Credential) -> SimulatedResponse {
        let World { scenario, scheduler, state } = self.world;
        self.delay().await;
        let number = self.request.number;
        let response =
            state.borrow_mut().origin.respond(number, call, credential, scenario, scheduler.now());
        self.delay().await;
        response
    }

    /// Makes a response late, now and then.
    async fn maybe_stall(&self) {
        let World { scenario, scheduler, .. } = self.world;
        if scenario.has_slow_requests && scheduler.one_in(8) {
            scheduler.sleep(SLOW_REPLAY.as_millis() as u64).await;
            if self.is_proving {
                self.world.state.borrow_mut().slow_replays += 1;
                self.write_gate(|gate, at| gate.note_slow_replay(self.login_id(), at)).await;
            }
            scheduler.sleep(scheduler.pick(0..13_000)).await;
        }
    }

    async fn take_turn(&self) {
        let SimulatedRequest { replica, jar, .. } = self.request;
        loop {
            let holder = self.world.state.borrow().turns[replica][jar];
            if holder.is_none_or(|holder| self.world.has_killed(holder)) {
                self.world.state.borrow_mut().turns[replica][jar] = Some(self.request);
                return;
            }
            self.world.scheduler.sleep(POLL).await;
        }
    }

    fn give_up_turn(&self) {
        let SimulatedRequest { replica, jar, number, .. } = self.request;
        let turn = &mut self.world.state.borrow_mut().turns[replica][jar];
        if turn.is_some_and(|holder| holder.number == number) {
            *turn = None;
        }
    }

    async fn wait_at_gate<T>(
        &self,
        question: impl Fn(&mut Gate, Option<GateBusy>, GateContext) -> Result<T, GateBusy>,
    ) -> T {
        let mut busy = None;
        loop {
            let context = self.context();
            let answer = question(&mut self.world.state.borrow_mut().gate, busy, context);
            match answer {
                Ok(answer) => return answer,
                Err(again) => busy = Some(again),
            }
            self.world.scheduler.sleep(POLL).await;
        }
    }

    /// Applies `event` to the gate. Returns `None` if the store has failed.
    async fn write_gate<T>(&self, event: impl FnOnce(&mut Gate, GateContext) -> T) -> Option<T> {
        self.delay().await;
        if self.world.scenario.has_flaky_store && self.world.scheduler.one_in(3) {
            return None;
        }
        let context = self.context();
        Some(event(&mut self.world.state.borrow_mut().gate, context))
    }

    /// Returns the time as this replica's clock has it, and when the replica last started.
    fn context(&self) -> GateContext {
        let World { scenario, scheduler, .. } = self.world;
        let skew = scenario.skews[self.request.replica];
        let own_crashes = scenario.crashes.iter().filter(|crash| crash.1 == self.request.replica);
        let starts = own_crashes.map(|crash| crash.0).filter(|time| *time <= scheduler.now());
        let [now, started] = [scheduler.now(), starts.max().unwrap_or(0)]
            .map(|time| Timestamp::from_unix_millis((1 << 40) + (time + skew) as i64));
        GateContext { now, backoff: BACKOFF, min_interval: Duration::ZERO, started: Some(started) }
    }

    async fn delay(&self) {
        self.world.scheduler.sleep(self.world.scheduler.pick(1..60)).await;
    }

    fn login_id(&self) -> LoginId {
        LoginId(self.request.number as u64)
    }

    fn is_client_waiting(&self) -> bool {
        self.world.scheduler.now() < self.request.client_leaves_at
    }

    fn jar(&self) -> SimulatedJar {
        self.world.state.borrow().jars[self.request.jar].clone()
    }

    fn edit_jar(&self, change: impl FnOnce(&mut SimulatedJar)) {
        change(&mut self.world.state.borrow_mut().jars[self.request.jar]);
    }

    /// Records `fault` as a broken invariant, unless `holds` is true.
    fn expect(&self, holds: bool, fault: &str) {
        if !holds {
            self.world.state.borrow_mut().faults.push(format!("{fault}: {:?}", self.request));
        }
    }
}
