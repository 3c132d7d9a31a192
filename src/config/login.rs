//! The `[site.login]` tables of the TOML file. A recipe is such a table too, with no account in it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use http::{Method, StatusCode};
use serde::Deserialize;
use url::Url;

use super::accounts::parse_accounts;
use super::error::{Problem, parse_toml, read};
use super::query::{QueryTable, statuses};
use super::steps::{StepTable, TokenTable, checked_name, texts};
use super::template::{Braces, TemplateReader, line_of};
use super::values::{Period, Value};
use super::{fields, names};
use crate::agent::check_secrets;
use crate::rules::{
    Account, Condition, GIVEN_NAMES, JarPatterns, LoginMethod, LoginPage, LoginRule, OnFailure,
    RECIPES, Replay, SiteRule, Step, Template, recipe,
};
use crate::system::{files, secrets};
use crate::upstream::HostPattern;

/// What may hold a secret is taken as any value, since an error of serde's would quote it.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct LoginTable {
    #[serde(deserialize_with = "fields::one")]
    page: Option<Url>,
    #[serde(deserialize_with = "fields::secret")]
    user: Option<String>,
    #[serde(deserialize_with = "fields::secret")]
    password: Option<String>,
    #[serde(deserialize_with = "fields::secret")]
    totp: Option<String>,
    accounts: BTreeMap<String, AccountTable>,
    accounts_file: Option<PathBuf>,
    #[serde(deserialize_with = "fields::list")]
    providers: Vec<HostPattern>,
    app: Option<String>,
    command: Option<toml::Value>,
    browser: bool,
    #[serde(deserialize_with = "fields::one")]
    on_failure: Option<OnFailure>,

    /// True for a recipe that a browser has taught us.
    #[serde(skip)]
    is_learnt: bool,

    // What a recipe may have.
    fields: Option<toml::Value>,
    #[serde(deserialize_with = "fields::several")]
    refused: Vec<QueryTable>,
    check: Option<StepTable>,
    #[serde(deserialize_with = "fields::several")]
    step: Vec<StepTable>,
    #[serde(deserialize_with = "fields::several")]
    logout: Vec<StepTable>,
    token: BTreeMap<String, TokenTable>,
    value: toml::Table,
    keep: toml::Table,
    form_action: Option<String>,
    #[serde(deserialize_with = "fields::one")]
    replay: Option<Replay>,
    add_origin: Option<bool>,
    old_cookies: Option<bool>,
    #[serde(deserialize_with = "fields::one")]
    timeout: Option<Period>,
    #[serde(deserialize_with = "fields::one")]
    backoff: Option<Period>,
    #[serde(deserialize_with = "fields::one")]
    min_interval: Option<Period>,

    // The short way to write one step and its refusals.
    when: Option<Vec<u16>>,
    #[serde(deserialize_with = "fields::one")]
    when_redirected_to: Option<LoginPage>,
    #[serde(deserialize_with = "fields::one")]
    url: Option<Url>,
    #[serde(deserialize_with = "fields::one")]
    prepare: Option<Url>,
    #[serde(deserialize_with = "fields::one")]
    method: Option<Method>,
    form: Option<toml::Value>,
    json: Option<toml::Value>,
    headers: Option<toml::Value>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct AccountTable {
    #[serde(deserialize_with = "fields::secret")]
    user: Option<String>,
    #[serde(deserialize_with = "fields::secret")]
    password: Option<String>,
    #[serde(deserialize_with = "fields::secret")]
    totp: Option<String>,
}

impl LoginTable {
    /// Gives `site` its login. `account` names the one that the site's `jars` share, and `source` is
    /// the text of the settings.
    pub(super) fn add_to(
        &self,
        site: &mut SiteRule,
        account: &str,
        folder: &Path,
        source: &str,
    ) -> Result<(), Problem> {
        let recipe = self.app.as_ref().map(|app| load_recipe(app, folder)).transpose()?;
        let mut table = match &recipe {
            Some(recipe) => self.clone().over(recipe.table.clone())?,
            None => self.clone(),
        };
        table.read_accounts_file(folder)?;
        let rule =
            table.rule(site).map_err(|problem| with_line(problem, source, recipe.as_ref()))?;
        let rule =
            LoginRule { accounts: table.accounts(site, account), folder: folder.into(), ..rule };
        check_secrets(&rule)?;
        site.adds_origin |= table.add_origin == Some(true);
        site.login = Some(Arc::new(rule));
        Ok(())
    }

