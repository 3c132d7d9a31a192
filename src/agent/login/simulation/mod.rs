//! A seeded simulation of replicas, jars and an origin, with delays, crashes and clock skew.
//!
//! `cargo test` runs 3,000 seeds. For more, or for one that has failed, name a range:
//!
//! ```sh
//! SEEDS=0..1000000 cargo test --lib simulation
//! ```

mod origin;
mod replica;
mod scheduler;

use std::ops::Range;

use self::origin::{ClientCall, LoginScheme, Scenario, SimulatedResponse};
use self::replica::{
    BACKOFF, DeliveryRecord, Run, SharedState, SimulatedJar, SimulatedRequest, World,
};
use self::scheduler::{Scheduler, Task};
use super::exchange::ClientDelivery;
use crate::observe::LoginReason;

const REQUESTS: usize = 24;
/// Even if all requests of a run queue for slow checks and slow logins, none waits longer than this.
const MAX_WAIT: u64 = 10 * 60 * 1000;

#[test]
fn the_invariants_of_renewal_hold_in_every_run() {
    let mut failures = Vec::new();
    let mut reasons = Vec::new();
    for seed in seeds() {
        let (world, requests) = simulate(seed);
        let state = world.state.borrow();
        let scenario = &world.scenario;
        let broken_invariants = [
            writes_take_effect_at_most_once(&state),
            wrong_passwords_keep_to_the_schedule(scenario, &state),
            a_healthy_account_is_never_paused(scenario, &state),
            one_expiry_causes_one_login(scenario, &state),
            every_request_is_answered_with_a_reason(&world, &state, &requests),
        ];
        let mut faults = state.faults.clone();
        faults.extend(broken_invariants.into_iter().flatten());
        if !faults.is_empty() {
            failures.push(format!("seed {seed}: {}\n  {:?}", faults[0], world.scenario));
        }

        for DeliveryRecord { delivery, .. } in &state.deliveries {
            if let ClientDelivery::Refusal(reason) | ClientDelivery::Failure(reason) = delivery
                && !reasons.contains(reason)
            {
                reasons.push(*reason);
            }
        }
    }
    let first_failures = failures[..failures.len().min(10)].join("\n");
    assert!(failures.is_empty(), "{} seeds failed:\n{first_failures}", failures.len());
    // A simulation in which nothing goes wrong would pass too.
    if std::env::var("SEEDS").is_err() {
        assert_eq!(reasons.len(), 11, "{reasons:?}");
    }
}

fn seeds() -> Range<u64> {
    let Ok(range) = std::env::var("SEEDS") else { return 0..3000 };
    let (start, end) = range.split_once("..").unwrap();
    start.parse().unwrap()..end.parse().unwrap()
}

fn simulate(seed: u64) -> (World, Vec<SimulatedRequest>) {
    let scheduler = Scheduler::new(seed);
    let scenario = Scenario::pick(&scheduler);
    let requests: Vec<_> =
        (0..REQUESTS).map(|number| pick_request(number, &scenario, &scheduler)).collect();
    let state = SharedState {
        jars: vec![SimulatedJar::default(); scenario.jars],
        turns: vec![vec![None; scenario.jars]; scenario.skews.len()],
        ..SharedState::default()
    };
    let world = World { scenario, scheduler, state: state.into() };
    let tasks = requests.iter().map(|request| Box::pin(Run::start(&world, *request)) as Task);
    world.scheduler.run(tasks.collect(), |task| world.has_killed(requests[task]));
    (world, requests)
}

fn pick_request(number: usize, scenario: &Scenario, random: &Scheduler) -> SimulatedRequest {
    let arrives_at = random.pick(0..scenario.length);
    let gives_up = scenario.has_slow_requests && random.one_in(3);
    SimulatedRequest {
        number,
        replica: random.pick(0..scenario.skews.len() as u64) as usize,
        jar: random.pick(0..scenario.jars as u64) as usize,
        call: match random.pick(0..8) {
            0 | 1 => ClientCall::Write,
            2 => ClientCall::Order,
            3 => ClientCall::Forbidden,
            page => ClientCall::Read(page as u32),
        },
        arrives_at,
        client_leaves_at: if gives_up { arrives_at + random.pick(0..3000) } else { u64::MAX },
    }
}

