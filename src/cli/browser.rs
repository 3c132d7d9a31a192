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

use super::output::{CommandResult, note, safe};
use super::proxy::signals;
use crate::formats::{
    MAX_RECORDED_REQUESTS, NameValue, Recorded, RecordedRequest, RecordedResponse, header_text,
};
use crate::system::browser::{Browser, BrowserError, BrowserEvent, BrowserEvents};

const TYPING_SCRIPT: &str = include_str!("typing.js");
/// The name of our scripts' world in each frame, and of the function by which they report.
const OUR_NAME: &str = "jarkeeper";
/// How often the browser's cookies are read. Once the person has closed it, it is too late to ask.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// A browser that takes longer than this over a call counts as dead.
const CALL_TIMEOUT: Duration = Duration::from_mins(1);
/// The largest body that is recorded. A login's messages are small, so a larger body is left out.
const MAX_BODY: usize = 1 << 20;
const MAX_RECORDED_BYTES: usize = 24 << 20;

/// What a person has done in the browser.
#[derive(Default)]
pub(super) struct ObservedLogin {
    /// The browser's cookies at the end, as JSON that can be imported.
    pub cookies: Value,
    pub recording: Vec<Recorded>,
    pub user: Option<String>,
    pub password: Option<String>,
}

/// What `typing.js` reports of a field.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct TypedField {
    value: String,
    is_password: bool,
    is_beside_password: bool,
}

/// Collects the browser's traffic, and the credentials that the person types.
#[derive(Default)]
struct Recorder {
    /// The requests with their responses, keyed by the order in which the responses came.
    recording: BTreeMap<usize, Recorded>,
    recorded_bytes: usize,
    user: Option<String>,
    password: Option<String>,
}

/// Opens `url`, and returns once the person is done.
pub(super) async fn watch_login(program: Option<&Path>, url: &Url) -> CommandResult<ObservedLogin> {
    if !cfg!(unix) {
        return Err(
            "--browser needs Linux or macOS. Use \"Copy as cURL\" and `jarkeeper import -`".into(),
        );
    }
    let stop = signals::until_stop(async || {})?;
    let (browser, events) = Browser::start(&Browser::find(program)?, &["about:blank".into()])?;
    let host = url.host_str().unwrap_or_default();
    note(format_args!("Log in to {}. Then close the window, or press Enter here.", safe(host)));

    let recorder = Mutex::new(Recorder::default());
    let cookies = tokio::select! {
        cookies = last_cookies(&browser, url) => cookies.map_err(|error| {
            format!("{error}. Without a display, use \"Copy as cURL\" and `jarkeeper import -`")
        })?,
        never = record_events(&browser, events, &recorder) => never,
        () = stop => return Err("interrupted, and nothing was imported".into()),
    };
    let Recorder { recording, user, password, .. } = recorder.into_inner();
    // With no password found, what looks like a name could be the password.
    let user = if password.is_some() { user } else { None };
    Ok(ObservedLogin { cookies, recording: recording.into_values().collect(), user, password })
}

/// Returns the cookies that the browser has when the person closes it or presses Enter. Fails if the
/// browser never had a page.
async fn last_cookies(browser: &Browser, url: &Url) -> Result<Value, BrowserError> {
    // The browser then pauses each of these responses until `record` has read it.
    let kinds = ["Document", "XHR", "Fetch", "Script"];
    let patterns = kinds.map(|kind| json!({"resourceType": kind, "requestStage": "Response"}));
    with_timeout(browser.call("Fetch.enable", json!({"patterns": patterns}))).await?;

    let mut enter = std::pin::pin!(enter_key());
    let mut watched_pages = BTreeSet::new();
    let mut last_seen = None;
    let mut has_pressed_enter = false;
    loop {
        match with_timeout(poll_browser(browser, url, &mut watched_pages)).await {
            Ok(Some(cookies)) if has_pressed_enter => return Ok(cookies),
            Ok(Some(cookies)) => last_seen = Some(cookies),
            // There is no page: either the last has been closed, or the first is yet to open.
            Ok(None) => {
                if let Some(cookies) = last_seen {
                    return Ok(cookies);
                }
            }
            // The browser has gone.
            Err(error) => return last_seen.ok_or(error),
        }
        tokio::select! {
            () = sleep(POLL_INTERVAL) => {}
            () = &mut enter, if !has_pressed_enter => has_pressed_enter = true,
        }
    }
}

