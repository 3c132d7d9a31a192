//! One login from start to end: its steps, its tokens, and the check that proves it.

use tokio::time::{Instant, timeout_at};
use url::Url;

use super::check::Baseline;
use super::error::LoginError;
use super::evidence::{FormId, Standing, marker_of};
use super::outcome::{Observations, SecretFate, StepsEnd, conclude};
use super::steps::{
    self, Browsed, CommandRunner, FormPolicy, LoadedPage, MadeSession, Navigator, Visitor,
};
use super::{logout, now};
use crate::agent::account::{GateKeeper, LoginOutcome};
use crate::agent::attempt::{Availability, LoginAttempt};
use crate::agent::request::shown;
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
    /// True if a person asked for the login. They want to see all of it, from a stranger's first
    /// request.
    pub is_by_hand: bool,
    /// Where the check was redirected, if the login may start there.
    pub shortcut: Option<Url>,
    /// A digest of the request whose success would prove the login later, if nothing does now.
    pub proving_request: Option<u32>,
}

/// The result of a login, for the gate and for people.
pub(super) struct LoginEnd {
    pub outcome: LoginOutcome,
    /// Why the login failed, if it did.
    pub error: Option<LoginError>,
}

/// What one pass through the steps has found. A login starts again if it meets the wrong form.
#[derive(Default)]
struct Pass {
    /// The index of the step that has begun and not ended.
    running_step: Option<usize>,
    /// True if the last step that ended had a `success`, and met it.
    has_declared_success: bool,
    /// Why the login has failed, unless a check shows that it has not.
    doubt: Option<LoginError>,
    /// True if a step browsed, and the secret had still not been sent when it ended.
    found_no_form: bool,
    /// The form that the login started with.
    form: Option<FormId>,
    /// The link that led to that form, or else the form's action.
    entrance: Option<Url>,
    /// The page that the last step ended on.
    landing: Option<LoadedPage>,
    /// Whether the origin was able to deal with the last request that counts.
    availability: Availability,
    /// What the check said after the steps, if it ran.
    standing: Option<Standing>,
}

/// One login while it runs.
struct LoginRun<'l, 'a> {
    navigator: &'l mut Navigator<'a>,
    baseline: &'l mut Baseline,
    plan: LoginPlan<'a>,
    visitor: Visitor,
    /// True if the login starts from a URL that a client chose.
    starts_from_guess: bool,
    pass: Pass,
}

/// What came of looking for the login form as a stranger.
#[derive(PartialEq)]
enum Scouting {
    FoundForm,
    FoundNothing,
}

