//! A login under a rule with `browser = true`: by the learnt steps if they work, and else by a browser,
//! from whose recording we learn.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::timeout_at;
use url::Url;

use super::drive::{BrowserResult, drive};
use super::lesson::{ConfiguredRule, Lesson, Lessons};
use super::traffic::Traffic;
use super::trial::{FoundCheck, RecipeTrial};
use crate::agent::account::LoginOutcome;
use crate::agent::attempt::Availability;
use crate::agent::learn::{Findings, Recipe, Recorder, TypedCredentials, Untraced, learn};
use crate::agent::login::check::Baseline;
use crate::agent::login::error::LoginError;
use crate::agent::login::evidence::digest;
use crate::agent::login::outcome::{Observations, SecretFate, StepsEnd, conclude};
use crate::agent::login::perform::{self, LoginEnd, LoginPlan};
use crate::agent::login::steps::{MadeSession, Navigator, ReachedBy};
use crate::agent::request::shown;
use crate::cookie::Cookie;
use crate::formats::{self, ImportHints, Recorded};
use crate::rules::{LoginRule, Policy};

/// A proof ends this long before the login's time does, so that the browser's session can still be used.
const TIME_AFTER_PROOF: Duration = Duration::from_secs(5);

/// What a login is to learn from.
#[derive(Clone, Default)]
pub(crate) enum Teacher {
    /// The browser, if no learnt steps work.
    #[default]
    BrowserIfNeeded,
    /// The browser, even if learnt steps work.
    Browser,
    /// A recording that a person has made.
    Recording(PersonsLogin),
}

/// A login that a person has made in a browser of their own.
#[derive(Clone)]
pub(crate) struct PersonsLogin {
    pub recording: Vec<Recorded>,
    pub cookies: Vec<Cookie>,
    /// False if the person has not asked for a rule, so that we must not send the password.
    pub may_prove: bool,
}

/// A login that a browser has made, which may have failed.
struct BrowserVisit {
    findings: Findings,
    cookies: Vec<Cookie>,
    /// Why the login has failed, unless a check shows that it has not.
    doubt: Option<LoginError>,
}

/// Steps that have made a session of their own.
struct ProvenSteps {
    recipe: Recipe,
    session: MadeSession,
}

/// How a login of the real jar ended, and what became of the password in it.
struct Performed {
    end: LoginEnd,
    secret: SecretFate,
}

/// Whether a login tries the steps that were learnt earlier, before it starts a browser.
#[derive(Clone, Copy, PartialEq)]
enum LearntSteps {
    TryFirst,
    Ignore,
}

/// One login that may use a browser or a recording, and learns from it.
pub(in crate::agent::login) struct BrowserLogin<'l, 'a> {
    navigator: &'l Navigator<'a>,
    baseline: &'l mut Baseline,
    plan: LoginPlan<'a>,
    lessons: &'a Lessons,
    written: ConfiguredRule<'a>,
    /// True once a browser or a proof has sent the password.
    has_sent_password: bool,
}

impl<'l, 'a> BrowserLogin<'l, 'a> {
    pub(in crate::agent::login) fn new(
        navigator: &'l Navigator<'a>,
        baseline: &'l mut Baseline,
        plan: LoginPlan<'a>,
        lessons: &'a Lessons,
        written: ConfiguredRule<'a>,
    ) -> Self {
        Self { navigator, baseline, plan, lessons, written, has_sent_password: false }
    }

    /// Logs in, and learns from `teacher`. The caller holds the account's gate.
    pub(in crate::agent::login) async fn run(mut self, teacher: Teacher) -> LoginEnd {
        let result = match teacher {
            Teacher::Recording(login) => self.learn_from_person(login).await,
            Teacher::Browser => self.log_in(LearntSteps::Ignore).await,
            Teacher::BrowserIfNeeded => self.log_in(LearntSteps::TryFirst).await,
        };
        result.unwrap_or_else(|error| failed(error, SecretFate::NotSent, Availability::default()))
    }

