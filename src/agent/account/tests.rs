//! The gate, stepped through made-up time.

use std::time::Duration;

use super::gate::{Gate, GateLogin, LeaseRenewal, LoginResult};
use super::note::{GateNote, LegacyNote};
use super::pause::{GateContext, SecretTag};
use super::*;
use crate::cookie::Timestamp;
use crate::observe::LoginReason;
use crate::store::LoginId;

const SECRET: SecretTag = SecretTag(1);
const REJECTED: LoginOutcome = LoginOutcome::Rejected { retry_after: None };

/// One process at a gate.
struct Process {
    gate: Gate,
    context: GateContext,
    secret: SecretTag,
    logins: u64,
}

fn refusal(digest: u32, status: u16) -> LoginCause {
    let request = RefusedRequest { digest, status, other_origin: None };
    LoginCause::Refusal { request, is_confirmed: false, was_short: false, had_password: false }
}

impl Process {
    fn new() -> Self {
        let now = Timestamp::from_unix_millis(1 << 40);
        let context = GateContext {
            now,
            backoff: Duration::from_secs(10),
            min_interval: Duration::ZERO,
            started: None,
        };
        Self { gate: Gate::default(), context, secret: SECRET, logins: 0 }
    }

    fn wait(&mut self, seconds: u64) {
        self.context.now = self.context.now + Duration::from_secs(seconds);
    }

    fn login(&mut self, cause: LoginCause) -> GateLogin {
        self.logins += 1;
        GateLogin { id: LoginId(self.logins), jar: "jar".into(), secret: self.secret, cause }
    }

    /// Returns the login's id, or the reason for its denial with the seconds to wait.
    fn ask(&mut self, cause: LoginCause) -> Result<LoginId, (LoginReason, u64)> {
        let login = self.login(cause);
        match self.gate.ask(&login, None, self.context).unwrap() {
            LoginAdmission::Granted { .. } => Ok(login.id),
            LoginAdmission::Denied { reason, until } => {
                Err((reason, until.since(self.context.now).as_secs()))
            }
        }
    }

    fn log_in(&mut self, outcome: LoginOutcome) -> Result<(), (LoginReason, u64)> {
        let id = self.ask(refusal(1, 401))?;
        self.gate.finish(id, outcome, None, self.context);
        Ok(())
    }

    fn replay(&mut self, cause: LoginCause, verdict: ReplayVerdict) -> Judgement {
        let id = self.ask(cause).unwrap();
        self.gate.finish(id, LoginOutcome::Unproven, None, self.context);
        self.gate.judge(id, verdict, self.context)
    }
}

#[test]
fn each_refused_password_makes_the_pause_four_times_as_long_up_to_an_hour() {
    let mut process = Process::new();
    for pause in [10, 40, 160, 640, 2560, 3600, 3600] {
        process.log_in(REJECTED).unwrap();
        assert_eq!(process.log_in(REJECTED), Err((LoginReason::Paused, pause)));
        process.wait(pause);
    }
    process.log_in(LoginOutcome::Proven).unwrap();
    process.log_in(REJECTED).unwrap();
    assert_eq!(process.log_in(REJECTED), Err((LoginReason::Paused, 10)));
}

#[test]
fn the_worst_hour_has_the_number_of_wrong_passwords_that_the_manual_states() {
    // An early try makes the next pause longer, so the worst hour has them all at its end.
    for (restarts, changes, expected) in [(false, false, 6), (true, false, 9), (true, true, 12)] {
        let mut process = Process::new();
        let mut sent = 0;
        for second in 0..3600_u32 {
            if restarts && second > 3500 {
                process.context.started = Some(process.context.now);
            }
            if changes && second > 3550 {
                process.secret = SecretTag(second as u8);
            }
            sent += u32::from(process.log_in(REJECTED).is_ok());
            process.wait(1);
        }
        assert_eq!(sent, expected, "restarts: {restarts}, changes: {changes}");
    }
}

