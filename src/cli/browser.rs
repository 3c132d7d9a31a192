//! `login --browser`: a person logs in, in a window of ours, while we record.
//!
//! The browser goes to the network by itself, so that all works as it does in the person's own.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use url::Url;

use super::output::{Outcome, note, safe};
use super::proxy::signals;
use crate::formats::{
    MAX_RECORDED_REQUESTS, Named, Recorded, RecordedRequest, RecordedResponse, header_text,
};
use crate::system::browser::{Browser, BrowserError, BrowserEvent, BrowserEvents};

const TYPING_SCRIPT: &str = include_str!("typing.js");
/// The name of our scripts' world in each frame, and of the function by which they report.
const OUR_NAME: &str = "jarkeeper";
/// A browser that has been closed can no longer be asked, so it is asked all the time.
const ASK_EVERY: Duration = Duration::from_millis(200);
/// A browser that takes longer over a call is taken for dead.
const CALL_TIME: Duration = Duration::from_mins(1);
/// A login's responses are small. A larger one is recorded without its body.
const MAX_BODY: usize = 1 << 20;
const MAX_RECORDED_BYTES: usize = 24 << 20;

/// What a person has done in the browser.
#[derive(Default)]
pub(super) struct Witnessed {
    /// The browser's cookies at the end, as JSON that can be imported.
    pub cookies: Value,
    pub recording: Vec<Recorded>,
    pub user: Option<String>,
    pub password: Option<String>,
}

/// What `typing.js` reports of a field.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Typed {
    value: String,
    is_password: bool,
    is_beside_password: bool,
}

#[derive(Default)]
struct Notes {
    /// By the order in which the responses came.
    recording: BTreeMap<usize, Recorded>,
    recorded_bytes: usize,
    user: Option<String>,
    password: Option<String>,
}

/// Opens `url`, and returns once the person is done.
pub(super) async fn watch_login(program: Option<&Path>, url: &Url) -> Outcome<Witnessed> {
    if !cfg!(unix) {
        return Err(
            "--browser needs Linux or macOS. Use \"Copy as cURL\" and `jarkeeper import -`".into(),
        );
    }
    let stop = signals::until_stop(async || {})?;
    let (browser, events) = Browser::start(&Browser::find(program)?, &["about:blank".into()])?;
    let host = url.host_str().unwrap_or_default();
    note(format_args!("Log in to {}. Then close the window, or press Enter here.", safe(host)));

    let notes = Mutex::new(Notes::default());
    let cookies = tokio::select! {
        cookies = last_cookies(&browser, url) => cookies.map_err(|error| {
            format!("{error}. Without a display, use \"Copy as cURL\" and `jarkeeper import -`")
        })?,
        never = take_notes(&browser, events, &notes) => never,
        () = stop => return Err("interrupted, and nothing was imported".into()),
    };
    let Notes { recording, user, password, .. } = notes.into_inner();
    // With no password found, what looks like a name could be the password.
    let user = if password.is_some() { user } else { None };
    Ok(Witnessed { cookies, recording: recording.into_values().collect(), user, password })
}

/// The cookies that the browser has when the person is done. It fails if the browser never had a page.
async fn last_cookies(browser: &Browser, url: &Url) -> Result<Value, BrowserError> {
    let kinds = ["Document", "XHR", "Fetch", "Script"];
    let patterns = kinds.map(|kind| json!({"resourceType": kind, "requestStage": "Response"}));
    in_time(browser.call("Fetch.enable", json!({"patterns": patterns}))).await?;

    let mut enter = std::pin::pin!(enter_key());
    let mut watched = BTreeSet::new();
    let mut cookies = None;
    let mut is_done = false;
    loop {
        let look = async {
            let targets = browser.targets().await?;
            for target in &targets {
                let first_url = watched.is_empty().then_some(url);
                if watched.insert(target.clone()) {
                    // A page may have been closed meanwhile.
                    watch_typing(browser, target, first_url).await.ok();
                }
            }
            // On its way out, the browser drops the session cookies.
            if targets.is_empty() {
                return Ok(None);
            }
            browser.call("Storage.getCookies", json!({})).await.map(Some)
        };
        match (in_time(look).await, cookies) {
            (Ok(Some(latest)), _) if is_done => return Ok(latest),
            (Ok(Some(latest)), _) => cookies = Some(latest),
            (Ok(None) | Err(_), Some(last)) => return Ok(last),
            (Ok(None), None) => cookies = None,
            (Err(error), None) => return Err(error),
        }
        tokio::select! {
            () = sleep(ASK_EVERY) => {}
            () = &mut enter, if !is_done => is_done = true,
        }
    }
}

