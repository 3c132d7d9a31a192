//! A Chromium of our own in a throwaway profile, and the DevTools protocol by which we talk to it.
//!
//! The protocol goes over a pair of pipes. The DevTools crates all use a TCP port, on which any user
//! of the machine could read the password.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::sync::{mpsc, oneshot};

use super::{files, process, secrets, text};

/// The browsers to look for, in order of preference.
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
const FLAGS: [&str; 5] = [
    "--remote-debugging-pipe",
    "--no-first-run",
    "--no-default-browser-check",
    "--password-store=basic",
    "--use-mock-keychain",
];
/// The shell script that runs the browser. Chromium wants the pipes as its files 3 and 4, and ends
/// when they close. The shell then removes the profile, even if jarkeeper was killed.
const LAUNCHER: &str = r#"profile=$1; shift
"$0" --user-data-dir="$profile" "$@" 3<&0 4>&1 </dev/null >/dev/null
exec </dev/null >/dev/null; sleep 1; rm -rf "$profile""#;
/// The file in the profile that takes what the browser writes to stderr.
const LOG_FILE: &str = "stderr";
/// How often the profile's removal is tried. A process that has been killed may still finish a
/// write.
const REMOVAL_TRIES: u32 = 20;
const PAUSE_BETWEEN_TRIES: Duration = Duration::from_millis(10);

/// A running browser. Dropping it ends all its processes and removes its profile.
pub(crate) struct Browser {
    process: Child,
    profile: TempDir,
    outgoing: mpsc::UnboundedSender<String>,
    calls: Arc<Mutex<PendingCalls>>,
}

/// Something that has happened in the browser.
pub(crate) struct BrowserEvent {
    pub method: String,
    /// The session of the page that the event is about, or `None` if the event is about the whole
    /// browser.
    pub session: Option<String>,
    pub params: Value,
}

