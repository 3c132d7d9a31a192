//! The I/O around [`RefusedExchange`]: one loop that carries out its effects, and reports their results.

use std::sync::Arc;

use http::header::CONTENT_LENGTH;
use http::{HeaderValue, Method, Response, StatusCode};
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::Instant;

use super::check::{Baseline, SessionCheck, Stakes};
use super::context::{
    LoginContext, Occasion, Received, SuspectedResponse, is_abandoned, is_accepted,
};
use super::error::{LoginError, within};
use super::evidence::{
    Knowledge, RefusalEvidence, Sign, Standing, View, digest, is_own_login, may_show_the_write,
    weigh,
};
use super::exchange::{
    ClientDelivery, EarlierHops, JarChange, MethodKind, Readiness, Reassessment, RefusedExchange,
    RenewalEffect, RenewalEvent, ReplayResult, Situation, SuspectSummary,
};
use super::trace::Trace;
use super::{now, perform};
use crate::agent::account::{
    GateKeeper, Judgement, LoginAdmission, LoginCause, LoginOutcome, RefusedRequest, SHORT_SESSION,
};
use crate::agent::error::FetchError;
use crate::agent::fetch::{Cause, Credentials};
use crate::agent::lane::PendingWrite;
use crate::agent::page::Prompt;
use crate::cookie::Timestamp;
use crate::observe::{LoginReason, Severity};
use crate::rules::OnFailure;
use crate::store::{LoginId, SessionRecord, SessionState, StoreError};
use crate::system::random;
use crate::upstream::{Download, Upload};
use crate::wire::PROXY_STATUS;

/// The results that one jar's refused requests under one rule share.
///
/// Those requests deal with the session one at a time, and a request has its turn while it holds
/// the lock on this. It may reuse a result whose work began after its own refusal.
#[derive(Default)]
pub(super) struct SharedResults {
    last_check: Option<SharedCheck>,
    /// When the last fetch of the rule's tokens began.
    last_token_fetch: Option<Instant>,
}

/// A check that one request has run, and that others may reuse.
struct SharedCheck {
    began: Instant,
    /// The one URL that the result is good for, or `None` if it is good for all.
    only_for: Option<String>,
    /// The check, or why it failed, as a sentence for the log.
    result: Result<Arc<SessionCheck>, String>,
}

/// The response that a request under a login rule ends with.
pub(in crate::agent) struct Delivered {
    pub response: Response<Download>,
    /// True if the jar has had a new session since the client's request was first sent.
    pub was_renewed: bool,
    /// The reason that the client is to be given, if the response is a refusal.
    pub refusal: Option<RefusalNote>,
}

/// A refusal that is passed on to the client.
#[derive(Clone, Copy)]
pub(in crate::agent) struct RefusalNote {
    status: StatusCode,
    reason: LoginReason,
}

/// Carries out the effects of one [`RefusedExchange`].
pub(super) struct Driver<'a> {
    context: LoginContext<'a>,
    upload: &'a Upload,
    /// The request's entry in the lane, if the request is not idempotent.
    write: Option<&'a PendingWrite>,
    /// The account's gate, or `None` if the jar has no account.
    gate: Option<GateKeeper<'a>>,
    turns: &'a Mutex<SharedResults>,
    /// The lock on `turns`, while it is this request's turn.
    turn: Option<MutexGuard<'a, SharedResults>>,
    /// The latest response, or why the replay got none.
    response: Result<Response<Download>, FetchError>,
    /// The latest response that was suspected.
    suspected: Box<SuspectedResponse>,
    baseline: Baseline,
    /// What was known of the site when the request was sent.
    known_before: Knowledge,
    /// The check that this request has run or reused.
    check: Option<Arc<SessionCheck>>,
    /// The id of our login, should there be one.
    login: LoginId,
    /// When the account last logged in, once the gate has granted our login.
    previous_login: Timestamp,
    /// More about the next reason that is reported.
    detail: Option<String>,
}

