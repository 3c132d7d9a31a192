//! What becomes of one client request whose response looks like a refusal.
//!
//! This is a state machine with no I/O and no clock. It is given [`Event`]s and asks for
//! [`Effect`]s, which `driver.rs` carries out. A request whose response raises no suspicion never
//! gets here.
//!
//! | state            | waits for      | and goes on to                                   |
//! | ---------------- | -------------- | ------------------------------------------------ |
//! | `Queued`         | `Turn`         | `Checking`, `Asking`, or `Preparing` if the jar has changed |
//! | `Checking`       | `Checked`      | `Asking` if the session has ended, else `FetchingTokens` |
//! | `FetchingTokens` | `TokensFetched`| `Preparing` if a token has changed               |
//! | `Asking`         | `Admitted`     | `LoggingIn`, or `Preparing` after another's login |
//! | `LoggingIn`      | `LoginEnded`   | `Preparing`                                      |
//! | `Preparing`      | `Prepared`     | `Replaying` if the request may be sent again, else `Judging` after an unproven login, or `Checking` after a stored token |
//! | `Replaying`      | `Replayed`     | `Judging` after an unproven login, `Queued` if refused again |
//! | `Judging`        | `Judged`       | `Done`                                           |
//!
//! Every state can also end in `Done`, by delivering the last response. An exchange has at most one
//! login and three replays: one with a token that was already in the jar, one with a token that we
//! fetched, and one with a new session.

use std::collections::VecDeque;

use super::evidence::{Evidence, Sign, Standing};
use crate::agent::account::{Admission, Judgement, LoginOutcome, ReplayVerdict};
use crate::observe::LoginReason;
use crate::rules::Replay;

/// What is true of a request and its rule throughout an exchange.
#[derive(Clone, Copy, Debug)]
pub(super) struct Situation {
    pub method: MethodKind,
    pub replay: Replay,
    pub has_account: bool,
    /// True if the rule has a request that shows whether a session is good.
    pub has_check: bool,
    /// True if the rule has tokens that can be fetched again without a login.
    pub has_token_pages: bool,
    /// True if the request goes to the login's host on another port or scheme.
    pub is_other_origin: bool,
    pub earlier: EarlierHops,
}

/// What happened to the requests before this one, if it follows a redirect.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::agent) struct EarlierHops {
    /// True if one of them has had its session renewed.
    pub was_renewed: bool,
    /// True if the origin has accepted one that changes something.
    pub has_written: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum MethodKind {
    /// GET, HEAD and the like, which change nothing.
    Safe,
    /// PUT and DELETE, which change something, but no more when repeated.
    Idempotent,
    /// POST, PATCH and any other, which must take effect at most once.
    Write,
}

/// A response that may be a refusal.
#[derive(Clone, Copy, Debug)]
pub(super) struct Suspect {
    pub sign: Sign,
    pub evidence: Evidence,
    /// Why this refusal must not cause a login, if anything about the request rules that out.
    pub obstacle: Option<LoginReason>,
    /// True if we added no cookie, token or password to the request.
    pub was_anonymous: bool,
    /// True if the response brought a new value for a token.
    pub has_new_token: bool,
}

/// The largest difference between what the request carried and what it would carry now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum JarChange {
    None,
    Cookies,
    Tokens,
    /// Another request has logged the jar in.
    Session,
}

/// What the driver finds when it looks at the jar and the response again.
#[derive(Clone, Copy, Debug)]
pub(super) struct Findings {
    pub change: JarChange,
    /// The response's evidence, by all that is now known of the site.
    pub evidence: Evidence,
    /// True if the request has turned out to be the client's own login.
    pub is_own_login: bool,
}