    pub(super) fn has_logout(&self, folder: &Path) -> bool {
        let recipe = self.app.as_ref().and_then(|app| load_recipe(app, folder).ok());
        !self.logout.is_empty() || recipe.is_some_and(|recipe| !recipe.table.logout.is_empty())
    }

    /// Adds the file's accounts. One with no user has its jar's name, and one with no password the rule's.
    fn read_accounts_file(&mut self, folder: &Path) -> Result<(), Problem> {
        let Some(path) = &self.accounts_file else { return Ok(()) };
        let lines = read(&files::beside(folder, path), parse_accounts);
        for (jar, line) in lines.map_err(|error| error.to_string())? {
            let account = AccountTable {
                user: Some(secrets::as_plain_text(line.user.as_ref().unwrap_or(&jar))),
                password: line
                    .password
                    .as_deref()
                    .map(secrets::as_plain_text)
                    .or(self.password.clone()),
                totp: line.totp.as_deref().map(secrets::as_plain_text),
            };
            if account.password.is_none() {
                return Err(
                    format!("the jar {jar} has no password, in the file or in the rule").into()
                );
            }
            self.accounts.entry(jar).or_insert(account);
        }
        // With no user beside it, the rule's password is only there for the file's accounts.
        if self.user.is_none() {
            self.password = None;
        }
        Ok(())
    }

    /// Its own steps, logout and check replace the recipe's. Its refusals, tokens and values add to them.
    fn over(mut self, mut recipe: Self) -> Result<Self, Problem> {
        let page = self.page.as_mut().ok_or("`app` needs `page`, the application's base URL")?;
        if !recipe.step.is_empty() && !page.path().ends_with('/') {
            page.set_path(&format!("{}/", page.path()));
        }
        recipe.refused.append(&mut self.refused);
        recipe.token.append(&mut self.token);
        recipe.value.extend(self.value);
        recipe.keep.extend(self.keep);
        let has_own_steps = !self.step.is_empty() || self.url.is_some() || self.command.is_some();
        Ok(Self {
            fields: self.fields.or(recipe.fields),
            refused: recipe.refused,
            check: self.check.or(recipe.check),
            step: if has_own_steps { self.step } else { recipe.step },
            logout: if self.logout.is_empty() { recipe.logout } else { self.logout },
            token: recipe.token,
            value: recipe.value,
            keep: recipe.keep,
            min_interval: self.min_interval.or(recipe.min_interval),
            form_action: self.form_action.or(recipe.form_action),
            replay: self.replay.or(recipe.replay),
            add_origin: self.add_origin.or(recipe.add_origin),
            old_cookies: self.old_cookies.or(recipe.old_cookies),
            timeout: self.timeout.or(recipe.timeout),
            backoff: self.backoff.or(recipe.backoff),
            ..self
        })
    }