impl<'a> Driver<'a> {
    pub(super) async fn new(
        context: LoginContext<'a>,
        upload: &'a Upload,
        write: Option<&'a PendingWrite>,
        turns: &'a Mutex<SharedResults>,
        response: Response<Download>,
        suspected: Box<SuspectedResponse>,
    ) -> Result<Self, FetchError> {
        let LoginContext { fetcher, site, rule, .. } = context;
        let gate = match context.account {
            Some(account) => Some(fetcher.gates.of(site, rule, account).await),
            None => None,
        };
        let baseline = Baseline::load(fetcher.jar.store, rule).await?;
        Ok(Self {
            context,
            upload,
            write,
            gate,
            turns,
            turn: None,
            response: Ok(response),
            suspected,
            known_before: baseline.knowledge().clone(),
            baseline,
            check: None,
            login: LoginId(random::number()),
            previous_login: Timestamp::EARLIEST,
            detail: None,
        })
    }

    /// Runs the exchange to its end, and returns the response for the client.
    pub(super) async fn run(mut self, earlier: EarlierHops) -> Result<Delivered, FetchError> {
        let mut exchange = RefusedExchange::new(self.situation(earlier), self.summary());
        while let Some(effect) = exchange.next_effect() {
            tracing::debug!(jar = %self.context.fetcher.jar.name, ?effect, "renewal");
            let event = match effect {
                RenewalEffect::TakeTurn => RenewalEvent::Turn(self.take_turn().await?),
                RenewalEffect::Check => {
                    let standing = self.check().await?;
                    RenewalEvent::Checked(standing, self.reassess().await?)
                }
                RenewalEffect::FetchTokens => {
                    RenewalEvent::TokensFetched(self.fetch_tokens().await?)
                }
                RenewalEffect::AskGate { is_confirmed } => self.ask_gate(is_confirmed).await?,
                RenewalEffect::LogIn => RenewalEvent::LoginEnded(self.log_in().await?),
                RenewalEffect::Prepare => RenewalEvent::Prepared(self.prepare().await),
                RenewalEffect::Replay { proves_login } => {
                    RenewalEvent::Replayed(self.replay(proves_login).await)
                }
                RenewalEffect::Judge(verdict) => {
                    // The origin has responded by now, and a fault of the store must not hide that.
                    let judgement = self.gate()?.judge(self.login, verdict).await;
                    RenewalEvent::Judged(judgement.unwrap_or(Judgement::Inconclusive))
                }
                RenewalEffect::Withdraw => {
                    self.gate()?.finish(self.login, LoginOutcome::Withdrawn, None).await?;
                    continue;
                }
                RenewalEffect::Report(reason) => {
                    self.context.report(reason, None, Severity::usual_for(reason));
                    continue;
                }
                RenewalEffect::Deliver(delivery) => {
                    return self.deliver(delivery, exchange.was_renewed());
                }
            };
            exchange.handle(event);
        }
        debug_assert!(false, "an exchange ends by delivering a response");
        self.deliver(ClientDelivery::Plain, exchange.was_renewed())
    }

    /// Waits until no other request of this jar is dealing with the session.
    async fn take_turn(&mut self) -> Result<Reassessment, FetchError> {
        self.free_connection().await;
        self.turn = Some(self.turns.lock().await);
        self.reassess().await
    }

    /// Reads the response ahead, so that the check can have its connection. Some devices take only one.
    async fn free_connection(&mut self) {
        let is_refusal = self.evidence() >= RefusalEvidence::Refusal;
        let has_few_connections = self.context.site.route.limits.max_open.is_some();
        let Ok(response) = &mut self.response else { return };
        let may_be_stream = !response.headers().contains_key(CONTENT_LENGTH);
        // The client must get a good page or a stream as it comes, so those are not read to their
        // end.
        if !is_refusal || (may_be_stream && !has_few_connections) {
            response.body_mut().settle().await;
            return;
        }
        let is_read_whole = response.body_mut().read_to_memory().await;
        if !is_read_whole && has_few_connections {
            tracing::debug!("a refusal's body is dropped, to free its connection");
            Download::discard(response);
        }
    }

    /// Runs or reuses the check, and adopts what it has learnt of the site.
    async fn check(&mut self) -> Result<Standing, FetchError> {
        match self.shared_check().await {
            Ok(check) => {
                self.baseline = check.baseline.clone();
                self.check = Some(check.clone());
                if matches!(check.standing, Standing::Alive | Standing::Indistinct) {
                    self.note_checked(check.standing).await?;
                }
                Ok(check.standing)
            }
            Err(cause) => {
                self.detail = Some(cause);
                Ok(Standing::Unknown)
            }
        }
    }

