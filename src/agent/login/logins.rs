//! The entry points of this folder: a client's request under a login rule, a login by hand, and a
//! logout.

use std::sync::Arc;

use tokio::sync::Mutex;

use super::check::Baseline;
use super::chromium::login::Teacher;
use super::context::{LoginContext, Occasion, Received, is_accepted};
use super::driver::{Delivered, Driver, SharedResults};
use super::error::LoginError;
use super::exchange::EarlierHops;
use super::logout::{self, Logout};
use super::trace::Trace;
use crate::agent::account::{Judgement, LoginAdmission, LoginCause, LoginOutcome, ReplayVerdict};
use crate::agent::error::FetchError;
use crate::agent::fetch::Cause;
use crate::agent::shared::SharedWhileUsed;
use crate::observe::{LoginReason, Severity};
use crate::store::{JarName, LoginId, SessionRecord, StoreError};
use crate::system::random;
use crate::upstream::Upload;

/// Keeps the sessions of all jars under all login rules.
pub(in crate::agent) struct Logins {
    /// The lock at which refused requests take turns, by the name of the site rule and the jar.
    turns: SharedWhileUsed<(Arc<str>, JarName), Mutex<SharedResults>>,
}

/// Whether a login by hand is known to have worked.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Proof {
    Confirmed,
    /// No step failed, but nothing shows that there is a session.
    Unconfirmed,
}

impl Logins {
    pub(in crate::agent) fn new() -> Self {
        Self { turns: SharedWhileUsed::new() }
    }

    /// Fetches the request, and renews the session if the origin refuses it.
    pub(in crate::agent) async fn fetch(
        &self,
        context: LoginContext<'_>,
        upload: &Upload,
        cause: Cause,
        earlier: EarlierHops,
    ) -> Result<Delivered, FetchError> {
        let request = context.request;
        let write = if request.head.method.is_idempotent() {
            None
        } else {
            Some(context.lane.add_write(request.shown()))
        };
        let Received { response, suspected, could_prove } =
            context.send(upload, cause, write.as_deref()).await?;

        let Some(suspected) = suspected else {
            if let Some(login) = could_prove
                && is_accepted(response.status())
                && let Err(error) = Box::pin(prove_late(context, login)).await
            {
                tracing::debug!(%error, "cannot record that a login has worked");
            }
            return Ok(Delivered { response, was_renewed: earlier.was_renewed, refusal: None });
        };
        let turns = self.turns_of(context);
        // Boxed, so that the usual request does not carry the room that it needs.
        Box::pin(async {
            let driver =
                Driver::new(context, upload, write.as_deref(), &turns, response, suspected).await?;
            driver.run(earlier).await
        })
        .await
    }

    /// Logs in for a person, whatever the session and the pause. The context's request says where
    /// they want to go.
    pub(in crate::agent) async fn log_in_by_hand(
        &self,
        context: LoginContext<'_>,
        teacher: Teacher,
        trace: &Trace,
    ) -> Result<Proof, LoginError> {
        let LoginContext { fetcher, site, rule, .. } = context;
        let account = context.account.ok_or(LoginError::NoAccount)?;
        let turns = self.turns_of(context);
        let _turn = turns.lock().await;
        let mut baseline = Baseline::load(fetcher.jar.store, rule).await?;
        let gate = fetcher.gates.of(site, rule, account).await;
        let id = LoginId(random::number());
        let previous_login = match gate.ask(id, fetcher.jar.name, LoginCause::Person).await? {
            LoginAdmission::Granted { previous_login } => previous_login,
            LoginAdmission::Denied { reason, .. } => return Err(LoginError::Denied(reason)),
        };

        let occasion = Occasion::ByHand(teacher);
        let end = context.log_in(&gate, id, previous_login, &mut baseline, occasion, trace).await;
        if let Some(error) = end.error {
            // It is no failure yet if a browser is to be tried next.
            let is_browser_next = rule.leaves_scripted_forms && error.calls_for_browser();
            if !is_browser_next {
                context.report(LoginReason::Failed, Some(&error.to_string()), Severity::Warning);
            }
            return Err(error);
        }
        if end.outcome == LoginOutcome::Unproven {
            return Ok(Proof::Unconfirmed);
        }
        context.report(LoginReason::LoggedIn, None, Severity::Notice);
        Ok(Proof::Confirmed)
    }

    /// Logs the jar out, if the rule says how. A failure is logged, and blocks nothing.
    pub(in crate::agent) async fn log_out(&self, context: LoginContext<'_>) {
        let LoginContext { fetcher, site, rule, lane, .. } = context;
        let (trace, private_pool) = (Trace::default(), Arc::default());
        let navigator = context.navigator(&trace, &private_pool, None);
        // New requests wait, and then find a jar that needs a login.
        let _door = lane.close().await;
        let jar = fetcher.jar.name;
        match logout::end_own_session(&navigator).await {
            Ok(Logout::NotNeeded) => return,
            Ok(Logout::Done) => tracing::info!(%jar, rule = %site.name, "logged out"),
            Err(error) => tracing::warn!(%jar, rule = %site.name, "the logout failed: {error}"),
        }
        let forget = |record: &mut SessionRecord| *record = SessionRecord::default();
        if let Err(error) = fetcher.jar.edit_session(&rule.session_key, forget).await {
            tracing::debug!(%error, "cannot forget a session that has been given back");
        }
    }

    fn turns_of(&self, context: LoginContext<'_>) -> Arc<Mutex<SharedResults>> {
        self.turns.get((context.site.name.clone(), context.fetcher.jar.name.clone()))
    }
}

/// Records that `login` has worked.
///
/// The request that caused the login could not be replayed. Now its client has sent it again, and
/// it has got through, which is the verdict that the gate was missing.
async fn prove_late(context: LoginContext<'_>, login: LoginId) -> Result<(), StoreError> {
    let LoginContext { fetcher, site, rule, .. } = context;
    let Some(account) = context.account else { return Ok(()) };
    let gate = fetcher.gates.of(site, rule, account).await;
    if gate.judge(login, ReplayVerdict::Accepted).await? == Judgement::Confirmed {
        context.report(LoginReason::LoggedIn, None, Severity::Notice);
    }
    let mark_proven = move |record: &mut SessionRecord| {
        if record.login() == Some(login) {
            record.unproven_request = None;
        }
    };
    fetcher.jar.edit_session(&rule.session_key, mark_proven).await
}
