//! One request under one login rule: sending it, and making the other requests that it needs.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::{Response, StatusCode};
use tokio::time::{Instant, timeout};
use url::Position;

use super::attempts::{PastAttempt, PastAttempts};
use super::check::{Baseline, Check};
use super::chromium::lesson::{Lessons, Taught, Written};
use super::chromium::login::{BrowserLogin, Teacher};
use super::error::LoginError;
use super::evidence::{Evidence, Knowledge, Sign, Suspicion, digest, weigh};
use super::perform::{self, LoginEnd, LoginPlan};
use super::steps::{CommandRunner, Navigator};
use super::suspicion::{Look, look_at, obstacle};
use super::trace::Trace;
use crate::agent::account::{GateKeeper, LeaseLost, LoginOutcome};
use crate::agent::attempt::LoginAttempt;
use crate::agent::error::FetchError;
use crate::agent::fetch::{Cause, Credentials, Fetcher};
use crate::agent::lane::{Lane, PendingWrite};
use crate::agent::reading::ResponseKind;
use crate::agent::request::{OutboundRequest, Requester};
use crate::agent::values::Scope;
use crate::cookie::Timestamp;
use crate::observe::{LoginReason, LoginSubject, Severity};
use crate::rules::{Account, LoginRule, SiteRule, Token};
use crate::store::{LoginId, SessionState, StoreError};
use crate::upstream::{Download, PrivatePool, Upload};

/// How long a body may take to arrive, when we look behind it for the end of its connection.
const BODY_WAIT: Duration = Duration::from_millis(50);

/// A request, with the rule and the account that it is under.
#[derive(Clone, Copy)]
pub(in crate::agent) struct LoginContext<'a> {
    pub fetcher: Fetcher<'a>,
    pub site: &'a SiteRule,
    pub rule: &'a LoginRule,
    /// `None` if the rule does not list the request's jar.
    pub account: Option<&'a Account>,
    pub lane: &'a Lane,
    pub request: &'a OutboundRequest,
    pub commands: Option<&'a dyn CommandRunner>,
    pub lessons: &'a Lessons,
    pub attempts: &'a PastAttempts,
    /// The rule without what a browser has taught us.
    pub written: Written<'a>,
}

/// A response whose cookies have been stored.
pub(super) struct Received {
    pub response: Response<Download>,
    /// `None` if nothing about the response looks like a refusal.
    pub suspected: Option<Box<Suspected>>,
    /// The jar's login, if it is unproven and this very request can prove it.
    pub could_prove: Option<LoginId>,
}

/// A response that may be a refusal, with what its request carried.
pub(super) struct Suspected {
    pub suspicion: Suspicion,
    pub carried: Credentials,
    pub obstacle: Option<LoginReason>,
    pub was_anonymous: bool,
    pub has_new_token: bool,
    pub received_at: Instant,
}

/// Who or what asks for a login.
pub(super) enum Occasion<'a> {
    ByHand(Teacher),
    Refusal {
        /// The check that has found the session ended, if there was one.
        check: Option<&'a Check>,
        /// True if the response was clearly a refusal, so that a success would prove the login.
        can_prove: bool,
    },
}

impl<'a> LoginContext<'a> {
    /// What this process has learnt of the site, under a rule with `browser = true`.
    pub(in crate::agent) async fn known_lesson(&self) -> Result<Option<Taught>, StoreError> {
        if !self.rule.uses_browser {
            return Ok(None);
        }
        // Boxed, so that the usual request does not carry the room that it needs.
        Box::pin(self.lessons.known(self.fetcher.jar.store, self.written)).await
    }

    /// What any process has learnt by now. A login may have changed it since the request was sent.
    pub(super) async fn latest_lesson(&self) -> Result<Option<Taught>, StoreError> {
        if !self.rule.uses_browser {
            return Ok(None);
        }
        self.lessons.latest(self.fetcher.jar.store, self.written).await
    }

