//! What becomes of one client request whose response looks like a refusal.
//!
//! This is a state machine with no I/O and no clock. It is given [`RenewalEvent`]s and asks for
//! [`RenewalEffect`]s, which `driver.rs` carries out. A request whose response raises no suspicion
//! never gets here.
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

use super::evidence::{RefusalEvidence, Sign, Standing};
use crate::agent::account::{Judgement, LoginAdmission, LoginOutcome, ReplayVerdict};
use crate::observe::LoginReason;
use crate::rules::Replay;

/// The facts about a request and its rule that stay true throughout an exchange.
#[derive(Clone, Copy, Debug)]
pub(super) struct Situation {
    pub method: MethodKind,
    /// The rule's setting for which requests may be replayed.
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
    /// True if the session was renewed for one of the earlier requests.
    pub was_renewed: bool,
    /// True if the origin has accepted an earlier request that changes something.
    pub has_written: bool,
}

/// What repeating a request with some method would do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum MethodKind {
    /// GET, HEAD and the like, which change nothing.
    Safe,
    /// PUT and DELETE, which change something, but no more when repeated.
    Idempotent,
    /// POST, PATCH and any other, which must take effect at most once.
    Write,
}

/// What the state machine knows of a response that may be a refusal.
#[derive(Clone, Copy, Debug)]
pub(super) struct SuspectSummary {
    pub sign: Sign,
    pub evidence: RefusalEvidence,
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
pub(super) struct Reassessment {
    pub change: JarChange,
    /// The response's evidence, by all that is now known of the site.
    pub evidence: RefusalEvidence,
    /// True if the request has turned out to be the client's own login.
    pub is_own_login: bool,
}

/// The facts that decide whether a request may be replayed, as they are just before the replay.
#[derive(Clone, Copy, Debug)]
pub(super) struct Readiness {
    pub evidence: RefusalEvidence,
    /// True if the request is the client's own login, whose password must not be sent twice.
    pub is_own_login: bool,
    /// True if the request's body is still there to be sent again.
    pub is_body_kept: bool,
    pub is_client_waiting: bool,
}

/// How a replay ended.
#[derive(Clone, Copy, Debug)]
pub(super) enum ReplayResult {
    /// The response raises no suspicion, and is no error of the origin's own.
    Accepted,
    Suspected(SuspectSummary),
    /// There was no response, or a 5xx or a 429.
    Outage,
    /// There was another response that says nothing of the session, or a fault of our own.
    Inconclusive,
}

/// The result of a [`RenewalEffect`], as the driver reports it.
#[derive(Clone, Copy, Debug)]
pub(super) enum RenewalEvent {
    Turn(Reassessment),
    Checked(Standing, Reassessment),
    TokensFetched(JarChange),
    Admitted(LoginAdmission, JarChange),
    LoginEnded(LoginOutcome),
    Prepared(Readiness),
    Replayed(ReplayResult),
    Judged(Judgement),
}

/// Something for the driver to do. Each names the event that the driver must report afterwards, if any.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum RenewalEffect {
    /// Wait until no other request of this jar is dealing with the session. Then report `Turn`.
    TakeTurn,
    /// Ask the rule's check, or share a recent result. Then report `Checked`.
    Check,
    /// Fetch the rule's tokens again, or share a recent fetch. Then report `TokensFetched`.
    FetchTokens,
    /// Ask the account's gate for a login. Then report `Admitted`.
    AskGate { is_confirmed: bool },
    /// Give back the login that the gate has granted.
    Withdraw,
    /// Run the login that the gate has granted, and tell the gate. Then report `LoginEnded`.
    LogIn,
    /// Find out whether the request can be sent again. Then report `Prepared`.
    Prepare,
    /// Give up the turn, and send the request again. Then report `Replayed`.
    Replay { proves_login: bool },
    /// Tell the gate what the replay showed of our login. Then report `Judged`.
    Judge(ReplayVerdict),
    /// Log and count something that has happened on the way.
    Report(LoginReason),
    /// Give the client the last response. This ends the exchange.
    Deliver(ClientDelivery),
}

/// How the last response reaches the client.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ClientDelivery {
    /// The response is no refusal, and there is nothing to say of it.
    Plain,
    /// The response was suspected, but is no refusal. Only the log hears the reason.
    Cleared(LoginReason),
    /// The response is a refusal that no login could have cured. It carries the reason.
    Refusal(LoginReason),
    /// The response is a refusal that we failed to cure. It carries the reason, or becomes a 502.
    Failure(LoginReason),
}

