//! `jars`, `list`, `set`, `clear` and `end-session`.

use http::Method;
use serde_json::json;

use super::connect::{with_api, with_api_for_logout};
use super::explain::verdicts;
use super::output::{CommandResult, Output, count, minute, note, safe, status, table};
use crate::admin::{
    Api, Call, CookiePage, CookieView, Filter, JarPage, JarView, Removed, SessionEnded,
    VerdictList, names_of,
};
use crate::config::Config;
use crate::store::JarName;

#[derive(clap::Args)]
pub(super) struct ListArguments {
    /// Show the cookies' values. They may give access to an account
    #[arg(long, alias = "values")]
    show_values: bool,
    #[command(flatten)]
    filter: Filter,
}

/// Whether a command works on the jar that `--jar` names, or on every jar.
#[derive(Clone, Copy, clap::Args)]
#[command(about = None, long_about = None)]
pub(super) struct JarChoice {
    /// Work on every jar, and not only on --jar
    #[arg(long)]
    pub all_jars: bool,
}

impl JarChoice {
    /// Fails if the user has named one jar, and has also asked for all.
    pub(super) fn check(self, config: &Config) -> CommandResult<()> {
        if self.all_jars && config.jar().is_some() {
            return Err("give --jar or --all-jars, not both".into());
        }
        Ok(())
    }

    fn describe(self, config: &Config) -> String {
        if self.all_jars {
            "all jars".into()
        } else {
            format!("the jar {}", config.jar().unwrap_or_default())
        }
    }
}

pub(super) async fn jars(config: &Config, out: Output) -> CommandResult {
    let jars = with_api(config, all_jars).await?;
    out.show(&jars, |jars| {
        if jars.is_empty() {
            note("There are no jars yet. A jar exists from its first cookie.");
            return String::new();
        }
        let rows = jars
            .iter()
            .map(|jar| [jar.name.clone(), jar.cookies.to_string(), minute(&jar.last_used)]);
        table("", [["JAR", "COOKIES", "LAST USED"].map(String::from)].into_iter().chain(rows))
    })
}

pub(super) async fn list(config: &Config, out: Output, arguments: &ListArguments) -> CommandResult {
    let jar = config.jar().unwrap_or_default();
    let mut cookies = with_api(config, async |api| all_cookies(api, &jar, arguments).await).await?;
    // Comparing the labels from the right keeps a site's hosts together.
    cookies.sort_by(|a, b| a.domain.rsplit('.').cmp(b.domain.rsplit('.')));
    out.show(&cookies, |cookies| {
        if cookies.is_empty() {
            note(format_args!(
                "No cookies to show in the jar {jar}. `jarkeeper jars` lists the jars."
            ));
            return String::new();
        }
        let head = ["DOMAIN", "PATH", "NAME", "EXPIRES", "ATTRIBUTES", "VALUE"].map(String::from);
        table("", [head].into_iter().chain(cookies.iter().map(cookie_row)))
    })
}

pub(super) async fn set(config: &Config, out: Output, url: &str, line: &str) -> CommandResult {
    let call = Call::on_jar(Method::POST, &config.jar().unwrap_or_default(), "cookies");
    let call = call.json(json!({"url": url, "line": line}))?;
    let response: VerdictList = with_api(config, async |api| api.ask(call).await).await?;
    out.show(&response, |response| verdicts("", &response.verdicts))?;
    for remark in &response.remarks {
        note(safe(remark));
    }
    status(response.verdicts.iter().all(|verdict| verdict.outcome != "refused"))
}

pub(super) async fn clear(
    config: &Config,
    out: Output,
    scope: JarChoice,
    filter: &Filter,
) -> CommandResult {
    let mut total = Removed { removed: 0 };
    with_api_for_logout(config, async |api| {
        for jar in chosen_jars(config, api, scope).await? {
            let call = Call::on_jar(Method::DELETE, &jar, "cookies").query(filter)?;
            total.removed += api.ask::<Removed>(call).await?.removed;
        }
        Ok(())
    })
    .await?;
    out.show(&total, |total| {
        format!("Removed {} from {}.\n", count(total.removed, "cookie"), scope.describe(config))
    })
}

