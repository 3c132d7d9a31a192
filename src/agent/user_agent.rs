//! What the agent needs, and the calls by which it is used.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use http::header::USER_AGENT;
use http::{HeaderValue, Method, Response};
use tokio::sync::MutexGuard;
use tokio::time::{sleep, timeout};
use url::Url;

use super::account::{AccountStatus, Gates, LoginResult};
use super::cookies::JarAccess;
use super::error::FetchError;
use super::fault::{Fault, FaultEffect, Faults};
use super::fetch::{Cause, Fetcher};
use super::lane::{Lane, Lanes};
use super::login::{
    BrowserSettings, CommandRunner, ConfiguredRule, Lesson, Lessons, LoginContext, LoginError,
    Logins, PastAttempt, PastAttempts, Proof, Teacher, Trace, is_abandoned,
};
use super::request::{OutboundRequest, Requester};
use super::session::Sessions;
use super::tokens::NonceCounts;
use crate::observe::{ExchangeEnd, ExchangeLog, Observers};
use crate::rules::{Account, LoginRule, Policy, SiteRule};
use crate::store::{JarName, Listing, Store, StoreError};
use crate::system::reloadable::Reloadable;
use crate::upstream::{self, Download, Upload, Upstream};
use crate::wire::PROXY_STATUS;

/// The key prefixes of the store's notes on gates, lasting values and how sites refuse. What a
/// browser has taught us is not among them: it holds no state of a test, and is slow to learn again.
pub(crate) const NOTES_OF_LOGINS: [&str; 4] = ["account:", "login:", "lasting:", "site:"];

const LOGOUTS_AT_ONCE: usize = 32;
const TIME_FOR_LOGOUTS: Duration = Duration::from_secs(6);

pub(crate) struct AgentSettings {
    pub policy: Policy,
    pub upstream: upstream::Settings,
    pub jars_per_caller: usize,
    pub browser: BrowserSettings,
    /// How many exchanges the history holds.
    pub history: usize,
}

pub(crate) struct Agent {
    pub store: Arc<Store>,
    pub upstream: Upstream,
    pub policy: Arc<Reloadable<Policy>>,
    pub observers: Arc<Observers>,
    pub faults: Faults,
    jars_per_caller: usize,
    sessions: Sessions,
    nonces: NonceCounts,
    gates: Gates,
}

impl Agent {
    /// `own` are all the addresses that this process listens on. It must be called on the runtime.
    pub(crate) fn new(
        settings: AgentSettings,
        store: Arc<Store>,
        own: Vec<SocketAddr>,
        commands: Option<Box<dyn CommandRunner>>,
    ) -> Self {
        Self {
            gates: Gates::new(store.clone()),
            store,
            upstream: Upstream::new(settings.upstream, own),
            policy: Reloadable::new(settings.policy),
            observers: Arc::new(Observers::new(settings.history)),
            faults: Faults::default(),
            jars_per_caller: settings.jars_per_caller,
            sessions: Sessions {
                logins: Logins::new(),
                lanes: Lanes::new(),
                commands,
                lessons: Lessons::new(settings.browser),
                attempts: PastAttempts::default(),
            },
            nonces: NonceCounts::new(),
        }
    }

    /// Allows each paused account one early try. `serve` calls this when it starts.
    pub(crate) fn note_start(&self) {
        self.gates.note_start();
    }

    /// Gives later requests these settings. The `--resolve` rules stay, as the dialer's do.
    pub(crate) fn reload(&self, policy: Policy) {
        self.store.serve_with(policy.idle);
        self.policy.set(Policy { host_map: self.policy.get().host_map.clone(), ..policy });
        self.note_start();
    }

    /// Fetches through the requester's jar, with the redirects and the login that the site's rule
    /// asks for. The response's cookies are stored, and its body is still to be read.
    pub(crate) async fn fetch(
        &self,
        requester: Requester<'_>,
        request: OutboundRequest,
        upload: Upload,
    ) -> Result<Response<Download>, FetchError> {
        // A request of a login's command is part of the exchange that caused the login.
        if requester.login.is_none() && (self.observers.events.is_watched() || self.faults.is_any())
        {
            // Boxed, so that the usual request does not carry the room that it needs.
            return Box::pin(self.fetch_observed(requester, request, upload)).await;
        }
        self.fetch_by_rule(requester, request, upload).await
    }

    /// Fetches for a client while events are wanted, or a test has set faults.
    async fn fetch_observed(
        &self,
        requester: Requester<'_>,
        request: OutboundRequest,
        upload: Upload,
    ) -> Result<Response<Download>, FetchError> {
        let events = &self.observers.events;
        let log = Arc::new(ExchangeLog::start(events));
        let fault = self.faults.take(requester.jar, &request);
        let requester = Requester { log: Some(&log), fault: fault.as_ref(), ..requester };
        let unsent = self.fetcher(&self.policy.get(), requester).record_unsent(&request);

        let result = match &fault {
            Some(fault) => self.fetch_with_fault(fault, requester, request, upload).await,
            None => self.fetch_by_rule(requester, request, upload).await,
        };
        let outcome = result.as_ref().map(Response::status);
        if !log.has_published_request() {
            unsent.publish(events, outcome);
        }
        log.finish(ExchangeEnd {
            jar: requester.jar.as_str(),
            status: outcome.unwrap_or_else(|error| error.classify().0),
            error: outcome.err().map(FetchError::to_string),
        });
        result
    }

