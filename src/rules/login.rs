//! `[site.login]`: what a refusal is, the steps that renew a session, and its tokens.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use http::HeaderName;
use url::Url;

use super::pattern::JarPatterns;
use super::query::{Condition, Query, Source};
use super::step::Step;
use super::template::Part;
use super::token::{Token, TokenSource};
use super::values::NamedValues;
use crate::cookie::Host;
use crate::store::{JarName, SessionKey};
use crate::upstream::HostPattern;

#[derive(Clone)]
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
    /// True under `browser = true`. Once steps have been learnt, they are the `method`.
    pub uses_browser: bool,
    /// True if a form that a script may have a hand in is left alone, since a browser will be tried next.
    pub leaves_scripted_forms: bool,
    /// The steps that give a session back.
    pub logout: Vec<Step>,
    /// A computed token comes after the tokens that it reads.
    pub tokens: Vec<Token>,
    pub values: NamedValues,
    /// Whether the login's requests carry the cookies from before it.
    pub old_cookies: bool,
    pub timeout: Duration,
    /// The first pause after a login that failed.
    pub backoff: Duration,
    /// The shortest time from one of the account's good logins to the next.
    pub min_interval: Duration,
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

#[derive(Clone)]
pub(crate) enum LoginMethod {
    Steps(Vec<Step>),
    Command(Vec<String>),
    /// Only a real browser can log in, since no steps have been learnt.
    Browser,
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
            uses_browser: false,
            leaves_scripted_forms: false,
            logout: Vec::new(),
            tokens: Vec::new(),
            values: NamedValues::default(),
            old_cookies: true,
            timeout: Self::TIMEOUT,
            backoff: Self::BACKOFF,
            min_interval: Duration::ZERO,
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

    /// One that logs in with a browser, from `page`.
    pub(crate) fn for_browser(name: &str, page: Url, account: Account) -> Self {
        Self {
            method: LoginMethod::Browser,
            uses_browser: true,
            ..Self::for_page(name, page, account)
        }
    }

    pub(crate) fn account_for(&self, jar: &JarName) -> Option<&Account> {
        self.accounts.iter().find(|account| account.jars.includes(jar))
    }

    pub(crate) fn steps(&self) -> &[Step] {
        match &self.method {
            LoginMethod::Steps(steps) => steps,
            LoginMethod::Command(_) | LoginMethod::Browser => &[],
        }
    }

    /// Whether the rule has nothing to log in with, and is there only for its computed tokens.
    pub(crate) fn only_adds_tokens(&self) -> bool {
        matches!(&self.method, LoginMethod::Steps(steps) if steps.is_empty())
    }

    /// Whether the check holds nothing of an account's or a session's, so that any jar may send it.
    pub(crate) fn has_public_check(&self) -> bool {
        self.check.as_ref().is_some_and(|it| self.values.ingredients(it.templates()).are_public())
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
