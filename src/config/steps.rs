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
use super::values::FromText;
use crate::rules::{
    Escape, GIVEN_NAMES, JsonTemplate, LoginMethod, Payload, Placement, Source, Step, Template,
    Token, TokenSource,
};

/// One request of a login, a logout or a check.
///
/// A key that may hold a secret is read as any TOML value, since serde's error would quote it.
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
            new_cookies: template_table(self.set_cookie.as_ref(), "set_cookie", |text| {
                reader.strict().read(text)
            })?,
            success: self.success.iter().map(QueryTable::condition).collect::<Result<_, _>>()?,
            busy: self.busy.iter().map(QueryTable::condition).collect::<Result<_, _>>()?,
            ..Step::default()
        };
        for (name, value) in
            template_table(self.headers.as_ref(), "headers", |text| reader.read(text))?
        {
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
            (Some(form), None, None, None) => {
                template_table(Some(form), "form", |text| reader.read(text)).map(Payload::Form)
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
            (None, None, Some(parts), None) => {
                template_table(Some(parts), "multipart", |text| reader.strict().read(text))
                    .map(Payload::Multipart)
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
        let source = self.source(&name, method, before.as_ref(), reader)?;
        let placement = self.placement(&name)?;
        Ok(Token {
            methods: self.methods.clone(),
            before: before.map(Box::new),
            is_single_use: self.once,
            ..Token::new(name, source, placement)
        })
    }

    /// Works out where the token's value comes from, by its keys `value`, `from` and `url`.
    fn source(
        &self,
        name: &str,
        method: &LoginMethod,
        before: Option<&Step>,
        reader: TemplateReader,
    ) -> Result<TokenSource, Problem> {
        let from = self.from.as_ref().map(QueryTable::capture).transpose()?;
        if let Some(value) = &self.value {
            if from.is_some() || self.url.is_some() {
                let problem =
                    format!("the token `{name}` has a `value`, so remove `from` and `url`");
                return Err(problem.into());
            }
            return reader.read_value(value).map(TokenSource::Computed);
        }
        let Some(query) = from else {
            if self.url.is_none() && is_captured(name, method, before) {
                return Ok(TokenSource::Captured(None));
            }
            let problem =
                format!("the token `{name}` needs `from` or `value`, or a step that captures it");
            return Err(problem.into());
        };
        match (&query.source, &self.url) {
            (Source::Cookie(_), None) => Ok(TokenSource::Cookie(query)),
            (Source::Header(_), None) => Ok(TokenSource::Header(query)),
            // Any other token takes a request of its own. An empty URL stands for the rule's home.
            (_, url) => {
                let url = reader.read(url.as_deref().unwrap_or_default().trim())?;
                let step = Step { url, captures: vec![(name.into(), query)], ..Step::default() };
                Ok(TokenSource::Captured(Some(Box::new(step))))
            }
        }
    }

    /// Checks the token's `to`, and returns it with its origin as a browser spells it.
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
        if let Some(path) = &to.path
            && (!path.starts_with('/') || path.matches('*').count() != 1)
        {
            return Err(format!(
                "the `path` of the token `{name}` must start with / and have one *"
            )
            .into());
        }
        let origin = to.origin.as_deref().map(<Url as FromText>::parse).transpose()?;
        Ok(Placement { origin: origin.map(|url| url.origin().ascii_serialization()), ..to.clone() })
    }
}

/// True if the login, or the token's `before` step, captures a value called `name`.
fn is_captured(name: &str, method: &LoginMethod, before: Option<&Step>) -> bool {
    let login_steps = match method {
        LoginMethod::Steps(steps) => &steps[..],
        LoginMethod::Command(_) => &[],
        // The token is taken from the place that it has in the browser's requests.
        LoginMethod::Browser => return true,
    };
    login_steps.iter().chain(before).flat_map(Step::captured_names).any(|other| other == name)
}

/// Returns `name` if a capture, a value or a token may be called that.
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

/// Reads the table that was given under `key`, and makes a template of each value with `read`.
pub(super) fn template_table(
    table: Option<&toml::Value>,
    key: &str,
    read: impl Fn(&str) -> Result<Template, Problem>,
) -> Result<Vec<(String, Template)>, Problem> {
    let Some(table) = table else { return Ok(Vec::new()) };
    let Some(table) = table.as_table() else { return Err(not_a_table_of_texts(key)) };
    let mut fields = Vec::new();
    for (name, value) in table {
        let template = match value {
            toml::Value::String(text) => read(text)?,
            toml::Value::Array(_) | toml::Value::Table(_) => return Err(not_a_table_of_texts(key)),
            scalar => Template::plain(&scalar.to_string()),
        };
        fields.push((name.clone(), template));
    }
    Ok(fields)
}

fn not_a_table_of_texts(key: &str) -> Problem {
    format!(r#"`{key}` must be a table of texts, such as {{ name = "value" }}"#).into()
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

/// Chooses how values are escaped in a raw body. The look of the body counts before its Content-Type,
/// since devices want XML and JSON under all kinds of types.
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