    /// Runs the check, unless another request has begun one since this one was refused.
    async fn shared_check(&mut self) -> Result<Arc<SessionCheck>, String> {
        let url = self.context.request.shown();
        if let Some(shared) = self.last_shared_check()
            && shared.began >= self.suspected.received_at
            && shared.only_for.as_ref().is_none_or(|only| *only == url)
        {
            tracing::debug!("another request's check is recent enough to reuse");
            return shared.result.clone();
        }

        let stakes = self.stakes();
        let began = Instant::now();
        let result = match self.run_check(stakes).await {
            Ok(check) => Ok(Arc::new(check)),
            Err(error) => Err(error.to_string()),
        };
        let is_for_one_url = match &result {
            Ok(check) => check.baseline.is_for_refused_url(),
            Err(_) => self.context.rule.page_may_be_open,
        };
        if let Some(turn) = &mut self.turn {
            let only_for = is_for_one_url.then_some(url);
            turn.last_check = Some(SharedCheck { began, only_for, result: result.clone() });
        }
        result
    }

    async fn run_check(&self, stakes: Stakes) -> Result<SessionCheck, LoginError> {
        let trace = Trace::default();
        let private_pool = Arc::default();
        let mut navigator = self.context.navigator(&trace, &private_pool, None);
        // Another request may have learnt something while this one waited for its turn.
        let baseline = Baseline::load(self.context.fetcher.jar.store, self.context.rule).await?;
        baseline.check(&mut navigator, stakes).await
    }

    /// Returns the last check of any of the jar's requests, if it is this request's turn.
    fn last_shared_check(&self) -> Option<&SharedCheck> {
        self.turn.as_ref()?.last_check.as_ref()
    }

    fn stakes(&self) -> Stakes {
        let suspicion = &self.suspected.suspicion;
        if self.evidence() == RefusalEvidence::Ordinary {
            Stakes::None
        } else if suspicion.sign == Sign::Appearance {
            Stakes::Low
        } else if suspicion.signature.status == 401 {
            Stakes::Highest
        } else {
            Stakes::High
        }
    }

    /// Notes in the jar that it needs no login, so that its later pages are not all suspected.
    async fn note_checked(&self, standing: Standing) -> Result<(), StoreError> {
        let landmarks = self.baseline.knowledge().landmarks();
        let has_link = self.suspected.suspicion.outline.prompt() == Some(Prompt::Link);
        let note = move |record: &mut SessionRecord| {
            if record.login().is_none() {
                record.state = SessionState::Checked;
                record.landmarks.entrances.clone_from(&landmarks.entrances);
                record.landmarks.form_is_at_page = landmarks.form_is_at_page;
            }
            // A good session is shown this link too, so it is no sign of a refusal.
            record.landmarks.link_is_usual |= has_link && standing == Standing::Alive;
        };
        // A login that is running in another process will write its own record.
        let current = self.current_credentials().await?.session;
        let mut noted = current.clone();
        note(&mut noted);
        if noted == current {
            return Ok(());
        }
        self.context.fetcher.jar.edit_session(&self.context.rule.session_key, note).await
    }

    /// Fetches the tokens, unless another request has begun to since this one was refused.
    async fn fetch_tokens(&mut self) -> Result<JarChange, FetchError> {
        let LoginContext { rule, request, .. } = self.context;
        let last_fetch = self.turn.as_ref().and_then(|turn| turn.last_token_fetch);
        if last_fetch.is_none_or(|began| began < self.suspected.received_at) {
            if let Some(turn) = &mut self.turn {
                turn.last_token_fetch = Some(Instant::now());
            }
            let trace = Trace::default();
            let private_pool = Arc::default();
            let mut navigator = self.context.navigator(&trace, &private_pool, None);
            if let Err(error) = within(rule.timeout, perform::fetch_tokens(&mut navigator)).await {
                self.detail = Some(format!("A token could not be fetched again: {error}"));
            }
        }

        let current = self.current_credentials().await?;
        let change = change_between(&self.suspected.carried, &current);
        // Somebody else may have spent the token that was fetched for the request. A replay gets
        // its own.
        let method = &request.head.method;
        let gets_own_token =
            rule.tokens.iter().any(|token| token.before.is_some() && token.goes_with(method));
        if gets_own_token && change != JarChange::Session {
            return Ok(JarChange::Tokens);
        }
        Ok(change)
    }

