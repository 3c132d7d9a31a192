//! What the agent needs, and the calls by which it is used.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use http::{Method, Response};
use url::Url;

use super::cookies::JarAccess;
use super::error::FetchError;
use super::fetch::{Cause, Fetcher};
use super::lanes::Lanes;
use super::login::{CommandRunner, LoginError, Logins, Trace};
use super::request::{OutboundRequest, Requester};
use super::session;
use super::tokens::Challenges;
use crate::observe::Observers;
use crate::rules::{Policy, SiteRule};
use crate::store::{JarName, Store};
use crate::system::reloadable::Reloadable;
use crate::upstream::{self, Download, Upload, Upstream};

pub(crate) struct AgentSettings {
    pub policy: Policy,
    pub upstream: upstream::Settings,
    pub jars_per_caller: usize,
}

pub(crate) struct Agent {
    pub store: Arc<Store>,
    pub upstream: Upstream,
    pub policy: Arc<Reloadable<Policy>>,
    pub observers: Arc<Observers>,
    jars_per_caller: usize,
    logins: Logins,
    challenges: Challenges,
    /// For the rules whose requests go one at a time.
    queues: Lanes<tokio::sync::Mutex<()>>,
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
            store,
            upstream: Upstream::new(settings.upstream, own),
            policy: Reloadable::new(settings.policy),
            observers: Arc::new(Observers::new()),
            jars_per_caller: settings.jars_per_caller,
            logins: Logins::new(commands),
            challenges: Challenges::new(),
            queues: Lanes::new(),
        }
    }

    /// Later requests get these settings.
    pub(crate) fn reload(&self, policy: Policy) {
        self.store.serve_with(policy.idle);
        self.policy.set(Policy { resolver: self.policy.get().resolver.clone(), ..policy });
    }

    /// Fetches through the requester's jar, with the redirects and the login that the site's rule
    /// asks for. The response's cookies are stored, and its body is still to be read.
    pub(crate) async fn fetch(
        &self,
        requester: Requester<'_>,
        request: OutboundRequest,
        upload: Upload,
    ) -> Result<Response<Download>, FetchError> {
        let policy = self.policy.get();
        let fetcher = self.fetcher(&policy, requester);
        let rule = policy.sites.rule_for(request.address());
        // A login's command must not wait for the request that it serves.
        let lane = (rule.one_at_a_time && requester.login.is_none())
            .then(|| self.queues.of(rule, requester.jar));
        let _turn = match &lane {
            Some(lane) => Some(lane.lock().await),
            None => None,
        };
        if !rule.may_repeat() {
            return fetcher.fetch(request, &upload, Cause::Client).await;
        }
        upload.allow_replay(rule.max_replay);
        // Boxed, so that other requests do not carry the room that it needs.
        Box::pin(session::fetch(fetcher, &self.logins, rule, request, upload)).await
    }

    /// Logs `jar` in under `site`, a rule of `policy`, whatever its session and any pause. `url` is
    /// where the person wants to go. Returns whether the login is known to have worked.
    pub(crate) async fn log_in(
        &self,
        policy: &Arc<Policy>,
        site: &SiteRule,
        jar: &JarName,
        url: &Url,
        trace: &mut Trace,
    ) -> Result<bool, LoginError> {
        let requester = Requester {
            jar,
            address: Ipv4Addr::LOCALHOST.into(),
            private_pool: &Arc::default(),
            is_follow_up: false,
            login: None,
        };
        let request = OutboundRequest::to(url, Method::GET).ok_or(LoginError::BadUrl)?;
        self.logins.log_in_now(self.fetcher(policy, requester), site, &request, trace).await
    }

    fn fetcher<'a>(&'a self, policy: &'a Arc<Policy>, requester: Requester<'a>) -> Fetcher<'a> {
        let jar = JarAccess {
            name: requester.jar,
            store: &self.store,
            observers: &self.observers,
            max_inside: self.jars_per_caller,
        };
        Fetcher { jar, upstream: &self.upstream, policy, challenges: &self.challenges, requester }
    }
}
