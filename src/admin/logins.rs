//! Each rule's logins, and a login on demand.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use serde::{Deserialize, Serialize};
use url::Url;

use super::error::ApiError;
use super::state::Live;
use crate::agent::{AccountStatus, LoginResult, Proof, Target, Trace, TraceLine};
use crate::cookie::Timestamp;
use crate::rules::{Account, Address, JarPatterns, LoginRule, SitePattern, SiteRule, Sites};
use crate::store::JarName;

#[derive(Serialize)]
pub(super) struct LoginList {
    logins: Vec<AccountView>,
}

#[derive(Serialize)]
struct AccountView {
    rule: String,
    jars: Vec<String>,
    last: Option<LastLoginView>,
    failures: u32,
    paused_until: Option<String>,
}

#[derive(Serialize)]
struct LastLoginView {
    time: String,
    jar: String,
    /// True if something has shown that the login worked.
    confirmed: bool,
    error: Option<String>,
}

/// It names a `url` or a `rule`. With a `password`, the URL is a page for which there is no rule.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct LoginOrder {
    pub url: Option<String>,
    pub rule: Option<String>,
    pub user: Option<String>,
    pub password: Option<String>,
    pub totp: Option<String>,
    pub bodies: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LoginReport {
    pub rule: String,
    /// `logged-in`, `unconfirmed` or `failed`.
    pub outcome: String,
    pub error: Option<String>,
    pub steps: Vec<TraceLine>,
}

pub(super) async fn list(State(live): State<Arc<Live>>) -> Result<Json<LoginList>, ApiError> {
    let agent = &live.server.agent;
    let policy = agent.policy.get();
    let mut logins = Vec::new();
    for (site, rule, account) in policy.sites.accounts() {
        let AccountStatus { last, failures, paused_until } =
            agent.account_status(site, rule, account).await?;
        logins.push(AccountView {
            rule: site.name.to_string(),
            jars: account.jars.0.clone(),
            last: last.map(|last| LastLoginView {
                time: last.time.rfc3339(),
                jar: last.jar,
                confirmed: last.result == LoginResult::Confirmed,
                error: match last.result {
                    LoginResult::Failed(error) => Some(error),
                    LoginResult::Confirmed | LoginResult::Unconfirmed => None,
                },
            }),
            failures,
            paused_until: paused_until.map(Timestamp::rfc3339),
        });
    }
    Ok(Json(LoginList { logins }))
}

pub(super) async fn log_in(
    State(live): State<Arc<Live>>,
    Path(jar): Path<String>,
    Json(order): Json<LoginOrder>,
) -> Result<Json<LoginReport>, ApiError> {
    let jar: JarName = jar.parse()?;
    let agent = live.server.agent.clone();
    let mut policy = agent.policy.get();
    if order.password.is_some() {
        let rule = order.new_rule(&policy.sites, &jar)?;
        Arc::make_mut(&mut policy).sites.put_first(rule);
    }
    let (site, url) = order.find(&policy.sites)?;
    // A login that is cut short would hold up the next, so it goes on if the caller leaves.
    let work = async move {
        let trace = Trace::new(order.bodies);
        let result = agent.log_in(&policy, &site, &jar, &url, &trace).await;
        let outcome = match result {
            Ok(Proof::Confirmed) => "logged-in",
            Ok(Proof::Unconfirmed) => "unconfirmed",
            Err(_) => "failed",
        };
        let error = result.err().map(|error| error.to_string());
        LoginReport {
            rule: site.name.to_string(),
            outcome: outcome.into(),
            error,
            steps: trace.finish(),
        }
    };
    Ok(Json(tokio::spawn(work).await?))
}

impl LoginOrder {
    fn url(&self) -> Result<Url, ApiError> {
        let url = self.url.as_ref().and_then(|url| Url::parse(url.trim()).ok());
        let url = url.filter(|url| {
            Target::at(url).is_some() && url.username().is_empty() && url.password().is_none()
        });
        url.ok_or(bad("the URL is not valid. Give a whole one with no password, such as https://example.com/page"))
    }

    fn find(&self, sites: &Sites) -> Result<(Arc<SiteRule>, Url), ApiError> {
        let mut with_login = sites.rules().iter().filter(|site| site.login.is_some());
        let home = |site: &SiteRule| site.login.as_ref()?.home.clone();
        if let Some(name) = self.rule.as_ref().filter(|_| self.url.is_none()) {
            let site = with_login
                .find(|site| *site.name == **name)
                .ok_or(bad("no login rule has that name"))?;
            let url = home(site).or_else(|| site.patterns.first()?.example());
            return Ok((site.clone(), url.ok_or(bad("that rule names no page. Give a URL"))?));
        }
        let url = self.url()?;
        let matched =
            Some(sites.rule_for(Address::of_url(&url))).filter(|site| site.login.is_some());
        let site = matched.or_else(|| with_login.find(|site| home(site).as_ref() == Some(&url)));
        let site = site.ok_or(bad("no site rule with a login matches that URL. Give the --config that has one, or a --user to log in with"))?;
        Ok((site.clone(), url))
    }

    /// It keeps what the settings say of the host, such as its fingerprint.
    fn new_rule(&self, sites: &Sites, jar: &JarName) -> Result<SiteRule, ApiError> {
        let url = self.url()?;
        let known = sites.rule_for(Address::of_url(&url));
        if known.login.is_some() {
            return Err(bad(format!(
                "the rule for {} has a login, with its own account. Leave out the user",
                known.name
            )));
        }
        let patterns = vec![SitePattern::around(&url)];
        let name = SiteRule::name_of(&patterns);
        // What a caller types is text, and names no secret of ours.
        let plain = |text: &Option<String>| text.as_ref().map(|text| text.replace("${", "$${"));
        let account = Account {
            name: name.to_string(),
            jars: JarPatterns(vec![jar.to_string()]),
            user: plain(&self.user).filter(|user| !user.is_empty()),
            password: plain(&self.password),
            totp: plain(&self.totp),
        };
        let login = Some(Arc::new(LoginRule::for_page(&name, url, account)));
        Ok(SiteRule { patterns, name, login, ..SiteRule::clone(known) })
    }
}

fn bad(problem: impl Into<String>) -> ApiError {
    ApiError::BadInput(problem.into())
}