    /// Logs in by the learnt steps or with the browser.
    async fn log_in(&mut self, learnt_steps: LearntSteps) -> Result<LoginEnd, LoginError> {
        let may_use_steps = learnt_steps == LearntSteps::TryFirst;
        let lessons = self.lessons;
        loop {
            if may_use_steps && let Some(end) = self.try_learnt_steps().await? {
                return Ok(end);
            }
            let Ok(_turn) = timeout_at(self.plan.deadline, lessons.browser_turn.lock()).await
            else {
                return Err(self.timeout());
            };
            // The login that had the browser before us may have been at this site.
            if may_use_steps && self.working_lesson().await?.is_some() {
                tracing::debug!("steps were learnt while this login waited for the browser");
                continue;
            }
            return self.log_in_with_browser().await;
        }
    }

    /// Runs the browser, and learns from its recording. The caller holds the browser's turn.
    async fn log_in_with_browser(&mut self) -> Result<LoginEnd, LoginError> {
        let credentials = self.credentials().await?;
        if credentials.password.is_none() {
            return Err(LoginError::NeedsPerson);
        }
        let program = self.lessons.program()?;
        let traffic = Mutex::new(Traffic::default());
        let work = drive(self.navigator, &program, self.page()?, &credentials, &traffic);
        let result = timeout_at(self.plan.deadline, work).await.unwrap_or(Err(self.timeout()));

        // The password may have been sent by now, so the gate must hear its fate with any error.
        let traffic = traffic.into_inner();
        let fate = traffic.watch.fate;
        let availability = traffic.watch.availability;
        let end = match result {
            Ok(result) => self.after_browser(result, traffic, credentials).await,
            Err(error) => Err(error),
        };
        Ok(end.unwrap_or_else(|error| failed(error, fate, availability)))
    }

    /// Studies the recording of a browser that has sent the password, and learns from it unless the
    /// password was clearly refused.
    async fn after_browser(
        &mut self,
        result: BrowserResult,
        mut traffic: Traffic,
        credentials: TypedCredentials,
    ) -> Result<LoginEnd, LoginError> {
        self.has_sent_password = true;
        let cookies = self.cookies_in(result.cookies.to_string());
        let recording = traffic.take_recording();
        let credentials = traffic.watch.typed().cloned().unwrap_or(credentials);
        let findings = self.study(recording, Recorder::OurBrowser, credentials).await?;
        let mut doubt = result.doubt;
        if traffic.watch.fate == SecretFate::Refused {
            // A refusal counts even if the form has gone, as for a page that says "Wrong password".
            let refusal = LoginError::StillRefused(shown(self.page()?));
            // With no session, a look for the check would try the password again.
            if doubt.is_some() || findings.without_steps.has_no_session() {
                return Err(doubt.unwrap_or(refusal));
            }
            doubt = Some(refusal);
        }
        self.learn_from_browser(BrowserVisit { findings, cookies, doubt }).await
    }

    /// Logs in by the learnt steps, if there are any that work. Returns `None` if the browser is to
    /// log in now.
    async fn try_learnt_steps(&mut self) -> Result<Option<LoginEnd>, LoginError> {
        let Some(mut lesson) = self.working_lesson().await? else { return Ok(None) };
        let Performed { end, secret } = match self.perform(&lesson.recipe, None).await {
            Ok(performed) => performed,
            // The settings have changed, and the recipe no longer fits them.
            Err(error @ LoginError::BadRecipe(_)) => {
                let secret = SecretFate::NotSent;
                Performed { end: failed(error, secret, Availability::default()), secret }
            }
            Err(error) => return Err(error),
        };
        let are_steps_at_fault = match end.outcome {
            LoginOutcome::Rejected { .. } => true,
            LoginOutcome::Unavailable { .. } => !self.plan.attempt.availability().is_outage,
            _ => false,
        };
        if !are_steps_at_fault {
            return Ok(Some(end));
        }
        lesson.have_steps_failed = true;
        self.save(&lesson).await?;
        // A password that has been sent may be wrong. Its next try waits for the account's pause.
        if secret != SecretFate::NotSent {
            return Ok(Some(end));
        }
        tracing::debug!("the learnt steps failed before the password, so the browser logs in");
        self.navigator.trace.note("The learnt steps no longer work.");
        Ok(None)
    }

