//! A login's steps and tokens in the TOML file.

use std::collections::BTreeMap;

use http::header::CONTENT_TYPE;
use http::{HeaderName, Method};
use serde::Deserialize;
use url::Url;

use super::error::Problem;
use super::fields;
use super::query::QueryTable;
use super::template::TemplateReader;
use super::values::Value;
use crate::rules::{
    Escape, GIVEN_NAMES, JsonTemplate, LoginMethod, Payload, Placement, Source, Step, Template,
    Token, TokenSource,
};

/// What may hold a secret is taken as any value, since an error of serde's would quote it.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct StepTable {
    pub url: String,
    #[serde(deserialize_with = "fields::one")]
    pub method: Option<Method>,
    pub form: Option<toml::Value>,
    pub multipart: Option<toml::Value>,
    pub json: Option<toml::Value>,
    #[serde(deserialize_with = "fields::secret")]
    pub body: Option<String>,
    pub headers: Option<toml::Value>,
    pub browse: bool,
    #[serde(deserialize_with = "fields::several")]
    pub success: Vec<QueryTable>,
    #[serde(deserialize_with = "fields::several")]
    pub busy: Vec<QueryTable>,
    pub capture: BTreeMap<String, QueryTable>,
    pub set_cookie: Option<toml::Value>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct TokenTable {
    url: Option<String>,
    from: Option<QueryTable>,
    #[serde(default, deserialize_with = "fields::secret")]
    pub value: Option<String>,
    pub before: Option<StepTable>,
    #[serde(default)]
    once: bool,
    #[serde(default, deserialize_with = "fields::list")]
    methods: Vec<Method>,
    to: Placement,
}

impl StepTable {
    pub(super) fn build(&self, reader: TemplateReader) -> Result<Step, Problem> {
        let mut step = Step {
            url: reader.read(self.url.trim())?,
            browses: self.browse,
            new_cookies: texts(&self.set_cookie, "set_cookie", |text| reader.strict().read(text))?,
            success: self.success.iter().map(QueryTable::condition).collect::<Result<_, _>>()?,
            busy: self.busy.iter().map(QueryTable::condition).collect::<Result<_, _>>()?,
            ..Step::default()
        };
        for (name, value) in texts(&self.headers, "headers", |text| reader.read(text))? {
            step.headers.push((HeaderName::parse(&name)?, value));
        }
        for (name, query) in &self.capture {
            step.captures.push((checked_name(name)?, query.capture()?));
        }
        let content_type = step.headers.iter().find(|(name, _)| name == CONTENT_TYPE);
        step.payload =
            self.payload(content_type.and_then(|(_, value)| value.constant()), reader)?;
        let has_body = !self.browse && !matches!(step.payload, Payload::Nothing);
        step.method =
            self.method.clone().unwrap_or(if has_body { Method::POST } else { Method::GET });
        Ok(step)
    }

    fn payload(
        &self,
        content_type: Option<&str>,
        reader: TemplateReader,
    ) -> Result<Payload, Problem> {
        match (&self.form, &self.json, &self.multipart, &self.body) {
            (None, None, None, None) => Ok(Payload::Nothing),
            (Some(_), None, None, None) => {
                Ok(Payload::Form(texts(&self.form, "form", |it| reader.read(it))?))
            }
            (Some(_), Some(_), ..) => Err("give `form` or `json`, not both".into()),
            _ if self.browse => {
                Err("`browse` fills in a form, and takes no `json`, `multipart` or `body`".into())
            }
            (None, Some(toml::Value::String(_)), None, None) => {
                Err("`json` must be a table, not text. Give text as `body`".into())
            }
            (None, Some(json), None, None) => {
                let document = serde_json::to_value(json).map_err(|_| "`json` is not JSON")?;
                Ok(Payload::Json(json_template(document, reader)?))
            }
            (None, None, Some(_), None) => {
                let read = |text: &str| reader.strict().read(text);
                Ok(Payload::Multipart(texts(&self.multipart, "multipart", read)?))
            }
            (None, None, None, Some(body)) => {
                Ok(Payload::Raw(reader.strict().read(body)?, escape_for(body, content_type)))
            }
            _ => Err("give one of `form`, `json`, `multipart` and `body`".into()),
        }
    }
}