    fn rule(&self, site: &SiteRule) -> Result<LoginRule, Problem> {
        let first_step = || <Url as Value>::parse(&self.step.first()?.url).ok();
        let mut rule =
            LoginRule::new(&site.name, self.page.clone().or(self.url.clone()).or_else(first_step));
        let names = self.names();
        let reader = TemplateReader { names: &names, braces: Braces::ExpressionIfPlain };
        rule.method = match &self.command {
            _ if self.browser && !self.is_learnt => self.browser()?,
            _ if self.is_learnt && self.step.is_empty() => LoginMethod::Browser,
            Some(command) => self.command(command)?,
            None => LoginMethod::Steps(self.steps(site.csrf.is_some(), reader)?),
        };
        for table in &self.logout {
            rule.logout.push(table.build(reader)?);
        }
        for (name, table) in &self.token {
            rule.tokens.push(table.build(name, &rule.method, reader)?);
        }
        rule.values.computed = named_templates(&self.value, "value", reader)?;
        rule.values.lasting = named_templates(&self.keep, "keep", reader)?;
        if rule.home.is_none()
            && (self.command.is_none()
                || !rule.tokens.is_empty()
                || self.check.is_some()
                || !self.logout.is_empty())
        {
            return Err("it needs a `page`, or a whole URL in its first step".into());
        }
        if !rule.only_adds_tokens() {
            self.add_check(&mut rule, reader)?;
            self.add_refusals(&mut rule)?;
        }
        rule.uses_browser = self.browser;
        rule.form_action = self.form_action.as_deref().map(|path| path.trim().into());
        rule.on_failure = self.on_failure.unwrap_or_default();
        rule.replay = self.replay.unwrap_or_default();
        rule.providers.clone_from(&self.providers);
        rule.old_cookies = self.old_cookies.unwrap_or(true);
        rule.timeout = self.timeout.map_or(rule.timeout, |time| time.0);
        rule.backoff = self.backoff.map_or(rule.backoff, |time| time.0);
        rule.min_interval = self.min_interval.map_or(rule.min_interval, |time| time.0);
        names::resolve(&mut rule)?;
        Ok(rule)
    }

    /// Every name that the rule's templates may read somewhere.
    fn names(&self) -> BTreeSet<String> {
        let mut names = BTreeSet::from(GIVEN_NAMES.map(String::from));
        names.extend(self.token.keys().chain(self.value.keys()).cloned());
        let before_tokens = self.token.values().filter_map(|token| token.before.as_ref());
        for step in self.step.iter().chain(&self.logout).chain(before_tokens) {
            names.extend(step.capture.keys().cloned());
        }
        names
    }

    fn add_check(&self, rule: &mut LoginRule, reader: TemplateReader) -> Result<(), Problem> {
        // With a recipe's steps, `page` is only where their URLs start.
        let is_base_url = self.is_learnt || (self.app.is_some() && !self.step.is_empty());
        let is_page_closed = self.page.is_some() && !is_base_url;
        if let Some(table) = &self.check {
            // A check with the password in it would be a login that no gate limits, and would succeed
            // with or without a session.
            let check = table.build(reader)?;
            let mut names = check.templates().into_iter().flat_map(Template::variables);
            let has_password = names.any(|name| matches!(name, "password" | "totp"));
            drop(names);
            rule.check = (!has_password).then_some(check);
        } else if is_page_closed || rule.starts_at_refused_url() {
            rule.check = Some(Step::default());
            rule.page_may_be_open = rule.starts_at_refused_url();
        }
        Ok(())
    }

    fn add_refusals(&self, rule: &mut LoginRule) -> Result<(), Problem> {
        rule.refused = self.refusals()?;
        let browses = rule.steps().iter().any(|step| step.browses);
        let names_none = rule.refused.is_empty() && self.when.is_none();
        rule.asks_for_html = browses || names_none;
        // `when` lists all the statuses that count. `refused` only adds to the usual signs.
        rule.watches_pages = browses || (rule.check.is_some() && self.when.is_none());
        // With no check to confirm a suspicion, the one usual sign that needs none is a 401.
        if !rule.watches_pages && self.when.is_none() && self.when_redirected_to.is_none() {
            let statuses = vec![StatusCode::UNAUTHORIZED];
            rule.refused.push(Condition { statuses, ..Condition::default() });
        }
        Ok(())
    }

    /// An exact name comes before a pattern, and a longer pattern before a shorter.
    fn accounts(&self, site: &SiteRule, name: &str) -> Vec<Account> {
        let account = |name: String, jars, AccountTable { user, password, totp }| Account {
            name,
            jars,
            user,
            password,
            totp,
        };
        let mut own: Vec<_> = self.accounts.clone().into_iter().collect();
        own.sort_by_key(|(jar, _)| (jar.contains('*'), std::cmp::Reverse(jar.len())));
        let own = own.into_iter().map(|(jar, table)| {
            account(format!("{} account {jar}", site.name), JarPatterns(vec![jar]), table)
        });
        let shared = AccountTable {
            user: self.user.clone(),
            password: self.password.clone(),
            totp: self.totp.clone(),
        };
        let has_shared = self.accounts.is_empty() || self.password.is_some();
        own.chain(has_shared.then(|| account(name.into(), site.jars.clone(), shared))).collect()
    }

