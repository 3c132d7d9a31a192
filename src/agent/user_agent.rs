//! What the agent needs, and the one call by which it is used.

use std::net::SocketAddr;
use std::sync::Arc;

use http::Response;

use super::cookies::JarAccess;
use super::error::FetchError;
use super::fetch::{Cause, Fetcher};
use super::login::{CommandRunner, Logins};
use super::request::{OutboundRequest, Requester};
use super::session;
use crate::observe::Observers;
use crate::rules::Policy;
use crate::store::Store;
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
        let jar = JarAccess {
            name: requester.jar,
            store: &self.store,
            observers: &self.observers,
            max_inside: self.jars_per_caller,
        };
        let fetcher = Fetcher { jar, upstream: &self.upstream, policy: &policy, requester };
        let rule = policy.sites.rule_for(request.host.as_str());
        if !rule.may_repeat() {
            return fetcher.fetch(request, &upload, Cause::Client).await;
        }
        upload.allow_replay(rule.max_replay);
        // Boxed, so that other requests do not carry the room that it needs.
        Box::pin(session::fetch(fetcher, &self.logins, rule, request, upload)).await
    }
}
