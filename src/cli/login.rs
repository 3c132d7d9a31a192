//! `login` and `recipes`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use http::Method;
use serde_json::json;

use super::connect::with_live_api;
use super::output::{Outcome, Output, safe, status, table};
use crate::admin::{Call, LoginOrder, LoginReport};
use crate::config::Config;
use crate::rules::{RECIPES, recipe};
use crate::store::JarName;

/// The most that is read for a password.
const MAX_SECRETS: u64 = 64 << 10;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A page that needs the login
    url: String,
    /// Log in with no rule, as this user, or '' for none. The password is asked for, or read from stdin
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// With --user, also ask for the key of the one-time codes
    #[arg(long, requires = "user")]
    totp: bool,
    /// Show the bodies too. Known secrets in them are masked, but a page may hold others
    #[arg(long)]
    bodies: bool,
    /// Log in yourself, in a new profile of Chromium, Chrome or Edge, and import the site's cookies
    #[arg(long, conflicts_with_all = ["user", "bodies"])]
    browser: bool,
    /// The browser's program, if it is not found
    #[arg(long, value_name = "FILE", requires = "browser")]
    browser_path: Option<PathBuf>,
}

pub(super) async fn login(config: &Config, out: Output, arguments: Arguments) -> Outcome {
    let Arguments { url, user, totp, bodies, browser, browser_path } = arguments;
    if browser {
        return super::browser::login(config, out, &url, browser_path).await;
    }
    let jar = config.jar().unwrap_or_default();
    let wanted = [user.as_ref().map(|_| "Password"), totp.then_some("Key of the one-time codes")];
    let mut secrets = ask(&wanted.into_iter().flatten().collect::<Vec<_>>())?.into_iter();
    let order = LoginOrder {
        url: Some(url),
        rule: None,
        user,
        password: secrets.next(),
        totp: secrets.next(),
        bodies,
    };
    let call = Call::on_jar(Method::POST, &jar, "login").json(&order)?;
    let report: LoginReport = with_live_api(config, async |api| api.ask(call).await).await?;
    out.show(&report, |report| {
        let kept = (order.password.is_some() && report.error.is_none())
            .then(|| rule_to_keep(&report.rule, &order, &jar));
        describe(report) + &kept.unwrap_or_default()
    })?;
    status(report.error.is_none())
}

pub(super) fn recipes(out: Output, name: Option<&str>) -> Outcome {
    let Some(name) = name else {
        let list: Vec<_> = RECIPES
            .iter()
            .map(|(name, text)| json!({"name": name, "about": summary(text)}))
            .collect();
        return out.show(&json!({"recipes": list}), |_| {
            table("", RECIPES.iter().map(|(name, text)| [*name, summary(text)].map(String::from)))
        });
    };
    let text = recipe(name).ok_or("there is no such recipe. `jarkeeper recipes` lists them")?;
    out.show(&json!({"name": name, "toml": text}), |_| text.into())
}

fn summary(recipe: &str) -> &str {
    recipe.lines().next().unwrap_or_default().trim_start_matches(['#', ' '])
}

/// From the terminal with no echo, or else a line for each from stdin.
fn ask(prompts: &[&str]) -> Outcome<Vec<String>> {
    let answers: Vec<_> = if prompts.is_empty() || io::stdin().is_terminal() {
        prompts
            .iter()
            .map(|prompt| rpassword::prompt_password(format!("{prompt}: ")))
            .collect::<Result<_, _>>()?
    } else {
        let bytes = crate::system::text::read_limited(io::stdin(), MAX_SECRETS)?;
        crate::system::text::decode(&bytes)?.lines().take(prompts.len()).map(String::from).collect()
    };
    match prompts.get(answers.iter().take_while(|answer| !answer.is_empty()).count()) {
        Some(missing) => Err(format!("the {} is empty", missing.to_lowercase()).into()),
        None => Ok(answers),
    }
}

fn describe(report: &LoginReport) -> String {
    let mut text = format!("The rule for {}:\n", safe(&report.rule));
    for step in &report.steps {
        let indent = match step.kind.as_str() {
            "request" => "",
            "body" => "  | ",
            _ => "  ",
        };
        step.text.lines().for_each(|line| text += &format!("{indent}{}\n", safe(line)));
    }
    text + &match (&report.error, report.outcome.as_str()) {
        (Some(error), _) => format!("The login failed: {}.\n", safe(error)),
        (None, "logged-in") => "Logged in.\n".into(),
        (None, _) => "No step failed, but nothing confirms the login. That takes a `page` or a `check` that needs the login, or a `success`.\n".into(),
    }
}

fn rule_to_keep(host: &str, order: &LoginOrder, jar: &JarName) -> String {
    let line = |key: &str, value: Option<&str>| {
        let quoted = |value: &str| super::output::inert(&json!(value).to_string());
        value.map(|value| format!("{key} = {}\n", quoted(value))).unwrap_or_default()
    };
    let user =
        order.user.as_ref().filter(|user| !user.is_empty()).map(|user| user.replace("${", "$${"));
    [
        "\nTo stay logged in, put this in the file that you give as --config:\n\n[[site]]\n".into(),
        line("host", Some(host)),
        line("jars", Some(jar.as_str()).filter(|_| *jar != JarName::default())),
        "[site.login]\n".into(),
        line("page", order.url.as_deref().map(str::trim)),
        line("user", user.as_deref()),
        line("password", Some("${SITE_PASSWORD}")),
        line("totp", order.totp.as_ref().map(|_| "${SITE_TOTP}")),
        line("on_failure", Some("error")),
    ]
    .concat()
}
