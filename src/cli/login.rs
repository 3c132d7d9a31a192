//! `login` and `recipes`.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use http::Method;
use serde_json::json;
use serde_json::value::RawValue;
use url::Url;

use super::browser::watch_login;
use super::connect::with_live_api;
use super::input::{about, read_input};
use super::output::{Outcome, Output, note, safe, status, table};
use super::transfer::{ImportOptions, import_bytes, show_import};
use crate::admin::{Call, LoginOrder, LoginReport, Mode};
use crate::agent::Target;
use crate::config::Config;
use crate::formats::write_recording;
use crate::rules::{RECIPES, recipe};
use crate::system::{files, text};

/// The most that is read for a password.
const MAX_SECRETS: u64 = 64 << 10;
/// How a saved file starts. One that does not is the user's own, and is never replaced.
const SAVED_BY_US: &str = "# Written by `jarkeeper login --save`, which would replace it.\n";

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
    /// Learn the login, with a browser if it needs JavaScript, and write settings that keep it
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    /// Learn from a login that you have recorded in your own browser
    #[arg(long, value_name = "FILE.har", requires = "user")]
    from: Option<PathBuf>,
    /// Show the bodies too. Known secrets in them are masked, but a page may hold others
    #[arg(long)]
    bodies: bool,
    /// Log in yourself, in a new profile of Chromium, Chrome or Edge, and bring the session into the jar
    #[arg(long, conflicts_with_all = ["user", "bodies"])]
    browser: bool,
}

pub(super) async fn login(config: &Config, out: Output, arguments: Arguments) -> Outcome {
    let Arguments { url, user, totp, save, from, bodies, browser } = arguments;
    if let Some(path) = &save {
        check_saving(path)?;
    }
    if browser {
        return log_in_in_person(config, out, &url, save.as_deref()).await;
    }
    let recording = from.as_deref().map(read_har).transpose()?;
    let wanted = [user.as_ref().map(|_| "Password"), totp.then_some("Key of the one-time codes")];
    let mut secrets = ask(&wanted.into_iter().flatten().collect::<Vec<_>>())?.into_iter();
    let order = LoginOrder {
        url: Some(url),
        rule: None,
        user,
        password: secrets.next(),
        totp: secrets.next(),
        bodies,
        learn: save.is_some() || recording.is_some(),
        recording,
    };
    finish(out, &send(config, &order).await?, save.as_deref())
}

async fn log_in_in_person(config: &Config, out: Output, url: &str, save: Option<&Path>) -> Outcome {
    let url = Url::parse(url.trim()).ok().and_then(|url| Some((Target::at(&url)?.host, url)));
    let (host, url) =
        url.ok_or("the URL is not valid. Give a whole one, such as https://example.com/")?;
    let site = config.policy()?.rules.suffixes.site(true, &host);
    let seen = watch_login(config.browser_path(), &url).await?;

    let options = ImportOptions { mode: Mode::Merge, url: None, domain: Some(site.to_string()) };
    let cookies = seen.cookies.to_string().into();
    let mut imported = import_bytes(config, Path::new("the browser"), cookies, options).await?;
    let order = LoginOrder {
        url: Some(url.into()),
        user: seen.user,
        password: seen.password,
        learn: save.is_some(),
        recording: Some(RawValue::from_string(write_recording(&seen.recording))?),
        ..LoginOrder::default()
    };
    let report = send(config, &order).await;
    if save.is_some() {
        return finish(out, &report?, save);
    }
    match report {
        Ok(LoginReport { has_tokens: true, settings: Some(settings), .. }) => {
            note(
                "The session has tokens too. The jar has them, and these settings put them into requests:\n",
            );
            note(settings);
            imported.hint = None;
        }
        Ok(LoginReport { error: Some(error), .. }) => {
            note(format_args!("No tokens were taken: {}.", safe(&error)))
        }
        Ok(LoginReport { outcome, settings: None, .. }) if outcome == "logged-in" => {
            imported.hint = None
        }
        Ok(_) => {}
        Err(error) => note(format_args!("No tokens were taken: {}.", safe(&error.to_string()))),
    }
    show_import(config, out, &imported)
}

async fn send(config: &Config, order: &LoginOrder) -> Outcome<LoginReport> {
    let call =
        Call::on_jar(Method::POST, &config.jar().unwrap_or_default(), "login").json(order)?;
    with_live_api(config, async |api| api.ask(call).await).await
}

/// Saves the report's settings, and shows the report.
fn finish(out: Output, report: &LoginReport, save: Option<&Path>) -> Outcome {
    let mut advice = String::new();
    if let Some(reason) = &report.needs_browser {
        advice += &format!(
            "No steps were learnt, since {}. So each login takes a browser.\n",
            safe(reason)
        );
    }
    match (&report.settings, save) {
        (Some(settings), Some(path)) => {
            let name = text::shell_word(&path.to_string_lossy());
            let usage =
                format!("SITE_PASSWORD=… jarkeeper run --config {} -- COMMAND", safe(&name));
            let file = format!("{SAVED_BY_US}# Use it as: {usage}\n\n{settings}");
            files::publish(path, file.as_bytes()).map_err(|error| about(path, error))?;
            advice += &format!("\nSaved the settings. To keep a program logged in:\n\n  {usage}\n");
        }
        (Some(settings), None) => {
            advice += "\nTo stay logged in, put this in the file that you give as --config:\n\n";
            advice += settings;
        }
        (None, _) => {}
    }
    out.show(report, |report| describe(report) + &advice)?;
    status(report.error.is_none())
}

/// Fails before the password is sent, if the settings could not be saved at `path`.
fn check_saving(path: &Path) -> Outcome<()> {
    match text::read(path) {
        Ok(old) if old.trim().is_empty() || old.starts_with(SAVED_BY_US) => Ok(()),
        Ok(_) => Err(about(path, "it has other settings, which would be lost. Name a new file")),
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(about(path, error)),
        Err(_) if std::path::absolute(path)?.parent().is_some_and(Path::is_dir) => Ok(()),
        Err(_) => Err(about(path, "its folder does not exist")),
    }
}

fn read_har(path: &Path) -> Outcome<Box<RawValue>> {
    let har = text::decode(&read_input(path)?).map_err(|error| about(path, error))?;
    RawValue::from_string(har)
        .map_err(|error| about(path, format!("it is not a HAR file. See line {}", error.line())))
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