    /// Looks for a check that confirms the browser's session, and goes on to prove the steps if it
    /// may.
    async fn learn_from_browser(&mut self, visit: BrowserVisit) -> Result<LoginEnd, LoginError> {
        let BrowserVisit { mut findings, cookies, doubt } = visit;
        let doubt = match doubt {
            // A login that waits for its code has half a session, which some calls accept.
            Some(doubt @ LoginError::NeedsCode(_)) => return Err(doubt),
            // Against what the screen says, a check counts only if the password has earned something.
            Some(doubt) if !findings.may_have_session => return Err(doubt),
            doubt => doubt,
        };
        if doubt.is_some() {
            findings.greeted_user = None;
        }
        let session = MadeSession::of_browser(cookies, findings.tokens.clone());
        self.try_page_token(&mut findings, &session).await?;
        let check = self.check_of(&findings, &session).await?;
        let earlier = self.lesson().await?;
        if check.is_none() {
            if let Some(doubt) = doubt {
                return Err(doubt);
            }
            // The password may be wrong, so no proof sends it again, and nothing is unlearnt.
            if !findings.has_earned_token {
                let lesson = earlier.unwrap_or_else(|| Lesson {
                    why_no_steps: Some("nothing showed that the browser's login worked".into()),
                    ..Lesson::new(findings.without_steps)
                });
                return self.finish(&lesson, &session).await;
            }
        }
        let disproven = earlier.and_then(|lesson| lesson.disproven);
        self.prove_and_finish(findings, session, check, disproven).await
    }

    /// Gives the jar the session from a person's recording, and learns from it if the rule allows.
    async fn learn_from_person(&mut self, login: PersonsLogin) -> Result<LoginEnd, LoginError> {
        let PersonsLogin { mut recording, mut cookies, may_prove } = login;
        recording.retain(|recorded| {
            let url = &recorded.request.url;
            self.navigator.require_trusted_by_way(url, url, ReachedBy::Site).is_ok()
        });
        cookies.retain(|cookie| self.navigator.is_of_site(cookie));
        if recording.is_empty() {
            return Err(LoginError::NotInRecording(self.page()?.origin().ascii_serialization()));
        }
        let mut findings = self.study(recording, Recorder::File, self.credentials().await?).await?;
        if may_prove && matches!(findings.with_steps, Err(Untraced::OtherPassword)) {
            return Err(Untraced::OtherPassword.into());
        }
        let session = MadeSession::of_browser(cookies, findings.tokens.clone());
        if !self.navigator.rule().uses_browser {
            // The rule has its own way to log in, so it only takes the session.
            let rule = self.navigator.rule();
            let performed = self.perform_under(self.written.policy, rule, Some(&session)).await?;
            return Ok(performed.end);
        }
        self.try_page_token(&mut findings, &session).await?;
        let check = self.check_of(&findings, &session).await?;
        if may_prove {
            return self.prove_and_finish(findings, session, check, None).await;
        }
        // Steps that work are worth more than a recording that must not be proven.
        let lesson = match self.working_lesson().await? {
            Some(lesson) => lesson,
            None => Lesson::new(with_check(&findings.without_steps, check.as_ref())),
        };
        self.finish(&lesson, &session).await
    }

    /// Proves the steps, if there are any. The jar gets their session if they work, since a site may
    /// have ended the browser's for it, and else the browser's.
    async fn prove_and_finish(
        &mut self,
        findings: Findings,
        browser_session: MadeSession,
        check: Option<FoundCheck>,
        disproven: Option<u32>,
    ) -> Result<LoginEnd, LoginError> {
        let mut lesson = Lesson::new(with_check(&findings.without_steps, check.as_ref()));
        let why_no_steps = match &findings.with_steps {
            Err(untraced) => untraced.to_string(),
            Ok(recipe) if disproven == Some(digest_of(recipe)) => {
                lesson.disproven = disproven;
                "the steps that the recording gives have failed before".into()
            }
            Ok(recipe) => match self.prove(recipe, &findings, check).await {
                Ok(proven) => {
                    return self.finish(&Lesson::new(proven.recipe), &proven.session).await;
                }
                Err(error) => {
                    let is_outage = matches!(error, LoginError::Timeout(_))
                        || self.plan.attempt.availability().is_outage;
                    lesson.disproven = if is_outage { None } else { Some(digest_of(recipe)) };
                    format!("the steps that the recording gives have failed: {error}")
                }
            },
        };
        self.navigator.trace.note(format!("Each login needs the browser, since {why_no_steps}."));
        lesson.why_no_steps = Some(why_no_steps);
        self.finish(&lesson, &browser_session).await
    }

