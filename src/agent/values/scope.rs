//! The values that one login, one check or one signed request has, and filling templates with them.

use std::collections::{BTreeMap, HashMap};

use minijinja::Value;
use minijinja::value::ValueKind;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::engine::{evaluate, failure};
use super::error::ValueError;
use super::totp::Totp;
use crate::cookie::Timestamp;
use crate::rules::{Account, Escape, Expression, JsonTemplate, LoginRule, Part, Template};
use crate::system::secrets::{expand, expand_in_pieces, expand_off_runtime};

/// The named values that templates can read during one login, one check or one signed request.
#[derive(Clone)]
pub(crate) struct TemplateScope<'a> {
    pub rule: &'a LoginRule,
    pub account: &'a Account,
    /// When the account last tried to log in, and so may have used a one-time code.
    pub previous_login: Timestamp,
    /// True for a login, which alone computes the values that a session keeps. Any other scope is
    /// given those values.
    pub is_login: bool,
    /// The request that a token is computed for, as the map `request`.
    pub request: Option<Value>,
    /// The values that have been captured or computed so far, by name.
    known: HashMap<String, String>,
    /// The secrets that have gone into templates since `take_secrets` was last called.
    secrets: Vec<String>,
}

impl<'a> TemplateScope<'a> {
    pub(crate) fn new(rule: &'a LoginRule, account: &'a Account) -> Self {
        Self {
            rule,
            account,
            previous_login: Timestamp::EARLIEST,
            is_login: false,
            request: None,
            known: rule.home.iter().map(|url| ("page".into(), url.to_string())).collect(),
            secrets: Vec::new(),
        }
    }

    /// Gives `name` a value. In a login, whatever was computed from the old value is computed
    /// again.
    pub(crate) fn set(&mut self, name: &str, value: String) {
        let old_value = self.known.insert(name.into(), value);
        if old_value.is_none() || !self.is_login {
            return;
        }
        let values = &self.rule.values;
        for (computed, template) in &values.computed {
            if values.ingredients([template]).names.contains(name) {
                self.known.remove(computed);
            }
        }
    }

    /// Loads the values that a jar keeps for its session. A value that the jar lacks is empty, so
    /// that a check can be sent with no session too.
    pub(crate) fn enter_session(&mut self, stored: &BTreeMap<String, String>) {
        self.is_login = false;
        for name in &self.rule.values.of_session {
            self.known.insert(name.clone(), stored.get(name).cloned().unwrap_or_default());
        }
    }

    /// Returns the secrets that have gone into templates since the last call, for a trace to mask.
    pub(crate) fn take_secrets(&mut self) -> Vec<String> {
        std::mem::take(&mut self.secrets)
    }

    /// Returns the value of `name`. A computed value is worked out the first time, and then kept.
    pub(crate) async fn get(&mut self, name: &str) -> Result<String, ValueError> {
        let value = if let Some(value) = self.known.get(name) {
            value.clone()
        } else if let Some(template) = self.rule.values.computed.get(name)
            && (self.is_login || !self.rule.values.of_session.contains(name))
        {
            let value = Box::pin(self.fill(template, Escape::None)).await?;
            self.known.insert(name.into(), value.clone());
            value
        } else {
            self.credential(name).await?
        };
        if may_be_secret(name) {
            self.secrets.push(value.clone());
        }
        Ok(value)
    }

    /// Fills in a template. `escape` applies to the values that go in, and not to the template's
    /// text.
    pub(crate) async fn fill(
        &mut self,
        template: &Template,
        escape: Escape,
    ) -> Result<String, ValueError> {
        let mut filled = String::new();
        for part in &template.0 {
            match part {
                Part::Text(text) => {
                    // A `${secret}` in a URL goes in as it is, since it may be a whole part of the
                    // URL.
                    let escape = if escape == Escape::Url { Escape::None } else { escape };
                    for piece in expand_in_pieces(text, &self.rule.folder).await? {
                        if piece.is_secret {
                            filled += &escaped(&piece.text, escape);
                            self.secrets.push(piece.text);
                        } else {
                            filled += &piece.text;
                        }
                    }
                }
                Part::Variable(name) => filled += &escaped(&self.get(name).await?, escape),
                Part::Expression(expression) => {
                    let value = self.evaluate(expression).await?;
                    // Jinja's `| safe` turns escaping off.
                    let escape = if value.is_safe() { Escape::None } else { escape };
                    filled += &escaped(&text_of(&value, expression)?, escape);
                }
            }
        }
        Ok(filled)
    }

    /// Fills in each string of a JSON document.
    pub(crate) async fn fill_json(
        &mut self,
        document: &JsonTemplate,
    ) -> Result<serde_json::Value, ValueError> {
        match document {
            JsonTemplate::Constant(value) => Ok(value.clone()),
            JsonTemplate::Text(template) => {
                // An expression that is the whole string keeps its type, such as number or null.
                if let [Part::Expression(expression)] = &template.0[..] {
                    json_of(&self.evaluate(expression).await?, expression)
                } else {
                    Ok(self.fill(template, Escape::None).await?.into())
                }
            }
            JsonTemplate::Array(items) => {
                let mut filled = Vec::new();
                for item in items {
                    filled.push(Box::pin(self.fill_json(item)).await?);
                }
                Ok(filled.into())
            }
            JsonTemplate::Object(members) => {
                let mut filled = serde_json::Map::new();
                for (key, member) in members {
                    filled.insert(key.clone(), Box::pin(self.fill_json(member)).await?);
                }
                Ok(filled.into())
            }
        }
    }

