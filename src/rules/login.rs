//! `[site.login]`: what a refusal is, the steps that renew a session, and its tokens.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use http::{HeaderName, Method};
use serde::Deserialize;
use url::Url;

use super::pattern::JarPatterns;
use super::query::{Condition, Query, Source};
use super::template::{Part, Template};
use crate::cookie::Host;
use crate::store::{JarName, SessionKey};
use crate::upstream::HostPattern;

pub(crate) struct LoginRule {
    /// The name of its site rule.
    pub name: String,
    /// The page that needs the login, or else the first step's URL. Relative URLs start from it,
    /// and tokens go to its origin. A command may have none.
    pub home: Option<Url>,
    /// Hosts beyond the home's site that may get the password.
    pub providers: Vec<HostPattern>,
    /// The first that lists a jar is that jar's.
    pub accounts: Vec<Account>,
    /// Each is firm evidence that the origin did not carry the request out.
    pub refused: Vec<Condition>,
    /// Whether to suspect what a person would too: a 401 or 403, or the sight of the login.
    pub watches_pages: bool,
    /// A request that succeeds only with a good session.
    pub check: Option<Step>,
    /// Whether the check asks for HTML, as a browser would. An API's check takes any type.
    pub asks_for_html: bool,
    /// True if `home` is only the application's base URL, and may need no login. The refused URL then
    /// stands in for it.
    pub page_may_be_open: bool,
    /// The end of the path that the login's form is sent to, if the rule names it.
    pub form_action: Option<String>,
    pub on_failure: OnFailure,
    pub replay: Replay,
    pub method: LoginMethod,
    pub tokens: Vec<Token>,
    /// Whether the login's requests carry the cookies from before it.
    pub old_cookies: bool,
    pub timeout: Duration,
    /// The first pause after a login that failed.
    pub backoff: Duration,
    /// Where paths start, and where a command runs.
    pub folder: PathBuf,
    /// What the jar keeps this rule's tokens under.
    pub session_key: SessionKey,
}

/// What a client gets when a refusal could not be cured.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum OnFailure {
    /// The origin's refusal, with the reason in Proxy-Status.
    #[default]
    Pass,
    /// A 502.
    Error,
}

/// Which refused requests are sent again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Replay {
    /// A write too, if its refusal shows that the origin did not carry it out.
    #[default]
    Refused,
    /// Only those that are idempotent.
    Idempotent,
}

/// Its secrets are unexpanded, so that a secret's file is read anew for each login.
#[derive(Clone, Default)]
pub(crate) struct Account {
    /// The name under which version 0.2.0 kept its state in the store.
    pub name: String,
    pub jars: JarPatterns,
    pub user: Option<String>,
    pub password: Option<String>,
    pub totp: Option<String>,
}

pub(crate) enum LoginMethod {
    Steps(Vec<Step>),
    Command(Vec<String>),
}

#[derive(Clone, Default)]
pub(crate) struct Step {
    pub url: Template,
    pub method: Method,
    pub headers: Vec<(HeaderName, Template)>,
    pub payload: Payload,
    /// Whether to go on from the answer as a person would. The payload then has fields to set.
    pub browses: bool,
    /// Whether its answer may be an error.
    pub is_optional: bool,
    /// Whether the origin may count this request as a try of the account's password.
    pub sends_secret: bool,
    pub captures: Vec<(String, Query)>,
    /// If there are any, one must hold.
    pub success: Vec<Condition>,
}

#[derive(Clone, Default)]
pub(crate) enum Payload {
    #[default]
    Nothing,
    /// In the query, with GET.
    Form(Vec<(String, Template)>),
    /// With how to read each text in it.
    Json(serde_json::Value, fn(&str) -> Template),
}

/// A value that goes into the client's requests.
#[derive(Clone)]
pub(crate) struct Token {
    pub name: String,
    pub source: TokenSource,
    pub placement: Placement,
}

#[derive(Clone)]
pub(crate) enum TokenSource {
    /// The request's own cookies.
    Cookie(Query),
    /// A header of any answer from its origin.
    Header(Query),
    /// What a step captures under its name. With a step of its own, it is fetched again when stale.
    Captured(Option<Box<Step>>),
}

#[derive(Clone, Default, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Placement {
    /// A `*` in it stands for what the cookie's did.
    pub header: Option<String>,
    /// A field of a form, in a request with an unsafe method.
    pub field: Option<String>,
    /// A path into the JSON of a request with an unsafe method.
    pub json: Option<String>,
    pub query: Option<String>,
    /// Before the value, such as `Bearer `.
    pub prefix: String,
    /// In place of the home's.
    pub origin: Option<String>,
}

impl LoginRule {
    const TIMEOUT: Duration = Duration::from_mins(1);
    const BACKOFF: Duration = Duration::from_secs(10);

