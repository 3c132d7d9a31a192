//! `login --browser`: a person logs in, and the browser's cookies are imported.
//!
//! The browser is asked over a pair of pipes, so there is no port that others could reach.

use std::io;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use url::Url;

use super::output::{Outcome, Output, note, safe};
use super::proxy::signals;
use super::transfer::{ImportOptions, import_bytes};
use crate::admin::Mode;
use crate::agent::Target;
use crate::config::Config;
use crate::system::{files, text};

const PROGRAMS: [&str; 8] = [
    "chromium",
    "chromium-browser",
    "google-chrome",
    "google-chrome-stable",
    "microsoft-edge",
    "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
    "/Applications/Chromium.app/Contents/MacOS/Chromium",
    "/Applications/Microsoft Edge.app/Contents/MacOS/Microsoft Edge",
];
/// Chromium wants the pipes as its files 3 and 4.
const WITH_PIPES: &str = r#"exec "$0" "$@" 3<&0 4>&1 </dev/null >/dev/null"#;
/// In the profile, for what the browser writes to stderr.
const LOG_FILE: &str = "stderr";
/// A browser that has been closed can no longer be asked.
const ASK_EVERY: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(60);
const CLOSING_TIME: Duration = Duration::from_secs(5);

struct Browser {
    process: Child,
    questions: ChildStdin,
    answers: BufReader<ChildStdout>,
    last_id: u64,
}

pub(super) async fn login(
    config: &Config,
    out: Output,
    url: &str,
    program: Option<PathBuf>,
) -> Outcome {
    if !cfg!(unix) {
        return Err(
            "--browser needs Linux or macOS. Use \"Copy as cURL\" and `jarkeeper import -`".into(),
        );
    }
    let url = Url::parse(url.trim()).ok().and_then(|url| Some((Target::at(&url)?.host, url)));
    let (host, url) =
        url.ok_or("the URL is not valid. Give a whole one, such as https://example.com/")?;
    let site = config.policy()?.rules.suffixes.site(true, &host);
    let program = program
        .or_else(find)
        .ok_or("no Chromium, Chrome or Edge was found. Name one with --browser-path")?;
    let stop = signals::until_stop(async || {})?;

    let profile = files::private_temp_dir()?;
    let mut browser = Browser::start(&program, profile.path(), &url)?;
    note(format_args!(
        "Log in to {}. Then close the window, or press Enter here.",
        safe(host.as_str())
    ));
    let cookies = tokio::select! {
        cookies = browser.last_cookies() => cookies.ok_or_else(|| why_it_ended(profile.path())),
        () = stop => Err("interrupted, and nothing was imported".into()),
    };
    browser.close().await;
    profile.close()?;
    let options = ImportOptions { mode: Mode::Merge, url: None, domain: Some(site.to_string()) };
    import_bytes(config, out, Path::new("the browser"), cookies?.to_string().into(), options).await
}

fn find() -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    PROGRAMS
        .iter()
        .flat_map(|name| std::env::split_paths(&path).map(move |folder| folder.join(name)))
        .find(|program| program.is_file())
}

fn why_it_ended(profile: &Path) -> String {
    let log = text::read(&profile.join(LOG_FILE)).unwrap_or_default();
    let is_cause = |line: &&str| line.contains(":FATAL:") || line.contains("DISPLAY");
    let line = log.lines().find(is_cause).or(log.lines().last());
    let cause =
        line.map_or("it gave no reason", |line| line.split_once("] ").map_or(line, |it| it.1));
    format!(
        "the browser ended before it opened a page ({}). Without a display, use \"Copy as cURL\" and `jarkeeper import -`",
        safe(cause)
    )
}

/// Ready once the person presses Enter, and never if stdin has ended.
async fn enter_key() {
    let (sender, pressed) = oneshot::channel();
    std::thread::spawn(move || {
        io::stdin().lines().next().and_then(Result::ok).map(|_| sender.send(()))
    });
    if pressed.await.is_err() {
        std::future::pending().await
    }
}

impl Browser {
    fn start(program: &Path, profile: &Path, url: &Url) -> io::Result<Self> {
        let mut folder = std::ffi::OsString::from("--user-data-dir=");
        folder.push(profile);
        let mut command = Command::new("sh");
        command.args(["-c", WITH_PIPES]).arg(program).arg(folder);
        command.args([
            "--remote-debugging-pipe",
            "--no-first-run",
            "--no-default-browser-check",
            "--password-store=basic",
            "--use-mock-keychain",
        ]);
        #[cfg(unix)]
        {
            // As root, it does not start otherwise.
            command.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
            command.process_group(0);
        }
        crate::system::secrets::variables().iter().fold(&mut command, Command::env_remove);
        let mut process = command
            .arg(url.as_str())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(std::fs::File::create(profile.join(LOG_FILE))?)
            .spawn()?;
        let (questions, answers) =
            process.stdin.take().zip(process.stdout.take()).ok_or(io::ErrorKind::BrokenPipe)?;
        Ok(Self { process, questions, answers: BufReader::new(answers), last_id: 0 })
    }

    /// Those that it has when the person is done. `None` if it never had a page.
    async fn last_cookies(&mut self) -> Option<Value> {
        let mut enter = std::pin::pin!(enter_key());
        let mut cookies = None;
        let mut is_done = false;
        while let Some(targets) = self.ask("Target.getTargets").await {
            let has_page = targets["targetInfos"]
                .as_array()
                .into_iter()
                .flatten()
                .any(|target| target["type"] == "page");
            if has_page || cookies.is_some() {
                // On its way out, it drops the session cookies.
                cookies = self.ask("Storage.getCookies").await.filter(|_| has_page).or(cookies);
                if is_done || !has_page {
                    break;
                }
            }
            tokio::select! {
                () = sleep(ASK_EVERY) => {}
                () = &mut enter, if !is_done => is_done = true,
            }
        }
        cookies
    }

    /// One call of the DevTools protocol. `None` if the browser has gone.
    async fn ask(&mut self, method: &str) -> Option<Value> {
        self.last_id += 1;
        let call = async {
            self.questions
                .write_all(
                    format!("{}\0", json!({"id": self.last_id, "method": method})).as_bytes(),
                )
                .await
                .ok()?;
            loop {
                let mut message = Vec::new();
                self.answers.read_until(0, &mut message).await.ok()?;
                let mut message: Value =
                    serde_json::from_slice(message.strip_suffix(b"\0")?).ok()?;
                if message["id"] == self.last_id {
                    return message.get_mut("result").map(Value::take);
                }
            }
        };
        timeout(PATIENCE, call).await.ok()?
    }

    /// Returns once none of its processes can write to the profile.
    async fn close(mut self) {
        #[cfg(unix)]
        let group =
            self.process.id().and_then(|id| rustix::process::Pid::from_raw(id.cast_signed()));
        let end = async {
            self.ask("Browser.close").await;
            self.process.wait().await
        };
        timeout(CLOSING_TIME, end).await.ok();
        #[cfg(unix)]
        if group.is_some_and(|group| {
            rustix::process::kill_process_group(group, rustix::process::Signal::KILL).is_ok()
        }) {
            sleep(ASK_EVERY).await;
        }
    }
}