    /// Evaluates an expression. A result that may come from a secret is noted as a secret too.
    async fn evaluate(&mut self, expression: &Expression) -> Result<Value, ValueError> {
        let mut variables = Vec::new();
        for name in &expression.variables {
            let value = match &self.request {
                Some(request) if name == "request" => request.clone(),
                _ => self.get(name).await?.into(),
            };
            variables.push((name.clone(), value));
        }
        let value = evaluate(expression, Value::from_pairs(variables)).await?;
        if expression.variables.iter().any(|name| may_be_secret(name))
            && let Ok(text) = text_of(&value, expression)
        {
            self.secrets.push(text);
        }
        Ok(value)
    }

    /// Returns the account's name, password or one-time code. Each is read anew every time, since
    /// the file that holds it may have changed.
    async fn credential(&self, name: &str) -> Result<String, ValueError> {
        let value =
            expand_off_runtime(unexpanded_credential(self.account, name)?, &self.rule.folder)
                .await?;
        if name == "totp" {
            let totp = Totp::parse(&value).ok_or(ValueError::BadTotp)?;
            return Ok(totp.fresh_code(self.previous_login).await);
        }
        Ok(value)
    }
}

/// Succeeds if every account has all the secrets that the rule needs, and each can be read.
pub(crate) fn check_secrets(rule: &LoginRule) -> Result<(), ValueError> {
    let mut templates: Vec<&Template> = rule.values.computed.values().collect();
    templates.extend(rule.values.lasting.values());
    templates.extend(rule.tokens.iter().filter_map(|token| token.template()));
    for step in rule.steps().iter().chain(&rule.logout) {
        templates.extend(step.templates());
    }
    let names = rule.values.ingredients(templates.clone()).names;
    for account in &rule.accounts {
        for text in templates.iter().flat_map(|template| template.texts()) {
            expand(text, &rule.folder)?;
        }
        for name in ["user", "password", "totp"] {
            // A step that browses types the password into a form, with no template that names it.
            let is_typed = name == "password" && rule.steps().iter().any(|step| step.browses);
            if is_typed || names.contains(name) {
                unexpanded_credential(account, name)?;
            }
        }
        for text in account.user.iter().chain(&account.password) {
            expand(text, &rule.folder)?;
        }
        if let Some(key) = &account.totp {
            Totp::parse(&expand(key, &rule.folder)?).ok_or(ValueError::BadTotp)?;
        }
    }
    Ok(())
}

/// Returns one of an account's credentials, with its `${secrets}` unexpanded. For `totp`, that is
/// the key.
fn unexpanded_credential<'a>(account: &'a Account, name: &str) -> Result<&'a str, ValueError> {
    let text = match name {
        "user" => account.user.as_deref(),
        "password" => account.password.as_deref(),
        "totp" => account.totp.as_deref(),
        _ => None,
    };
    text.ok_or_else(|| ValueError::Missing(name.into()))
}

/// True if the value called `name` must be masked in a trace.
fn may_be_secret(name: &str) -> bool {
    !matches!(name, "user" | "page" | "refused")
}

/// Converts the result of `expression` to a JSON value of the same type.
fn json_of(value: &Value, expression: &Expression) -> Result<serde_json::Value, ValueError> {
    match value.kind() {
        ValueKind::None => Ok(serde_json::Value::Null),
        ValueKind::Bool => Ok(value.is_true().into()),
        ValueKind::Number => Ok(value.to_string().parse().unwrap_or_default()),
        _ => Ok(text_of(value, expression)?.into()),
    }
}

/// Converts the result of `expression` to text.
fn text_of(value: &Value, expression: &Expression) -> Result<String, ValueError> {
    match value.kind() {
        ValueKind::None => Ok(String::new()),
        ValueKind::Bool => Ok(value.is_true().to_string()),
        ValueKind::Number => Ok(value.to_string()),
        ValueKind::String | ValueKind::Bytes => {
            let text = str::from_utf8(value.as_bytes().unwrap_or_default());
            let cause = "it gives bytes that are not text. Pass them to hex or base64";
            text.map(Into::into).map_err(|_| failure(expression, cause))
        }
        _ => Err(failure(expression, "it gives a list or a map. Pass that to join or tojson")),
    }
}

fn escaped(text: &str, escape: Escape) -> String {
    match escape {
        Escape::None => text.into(),
        Escape::Url | Escape::Form => utf8_percent_encode(text, NON_ALPHANUMERIC).to_string(),
        Escape::Xml => quick_xml::escape::escape(text).into(),
        Escape::Json => {
            // The template has the quotes around the value already.
            let quoted = serde_json::Value::from(text).to_string();
            quoted[1..quoted.len() - 1].into()
        }
    }
}
