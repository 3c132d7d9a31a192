//! `jars`, `list`, `set`, `clear` and `end-session`.

use http::Method;
use serde_json::json;

use super::connect::{with_api, with_api_for_logout};
use super::explain::verdicts;
use super::output::{Outcome, Output, count, minute, note, safe, status, table};
use crate::admin::{
    Api, Call, CookiePage, CookieView, Filter, JarPage, JarView, Removed, SessionEnded,
    VerdictList, names_of,
};
use crate::config::Config;
use crate::store::JarName;

pub(super) async fn jars(config: &Config, out: Output) -> Outcome {
    out.show(&with_api(config, all_jars).await?, |jars| {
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

pub(super) async fn list(config: &Config, out: Output, filter: &Filter, values: bool) -> Outcome {
    let jar = config.jar().unwrap_or_default();
    let mut cookies = with_api(config, async |api| {
        let mut cookies = Vec::new();
        let mut after = None;
        loop {
            let call = Call::on_jar(Method::GET, &jar, "cookies").query(filter)?;
            let call = call.query([("values", values)])?.query([("after", after)])?;
            let page: CookiePage = api.ask(call).await?;
            cookies.extend(page.cookies);
            after = page.next;
            if after.is_none() {
                return Ok(cookies);
            }
        }
    })
    .await?;
    cookies.sort_by(|a, b| a.domain.rsplit('.').cmp(b.domain.rsplit('.')));
    out.show(&cookies, |cookies| {
        if cookies.is_empty() {
            note(format_args!(
                "No cookies to show in the jar {jar}. `jarkeeper jars` lists the jars."
            ));
            return String::new();
        }
        let head = ["DOMAIN", "PATH", "NAME", "EXPIRES", "ATTRIBUTES", "VALUE"].map(String::from);
        table("", [head].into_iter().chain(cookies.iter().map(row)))
    })
}

pub(super) async fn set(config: &Config, out: Output, url: &str, line: &str) -> Outcome {
    let call = Call::on_jar(Method::POST, &config.jar().unwrap_or_default(), "cookies");
    let call = call.json(json!({"url": url, "line": line}))?;
    let answer: VerdictList = with_api(config, async |api| api.ask(call).await).await?;
    out.show(&answer, |answer| verdicts("", &answer.verdicts))?;
    for remark in &answer.remarks {
        note(safe(remark));
    }
    status(answer.verdicts.iter().all(|verdict| verdict.outcome != "refused"))
}

pub(super) async fn clear(
    config: &Config,
    out: Output,
    everywhere: bool,
    filter: &Filter,
) -> Outcome {
    let mut total = Removed { removed: 0 };
    with_api_for_logout(config, async |api| {
        for jar in chosen_jars(config, api, everywhere).await? {
            let call = Call::on_jar(Method::DELETE, &jar, "cookies").query(filter)?;
            total.removed += api.ask::<Removed>(call).await?.removed;
        }
        Ok(())
    })
    .await?;
    out.show(&total, |total| {
        format!("Removed {} from {}.\n", count(total.removed, "cookie"), place(config, everywhere))
    })
}

pub(super) async fn end_session(config: &Config, out: Output, everywhere: bool) -> Outcome {
    let mut total = SessionEnded::default();
    with_api_for_logout(config, async |api| {
        for jar in chosen_jars(config, api, everywhere).await? {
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
            format!("Removed {} from {}", count(*removed, "cookie"), place(config, everywhere));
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

/// The jar that `--jar` names, or with `--all-jars` every jar.
async fn chosen_jars(config: &Config, api: &mut Api, everywhere: bool) -> Outcome<Vec<JarName>> {
    if everywhere {
        if config.jar().is_some() {
            return Err("give --jar or --all-jars, not both".into());
        }
        let names = all_jars(api).await?.into_iter().map(|jar| jar.name.parse());
        return Ok(names.collect::<Result<_, _>>()?);
    }
    let jar = config.jar().unwrap_or_default();
    let inside =
        Call::new(Method::GET, "jars").query([("inside", jar.as_str()), ("limit", "20")])?;
    // An older server does not know the question.
    if let Ok(page) = api.ask::<JarPage>(inside).await
        && let Some(inner) = page.jars.first()
    {
        let inner = safe(&inner.name);
        note(format_args!("The jars inside {jar}, such as {inner}, are left as they are."));
    }
    Ok(vec![jar])
}

fn place(config: &Config, everywhere: bool) -> String {
    if everywhere {
        "all jars".into()
    } else {
        format!("the jar {}", config.jar().unwrap_or_default())
    }
}

async fn all_jars(api: &mut Api) -> Outcome<Vec<JarView>> {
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

fn row(cookie: &CookieView) -> [String; 6] {
    let attributes = [
        cookie.secure.then(|| "Secure".into()),
        cookie.http_only.then(|| "HttpOnly".into()),
        (cookie.same_site != "Default").then(|| format!("SameSite={}", cookie.same_site)),
        cookie.partition.as_ref().map(|site| format!("Partitioned({site})")),
    ];
    let attributes = attributes.into_iter().flatten().collect::<Vec<_>>().join(" ");
    [
        format!("{}{}", if cookie.host_only { "" } else { "." }, cookie.domain),
        cookie.path.clone(),
        cookie.name.clone(),
        cookie.expires.as_deref().filter(|_| !cookie.session).map_or("session".into(), minute),
        if attributes.is_empty() { "-".into() } else { attributes },
        cookie.value.clone().unwrap_or_else(|| format!("({})", count(cookie.size, "byte"))),
    ]
}
