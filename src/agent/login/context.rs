//! One request under one login rule: sending it, and making the other requests that it needs.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::{Response, StatusCode};
use tokio::time::{Instant, timeout};
use url::Position;

use super::attempts::{PastAttempt, PastAttempts};
use super::check::{Baseline, SessionCheck};
use super::chromium::lesson::{ConfiguredRule, Lessons, Taught};
use super::chromium::login::{BrowserLogin, Teacher};
use super::error::LoginError;
use super::evidence::{Knowledge, RefusalEvidence, Sign, Suspicion, digest, weigh};
use super::now;
use super::perform::{self, LoginEnd, LoginPlan};
use super::steps::{CommandRunner, Navigator};
use super::suspicion::{Look, look_at, obstacle};
use super::trace::Trace;
use crate::agent::account::{GateKeeper, LeaseLost, LoginOutcome};
use crate::agent::attempt::LoginAttempt;
use crate::agent::error::FetchError;
use crate::agent::fetch::{Cause, Credentials, Fetched, Fetcher};
use crate::agent::lane::{Lane, PendingWrite};
use crate::agent::reading::ResponseKind;
use crate::agent::request::{OutboundRequest, Requester};
use crate::agent::values::TemplateScope;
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
    /// The jar's account, or `None` if the rule does not list the request's jar.
    pub account: Option<&'a Account>,
    /// What the request shares with the jar's other requests under this rule.
    pub lane: &'a Lane,
    pub request: &'a OutboundRequest,
    pub commands: Option<&'a dyn CommandRunner>,
    pub lessons: &'a Lessons,
    pub attempts: &'a PastAttempts,
    /// The rule as the settings have it, without what a browser has taught us.
    pub written: ConfiguredRule<'a>,
}

/// A response whose cookies have been stored.
pub(super) struct Received {
    pub response: Response<Download>,
    /// Why the response may be a refusal, or `None` if nothing about it looks like one.
    pub suspected: Option<Box<SuspectedResponse>>,
    /// The jar's login, if it is unproven and this very request can prove it.
    pub could_prove: Option<LoginId>,
}

/// A response that may be a refusal, with what its request carried.
pub(super) struct SuspectedResponse {
    pub suspicion: Suspicion,
    pub carried: Credentials,
    /// Why this refusal must not cause a login, if the request itself rules that out.
    pub obstacle: Option<LoginReason>,
    /// True if we added no cookie, token or password that could be a session.
    pub was_anonymous: bool,
    /// True if the response brought a new value for a token.
    pub has_new_token: bool,
    pub received_at: Instant,
}

/// Who or what asks for a login.
pub(super) enum Occasion<'a> {
    /// A person asks, with `jarkeeper login` or on the admin page.
    ByHand(Teacher),
    /// The origin has refused a client's request.
    Refusal {
        /// The check that has found the session ended, if there was one.
        check: Option<&'a SessionCheck>,
        /// True if the response was clearly a refusal, so that a success would prove the login.
        can_prove: bool,
    },
}

/// Whether a request had to wait for a login before it could be sent.
#[derive(PartialEq)]
enum LoginWait {
    Waited,
    NotNeeded,
}

impl<'a> LoginContext<'a> {
    /// Returns what this process has learnt of the site, under a rule with `browser = true`.
    pub(in crate::agent) async fn known_lesson(&self) -> Result<Option<Taught>, StoreError> {
        if !self.rule.uses_browser {
            return Ok(None);
        }
        // Boxed, so that the usual request does not carry the room that it needs.
        Box::pin(self.lessons.known(self.fetcher.jar.store, self.written)).await
    }

    /// Returns what any process has learnt by now. A login may have changed that since the request
    /// was sent.
    pub(super) async fn latest_lesson(&self) -> Result<Option<Taught>, StoreError> {
        if !self.rule.uses_browser {
            return Ok(None);
        }
        self.lessons.latest(self.fetcher.jar.store, self.written).await
    }