/// Has a page report what is typed in it, and then sends it to `url`, if there is one.
async fn watch_typing(
    browser: &Browser,
    target: &str,
    url: Option<&Url>,
) -> Result<(), BrowserError> {
    let session = browser.attach(target).await?;
    browser.call_in(&session, "Runtime.enable", json!({})).await?;
    let binding = json!({"name": OUR_NAME, "executionContextName": OUR_NAME});
    browser.call_in(&session, "Runtime.addBinding", binding).await?;
    let script = json!({"source": TYPING_SCRIPT, "worldName": OUR_NAME, "runImmediately": true});
    browser.call_in(&session, "Page.addScriptToEvaluateOnNewDocument", script).await?;
    if let Some(url) = url {
        browser.call_in(&session, "Page.navigate", json!({"url": url.as_str()})).await?;
    }
    Ok(())
}

/// Records the responses and what is typed. It never returns.
async fn take_notes(browser: &Browser, mut events: BrowserEvents, notes: &Mutex<Notes>) -> Value {
    let mut running = FuturesUnordered::new();
    let mut count = 0;
    loop {
        tokio::select! {
            Some(BrowserEvent { method, params, .. }) = events.recv() => match &*method {
                "Runtime.bindingCalled" => notes.lock().note_typed(&params["payload"]),
                "Fetch.requestPaused" => {
                    count += 1;
                    running.push(record(browser, params, count, notes));
                }
                _ => {}
            },
            Some(()) = running.next() => {}
            else => std::future::pending().await,
        }
    }
}

/// Records a response that the browser holds back for us, and lets it go on.
async fn record(browser: &Browser, paused: Value, number: usize, notes: &Mutex<Notes>) {
    let id = json!({"requestId": paused["requestId"]});
    if number <= MAX_RECORDED_REQUESTS
        && let Some(mut recorded) = without_body(&paused)
    {
        let content_type = header_text(&recorded.response.headers, &CONTENT_TYPE);
        let is_text = ["json", "html", "xml", "javascript", "text/plain"]
            .iter()
            .any(|it| content_type.contains(it));
        // To ask for the body of a stream would hold it up for ever.
        let is_stream = content_type.contains("stream") || content_type.contains("ndjson");
        if is_text
            && !is_stream
            && let Ok(body) = browser.call("Fetch.getResponseBody", id.clone()).await
        {
            let text = body["body"].as_str().unwrap_or_default();
            let is_base64 = body["base64Encoded"] == true;
            let bytes = if is_base64 {
                BASE64_STANDARD.decode(text).unwrap_or_default()
            } else {
                text.into()
            };
            recorded.response.body = bytes.into();
        }
        notes.lock().add(number, recorded);
    }
    browser.call("Fetch.continueRequest", id).await.ok();
}

fn without_body(paused: &Value) -> Option<Recorded> {
    let status =
        StatusCode::from_u16(paused["responseStatusCode"].as_u64()?.try_into().ok()?).ok()?;
    let headers = Named::to_headers(&Vec::deserialize(&paused["responseHeaders"]).ok()?);
    Some(Recorded {
        request: RecordedRequest::from_devtools(&paused["request"])?,
        response: RecordedResponse { status, headers, body: Default::default() },
    })
}

impl Notes {
    fn add(&mut self, number: usize, mut recorded: Recorded) {
        for body in [&mut recorded.request.body, &mut recorded.response.body] {
            if body.len() > MAX_BODY || self.recorded_bytes + body.len() > MAX_RECORDED_BYTES {
                body.clear();
            }
            self.recorded_bytes += body.len();
        }
        self.recording.insert(number, recorded);
    }

    fn note_typed(&mut self, payload: &Value) {
        let Ok(typed) = serde_json::from_str::<Typed>(payload.as_str().unwrap_or_default()) else {
            return;
        };
        if typed.value.is_empty() {
            return;
        }
        if typed.is_password {
            self.password = Some(typed.value);
        } else if self.password.is_none() || typed.is_beside_password {
            self.user = Some(typed.value);
        }
    }
}

async fn in_time<T>(
    call: impl Future<Output = Result<T, BrowserError>>,
) -> Result<T, BrowserError> {
    timeout(CALL_TIME, call).await.unwrap_or(Err(BrowserError::Ended("it does not answer".into())))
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