pub(super) async fn end_session(config: &Config, out: Output, scope: JarChoice) -> CommandResult {
    let mut total = SessionEnded::default();
    with_api_for_logout(config, async |api| {
        for jar in chosen_jars(config, api, scope).await? {
            let ended: SessionEnded =
                api.ask(Call::on_jar(Method::POST, &jar, "end-session")).await?;
            total.removed += ended.removed;
            total.tokens += ended.tokens;
            total.persistent.extend(ended.persistent);
        }
        Ok(())
    })
    .await?;
    out.show(&total, |SessionEnded { removed, tokens, persistent }| {
        let mut text =
            format!("Removed {} from {}", count(*removed, "cookie"), scope.describe(config));
        if *tokens > 0 {
            text += &format!(", and dropped {}", count(*tokens, "token"));
        }
        if !persistent.is_empty() {
            text += &format!(
                ".\nA site may still be logged in, by {}{}. `jarkeeper clear` removes those too",
                count(persistent.len(), "persistent cookie"),
                safe(&names_of(persistent))
            );
        }
        text + ".\n"
    })
}

/// Returns the jar that `--jar` names, or with `--all-jars` every jar.
async fn chosen_jars(
    config: &Config,
    api: &mut Api,
    scope: JarChoice,
) -> CommandResult<Vec<JarName>> {
    scope.check(config)?;
    if scope.all_jars {
        let names = all_jars(api).await?.into_iter().map(|jar| jar.name.parse());
        return Ok(names.collect::<Result<_, _>>()?);
    }
    let jar = config.jar().unwrap_or_default();
    let list_inner_jars =
        Call::new(Method::GET, "jars").query([("inside", jar.as_str()), ("limit", "20")])?;
    // An error is ignored, since an older server does not know the parameter `inside`.
    if let Ok(page) = api.ask::<JarPage>(list_inner_jars).await
        && let Some(inner) = page.jars.first()
    {
        let inner = safe(&inner.name);
        note(format_args!("The jars inside {jar}, such as {inner}, are left as they are."));
    }
    Ok(vec![jar])
}

/// Reads every page of the jar's cookies that match the filter.
async fn all_cookies(
    api: &mut Api,
    jar: &JarName,
    arguments: &ListArguments,
) -> CommandResult<Vec<CookieView>> {
    let mut cookies = Vec::new();
    let mut after = None;
    loop {
        let call = Call::on_jar(Method::GET, jar, "cookies")
            .query(&arguments.filter)?
            .query([("values", arguments.show_values)])?
            .query([("after", after)])?;
        let page: CookiePage = api.ask(call).await?;
        cookies.extend(page.cookies);
        after = page.next;
        if after.is_none() {
            return Ok(cookies);
        }
    }
}

/// Reads every page of the list of jars.
async fn all_jars(api: &mut Api) -> CommandResult<Vec<JarView>> {
    let mut jars = Vec::new();
    let mut after = None;
    loop {
        let page: JarPage =
            api.ask(Call::new(Method::GET, "jars").query([("after", after)])?).await?;
        jars.extend(page.jars);
        after = page.next;
        if after.is_none() {
            return Ok(jars);
        }
    }
}

fn cookie_row(cookie: &CookieView) -> [String; 6] {
    let dot = if cookie.host_only { "" } else { "." };
    let expires = match &cookie.expires {
        Some(time) if !cookie.session => minute(time),
        _ => "session".into(),
    };
    let value = match &cookie.value {
        Some(value) => value.clone(),
        None => format!("({})", count(cookie.size, "byte")),
    };
    let domain = format!("{dot}{}", cookie.domain);
    [domain, cookie.path.clone(), cookie.name.clone(), expires, attributes(cookie), value]
}

fn attributes(cookie: &CookieView) -> String {
    let mut attributes = Vec::new();
    if cookie.secure {
        attributes.push("Secure".into());
    }
    if cookie.http_only {
        attributes.push("HttpOnly".into());
    }
    if cookie.same_site != "Default" {
        attributes.push(format!("SameSite={}", cookie.same_site));
    }
    if let Some(site) = &cookie.partition {
        attributes.push(format!("Partitioned({site})"));
    }
    if attributes.is_empty() { "-".into() } else { attributes.join(" ") }
}