    /// Runs the steps in an empty jar. `check` is the one that the browser's session has shown.
    async fn prove(
        &mut self,
        recipe: &Recipe,
        findings: &Findings,
        check: Option<FoundCheck>,
    ) -> Result<ProvenSteps, LoginError> {
        self.has_sent_password = true;
        let work = async {
            let checked = with_check(recipe, check.as_ref());
            let trial = RecipeTrial::new(self.navigator, self.lessons, self.written, &checked)?;
            let session = trial.log_in().await?;
            // The session of a recorded file may have been over, and so have shown no check.
            let candidates = match &check {
                Some(check) => std::slice::from_ref(&check.candidate),
                None => &findings.candidates,
            };
            let found = trial.find_check(candidates, findings).await;
            if found.is_none() && (check.is_some() || !findings.has_earned_token) {
                return Err(LoginError::NoSession);
            }
            Ok(ProvenSteps { recipe: with_check(recipe, found.as_ref()), session })
        };
        timeout_at(self.plan.deadline - TIME_AFTER_PROOF, work).await.unwrap_or(Err(self.timeout()))
    }

    /// Keeps in `findings` the token that writes are guessed to need, if the session can fetch one.
    async fn try_page_token(
        &self,
        findings: &mut Findings,
        session: &MadeSession,
    ) -> Result<(), LoginError> {
        let Some(recipe) = findings.recipe_for_page_token() else { return Ok(()) };
        let fetch = async {
            let trial = RecipeTrial::new(self.navigator, self.lessons, self.written, &recipe)?;
            trial.adopt(session).await?;
            trial.fetch_tokens().await
        };
        match timeout_at(self.plan.deadline, fetch).await.map_err(|_| self.timeout())? {
            Ok(()) => findings.adopt_page_token(),
            Err(error) => tracing::debug!(%error, "the login's page gives a session no token"),
        }
        Ok(())
    }

    /// Searches for a request that tells `session` from a stranger.
    async fn check_of(
        &self,
        findings: &Findings,
        session: &MadeSession,
    ) -> Result<Option<FoundCheck>, LoginError> {
        let trial =
            RecipeTrial::new(self.navigator, self.lessons, self.written, &findings.without_steps)?;
        trial.adopt(session).await?;
        let search = trial.find_check(&findings.candidates, findings);
        timeout_at(self.plan.deadline, search).await.map_err(|_| self.timeout())
    }

    /// Stores the lesson, and gives the real jar the session.
    async fn finish(
        &mut self,
        lesson: &Lesson,
        session: &MadeSession,
    ) -> Result<LoginEnd, LoginError> {
        self.save(lesson).await?;
        let end = self.perform(&lesson.recipe, Some(session)).await?.end;
        if !lesson.recipe.has_check() && self.navigator.rule().checks_page() {
            self.navigator.trace.note(Recipe::WITHOUT_CHECK);
        }
        Ok(end)
    }

    /// Logs the real jar in under the recipe, by its steps or with a session that has been made.
    async fn perform(
        &mut self,
        recipe: &Recipe,
        session: Option<&MadeSession>,
    ) -> Result<Performed, LoginError> {
        let taught = self.lessons.teach(self.written, recipe)?;
        self.perform_under(&taught.policy, &taught.rule, session).await
    }

