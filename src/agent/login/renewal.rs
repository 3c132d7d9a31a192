//! A fetch that renews the session if the origin refuses it, and is then sent once more.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::{Response, StatusCode};
use parking_lot::Mutex;
use tokio::sync::RwLock;
use tokio::time::{Instant, timeout};
use url::Url;

use super::check::{self, Refusal};
use super::command::CommandRunner;
use super::error::LoginError;
use super::limiter::{Decision, LoginLimiter, LoginOutcome, ReplayVerdict};
use super::memory::{Asked, ReplayMemory};
use super::navigation::Navigator;
use super::perform;
use super::suspicion::{Suspicion, obstacle, suspect};
use super::trace::Trace;
use super::variables::LoginVariables;
use crate::agent::attempt::LoginAttempt;
use crate::agent::error::FetchError;
use crate::agent::fetch::{Cause, Fetcher, Reply};
use crate::agent::lanes::Lanes;
use crate::agent::page::Prompt;
use crate::agent::request::{OutboundRequest, Requester};
use crate::agent::tokens::{CHALLENGE, LINK_IS_USUAL, LOGIN_ID, LOGIN_LINK};
use crate::cookie::Timestamp;
use crate::observe::LoginReason;
use crate::rules::{Account, LoginRule, SiteRule};
use crate::upstream::{Download, Upload};

/// How long a login waits for the jar's requests in flight, whose cookies could disturb it.
const QUIET_PATIENCE: Duration = Duration::from_secs(1);

pub(crate) struct Logins {
    lanes: Lanes<Lane>,
    /// By the name of their account.
    memories: Mutex<HashMap<String, ReplayMemory>>,
    commands: Option<Box<dyn CommandRunner>>,
}

#[derive(Default)]
struct Lane {
    /// Requests share it until they have their answer's head. A login has it alone.
    traffic: RwLock<()>,
    /// One refused request at a time deals with the session. It has the last check, and when that began.
    renewing: tokio::sync::Mutex<Option<(Instant, Option<Arc<Refusal>>)>>,
    /// The URLs of the refused requests that are not idempotent.
    refused: Mutex<Vec<Url>>,
}

/// One request under one rule and account.
struct Renewal<'a> {
    logins: &'a Logins,
    fetcher: Fetcher<'a>,
    site: &'a SiteRule,
    limiter: LoginLimiter<'a>,
    lane: Arc<Lane>,
    request: &'a OutboundRequest,
}

/// What has become of the session of a refused request.
enum Session {
    /// The answer stands.
    Unchanged,
    /// With the check's refusal, and whether a login still awaits the replay's verdict.
    Renewed(Option<Arc<Refusal>>, bool),
}

impl Logins {
    pub(in crate::agent) fn new(commands: Option<Box<dyn CommandRunner>>) -> Self {
        Self { lanes: Lanes::new(), memories: Mutex::default(), commands }
    }

    /// Whatever goes wrong with a login, the result is an answer of the origin's to this request.
    /// It comes with whether the session was renewed.
    pub(in crate::agent) async fn fetch(
        &self,
        fetcher: Fetcher<'_>,
        site: &SiteRule,
        rule: &LoginRule,
        request: &OutboundRequest,
        upload: &Upload,
        cause: Cause,
    ) -> Result<(Response<Download>, bool), FetchError> {
        if let Some(account) = rule.account_for(fetcher.jar.name) {
            return self.renewal(fetcher, site, rule, account, request).fetch(upload, cause).await;
        }
        let mut reply = fetcher.send(request.clone(), upload, cause).await?;
        if matches!(
            suspect(rule, request, &mut reply).await,
            Some(Suspicion::Declared | Suspicion::Status)
        ) {
            fetcher.report_login(site, request, LoginReason::OtherJar, None);
        }
        Ok((reply.keep().await?, false))
    }

    /// Logs in for a person, whatever the session and the pause. `request` says where they want to go.
    pub(in crate::agent) async fn log_in_now(
        &self,
        fetcher: Fetcher<'_>,
        site: &SiteRule,
        request: &OutboundRequest,
        trace: &mut Trace,
    ) -> Result<bool, LoginError> {
        let (rule, account) = site.account_for(fetcher.jar.name).ok_or(LoginError::NoAccount)?;
        let renewal = self.renewal(fetcher, site, rule, account, request);
        let _renewing = renewal.lane.renewing.lock().await;
        let Decision::LogIn(last) =
            renewal.limiter.enter(fetcher.jar.name, None, renewal.credentials()).await?
        else {
            return Ok(true);
        };
        let outcome = renewal.log_in(last, None, Some(trace)).await;
        renewal.limiter.judge(ReplayVerdict::Lost).await;
        outcome
    }