/// What stands between a request and its replay.
#[derive(Clone, Copy, Debug)]
pub(super) struct Readiness {
    pub evidence: Evidence,
    pub is_own_login: bool,
    pub is_body_kept: bool,
    pub is_client_waiting: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum ReplayResult {
    /// The response raises no suspicion, and is no error of the origin's own.
    Accepted,
    Suspected(Suspect),
    /// There was no response, or a 5xx or a 429.
    Outage,
    /// There was another response that says nothing of the session, or a fault of our own.
    Inconclusive,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Event {
    Turn(Findings),
    Checked(Standing, Findings),
    TokensFetched(JarChange),
    Admitted(Admission, JarChange),
    LoginEnded(LoginOutcome),
    Prepared(Readiness),
    Replayed(ReplayResult),
    Judged(Judgement),
}

/// Something for the driver to do. Each names the event that it must answer with, if any.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Effect {
    /// Wait until no other request of this jar is dealing with the session. Answer with `Turn`.
    TakeTurn,
    /// Ask the rule's check, or share a recent result. Answer with `Checked`.
    Check,
    /// Fetch the rule's tokens again, or share a recent fetch. Answer with `TokensFetched`.
    FetchTokens,
    /// Ask the account's gate for a login. Answer with `Admitted`.
    AskGate { is_confirmed: bool },
    /// Give back the login that the gate has granted.
    Withdraw,
    /// Run the login that the gate has granted, and tell the gate. Answer with `LoginEnded`.
    LogIn,
    /// Find out whether the request can be sent again. Answer with `Prepared`.
    Prepare,
    /// Give up the turn, and send the request again. Answer with `Replayed`.
    Replay { proves_login: bool },
    /// Tell the gate what the replay showed of our login. Answer with `Judged`.
    Judge(ReplayVerdict),
    /// Log and count something that has happened on the way.
    Report(LoginReason),
    /// Give the client the last response. This ends the exchange.
    Deliver(Delivery),
}

/// How the last response reaches the client.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Delivery {
    /// The response is no refusal, and there is nothing to say of it.
    Plain,
    /// The response was suspected, but is no refusal. Only the log hears the reason.
    Cleared(LoginReason),
    /// The response is a refusal that no login could have cured. It carries the reason.
    Refusal(LoginReason),
    /// The response is a refusal that we failed to cure. It carries the reason, or becomes a 502.
    Failure(LoginReason),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Queued,
    Checking,
    FetchingTokens,
    Asking,
    LoggingIn,
    Preparing(ReplayCause),
    Replaying,
    /// With the reason to give the client, unless the judgement has a better one.
    Judging(Option<LoginReason>),
    Done,
}

/// Why a request is worth sending again.
#[derive(Clone, Copy, Debug, PartialEq)]
enum ReplayCause {
    /// The jar has a newer token than the request carried.
    StoredToken,
    /// The session is good, and asking the origin has given us a new token or cookie.
    FetchedToken,
    NewSession,
}

/// How far this exchange has got with renewing the session.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Renewal {
    NotYet,
    /// Another request logged in.
    ByAnother,
    /// We logged in, and have proof of it.
    Proven,
    /// We logged in, and the gate awaits our replay's verdict.
    Unproven,
}

pub(super) struct Exchange {
    situation: Situation,
    state: State,
    /// The latest response.
    suspect: Suspect,
    renewal: Renewal,
    /// The causes for which a replay has been considered. Each counts once.
    replay_causes: Vec<ReplayCause>,
    /// True once we know that the latest response was not given to a good session.
    had_no_session: bool,
    effects: VecDeque<Effect>,
}

impl Exchange {
    pub(super) fn new(situation: Situation, suspect: Suspect) -> Self {
        let mut exchange = Self {
            situation,
            state: State::Queued,
            suspect,
            renewal: if situation.earlier.was_renewed {
                Renewal::ByAnother
            } else {
                Renewal::NotYet
            },
            replay_causes: Vec::new(),
            had_no_session: false,
            effects: VecDeque::new(),
        };
        exchange.examine(suspect);
        exchange
    }

    /// The next thing for the driver to do. There is one until `Deliver` has been returned.
    pub(super) fn next_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    /// Whether the jar has had a new session since the request was first sent.
    pub(super) fn was_renewed(&self) -> bool {
        self.renewal != Renewal::NotYet
    }

    pub(super) fn handle(&mut self, event: Event) {
        tracing::trace!(state = ?self.state, ?event, "a refused request goes on");
        match (self.state, event) {
            (State::Queued, Event::Turn(findings)) => self.on_turn(findings),
            (State::Checking, Event::Checked(standing, findings)) => {
                self.on_checked(standing, findings);
            }
            (State::FetchingTokens, Event::TokensFetched(change)) => self.on_tokens_fetched(change),
            (State::Asking, Event::Admitted(admission, change)) => {
                self.on_admitted(admission, change);
            }
            (State::LoggingIn, Event::LoginEnded(outcome)) => self.on_login_ended(outcome),
            (State::Preparing(cause), Event::Prepared(readiness)) => {
                self.on_prepared(cause, readiness);
            }
            (State::Replaying, Event::Replayed(result)) => self.on_replayed(result),
            (State::Judging(reason), Event::Judged(judgement)) => self.on_judged(judgement, reason),
            (state, event) => {
                debug_assert!(false, "{event:?} does not answer the effect of {state:?}");
                self.pass_on(LoginReason::Unconfirmed);
            }
        }
    }