    /// The same request, under the rule that includes the lesson.
    pub(in crate::agent) fn under<'t>(self, taught: Option<&'t Taught>) -> LoginContext<'t>
    where
        'a: 't,
    {
        let Some(Taught { policy, site, rule }) = taught else { return self };
        LoginContext { fetcher: Fetcher { policy, ..self.fetcher }, site, rule, ..self }
    }

    /// Sends the request once, looks at the response, and stores its cookies.
    pub(super) async fn send(
        &self,
        upload: &Upload,
        cause: Cause,
        write: Option<&PendingWrite>,
    ) -> Result<Received, FetchError> {
        let Self { fetcher, rule, lane, request, .. } = *self;
        let logins_before = lane.logins_ended();
        // Boxed, so that the usual request does not carry the room that it needs.
        let has_waited = !request.head.method.is_safe()
            && cause != Cause::Replay
            && Box::pin(self.wait_for_other_logins()).await?;
        let _in_flight = lane.enter().await;
        if (has_waited || lane.logins_ended() != logins_before)
            && is_abandoned(request, upload).await
        {
            self.report(LoginReason::ClientGone, None, Severity::Warning);
            return Err(FetchError::ClientGone);
        }

        let mut outgoing = request.clone();
        let mut _token_turn = None;
        if rule.tokens.iter().any(Token::takes_turns) {
            let take_turn = async {
                let trace = Trace::default();
                let navigator = self.navigator(&trace, fetcher.requester.private_pool, None);
                navigator.take_token_turn(lane, &mut outgoing).await
            };
            _token_turn = Some(Box::pin(take_turn).await?);
        }
        let mut fetched = fetcher.send(outgoing, upload, cause).await?;
        let session = fetched.reading.session();
        let could_prove = match session.unproven_request {
            Some(awaited) if awaited == self.request_digest() => session.login(),
            _ => None,
        };
        let suspicion =
            match look_at(&mut fetched, request, rule, lane, self.account.is_some()).await {
                Look::Clear => None,
                Look::Suspected(suspicion) => Some(suspicion),
                Look::SimilarSize(suspicion) => Box::pin(self.if_refusal(suspicion)).await,
            };
        let mut suspected = None;
        if let Some(suspicion) = suspicion {
            let obstacle = obstacle(&suspicion, request, upload, rule, &fetched.reading.context);
            if obstacle.is_none()
                && weigh(&suspicion, &Knowledge::default(), None) > Evidence::Ordinary
            {
                fetched.kind = ResponseKind::Refusal;
            }
            if let Some(write) = write {
                write.note_refused();
            }
            // Until a browser has taught us a check, a guest's cookies must not pass for a session.
            let awaits_browser = rule.uses_browser && fetched.reading.session().login().is_none();
            let was_anonymous = fetched.was_anonymous() || awaits_browser;
            suspected = Some(Box::new(Suspected {
                suspicion,
                carried: fetched.credentials(),
                obstacle,
                was_anonymous,
                has_new_token: fetched.has_new_token(),
                received_at: Instant::now(),
            }));
        }
        Ok(Received { response: fetched.store_cookies().await?, suspected, could_prove })
    }

    /// Runs the login `id`, which the gate has granted, and tells the gate how it ended.
    pub(super) async fn log_in(
        &self,
        gate: &GateKeeper<'a>,
        id: LoginId,
        previous_login: Timestamp,
        mut baseline: Baseline,
        occasion: Occasion<'_>,
        trace: &Trace,
    ) -> (LoginEnd, Baseline) {
        let attempt = Arc::new(LoginAttempt::new(self.fetcher.requester.log.cloned()));
        let private_pool = Arc::default();
        let mut navigator = self.navigator(trace, &private_pool, Some(&attempt));
        navigator.values.previous_login = previous_login;
        navigator.values.is_login = true;
        let mut plan = LoginPlan {
            id,
            gate,
            deadline: Instant::now() + self.rule.timeout,
            made_session: None,
            may_have_session: !matches!(occasion, Occasion::Refusal { check: Some(_), .. }),
            attempt: &attempt,
            commands: self.commands,
            is_by_hand: matches!(occasion, Occasion::ByHand(_)),
            shortcut: None,
            proving_request: None,
        };

        let work = async {
            let _door = self.lane.close().await;
            if let Occasion::Refusal { check, can_prove } = occasion {
                plan.proving_request = can_prove.then(|| self.request_digest());
                navigator.displaced_at = check.map(|check| check.began);
                // A write that was refused after the check may have taken its place at the origin.
                if self.rule.browses_from_check() && !navigator.has_saved_writes() {
                    plan.shortcut = check.and_then(|check| check.login_url.clone());
                }
            }
            let teacher = match occasion {
                Occasion::ByHand(teacher) => teacher,
                Occasion::Refusal { .. } => Teacher::BrowserIfNeeded,
            };
            if !self.rule.uses_browser && !matches!(teacher, Teacher::Recording(_)) {
                return perform::log_in(&mut navigator, &mut baseline, plan).await;
            }
            let Self { lessons, written, .. } = *self;
            let login = BrowserLogin::new(&navigator, &mut baseline, plan, lessons, written);
            Box::pin(login.run(teacher)).await
        };
        let end = gate.hold(id, work).await.unwrap_or_else(|LeaseLost| LoginEnd {
            outcome: LoginOutcome::Interrupted,
            error: Some(LoginError::LeaseLost),
        });
        let error = end.error.as_ref().map(LoginError::to_string);
        if let Err(error) = gate.finish(id, end.outcome, error.as_deref()).await {
            // The lease will run out, and the gate will then count the login as unproven.
            tracing::warn!(jar = %self.fetcher.jar.name, "cannot record a login's end: {error}");
        }
        if let Some(account) = self.account {
            let jar = self.fetcher.jar.name.as_str().into();
            let steps = trace.without_bodies();
            self.attempts.record(account, PastAttempt { time: now(), jar, steps, error });
        }
        (end, baseline)
    }

    /// Makes a navigator for requests of our own. With no `attempt`, they are no part of a login.
    pub(super) fn navigator<'n>(
        &self,
        trace: &'n Trace,
        private_pool: &'n Arc<PrivatePool>,
        attempt: Option<&'n Arc<LoginAttempt>>,
    ) -> Navigator<'n>
    where
        'a: 'n,
    {
        let requester = Requester {
            login: attempt,
            private_pool,
            is_follow_up: false,
            fault: None,
            ..self.fetcher.requester
        };
        let mut values = Scope::new(self.rule, self.account.unwrap_or(Account::none()));
        if let Some(url) = self.request.url() {
            values.set("refused", url[..Position::AfterPath].into());
        }
        let fetcher = Fetcher { requester, ..self.fetcher };
        Navigator::new(fetcher, values, trace, self.request, self.lane)
    }

    /// Fails `work` once the rule's `timeout` has passed.
    pub(super) async fn in_time<T>(
        &self,
        work: impl Future<Output = Result<T, LoginError>>,
    ) -> Result<T, LoginError> {
        let limit = self.rule.timeout;
        timeout(limit, work).await.unwrap_or(Err(LoginError::Timeout(limit)))
    }

    pub(super) fn report(&self, reason: LoginReason, detail: Option<&str>, severity: Severity) {
        let subject = LoginSubject {
            jar: self.fetcher.jar.name.as_str(),
            rule: &self.site.name,
            host: self.request.host.as_str(),
            url: self.request.shown(),
            log: self.fetcher.requester.log.map(Arc::as_ref),
        };
        self.fetcher.jar.observers.report_login(subject, reason, detail, severity);
    }

    /// Waits for a login that the lane does not know of and that the request depends on: one of this
    /// jar in another process, or any of the account under Basic and Digest. Returns whether there
    /// was one.
    async fn wait_for_other_logins(&self) -> Result<bool, StoreError> {
        let Self { fetcher, site, rule, .. } = *self;
        let Some(account) = self.account else { return Ok(false) };
        let session = fetcher.jar.read_session(&rule.session_key).await?;
        if session.challenge.is_none() && !matches!(session.state, SessionState::LoggingIn(_)) {
            return Ok(false);
        }
        let gate = fetcher.gates.of(site, rule, account).await;
        if gate.is_free().await? {
            return Ok(false);
        }
        gate.wait_until_free().await?;
        Ok(true)
    }

    /// A digest of the request's method and URL, without the query.
    fn request_digest(&self) -> u32 {
        digest(&[self.request.head.method.as_str(), &self.request.shown()])
    }

    /// Keeps a suspicion only if the page says what the site says to a stranger.
    async fn if_refusal(&self, suspicion: Suspicion) -> Option<Suspicion> {
        debug_assert_eq!(suspicion.sign, Sign::Appearance);
        let baseline = Baseline::load(self.fetcher.jar.store, self.rule).await.ok()?;
        (weigh(&suspicion, baseline.knowledge(), None) >= Evidence::Refusal).then_some(suspicion)
    }
}

/// Whether `request` would change something, and its client has closed the connection.
pub(in crate::agent) async fn is_abandoned(request: &OutboundRequest, upload: &Upload) -> bool {
    let Some(client) = request.client() else { return false };
    // The end of a connection shows only once all that came before it has been read. A client that
    // waits to be asked for its body has sent nothing that could hide it.
    if !upload.is_awaited(&request.head.headers) {
        timeout(BODY_WAIT, upload.read_ahead()).await.ok();
    }
    tokio::task::yield_now().await;
    client.has_left()
}

/// Whether a status shows that the origin took the request as it would from a good session.
pub(super) fn is_accepted(status: StatusCode) -> bool {
    !status.is_server_error() && !matches!(status.as_u16(), 401 | 403 | 408 | 423 | 429)
}

pub(super) fn now() -> Timestamp {
    SystemTime::now().into()
}