/// Logs the navigator's jar in. The caller holds the account's gate.
pub(super) async fn log_in<'a>(
    navigator: &mut Navigator<'a>,
    baseline: &mut Baseline,
    plan: LoginPlan<'a>,
) -> LoginEnd {
    let began = Instant::now();
    // The refusal that led here is often the end of the session, so a failed logout is expected.
    if plan.may_have_session
        && let Err(error) = logout::end_own_session(navigator).await
    {
        navigator.trace.note(format!("The logout failed: {error}."));
        tracing::info!(jar = %navigator.fetcher.jar.name, "the logout before a login failed: {error}");
    }

    let time_limit = navigator.rule().timeout;
    // The logout has a time limit of its own.
    let deadline = plan.deadline + began.elapsed();
    let mut login = LoginRun {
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

impl LoginRun<'_, '_> {
    /// Runs up to three passes. A further pass follows only one that found no form to give the
    /// password to.
    async fn run(&mut self) -> Result<(), LoginError> {
        self.prepare().await?;
        let mut result = self.run_pass().await;
        if matches!(result, Err(LoginError::UnknownForm(_))) {
            tracing::debug!("the login met an unknown form, so a stranger looks for the right one");
            if self.scout().await == Scouting::FoundForm {
                result = self.run_pass().await;
            }
        }
        if self.visitor == Visitor::WithOldCookies && self.has_missed_form(&result) {
            // The old cookies may be leading us astray, as to a lock screen or a form for a code.
            tracing::debug!("the login starts again without the jar's old cookies");
            self.navigator.trace.note("Starting again, with none of the jar's old cookies.");
            self.become_stranger().await?;
            result = self.run_pass().await;
        }
        result
    }

    /// True if the pass that ended with `result` met the wrong form, or met none and has no
    /// session.
    fn has_missed_form(&self, result: &Result<(), LoginError>) -> bool {
        if matches!(result, Err(LoginError::UnknownForm(_))) {
            return true;
        }
        let has_no_session = match self.pass.standing {
            Some(Standing::Ended) => true,
            // A URL that a client chose may be the same for everybody.
            Some(Standing::Indistinct) => !self.starts_from_guess,
            Some(Standing::Alive | Standing::Unknown) | None => false,
        };
        self.pass.found_no_form && has_no_session
    }

    /// Takes the stranger's view, marks the jar as logging in, and loads the values that the steps
    /// need.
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
        let cookie_count = jar.store.read(jar.name, |jar| count_cookies(jar.iter())).await?;
        if cookie_count == 0 {
            self.visitor = Visitor::Stranger;
        } else if self.plan.is_by_hand || !rule.old_cookies {
            self.become_stranger().await?;
        }
        Ok(())
    }

    /// Makes the login's further requests leave out the cookies that the jar has now.
    async fn become_stranger(&mut self) -> Result<(), LoginError> {
        let jar = self.navigator.fetcher.jar;
        jar.store.read(jar.name, |jar| self.plan.attempt.leave_out(jar)).await?;
        self.visitor = Visitor::Stranger;
        self.plan.shortcut = None;
        Ok(())
    }

    /// Browses to the login form as a stranger, to learn which form that is. No password is sent.
    async fn scout(&mut self) -> Scouting {
        let Some(step) = self.navigator.rule().steps().first().filter(|step| step.browses) else {
            return Scouting::FoundNothing;
        };
        let store = Store::scratch();
        let mut scout = self.navigator.as_stranger(&store);
        scout.trace.request("With no session, to see which form is the login's:".into());
        let policy = FormPolicy {
            visitor: Visitor::Scout,
            knowledge: self.baseline.knowledge_mut(),
            required_shape: None,
        };
        match steps::browse(&mut scout, step, None, policy).await {
            Ok(Browsed { form: Some(_), .. }) => Scouting::FoundForm,
            Ok(_) | Err(_) => Scouting::FoundNothing,
        }
    }

    /// Runs the steps, fetches the tokens and asks the check.
    async fn run_pass(&mut self) -> Result<(), LoginError> {
        self.pass = Pass::default();
        let result = self.run_steps().await;
        self.pass.availability = self.plan.attempt.availability();
        result?;

        // The check comes second, since it may need a token too.
        let token_result = fetch_tokens(self.navigator).await;
        let after_tokens = self.plan.attempt.availability();
        let landing = self.pass.landing.take();
        self.pass.standing = match self.baseline.check_after_login(self.navigator, landing).await {
            Ok(standing) => standing,
            Err(error) if error.is_from_store() => return Err(error),
            // A check that fails for a cause of its own tells nothing, and the replay may.
            Err(error) => {
                self.navigator.trace.note(format!("The check failed: {error}."));
                Some(Standing::Unknown)
            }
        };
        // With no session, a missing token is only a consequence.
        if token_result.is_err() && self.pass.standing != Some(Standing::Ended) {
            self.pass.availability = after_tokens;
            return token_result;
        }
        Ok(())
    }

    /// Runs the rule's steps or its command, or gives the jar the session that the plan has.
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
            let is_numbered = steps.len() > 1 || !step.browses;
            self.pass.running_step = is_numbered.then_some(index);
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

    /// Runs a step that browses to the login form, and returns the page that it ended on.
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
        let Browsed { landing, form, entrance, doubt } =
            steps::browse(self.navigator, step, start, policy).await?;
        self.pass.found_no_form = self.navigator.secret == SecretFate::NotSent;
        self.pass.form = form;
        self.pass.entrance = entrance;
        self.pass.doubt = doubt;
        Ok(landing)
    }

    /// True if a person's login, which starts with no cookies, has found no place for its password.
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

    /// Decides how the login ended, from the `result` of its last pass and all that it has seen.
    fn conclude(&mut self, mut result: Result<(), LoginError>) -> LoginEnd {
        // A guest's cookies can make the check pass, and must not hide that the form needs a
        // browser.
        if result.is_ok()
            && self.pass.standing == Some(Standing::Alive)
            && self.is_only_a_guest()
            && let Some(doubt) = self.pass.doubt.take_if(|doubt| doubt.calls_for_browser())
        {
            self.pass.standing = None;
            result = Err(doubt);
        }

        let steps = self.steps_end(&result);
        let seen = Observations {
            steps,
            secret: self.navigator.secret,
            availability: self.availability(&result),
            standing: self.pass.standing,
            started_from_guess: self.starts_from_guess && !self.plan.is_by_hand,
        };
        let outcome = conclude(seen);
        tracing::debug!(?steps, fate = ?seen.secret, check = ?seen.standing, ?outcome, "a login has ended");
        if outcome.gave_session() {
            return LoginEnd { outcome, error: None };
        }

        let mut error = match (result, self.pass.doubt.take()) {
            (Err(error), _) | (Ok(()), Some(error)) => error,
            (Ok(()), None) => {
                let home = self.navigator.rule().home.as_ref().map(shown);
                LoginError::StillRefused(home.unwrap_or("the site".into()))
            }
        };
        if steps == StepsEnd::Failed
            && let Some(index) = self.pass.running_step
        {
            error = error.in_step(index);
        }
        LoginEnd { outcome, error: Some(error) }
    }

    /// Returns how far the steps got in the pass that ended with `result`.
    fn steps_end(&self, result: &Result<(), LoginError>) -> StepsEnd {
        match result {
            Err(error) if error.is_from_store() => StepsEnd::StoreFailed,
            Err(_) => StepsEnd::Failed,
            Ok(()) if self.pass.has_declared_success => StepsEnd::DeclaredSuccess,
            // A provider on another origin may have known us, and so asked for nothing.
            Ok(()) if self.pass.found_no_form && !self.navigator.has_left_home => {
                StepsEnd::FoundNoForm
            }
            Ok(()) => StepsEnd::Completed,
        }
    }

    /// Returns whether the origin was available in the pass that ended with `result`.
    fn availability(&self, result: &Result<(), LoginError>) -> Availability {
        match result {
            // The pass was cut short before it could note this itself.
            Err(LoginError::Timeout(_)) => self.plan.attempt.availability(),
            Err(LoginError::NoRoom) => Availability::NO_RESPONSE,
            Err(LoginError::Outage(_, retry_after)) => {
                Availability { is_outage: true, retry_after: *retry_after }
            }
            _ => self.pass.availability,
        }
    }

    /// Undoes what a failed login would leave behind: a session at the origin, and refused lasting
    /// values.
    async fn tidy_up(&self, outcome: LoginOutcome) {
        // The jar is about to forget a session that the origin has made, and a device allows few.
        let has_session =
            self.pass.standing == Some(Standing::Alive) || self.pass.has_declared_success;
        if has_session
            && !outcome.gave_session()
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
                // Another process may have taken over, and its record must stay.
                if record.state == SessionState::LoggingIn(login) {
                    *record = SessionRecord::default();
                }
            };
            return Ok(jar.edit_session(&rule.session_key, forget).await?);
        }

        let mut landmarks = self.baseline.knowledge().landmarks();
        if landmarks.entrances.is_empty()
            && let Some(entrance) = &self.pass.entrance
        {
            landmarks.entrances.push(marker_of(entrance));
        }
        let at = Some(now());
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
