//! A login on demand, and the settings that would keep the jar logged in.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tokio::task::spawn_blocking;
use url::Url;

use super::learnt_settings::settings_text;
use crate::admin::error::ApiError;
use crate::admin::state::Live;
use crate::agent::{Agent, LoginError, PersonsLogin, Proof, Target, Teacher, Trace, TraceLine};
use crate::formats::{self, FileError, ImportHints};
use crate::rules::{
    Account, Address, JarPatterns, LoginRule, Policy, SitePattern, SiteRule, Sites,
};
use crate::store::JarName;
use crate::system::secrets;

/// The largest body of a `LoginRequest`, which may hold a HAR file.
pub(in crate::admin) const MAX_ORDER: usize = formats::MAX_BYTES as usize + (1 << 20);

/// A request to log in now. It names a `url` or a `rule`.
///
/// With a `password`, the URL is a login page for which the settings have no rule.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct LoginRequest {
    pub url: Option<String>,
    pub rule: Option<String>,
    pub user: Option<String>,
    pub password: Option<String>,
    pub totp: Option<String>,
    /// True to include the responses' bodies in the report's steps.
    pub bodies: bool,
    /// True to learn steps, with a browser if the plain form does not work.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub learn: bool,
    /// A HAR file of a person's login, to use in place of a login of ours.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recording: Option<Box<RawValue>>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LoginReport {
    pub rule: String,
    /// `logged-in`, `unconfirmed` or `failed`.
    pub outcome: String,
    pub error: Option<String>,
    pub steps: Vec<TraceLine>,
    /// The text of a settings file, after a login with no rule or one that has learnt.
    #[serde(default)]
    pub settings: Option<String>,
    /// Why those settings have `browser = true`, if they do.
    #[serde(default)]
    pub needs_browser: Option<String>,
    /// True if a browser's requests have shown that the session is more than its cookies.
    #[serde(default)]
    pub has_tokens: bool,
}

/// The rule that a login runs under, and the policy that has it.
struct ChosenRule {
    policy: Arc<Policy>,
    site: Arc<SiteRule>,
    /// Where the person wants to go.
    url: Url,
    /// True if the rule was made for this order.
    is_new: bool,
}

/// How a rule that is made for an order logs in.
#[derive(Clone, Copy, PartialEq)]
enum NewRule {
    Form,
    /// A form that a script may have a hand in is left to the browser.
    FormThenBrowser,
    Browser,
}

pub(in crate::admin) async fn log_in(
    State(live): State<Arc<Live>>,
    Path(jar): Path<String>,
    Json(order): Json<LoginRequest>,
) -> Result<Json<LoginReport>, ApiError> {
    let jar: JarName = jar.parse()?;
    let agent = live.server.agent.clone();
    // A login that is cut short would hold up the next, so it goes on if the caller leaves.
    let login = tokio::spawn(async move { order.carry_out(&agent, &jar).await });
    let report = login.await??;
    Ok(Json(report))
}

impl LoginRequest {
    async fn carry_out(mut self, agent: &Agent, jar: &JarName) -> Result<LoginReport, ApiError> {
        let policy = agent.policy.get();
        let (kind, teacher) = match self.recording.take() {
            Some(har) => {
                let may_prove = self.learn;
                let policy = policy.clone();
                let reading = spawn_blocking(move || read_recorded_login(&har, may_prove, &policy));
                (NewRule::Browser, Teacher::Recording(reading.await??))
            }
            None if self.learn && agent.has_browser() => {
                (NewRule::FormThenBrowser, Teacher::Browser)
            }
            None if self.learn => (NewRule::Form, Teacher::Browser),
            None => (NewRule::Form, Teacher::BrowserIfNeeded),
        };
        let mut chosen = self.choose_rule(&policy, jar, kind)?;
        if self.learn && !chosen.is_new && !chosen.login()?.uses_browser {
            return Err(ApiError::BadInput(format!(
                "the rule for {} has its own way to log in, so there is nothing to learn",
                chosen.site.name
            )));
        }

        let mut trace = Trace::new(self.bodies);
        let mut result = chosen.log_in(agent, jar, teacher, &trace).await;
        if self.learn && chosen.is_new && result.as_ref().is_err_and(LoginError::calls_for_browser)
        {
            tracing::debug!(%jar, "the form alone did not log in; trying a browser");
            trace = Trace::new(self.bodies);
            chosen = self.choose_rule(&policy, jar, NewRule::Browser)?;
            result = chosen.log_in(agent, jar, Teacher::Browser, &trace).await;
        }

        let mut report = LoginReport {
            rule: chosen.site.name.to_string(),
            outcome: match result {
                Ok(Proof::Confirmed) => "logged-in".into(),
                Ok(Proof::Unconfirmed) => "unconfirmed".into(),
                Err(_) => "failed".into(),
            },
            error: result.err().map(|error| error.to_string()),
            steps: trace.finish(),
            settings: None,
            needs_browser: None,
            has_tokens: false,
        };
        if report.error.is_none() && (chosen.is_new || self.learn) {
            let rule = chosen.login()?;
            let lesson = if rule.uses_browser { agent.lesson(rule).await? } else { None };
            report.settings = settings_text(&chosen.site, jar, lesson.as_ref());
            if let Some(lesson) = lesson {
                report.has_tokens = lesson.recipe.has_tokens();
                report.needs_browser = lesson.why_no_steps;
            }
        }
        Ok(report)
    }