    /// Asks the gate for a login. `is_confirmed` is true if a check has shown that the session is
    /// over.
    async fn ask_gate(&mut self, is_confirmed: bool) -> Result<RenewalEvent, FetchError> {
        let LoginContext { fetcher, rule, .. } = self.context;
        let cause = LoginCause::Refusal {
            request: self.refused_request(),
            is_confirmed,
            was_short: was_short_session(&self.suspected.carried),
            had_password: matches!(self.suspected.suspicion.sign, Sign::PasswordRefused { .. }),
        };
        let admission = self.gate()?.ask(self.login, fetcher.jar.name, cause).await?;
        match admission {
            LoginAdmission::Granted { previous_login } => self.previous_login = previous_login,
            LoginAdmission::Denied { until, .. } => {
                let seconds = until.since(now()).as_secs() + 1;
                self.detail = Some(format!("The next may be in {seconds} s"));
            }
        }

        // We may hold the gate now, and `current_credentials` could wait at it.
        let session = fetcher.jar.read_session(&rule.session_key).await?;
        let is_renewed = is_new_login(&self.suspected.carried.session, &session);
        let change = if is_renewed { JarChange::Session } else { JarChange::None };
        Ok(RenewalEvent::Admitted(admission, change))
    }

    /// Describes the request and its refusal for the gate, which stores only digests.
    fn refused_request(&self) -> RefusedRequest {
        let request = self.context.request;
        let status = self.suspected.suspicion.signature.status;
        let origin = request.origin.url();
        let url = format!("{origin}{}", request.head.uri);
        RefusedRequest {
            digest: digest(&[request.head.method.as_str(), &url, &status.to_string()]),
            status,
            other_origin: self.is_other_origin().then(|| digest(&[&origin])),
        }
    }

    /// Runs the login that the gate has granted.
    async fn log_in(&mut self) -> Result<LoginOutcome, FetchError> {
        let occasion = Occasion::Refusal {
            check: self.check.as_deref().filter(|check| check.standing == Standing::Ended),
            can_prove: self.evidence() >= RefusalEvidence::Refusal,
        };
        let gate = self.gate()?;
        let trace = Trace::default();
        let mut baseline = self.baseline.clone();
        let end = self
            .context
            .log_in(gate, self.login, self.previous_login, &mut baseline, occasion, &trace)
            .await;
        self.baseline = baseline;
        self.detail = end.error.map(|error| error.to_string());
        Ok(end.outcome)
    }

    /// Gathers the facts that decide whether the request may be replayed.
    async fn prepare(&mut self) -> Readiness {
        let LoginContext { request, rule, .. } = self.context;
        // What we know of the site's refusal may be missing or old, and a write's replay depends on
        // it.
        if !request.head.method.is_idempotent()
            && self.evidence() != RefusalEvidence::NotRun
            && !self.baseline.is_fresh()
        {
            let refreshed = within(rule.timeout, self.fresh_baseline()).await;
            match refreshed {
                Ok(baseline) => self.baseline = baseline,
                Err(error) => tracing::debug!(%error, "cannot see how the site refuses a stranger"),
            }
        }
        Readiness {
            evidence: self.evidence(),
            is_own_login: self.is_own_login(),
            is_client_waiting: !is_abandoned(request, self.upload).await,
            is_body_kept: self.upload.can_replay(),
        }
    }

    /// Loads what is known of the site, and takes the stranger's view anew.
    async fn fresh_baseline(&self) -> Result<Baseline, LoginError> {
        let trace = Trace::default();
        let private_pool = Arc::default();
        let navigator = self.context.navigator(&trace, &private_pool, None);
        let mut baseline =
            Baseline::load(self.context.fetcher.jar.store, self.context.rule).await?;
        baseline.ensure_fresh(&navigator).await?;
        Ok(baseline)
    }