/// Which event the exchange is waiting for. The module's table has the transitions.
#[derive(Clone, Copy, Debug, PartialEq)]
enum RenewalState {
    Queued,
    Checking,
    FetchingTokens,
    Asking,
    LoggingIn,
    Preparing(ReplayCause),
    Replaying,
    /// The reason is what the client is told, unless the judgement has a better one.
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
enum SessionRenewal {
    NotYet,
    /// Another request logged in.
    ByAnother,
    /// We logged in, and have proof of it.
    Proven,
    /// We logged in, and the gate awaits our replay's verdict.
    Unproven,
}

/// The state machine that takes one suspected response to its delivery or to a replay.
pub(super) struct RefusedExchange {
    situation: Situation,
    state: RenewalState,
    /// The latest response.
    suspect: SuspectSummary,
    renewal: SessionRenewal,
    /// The causes for which a replay has been considered. Each counts once.
    replay_causes: Vec<ReplayCause>,
    /// True once we know that the latest response was not given to a good session.
    had_no_session: bool,
    effects: VecDeque<RenewalEffect>,
}

impl RefusedExchange {
    pub(super) fn new(situation: Situation, suspect: SuspectSummary) -> Self {
        let renewal = if situation.earlier.was_renewed {
            SessionRenewal::ByAnother
        } else {
            SessionRenewal::NotYet
        };
        let mut exchange = Self {
            situation,
            state: RenewalState::Queued,
            suspect,
            renewal,
            replay_causes: Vec::new(),
            had_no_session: false,
            effects: VecDeque::new(),
        };
        exchange.examine(suspect);
        exchange
    }

    /// Returns the next thing for the driver to do. There is one until `Deliver` has been returned.
    pub(super) fn next_effect(&mut self) -> Option<RenewalEffect> {
        self.effects.pop_front()
    }

    /// True if the jar has had a new session since the request was first sent.
    pub(super) fn was_renewed(&self) -> bool {
        self.renewal != SessionRenewal::NotYet
    }

    /// Takes in the result of the last effect, and queues the next effects.
    pub(super) fn handle(&mut self, event: RenewalEvent) {
        tracing::trace!(state = ?self.state, ?event, "a refused request goes on");
        match (self.state, event) {
            (RenewalState::Queued, RenewalEvent::Turn(found)) => self.on_turn(found),
            (RenewalState::Checking, RenewalEvent::Checked(standing, found)) => {
                self.on_checked(standing, found);
            }
            (RenewalState::FetchingTokens, RenewalEvent::TokensFetched(change)) => {
                self.on_tokens_fetched(change)
            }
            (RenewalState::Asking, RenewalEvent::Admitted(admission, change)) => {
                self.on_admitted(admission, change);
            }
            (RenewalState::LoggingIn, RenewalEvent::LoginEnded(outcome)) => {
                self.on_login_ended(outcome)
            }
            (RenewalState::Preparing(cause), RenewalEvent::Prepared(readiness)) => {
                self.on_prepared(cause, readiness);
            }
            (RenewalState::Replaying, RenewalEvent::Replayed(result)) => self.on_replayed(result),
            (RenewalState::Judging(reason), RenewalEvent::Judged(judgement)) => {
                self.on_judged(judgement, reason)
            }
            (state, event) => {
                debug_assert!(false, "{event:?} does not follow from the effect of {state:?}");
                self.pass_on(LoginReason::Unconfirmed);
            }
        }
    }

    /// Starts on a suspected response, whether it is the first or a replay's.
    fn examine(&mut self, suspect: SuspectSummary) {
        self.suspect = suspect;
        self.had_no_session = false;
        match suspect.obstacle {
            Some(reason) => self.pass_on(reason),
            None => self.enter(RenewalState::Queued, RenewalEffect::TakeTurn),
        }
    }

    fn on_turn(&mut self, found: Reassessment) {
        self.suspect.evidence = found.evidence;
        if found.is_own_login {
            self.pass_on(LoginReason::OwnLogin);
        } else if self.is_renewed_by_another(found.change) {
            self.follow_login();
        } else if self.has_newer_token(found.change) && self.may_try_stored_token() {
            self.prepare(ReplayCause::StoredToken);
        } else {
            self.examine_session();
        }
    }

    /// Finds out whether the session has ended: by the check if possible, else by the response
    /// alone.
    fn examine_session(&mut self) {
        let is_password_refused = matches!(self.suspect.sign, Sign::PasswordRefused { .. });
        if self.situation.has_check && !is_password_refused {
            self.enter(RenewalState::Checking, RenewalEffect::Check);
        } else if self.renewal == SessionRenewal::Proven {
            // The login has only just been proven, so the request itself is what is refused.
            self.pass_on(LoginReason::SessionGood);
        } else if self.suspect.evidence >= RefusalEvidence::Refusal {
            // With no check, the rule's own word is the evidence. Under Basic and Digest a check
            // would send the doubted password again, so only a login at the gate may find out.
            self.seek_login();
        } else {
            self.pass_on(LoginReason::Unconfirmed);
        }
    }

