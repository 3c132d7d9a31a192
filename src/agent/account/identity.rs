//! Which account a login is for, and which secret it would send.

use std::path::Path;

use aws_lc_rs::digest::{SHA256, digest};
use url::{Position, Url};

use super::pause::SecretTag;
use crate::agent::page::is_about_user;
use crate::rules::{Account, LoginMethod, LoginRule, SiteRule, Step, Template};
use crate::system::secrets::expand_off_runtime;
use crate::system::text::hex;

/// An account as its gate knows it. Rules that name the same site and user get the same `key`.
pub(super) struct Identity {
    /// The key of the gate's note. The user's name is hashed, since it may come from a secret.
    pub key: String,
    pub secret: SecretTag,
}

impl Identity {
    /// Identifies `account`. This reads the files that the secrets name, so that a changed password
    /// is noticed.
    pub(super) async fn of(site: &SiteRule, rule: &LoginRule, account: &Account) -> Self {
        let user = expand_all(user_of(rule, account), &rule.folder).await;
        let secrets = expand_all(secrets_of(rule, account), &rule.folder).await;
        let user = digest(&SHA256, user.as_bytes());
        let secrets = digest(&SHA256, secrets.as_bytes());
        Self {
            key: format!("account:{} {:.16}", site_of(site, rule), hex(user.as_ref())),
            secret: SecretTag(secrets.as_ref().first().copied().unwrap_or_default()),
        }
    }
}

/// Returns the host and port that get the password, as far as the rule tells. HTTP and HTTPS on
/// their usual ports are one site. Another port is another site, as in a rig of many devices on one
/// host.
fn site_of(site: &SiteRule, rule: &LoginRule) -> String {
    let secret_step = written_steps(rule).iter().find(|step| step.sends_secret);
    let step_url = secret_step.and_then(|step| Url::parse(step.url.constant()?).ok());
    let url = step_url.or(rule.home.clone()).or_else(|| site.patterns.first()?.example());
    match url {
        Some(url) => url[Position::BeforeHost..Position::AfterPort].into(),
        None => site.name.to_string(),
    }
}

/// Returns the texts that name the user, with their `${secrets}` unexpanded.
fn user_of(rule: &LoginRule, account: &Account) -> Vec<String> {
    if let Some(user) = &account.user {
        return vec![user.clone()];
    }
    match &rule.method {
        LoginMethod::Command(words) => words.clone(),
        // A step may have the name in one of its fields.
        LoginMethod::Steps(_) | LoginMethod::Browser => {
            let mut fields = written_steps(rule).iter().flat_map(|step| step.payload.fields());
            match fields.find(|(name, _)| is_about_user(name) || *name == "name") {
                Some((_, value)) => texts_in(value).collect(),
                None => Vec::new(),
            }
        }
    }
}

/// Returns the texts that hold the secrets, with their `${secrets}` unexpanded. They are hashed, to
/// notice when a secret has changed.
fn secrets_of(rule: &LoginRule, account: &Account) -> Vec<String> {
    if let Some(password) = &account.password {
        let mut secrets = vec![password.clone()];
        if let Some(totp) = &account.totp {
            secrets.push(totp.clone());
        }
        return secrets;
    }
    // A rule with no `password` may have its secret in a step, or in any `keep` or `value`.
    let secret_steps = written_steps(rule).iter().filter(|step| step.sends_secret);
    let templates = secret_steps.flat_map(Step::templates);
    let named = rule.values.lasting.values().chain(rule.values.computed.values());
    templates.chain(named).flat_map(texts_in).collect()
}

/// Returns the steps that the settings give. An account stays the same whatever a browser teaches
/// us, so learnt steps do not count.
fn written_steps(rule: &LoginRule) -> &[Step] {
    if rule.uses_browser { &[] } else { rule.steps() }
}

fn texts_in(template: &Template) -> impl Iterator<Item = String> {
    template.texts().map(String::from)
}

/// Expands and joins `texts`. A secret that cannot be read stands for itself: the login will then
/// fail with the cause, and that failure needs a gate to be recorded at.
async fn expand_all(texts: Vec<String>, folder: &Path) -> String {
    let mut expanded = Vec::new();
    for text in texts {
        expanded.push(expand_off_runtime(&text, folder).await.unwrap_or(text));
    }
    expanded.join("\n")
}