    /// Returns the context of the same request under the `taught` rule, if there is one.
    pub(in crate::agent) fn under<'t>(self, taught: Option<&'t Taught>) -> LoginContext<'t>
    where
        'a: 't,
    {
        let Some(Taught { policy, site, rule }) = taught else { return self };
        LoginContext { fetcher: Fetcher { policy, ..self.fetcher }, site, rule, ..self }
    }

    /// Waits for any running login of the jar. Then sends the request once, examines the response,
    /// and stores its cookies.
    ///
    /// `write` is the request's entry in the lane, if the request is not idempotent.
    pub(super) async fn send(
        &self,
        upload: &Upload,
        cause: Cause,
        write: Option<&PendingWrite>,
    ) -> Result<Received, FetchError> {
        let Self { fetcher, rule, lane, request, .. } = *self;
        let logins_before = lane.logins_ended();
        let mut wait = LoginWait::NotNeeded;
        if !request.head.method.is_safe() && cause != Cause::Replay {
            // Boxed, so that the usual request does not carry the room that it needs.
            wait = Box::pin(self.wait_for_other_logins()).await?;
        }
        let _in_flight = lane.enter().await;
        // A client that gave up during a login may have sent its write again by now.
        let has_waited = wait == LoginWait::Waited || lane.logins_ended() != logins_before;
        if has_waited && is_abandoned(request, upload).await {
            self.report(LoginReason::ClientGone, None, Severity::Warning);
            return Err(FetchError::ClientGone);
        }

        let mut outgoing = request.clone();
        // The turn lasts until the response's tokens are stored, at the end of this function.
        let mut _token_turn = None;
        if rule.tokens.iter().any(Token::needs_serial_requests) {
            let take_turn = async {
                let trace = Trace::default();
                let navigator = self.navigator(&trace, fetcher.requester.private_pool, None);
                navigator.take_token_turn(lane, &mut outgoing).await
            };
            _token_turn = Some(Box::pin(take_turn).await?);
        }
        let mut fetched = fetcher.send(outgoing, upload, cause).await?;

        let session = fetched.reading.session();
        // A login that nothing has confirmed yet is proven if the request that caused it now succeeds.
        let could_prove = match session.unproven_request {
            Some(awaited) if awaited == self.request_digest() => session.login(),
            _ => None,
        };
        let suspicion = match look_at(&mut fetched, request, rule, lane, self.account).await {
            Look::Clear => None,
            Look::Suspected(suspicion) => Some(suspicion),
            Look::SimilarSize(suspicion) => Box::pin(self.if_refusal(suspicion)).await,
        };
        let mut suspected = None;
        if let Some(suspicion) = suspicion {
            suspected = Some(self.note_suspicion(suspicion, &mut fetched, upload, write));
        }
        let response = fetched.store_cookies().await?;
        Ok(Received { response, suspected, could_prove })
    }

    /// Marks `fetched` and `write` as refused, and collects what the driver needs to know of them.
    ///
    /// This comes before the response's cookies are stored, since a refusal's cookies must not undo
    /// a newer login.
    fn note_suspicion(
        &self,
        suspicion: Suspicion,
        fetched: &mut Fetched<'_>,
        upload: &Upload,
        write: Option<&PendingWrite>,
    ) -> Box<SuspectedResponse> {
        let obstacle =
            obstacle(&suspicion, self.request, upload, self.rule, &fetched.reading.context);
        if obstacle.is_none()
            && weigh(&suspicion, &Knowledge::default(), None) > RefusalEvidence::Ordinary
        {
            fetched.kind = ResponseKind::Refusal;
        }
        if let Some(write) = write {
            write.note_refused();
        }
        // Until a browser has taught us a check, a guest's cookies must not pass for a session.
        let awaits_browser = self.rule.uses_browser && fetched.reading.session().login().is_none();
        Box::new(SuspectedResponse {
            suspicion,
            carried: fetched.credentials(),
            obstacle,
            was_anonymous: fetched.was_anonymous() || awaits_browser,
            has_new_token: fetched.has_new_token(),
            received_at: Instant::now(),
        })
    }

    /// Runs the login that the gate has granted, and tells the gate how it ended. `baseline` gains
    /// what the login learns of the site.
    pub(super) async fn log_in(
        &self,
        gate: &GateKeeper<'a>,
        id: LoginId,
        previous_login: Timestamp,
        baseline: &mut Baseline,
        occasion: Occasion<'_>,
        trace: &Trace,
    ) -> LoginEnd {
        let attempt = Arc::new(LoginAttempt::new(self.fetcher.requester.log.cloned()));
        let private_pool = Arc::default();
        let mut navigator = self.navigator(trace, &private_pool, Some(&attempt));
        navigator.values.previous_login = previous_login;
        navigator.values.is_login = true;
        let plan = LoginPlan {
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

        // The future's type is erased, since the compiler overflows when it proves the whole chain
        // of nested futures `Send`, from a listener down to a login's socket.
        let work: BoxFuture<'_, LoginEnd> =
            Box::pin(self.run_login(&mut navigator, baseline, plan, occasion));
        let end = match gate.hold(id, work).await {
            Ok(end) => end,
            Err(LeaseLost) => {
                LoginEnd { outcome: LoginOutcome::Interrupted, error: Some(LoginError::LeaseLost) }
            }
        };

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
        end
    }

    /// Holds the jar's other requests back, and logs in by the rule's steps or with a browser.
    async fn run_login<'n>(
        &self,
        navigator: &mut Navigator<'n>,
        baseline: &mut Baseline,
        mut plan: LoginPlan<'n>,
        occasion: Occasion<'_>,
    ) -> LoginEnd
    where
        'a: 'n,
    {
        let _door = self.lane.close().await;
        let teacher = match occasion {
            Occasion::ByHand(teacher) => teacher,
            Occasion::Refusal { check, can_prove } => {
                if can_prove {
                    plan.proving_request = Some(self.request_digest());
                }
                navigator.displaced_at = check.map(|check| check.began);
                // A write that was refused after the check may have taken its place at the origin.
                if self.rule.browses_from_check() && !navigator.has_saved_writes() {
                    plan.shortcut = check.and_then(|check| check.login_url.clone());
                }
                Teacher::BrowserIfNeeded
            }
        };
        if self.rule.uses_browser || matches!(teacher, Teacher::Recording(_)) {
            let login = BrowserLogin::new(navigator, baseline, plan, self.lessons, self.written);
            Box::pin(login.run(teacher)).await
        } else {
            perform::log_in(navigator, baseline, plan).await
        }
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
        let mut values = TemplateScope::new(self.rule, self.account.unwrap_or(Account::none()));
        if let Some(url) = self.request.url() {
            values.set("refused", url[..Position::AfterPath].into());
        }
        let fetcher = Fetcher { requester, ..self.fetcher };
        Navigator::new(fetcher, values, trace, self.request, self.lane)
    }

    /// Logs and counts a decision about this request.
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

    /// Waits for a login that the lane does not know of and that the request depends on: one of
    /// this jar in another process, or any of the account under Basic and Digest.
    async fn wait_for_other_logins(&self) -> Result<LoginWait, StoreError> {
        let Self { fetcher, site, rule, .. } = *self;
        let Some(account) = self.account else { return Ok(LoginWait::NotNeeded) };
        let session = fetcher.jar.read_session(&rule.session_key).await?;
        if session.challenge.is_none() && !matches!(session.state, SessionState::LoggingIn(_)) {
            return Ok(LoginWait::NotNeeded);
        }
        let gate = fetcher.gates.of(site, rule, account).await;
        if gate.is_free().await? {
            return Ok(LoginWait::NotNeeded);
        }
        tracing::debug!(jar = %fetcher.jar.name, "a request waits for a login that runs elsewhere");
        gate.wait_until_free().await?;
        Ok(LoginWait::Waited)
    }

    /// Returns a digest of the request's method and URL, without the query.
    fn request_digest(&self) -> u32 {
        digest(&[self.request.head.method.as_str(), &self.request.shown()])
    }

    /// Returns the suspicion only if its page says what the site says to a stranger.
    async fn if_refusal(&self, suspicion: Suspicion) -> Option<Suspicion> {
        debug_assert_eq!(suspicion.sign, Sign::Appearance);
        let baseline = Baseline::load(self.fetcher.jar.store, self.rule).await.ok()?;
        let evidence = weigh(&suspicion, baseline.knowledge(), None);
        if evidence >= RefusalEvidence::Refusal { Some(suspicion) } else { None }
    }
}

/// True if `request` would change something, and its client has closed the connection.
pub(in crate::agent) async fn is_abandoned(request: &OutboundRequest, upload: &Upload) -> bool {
    let Some(client) = request.client() else { return false };
    // The end of a connection shows only once all that came before it has been read. A client that
    // waits to be asked for its body has sent nothing that could hide it.
    if !upload.is_awaited(&request.head.headers) {
        timeout(BODY_WAIT, upload.read_ahead()).await.ok();
    }
    // The connection's own task needs a chance to notice the end.
    tokio::task::yield_now().await;
    client.has_left()
}

/// True if `status` shows that the origin took the request as it would from a good session.
pub(super) fn is_accepted(status: StatusCode) -> bool {
    !status.is_server_error() && !matches!(status.as_u16(), 401 | 403 | 408 | 423 | 429)
}
