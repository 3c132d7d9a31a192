//! The `[site.login]` tables of the TOML file. A recipe is such a table too, with no account in it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use http::{Method, StatusCode};
use serde::Deserialize;
use url::Url;

use super::accounts::parse_accounts;
use super::error::{Problem, parse_file, parse_toml};
use super::query::{QueryTable, statuses};
use super::steps::{StepTable, TokenTable, checked_name, template_table};
use super::template::{Braces, TemplateReader, line_of};
use super::values::{FromText, Period};
use super::{fields, names};
use crate::agent::check_secrets;
use crate::rules::{
    Account, Condition, GIVEN_NAMES, JarPatterns, LoginMethod, LoginPage, LoginRule, OnFailure,
    RECIPES, Replay, SiteRule, Step, Template, recipe,
};
use crate::system::{files, secrets};
use crate::upstream::HostPattern;

/// A `[site.login]` table, or a recipe.
///
/// A key that may hold a secret is read as any TOML value, since serde's error would quote it.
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

    // The keys from here to `min_interval` are those that a recipe may have.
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
    /// The captures that outlive a session, each with its first value.
    #[serde(rename = "keep")]
    lasting: toml::Table,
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

    // The remaining keys are the short way to write one step and its refusals.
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

/// The parts of a [`LoginRule`] by which it notices that a session has ended. Each field is the
/// rule's field of the same name.
struct ExpiryDetection {
    check: Option<Step>,
    page_may_be_open: bool,
    refused: Vec<Condition>,
    watches_pages: bool,
    asks_for_html: bool,
}

impl LoginTable {
    /// Builds the login rule, and gives it to `site`.
    ///
    /// `shared_account` names the account that the site's `jars` share. `source` is the text of the
    /// settings file, in which the line of an error is looked up.
    pub(super) fn add_to(
        &self,
        site: &mut SiteRule,
        shared_account: &str,
        folder: &Path,
        source: &str,
    ) -> Result<(), Problem> {
        let recipe = self.app.as_ref().map(|app| load_recipe(app, folder)).transpose()?;
        let mut table = match &recipe {
            Some(recipe) => self.clone().merge_recipe(recipe.table.clone())?,
            None => self.clone(),
        };
        table.read_accounts_file(folder)?;
        let mut rule =
            table.rule(site).map_err(|problem| with_line(problem, source, recipe.as_ref()))?;
        rule.accounts = table.accounts(site, shared_account);
        rule.folder = folder.into();
        check_secrets(&rule)?;
        site.adds_origin |= table.add_origin == Some(true);
        site.login = Some(Arc::new(rule));
        Ok(())
    }

    pub(super) fn has_logout(&self, folder: &Path) -> bool {
        let recipe = self.app.as_ref().and_then(|app| load_recipe(app, folder).ok());
        !self.logout.is_empty() || recipe.is_some_and(|recipe| !recipe.table.logout.is_empty())
    }

    /// Adds the accounts in `accounts_file`. A line with no user gets its jar's name as the user, and a
    /// line with no password gets the rule's password.
    fn read_accounts_file(&mut self, folder: &Path) -> Result<(), Problem> {
        let Some(path) = &self.accounts_file else { return Ok(()) };
        let lines = parse_file(&files::resolve_from(folder, path), parse_accounts)
            .map_err(|error| error.to_string())?;
        for (jar, line) in lines {
            let own_password = line.password.as_deref().map(secrets::as_plain_text);
            let Some(password) = own_password.or(self.password.clone()) else {
                return Err(
                    format!("the jar {jar} has no password, in the file or in the rule").into()
                );
            };
            let account = AccountTable {
                user: Some(secrets::as_plain_text(line.user.as_ref().unwrap_or(&jar))),
                password: Some(password),
                totp: line.totp.as_deref().map(secrets::as_plain_text),
            };
            // An account that is written in the rule wins over the file's.
            self.accounts.entry(jar).or_insert(account);
        }
        // With no user beside it, the rule's password is only there for the file's accounts.
        if self.user.is_none() {
            self.password = None;
        }
        Ok(())
    }