    fn on_checked(&mut self, standing: Standing, found: Reassessment) {
        self.suspect.evidence = found.evidence;
        if found.is_own_login {
            return self.pass_on(LoginReason::OwnLogin);
        }
        // Another process may have logged in while we checked, and the check may have seen that.
        if self.is_renewed_by_another(found.change) {
            return self.follow_login();
        }
        match standing {
            Standing::Alive => self.on_good_session(found.change),
            Standing::Ended => {
                self.had_no_session = true;
                self.seek_login();
            }
            Standing::Indistinct if self.is_refusal_without_check() => self.seek_login(),
            // A 403 is as likely to be honest as not, so it is no failure of ours.
            Standing::Indistinct if self.suspect.sign == Sign::Forbidden => {
                self.deliver(ClientDelivery::Refusal(LoginReason::Unconfirmed));
            }
            Standing::Indistinct | Standing::Unknown => self.pass_on(LoginReason::Unconfirmed),
        }
    }

    /// Goes on after the check has found the session good. Only a stale token or cookie can then be
    /// the cause of a refusal.
    fn on_good_session(&mut self, change: JarChange) {
        let may_retry = self.situation.has_account
            && self.suspect.evidence >= RefusalEvidence::Refusal
            && !self.replay_causes.contains(&ReplayCause::FetchedToken);
        // The check may have revived the session, from a cookie that says "remember me".
        let may_be_revived = change == JarChange::Cookies
            && self.suspect.sign != Sign::Forbidden
            && self.situation.method != MethodKind::Write;
        let is_refused_outright = self.suspect.sign != Sign::Appearance;
        let has_new_token = is_refused_outright && change == JarChange::Tokens;
        if may_retry && is_refused_outright && self.situation.has_token_pages {
            self.enter(RenewalState::FetchingTokens, RenewalEffect::FetchTokens);
        } else if may_retry && (may_be_revived || has_new_token) {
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

    /// Asks the gate for a login, unless the jar has no account or has had a new session already.
    fn seek_login(&mut self) {
        if !self.situation.has_account {
            self.pass_on(LoginReason::OtherJar);
        } else if self.renewal != SessionRenewal::NotYet {
            self.pass_on(LoginReason::StillRefused);
        } else {
            self.enter(
                RenewalState::Asking,
                RenewalEffect::AskGate { is_confirmed: self.had_no_session },
            );
        }
    }

    fn on_admitted(&mut self, admission: LoginAdmission, change: JarChange) {
        // The login that we waited for at the gate may have been this jar's own.
        if self.is_renewed_by_another(change) {
            if matches!(admission, LoginAdmission::Granted { .. }) {
                self.effects.push_back(RenewalEffect::Withdraw);
            }
            return self.follow_login();
        }
        match admission {
            LoginAdmission::Granted { .. } => {
                self.enter(RenewalState::LoggingIn, RenewalEffect::LogIn)
            }
            LoginAdmission::Denied { reason, .. } => self.pass_on(reason),
        }
    }

    fn on_login_ended(&mut self, outcome: LoginOutcome) {
        match outcome {
            LoginOutcome::Proven | LoginOutcome::Resumed => {
                self.renewal = SessionRenewal::Proven;
                self.effects.push_back(RenewalEffect::Report(LoginReason::LoggedIn));
                self.prepare(ReplayCause::NewSession);
            }
            LoginOutcome::Unproven => {
                self.renewal = SessionRenewal::Unproven;
                self.prepare(ReplayCause::NewSession);
            }
            // What looked like a refusal led to no login form.
            LoginOutcome::Withdrawn => {
                self.deliver(ClientDelivery::Cleared(LoginReason::Unconfirmed))
            }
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
                    self.effects.push_back(RenewalEffect::Report(LoginReason::TokenRenewed));
                }
                let proves_login = self.renewal == SessionRenewal::Unproven;
                self.enter(RenewalState::Replaying, RenewalEffect::Replay { proves_login });
            }
            Err(reason) if self.renewal == SessionRenewal::Unproven => {
                self.judge(ReplayVerdict::Unknown, Some(reason));
            }
            // The session may have ended too, and the client's next request will need a new one.
            Err(_) if cause == ReplayCause::StoredToken => self.examine_session(),
            Err(reason) => self.pass_on(reason),
        }
    }

    fn on_replayed(&mut self, result: ReplayResult) {
        if self.renewal == SessionRenewal::Unproven {
            return self.judge_by_replay(result);
        }
        match result {
            ReplayResult::Suspected(suspect) => self.examine(suspect),
            _ => self.deliver(ClientDelivery::Plain),
        }
    }