/// Starts to watch each new page, and sends the very first to `url`. Returns the browser's cookies,
/// or `None` if it has no page.
async fn poll_browser(
    browser: &Browser,
    url: &Url,
    watched_pages: &mut BTreeSet<String>,
) -> Result<Option<Value>, BrowserError> {
    let targets = browser.targets().await?;
    for target in &targets {
        let first_url = watched_pages.is_empty().then_some(url);
        if watched_pages.insert(target.clone()) {
            // A page may have been closed meanwhile.
            watch_typing(browser, target, first_url).await.ok();
        }
    }
    // On its way out, the browser drops the session cookies.
    if targets.is_empty() {
        return Ok(None);
    }
    browser.call("Storage.getCookies", json!({})).await.map(Some)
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
async fn record_events(
    browser: &Browser,
    mut events: BrowserEvents,
    recorder: &Mutex<Recorder>,
) -> Value {
    let mut running = FuturesUnordered::new();
    let mut count = 0;
    loop {
        tokio::select! {
            Some(BrowserEvent { method, params, .. }) = events.recv() => match &*method {
                "Runtime.bindingCalled" => recorder.lock().add_typed_field(&params["payload"]),
                "Fetch.requestPaused" => {
                    count += 1;
                    running.push(record(browser, params, count, recorder));
                }
                _ => {}
            },
            Some(()) = running.next() => {}
            else => std::future::pending().await,
        }
    }
}

/// Records a response that the browser has paused, and lets the response go on to the page.
async fn record(browser: &Browser, paused: Value, number: usize, recorder: &Mutex<Recorder>) {
    let id = json!({"requestId": paused["requestId"]});
    if number <= MAX_RECORDED_REQUESTS
        && let Some(mut recorded) = without_body(&paused)
    {
        if has_readable_body(&recorded.response)
            && let Ok(body) = browser.call("Fetch.getResponseBody", id.clone()).await
        {
            recorded.response.body = decode_body(&body).into();
        }
        recorder.lock().add(number, recorded);
    }
    browser.call("Fetch.continueRequest", id).await.ok();
}

/// True if the body is text, and has an end. To ask for the body of a stream would hold it up for ever.
fn has_readable_body(response: &RecordedResponse) -> bool {
    const TEXT_TYPES: [&str; 5] = ["json", "html", "xml", "javascript", "text/plain"];
    let content_type = header_text(&response.headers, &CONTENT_TYPE);
    let is_text = TEXT_TYPES.iter().any(|name| content_type.contains(name));
    let is_stream = content_type.contains("stream") || content_type.contains("ndjson");
    is_text && !is_stream
}

/// Returns the bytes in a result of `Fetch.getResponseBody`.
fn decode_body(result: &Value) -> Vec<u8> {
    let text = result["body"].as_str().unwrap_or_default();
    if result["base64Encoded"] == true {
        BASE64_STANDARD.decode(text).unwrap_or_default()
    } else {
        text.into()
    }
}

/// Reads the request and the response's head from a `Fetch.requestPaused` event.
fn without_body(paused: &Value) -> Option<Recorded> {
    let code = u16::try_from(paused["responseStatusCode"].as_u64()?).ok()?;
    let status = StatusCode::from_u16(code).ok()?;
    let headers = NameValue::to_headers(&Vec::deserialize(&paused["responseHeaders"]).ok()?);
    Some(Recorded {
        request: RecordedRequest::from_devtools(&paused["request"])?,
        response: RecordedResponse { status, headers, body: Default::default() },
    })
}

impl Recorder {
    fn add(&mut self, number: usize, mut recorded: Recorded) {
        for body in [&mut recorded.request.body, &mut recorded.response.body] {
            if body.len() > MAX_BODY || self.recorded_bytes + body.len() > MAX_RECORDED_BYTES {
                body.clear();
            }
            self.recorded_bytes += body.len();
        }
        self.recording.insert(number, recorded);
    }

    /// Takes a report of `typing.js`. The user name is the last other field that was typed before the
    /// password, or beside it.
    fn add_typed_field(&mut self, payload: &Value) {
        let Ok(typed) = serde_json::from_str::<TypedField>(payload.as_str().unwrap_or_default())
        else {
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

async fn with_timeout<T>(
    call: impl Future<Output = Result<T, BrowserError>>,
) -> Result<T, BrowserError> {
    timeout(CALL_TIMEOUT, call)
        .await
        .unwrap_or(Err(BrowserError::Ended("it does not answer".into())))
}

/// Completes once the person presses Enter, and never if stdin has ended.
async fn enter_key() {
    let (sender, pressed) = oneshot::channel();
    std::thread::spawn(move || {
        if let Some(Ok(_)) = io::stdin().lines().next() {
            sender.send(()).ok();
        }
    });
    if pressed.await.is_err() {
        std::future::pending().await
    }
}