    fn renewal<'a>(
        &'a self,
        fetcher: Fetcher<'a>,
        site: &'a SiteRule,
        rule: &'a LoginRule,
        account: &'a Account,
        request: &'a OutboundRequest,
    ) -> Renewal<'a> {
        let limiter = LoginLimiter { rule, account, store: fetcher.jar.store };
        Renewal {
            logins: self,
            fetcher,
            site,
            limiter,
            lane: self.lanes.of(site, fetcher.jar.name),
            request,
        }
    }
}

impl<'a> Renewal<'a> {
    async fn fetch(
        &self,
        upload: &Upload,
        cause: Cause,
    ) -> Result<(Response<Download>, bool), FetchError> {
        let (reply, sent, suspicion) = self.send(upload, cause).await?;
        let Some(suspicion) = suspicion else {
            if self.limiter.rule.check.is_none()
                && is_answer(reply.response.status())
                && self.remember(|memory, asked| memory.is_proof(asked))
            {
                self.limiter.judge(ReplayVerdict::Helped).await;
            }
            return Ok((reply.keep().await?, false));
        };
        // Boxed, so that the usual request does not carry the room that it needs.
        Box::pin(self.recover(reply, sent, suspicion, upload)).await
    }

    /// The answer, when the request took its cookies, and what the answer looks like.
    async fn send(
        &self,
        upload: &Upload,
        cause: Cause,
    ) -> Result<(Reply<'a>, Timestamp, Option<Suspicion>), FetchError> {
        let in_flight = self.lane.traffic.read().await;
        let sent = SystemTime::now().into();
        let mut reply = self.fetcher.send(self.request.clone(), upload, cause).await?;
        let suspicion = suspect(self.limiter.rule, self.request, &mut reply).await;
        if suspicion.is_some() && !self.request.head.method.is_idempotent() {
            let mut refused = self.lane.refused.lock();
            let url =
                self.request.url().filter(|url| !refused.contains(url) && refused.len() < 1000);
            refused.extend(url);
        }
        drop(in_flight);
        Ok((reply, sent, suspicion))
    }

    async fn recover(
        &self,
        mut reply: Reply<'a>,
        mut sent: Timestamp,
        mut suspicion: Suspicion,
        upload: &Upload,
    ) -> Result<(Response<Download>, bool), FetchError> {
        if let Some(reason) = obstacle(self.limiter.rule, self.request, &reply.context, upload) {
            if !matches!(suspicion, Suspicion::Page(_)) {
                self.report(reason, None);
            }
            return Ok((reply.keep().await?, false));
        }
        reply.response.body_mut().settle().await;
        if reply.has_new_token() && suspicion.is_firm(self.request, None) && upload.reclaim() {
            reply.keep().await?;
            self.report(LoginReason::TokenRenewed, None);
            let again;
            (reply, sent, again) = self.send(upload, Cause::Replay).await?;
            let Some(again) = again else { return Ok((reply.keep().await?, false)) };
            suspicion = again;
            reply.response.body_mut().settle().await;
        }
        let status = reply.response.status();
        let (answer, session) = self.renew(reply, sent, &suspicion).await?;
        let Session::Renewed(refusal, is_unproven) = session else { return Ok((answer, false)) };

        let obstacle = match self.request.head.method.is_idempotent()
            || suspicion.is_firm(self.request, refusal.as_deref())
        {
            true => (!upload.reclaim()).then_some(LoginReason::BodyTooLarge),
            false => Some(LoginReason::MayHaveRun),
        };
        if let Some(reason) = obstacle {
            self.report(reason, None);
            if is_unproven {
                self.judge(status, ReplayVerdict::Unknown).await;
            }
            return Ok((answer, true));
        }
        drop(answer);
        let replay = self.send(upload, Cause::Replay).await;
        if is_unproven {
            let verdict = match &replay {
                Err(_) => ReplayVerdict::Lost,
                // The same request gets another refusal than before, so it has come further.
                Ok((reply, _, Some(_)))
                    if status == StatusCode::UNAUTHORIZED
                        && reply.response.status() == StatusCode::FORBIDDEN =>
                {
                    ReplayVerdict::Forbidden
                }
                Ok((_, _, Some(_))) => ReplayVerdict::Refused,
                Ok((reply, ..)) if is_answer(reply.response.status()) => ReplayVerdict::Helped,
                Ok(_) => ReplayVerdict::Unknown,
            };
            self.judge(status, verdict).await;
        }
        Ok((replay?.0.keep().await?, true))
    }