    /// Sends the request again. With `proves_login`, the gate awaits the result as a verdict on our
    /// login.
    async fn replay(&mut self, proves_login: bool) -> ReplayResult {
        self.turn = None;
        self.detail = None;
        // The refusal is dropped first, since it may hold the connection that the replay needs. The
        // error only fills its place until the replay ends.
        self.response = Err(FetchError::ClientGone);
        self.upload.reclaim();
        let replay = async {
            let taught = self.context.latest_lesson().await?;
            self.context.under(taught.as_ref()).send(self.upload, Cause::Replay, self.write).await
        };
        let received = match &self.gate {
            Some(gate) if proves_login => gate.await_replay(self.login, replay).await,
            _ => replay.await,
        };
        match received {
            Ok(Received { response, suspected, .. }) => {
                let status = response.status();
                self.response = Ok(response);
                match suspected {
                    Some(suspected) => {
                        self.suspected = suspected;
                        ReplayResult::Suspected(self.summary())
                    }
                    None if is_accepted(status) => ReplayResult::Accepted,
                    None if status.is_server_error() || status == 429 => ReplayResult::Outage,
                    None => ReplayResult::Inconclusive,
                }
            }
            Err(error) => {
                let is_outage = matches!(error, FetchError::Upstream(..));
                self.response = Err(error);
                if is_outage { ReplayResult::Outage } else { ReplayResult::Inconclusive }
            }
        }
    }

    /// Reports how the exchange ended, and returns the last response or the 502 that replaces it.
    fn deliver(self, delivery: ClientDelivery, was_renewed: bool) -> Result<Delivered, FetchError> {
        let (reason, severity) = match delivery {
            ClientDelivery::Plain => {
                return Ok(Delivered { response: self.response?, was_renewed, refusal: None });
            }
            ClientDelivery::Cleared(reason @ LoginReason::Failed) => (reason, Severity::Warning),
            ClientDelivery::Cleared(reason) => (reason, Severity::Detail),
            ClientDelivery::Refusal(reason) => {
                (reason, Severity::usual_for(reason).max(Severity::Notice))
            }
            ClientDelivery::Failure(reason) => (reason, Severity::Warning),
        };
        self.context.report(reason, self.detail.as_deref(), severity);
        let response = self.response?;
        let status = response.status();
        let refusal = match delivery {
            ClientDelivery::Failure(_) if self.context.rule.on_failure == OnFailure::Error => {
                return Err(FetchError::NotLoggedIn(self.context.request.origin.clone(), reason));
            }
            ClientDelivery::Failure(_) | ClientDelivery::Refusal(_) => {
                Some(RefusalNote { status, reason })
            }
            ClientDelivery::Plain | ClientDelivery::Cleared(_) => None,
        };
        Ok(Delivered { response, was_renewed, refusal })
    }

    fn situation(&self, earlier: EarlierHops) -> Situation {
        let LoginContext { rule, request, account, .. } = self.context;
        Situation {
            method: method_kind(&request.head.method),
            replay: rule.replay,
            has_account: account.is_some(),
            // A check that holds a secret of the rule's is not for other jars.
            has_check: rule.has_public_check() || (rule.check.is_some() && account.is_some()),
            has_token_pages: rule
                .tokens
                .iter()
                .any(|token| token.step().is_some() || token.before.is_some()),
            is_other_origin: self.is_other_origin(),
            earlier,
        }
    }

    fn summary(&self) -> SuspectSummary {
        SuspectSummary {
            sign: self.suspected.suspicion.sign,
            evidence: self.evidence(),
            obstacle: self.suspected.obstacle,
            was_anonymous: self.suspected.was_anonymous,
            has_new_token: self.suspected.has_new_token,
        }
    }

    /// Looks at the jar and the response again, with all that is known by now.
    async fn reassess(&self) -> Result<Reassessment, FetchError> {
        let current = self.current_credentials().await?;
        Ok(Reassessment {
            change: change_between(&self.suspected.carried, &current),
            evidence: self.evidence(),
            is_own_login: self.is_own_login(),
        })
    }

    /// Returns what the request would carry now. If another process is logging the jar in, this
    /// waits for that login.
    async fn current_credentials(&self) -> Result<Credentials, StoreError> {
        let LoginContext { fetcher, request, .. } = self.context;
        let current = fetcher.current_credentials(request).await?;
        if matches!(current.session.state, SessionState::LoggingIn(_))
            && let Some(gate) = &self.gate
        {
            gate.wait_until_free().await?;
            return fetcher.current_credentials(request).await;
        }
        Ok(current)
    }

