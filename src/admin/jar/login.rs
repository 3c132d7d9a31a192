//! A login on demand, and the settings that would keep the jar logged in.

use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use url::Url;

use super::learnt_settings::settings_text;
use crate::admin::error::ApiError;
use crate::admin::state::Live;
use crate::agent::{Agent, LoginError, PersonsLogin, Proof, Target, Teacher, Trace, TraceLine};
use crate::formats::{self, Hints};
use crate::rules::{
    Account, Address, JarPatterns, LoginRule, Policy, SitePattern, SiteRule, Sites,
};
use crate::store::JarName;
use crate::system::secrets;

/// An order may hold a HAR file.
pub(in crate::admin) const MAX_ORDER: usize = formats::MAX_BYTES as usize + (1 << 20);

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
    /// Whether to learn steps, with a browser if the plain form does not do.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub learn: bool,
    /// A HAR of a person's login, in place of a login of ours.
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
struct Ruling {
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
    Json(order): Json<LoginOrder>,
) -> Result<Json<LoginReport>, ApiError> {
    let jar: JarName = jar.parse()?;
    let agent = live.server.agent.clone();
    // A login that is cut short would hold up the next, so it goes on if the caller leaves.
    Ok(Json(tokio::spawn(async move { order.carry_out(&agent, &jar).await }).await??))
}

impl LoginOrder {
    async fn carry_out(mut self, agent: &Agent, jar: &JarName) -> Result<LoginReport, ApiError> {
        let policy = agent.policy.get();
        let (kind, teacher) = match self.recording.take() {
            Some(har) => (NewRule::Browser, read_login(har, self.learn, policy.clone()).await?),
            None if self.learn && agent.has_browser() => {
                (NewRule::FormThenBrowser, Teacher::Browser)
            }
            None if self.learn => (NewRule::Form, Teacher::Browser),
            None => (NewRule::Form, Teacher::BrowserIfNeeded),
        };
        let mut ruling = self.ruling(&policy, jar, kind)?;
        if self.learn && !ruling.is_new && !ruling.login()?.uses_browser {
            return Err(bad(format!(
                "the rule for {} has its own way to log in, so there is nothing to learn",
                ruling.site.name
            )));
        }

        let mut trace = Trace::new(self.bodies);
        let mut result = ruling.log_in(agent, jar, teacher, &trace).await;
        if self.learn && ruling.is_new && result.as_ref().is_err_and(LoginError::calls_for_browser)
        {
            trace = Trace::new(self.bodies);
            ruling = self.ruling(&policy, jar, NewRule::Browser)?;
            result = ruling.log_in(agent, jar, Teacher::Browser, &trace).await;
        }

        let mut report = LoginReport {
            rule: ruling.site.name.to_string(),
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
        if report.error.is_none() && (ruling.is_new || self.learn) {
            let rule = ruling.login()?;
            let lesson = if rule.uses_browser { agent.lesson(rule).await? } else { None };
            report.settings = settings_text(&ruling.site, jar, lesson.as_ref());
            report.has_tokens = lesson.as_ref().is_some_and(|it| it.recipe.has_tokens());
            report.needs_browser = lesson.and_then(|it| it.why_no_steps);
        }
        Ok(report)
    }

    fn ruling(
        &self,
        policy: &Arc<Policy>,
        jar: &JarName,
        kind: NewRule,
    ) -> Result<Ruling, ApiError> {
        let mut policy = policy.clone();
        // What a person has typed in their browser is no reason to pass over a rule of the settings.
        let is_new = match kind {
            NewRule::Browser => self.find(&policy.sites).is_err(),
            NewRule::Form | NewRule::FormThenBrowser => self.password.is_some(),
        };
        if is_new {
            let rule = self.new_rule(&policy.sites, jar, kind)?;
            Arc::make_mut(&mut policy).sites.put_first(rule);
        }
        let (site, url) = self.find(&policy.sites)?;
        Ok(Ruling { policy, site, url, is_new })
    }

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
    fn new_rule(&self, sites: &Sites, jar: &JarName, kind: NewRule) -> Result<SiteRule, ApiError> {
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
        let plain = |text: &Option<String>| text.as_deref().map(secrets::as_plain_text);
        let account = Account {
            name: name.to_string(),
            jars: JarPatterns(vec![jar.to_string()]),
            user: plain(&self.user).filter(|user| !user.is_empty()),
            password: plain(&self.password),
            totp: plain(&self.totp),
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

impl Ruling {
    fn login(&self) -> Result<&LoginRule, ApiError> {
        self.site.login.as_deref().ok_or(bad("that rule has no login"))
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

/// Reads a HAR file on another thread, since it may be large.
async fn read_login(
    har: Box<RawValue>,
    may_prove: bool,
    policy: Arc<Policy>,
) -> Result<Teacher, ApiError> {
    let read = move || {
        let recording = formats::read_recording(har.get())?;
        let file = formats::read(har.get().into(), &Hints::default(), &policy.rules)?;
        let cookies = file.entries.into_iter().filter_map(|entry| entry.cookie.ok()).collect();
        Ok::<_, formats::FileError>(PersonsLogin { recording, cookies, may_prove })
    };
    let login = tokio::task::spawn_blocking(read).await?;
    login
        .map(Teacher::Recording)
        .map_err(|problem| bad(format!("the recording cannot be used: {problem}")))
}

fn bad(problem: impl Into<String>) -> ApiError {
    ApiError::BadInput(problem.into())
}