    async fn fetch_with_fault(
        &self,
        fault: &Fault,
        requester: Requester<'_>,
        request: OutboundRequest,
        upload: Upload,
    ) -> Result<Response<Download>, FetchError> {
        sleep(fault.delay).await;
        let mut response = match fault.effect {
            FaultEffect::Status(status) => {
                return Err(FetchError::FaultStatus(status, fault.clone().into()));
            }
            FaultEffect::Drop => return Err(FetchError::FaultDrop(fault.clone().into())),
            FaultEffect::OnlyDelay => self.fetch_by_rule(requester, request, upload).await?,
            // A login would hide from the client what the test wants it to see.
            FaultEffect::NoCookies => {
                let policy = self.policy.get();
                self.fetcher(&policy, requester).fetch(request, &upload, Cause::Client).await?
            }
        };
        tracing::debug!(jar = %requester.jar, %fault, "a request has met a fault");
        if let Ok(mark) = HeaderValue::try_from(format!("jarkeeper; details=\"{fault}\"")) {
            response.headers_mut().append(PROXY_STATUS, mark);
        }
        Ok(response)
    }

    /// Makes one fetch, or as many as the rule's login and redirects call for.
    async fn fetch_by_rule(
        &self,
        requester: Requester<'_>,
        request: OutboundRequest,
        upload: Upload,
    ) -> Result<Response<Download>, FetchError> {
        let policy = self.policy.get();
        let fetcher = self.fetcher(&policy, requester);
        let rule = policy.sites.rule_for(request.address());
        // A login's command must not wait for the request that it serves.
        let mut lane = None;
        if rule.one_at_a_time && requester.login.is_none() {
            lane = Some(self.sessions.lanes.of(rule, requester.jar));
        }
        // The turn lasts until the response's head has been dealt with.
        let mut _turn = None;
        if let Some(lane) = &lane {
            _turn = Some(Box::pin(wait_for_turn(lane, rule, &request, &upload)).await?);
        }
        if !rule.may_repeat() {
            return fetcher.fetch(request, &upload, Cause::Client).await;
        }
        upload.allow_replay(rule.max_replay);
        // Boxed, so that other requests do not carry the room that it needs.
        Box::pin(self.sessions.fetch(fetcher, rule, request, upload)).await
    }