    /// Logs the real jar in under `rule`, by its steps or with a session that has been made.
    async fn perform_under(
        &mut self,
        policy: &Arc<Policy>,
        rule: &LoginRule,
        session: Option<&MadeSession>,
    ) -> Result<Performed, LoginError> {
        let mut navigator = self.navigator.under(policy, rule);
        if self.has_sent_password {
            navigator.secret = SecretFate::Sent;
        }
        self.baseline.switch_to(navigator.fetcher.jar.store, rule).await?;
        let plan = LoginPlan { made_session: session, ..self.plan.clone() };
        let end = perform::log_in(&mut navigator, self.baseline, plan).await;
        // The old session has been given back.
        self.plan.may_have_session = false;
        Ok(Performed { end, secret: navigator.secret })
    }

    /// Derives steps, tokens and candidates for a check from `recording`. That searches megabytes
    /// of scripts, so it runs on another thread.
    async fn study(
        &self,
        recording: Vec<Recorded>,
        recorder: Recorder,
        credentials: TypedCredentials,
    ) -> Result<Findings, LoginError> {
        let page = self.page()?.clone();
        let work =
            tokio::task::spawn_blocking(move || learn(&recording, recorder, &page, &credentials));
        match timeout_at(self.plan.deadline, work).await {
            Ok(Ok(findings)) => Ok(findings),
            _ => Err(self.timeout()),
        }
    }

    async fn credentials(&self) -> Result<TypedCredentials, LoginError> {
        let mut values = self.navigator.values.clone();
        let account = values.account;
        let mut credentials =
            TypedCredentials { has_totp: account.totp.is_some(), ..TypedCredentials::default() };
        if account.user.is_some() {
            credentials.user = Some(values.get("user").await?);
        }
        if account.password.is_some() {
            credentials.password = Some(values.get("password").await?);
        }
        Ok(credentials)
    }

    /// Returns the site's cookies in the browser's JSON.
    fn cookies_in(&self, json: String) -> Vec<Cookie> {
        let rules = &self.navigator.fetcher.policy.rules;
        let Ok(file) = formats::read(json.into(), &ImportHints::default(), rules) else {
            return Vec::new();
        };
        let cookies = file.entries.into_iter().filter_map(|entry| entry.cookie.ok());
        cookies.filter(|cookie| self.navigator.is_of_site(cookie)).collect()
    }

    async fn lesson(&self) -> Result<Option<Lesson>, LoginError> {
        Ok(Lesson::load(self.navigator.fetcher.jar.store, self.navigator.rule()).await?)
    }

    /// Returns the stored lesson, if it has steps that have not failed.
    async fn working_lesson(&self) -> Result<Option<Lesson>, LoginError> {
        Ok(self.lesson().await?.filter(Lesson::has_working_steps))
    }

    /// Stores `lesson`, and has this process's later requests use it.
    async fn save(&self, lesson: &Lesson) -> Result<(), LoginError> {
        let store = self.navigator.fetcher.jar.store;
        lesson.save(store, self.navigator.rule()).await?;
        self.lessons.latest(store, self.written).await?;
        Ok(())
    }

    fn page(&self) -> Result<&Url, LoginError> {
        self.navigator.rule().home.as_ref().ok_or(LoginError::BadUrl)
    }

    fn timeout(&self) -> LoginError {
        LoginError::Timeout(self.navigator.rule().timeout)
    }
}

fn with_check(recipe: &Recipe, check: Option<&FoundCheck>) -> Recipe {
    match check {
        Some(check) => recipe.with_check(&check.candidate, Some(&check.contrast)),
        None => recipe.clone(),
    }
}

fn digest_of(recipe: &Recipe) -> u32 {
    digest(&[&recipe.to_toml()])
}

/// Returns the end of a login that has given the jar no session.
fn failed(error: LoginError, secret: SecretFate, mut availability: Availability) -> LoginEnd {
    if let LoginError::Outage(_, retry_after) = error {
        availability = Availability { is_outage: true, retry_after };
    }
    let steps = if error.is_from_store() { StepsEnd::StoreFailed } else { StepsEnd::Failed };
    let seen =
        Observations { steps, secret, availability, standing: None, started_from_guess: false };
    LoginEnd { outcome: conclude(seen), error: Some(error) }
}
