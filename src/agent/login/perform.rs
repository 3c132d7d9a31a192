//! One login from start to end: its steps, its tokens, and the check that proves it.

use std::time::SystemTime;

use tokio::time::{Instant, timeout_at};
use url::Url;

use super::check::Baseline;
use super::error::LoginError;
use super::evidence::{FormId, Standing, marker_of};
use super::logout;
use super::outcome::{Observations, SecretFate, StepsEnd, conclude};
use super::steps::{
    self, Browsed, CommandRunner, FormPolicy, LoadedPage, MadeSession, Navigator, Visitor,
};
use crate::agent::account::{GateKeeper, LoginOutcome};
use crate::agent::attempt::{Availability, LoginAttempt};
use crate::rules::{Escape, LoginMethod, Step, Token};
use crate::store::{LoginId, SessionRecord, SessionState, Store, count_cookies};

/// How one login is to be carried out.
#[derive(Clone)]
pub(super) struct LoginPlan<'a> {
    pub id: LoginId,
    pub gate: &'a GateKeeper<'a>,
    /// When the rule's `timeout` has passed.
    pub deadline: Instant,
    /// A session for the jar to take, in place of running the steps.
    pub made_session: Option<&'a MadeSession>,
    /// False if a check has shown that the jar's session is over.
    pub may_have_session: bool,
    pub attempt: &'a LoginAttempt,
    pub commands: Option<&'a dyn CommandRunner>,
    /// True if a person asked for it, who wants to see all of it, from a stranger's first request.
    pub is_by_hand: bool,
    /// Where the check was redirected, if the login may start there.
    pub shortcut: Option<Url>,
    /// The request whose success would prove the login later, if nothing does now.
    pub proving_request: Option<u32>,
}

pub(super) struct LoginEnd {
    pub outcome: LoginOutcome,
    /// Why the login failed, if it did.
    pub error: Option<LoginError>,
}

/// What one pass through the steps has left.
#[derive(Default)]
struct Pass {
    /// The index of the step that has begun and not ended.
    running_step: Option<usize>,
    has_declared_success: bool,
    /// Why the login has failed, unless a check shows that it has not.
    doubt: Option<LoginError>,
    found_no_form: bool,
    /// The form that the login started with.
    form: Option<FormId>,
    /// The link that led to that form, or else the form's action.
    way_in: Option<Url>,
    landing: Option<LoadedPage>,
    availability: Availability,
    standing: Option<Standing>,
}

struct Login<'l, 'a> {
    navigator: &'l mut Navigator<'a>,
    baseline: &'l mut Baseline,
    plan: LoginPlan<'a>,
    visitor: Visitor,
    /// True if the login starts from a URL that a client chose.
    starts_from_guess: bool,
    pass: Pass,
}

/// Logs the navigator's jar in. The caller holds the account's gate.
pub(super) async fn log_in<'a>(
    navigator: &mut Navigator<'a>,
    baseline: &mut Baseline,
    plan: LoginPlan<'a>,
) -> LoginEnd {
    let began = Instant::now();
    // The refusal that led here is often the end of the session, so a failure is no news.
    if plan.may_have_session
        && let Err(error) = logout::end_own_session(navigator).await
    {
        navigator.trace.note(format!("The logout failed: {error}."));
        tracing::info!(jar = %navigator.fetcher.jar.name, "the logout before a login failed: {error}");
    }

    let time_limit = navigator.rule().timeout;
    // The logout has a time limit of its own.
    let deadline = plan.deadline + began.elapsed();
    let mut login = Login {
        navigator,
        baseline,
        plan,
        visitor: Visitor::WithOldCookies,
        starts_from_guess: false,
        pass: Pass::default(),
    };
    let result = timeout_at(deadline, login.run()).await;
    let end = login.conclude(result.unwrap_or(Err(LoginError::Timeout(time_limit))));
    login.tidy_up(end.outcome).await;
    match login.record(end.outcome).await {
        Err(error) if end.error.is_none() => {
            LoginEnd { outcome: LoginOutcome::Interrupted, error: Some(error) }
        }
        _ => end,
    }
}

