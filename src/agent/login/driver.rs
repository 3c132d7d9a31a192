//! The I/O around [`Exchange`]: one loop that carries out its effects, and reports their results.

use std::sync::Arc;

use http::header::{CONTENT_LENGTH, HeaderName};
use http::{HeaderValue, Response, StatusCode};
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::Instant;

use super::check::{Baseline, Check, Stakes};
use super::context::{LoginContext, Occasion, Received, Suspected, is_abandoned, is_accepted, now};
use super::evidence::{
    Evidence, Knowledge, Sign, Standing, digest, is_own_login, may_show_the_write, weigh,
};
use super::exchange::{
    Delivery, EarlierHops, Effect, Event, Exchange, Findings, JarChange, MethodKind, Readiness,
    ReplayResult, Situation, Suspect,
};
use super::perform;
use super::trace::Trace;
use crate::agent::account::{
    Admission, GateKeeper, Judgement, LoginCause, LoginOutcome, RefusedRequest, SHORT_SESSION,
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

const PROXY_STATUS: HeaderName = HeaderName::from_static("proxy-status");

/// One jar's refused requests under one rule deal with the session one at a time. Each leaves its
/// findings here, and the next may use those that began after its own refusal.
#[derive(Default)]
pub(super) struct Turn {
    last_check: Option<SharedCheck>,
    last_token_fetch: Option<Instant>,
}

struct SharedCheck {
    began: Instant,
    /// The URL that it is good for, if it is not good for all.
    only_for: Option<String>,
    /// The error is a sentence for the log.
    result: Result<Arc<Check>, String>,
}

/// The response that a request under a login rule ends with.
pub(in crate::agent) struct Delivered {
    pub response: Response<Download>,
    pub was_renewed: bool,
    /// The reason that the client is to be given, if the response is a refusal.
    pub refusal: Option<Refusal>,
}

/// A refusal that is passed on to the client.
#[derive(Clone, Copy)]
pub(in crate::agent) struct Refusal {
    status: StatusCode,
    reason: LoginReason,
}

pub(super) struct Driver<'a> {
    context: LoginContext<'a>,
    upload: &'a Upload,
    write: Option<&'a PendingWrite>,
    /// `None` if the jar has no account.
    gate: Option<GateKeeper<'a>>,
    turns: &'a Mutex<Turn>,
    turn: Option<MutexGuard<'a, Turn>>,
    /// The latest response, or why the replay got none.
    response: Result<Response<Download>, FetchError>,
    /// The latest response that was suspected.
    suspected: Box<Suspected>,
    baseline: Baseline,
    /// What was known of the site when the request was sent.
    known_before: Knowledge,
    check: Option<Arc<Check>>,
    /// The id of our login, should there be one.
    login: LoginId,
    previous_login: Timestamp,
    /// More about the next reason that is reported.
    detail: Option<String>,
}

