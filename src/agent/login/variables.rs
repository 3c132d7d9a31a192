//! The values of a login's `{{variables}}` and `${secrets}`.

use std::collections::HashMap;
use std::path::Path;

use aws_lc_rs::digest::{SHA256, digest};

use super::error::LoginError;
use super::totp::Totp;
use super::trace::Trace;
use crate::cookie::Timestamp;
use crate::rules::Step;
use crate::rules::{Account, LoginMethod, LoginRule, Part, Template};
use crate::system::secrets::expand;

/// The variables that an account gives.
pub(super) const CREDENTIALS: [&str; 3] = ["user", "password", "totp"];
/// How much of a command's files is read, to notice a change.
const MAX_SCRIPT: u64 = 1 << 20;

pub(super) struct LoginVariables<'a> {
    pub rule: &'a LoginRule,
    pub account: &'a Account,
    pub captured: HashMap<String, String>,
    /// When the account last tried to log in.
    pub last_login: Timestamp,
}

impl<'a> LoginVariables<'a> {
    pub(super) fn new(rule: &'a LoginRule, account: &'a Account) -> Self {
        let page = rule.home.iter().map(|url| ("page".into(), url.to_string()));
        Self { rule, account, captured: page.collect(), last_login: Timestamp::EARLIEST }
    }

    pub(super) async fn get(&self, name: &str) -> Result<String, LoginError> {
        let value = self.unexpired(name)?;
        match name {
            "totp" => Ok(Totp::parse(&value)
                .ok_or(LoginError::BadTotp)?
                .fresh_code(self.last_login)
                .await),
            _ => Ok(value),
        }
    }

    /// For `totp`, its key.
    fn unexpired(&self, name: &str) -> Result<String, LoginError> {
        let missing = || LoginError::Missing(name.into());
        let template = match name {
            "user" => &self.account.user,
            "password" => &self.account.password,
            "totp" => &self.account.totp,
            _ => return self.captured.get(name).cloned().ok_or_else(missing),
        };
        Ok(expand(template.as_ref().ok_or_else(missing)?, &self.rule.folder)?)
    }

    /// `escape` is for the variables.
    pub(super) async fn fill(
        &self,
        template: &Template,
        escape: fn(String) -> String,
        trace: &mut Trace,
    ) -> Result<String, LoginError> {
        let mut text = String::new();
        for part in &template.0 {
            let (value, is_secret) = match part {
                Part::Text(text) => (expand(text, &self.rule.folder)?, text.contains("${")),
                Part::Variable(name) => (
                    escape(self.get(name).await?),
                    !["user", "page", "refused"].contains(&name.as_str()),
                ),
            };
            if is_secret {
                trace.hide(&value);
            }
            text += &value;
        }
        Ok(text)
    }

    /// All that would be sent and may change, or why it cannot be had.
    fn secrets(&self) -> Result<Vec<u8>, LoginError> {
        let Account { user, password, totp, .. } = self.account;
        let mut texts: Vec<_> = [user, password, totp].into_iter().flatten().cloned().collect();
        for part in
            self.rule.steps().iter().flat_map(Step::templates).flat_map(|template| template.0)
        {
            match part {
                Part::Text(text) => texts.push(text),
                Part::Variable(name) if CREDENTIALS.contains(&name.as_str()) => {
                    drop(self.unexpired(&name)?)
                }
                Part::Variable(_) => {}
            }
        }
        let texts = texts
            .iter()
            .map(|text| expand(text, &self.rule.folder))
            .collect::<Result<Vec<_>, _>>()?;
        Ok(texts.concat().into())
    }

    /// Most likely another number once the credentials have changed.
    pub(super) fn tag(&self) -> u8 {
        let mut bytes = self.secrets().unwrap_or_default();
        if let LoginMethod::Command(words) = &self.rule.method {
            bytes.extend(inputs_of(words, &self.rule.folder).into_bytes());
        }
        digest(&SHA256, &bytes).as_ref().first().copied().unwrap_or_default()
    }
}

/// Whether every account's secrets can be had.
pub(crate) fn check_secrets(rule: &LoginRule) -> Result<(), LoginError> {
    for account in &rule.accounts {
        let variables = LoginVariables::new(rule, account);
        variables.secrets()?;
        if rule.steps().iter().any(|step| step.browses) {
            variables.unexpired("password")?;
        }
        if account.totp.is_some() {
            Totp::parse(&variables.unexpired("totp")?).ok_or(LoginError::BadTotp)?;
        }
    }
    Ok(())
}

/// A command, with the files and variables that it names, and those that they name.
fn inputs_of(command: &[String], folder: &Path) -> String {
    let read = |name: &str| {
        let path =
            Some(folder.join(name)).filter(|path| path.is_file() && !path.starts_with("/proc"))?;
        String::from_utf8(
            crate::system::text::read_limited(std::fs::File::open(path).ok()?, MAX_SCRIPT).ok()?,
        )
        .ok()
    };
    let named = |text: &str| {
        let paths = text.split(|c: char| !c.is_alphanumeric() && !"/._-".contains(c)).take(10_000);
        // The shell's own variables differ from one `run` to the next.
        let names = text
            .split(|c: char| !c.is_alphanumeric() && c != '_')
            .filter(|name| !["", "_", "PWD", "OLDPWD", "SHLVL"].contains(name));
        paths
            .filter_map(read)
            .chain(names.filter_map(|name| std::env::var(name).ok()))
            .collect::<Vec<_>>()
            .join(" ")
    };
    let command = command.join(" ");
    let inputs = named(&command);
    [named(&inputs), inputs, command].concat()
}