/// Runs the steps that fetch the rule's tokens.
pub(super) async fn fetch_tokens(navigator: &mut Navigator<'_>) -> Result<(), LoginError> {
    for step in navigator.rule().tokens.iter().filter_map(Token::step) {
        steps::run(navigator, step).await?;
    }
    Ok(())
}

impl Login<'_, '_> {
    async fn run(&mut self) -> Result<(), LoginError> {
        self.prepare().await?;
        let mut result = self.run_pass().await;
        if matches!(result, Err(LoginError::UnknownForm(_))) && self.scout().await {
            result = self.run_pass().await;
        }
        // The old cookies may be leading us astray, as to a lock screen or a form for a code.
        let has_no_session = match self.pass.standing {
            Some(Standing::Ended) => true,
            Some(Standing::Indistinct) => !self.starts_from_guess,
            _ => false,
        };
        let is_astray = matches!(result, Err(LoginError::UnknownForm(_)))
            || (self.pass.found_no_form && has_no_session);
        if is_astray && self.visitor == Visitor::WithOldCookies {
            self.navigator.trace.note("Starting again, with none of the jar's old cookies.");
            self.become_stranger().await?;
            result = self.run_pass().await;
        }
        result
    }

    async fn prepare(&mut self) -> Result<(), LoginError> {
        let rule = self.navigator.rule();
        let jar = self.navigator.fetcher.jar;
        // This comes before the login, since some devices know a session by its address alone.
        if self.plan.is_by_hand {
            self.baseline.ensure_fresh(self.navigator).await?;
        } else {
            self.baseline.complete(self.navigator).await?;
        }
        if rule.starts_at_refused_url() {
            // A client's URL may be a page that anybody could have written, so ours is better.
            match &rule.home {
                Some(page) if rule.checks_page() && !self.baseline.is_for_refused_url() => {
                    self.navigator.values.set("refused", page.to_string());
                }
                _ => self.starts_from_guess = true,
            }
        }

        let state = SessionState::LoggingIn(self.plan.id);
        let start = move |record: &mut SessionRecord| {
            let has_single_use_nonces = record.has_single_use_nonces;
            *record = SessionRecord { state, has_single_use_nonces, ..SessionRecord::default() }
        };
        jar.edit_session(&rule.session_key, start).await?;
        for (name, first_value) in &rule.values.lasting {
            let first_value = self.navigator.fill(first_value, Escape::None).await?;
            let lasting = self.plan.gate.lasting_value(name, first_value);
            self.navigator.values.set(name, lasting.read().await?);
            self.navigator.lasting.push((name, lasting));
        }
        steps::store_session_values(self.navigator, Vec::new()).await?;
        let cookies = jar.store.read(jar.name, |jar| count_cookies(jar.iter())).await?;
        if cookies == 0 {
            self.visitor = Visitor::Stranger;
        } else if self.plan.is_by_hand || !rule.old_cookies {
            self.become_stranger().await?;
        }
        Ok(())
    }

    async fn become_stranger(&mut self) -> Result<(), LoginError> {
        let jar = self.navigator.fetcher.jar;
        jar.store.read(jar.name, |jar| self.plan.attempt.leave_out(jar)).await?;
        self.visitor = Visitor::Stranger;
        self.plan.shortcut = None;
        Ok(())
    }

    /// Goes to the login's form as a stranger, to learn which it is. Returns whether that worked.
    async fn scout(&mut self) -> bool {
        let Some(step) = self.navigator.rule().steps().first().filter(|step| step.browses) else {
            return false;
        };
        let store = Store::scratch();
        let mut scout = self.navigator.as_stranger(&store);
        scout.trace.request("With no session, to see which form is the login's:".into());
        let policy = FormPolicy {
            visitor: Visitor::Scout,
            knowledge: self.baseline.knowledge_mut(),
            required_shape: None,
        };
        steps::browse(&mut scout, step, None, policy).await.is_ok_and(|seen| seen.form.is_some())
    }

