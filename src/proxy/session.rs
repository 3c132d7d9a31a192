//! An exchange of several rounds, for a site whose rule logs in or follows redirects.

use std::sync::Arc;
use std::time::SystemTime;

use http::Response;
use http::header::LOCATION;

use super::connection::Client;
use super::failure::Failure;
use super::headers;
use super::login::{Login, Replay, Turn};
use super::policy::Policy;
use super::redirect::{self, Redirect};
use super::round::{Cause, Hop, round};
use super::site::SiteRule;
use super::throttle::Topic;
use crate::store::JarName;
use crate::upstream::{Download, Upload};

struct Session<'a> {
    client: &'a Client,
    policy: &'a Arc<Policy>,
    jar: &'a JarName,
    upload: Upload,
    /// An exchange has one login at most, and a login's own requests have none.
    may_log_in: bool,
}

/// `rule` is that of the first hop's host.
pub(super) async fn conduct(
    client: &Client,
    policy: &Arc<Policy>,
    jar: &JarName,
    rule: &SiteRule,
    mut hop: Hop,
    upload: Upload,
) -> Result<Response<Download>, Failure> {
    let mut session = Session { client, policy, jar, upload, may_log_in: client.login.is_none() };
    let (mut cause, mut followed) = (Cause::Client, 0);
    loop {
        let mut response = match &policy.sites.rule_for(hop.host.as_str()).login {
            Some(login) if session.may_log_in => session.with_login(login, &hop, cause).await?,
            _ => {
                round(client, policy, jar, hop.clone(), &session.upload, cause)
                    .await?
                    .keep()
                    .await?
            }
        };
        let Some(limit) = rule.max_redirects else { return Ok(response) };
        let next = Redirect::of(&hop, &response)
            .filter(|next| next.stays_within_site(&hop, &policy.rules.suffixes))
            .filter(|next| !next.keeps_body || session.upload.reclaim());
        let Some(next) = next else {
            // The client would read a relative Location against its own URL.
            if followed > 0
                && let Some(url) = redirect::location(&hop, response.headers())
            {
                headers::set(response.headers_mut(), LOCATION, url.as_str());
            }
            return Ok(response);
        };
        if followed == limit {
            return Err(Failure::TooManyRedirects(hop.origin, limit));
        }
        response.body_mut().settle().await;
        if !next.keeps_body {
            session.upload = Upload::default();
        }
        (hop, cause, followed) = (next.hop, Cause::Redirect, followed + 1);
    }
}

impl Session<'_> {
    /// If the origin refuses the request, logs in and sends it once more. Whatever goes wrong with
    /// that, the result is an answer of the origin's to this request.
    async fn with_login(
        &mut self,
        login: &Login,
        hop: &Hop,
        cause: Cause,
    ) -> Result<Response<Download>, Failure> {
        let (client, jar, sent) = (self.client, self.jar, SystemTime::now().into());
        let (policy, store, gate) = (self.policy, &*client.proxy.store, &login.gate);
        let mut reply = round(client, policy, jar, hop.clone(), &self.upload, cause).await?;
        if !login.is_refusal(hop, &reply.response) {
            let response = reply.keep().await?;
            gate.note_answer(store, (jar, hop), response.status()).await;
            return Ok(response);
        }
        self.may_log_in = false;
        if let Some(why) = login.obstacle(jar, hop, &reply.visit) {
            self.warn(hop, "no login", why);
            return reply.keep().await;
        }
        reply.response.body_mut().settle().await;
        let refusal = match gate.enter(store, jar, sent, login.credentials_tag()).await? {
            Turn::BackingOff(left) => {
                if client.proxy.throttle.allows(Topic::Login, (jar, &hop.host)) {
                    let (host, seconds) = (&hop.host, left.as_secs() + 1);
                    tracing::warn!(%jar, %host, "no login for another {seconds} s: the last one did not help");
                }
                return reply.keep().await;
            }
            // Its cookies are for the old session, and would undo the new one.
            Turn::LoggedIn => {
                reply.visit.supersede();
                reply.keep().await?
            }
            Turn::Lead => {
                let refusal = reply.keep().await?;
                let outcome = login.perform(client, jar, hop).await;
                gate.finish(store, jar, outcome.is_ok()).await?;
                if let Err(problem) = outcome {
                    tracing::warn!(%jar, host = %hop.host, "the login failed: {problem}");
                    return Ok(refusal);
                }
                tracing::info!(%jar, host = %hop.host, "logged in");
                refusal
            }
        };
        if !self.upload.reclaim() {
            gate.note_replay(store, (jar, hop), Replay::Impossible).await;
            self.warn(
                hop,
                "logged in, but no replay",
                "the request's body is larger than max_replay",
            );
            return Ok(refusal);
        }
        drop(refusal);
        let response = round(client, policy, jar, hop.clone(), &self.upload, Cause::Replay)
            .await?
            .keep()
            .await?;
        if login.is_refusal(hop, &response) {
            gate.note_replay(store, (jar, hop), Replay::Refused).await;
            self.warn(
                hop,
                "the login did not help",
                "the origin refuses the request again. Check the credentials",
            );
        } else {
            gate.note_replay(store, (jar, hop), Replay::Answered(response.status())).await;
        }
        Ok(response)
    }

    fn warn(&self, hop: &Hop, what: &str, why: &str) {
        if self.client.proxy.throttle.allows(Topic::Login, (self.jar, &hop.host, why)) {
            tracing::warn!(jar = %self.jar, host = %hop.host, "{what}: {why}");
        }
    }
}