impl<'a> Driver<'a> {
    pub(super) async fn new(
        context: LoginContext<'a>,
        upload: &'a Upload,
        write: Option<&'a PendingWrite>,
        turns: &'a Mutex<Turn>,
        response: Response<Download>,
        suspected: Box<Suspected>,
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

    pub(super) async fn run(mut self, earlier: EarlierHops) -> Result<Delivered, FetchError> {
        let mut exchange = Exchange::new(self.situation(earlier), self.suspect());
        while let Some(effect) = exchange.next_effect() {
            tracing::debug!(jar = %self.context.fetcher.jar.name, ?effect, "renewal");
            let event = match effect {
                Effect::TakeTurn => Event::Turn(self.take_turn().await?),
                Effect::Check => Event::Checked(self.check().await?, self.findings().await?),
                Effect::FetchTokens => Event::TokensFetched(self.fetch_tokens().await?),
                Effect::AskGate { is_confirmed } => self.ask_gate(is_confirmed).await?,
                Effect::LogIn => Event::LoginEnded(self.log_in().await?),
                Effect::Prepare => Event::Prepared(self.prepare().await),
                Effect::Replay { proves_login } => Event::Replayed(self.replay(proves_login).await),
                Effect::Judge(verdict) => {
                    // The origin has answered by now, and a fault of the store must not hide that.
                    let judgement = self.gate()?.judge(self.login, verdict).await;
                    Event::Judged(judgement.unwrap_or(Judgement::Inconclusive))
                }
                Effect::Withdraw => {
                    self.gate()?.finish(self.login, LoginOutcome::Withdrawn, None).await?;
                    continue;
                }
                Effect::Report(reason) => {
                    self.context.report(reason, None, Severity::usual_for(reason));
                    continue;
                }
                Effect::Deliver(delivery) => return self.deliver(delivery, exchange.was_renewed()),
            };
            exchange.handle(event);
        }
        debug_assert!(false, "an exchange ends by delivering a response");
        self.deliver(Delivery::Plain, exchange.was_renewed())
    }

    async fn take_turn(&mut self) -> Result<Findings, FetchError> {
        self.free_connection().await;
        self.turn = Some(self.turns.lock().await);
        self.findings().await
    }

    /// Reads the response ahead, so that the check can have its connection. Some devices take only one.
    async fn free_connection(&mut self) {
        let is_refusal = self.evidence() >= Evidence::Refusal;
        let has_few_connections = self.context.site.limits.max_open.is_some();
        let Ok(response) = &mut self.response else { return };
        let may_be_stream = !response.headers().contains_key(CONTENT_LENGTH);
        if !is_refusal || (may_be_stream && !has_few_connections) {
            return response.body_mut().settle().await;
        }
        let is_free = response.body_mut().read_to_memory().await;
        if !is_free && has_few_connections {
            Download::discard(response);
        }
    }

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
    async fn shared_check(&mut self) -> Result<Arc<Check>, String> {
        let url = self.context.request.shown();
        if let Some(shared) = self.turn.as_ref().and_then(|turn| turn.last_check.as_ref())
            && shared.began >= self.suspected.received_at
            && shared.only_for.as_ref().is_none_or(|only| *only == url)
        {
            return shared.result.clone();
        }

        let stakes = match self.suspected.suspicion.sign {
            _ if self.evidence() == Evidence::Ordinary => Stakes::None,
            Sign::Appearance => Stakes::Low,
            _ if self.suspected.suspicion.signature.status == 401 => Stakes::Highest,
            _ => Stakes::High,
        };
        let began = Instant::now();
        let (trace, private_pool) = (Trace::default(), Arc::default());
        let mut navigator = self.context.navigator(&trace, &private_pool, None);
        let work = async {
            // Another request may have learnt something while this one waited for its turn.
            let baseline =
                Baseline::load(self.context.fetcher.jar.store, self.context.rule).await?;
            baseline.check(&mut navigator, stakes).await
        };
        let result = work.await.map(Arc::new).map_err(|it| it.to_string());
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
        let last_fetch = self.turn.as_ref().and_then(|turn| turn.last_token_fetch);
        if last_fetch.is_none_or(|began| began < self.suspected.received_at) {
            if let Some(turn) = &mut self.turn {
                turn.last_token_fetch = Some(Instant::now());
            }
            let (trace, private_pool) = (Trace::default(), Arc::default());
            let mut navigator = self.context.navigator(&trace, &private_pool, None);
            if let Err(error) = self.context.in_time(perform::fetch_tokens(&mut navigator)).await {
                self.detail = Some(format!("A token could not be fetched again: {error}"));
            }
        }
        let change = change_between(&self.suspected.carried, &self.current_credentials().await?);
        // Somebody else may have spent the token that was fetched for the request. A replay gets its own.
        let LoginContext { rule, request, .. } = self.context;
        let gets_own_token =
            rule.tokens.iter().any(|it| it.before.is_some() && it.goes_with(&request.head.method));
        Ok(if gets_own_token && change != JarChange::Session { JarChange::Tokens } else { change })
    }

    async fn ask_gate(&mut self, is_confirmed: bool) -> Result<Event, FetchError> {
        let LoginContext { fetcher, request, .. } = self.context;
        let Suspected { suspicion, carried, .. } = &*self.suspected;
        let status = suspicion.signature.status;
        let url = format!("{}{}", request.origin.url(), request.head.uri);
        let refused = RefusedRequest {
            digest: digest(&[request.head.method.as_str(), &url, &status.to_string()]),
            status,
            other_origin: self.is_other_origin().then(|| digest(&[&request.origin.url()])),
        };
        // Basic and Digest have no session that a login could take from another jar.
        let was_short = match carried.session.state {
            SessionState::LoggedIn { at: Some(at), .. } => {
                now() < at + SHORT_SESSION && carried.challenge.is_none()
            }
            _ => false,
        };
        let had_password = matches!(suspicion.sign, Sign::PasswordRefused { .. });
        let cause = LoginCause::Refusal { request: refused, is_confirmed, was_short, had_password };
        let admission = self.gate()?.ask(self.login, fetcher.jar.name, cause).await?;
        match admission {
            Admission::Granted { previous_login } => self.previous_login = previous_login,
            Admission::Denied { until, .. } => {
                let seconds = until.since(now()).as_secs() + 1;
                self.detail = Some(format!("The next may be in {seconds} s"));
            }
        }
        // We may hold the gate now, so this must not wait at it.
        let cookie_jar = self.context.fetcher.jar;
        let session = cookie_jar.read_session(&self.context.rule.session_key).await?;
        let is_renewed = is_new_login(&self.suspected.carried.session, &session);
        Ok(Event::Admitted(
            admission,
            if is_renewed { JarChange::Session } else { JarChange::None },
        ))
    }

    async fn log_in(&mut self) -> Result<LoginOutcome, FetchError> {
        let occasion = Occasion::Refusal {
            check: self.check.as_deref().filter(|check| check.standing == Standing::Ended),
            can_prove: self.evidence() >= Evidence::Refusal,
        };
        let (gate, trace) = (self.gate()?, Trace::default());
        let baseline = self.baseline.clone();
        let (end, baseline) = self
            .context
            .log_in(gate, self.login, self.previous_login, baseline, occasion, &trace)
            .await;
        self.baseline = baseline;
        self.detail = end.error.map(|error| error.to_string());
        Ok(end.outcome)
    }

    async fn prepare(&mut self) -> Readiness {
        let LoginContext { request, rule, fetcher, .. } = self.context;
        if !request.head.method.is_idempotent() && self.evidence() != Evidence::NotRun {
            // What we know of the site's refusal may be missing or old, and the replay hangs on it.
            let (trace, private_pool) = (Trace::default(), Arc::default());
            let navigator = self.context.navigator(&trace, &private_pool, None);
            let work = async {
                let mut baseline = Baseline::load(fetcher.jar.store, rule).await?;
                baseline.ensure_fresh(&navigator).await.map(|()| baseline)
            };
            if !self.baseline.is_fresh()
                && let Ok(baseline) = self.context.in_time(work).await
            {
                self.baseline = baseline;
            }
        }
        Readiness {
            evidence: self.evidence(),
            is_own_login: self.is_own_login(),
            is_client_waiting: !is_abandoned(request, self.upload).await,
            is_body_kept: self.upload.can_replay(),
        }
    }

    async fn replay(&mut self, proves_login: bool) -> ReplayResult {
        self.turn = None;
        self.detail = None;
        // The refusal is dropped first, since it may hold the connection that the replay needs.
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
                        ReplayResult::Suspected(self.suspect())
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

    fn deliver(self, delivery: Delivery, was_renewed: bool) -> Result<Delivered, FetchError> {
        let (reason, severity) = match delivery {
            Delivery::Plain => {
                return Ok(Delivered { response: self.response?, was_renewed, refusal: None });
            }
            Delivery::Cleared(reason @ LoginReason::Failed) => (reason, Severity::Warning),
            Delivery::Cleared(reason) => (reason, Severity::Detail),
            Delivery::Refusal(reason) => {
                (reason, Severity::usual_for(reason).max(Severity::Notice))
            }
            Delivery::Failure(reason) => (reason, Severity::Warning),
        };
        self.context.report(reason, self.detail.as_deref(), severity);
        let response = self.response?;
        let status = response.status();
        let refusal = match delivery {
            Delivery::Failure(_) if self.context.rule.on_failure == OnFailure::Error => {
                return Err(FetchError::NotLoggedIn(self.context.request.origin.clone(), reason));
            }
            Delivery::Failure(_) | Delivery::Refusal(_) => Some(Refusal { status, reason }),
            Delivery::Plain | Delivery::Cleared(_) => None,
        };
        Ok(Delivered { response, was_renewed, refusal })
    }

    fn situation(&self, earlier: EarlierHops) -> Situation {
        let LoginContext { rule, request, account, .. } = self.context;
        let method = &request.head.method;
        Situation {
            method: match (method.is_safe(), method.is_idempotent()) {
                (true, _) => MethodKind::Safe,
                (false, true) => MethodKind::Idempotent,
                (false, false) => MethodKind::Write,
            },
            replay: rule.replay,
            has_account: account.is_some(),
            // A check that holds a secret of the rule's is not for other jars.
            has_check: rule.has_public_check() || (rule.check.is_some() && account.is_some()),
            has_token_pages: rule
                .tokens
                .iter()
                .any(|it| it.step().is_some() || it.before.is_some()),
            is_other_origin: self.is_other_origin(),
            earlier,
        }
    }

    fn suspect(&self) -> Suspect {
        Suspect {
            sign: self.suspected.suspicion.sign,
            evidence: self.evidence(),
            obstacle: self.suspected.obstacle,
            was_anonymous: self.suspected.was_anonymous,
            has_new_token: self.suspected.has_new_token,
        }
    }

    async fn findings(&self) -> Result<Findings, FetchError> {
        Ok(Findings {
            change: change_between(&self.suspected.carried, &self.current_credentials().await?),
            evidence: self.evidence(),
            is_own_login: self.is_own_login(),
        })
    }

    /// What the request would carry now. If another process is logging the jar in, it waits for that.
    async fn current_credentials(&self) -> Result<Credentials, StoreError> {
        let LoginContext { fetcher, request, .. } = self.context;
        let current = fetcher.current_credentials(request).await?;
        let (SessionState::LoggingIn(_), Some(gate)) = (current.session.state, &self.gate) else {
            return Ok(current);
        };
        gate.wait_until_free().await?;
        fetcher.current_credentials(request).await
    }

    fn evidence(&self) -> Evidence {
        // A request that follows another's login has that one's check to go by.
        let shared =
            self.turn.as_ref().and_then(|turn| turn.last_check.as_ref()?.result.as_ref().ok());
        let check = self.check.as_ref().or(shared).filter(|it| it.standing == Standing::Ended);
        let dead_session = check.map(|check| &check.session);
        let suspicion = &self.suspected.suspicion;
        let evidence = weigh(suspicion, self.baseline.knowledge(), dead_session);
        let (Some(write), Evidence::NotRun) = (self.write, evidence) else { return evidence };
        // A container that saves a refused write does not refuse it with a 401.
        let may_have_run = (write.was_visited() && suspicion.signature.status != 401)
            || may_show_the_write(suspicion, &self.upload.read_so_far(), &self.known_before);
        if may_have_run { Evidence::Refusal } else { Evidence::NotRun }
    }

    fn is_own_login(&self) -> bool {
        let Some(url) = self.context.request.url() else { return false };
        let body = self.upload.read_so_far();
        is_own_login(&url, &body, &self.suspected.suspicion, self.baseline.knowledge())
    }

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

impl Refusal {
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

fn is_new_login(earlier: &SessionRecord, current: &SessionRecord) -> bool {
    current.login().is_some() && current.login() != earlier.login()
}