    /// Returns the refused request's answer too, with its cookies dealt with.
    async fn renew(
        &self,
        mut reply: Reply<'a>,
        sent: Timestamp,
        suspicion: &Suspicion,
    ) -> Result<(Response<Download>, Session), FetchError> {
        let LoginLimiter { rule, .. } = self.limiter;
        let refused_at = Instant::now();
        let mut last_check = self.lane.renewing.lock().await;
        let mut refusal = last_check.as_ref().and_then(|(_, refusal)| refusal.clone());
        let (context, _) = self.fetcher.foresee(self.request).await?;
        if context.held.login_id().is_some_and(|id| Some(id) != reply.context.held.login_id()) {
            return Ok((reply.keep().await?, Session::Renewed(refusal, rule.check.is_none())));
        }

        if let Some(check) = &rule.check {
            if last_check.as_ref().is_none_or(|(began, _)| *began < refused_at) {
                let began = Instant::now();
                match self
                    .within_login(true, Trace::default(), async |navigator| {
                        check::refusal(navigator, check, context.held.get(LOGIN_LINK)).await
                    })
                    .await
                    .0
                {
                    Ok(found) => {
                        refusal = last_check.insert((began, found.map(Arc::new))).1.clone()
                    }
                    Err(error) => {
                        self.report(LoginReason::Unconfirmed, Some(&error.to_string()));
                        return Ok((reply.keep().await?, Session::Unchanged));
                    }
                }
            }
            // A page that is good for a jar with nothing in it shows nothing of the session.
            let is_bare =
                reply.is_bare && matches!(suspicion, Suspicion::Declared | Suspicion::Status);
            if refusal.is_none() && !is_bare {
                return self.with_good_session(reply, suspicion).await;
            }
        } else if self.remember(|memory, asked| {
            memory.is_forbidden(asked, reply.response.status(), self.credentials())
        }) {
            self.report(LoginReason::RefusedAnyway, None);
            return Ok((reply.keep().await?, Session::Unchanged));
        }

        match self.limiter.enter(self.fetcher.jar.name, Some(sent), self.credentials()).await? {
            Decision::Wait(reason, left) => {
                self.report(reason, Some(&format!("The next may be in {} s", left.as_secs() + 1)));
                let answer = reply.keep().await?;
                // Basic and Digest would go on sending the password that has failed.
                if reason == LoginReason::Paused && context.held.get(CHALLENGE).is_some() {
                    self.fetcher.jar.clear_tokens(&rule.scope).await?;
                }
                Ok((answer, Session::Unchanged))
            }
            // Its cookies are for the old session, and would undo the new one.
            Decision::LoggedIn => {
                reply.context.supersede();
                Ok((reply.keep().await?, Session::Renewed(refusal, rule.check.is_none())))
            }
            Decision::LogIn(last) => {
                let answer = reply.keep().await?;
                Ok(match self.log_in(last, refusal.as_deref(), None).await {
                    Ok(is_proven) => (answer, Session::Renewed(refusal, !is_proven)),
                    Err(_) => (answer, Session::Unchanged),
                })
            }
        }
    }

    /// Only a stale token can still be the cause of a refusal.
    async fn with_good_session(
        &self,
        reply: Reply<'a>,
        suspicion: &Suspicion,
    ) -> Result<(Response<Download>, Session), FetchError> {
        let LoginLimiter { rule, .. } = self.limiter;
        let jar = self.fetcher.jar;
        let mut marks = Vec::from_iter(
            reply.context.held.get(LOGIN_ID).is_none().then(|| (LOGIN_ID.into(), String::new())),
        );
        if matches!(suspicion, Suspicion::Page(page) if page.prompt() == Some(Prompt::Link)) {
            marks.push((LINK_IS_USUAL.into(), String::new()));
        }
        let used = reply.tokens.clone();
        let answer = reply.keep().await?;
        jar.set_tokens(&rule.scope, marks).await?;
        if matches!(suspicion, Suspicion::Declared | Suspicion::Status) && !rule.tokens.is_empty() {
            self.within_login(true, Trace::default(), perform::fetch_tokens).await.0.ok();
            let (context, header) = self.fetcher.foresee(self.request).await?;
            if context.tokens(jar.name, &self.request.origin).values(&header) != used {
                self.report(LoginReason::TokenRenewed, None);
                return Ok((answer, Session::Renewed(None, false)));
            }
        }
        self.report(LoginReason::SessionGood, None);
        Ok((answer, Session::Unchanged))
    }