    /// Logs `jar` in under `site`, a rule of `policy`, whatever its session and any pause. `url` is
    /// where the person wants to go.
    pub(crate) async fn log_in(
        &self,
        policy: &Arc<Policy>,
        site: &SiteRule,
        jar: &JarName,
        url: &Url,
        teacher: Teacher,
        trace: &Trace,
    ) -> Result<Proof, LoginError> {
        let log_in = async |context: LoginContext<'_>| {
            self.sessions.logins.log_in_by_hand(context, teacher, trace).await
        };
        self.on_own_behalf(policy, site, jar, url, log_in).await?
    }

    /// Loads what a browser has taught us of the site of `rule`.
    pub(crate) async fn lesson(&self, rule: &LoginRule) -> Result<Option<Lesson>, StoreError> {
        Lesson::load(&self.store, rule).await
    }

    pub(crate) fn has_browser(&self) -> bool {
        self.sessions.lessons.program().is_ok()
    }

    /// Gives back those of `jar`'s sessions that `is_ending` picks by their rule.
    pub(crate) async fn log_out(&self, jar: &JarName, is_ending: impl Fn(&LoginRule) -> bool) {
        let policy = self.policy.get();
        let mut logouts = Vec::new();
        for site in policy.sites.rules() {
            if let Some((rule, _)) = site.account_for(jar)
                && let Some(home) = &rule.home
                && !rule.logout.is_empty()
                && is_ending(rule)
            {
                let log_out =
                    async |context: LoginContext<'_>| self.sessions.logins.log_out(context).await;
                logouts.push(self.on_own_behalf(&policy, site, jar, home, log_out));
            }
        }
        join_all(logouts).await;
    }

    /// Gives back every session, if the store is about to lose them with this process.
    pub(crate) async fn log_out_before_exit(&self) {
        if self.store.outlives_process() || !self.policy.get().sites.have_logout() {
            return;
        }
        let everything = Listing { limit: usize::MAX, ..Listing::default() };
        let jars = self.store.names(everything).await.unwrap_or_default();
        let logouts = stream::iter(&jars)
            .for_each_concurrent(LOGOUTS_AT_ONCE, |jar| self.log_out(jar, |_| true));
        if timeout(TIME_FOR_LOGOUTS, logouts).await.is_err() {
            tracing::warn!("there was no time to log every jar out");
        }
    }

    /// Encrypts the accounts' lasting values that were stored before the store had a key.
    pub(crate) async fn encrypt_lasting_values(&self) -> Result<(), StoreError> {
        for (site, rule, account) in self.policy.get().sites.accounts() {
            if !rule.values.lasting.is_empty() {
                self.gates.of(site, rule, account).await.encrypt_lasting_values().await?;
            }
        }
        Ok(())
    }

    /// Runs `work` for a request to `url` that no client has made.
    async fn on_own_behalf<T>(
        &self,
        policy: &Arc<Policy>,
        site: &SiteRule,
        jar: &JarName,
        url: &Url,
        work: impl AsyncFnOnce(LoginContext<'_>) -> T,
    ) -> Result<T, LoginError> {
        let requester = Requester {
            jar,
            address: Ipv4Addr::LOCALHOST.into(),
            private_pool: &Arc::default(),
            is_follow_up: false,
            login: None,
            log: None,
            fault: None,
        };
        let mut request = OutboundRequest::to(url, Method::GET).ok_or(LoginError::BadUrl)?;
        // There is no client's User-Agent to use, and firewalls refuse a request that has none.
        let own_name = HeaderValue::from_static(concat!("jarkeeper/", env!("CARGO_PKG_VERSION")));
        request.head.headers.insert(USER_AGENT, own_name);
        let rule = site.login.as_deref().ok_or(LoginError::NoAccount)?;
        let context = LoginContext {
            fetcher: self.fetcher(policy, requester),
            site,
            rule,
            account: rule.account_for(jar),
            lane: &self.sessions.lanes.of(site, jar),
            request: &request,
            commands: self.sessions.commands.as_deref(),
            lessons: &self.sessions.lessons,
            attempts: &self.sessions.attempts,
            written: ConfiguredRule { policy, site },
        };
        let taught = context.known_lesson().await?;
        Ok(work(context.under(taught.as_ref())).await)
    }

    /// Forgets what only this process holds of accounts, for a reset.
    pub(crate) fn forget_accounts(&self) {
        self.gates.forget_unsaved_values();
        self.sessions.attempts.clear();
    }

    pub(crate) fn last_attempt(&self, account: &Account) -> Option<Arc<PastAttempt>> {
        self.sessions.attempts.last_of(account)
    }

    /// Reads an account's last login and its pause.
    pub(crate) async fn account_status(
        &self,
        site: &SiteRule,
        rule: &LoginRule,
        account: &Account,
    ) -> Result<AccountStatus, StoreError> {
        self.gates.of(site, rule, account).await.status().await
    }

    /// Counts the accounts of all rules whose last login has failed.
    pub(crate) async fn failing_accounts(&self) -> Result<usize, StoreError> {
        let mut count = 0;
        for (site, rule, account) in self.policy.get().sites.accounts() {
            let status = self.account_status(site, rule, account).await?;
            if status.last.is_some_and(|last| matches!(last.result, LoginResult::Failed(_))) {
                count += 1;
            }
        }
        Ok(count)
    }

    /// Counts the failing accounts that make this server unhealthy. A failure from before its start
    /// counts only while it is paused: an application that waits for health would otherwise never
    /// make the request that tries a corrected password.
    pub(crate) async fn unhealthy_accounts(&self) -> Result<usize, StoreError> {
        let mut count = 0;
        for (site, rule, account) in self.policy.get().sites.accounts() {
            let status = self.account_status(site, rule, account).await?;
            if let Some(last) = status.last
                && matches!(last.result, LoginResult::Failed(_))
                && (status.paused_until.is_some() || Some(last.time) >= self.gates.started())
            {
                count += 1;
            }
        }
        Ok(count)
    }

    fn fetcher<'a>(&'a self, policy: &'a Arc<Policy>, requester: Requester<'a>) -> Fetcher<'a> {
        let jar = JarAccess {
            name: requester.jar,
            store: &self.store,
            observers: &self.observers,
            max_inside: self.jars_per_caller,
        };
        let Self { upstream, nonces, gates, .. } = self;
        Fetcher { jar, upstream, policy, nonces, gates, requester }
    }
}

/// Waits until the jar's earlier requests are done, under a rule with `one_at_a_time`.
async fn wait_for_turn<'a>(
    lane: &'a Lane,
    rule: &SiteRule,
    request: &OutboundRequest,
    upload: &Upload,
) -> Result<MutexGuard<'a, ()>, FetchError> {
    let logins_before = lane.logins_ended();
    let turn = lane.queue.lock().await;
    // A login takes long enough for a client to give up, and then its write must not be sent.
    if lane.logins_ended() != logins_before {
        upload.allow_replay(rule.max_replay);
        if is_abandoned(request, upload).await {
            return Err(FetchError::ClientGone);
        }
    }
    Ok(turn)
}