    /// Starts on a suspected response, whether it is the first or a replay's.
    fn examine(&mut self, suspect: Suspect) {
        self.suspect = suspect;
        self.had_no_session = false;
        match suspect.obstacle {
            Some(reason) => self.pass_on(reason),
            None => self.enter(State::Queued, Effect::TakeTurn),
        }
    }

    fn on_turn(&mut self, findings: Findings) {
        self.suspect.evidence = findings.evidence;
        if findings.is_own_login {
            self.pass_on(LoginReason::OwnLogin);
        } else if self.is_renewed_by_another(findings.change) {
            self.follow_login();
        } else if self.has_newer_token(findings.change) && self.may_try_stored_token() {
            self.prepare(ReplayCause::StoredToken);
        } else {
            self.examine_session();
        }
    }

    fn examine_session(&mut self) {
        let is_password_refused = matches!(self.suspect.sign, Sign::PasswordRefused { .. });
        if self.situation.has_check && !is_password_refused {
            self.enter(State::Checking, Effect::Check);
        } else if self.renewal == Renewal::Proven {
            // The login has only just been proven, so the request itself is what is refused.
            self.pass_on(LoginReason::SessionGood);
        } else if self.suspect.evidence >= Evidence::Refusal {
            // With no check, the rule's own word is the evidence. Under Basic and Digest a check
            // would send the doubted password again, so only a login at the gate may find out.
            self.seek_login();
        } else {
            self.pass_on(LoginReason::Unconfirmed);
        }
    }

    fn on_checked(&mut self, standing: Standing, findings: Findings) {
        self.suspect.evidence = findings.evidence;
        if findings.is_own_login {
            return self.pass_on(LoginReason::OwnLogin);
        }
        // Another process may have logged in while we checked, and the check may have seen that.
        if self.is_renewed_by_another(findings.change) {
            return self.follow_login();
        }
        match standing {
            Standing::Alive => self.on_good_session(findings.change),
            Standing::Ended => {
                self.had_no_session = true;
                self.seek_login();
            }
            Standing::Indistinct if self.is_refusal_without_check() => self.seek_login(),
            // A 403 is as likely to be honest as not, so it is no failure of ours.
            Standing::Indistinct if self.suspect.sign == Sign::Forbidden => {
                self.deliver(Delivery::Refusal(LoginReason::Unconfirmed));
            }
            Standing::Indistinct | Standing::Unknown => self.pass_on(LoginReason::Unconfirmed),
        }
    }

    /// With a good session, only a stale token or cookie can still be the cause of a refusal.
    fn on_good_session(&mut self, change: JarChange) {
        let may_retry = self.situation.has_account
            && self.suspect.evidence >= Evidence::Refusal
            && !self.replay_causes.contains(&ReplayCause::FetchedToken);
        // The check may have revived the session, from a cookie that says "remember me".
        let may_be_revived = change == JarChange::Cookies
            && self.suspect.sign != Sign::Forbidden
            && self.situation.method != MethodKind::Write;
        let is_refused_outright = self.suspect.sign != Sign::Appearance;
        if may_retry && is_refused_outright && self.situation.has_token_pages {
            self.enter(State::FetchingTokens, Effect::FetchTokens);
        } else if may_retry
            && (may_be_revived || (is_refused_outright && change == JarChange::Tokens))
        {
            self.prepare(ReplayCause::FetchedToken);
        } else {
            self.pass_on(LoginReason::SessionGood);
        }
    }

    fn on_tokens_fetched(&mut self, change: JarChange) {
        if self.is_renewed_by_another(change) {
            self.follow_login();
        } else if change == JarChange::Tokens {
            self.prepare(ReplayCause::FetchedToken);
        } else {
            self.pass_on(LoginReason::SessionGood);
        }
    }