    /// Runs the steps, fetches the tokens and asks the check.
    async fn run_pass(&mut self) -> Result<(), LoginError> {
        self.pass = Pass::default();
        let result = self.run_steps().await;
        self.pass.availability = self.plan.attempt.availability();
        result?;

        // The check comes second, since it may need a token too.
        let tokens = fetch_tokens(self.navigator).await;
        let after_tokens = self.plan.attempt.availability();
        let is_doubted =
            matches!(self.navigator.secret, SecretFate::AskedAgain | SecretFate::Refused);
        let landing = self.pass.landing.take();
        self.pass.standing =
            match self.baseline.check_after_login(self.navigator, landing, is_doubted).await {
                Ok(standing) => standing,
                Err(error) if error.is_from_store() => return Err(error),
                // A check that fails for a cause of its own tells nothing, and the replay may.
                Err(error) => {
                    self.navigator.trace.note(format!("The check failed: {error}."));
                    Some(Standing::Unknown)
                }
            };
        // With no session, a missing token is only a consequence.
        if tokens.is_err() && self.pass.standing != Some(Standing::Ended) {
            self.pass.availability = after_tokens;
            return tokens;
        }
        Ok(())
    }

    async fn run_steps(&mut self) -> Result<(), LoginError> {
        if let Some(session) = self.plan.made_session {
            return session.put_into(self.navigator).await;
        }
        let steps = match &self.navigator.rule().method {
            LoginMethod::Browser => return Err(LoginError::NeedsPerson),
            LoginMethod::Steps(steps) => steps,
            LoginMethod::Command(words) => {
                return steps::run_command(self.navigator, self.plan.commands, words).await;
            }
        };
        for (index, step) in steps.iter().enumerate() {
            // A rule with only a `page` has no steps that its author could count.
            self.pass.running_step = (steps.len() > 1 || !step.browses).then_some(index);
            self.pass.landing = if step.browses {
                Some(self.browse(step).await?)
            } else {
                steps::run(self.navigator, step).await?
            };
            self.pass.has_declared_success = !step.success.is_empty();
        }
        self.pass.running_step = None;
        Ok(())
    }

    async fn browse(&mut self, step: &Step) -> Result<LoadedPage, LoginError> {
        // At a client's URL even a stranger's form proves little, so it must be like the last one.
        let needs_shape = self.starts_from_guess
            && !self.plan.is_by_hand
            && self.navigator.rule().form_action.is_none();
        let proven_form = self.baseline.lasting_knowledge().proven_form().cloned();
        let policy = FormPolicy {
            visitor: self.visitor,
            knowledge: self.baseline.knowledge_mut(),
            required_shape: if needs_shape { proven_form } else { None },
        };
        let start = self.plan.shortcut.take();
        let Browsed { landing, form, way_in, doubt } =
            steps::browse(self.navigator, step, start, policy).await?;
        self.pass.found_no_form = self.navigator.secret == SecretFate::NotSent;
        self.pass.form = form;
        self.pass.way_in = way_in;
        self.pass.doubt = doubt;
        Ok(landing)
    }

    /// Whether a person's login, which starts with no cookies, has found no place for its password.
    /// What it has got is then what any guest gets, however that differs from a first request.
    fn is_only_a_guest(&self) -> bool {
        let navigator = &*self.navigator;
        self.plan.is_by_hand
            && self.pass.found_no_form
            && !self.pass.has_declared_success
            && navigator.secret == SecretFate::NotSent
            && navigator.values.account.password.is_some()
            && (!navigator.has_left_home || navigator.rule().leaves_scripted_forms)
    }