    /// Finds the order's rule in the settings, or adds one of this `kind` to a copy of them.
    fn choose_rule(
        &self,
        policy: &Arc<Policy>,
        jar: &JarName,
        kind: NewRule,
    ) -> Result<ChosenRule, ApiError> {
        let mut policy = policy.clone();
        let is_new = match kind {
            // What a person has typed in their browser is no reason to pass over an existing rule.
            NewRule::Browser => self.find_rule(&policy.sites).is_err(),
            NewRule::Form | NewRule::FormThenBrowser => self.password.is_some(),
        };
        if is_new {
            let rule = self.new_rule(&policy.sites, jar, kind)?;
            Arc::make_mut(&mut policy).sites.put_first(rule);
        }
        let (site, url) = self.find_rule(&policy.sites)?;
        Ok(ChosenRule { policy, site, url, is_new })
    }

    fn parse_url(&self) -> Result<Url, ApiError> {
        if let Some(text) = &self.url
            && let Ok(url) = Url::parse(text.trim())
            && Target::at(&url).is_some()
            && url.username().is_empty()
            && url.password().is_none()
        {
            return Ok(url);
        }
        Err(ApiError::bad_input(
            "the URL is not valid. Give a whole one with no password, such as https://example.com/page",
        ))
    }

    /// Returns the site rule with a login that the order means, and the URL to log in for.
    fn find_rule(&self, sites: &Sites) -> Result<(Arc<SiteRule>, Url), ApiError> {
        let mut with_login = sites.rules().iter().filter(|site| site.login.is_some());
        if let Some(name) = &self.rule
            && self.url.is_none()
        {
            let Some(site) = with_login.find(|site| *site.name == **name) else {
                return Err(ApiError::bad_input("no login rule has that name"));
            };
            let Some(url) = login_page(site).cloned().or_else(|| site.patterns.first()?.example())
            else {
                return Err(ApiError::bad_input("that rule names no page. Give a URL"));
            };
            return Ok((site.clone(), url));
        }

        let url = self.parse_url()?;
        let matching = sites.rule_for(Address::of_url(&url));
        if matching.login.is_some() {
            return Ok((matching.clone(), url));
        }
        // A rule's login page may be on a host that the rule does not match.
        match with_login.find(|site| login_page(site) == Some(&url)) {
            Some(site) => Ok((site.clone(), url)),
            None => Err(ApiError::bad_input(
                "no site rule with a login matches that URL. Give the --config that has one, or a \
                 --user to log in with",
            )),
        }
    }

    /// Makes a rule for the order's URL and account. It keeps what the settings say of that host,
    /// such as its fingerprint.
    fn new_rule(&self, sites: &Sites, jar: &JarName, kind: NewRule) -> Result<SiteRule, ApiError> {
        let url = self.parse_url()?;
        let known = sites.rule_for(Address::of_url(&url));
        if known.login.is_some() {
            return Err(ApiError::BadInput(format!(
                "the rule for {} has a login, with its own account. Leave out the user",
                known.name
            )));
        }
        let patterns = vec![SitePattern::around(&url)];
        let name = SiteRule::name_of(&patterns);
        // What a caller types is plain text, and must not be read as the name of a secret of ours.
        let account = Account {
            name: name.to_string(),
            jars: JarPatterns(vec![jar.to_string()]),
            user: self.user.as_deref().map(secrets::as_plain_text).filter(|user| !user.is_empty()),
            password: self.password.as_deref().map(secrets::as_plain_text),
            totp: self.totp.as_deref().map(secrets::as_plain_text),
        };
        let login = match kind {
            NewRule::Browser => LoginRule::for_browser(&name, url, account),
            NewRule::Form | NewRule::FormThenBrowser => LoginRule {
                leaves_scripted_forms: kind == NewRule::FormThenBrowser,
                ..LoginRule::for_page(&name, url, account)
            },
        };
        Ok(SiteRule { patterns, name, login: Some(Arc::new(login)), ..SiteRule::clone(known) })
    }
}

impl ChosenRule {
    fn login(&self) -> Result<&LoginRule, ApiError> {
        self.site.login.as_deref().ok_or(ApiError::bad_input("that rule has no login"))
    }

    async fn log_in(
        &self,
        agent: &Agent,
        jar: &JarName,
        teacher: Teacher,
        trace: &Trace,
    ) -> Result<Proof, LoginError> {
        agent.log_in(&self.policy, &self.site, jar, &self.url, teacher, trace).await
    }
}

fn login_page(site: &SiteRule) -> Option<&Url> {
    site.login.as_ref()?.home.as_ref()
}

/// Reads a HAR file of a person's login. The file may be large, so call this on a blocking thread.
fn read_recorded_login(
    har: &RawValue,
    may_prove: bool,
    policy: &Policy,
) -> Result<PersonsLogin, ApiError> {
    let recording = formats::read_recording(har.get()).map_err(unusable_recording)?;
    let file = formats::read(har.get().into(), &ImportHints::default(), &policy.rules)
        .map_err(unusable_recording)?;
    let cookies = file.entries.into_iter().filter_map(|entry| entry.cookie.ok()).collect();
    Ok(PersonsLogin { recording, cookies, may_prove })
}

fn unusable_recording(problem: FileError) -> ApiError {
    ApiError::BadInput(format!("the recording cannot be used: {problem}"))
}