    /// Fills this table in from `recipe`. The table's own steps, logout and check replace the recipe's,
    /// while its refusals, tokens and values are added to the recipe's.
    fn merge_recipe(mut self, mut recipe: Self) -> Result<Self, Problem> {
        let page = self.page.as_mut().ok_or("`app` needs `page`, the application's base URL")?;
        // A recipe's URLs are relative, and without the slash would replace the last segment.
        if !recipe.step.is_empty() && !page.path().ends_with('/') {
            page.set_path(&format!("{}/", page.path()));
        }
        recipe.refused.append(&mut self.refused);
        recipe.token.append(&mut self.token);
        recipe.value.extend(self.value);
        recipe.lasting.extend(self.lasting);
        let has_own_steps = !self.step.is_empty() || self.url.is_some() || self.command.is_some();
        Ok(Self {
            fields: self.fields.or(recipe.fields),
            refused: recipe.refused,
            check: self.check.or(recipe.check),
            step: if has_own_steps { self.step } else { recipe.step },
            logout: if self.logout.is_empty() { recipe.logout } else { self.logout },
            token: recipe.token,
            value: recipe.value,
            lasting: recipe.lasting,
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

    /// Builds the rule, but for its accounts and its folder.
    fn rule(&self, site: &SiteRule) -> Result<LoginRule, Problem> {
        let mut rule = LoginRule::new(&site.name, self.home());
        let names = self.names();
        let reader = TemplateReader { names: &names, braces: Braces::ExpressionIfClear };
        rule.method = self.login_method(site, reader)?;
        for table in &self.logout {
            rule.logout.push(table.build(reader)?);
        }
        for (name, table) in &self.token {
            rule.tokens.push(table.build(name, &rule.method, reader)?);
        }
        rule.values.computed = named_templates(&self.value, "value", reader)?;
        rule.values.lasting = named_templates(&self.lasting, "keep", reader)?;

        // A command finds its own URLs. Every request of our own starts from the rule's home.
        let is_only_a_command = self.command.is_some()
            && rule.tokens.is_empty()
            && self.check.is_none()
            && self.logout.is_empty();
        if rule.home.is_none() && !is_only_a_command {
            return Err("it needs a `page`, or a whole URL in its first step".into());
        }
        if !rule.only_adds_tokens() {
            let detection = self.infer_expiry_detection(&rule, reader)?;
            rule.check = detection.check;
            rule.page_may_be_open = detection.page_may_be_open;
            rule.refused = detection.refused;
            rule.watches_pages = detection.watches_pages;
            rule.asks_for_html = detection.asks_for_html;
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

    /// Returns the URL that the rule's relative URLs start from: `page`, else `url`, else the first
    /// step's URL if that is a whole one.
    fn home(&self) -> Option<Url> {
        if let Some(url) = self.page.as_ref().or(self.url.as_ref()) {
            return Some(url.clone());
        }
        <Url as FromText>::parse(&self.step.first()?.url).ok()
    }

    fn login_method(
        &self,
        site: &SiteRule,
        reader: TemplateReader,
    ) -> Result<LoginMethod, Problem> {
        if self.browser && !self.is_learnt {
            self.check_browser_keys()?;
            return Ok(LoginMethod::Browser);
        }
        // A recording from which no steps could be learnt leaves the login to the browser.
        if self.is_learnt && self.step.is_empty() {
            return Ok(LoginMethod::Browser);
        }
        match &self.command {
            Some(command) => self.command(command),
            None => self.steps(site, reader).map(LoginMethod::Steps),
        }
    }

    /// Returns every name that the rule's templates may read somewhere.
    fn names(&self) -> BTreeSet<String> {
        let mut names = BTreeSet::from(GIVEN_NAMES.map(String::from));
        names.extend(self.token.keys().chain(self.value.keys()).cloned());
        let before_tokens = self.token.values().filter_map(|token| token.before.as_ref());
        for step in self.step.iter().chain(&self.logout).chain(before_tokens) {
            names.extend(step.capture.keys().cloned());
        }
        names
    }

    /// Infers how the rule notices that a session has ended, which chooses the renewal algorithm. No
    /// single key says so. `rule` must have its steps already.
    ///
    /// There are two algorithms. A rule that *watches pages* suspects whatever a person would, such as a
    /// 403 or a login form, and sends its check to learn whether the suspicion is right. Any other rule
    /// logs in only when a response meets one of its `refused` conditions.
    ///
    /// | the table has                           | watches pages | refusals, beside those it names |
    /// | --------------------------------------- | ------------- | ------------------------------- |
    /// | a step that browses                     | yes           | none                            |
    /// | else `when`                             | no            | none                            |
    /// | else a check, written or implied        | yes           | none                            |
    /// | else `when_redirected_to`               | no            | none                            |
    /// | none of these                           | no            | the status 401                  |
    fn infer_expiry_detection(
        &self,
        rule: &LoginRule,
        reader: TemplateReader,
    ) -> Result<ExpiryDetection, Problem> {
        // With no `check` written, a GET of `page` is the check, provided that `page` needs the login.
        // With a recipe's steps it may not, since it is only where their URLs start.
        let is_page_a_base_url = self.is_learnt || (self.app.is_some() && !self.step.is_empty());
        let page_needs_login = self.page.is_some() && !is_page_a_base_url;
        // A login that starts at the refused URL gets that check too. If the page turns out to be open
        // to all, the refused URL stands in for it.
        let page_may_be_open = self.check.is_none() && rule.starts_at_refused_url();
        let check = match &self.check {
            Some(table) => written_check(table, reader)?,
            None if page_needs_login || page_may_be_open => Some(Step::default()),
            None => None,
        };

        let mut refused = self.refusals()?;
        let browses = rule.steps().iter().any(|step| step.browses);
        // `when` lists all the statuses that count, whereas `refused` only adds to the usual signs.
        let lists_all_statuses = self.when.is_some();
        let watches_pages = browses || (check.is_some() && !lists_all_statuses);
        // A rule that names its refusals and fills in no form is taken to be for an API.
        let asks_for_html = browses || (refused.is_empty() && !lists_all_statuses);
        // With no check to confirm a suspicion, the one usual sign that needs none is a 401.
        if !watches_pages && !lists_all_statuses && self.when_redirected_to.is_none() {
            let statuses = vec![StatusCode::UNAUTHORIZED];
            refused.push(Condition { statuses, ..Condition::default() });
        }
        Ok(ExpiryDetection { check, page_may_be_open, refused, watches_pages, asks_for_html })
    }

    /// Returns the accounts in the order in which a jar is looked up: exact names, then patterns from
    /// the longest, and last the account that the site's `jars` share, named `shared_name`.
    fn accounts(&self, site: &SiteRule, shared_name: &str) -> Vec<Account> {
        let mut tables: Vec<_> = self.accounts.clone().into_iter().collect();
        tables.sort_by_key(|(jar, _)| (jar.contains('*'), std::cmp::Reverse(jar.len())));
        let mut accounts = Vec::new();
        for (jar, AccountTable { user, password, totp }) in tables {
            let name = format!("{} account {jar}", site.name);
            accounts.push(Account { name, jars: JarPatterns(vec![jar]), user, password, totp });
        }
        if self.accounts.is_empty() || self.password.is_some() {
            accounts.push(Account {
                name: shared_name.into(),
                jars: site.jars.clone(),
                user: self.user.clone(),
                password: self.password.clone(),
                totp: self.totp.clone(),
            });
        }
        accounts
    }

    /// Returns the conditions that `refused`, `when` and `when_redirected_to` name.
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

    /// Fails if `browser = true` lacks a key that it needs, or stands beside another way to log in.
    fn check_browser_keys(&self) -> Result<(), Problem> {
        if self.page.is_none() {
            return Err("`browser` needs `page`, where a person would log in".into());
        }
        let has_other_way = self.app.is_some() || self.command.is_some() || self.url.is_some();
        if has_other_way || self.has_request() || !self.step.is_empty() || self.fields.is_some() {
            return Err("`browser` finds its own way to log in, so remove `app`, `command`, `step`, `url` and `fields`".into());
        }
        Ok(())
    }

    fn command(&self, command: &toml::Value) -> Result<LoginMethod, Problem> {
        if self.has_request() || !self.step.is_empty() {
            return Err(
                "a `command` makes its own requests, so remove `form`, `json`, `headers`, `method`, `prepare` and `step`".into(),
            );
        }
        match command.clone().try_into::<Vec<String>>() {
            Ok(words) if !words.is_empty() => Ok(LoginMethod::Command(words)),
            _ => Err(r#"`command` must be an array, such as ["sh", "login.sh"]"#.into()),
        }
    }

    /// Builds the login's steps: from `url`, from the `step` tables, or else by browsing from `page`.
    fn steps(&self, site: &SiteRule, reader: TemplateReader) -> Result<Vec<Step>, Problem> {
        if let Some(url) = &self.url {
            if !self.step.is_empty() {
                return Err("give `url` or `step`, not both".into());
            }
            return self.short_steps(url, site, reader);
        }
        if self.step.is_empty() && self.page.is_none() {
            return Err("it needs a `url` or a `command`, or a `page` and a `password`".into());
        }
        if self.has_request() {
            return Err("`form`, `json`, `headers`, `method` and `prepare` need `url`".into());
        }

        let mut tables = self.step.clone();
        let only_adds_tokens = !self.has_account() && self.has_only_computed_tokens();
        if tables.is_empty() && !only_adds_tokens {
            tables.push(StepTable { browse: true, ..StepTable::default() });
        }
        let mut steps = Vec::new();
        for mut table in tables {
            if table.browse && table.form.is_none() {
                table.form.clone_from(&self.fields);
            }
            steps.push(table.build(reader)?);
        }
        Ok(steps)
    }

    /// Builds the steps of a login that is written the short way: perhaps a GET to prepare, and then one
    /// request to `url`.
    fn short_steps(
        &self,
        url: &Url,
        site: &SiteRule,
        reader: TemplateReader,
    ) -> Result<Vec<Step>, Problem> {
        let mut steps = Vec::new();
        let prepare = match &self.prepare {
            Some(prepare) => Some(prepare),
            // The login page is where a site sets its CSRF cookie.
            None if site.csrf.is_some() => Some(url),
            None => None,
        };
        if let Some(prepare) = prepare {
            let url = Template::plain(prepare.as_str());
            steps.push(Step { url, is_optional: true, ..Step::default() });
        }

        let table = StepTable {
            url: url.to_string(),
            method: self.method.clone().or(Some(Method::POST)),
            form: self.form.clone(),
            json: self.json.clone(),
            headers: self.headers.clone(),
            ..StepTable::default()
        };
        let braces = if self.has_account() { reader.braces } else { Braces::Text };
        steps.push(table.build(TemplateReader { braces, ..reader })?);
        Ok(steps)
    }

    fn has_account(&self) -> bool {
        self.user.is_some() || self.password.is_some() || !self.accounts.is_empty()
    }

    fn has_only_computed_tokens(&self) -> bool {
        !self.token.is_empty() && self.token.values().all(|token| token.value.is_some())
    }

    /// True if the table has a key that describes the request to `url`.
    fn has_request(&self) -> bool {
        self.form.is_some()
            || self.json.is_some()
            || self.headers.is_some()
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

impl Recipe {
    fn parse(name: &str, text: &str) -> Result<Self, Problem> {
        Ok(Self { table: parse_recipe(text)?, name: name.into(), text: text.into() })
    }
}

/// Builds the step of a `check` table, or returns `None` if that step would send the password.
///
/// Such a check would be a login that no gate limits, and would succeed with or without a session.
fn written_check(table: &StepTable, reader: TemplateReader) -> Result<Option<Step>, Problem> {
    let check = table.build(reader)?;
    let has_password = check
        .templates()
        .into_iter()
        .flat_map(Template::variables)
        .any(|name| matches!(name, "password" | "totp"));
    Ok(if has_password { None } else { Some(check) })
}

/// Reads the table under `key`, which gives each of its names a template.
fn named_templates(
    table: &toml::Table,
    key: &str,
    reader: TemplateReader,
) -> Result<BTreeMap<String, Template>, Problem> {
    let table = toml::Value::from(table.clone());
    let mut templates = BTreeMap::new();
    for (name, template) in template_table(Some(&table), key, |text| reader.read_value(text))? {
        templates.insert(checked_name(&name)?, template);
    }
    Ok(templates)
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

/// Loads the recipe that `app` names: one that is built in, or else the user's own file.
fn load_recipe(app: &str, folder: &Path) -> Result<Recipe, Problem> {
    if let Some(text) = recipe(app.trim()) {
        return Recipe::parse(app, text);
    }
    let looks_like_path = app.contains(['.', '/', '\\']);
    if !looks_like_path {
        let names: Vec<_> = RECIPES.iter().map(|(name, _)| *name).collect();
        let names = names.join(", ");
        return Err(format!("`app` must be a file such as app.toml, or one of: {names}").into());
    }
    let path = files::resolve_from(folder, Path::new(app));
    parse_file(&path, |text| Recipe::parse(app, text)).map_err(|error| error.to_string().into())
}

/// Parses a recipe. A recipe comes from other people, so it may name no account, provider or command.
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

/// A recipe that was learnt from a browser, built as a rule of its own.
pub(super) struct LearntRule {
    pub login: LoginRule,
    /// True if the recipe has `add_origin = true`.
    pub adds_origin: bool,
}

/// Builds the learnt recipe in `text`, for the login at `page`.
pub(super) fn learnt_rule(text: &str, page: &Url) -> Result<LearntRule, Problem> {
    let table = LoginTable { page: Some(page.clone()), is_learnt: true, ..parse_recipe(text)? };
    let login = table.rule(&SiteRule::default())?;
    Ok(LearntRule { login, adds_origin: table.add_origin == Some(true) })
}

/// True if `text` is a recipe from which a rule can be built. The fuzzer and the tests call this.
#[cfg(any(fuzzing, test))]
pub(crate) fn build_any_recipe(text: &str) -> bool {
    let own = LoginTable { page: "http://a.test/".parse().ok(), ..LoginTable::default() };
    parse_recipe(text)
        .and_then(|recipe| own.merge_recipe(recipe)?.rule(&SiteRule::default()))
        .is_ok()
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
    }

    #[test]
    fn a_recipe_may_not_run_a_command() {
        assert!(!build_any_recipe("command = ['sh']"));
    }

    #[test]
    fn the_keys_decide_how_an_ended_session_is_noticed() {
        const PAGE: &str = "page = 'http://a.test/'";
        const URL: &str = "url = 'http://a.test/login'";
        // The last three columns are: has a check, watches pages, and the number of refusals.
        for (keys, has_check, watches_pages, refusals) in [
            (&[PAGE][..], true, true, 0),
            (&[PAGE, "when = [403]"], true, true, 1),
            (&[PAGE, URL], true, true, 0),
            (&[PAGE, URL, "when = [403]"], true, false, 1),
            (&[URL], false, false, 1),
            (&[URL, "refused = { status = 403 }"], false, false, 2),
            (&[URL, "when_redirected_to = '/login'"], false, false, 1),
            (&[URL, "check = { url = '/me' }"], true, true, 0),
            (&[URL, "check = { url = '/me?p={{password}}' }"], false, false, 1),
        ] {
            let table: LoginTable = parse_toml(&keys.join("\n")).unwrap();
            let rule = table.rule(&SiteRule::default()).unwrap();
            assert_eq!(rule.check.is_some(), has_check, "{keys:?}");
            assert_eq!(rule.watches_pages, watches_pages, "{keys:?}");
            assert_eq!(rule.refused.len(), refusals, "{keys:?}");
        }
    }
}