fn writes_take_effect_at_most_once(state: &SharedState) -> Option<String> {
    let (request, count) = state.origin.effects.iter().find(|(_, count)| **count > 1)?;
    Some(format!("request {request} took effect {count} times"))
}

/// Wrong passwords keep to the account's schedule of pauses. With no check, each kind of refusal
/// that was taken for a forbidden request has a schedule of its own.
fn wrong_passwords_keep_to_the_schedule(
    scenario: &Scenario,
    state: &SharedState,
) -> Option<String> {
    let mut schedules: Vec<(_, Vec<u64>)> = Vec::new();
    for &(time, number) in &state.origin.wrong_logins {
        let excused = state.excused.iter().find(|(request, _)| request.number == number);
        let kind = excused.map(|(request, refusal)| (request.call, *refusal));
        match schedules.iter_mut().find(|schedule| schedule.0 == kind) {
            Some((_, times)) => times.push(time),
            None => schedules.push((kind, vec![time])),
        }
    }
    let (_, times) = schedules.iter().find(|(_, times)| !is_on_schedule(times, scenario, state))?;
    Some(format!("wrong passwords at {times:?}"))
}

fn is_on_schedule(times: &[u64], scenario: &Scenario, state: &SharedState) -> bool {
    let skew = scenario.skews.iter().max().copied().unwrap_or_default();
    // A start allows an early try. So does a clock that makes a start look more recent than it was.
    let may_try_early = !scenario.crashes.is_empty() || skew > 0;
    let early_tries = if may_try_early { 3 * scenario.length.div_ceil(3_600_000) } else { 0 };
    // A login whose result never reaches the gate starts a pause only from the third on.
    let may_stay_unproven = scenario.scheme == LoginScheme::StepWithoutCheck
        || scenario.outage.is_some()
        || scenario.has_flaky_store
        || !scenario.crashes.is_empty();
    let unproven = if may_stay_unproven { 2 + state.slow_replays } else { 0 };

    let mut too_early = 0;
    let mut pause = BACKOFF.as_millis() as u64;
    for pair in times.windows(2).skip(unproven) {
        too_early += u64::from(pair[1] + skew < pair[0] + pause);
        pause = (4 * pause).min(3_600_000);
    }
    too_early <= early_tries
}

fn a_healthy_account_is_never_paused(scenario: &Scenario, state: &SharedState) -> Option<String> {
    // With no check, a forbidden page cannot be told from a wrong password, nor a write be proof.
    if !scenario.is_healthy()
        || scenario.scheme == LoginScheme::StepWithoutCheck
        || state.has_lost_new_session
    {
        return None;
    }
    let DeliveryRecord { request, delivery, .. } = state.deliveries.iter().find(|record| {
        matches!(
            record.delivery,
            ClientDelivery::Failure(LoginReason::Paused | LoginReason::Failed)
        )
    })?;
    Some(format!("{request:?} got {delivery:?}"))
}

fn one_expiry_causes_one_login(scenario: &Scenario, state: &SharedState) -> Option<String> {
    let allowed = match scenario.scheme {
        _ if !scenario.is_healthy() => return None,
        LoginScheme::FormWithCheck => 1 + scenario.expiries.len() as u32,
        LoginScheme::Basic => 1,
        LoginScheme::StepWithoutCheck => return None,
    };
    let jar = state.jars.iter().find(|jar| jar.logins > allowed)?;
    Some(format!("a jar logged in {} times", jar.logins))
}

fn every_request_is_answered_with_a_reason(
    world: &World,
    state: &SharedState,
    requests: &[SimulatedRequest],
) -> Option<String> {
    for request in requests {
        let record = state.deliveries.iter().find(|record| record.request.number == request.number);
        let Some(record) = record else {
            if world.has_killed(*request) {
                continue;
            }
            return Some(format!("{request:?} got no response"));
        };
        let has_reason =
            matches!(record.delivery, ClientDelivery::Refusal(_) | ClientDelivery::Failure(_));
        let was_refused =
            !matches!(record.response, SimulatedResponse::Ok | SimulatedResponse::Unavailable);
        let fault = if record.time > request.arrives_at + MAX_WAIT {
            "waited too long"
        } else if has_reason && !was_refused {
            "was given a reason, but was not refused"
        } else if was_refused && !has_reason {
            "was refused with no reason"
        } else {
            continue;
        };
        return Some(format!("{request:?} {fault}"));
    }
    None
}