pub(crate) type BrowserEvents = mpsc::UnboundedReceiver<BrowserEvent>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum BrowserError {
    #[error("no Chromium, Chrome or Edge was found. Install one, or name it with --browser-path")]
    NotFound,
    #[error("cannot start the browser: {0}")]
    CannotStart(#[from] io::Error),
    /// The browser has exited. The text is the cause that it gave.
    #[error("the browser has ended ({0})")]
    Ended(String),
    /// The browser sent an error for the call with this method. That is usual while a page is being
    /// replaced.
    #[error("the browser refused the call {0}")]
    Refused(&'static str),
}

/// The calls that await their results.
#[derive(Default)]
struct PendingCalls {
    last_id: u64,
    waiting: HashMap<u64, oneshot::Sender<Value>>,
    has_ended: bool,
}

impl Browser {
    /// Returns the program that the settings name, or else the first browser that is installed.
    pub(crate) fn find(named: Option<&Path>) -> Result<PathBuf, BrowserError> {
        if let Some(program) = named {
            return Ok(program.into());
        }
        let path = std::env::var_os("PATH").unwrap_or_default();
        for name in PROGRAMS {
            for folder in std::env::split_paths(&path) {
                // A name that is an absolute path replaces the folder.
                let program = folder.join(name);
                if cfg!(unix) && program.is_file() {
                    return Ok(program);
                }
            }
        }
        Err(BrowserError::NotFound)
    }

    /// Starts `program` with a new profile. This spawns tasks, and so must be called on a runtime.
    pub(crate) fn start(
        program: &Path,
        flags: &[String],
    ) -> Result<(Self, BrowserEvents), BrowserError> {
        let profile = files::private_temp_dir()?;
        let mut command = Command::new("sh");
        command.args(["-c", LAUNCHER]).arg(program).arg(profile.path()).args(FLAGS).args(flags);
        #[cfg(unix)]
        {
            // Chromium refuses to start as root with its sandbox on.
            if rustix::process::geteuid().is_root() {
                command.arg("--no-sandbox");
            }
            command.process_group(0);
        }
        for name in secrets::variables() {
            command.env_remove(name);
        }
        // A browser that is killed would leave its sockets and its crash reports in these.
        for name in ["TMPDIR", "XDG_CONFIG_HOME", "XDG_CACHE_HOME"] {
            command.env(name, profile.path());
        }
        let log = std::fs::File::create(profile.path().join(LOG_FILE))?;
        let mut process =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log).spawn()?;
        let (Some(input), Some(output)) = (process.stdin.take(), process.stdout.take()) else {
            return Err(io::Error::from(io::ErrorKind::BrokenPipe).into());
        };

        let calls = Arc::<Mutex<PendingCalls>>::default();
        let (outgoing, to_write) = mpsc::unbounded_channel();
        let (event_sender, events) = mpsc::unbounded_channel();
        tokio::spawn(write_messages(input, to_write));
        tokio::spawn(read_messages(output, calls.clone(), event_sender));
        Ok((Self { process, profile, outgoing, calls }, events))
    }

    /// Makes a call about the whole browser, and returns its result.
    pub(crate) async fn call(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<Value, BrowserError> {
        self.send(method, json!({"method": method, "params": params})).await
    }

    /// Makes a call about the page or the frame that `session` is attached to.
    pub(crate) async fn call_in(
        &self,
        session: &str,
        method: &'static str,
        params: Value,
    ) -> Result<Value, BrowserError> {
        self.send(method, json!({"method": method, "params": params, "sessionId": session})).await
    }

    /// Returns the ids of the open pages, and of the frames that have a process of their own.
    pub(crate) async fn targets(&self) -> Result<Vec<String>, BrowserError> {
        let filter = json!([{"type": "page"}, {"type": "iframe"}]);
        let found = self.call("Target.getTargets", json!({"filter": filter})).await?;
        let targets = found["targetInfos"].as_array().into_iter().flatten();
        Ok(targets.filter_map(|target| target["targetId"].as_str().map(String::from)).collect())
    }

    /// Returns a session for calls about `target`.
    pub(crate) async fn attach(&self, target: &str) -> Result<String, BrowserError> {
        let params = json!({"targetId": target, "flatten": true});
        let attached = self.call("Target.attachToTarget", params).await?;
        let session = attached["sessionId"].as_str().unwrap_or_default().to_owned();
        self.call_in(&session, "Page.enable", json!({})).await?;
        Ok(session)
    }

    async fn send(&self, method: &'static str, mut message: Value) -> Result<Value, BrowserError> {
        let (sender, response) = oneshot::channel();
        message["id"] = self.calls.lock().add(sender).into();
        // A zero byte ends each message. If the browser has gone, the wait below reports that.
        self.outgoing.send(format!("{message}\0")).ok();
        let Ok(mut response) = response.await else { return Err(self.why_ended()) };
        response.get_mut("result").map(Value::take).ok_or(BrowserError::Refused(method))
    }

    /// Returns the error for a browser that has ended, with the most telling line of its log.
    fn why_ended(&self) -> BrowserError {
        let log = text::read(&self.profile.path().join(LOG_FILE)).unwrap_or_default();
        let fatal = log.lines().find(|line| line.contains(":FATAL:") || line.contains("DISPLAY"));
        let line = fatal.or(log.lines().last()).unwrap_or("it gave no reason");
        // Chromium starts each line with its process and its source file, in brackets.
        let cause = line.split_once("] ").map_or(line, |(_, cause)| cause);
        BrowserError::Ended(text::Printable(cause.as_bytes()).to_string())
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        process::kill_group(&self.process);
        for _ in 0..REMOVAL_TRIES {
            std::thread::sleep(PAUSE_BETWEEN_TRIES);
            let removal = std::fs::remove_dir_all(self.profile.path());
            if removal.is_ok() || !self.profile.path().exists() {
                return;
            }
        }
        tracing::warn!("cannot remove the browser's profile {}", self.profile.path().display());
    }
}

impl PendingCalls {
    /// Registers a call and returns its id. Once the browser has ended, `sender` is dropped, which
    /// fails the call.
    fn add(&mut self, sender: oneshot::Sender<Value>) -> u64 {
        self.last_id += 1;
        if !self.has_ended {
            self.waiting.insert(self.last_id, sender);
        }
        self.last_id
    }
}

/// Writes each message to the browser. This is a task of its own, so that a call that is cancelled
/// leaves no half of a message.
async fn write_messages(mut input: ChildStdin, mut messages: mpsc::UnboundedReceiver<String>) {
    while let Some(message) = messages.recv().await {
        if input.write_all(message.as_bytes()).await.is_err() {
            return;
        }
    }
}

/// Hands each response to its caller and each event to `events`, until the browser ends.
async fn read_messages(
    output: ChildStdout,
    calls: Arc<Mutex<PendingCalls>>,
    events: mpsc::UnboundedSender<BrowserEvent>,
) {
    let mut messages = BufReader::new(output).split(0);
    while let Ok(Some(bytes)) = messages.next_segment().await {
        let Ok(mut message @ Value::Object(_)) = serde_json::from_slice(&bytes) else { continue };
        // The response to a call has the id of that call. An event has a method and no id.
        if let Some(id) = message["id"].as_u64() {
            if let Some(caller) = calls.lock().waiting.remove(&id) {
                caller.send(message).ok();
            }
        } else if let Some(method) = message["method"].as_str() {
            let method = method.to_owned();
            let session = message["sessionId"].as_str().map(String::from);
            events.send(BrowserEvent { method, session, params: message["params"].take() }).ok();
        }
    }
    // Dropping the senders fails every call that still waits.
    let mut calls = calls.lock();
    calls.has_ended = true;
    calls.waiting.clear();
}