    /// One with no steps yet. `name` is its site rule's.
    pub(crate) fn new(name: &str, home: Option<Url>) -> Self {
        let origin = home.as_ref().map(|url| url.origin().ascii_serialization());
        let host = home.as_ref().and_then(Host::of_url);
        Self {
            name: name.into(),
            session_key: SessionKey::new(host, &format!("{name} {}", origin.unwrap_or_default())),
            home,
            providers: Vec::new(),
            accounts: Vec::new(),
            refused: Vec::new(),
            watches_pages: false,
            check: None,
            asks_for_html: false,
            page_may_be_open: false,
            form_action: None,
            on_failure: OnFailure::default(),
            replay: Replay::default(),
            method: LoginMethod::Steps(Vec::new()),
            tokens: Vec::new(),
            old_cookies: true,
            timeout: Self::TIMEOUT,
            backoff: Self::BACKOFF,
            folder: PathBuf::new(),
        }
    }

    /// One that logs in as a person would, from `page`.
    pub(crate) fn for_page(name: &str, page: Url, account: Account) -> Self {
        Self {
            accounts: vec![account],
            watches_pages: true,
            check: Some(Step::default()),
            asks_for_html: true,
            method: LoginMethod::Steps(vec![Step { browses: true, ..Step::default() }]),
            ..Self::new(name, Some(page))
        }
    }

    pub(crate) fn account_for(&self, jar: &JarName) -> Option<&Account> {
        self.accounts.iter().find(|account| account.jars.includes(jar))
    }

    pub(crate) fn steps(&self) -> &[Step] {
        match &self.method {
            LoginMethod::Steps(steps) => steps,
            LoginMethod::Command(_) => &[],
        }
    }

    /// Whether the login starts by browsing from the URL of the refused request.
    pub(crate) fn starts_at_refused_url(&self) -> bool {
        self.steps().first().is_some_and(|step| {
            step.browses && matches!(&step.url.0[..], [Part::Variable(name)] if name == "refused")
        })
    }

    /// Whether the check is a plain GET of `page`.
    pub(crate) fn checks_page(&self) -> bool {
        self.check.as_ref().is_some_and(|check| check.url.0.is_empty() && check.is_plain_get())
    }

    /// Whether the login starts with the very request that is the check.
    pub(crate) fn browses_from_check(&self) -> bool {
        let (Some(first), Some(check)) = (self.steps().first(), &self.check) else { return false };
        first.browses && first.is_plain_get() && check.is_plain_get() && first.url == check.url
    }

    /// Whether one of the rule's tokens comes in this response header, which no client may then see.
    pub(crate) fn takes_token_from(&self, header: &HeaderName) -> bool {
        // A token can be a part of these, but the response makes no sense without them.
        const NEEDED: [&str; 3] = ["location", "content-type", "set-cookie"];
        let is_source = self.tokens.iter().any(|token| {
            matches!(&token.source, TokenSource::Header(Query { source: Source::Header(name), .. }) if name == header)
        });
        is_source && !NEEDED.contains(&header.as_str())
    }
}

impl Account {
    /// The account of a jar that the rule does not list. It has no credentials.
    pub(crate) fn none() -> &'static Self {
        static NONE: LazyLock<Account> = LazyLock::new(Account::default);
        &NONE
    }
}

impl Token {
    /// The one that fetches it.
    pub(crate) fn step(&self) -> Option<&Step> {
        match &self.source {
            TokenSource::Captured(step) => step.as_deref(),
            _ => None,
        }
    }
}

impl Step {
    /// Whether it holds the account's password or a one-time code.
    pub(crate) fn has_password(&self) -> bool {
        let templates = self.templates();
        templates
            .iter()
            .flat_map(Template::variables)
            .any(|name| matches!(name, "password" | "totp"))
    }

    /// Whether it holds nothing of an account's and no `${secret}`, so that any jar may send it.
    pub(crate) fn is_public(&self) -> bool {
        self.templates().iter().all(|template| {
            !template.has_secret()
                && template.variables().all(|it| matches!(it, "page" | "refused"))
        })
    }

    fn is_plain_get(&self) -> bool {
        let has_body = !self.browses && !matches!(self.payload, Payload::Nothing);
        self.method == Method::GET && self.headers.is_empty() && !has_body
    }

    pub(crate) fn templates(&self) -> Vec<Template> {
        let mut templates = vec![self.url.clone()];
        templates.extend(self.headers.iter().map(|(_, value)| value.clone()));
        templates.extend(self.payload.fields().into_iter().map(|(_, value)| value));
        templates
    }
}

impl Payload {
    /// Each text with its name. In JSON, that is the key nearest to it.
    pub(crate) fn fields(&self) -> Vec<(String, Template)> {
        match self {
            Self::Nothing => Vec::new(),
            Self::Form(fields) => fields.clone(),
            Self::Json(value, read) => texts_in("", value)
                .into_iter()
                .map(|(key, text)| (key.into(), read(text)))
                .collect(),
        }
    }
}

fn texts_in<'a>(key: &'a str, value: &'a serde_json::Value) -> Vec<(&'a str, &'a str)> {
    match value {
        serde_json::Value::String(text) => vec![(key, text)],
        serde_json::Value::Array(items) => {
            items.iter().flat_map(|item| texts_in(key, item)).collect()
        }
        serde_json::Value::Object(members) => {
            members.iter().flat_map(|(key, item)| texts_in(key, item)).collect()
        }
        _ => Vec::new(),
    }
}