    fn conclude(&mut self, mut result: Result<(), LoginError>) -> LoginEnd {
        if result.is_ok()
            && self.pass.standing == Some(Standing::Alive)
            && self.is_only_a_guest()
            && let Some(doubt) = self.pass.doubt.take_if(|doubt| doubt.calls_for_browser())
        {
            self.pass.standing = None;
            result = Err(doubt);
        }
        let steps = match &result {
            Err(error) if error.is_from_store() => StepsEnd::StoreFailed,
            Err(_) => StepsEnd::Failed,
            Ok(()) if self.pass.has_declared_success => StepsEnd::DeclaredSuccess,
            // A provider on another origin may have known us, and so asked for nothing.
            Ok(()) if self.pass.found_no_form && !self.navigator.has_left_home => {
                StepsEnd::FoundNoForm
            }
            Ok(()) => StepsEnd::Completed,
        };
        let availability = match &result {
            Err(LoginError::Timeout(_)) => self.plan.attempt.availability(),
            Err(LoginError::NoRoom) => Availability::NO_RESPONSE,
            Err(LoginError::Outage(_, retry_after)) => {
                Availability { is_outage: true, retry_after: *retry_after }
            }
            _ => self.pass.availability,
        };
        let seen = Observations {
            steps,
            secret: self.navigator.secret,
            availability,
            standing: self.pass.standing,
            started_from_guess: self.starts_from_guess && !self.plan.is_by_hand,
        };
        let outcome = conclude(seen);
        tracing::debug!(?steps, fate = ?seen.secret, check = ?seen.standing, ?outcome, "a login has ended");
        if outcome.gave_session() {
            return LoginEnd { outcome, error: None };
        }
        let home = self.navigator.rule().home.as_ref().map(crate::agent::request::shown);
        let error = result.err().or(self.pass.doubt.take());
        let error = error.unwrap_or(LoginError::StillRefused(home.unwrap_or("the site".into())));
        let error = match self.pass.running_step {
            Some(index) if steps == StepsEnd::Failed => error.in_step(index),
            _ => error,
        };
        LoginEnd { outcome, error: Some(error) }
    }

    /// Undoes what a failed login would leave behind.
    async fn tidy_up(&self, outcome: LoginOutcome) {
        // The jar is about to forget a session that the origin has made, and that takes a seat.
        if !outcome.gave_session()
            && (self.pass.standing == Some(Standing::Alive) || self.pass.has_declared_success)
            && let Err(error) = logout::run(self.navigator).await
        {
            tracing::debug!(%error, "cannot give back the session of a login that failed");
        }
        if matches!(outcome, LoginOutcome::Rejected { .. }) {
            for (name, lasting) in &self.navigator.lasting {
                if let Err(error) = lasting.drop_if_optional().await {
                    tracing::warn!("cannot drop the refused `{name}`: {error}");
                }
            }
        }
    }

    /// Writes the result into the jar, and what the login has taught into the site's note.
    async fn record(&mut self, outcome: LoginOutcome) -> Result<(), LoginError> {
        let rule = self.navigator.rule();
        let jar = self.navigator.fetcher.jar;
        let login = self.plan.id;
        if outcome == LoginOutcome::Proven
            && let Some(form) = self.pass.form.take()
        {
            self.baseline.lasting_knowledge().learn_proven_form(form);
        }
        self.baseline.save(jar.store).await?;
        if !outcome.gave_session() {
            let forget = move |record: &mut SessionRecord| {
                if record.state == SessionState::LoggingIn(login) {
                    *record = SessionRecord::default();
                }
            };
            return Ok(jar.edit_session(&rule.session_key, forget).await?);
        }

        let mut landmarks = self.baseline.knowledge().landmarks();
        if landmarks.entrances.is_empty() {
            landmarks.entrances.extend(self.pass.way_in.as_ref().map(marker_of));
        }
        let at = Some(SystemTime::now().into());
        let unproven_request =
            if outcome == LoginOutcome::Unproven { self.plan.proving_request } else { None };
        let finish = move |record: &mut SessionRecord| {
            record.state = SessionState::LoggedIn { login, at };
            record.landmarks = landmarks.clone();
            record.unproven_request = unproven_request;
        };
        Ok(jar.edit_session(&rule.session_key, finish).await?)
    }
}