    fn seek_login(&mut self) {
        if !self.situation.has_account {
            self.pass_on(LoginReason::OtherJar);
        } else if self.renewal != Renewal::NotYet {
            self.pass_on(LoginReason::StillRefused);
        } else {
            self.enter(State::Asking, Effect::AskGate { is_confirmed: self.had_no_session });
        }
    }

    fn on_admitted(&mut self, admission: Admission, change: JarChange) {
        // The login that we waited for at the gate may have been this jar's own.
        if self.is_renewed_by_another(change) {
            if matches!(admission, Admission::Granted { .. }) {
                self.effects.push_back(Effect::Withdraw);
            }
            return self.follow_login();
        }
        match admission {
            Admission::Granted { .. } => self.enter(State::LoggingIn, Effect::LogIn),
            Admission::Denied { reason, .. } => self.pass_on(reason),
        }
    }

    fn on_login_ended(&mut self, outcome: LoginOutcome) {
        match outcome {
            LoginOutcome::Proven | LoginOutcome::Resumed => {
                self.renewal = Renewal::Proven;
                self.effects.push_back(Effect::Report(LoginReason::LoggedIn));
                self.prepare(ReplayCause::NewSession);
            }
            LoginOutcome::Unproven => {
                self.renewal = Renewal::Unproven;
                self.prepare(ReplayCause::NewSession);
            }
            // What looked like a refusal led to no login form.
            LoginOutcome::Withdrawn => self.deliver(Delivery::Cleared(LoginReason::Unconfirmed)),
            LoginOutcome::Rejected { .. }
            | LoginOutcome::Unavailable { .. }
            | LoginOutcome::Interrupted => self.pass_on(LoginReason::Failed),
        }
    }

    fn on_prepared(&mut self, cause: ReplayCause, readiness: Readiness) {
        self.suspect.evidence = readiness.evidence;
        match may_replay(self.situation, readiness) {
            Ok(()) => {
                if cause != ReplayCause::NewSession {
                    self.effects.push_back(Effect::Report(LoginReason::TokenRenewed));
                }
                let proves_login = self.renewal == Renewal::Unproven;
                self.enter(State::Replaying, Effect::Replay { proves_login });
            }
            Err(reason) if self.renewal == Renewal::Unproven => {
                self.judge(ReplayVerdict::Unknown, Some(reason));
            }
            // The session may have ended too, and the client's next request will need a new one.
            Err(_) if cause == ReplayCause::StoredToken => self.examine_session(),
            Err(reason) => self.pass_on(reason),
        }
    }

    fn on_replayed(&mut self, result: ReplayResult) {
        if self.renewal == Renewal::Unproven {
            return self.judge_by_replay(result);
        }
        match result {
            ReplayResult::Suspected(suspect) => self.examine(suspect),
            _ => self.deliver(Delivery::Plain),
        }
    }

    fn judge_by_replay(&mut self, result: ReplayResult) {
        // A request that was never clearly refused proves nothing by getting through.
        let was_refused = self.suspect.evidence >= Evidence::Refusal;
        match result {
            ReplayResult::Accepted if was_refused => self.judge(ReplayVerdict::Accepted, None),
            ReplayResult::Suspected(suspect) if suspect.evidence >= Evidence::Refusal => {
                self.suspect = suspect;
                // Some sites hand a new session its first token in a refusal.
                if suspect.has_new_token && self.may_try_stored_token() {
                    self.prepare(ReplayCause::StoredToken);
                } else {
                    self.judge(ReplayVerdict::Refused, Some(LoginReason::StillRefused));
                }
            }
            ReplayResult::Outage => self.judge(ReplayVerdict::Outage, None),
            _ => self.judge(ReplayVerdict::Unknown, None),
        }
    }

    fn on_judged(&mut self, judgement: Judgement, reason: Option<LoginReason>) {
        if judgement == Judgement::Confirmed {
            self.effects.push_back(Effect::Report(LoginReason::LoggedIn));
        }
        match (judgement, reason) {
            (Judgement::Paused, _) => self.pass_on(LoginReason::DidNotHelp),
            (_, Some(reason)) => self.pass_on(reason),
            (_, None) => self.deliver(Delivery::Plain),
        }
    }