#[test]
fn an_outage_does_not_make_the_pause_grow_and_retry_after_is_heeded() {
    let mut process = Process::new();
    let outage = LoginOutcome::Unavailable { retry_after: None };
    for _ in 0..5 {
        process.log_in(outage).unwrap();
        assert_eq!(process.log_in(outage), Err((LoginReason::Paused, 10)));
        process.wait(10);
    }
    let busy = LoginOutcome::Unavailable { retry_after: Some(Duration::from_secs(90)) };
    process.log_in(busy).unwrap();
    process.wait(1);
    process.context.started = Some(process.context.now);
    assert_eq!(process.log_in(outage), Err((LoginReason::Paused, 89)));
}

#[test]
fn a_start_allows_one_early_try_and_three_an_hour() {
    let mut process = Process::new();
    process.log_in(REJECTED).unwrap();
    for is_allowed in [true, true, true, false] {
        process.wait(1);
        process.context.started = Some(process.context.now);
        assert_eq!(process.log_in(REJECTED).is_ok(), is_allowed);
        assert!(process.log_in(REJECTED).is_err());
    }
    process.secret = SecretTag(2);
    assert_eq!(process.log_in(LoginOutcome::Proven), Ok(()), "a new password has tries of its own");
}

#[test]
fn a_replica_with_the_right_password_neither_waits_nor_ends_anothers_pause() {
    let mut process = Process::new();
    process.log_in(LoginOutcome::Proven).unwrap();
    process.secret = SecretTag(2);
    process.log_in(REJECTED).unwrap();
    process.secret = SECRET;
    assert_eq!(process.log_in(LoginOutcome::Proven), Ok(()));
    process.secret = SecretTag(2);
    assert_eq!(process.log_in(REJECTED), Err((LoginReason::Paused, 10)));
}

#[test]
fn a_login_holds_the_gate_while_it_renews_its_lease_whatever_the_clocks_say() {
    let mut process = Process::new();
    let holder = process.ask(refusal(1, 401)).unwrap();
    let holders_clock = process.context.now;
    process.wait(120);
    let waiter = process.login(refusal(1, 401));
    let mut busy = None;
    for second in 0..20 {
        let now = holders_clock + Duration::from_secs(second);
        assert_eq!(process.gate.renew_lease(holder, now), LeaseRenewal::Renewed);
        busy = Some(process.gate.ask(&waiter, busy, process.context).unwrap_err());
        process.wait(1);
    }
    process.wait(4);
    let admission = process.gate.ask(&waiter, busy, process.context);
    assert!(matches!(admission, Ok(LoginAdmission::Granted { .. })), "{admission:?}");
    assert_eq!(process.gate.renew_lease(holder, holders_clock), LeaseRenewal::Lost);
}

#[test]
fn only_the_request_that_logged_in_can_judge_that_login() {
    let mut process = Process::new();
    assert_eq!(process.replay(refusal(1, 401), ReplayVerdict::Unknown), Judgement::Inconclusive);
    assert_eq!(process.replay(refusal(1, 401), ReplayVerdict::Refused), Judgement::Paused);
    for id in [1, 2, 3].map(LoginId) {
        let judgement = process.gate.judge(id, ReplayVerdict::Accepted, process.context);
        assert_eq!(judgement, Judgement::Inconclusive);
    }
    assert_eq!(process.ask(refusal(1, 401)), Err((LoginReason::Paused, 10)));
}

#[test]
fn a_forbidden_request_rests_while_others_still_log_in() {
    let mut process = Process::new();
    assert_eq!(process.replay(refusal(1, 401), ReplayVerdict::Accepted), Judgement::Confirmed);
    for rest in [10, 40, 160] {
        assert_eq!(process.replay(refusal(2, 403), ReplayVerdict::Refused), Judgement::Excused);
        assert_eq!(process.ask(refusal(3, 403)), Err((LoginReason::RefusedAnyway, rest)));
        assert_eq!(process.replay(refusal(1, 401), ReplayVerdict::Accepted), Judgement::Confirmed);
        process.wait(rest);
    }
}

#[test]
fn a_password_that_has_worked_is_given_the_benefit_of_the_doubt_twice() {
    let mut process = Process::new();
    process.replay(refusal(1, 401), ReplayVerdict::Accepted);
    let judgements = [2, 3, 4].map(|url| process.replay(refusal(url, 401), ReplayVerdict::Refused));
    assert_eq!(judgements, [Judgement::Excused, Judgement::Excused, Judgement::Paused]);
}

