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
use super::output::{CommandResult, Output, note, safe, status, table};
use super::transfer::{ImportOptions, import_bytes, show_import};
use crate::admin::{Call, LoginReport, LoginRequest, Mode};
use crate::agent::Target;
use crate::config::Config;
use crate::formats::write_recording;
use crate::rules::{RECIPES, recipe};
use crate::system::{files, text};

/// The most bytes that are read from stdin for the password and the key of the one-time codes.
const MAX_SECRETS: u64 = 64 << 10;
/// The first line of a file that `--save` wrote. A file without it is the user's own, and is never replaced.
const SAVED_BY_US: &str = "# Written by `jarkeeper login --save`, which would replace it.\n";

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The URL of a page that needs the login
    url: String,
    /// Log in as this user without a site rule; give '' if the site has no user names. The password is
    /// asked for, or read from stdin
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// With --user, also ask for the secret key of the one-time codes (TOTP)
    #[arg(long, requires = "user")]
    totp: bool,
    /// Learn the login, with a browser if it needs JavaScript, and save it to this file for --config
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    /// Learn the login from a HAR file that you have recorded in your own browser
    #[arg(long, value_name = "FILE.har", requires = "user")]
    from: Option<PathBuf>,
    /// Print each step's body too. Known secrets are masked, but a page may hold others
    #[arg(long)]
    bodies: bool,
    /// Log in yourself, in a new profile of Chromium, Chrome or Edge, and bring the session into the jar
    #[arg(long, conflicts_with_all = ["user", "bodies"])]
    browser: bool,
}

pub(super) async fn login(config: &Config, out: Output, arguments: Arguments) -> CommandResult {
    let Arguments { url, user, totp, save, from, bodies, browser } = arguments;
    if let Some(path) = &save {
        check_saving(path)?;
    }
    if browser {
        return log_in_in_person(config, out, &url, save.as_deref()).await;
    }
    let recording = from.as_deref().map(read_har).transpose()?;
    let mut prompts = Vec::new();
    if user.is_some() {
        prompts.push("Password");
    }
    if totp {
        prompts.push("Key of the one-time codes");
    }
    let mut secrets = read_secrets(&prompts)?.into_iter();
    let order = LoginRequest {
        url: Some(url),
        rule: None,
        user,
        password: secrets.next(),
        totp: secrets.next(),
        bodies,
        learn: save.is_some() || recording.is_some(),
        recording,
    };
    let report = send(config, &order).await?;
    save_and_show(out, &report, save.as_deref())
}

/// Lets a person log in with a browser, and brings the session's cookies and tokens into the jar.
async fn log_in_in_person(
    config: &Config,
    out: Output,
    url: &str,
    save: Option<&Path>,
) -> CommandResult {
    const INVALID_URL: &str =
        "the URL is not valid. Give a whole one, such as https://example.com/";
    let url = Url::parse(url.trim()).map_err(|_| INVALID_URL)?;
    let host = Target::at(&url).ok_or(INVALID_URL)?.host;
    let site = config.policy()?.rules.suffixes.site(true, &host);
    let observed = watch_login(config.browser_path(), &url).await?;

    let options = ImportOptions { mode: Mode::Merge, url: None, domain: Some(site.to_string()) };
    let cookies = observed.cookies.to_string().into();
    let mut imported = import_bytes(config, Path::new("the browser"), cookies, options).await?;
    let order = LoginRequest {
        url: Some(url.into()),
        user: observed.user,
        password: observed.password,
        learn: save.is_some(),
        recording: Some(RawValue::from_string(write_recording(&observed.recording))?),
        ..LoginRequest::default()
    };
    let report = send(config, &order).await;
    if save.is_some() {
        return save_and_show(out, &report?, save);
    }
    // The cookies are in the jar whatever became of the tokens. The import's hint is dropped where
    // the login's report shows that the session is complete.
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

async fn send(config: &Config, order: &LoginRequest) -> CommandResult<LoginReport> {
    let call =
        Call::on_jar(Method::POST, &config.jar().unwrap_or_default(), "login").json(order)?;
    with_live_api(config, async |api| api.ask(call).await).await
}

/// Saves the report's settings, and shows the report.
fn save_and_show(out: Output, report: &LoginReport, save: Option<&Path>) -> CommandResult {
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

/// Fails if the settings could not be saved at `path`. This runs before the password is sent.
fn check_saving(path: &Path) -> CommandResult<()> {
    match text::read(path) {
        Ok(old) if old.trim().is_empty() || old.starts_with(SAVED_BY_US) => Ok(()),
        Ok(_) => Err(about(path, "it has other settings, which would be lost. Name a new file")),
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let has_folder = std::path::absolute(path)?.parent().is_some_and(Path::is_dir);
            if has_folder { Ok(()) } else { Err(about(path, "its folder does not exist")) }
        }
        Err(error) => Err(about(path, error)),
    }
}

fn read_har(path: &Path) -> CommandResult<Box<RawValue>> {
    let har = text::decode(&read_input(path)?).map_err(|error| about(path, error))?;
    RawValue::from_string(har)
        .map_err(|error| about(path, format!("it is not a HAR file. See line {}", error.line())))
}

pub(super) fn recipes(out: Output, name: Option<&str>) -> CommandResult {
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

/// Returns the comment on a recipe's first line.
fn summary(recipe: &str) -> &str {
    recipe.lines().next().unwrap_or_default().trim_start_matches(['#', ' '])
}

/// Reads one secret for each prompt: from the terminal with no echo, or else from a line of stdin.
/// Fails if a secret is missing or empty.
fn read_secrets(prompts: &[&str]) -> CommandResult<Vec<String>> {
    if prompts.is_empty() {
        return Ok(Vec::new());
    }
    let mut secrets = Vec::new();
    if io::stdin().is_terminal() {
        for prompt in prompts {
            secrets.push(rpassword::prompt_password(format!("{prompt}: "))?);
        }
    } else {
        let input = text::decode(&text::read_limited(io::stdin(), MAX_SECRETS)?)?;
        secrets.extend(input.lines().take(prompts.len()).map(String::from));
    }
    for (index, prompt) in prompts.iter().enumerate() {
        if secrets.get(index).is_none_or(String::is_empty) {
            return Err(format!("the {} is empty", prompt.to_lowercase()).into());
        }
    }
    Ok(secrets)
}

fn describe(report: &LoginReport) -> String {
    let mut text = format!("The rule for {}:\n", safe(&report.rule));
    for step in &report.steps {
        let indent = match step.kind.as_str() {
            "request" => "",
            "body" => "  | ",
            _ => "  ",
        };
        for line in step.text.lines() {
            text += &format!("{indent}{}\n", safe(line));
        }
    }
    let conclusion = match (&report.error, report.outcome.as_str()) {
        (Some(error), _) => format!("The login failed: {}.\n", safe(error)),
        (None, "logged-in") => "Logged in.\n".into(),
        (None, _) => "No step failed, but nothing confirms the login. Add a `check` that needs the login, or give a step a `success`. With no `app`, a `page` that needs the login will do too.\n".into(),
    };
    text + &conclusion
}
