//! A fetch that logs in if the origin refuses it, and is then sent once more.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::SystemTime;

use aws_lc_rs::digest::{SHA256, digest};
use http::Response;
use parking_lot::Mutex;
use url::Url;

use super::command::{self, CommandRunner, LoginCommand};
use super::error::LoginError;
use super::limiter::{Decision, LoginLimiter, Replay};
use super::request;
use crate::agent::attempt::LoginAttempt;
use crate::agent::context::CookieContext;
use crate::agent::cookies::JarAccess;
use crate::agent::error::FetchError;
use crate::agent::fetch::{Cause, Fetcher};
use crate::agent::redirect;
use crate::agent::request::{OutboundRequest, Requester};
use crate::observe::Topic;
use crate::rules::{LoginMethod, LoginPage, LoginRequest, LoginRule};
use crate::store::JarName;
use crate::upstream::{Download, Upload};

pub(crate) struct Logins {
    /// By the name of their rule.
    limiters: Mutex<HashMap<String, Arc<LoginLimiter>>>,
    commands: Option<Box<dyn CommandRunner>>,
}

impl Logins {
    pub(in crate::agent) fn new(commands: Option<Box<dyn CommandRunner>>) -> Self {
        Self { limiters: Mutex::default(), commands }
    }

    /// Whatever goes wrong with a login, the result is an answer of the origin's to this request.
    /// It comes with whether the first answer was a refusal.
    pub(in crate::agent) async fn fetch(
        &self,
        fetcher: Fetcher<'_>,
        rule: &LoginRule,
        request: &OutboundRequest,
        upload: &Upload,
        cause: Cause,
    ) -> Result<(Response<Download>, bool), FetchError> {
        let JarAccess { name: jar, store, observers, .. } = fetcher.jar;
        let host = &request.host;
        let warn = |what: &str, why: &str| {
            if observers.throttle.allows(Topic::Login, (jar, host, why)) {
                tracing::warn!(%jar, %host, "{what}: {why}");
            }
        };
        let limiter = self.limiters.lock().entry(rule.name.clone()).or_default().clone();
        let limiter = limiter.under(rule, store);
        let sent = SystemTime::now().into();
        let mut reply = fetcher.send(request.clone(), upload, cause).await?;
        if !is_refusal(rule, request, &reply.response) {
            let response = reply.keep().await?;
            limiter.note_answer(jar, request, response.status()).await;
            return Ok((response, false));
        }
        if let Some(why) = obstacle(rule, jar, request, &reply.context) {
            warn("no login", why);
            return Ok((reply.keep().await?, true));
        }
        reply.response.body_mut().settle().await;
        let refusal = match limiter.enter(jar, sent, credentials_tag(rule)).await? {
            Decision::BackingOff(left) => {
                let what = format!("no login for another {} s", left.as_secs() + 1);
                warn(&what, "the last one did not help");
                return Ok((reply.keep().await?, true));
            }
            // Its cookies are for the old session, and would undo the new one.
            Decision::LoggedIn => {
                reply.context.supersede();
                reply.keep().await?
            }
            Decision::LogIn => {
                let refusal = reply.keep().await?;
                let outcome = self.log_in(fetcher, rule, request).await;
                limiter.finish(jar, outcome.is_ok()).await?;
                if let Err(problem) = outcome {
                    tracing::warn!(%jar, %host, "the login failed: {problem}");
                    return Ok((refusal, true));
                }
                tracing::info!(%jar, %host, "logged in");
                refusal
            }
        };
        if !upload.reclaim() {
            limiter.note_replay(jar, request, Replay::Impossible).await;
            warn("logged in, but no replay", "the request's body is larger than max_replay");
            return Ok((refusal, true));
        }
        drop(refusal);
        let response = fetcher.fetch(request.clone(), upload, Cause::Replay).await?;
        if is_refusal(rule, request, &response) {
            limiter.note_replay(jar, request, Replay::Refused).await;
            warn(
                "the login did not help",
                "the origin refuses the request again. Check the credentials",
            );
        } else {
            limiter.note_replay(jar, request, Replay::Answered(response.status())).await;
        }
        Ok((response, true))
    }

    async fn log_in(
        &self,
        fetcher: Fetcher<'_>,
        rule: &LoginRule,
        refused: &OutboundRequest,
    ) -> Result<(), LoginError> {
        let JarAccess { name: jar, store, .. } = fetcher.jar;
        let attempt = Arc::new(match rule.old_cookies {
            true => LoginAttempt::default(),
            false => store.read(jar, LoginAttempt::without).await.map_err(FetchError::from)?,
        });
        let work = async {
            match &rule.method {
                LoginMethod::Request(login) => {
                    let requester = Requester {
                        login: Some(&attempt),
                        private_pool: &Arc::default(),
                        is_follow_up: false,
                        ..fetcher.requester
                    };
                    request::send(login, Fetcher { requester, ..fetcher }, refused, &rule.folder)
                        .await
                }
                LoginMethod::Command(words) => {
                    let program = words.first().map_or("", String::as_str);
                    let arguments = words.get(1..).unwrap_or_default();
                    let command = LoginCommand {
                        program,
                        arguments,
                        folder: &rule.folder,
                        jar,
                        attempt: attempt.clone(),
                    };
                    command::run(self.commands.as_deref(), command).await
                }
            }
        };
        tokio::time::timeout(rule.timeout, work)
            .await
            .unwrap_or(Err(LoginError::Timeout(rule.timeout)))
    }
}

fn is_refusal<B>(rule: &LoginRule, request: &OutboundRequest, response: &Response<B>) -> bool {
    let is_sent_to = |page: &LoginPage| {
        response.status().is_redirection()
            && redirect::location(request, response.headers()).is_some_and(|url| page.holds(&url))
    };
    rule.when.contains(&response.status())
        || rule.when_redirected_to.as_ref().is_some_and(is_sent_to)
}

/// Why a refusal of this request must not cause a login.
fn obstacle(
    rule: &LoginRule,
    jar: &JarName,
    request: &OutboundRequest,
    context: &CookieContext,
) -> Option<&'static str> {
    let is_login_page = |url: Url| {
        let is_here = |login: &LoginRequest| {
            url.origin() == login.url.origin() && url.path() == login.url.path()
        };
        rule.when_redirected_to.as_ref().is_some_and(|page| page.holds(&url))
            || matches!(&rule.method, LoginMethod::Request(login) if is_here(login))
    };
    if !context.rule.jars.includes(jar) {
        Some("this jar is not among the site rule's `jars`")
    } else if context.is_cross_site() {
        Some("the request is cross-site")
    } else if !context.takes_cookies() {
        Some("the request would carry no cookies")
    } else {
        request
            .url()
            .is_some_and(is_login_page)
            .then_some("the request is for the login page itself")
    }
}

/// Most likely another number once the credentials have changed.
fn credentials_tag(rule: &LoginRule) -> u8 {
    let text = match &rule.method {
        LoginMethod::Request(login) => request::secrets(login, &rule.folder),
        LoginMethod::Command(command) => command.concat().into(),
    };
    digest(&SHA256, &text).as_ref().first().copied().unwrap_or_default()
}