    /// The limiter has allowed it. With a `trace`, a person asks, who wants to see the whole login.
    async fn log_in(
        &self,
        last: Timestamp,
        refusal: Option<&Refusal>,
        mut trace: Option<&mut Trace>,
    ) -> Result<bool, LoginError> {
        let LoginLimiter { rule, .. } = self.limiter;
        let _alone = timeout(QUIET_PATIENCE, self.lane.traffic.write()).await;
        let old_cookies = rule.old_cookies && trace.is_none();
        let work = async |navigator: &mut Navigator<'_>| {
            navigator.variables.last_login = last;
            navigator.saved = self.lane.refused.lock().clone();
            perform::log_in(navigator, self.logins.commands.as_deref(), refusal).await
        };
        let (result, written, counts) = self
            .within_login(
                old_cookies,
                trace.as_deref_mut().map(std::mem::take).unwrap_or_default(),
                work,
            )
            .await;
        trace.into_iter().zip([written]).for_each(|(trace, written)| *trace = written);
        let error = result.as_ref().err().map(LoginError::to_string);
        let outcome = match (&result, &error) {
            (_, Some(error)) => LoginOutcome::Failed(error, counts),
            (Ok(true), _) => LoginOutcome::Proven,
            _ => LoginOutcome::Accepted,
        };
        if error.is_some() {
            self.fetcher.jar.clear_tokens(&rule.scope).await.ok();
        }
        self.limiter.finish(self.fetcher.jar.name, outcome, self.credentials()).await?;
        match outcome {
            LoginOutcome::Failed(error, _) => self.report(LoginReason::Failed, Some(error)),
            LoginOutcome::Proven => self.report(LoginReason::LoggedIn, None),
            LoginOutcome::Accepted => {}
        }
        result
    }

    /// Runs requests that are a login's own. Returns the trace too, and whether credentials were sent.
    async fn within_login<T>(
        &self,
        old_cookies: bool,
        trace: Trace,
        work: impl AsyncFnOnce(&mut Navigator<'_>) -> Result<T, LoginError>,
    ) -> (Result<T, LoginError>, Trace, bool) {
        let LoginLimiter { rule, account, store } = self.limiter;
        let attempt = Arc::new(match old_cookies {
            true => LoginAttempt::default(),
            false => {
                store.read(self.fetcher.jar.name, LoginAttempt::without).await.unwrap_or_default()
            }
        });
        let private_pool = Arc::default();
        let requester = Requester {
            login: Some(&attempt),
            private_pool: &private_pool,
            is_follow_up: false,
            ..self.fetcher.requester
        };
        let mut variables = LoginVariables::new(rule, account);
        variables.captured.extend(
            self.request
                .url()
                .map(|url| ("refused".into(), url[..url::Position::AfterPath].into())),
        );
        let mut navigator = Navigator {
            fetcher: Fetcher { requester, ..self.fetcher },
            variables,
            trace,
            refused: Some(self.request),
            saved: Vec::new(),
            has_sent_credentials: false,
            has_left_home: false,
        };
        let result = timeout(rule.timeout, work(&mut navigator))
            .await
            .unwrap_or(Err(LoginError::Timeout(rule.timeout)));
        (result, navigator.trace, navigator.has_sent_credentials)
    }

    /// Tells the limiter what a replay showed. `status` is that of the first refusal.
    async fn judge(&self, status: StatusCode, mut verdict: ReplayVerdict) {
        let credentials = self.credentials();
        self.remember(|memory, asked| match verdict {
            ReplayVerdict::Helped => memory.note_cured(asked, status),
            ReplayVerdict::Lost | ReplayVerdict::Unknown => memory.note_unknown(asked),
            ReplayVerdict::Forbidden => {}
            ReplayVerdict::Refused => {
                if memory.note_refused(asked, status, credentials, self.limiter.rule.backoff) {
                    verdict = ReplayVerdict::Forbidden;
                }
            }
        });
        match (verdict, self.limiter.judge(verdict).await) {
            (ReplayVerdict::Helped, Some(_)) => self.report(LoginReason::LoggedIn, None),
            (ReplayVerdict::Refused, Some(true)) => self.report(LoginReason::DidNotHelp, None),
            (ReplayVerdict::Refused | ReplayVerdict::Forbidden, Some(false)) => {
                self.report(LoginReason::StillRefused, None)
            }
            _ => {}
        }
    }

    fn remember<T>(&self, work: impl FnOnce(&mut ReplayMemory, Asked) -> T) -> T {
        let asked = Asked { jar: self.fetcher.jar.name, request: self.request };
        let name = &self.limiter.account.name;
        let mut memories = self.logins.memories.lock();
        match memories.get_mut(name) {
            Some(memory) => work(memory, asked),
            None => work(memories.entry(name.clone()).or_default(), asked),
        }
    }

    fn credentials(&self) -> u8 {
        LoginVariables::new(self.limiter.rule, self.limiter.account).tag()
    }

    fn report(&self, reason: LoginReason, detail: Option<&str>) {
        self.fetcher.report_login(self.site, self.request, reason, detail);
    }
}

/// An error of the origin's own proves nothing of a session.
fn is_answer(status: StatusCode) -> bool {
    !status.is_server_error() && !matches!(status.as_u16(), 401 | 403 | 423 | 429)
}
