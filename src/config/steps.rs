//! A login's steps and tokens in the TOML file.

use std::collections::BTreeMap;

use http::{HeaderName, Method};
use serde::Deserialize;
use url::Url;

use super::error::Problem;
use super::fields;
use super::query::QueryTable;
use super::values::Value;
use crate::rules::{Payload, Placement, Source, Step, Template, Token, TokenSource};

/// What may hold a secret is taken as any value, since an error of serde's would quote it.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct StepTable {
    pub url: String,
    #[serde(deserialize_with = "fields::one")]
    pub method: Option<Method>,
    pub form: Option<toml::Value>,
    pub json: Option<toml::Value>,
    pub headers: Option<toml::Value>,
    pub browse: bool,
    #[serde(deserialize_with = "fields::several")]
    pub success: Vec<QueryTable>,
    pub capture: BTreeMap<String, QueryTable>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct TokenTable {
    url: Option<String>,
    from: Option<QueryTable>,
    to: Placement,
}

impl StepTable {
    /// `read` makes a template of each text.
    pub(super) fn build(&self, read: fn(&str) -> Template) -> Result<Step, Problem> {
        let payload = match (&self.form, &self.json) {
            (Some(_), Some(_)) => return Err("give `form` or `json`, not both".into()),
            (_, Some(_)) if self.browse => {
                return Err("`browse` fills in a form, and takes no `json`".into());
            }
            (Some(form), None) => Payload::Form(texts(form, "form", read)?),
            (None, Some(toml::Value::String(_))) => {
                return Err("`json` must be a table, not text".into());
            }
            (None, Some(json)) => {
                Payload::Json(serde_json::to_value(json).map_err(|_| "`json` is not JSON")?, read)
            }
            (None, None) => Payload::Nothing,
        };
        let headers = self
            .headers
            .as_ref()
            .map_or(Ok(Vec::new()), |headers| texts(headers, "headers", read))?;
        let headers =
            headers.into_iter().map(|(name, value)| Ok((HeaderName::parse(&name)?, value)));
        let captures =
            self.capture.iter().map(|(name, query)| Ok((checked(name)?, query.capture()?)));
        let sends = !self.browse && !matches!(payload, Payload::Nothing);
        Ok(Step {
            url: read(self.url.trim()),
            method: self.method.clone().unwrap_or(if sends { Method::POST } else { Method::GET }),
            headers: headers.collect::<Result<_, Problem>>()?,
            payload,
            browses: self.browse,
            is_optional: false,
            sends_secret: false,
            captures: captures.collect::<Result<_, Problem>>()?,
            success: self.success.iter().map(QueryTable::condition).collect::<Result<_, _>>()?,
        })
    }
}

impl TokenTable {
    pub(super) fn build(&self, name: &str, steps: &[Step]) -> Result<Token, Problem> {
        let name = checked(name)?;
        let is_captured =
            steps.iter().flat_map(|step| &step.captures).any(|(known, _)| *known == name);
        let source = match (self.from.as_ref().map(QueryTable::capture).transpose()?, &self.url) {
            (None, None) if is_captured => TokenSource::Captured(None),
            (None, _) => {
                return Err(
                    format!("the token `{name}` needs `from`, or a step that captures it").into()
                );
            }
            (Some(query), None) if matches!(query.source, Source::Cookie(_)) => {
                TokenSource::Cookie(query)
            }
            (Some(query), None) if matches!(query.source, Source::Header(_)) => {
                TokenSource::Header(query)
            }
            (Some(query), url) => {
                let url = Template::parse(url.as_deref().unwrap_or_default().trim());
                let step = Step { url, captures: vec![(name.clone(), query)], ..Step::default() };
                TokenSource::Captured(Some(Box::new(step)))
            }
        };
        let Placement { header, field, json, query, origin, .. } = &self.to;
        if [header, field, json, query].iter().all(|place| place.is_none()) {
            return Err(format!(
                "the token `{name}` needs a `header`, `field`, `json` or `query` in its `to`"
            )
            .into());
        }
        header.as_ref().map(|name| HeaderName::parse(&name.replace('*', "x"))).transpose()?;
        let origin = origin.as_deref().map(<Url as Value>::parse).transpose()?;
        let origin = origin.map(|url| url.origin().ascii_serialization());
        Ok(Token { name, source, placement: Placement { origin, ..self.to.clone() } })
    }
}

fn checked(name: &str) -> Result<String, Problem> {
    match Template::is_name(name) && !GIVEN.contains(&name) {
        true => Ok(name.into()),
        false => Err(format!(
            "a capture or a token is named with letters, digits, - and _, and not {}",
            GIVEN.join(", ")
        )
        .into()),
    }
}

/// The variables that need no capture.
const GIVEN: [&str; 5] = ["user", "password", "totp", "page", "refused"];

/// Whether each variable has a value by the time of its use.
pub(super) fn check_variables<'a>(steps: impl Iterator<Item = &'a Step>) -> Result<(), Problem> {
    let mut known = GIVEN.to_vec();
    for step in steps {
        if let Some(name) =
            step.templates().iter().flat_map(Template::variables).find(|name| !known.contains(name))
        {
            return Err(format!("{{{{{name}}}}} is used before any step captures it").into());
        }
        known.extend(step.captures.iter().map(|(name, _)| name.as_str()));
    }
    Ok(())
}

fn texts(
    table: &toml::Value,
    key: &str,
    read: fn(&str) -> Template,
) -> Result<Vec<(String, Template)>, Problem> {
    let field = |(name, value): (&String, &toml::Value)| match value {
        toml::Value::String(text) => Some((name.clone(), read(text))),
        toml::Value::Array(_) | toml::Value::Table(_) => None,
        plain => Some((name.clone(), Template::plain(&plain.to_string()))),
    };
    let fields = table.as_table().and_then(|table| table.iter().map(field).collect());
    fields
        .ok_or(format!(r#"`{key}` must be a table of texts, such as {{ name = "value" }}"#).into())
}
