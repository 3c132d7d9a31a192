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

/// All that a `[site.login]` table and its recipe say, checked and with the defaults filled in.
#[derive(Clone)]
pub(crate) struct LoginRule {
    /// The name of the site rule that has this login.
    pub name: String,
    /// The page that needs the login, or else the first step's URL. Relative URLs start from it,
    /// and tokens go to its origin. A command may have none.
    pub home: Option<Url>,
    /// Hosts beyond the home's site that may get the password.
    pub providers: Vec<HostPattern>,
    /// The accounts. A jar uses the first one whose `jars` include it.
    pub accounts: Vec<Account>,
    /// The conditions under which a response is a refusal. Each is firm evidence that the origin did not
    /// carry the request out.
    pub refused: Vec<Condition>,
    /// True if a response is also suspected for what a person would notice: a 401 or 403, or a login page.
    /// `infer_expiry_detection` in config/login.rs works this and `check` out from the rule's keys.
    pub watches_pages: bool,
    /// A request that succeeds only when logged in. It is sent to learn whether the session has ended.
    pub check: Option<Step>,
    /// True if the check asks for HTML, as a browser would. An API's check accepts any type.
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
    /// True if a form that may depend on JavaScript is not submitted, since a browser will be tried next.
    pub leaves_scripted_forms: bool,
    /// The steps that end a session at the origin.
    pub logout: Vec<Step>,
    /// The tokens, in an order in which a computed token comes after the tokens that it reads.
    pub tokens: Vec<Token>,
    pub values: NamedValues,
    /// True if the login's requests carry the cookies that the jar had before the login.
    pub old_cookies: bool,
    /// How long a whole login may take.
    pub timeout: Duration,
    /// The first pause after a login that failed.
    pub backoff: Duration,
    /// The shortest time from one of the account's good logins to the next.
    pub min_interval: Duration,
    /// The folder that relative paths start from, and in which a command runs.
    pub folder: PathBuf,
    /// The key under which a jar stores this rule's tokens.
    pub session_key: SessionKey,
}

/// What a client gets when its request was refused, and no login helped.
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
    /// Every idempotent request, and any other whose refusal shows that the origin did not carry it out.
    #[default]
    Refused,
    /// Only idempotent requests.
    Idempotent,
}

/// The credentials that some jars log in with. Each `${secret}` is left unexpanded, so that a secret's
/// file is read anew for each login.
#[derive(Clone, Default)]
pub(crate) struct Account {
    /// The name under which version 0.2.0 kept the account's state in the store.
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

    /// Returns a rule with no steps yet, for the site rule called `name`.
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

    /// Returns a rule that logs in as a person would, by filling in the form that `page` leads to.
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

    /// Returns a rule that logs in with a real browser, starting from `page`.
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

    /// True if the rule has nothing to log in with, and is there only for its computed tokens.
    pub(crate) fn only_adds_tokens(&self) -> bool {
        matches!(&self.method, LoginMethod::Steps(steps) if steps.is_empty())
    }

    /// True if the check holds nothing of an account's or a session's, so that any jar may send it.
    pub(crate) fn has_public_check(&self) -> bool {
        let Some(check) = &self.check else { return false };
        self.values.ingredients(check.templates()).are_public()
    }

    /// True if the login starts by browsing from the URL of the refused request.
    pub(crate) fn starts_at_refused_url(&self) -> bool {
        self.steps().first().is_some_and(|step| {
            step.browses && matches!(&step.url.0[..], [Part::Variable(name)] if name == "refused")
        })
    }

    /// True if the check is a plain GET of `page`.
    pub(crate) fn checks_page(&self) -> bool {
        self.check.as_ref().is_some_and(|check| check.url.0.is_empty() && check.is_plain_get())
    }

    /// True if the login's first request is the same as the check.
    pub(crate) fn browses_from_check(&self) -> bool {
        let (Some(first), Some(check)) = (self.steps().first(), &self.check) else { return false };
        first.browses && first.is_plain_get() && check.is_plain_get() && first.url == check.url
    }

    /// True if one of the rule's tokens comes in this response header, which no client may then see.
    pub(crate) fn takes_token_from(&self, header: &HeaderName) -> bool {
        // A token can be a part of these headers, but the response makes no sense without them.
        const NEVER_HIDDEN: [&str; 3] = ["location", "content-type", "set-cookie"];
        let is_source = self.tokens.iter().any(|token| match &token.source {
            TokenSource::Header(Query { source: Source::Header(name), .. }) => name == header,
            _ => false,
        });
        is_source && !NEVER_HIDDEN.contains(&header.as_str())
    }
}

impl Account {
    /// Returns an account with no credentials, for a jar that the rule does not list.
    pub(crate) fn none() -> &'static Self {
        static NONE: LazyLock<Account> = LazyLock::new(Account::default);
        &NONE
    }
}