impl TokenTable {
    pub(super) fn build(
        &self,
        name: &str,
        method: &LoginMethod,
        reader: TemplateReader,
    ) -> Result<Token, Problem> {
        let name = checked_name(name)?;
        let before = self.before.as_ref().map(|table| table.build(reader)).transpose()?;
        let captures_it = |step: &Step| step.captured_names().any(|it| it == name);
        let is_captured = before.iter().any(captures_it)
            || match method {
                LoginMethod::Steps(steps) => steps.iter().any(captures_it),
                LoginMethod::Command(_) => false,
                // It is taken from the place that it has in the browser's requests.
                LoginMethod::Browser => true,
            };
        let from = self.from.as_ref().map(QueryTable::capture).transpose()?;
        let source = match (from, &self.url, &self.value) {
            (None, None, Some(value)) => TokenSource::Computed(reader.read_value(value)?),
            (_, _, Some(_)) => {
                return Err(format!(
                    "the token `{name}` has a `value`, so remove `from` and `url`"
                )
                .into());
            }
            (None, None, None) if is_captured => TokenSource::Captured(None),
            (None, ..) => {
                return Err(format!(
                    "the token `{name}` needs `from` or `value`, or a step that captures it"
                )
                .into());
            }
            (Some(query), None, None) if matches!(query.source, Source::Cookie(_)) => {
                TokenSource::Cookie(query)
            }
            (Some(query), None, None) if matches!(query.source, Source::Header(_)) => {
                TokenSource::Header(query)
            }
            (Some(query), url, None) => {
                let url = reader.read(url.as_deref().unwrap_or_default().trim())?;
                let step = Step { url, captures: vec![(name.clone(), query)], ..Step::default() };
                TokenSource::Captured(Some(Box::new(step)))
            }
        };
        let placement = self.placement(&name)?;
        Ok(Token {
            methods: self.methods.clone(),
            before: before.map(Box::new),
            is_single_use: self.once,
            ..Token::new(name, source, placement)
        })
    }

    fn placement(&self, name: &str) -> Result<Placement, Problem> {
        let to = &self.to;
        if !to.is_in_head() && !to.is_in_body() {
            return Err(format!(
                "the token `{name}` needs a `header`, `field`, `json` or `query` in its `to`, or a \
                 `cookie`, a `path` or `whole_query`"
            )
            .into());
        }
        if let Some(header) = &to.header {
            HeaderName::parse(&header.replace('*', "x"))?;
        }
        if to
            .path
            .as_ref()
            .is_some_and(|path| !path.starts_with('/') || path.matches('*').count() != 1)
        {
            return Err(format!(
                "the `path` of the token `{name}` must start with / and have one *"
            )
            .into());
        }
        let origin = to.origin.as_deref().map(<Url as Value>::parse).transpose()?;
        Ok(Placement { origin: origin.map(|url| url.origin().ascii_serialization()), ..to.clone() })
    }
}

pub(super) fn checked_name(name: &str) -> Result<String, Problem> {
    if Template::is_name(name) && !GIVEN_NAMES.contains(&name) {
        return Ok(name.into());
    }
    Err(format!(
        "a capture, a value or a token is named with letters, digits, - and _, and not {}",
        GIVEN_NAMES.join(", ")
    )
    .into())
}

/// Reads the table under `key`, whose values are texts.
pub(super) fn texts(
    table: &Option<toml::Value>,
    key: &str,
    read: impl Fn(&str) -> Result<Template, Problem>,
) -> Result<Vec<(String, Template)>, Problem> {
    let Some(table) = table else { return Ok(Vec::new()) };
    let not_texts = || format!(r#"`{key}` must be a table of texts, such as {{ name = "value" }}"#);
    let mut fields = Vec::new();
    for (name, value) in table.as_table().ok_or_else(not_texts)? {
        let template = match value {
            toml::Value::String(text) => read(text)?,
            toml::Value::Array(_) | toml::Value::Table(_) => return Err(not_texts().into()),
            plain => Template::plain(&plain.to_string()),
        };
        fields.push((name.clone(), template));
    }
    Ok(fields)
}

fn json_template(
    document: serde_json::Value,
    reader: TemplateReader,
) -> Result<JsonTemplate, Problem> {
    Ok(match document {
        serde_json::Value::String(text) => JsonTemplate::Text(reader.read(&text)?),
        serde_json::Value::Array(items) => {
            let items = items.into_iter().map(|item| json_template(item, reader));
            JsonTemplate::Array(items.collect::<Result<_, _>>()?)
        }
        serde_json::Value::Object(members) => {
            let mut read = Vec::new();
            for (key, member) in members {
                read.push((key, json_template(member, reader)?));
            }
            JsonTemplate::Object(read)
        }
        constant => JsonTemplate::Constant(constant),
    })
}

/// How values are escaped in a raw body. Its own look comes first, since devices want XML and JSON
/// under all kinds of types.
fn escape_for(body: &str, content_type: Option<&str>) -> Escape {
    let body = body.trim_start();
    let content_type = content_type.unwrap_or_default().to_ascii_lowercase();
    if body.starts_with('<') {
        Escape::Xml
    } else if body.starts_with(['{', '[']) && !body.starts_with("{{") {
        Escape::Json
    } else if content_type.contains("xml") {
        Escape::Xml
    } else if content_type.contains("json") {
        Escape::Json
    } else if content_type.contains("urlencoded") {
        Escape::Form
    } else {
        Escape::None
    }
}