    /// Weighs the suspected response by all that is known now. A write is replayed only if this
    /// returns `RefusalEvidence::NotRun`.
    fn evidence(&self) -> RefusalEvidence {
        let suspicion = &self.suspected.suspicion;
        let evidence = weigh(suspicion, self.baseline.knowledge(), self.dead_session());
        if evidence == RefusalEvidence::NotRun
            && let Some(write) = self.write
            && self.may_have_run(write)
        {
            return RefusalEvidence::Refusal;
        }
        evidence
    }

    /// True if the origin may have carried `write` out, though its response equals a stranger's.
    fn may_have_run(&self, write: &PendingWrite) -> bool {
        let suspicion = &self.suspected.suspicion;
        // A servlet container saves a refused write, and runs it when a login's command visits its
        // URL. Such a container does not refuse with a 401.
        if write.was_visited() && suspicion.signature.status != 401 {
            return true;
        }
        may_show_the_write(suspicion, &self.upload.read_so_far(), &self.known_before)
    }

    /// Returns what the check gave the session, if it has found that session ended.
    fn dead_session(&self) -> Option<&View> {
        let check = match &self.check {
            Some(own) => own,
            // A request that follows another's login has that one's check to go by.
            None => self.last_shared_check()?.result.as_ref().ok()?,
        };
        if check.standing == Standing::Ended { Some(&check.session) } else { None }
    }

    /// True if the request is the client's own login, with credentials of its own.
    fn is_own_login(&self) -> bool {
        let Some(url) = self.context.request.url() else { return false };
        let body = self.upload.read_so_far();
        is_own_login(&url, &body, &self.suspected.suspicion, self.baseline.knowledge())
    }

    /// True if the request goes to the login's host on another port or scheme.
    fn is_other_origin(&self) -> bool {
        self.context.site.is_beside_login(&self.context.request.origin)
    }

    fn gate(&self) -> Result<&GateKeeper<'a>, FetchError> {
        // The exchange asks for no login without an account.
        let origin = &self.context.request.origin;
        self.gate
            .as_ref()
            .ok_or_else(|| FetchError::NotLoggedIn(origin.clone(), LoginReason::OtherJar))
    }
}

impl RefusalNote {
    /// Adds the reason to `response` as a Proxy-Status field (RFC 9209).
    pub(in crate::agent) fn mark(self, response: &mut Response<Download>) {
        let Self { status, reason } = self;
        let field = format!(
            "jarkeeper; received-status={}; details=\"{}\"",
            status.as_u16(),
            reason.code()
        );
        if let Ok(value) = HeaderValue::try_from(field) {
            response.headers_mut().append(PROXY_STATUS, value);
        }
    }
}

fn method_kind(method: &Method) -> MethodKind {
    if method.is_safe() {
        MethodKind::Safe
    } else if method.is_idempotent() {
        MethodKind::Idempotent
    } else {
        MethodKind::Write
    }
}

/// True if the session that a refused request carried is younger than `SHORT_SESSION`.
fn was_short_session(carried: &Credentials) -> bool {
    let SessionState::LoggedIn { at: Some(logged_in_at), .. } = carried.session.state else {
        return false;
    };
    // Basic and Digest have no session that a login could take from another jar.
    now() < logged_in_at + SHORT_SESSION && carried.challenge.is_none()
}

/// Returns the largest difference between what a request carried and what it would carry now.
fn change_between(carried: &Credentials, current: &Credentials) -> JarChange {
    let has_new_token =
        current.tokens.iter().any(|token| !carried.tokens.iter().any(|old| old.is_same_as(token)));
    let has_new_challenge = current.challenge.is_some() && current.challenge != carried.challenge;
    if is_new_login(&carried.session, &current.session) {
        JarChange::Session
    } else if has_new_token || has_new_challenge {
        JarChange::Tokens
    } else if current.cookie_header != carried.cookie_header {
        JarChange::Cookies
    } else {
        JarChange::None
    }
}

/// True if `current` comes from a login, and from another one than `earlier` does.
fn is_new_login(earlier: &SessionRecord, current: &SessionRecord) -> bool {
    current.login().is_some() && current.login() != earlier.login()
}
