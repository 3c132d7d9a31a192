//! The `[site.login]` tables of the TOML file.

use std::path::Path;
use std::time::Duration;

use http::{HeaderName, Method, StatusCode};
use serde::Deserialize;
use url::Url;

use super::error::Problem;
use super::values::{self, Period, Value};
use crate::cookie::Timestamp;
use crate::rules::{LoginMethod, LoginPage, LoginRequest, LoginRule, Payload};

const DEFAULT_TIMEOUT: Duration = Duration::from_mins(1);
const DEFAULT_BACKOFF: Duration = Duration::from_secs(10);

/// What may hold a secret is taken as any value, since an error of serde's would quote it.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct LoginTable {
    when: Option<Vec<u16>>,
    #[serde(deserialize_with = "values::one")]
    when_redirected_to: Option<LoginPage>,
    #[serde(deserialize_with = "values::one")]
    url: Option<Url>,
    #[serde(deserialize_with = "values::one")]
    prepare: Option<Url>,
    #[serde(deserialize_with = "values::one")]
    method: Option<Method>,
    form: Option<toml::Value>,
    json: Option<toml::Value>,
    headers: Option<toml::Value>,
    command: Option<toml::Value>,
    old_cookies: Option<bool>,
    #[serde(deserialize_with = "values::one")]
    timeout: Option<Period>,
    #[serde(deserialize_with = "values::one")]
    backoff: Option<Period>,
}

impl LoginTable {
    pub(super) fn build(
        &self,
        name: &str,
        has_csrf: bool,
        folder: &Path,
        amnesty: Timestamp,
    ) -> Result<LoginRule, Problem> {
        let timeout = self.timeout.map_or(DEFAULT_TIMEOUT, |time| time.0);
        let usual = if self.when_redirected_to.is_some() { vec![] } else { vec![401] };
        let status = |code| StatusCode::from_u16(code).ok().filter(|_| (200..600).contains(&code));
        let when =
            self.when.clone().unwrap_or(usual).into_iter().map(status).collect::<Option<_>>();
        Ok(LoginRule {
            when: when.ok_or("`when` takes statuses from 200 to 599")?,
            when_redirected_to: self.when_redirected_to.clone(),
            method: match &self.command {
                Some(command) => self.command(command)?,
                None => self.request(has_csrf, folder)?,
            },
            old_cookies: self.old_cookies.unwrap_or(true),
            timeout,
            folder: folder.into(),
            name: name.into(),
            backoff: self.backoff.map_or(DEFAULT_BACKOFF, |time| time.0),
            amnesty,
        })
    }

    fn command(&self, command: &toml::Value) -> Result<LoginMethod, Problem> {
        if [&self.form, &self.json, &self.headers].iter().any(|key| key.is_some())
            || self.prepare.is_some()
            || self.method.is_some()
        {
            return Err(
                "a `command` makes its own requests, so remove `form`, `json`, `headers`, `method` and `prepare`".into(),
            );
        }
        let words = command.clone().try_into().ok().filter(|words: &Vec<String>| !words.is_empty());
        words
            .map(LoginMethod::Command)
            .ok_or(r#"`command` must be an array, such as ["sh", "login.sh"]"#.into())
    }

    fn request(&self, has_csrf: bool, folder: &Path) -> Result<LoginMethod, Problem> {
        let url = self.url.clone().ok_or("it needs a `url` or a `command`")?;
        let payload = match (&self.form, &self.json) {
            (Some(_), Some(_)) => return Err("give `form` or `json`, not both".into()),
            (Some(form), None) => Payload::Form(fields(form, "form")?),
            (None, Some(toml::Value::String(_))) => {
                return Err("`json` must be a table, not text".into());
            }
            (None, Some(json)) => {
                Payload::Json(serde_json::to_value(json).map_err(|_| "`json` is not JSON")?)
            }
            (None, None) => Payload::Nothing,
        };
        let headers =
            self.headers.as_ref().map_or(Ok(Vec::new()), |headers| fields(headers, "headers"))?;
        let headers =
            headers.into_iter().map(|(name, value)| Ok((HeaderName::parse(&name)?, value)));
        let request = LoginRequest {
            // The login page is where a site sets its CSRF cookie.
            prepare: self.prepare.clone().or(has_csrf.then(|| url.clone())),
            url,
            method: self.method.clone().unwrap_or(Method::POST),
            headers: headers.collect::<Result<_, Problem>>()?,
            payload,
        };
        crate::agent::check_login(&request, folder)?;
        Ok(LoginMethod::Request(Box::new(request)))
    }
}

fn fields(table: &toml::Value, key: &str) -> Result<Vec<(String, String)>, Problem> {
    let field = |(name, value): (&String, &toml::Value)| match value {
        toml::Value::String(text) => Some((name.clone(), text.clone())),
        toml::Value::Array(_) | toml::Value::Table(_) => None,
        plain => Some((name.clone(), plain.to_string())),
    };
    let fields = table.as_table().and_then(|table| table.iter().map(field).collect());
    fields
        .ok_or(format!(r#"`{key}` must be a table of texts, such as {{ name = "value" }}"#).into())
}