    fn is_renewed_by_another(&self, change: JarChange) -> bool {
        change == JarChange::Session && self.renewal == Renewal::NotYet
    }

    fn has_newer_token(&self, change: JarChange) -> bool {
        match change {
            JarChange::Tokens => true,
            // Under Digest, a further login has brought a newer nonce.
            JarChange::Session => matches!(self.suspect.sign, Sign::PasswordRefused { .. }),
            JarChange::None | JarChange::Cookies => false,
        }
    }

    fn may_try_stored_token(&self) -> bool {
        let is_token_at_fault = match self.suspect.sign {
            Sign::Declared | Sign::Unauthorized | Sign::Forbidden => true,
            // Digest sends a new nonce with the refusal of a wrong password too.
            Sign::PasswordRefused { is_stale } => is_stale || self.renewal != Renewal::NotYet,
            Sign::Appearance => false,
        };
        is_token_at_fault && !self.replay_causes.contains(&ReplayCause::StoredToken)
    }

    /// Whether the response is evidence enough for a login, where the check cannot tell.
    fn is_refusal_without_check(&self) -> bool {
        match self.suspect.sign {
            Sign::Forbidden => self.suspect.was_anonymous,
            _ => self.suspect.evidence >= Evidence::Refusal,
        }
    }

    fn follow_login(&mut self) {
        self.renewal = Renewal::ByAnother;
        self.had_no_session = true;
        self.prepare(ReplayCause::NewSession);
    }

    fn prepare(&mut self, cause: ReplayCause) {
        debug_assert!(!self.replay_causes.contains(&cause), "{cause:?} may cause only one replay");
        self.replay_causes.push(cause);
        self.enter(State::Preparing(cause), Effect::Prepare);
    }

    fn judge(&mut self, verdict: ReplayVerdict, reason: Option<LoginReason>) {
        self.enter(State::Judging(reason), Effect::Judge(verdict));
    }

    /// Ends the exchange with the suspected response.
    fn pass_on(&mut self, reason: LoginReason) {
        use LoginReason::{Logout, OwnLogin, RefusedAnyway, SessionGood, StillRefused};
        let delivery = match (self.suspect.evidence, reason) {
            (Evidence::Ordinary, _) => Delivery::Cleared(reason),
            (Evidence::Hint, _) if !self.had_no_session => Delivery::Cleared(reason),
            (_, SessionGood | OwnLogin | Logout) => Delivery::Refusal(reason),
            (_, StillRefused | RefusedAnyway) if self.situation.is_other_origin => {
                Delivery::Refusal(reason)
            }
            // A write that was most likely carried out must not look as if it had failed.
            (Evidence::Hint, _) if self.situation.method != MethodKind::Safe => {
                Delivery::Refusal(reason)
            }
            _ if self.situation.earlier.has_written => Delivery::Refusal(reason),
            _ => Delivery::Failure(reason),
        };
        self.deliver(delivery);
    }

    fn deliver(&mut self, delivery: Delivery) {
        self.enter(State::Done, Effect::Deliver(delivery));
    }

    fn enter(&mut self, state: State, effect: Effect) {
        self.state = state;
        self.effects.push_back(effect);
    }
}

/// Decides whether a refused request may be sent again.
///
/// A write must take effect at most once (RFC 9110 §9.2.2). So it is replayed only if the refusal
/// shows that the origin did not carry it out, and only while its client still waits: one that has
/// given up may already have sent the write again.
fn may_replay(situation: Situation, readiness: Readiness) -> Result<(), LoginReason> {
    if readiness.is_own_login {
        return Err(LoginReason::OwnLogin);
    }
    if situation.method == MethodKind::Write {
        if readiness.evidence != Evidence::NotRun {
            return Err(LoginReason::MayHaveRun);
        }
        if situation.replay == Replay::Idempotent {
            return Err(LoginReason::NotIdempotent);
        }
    }
    // A DELETE that has worked would get a 404 the second time.
    if situation.method == MethodKind::Idempotent && readiness.evidence == Evidence::Ordinary {
        return Err(LoginReason::MayHaveRun);
    }
    if situation.method != MethodKind::Safe && !readiness.is_client_waiting {
        return Err(LoginReason::ClientGone);
    }
    if !readiness.is_body_kept {
        return Err(LoginReason::BodyTooLarge);
    }
    Ok(())
}
