//! The values of a login's `{{variables}}` and `${secrets}`.

use std::collections::HashMap;

use base64::prelude::*;

use super::totp::Totp;
use crate::agent::login::error::LoginError;
use crate::agent::login::trace::Trace;
use crate::cookie::Timestamp;
use crate::rules::{Account, LoginRule, Part, Step, Template};
use crate::system::secrets::{expand, expand_off_runtime};

/// The variables that an account gives.
pub(super) const CREDENTIALS: [&str; 3] = ["user", "password", "totp"];

#[derive(Clone)]
pub(in crate::agent::login) struct LoginVariables<'a> {
    pub rule: &'a LoginRule,
    pub account: &'a Account,
    pub captured: HashMap<String, String>,
    /// When the account last tried to log in, and so may have used a one-time code.
    pub previous_login: Timestamp,
}

impl<'a> LoginVariables<'a> {
    pub(in crate::agent::login) fn new(rule: &'a LoginRule, account: &'a Account) -> Self {
        let page = rule.home.iter().map(|url| ("page".into(), url.to_string()));
        Self { rule, account, captured: page.collect(), previous_login: Timestamp::EARLIEST }
    }

    pub(super) async fn get(&self, name: &str) -> Result<String, LoginError> {
        if !CREDENTIALS.contains(&name) {
            return self
                .captured
                .get(name)
                .cloned()
                .ok_or_else(|| LoginError::Missing(name.into()));
        }
        let value = expand_off_runtime(credential(self.account, name)?, &self.rule.folder).await?;
        if name == "totp" {
            let totp = Totp::parse(&value).ok_or(LoginError::BadTotp)?;
            return Ok(totp.fresh_code(self.previous_login).await);
        }
        Ok(value)
    }

    /// Fills a template in, and has its secrets masked in `trace`. `escape` is for the variables.
    pub(super) async fn fill(
        &self,
        template: &Template,
        escape: fn(String) -> String,
        trace: &Trace,
    ) -> Result<String, LoginError> {
        let mut filled = String::new();
        for part in &template.0 {
            match part {
                Part::Text(text) => {
                    let value = expand_off_runtime(text, &self.rule.folder).await?;
                    if text.contains("${") {
                        trace.hide(&value);
                    }
                    filled += &value;
                }
                Part::Variable(name) => {
                    let value = self.get(name).await?;
                    if !["user", "page", "refused"].contains(&name.as_str()) {
                        trace.hide(&value);
                    }
                    filled += &escape(value);
                }
            }
        }
        Ok(filled)
    }

    /// Has the password masked in `trace`, also as Basic spells it, in case a page echoes its request.
    pub(super) async fn hide_credentials(&self, trace: &Trace) -> Result<(), LoginError> {
        let password = self.get("password").await?;
        let user = self.get("user").await.unwrap_or_default();
        trace.hide(&BASE64_STANDARD.encode(format!("{user}:{password}")));
        trace.hide(&password);
        Ok(())
    }
}

/// Succeeds if every account has all the secrets that the rule's steps need, and each can be read.
pub(crate) fn check_secrets(rule: &LoginRule) -> Result<(), LoginError> {
    for account in &rule.accounts {
        for part in rule.steps().iter().flat_map(Step::templates).flat_map(|template| template.0) {
            match part {
                Part::Text(text) => drop(expand(&text, &rule.folder)?),
                Part::Variable(name) if CREDENTIALS.contains(&name.as_str()) => {
                    credential(account, &name)?;
                }
                Part::Variable(_) => {}
            }
        }
        if rule.steps().iter().any(|step| step.browses) {
            credential(account, "password")?;
        }
        for text in account.user.iter().chain(&account.password) {
            expand(text, &rule.folder)?;
        }
        if let Some(key) = &account.totp {
            Totp::parse(&expand(key, &rule.folder)?).ok_or(LoginError::BadTotp)?;
        }
    }
    Ok(())
}

/// One of an account's credentials, with its `${secrets}` unexpanded. For `totp` it is the key.
fn credential<'a>(account: &'a Account, name: &str) -> Result<&'a str, LoginError> {
    let text = match name {
        "user" => &account.user,
        "password" => &account.password,
        _ => &account.totp,
    };
    text.as_deref().ok_or_else(|| LoginError::Missing(name.into()))
}