    fn refusals(&self) -> Result<Vec<Condition>, Problem> {
        let mut conditions =
            self.refused.iter().map(QueryTable::condition).collect::<Result<Vec<_>, _>>()?;
        let statuses = statuses(self.when.as_deref().unwrap_or_default(), "when")?;
        if !statuses.is_empty() {
            conditions.push(Condition { statuses, ..Condition::default() });
        }
        if let Some(page) = &self.when_redirected_to {
            conditions.push(Condition { redirect: Some(page.clone()), ..Condition::default() });
        }
        Ok(conditions)
    }

    fn browser(&self) -> Result<LoginMethod, Problem> {
        if self.page.is_none() {
            return Err("`browser` needs `page`, where a person would log in".into());
        }
        let has_other_way = self.app.is_some() || self.command.is_some() || self.url.is_some();
        if has_other_way || self.has_request() || !self.step.is_empty() || self.fields.is_some() {
            return Err("`browser` finds its own way to log in, so remove `app`, `command`, `step`, `url` and `fields`".into());
        }
        Ok(LoginMethod::Browser)
    }

    fn command(&self, command: &toml::Value) -> Result<LoginMethod, Problem> {
        if self.has_request() || !self.step.is_empty() {
            return Err(
                "a `command` makes its own requests, so remove `form`, `json`, `headers`, `method`, `prepare` and `step`".into(),
            );
        }
        let words = command.clone().try_into().ok().filter(|words: &Vec<String>| !words.is_empty());
        words
            .map(LoginMethod::Command)
            .ok_or(r#"`command` must be an array, such as ["sh", "login.sh"]"#.into())
    }

    fn steps(&self, has_csrf: bool, reader: TemplateReader) -> Result<Vec<Step>, Problem> {
        let browse = [StepTable { browse: true, ..StepTable::default() }];
        let tables = match (&self.url, &self.step[..]) {
            (Some(url), []) => return self.short_steps(url, has_csrf, reader),
            (Some(_), _) => return Err("give `url` or `step`, not both".into()),
            (None, []) if self.page.is_none() => {
                return Err("it needs a `url` or a `command`, or a `page` and a `password`".into());
            }
            (None, _) if self.has_request() => {
                return Err("`form`, `json`, `headers`, `method` and `prepare` need `url`".into());
            }
            (None, []) if !self.has_account() && self.has_only_computed_tokens() => &[][..],
            (None, []) => &browse,
            (None, tables) => tables,
        };
        let build = |table: &StepTable| {
            let form = table.form.clone().or(self.fields.clone().filter(|_| table.browse));
            StepTable { form, ..table.clone() }.build(reader)
        };
        tables.iter().map(build).collect()
    }

    fn short_steps(
        &self,
        url: &Url,
        has_csrf: bool,
        reader: TemplateReader,
    ) -> Result<Vec<Step>, Problem> {
        let table = StepTable {
            url: url.to_string(),
            method: self.method.clone().or(Some(Method::POST)),
            form: self.form.clone(),
            json: self.json.clone(),
            headers: self.headers.clone(),
            ..StepTable::default()
        };
        // The login page is where a site sets its CSRF cookie.
        let prepare = self.prepare.as_ref().or(has_csrf.then_some(url));
        let prepare = prepare.map(|url| Step {
            url: Template::plain(url.as_str()),
            is_optional: true,
            ..Step::default()
        });
        let braces = if self.has_account() { reader.braces } else { Braces::Text };
        let login = table.build(TemplateReader { braces, ..reader })?;
        Ok(prepare.into_iter().chain([login]).collect())
    }

    fn has_account(&self) -> bool {
        self.user.is_some() || self.password.is_some() || !self.accounts.is_empty()
    }

    fn has_only_computed_tokens(&self) -> bool {
        !self.token.is_empty() && self.token.values().all(|token| token.value.is_some())
    }

    fn has_request(&self) -> bool {
        [&self.form, &self.json, &self.headers].iter().any(|key| key.is_some())
            || self.prepare.is_some()
            || self.method.is_some()
    }
}

/// A recipe, with its name and its text for messages.
struct Recipe {
    table: LoginTable,
    name: String,
    text: String,
}

fn named_templates(
    table: &toml::Table,
    key: &str,
    reader: TemplateReader,
) -> Result<BTreeMap<String, Template>, Problem> {
    let templates = texts(&Some(table.clone().into()), key, |text| reader.read_value(text))?;
    templates.into_iter().map(|(name, template)| Ok((checked_name(&name)?, template))).collect()
}

/// Adds to a template's problem the line that it is on, in the settings or in the recipe.
fn with_line(problem: Problem, source: &str, recipe: Option<&Recipe>) -> Problem {
    let Problem::Template { piece, message } = &problem else { return problem };
    if let Some(recipe) = recipe
        && let Some(line) = line_of(piece, &recipe.text)
    {
        return format!("{}: line {line}: {message}", recipe.name).into();
    }
    match line_of(piece, source) {
        Some(line) => format!("line {line}: {message}").into(),
        None => problem,
    }
}

/// `app` is the name of one that ships, or the path of the user's own.
fn load_recipe(app: &str, folder: &Path) -> Result<Recipe, Problem> {
    let parse = |text: &str| {
        Ok::<_, Problem>(Recipe { table: parse_recipe(text)?, name: app.into(), text: text.into() })
    };
    match recipe(app.trim()) {
        Some(text) => parse(text),
        None if app.contains(['.', '/', '\\']) => {
            read(&files::beside(folder, Path::new(app)), parse)
                .map_err(|error| error.to_string().into())
        }
        None => {
            let names: Vec<_> = RECIPES.iter().map(|(name, _)| *name).collect();
            Err(format!("`app` must be a file such as app.toml, or one of: {}", names.join(", "))
                .into())
        }
    }
}

/// A recipe comes from others, so it has no account, no provider and no command.
fn parse_recipe(text: &str) -> Result<LoginTable, Problem> {
    const KEYS: [&str; 15] = [
        "logout",
        "value",
        "keep",
        "min_interval",
        "form_action",
        "replay",
        "fields",
        "refused",
        "check",
        "step",
        "token",
        "add_origin",
        "old_cookies",
        "timeout",
        "backoff",
    ];
    let recipe = parse_toml(text)?;
    let table: toml::Table = parse_toml(text)?;
    match table.keys().find(|key| !KEYS.contains(&key.as_str())) {
        Some(key) => Err(format!("`{key}` belongs in [site.login], and not in a recipe").into()),
        None => Ok(recipe),
    }
}

/// The rule that a learnt recipe makes by itself, for the login at `page`, and whether it adds an Origin.
pub(super) fn learnt_rule(text: &str, page: &Url) -> Result<(LoginRule, bool), Problem> {
    let table = LoginTable { page: Some(page.clone()), is_learnt: true, ..parse_recipe(text)? };
    Ok((table.rule(&SiteRule::default())?, table.add_origin == Some(true)))
}

/// Whether `text` is a recipe that makes a rule, for the fuzzer.
#[cfg(any(fuzzing, test))]
pub(crate) fn build_any_recipe(text: &str) -> bool {
    let own = LoginTable { page: "http://a.test/".parse().ok(), ..LoginTable::default() };
    parse_recipe(text).and_then(|recipe| own.over(recipe)?.rule(&SiteRule::default())).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_recipe_makes_a_rule_and_is_in_the_manual() {
        for (name, text) in RECIPES {
            assert!(build_any_recipe(text), "{name}");
            assert!(
                include_str!("../../docs/reference/recipes.md").contains(&format!("`{name}`")),
                "{name}"
            );
        }
        assert!(!build_any_recipe("command = ['sh']"));
    }
}