    /// Turns the replay that followed an unproven login into a verdict for the gate.
    fn judge_by_replay(&mut self, result: ReplayResult) {
        // A request that was never clearly refused proves nothing by getting through.
        let was_refused = self.suspect.evidence >= RefusalEvidence::Refusal;
        match result {
            ReplayResult::Accepted if was_refused => self.judge(ReplayVerdict::Accepted, None),
            ReplayResult::Suspected(suspect) if suspect.evidence >= RefusalEvidence::Refusal => {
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
            self.effects.push_back(RenewalEffect::Report(LoginReason::LoggedIn));
        }
        match (judgement, reason) {
            (Judgement::Paused, _) => self.pass_on(LoginReason::DidNotHelp),
            (_, Some(reason)) => self.pass_on(reason),
            (_, None) => self.deliver(ClientDelivery::Plain),
        }
    }

    /// True if another request has logged the jar in, and this exchange has had no new session yet.
    fn is_renewed_by_another(&self, change: JarChange) -> bool {
        change == JarChange::Session && self.renewal == SessionRenewal::NotYet
    }

    /// True if the jar has a newer token or Digest nonce than the request carried.
    fn has_newer_token(&self, change: JarChange) -> bool {
        match change {
            JarChange::Tokens => true,
            // Under Digest, a further login has brought a newer nonce.
            JarChange::Session => matches!(self.suspect.sign, Sign::PasswordRefused { .. }),
            JarChange::None | JarChange::Cookies => false,
        }
    }

    /// True if a stale token could explain the response, and no replay has tried the stored one
    /// yet.
    fn may_try_stored_token(&self) -> bool {
        let is_token_at_fault = match self.suspect.sign {
            Sign::Declared | Sign::Unauthorized | Sign::Forbidden => true,
            // Digest sends a new nonce with the refusal of a wrong password too.
            Sign::PasswordRefused { is_stale } => {
                is_stale || self.renewal != SessionRenewal::NotYet
            }
            Sign::Appearance => false,
        };
        is_token_at_fault && !self.replay_causes.contains(&ReplayCause::StoredToken)
    }

    /// True if the response is evidence enough for a login, where the check cannot tell.
    fn is_refusal_without_check(&self) -> bool {
        match self.suspect.sign {
            Sign::Forbidden => self.suspect.was_anonymous,
            _ => self.suspect.evidence >= RefusalEvidence::Refusal,
        }
    }

    /// Prepares a replay with the session that another request's login has made.
    fn follow_login(&mut self) {
        self.renewal = SessionRenewal::ByAnother;
        self.had_no_session = true;
        self.prepare(ReplayCause::NewSession);
    }

    fn prepare(&mut self, cause: ReplayCause) {
        debug_assert!(!self.replay_causes.contains(&cause), "{cause:?} may cause only one replay");
        self.replay_causes.push(cause);
        self.enter(RenewalState::Preparing(cause), RenewalEffect::Prepare);
    }

    fn judge(&mut self, verdict: ReplayVerdict, reason: Option<LoginReason>) {
        self.enter(RenewalState::Judging(reason), RenewalEffect::Judge(verdict));
    }

    /// Ends the exchange with the suspected response, and decides whether that counts as our
    /// failure.
    fn pass_on(&mut self, reason: LoginReason) {
        use LoginReason::{Logout, OwnLogin, RefusedAnyway, SessionGood, StillRefused};
        let delivery = match (self.suspect.evidence, reason) {
            // Nothing shows that the response is a refusal at all.
            (RefusalEvidence::Ordinary, _) => ClientDelivery::Cleared(reason),
            (RefusalEvidence::Hint, _) if !self.had_no_session => ClientDelivery::Cleared(reason),
            // No login could have helped.
            (_, SessionGood | OwnLogin | Logout) => ClientDelivery::Refusal(reason),
            // Another port may be another application, which knows nothing of this account.
            (_, StillRefused | RefusedAnyway) if self.situation.is_other_origin => {
                ClientDelivery::Refusal(reason)
            }
            // A write that was most likely carried out must not look as if it had failed.
            (RefusalEvidence::Hint, _) if self.situation.method != MethodKind::Safe => {
                ClientDelivery::Refusal(reason)
            }
            _ if self.situation.earlier.has_written => ClientDelivery::Refusal(reason),
            _ => ClientDelivery::Failure(reason),
        };
        self.deliver(delivery);
    }

    fn deliver(&mut self, delivery: ClientDelivery) {
        self.enter(RenewalState::Done, RenewalEffect::Deliver(delivery));
    }

    fn enter(&mut self, state: RenewalState, effect: RenewalEffect) {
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
        if readiness.evidence != RefusalEvidence::NotRun {
            return Err(LoginReason::MayHaveRun);
        }
        if situation.replay == Replay::Idempotent {
            return Err(LoginReason::NotIdempotent);
        }
    }
    // A DELETE that has worked would get a 404 the second time.
    if situation.method == MethodKind::Idempotent && readiness.evidence == RefusalEvidence::Ordinary
    {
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