#[test]
fn a_refusal_from_another_port_pauses_nobody() {
    let mut process = Process::new();
    let request = RefusedRequest { digest: 1, status: 401, other_origin: Some(7) };
    let cause =
        LoginCause::Refusal { request, is_confirmed: false, was_short: false, had_password: false };
    assert_eq!(process.replay(cause, ReplayVerdict::Refused), Judgement::Excused);
    assert_eq!(process.log_in(LoginOutcome::Proven), Ok(()));
}

#[test]
fn short_sessions_are_renewed_six_times_and_then_once_each_backoff() {
    let mut process = Process::new();
    let request = RefusedRequest { digest: 1, status: 401, other_origin: None };
    let cause =
        LoginCause::Refusal { request, is_confirmed: true, was_short: true, had_password: false };
    let mut times = Vec::new();
    for second in 0..30 {
        while let Ok(id) = process.ask(cause) {
            process.gate.finish(id, LoginOutcome::Proven, None, process.context);
            times.push(second);
        }
        process.wait(1);
    }
    assert_eq!(times, [0, 0, 0, 0, 0, 0, 10, 20]);
}

#[test]
fn the_note_of_the_last_release_keeps_its_pause_and_its_error() {
    let mut process = Process::new();
    let now = process.context.now.unix_millis();
    let note = serde_json::json!({
        "running_until": 0, "logins": [], "failures": 2, "doubts": 0, "tried_at": now,
        "tried_with": 77, "proven_with": null, "paused_until": now + 40_000, "verdict_by": 0,
        "busy_until": 0, "last": {"time": now, "jar": "default", "error": "it was wrong"},
    });
    process.gate = serde_json::from_value::<LegacyNote>(note).unwrap().into_gate(SECRET);
    let result = process.gate.last.clone().unwrap().result;
    assert_eq!(result, LoginResult::Failed("it was wrong".into()));
    assert_eq!(process.log_in(REJECTED), Err((LoginReason::Paused, 40)));
    process.wait(40);
    process.log_in(REJECTED).unwrap();
    assert_eq!(process.log_in(REJECTED), Err((LoginReason::Paused, 160)));
}

#[test]
fn a_note_reads_back_and_one_of_a_later_format_does_not() {
    let mut process = Process::new();
    process.replay(refusal(1, 401), ReplayVerdict::Accepted);
    process.replay(refusal(2, 403), ReplayVerdict::Refused);
    process.ask(refusal(1, 401)).unwrap();
    let note = GateNote::Current(process.gate.into());
    let text = serde_json::to_string(&note).unwrap();
    assert!(serde_json::from_str::<GateNote>(&text).unwrap() == note, "{text}");
    let later = text.replace(r#""format":"2""#, r#""format":"3""#);
    assert!(serde_json::from_str::<GateNote>(&later).is_err());
}

#[test]
fn replays_that_meet_an_outage_do_not_make_the_pause_grow() {
    let mut process = Process::new();
    for _ in 0..40 {
        process.replay(refusal(1, 401), ReplayVerdict::Outage);
        process.wait(10);
    }
    process.replay(refusal(1, 401), ReplayVerdict::Outage);
    assert_eq!(process.log_in(REJECTED), Err((LoginReason::Paused, 10)));
}

#[test]
fn a_refused_basic_password_is_withheld_though_its_login_met_an_outage() {
    for had_password in [false, true] {
        let mut process = Process::new();
        process.log_in(LoginOutcome::Proven).unwrap();
        let request = RefusedRequest { digest: 1, status: 401, other_origin: None };
        let cause =
            LoginCause::Refusal { request, is_confirmed: false, was_short: false, had_password };
        let id = process.ask(cause).unwrap();
        let outage = LoginOutcome::Unavailable { retry_after: None };
        process.gate.finish(id, outage, None, process.context);
        assert_eq!(process.gate.allows_secret(SECRET, None, process.context), Ok(!had_password));
    }
}
