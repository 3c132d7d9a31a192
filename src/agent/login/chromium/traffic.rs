//! A browser's requests. It has no network of its own: it hands each request to us, and we send it as
//! any other, record it, and give the response back.

use std::collections::BTreeMap;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::header::{
    ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, HOST, TRANSFER_ENCODING,
};
use http::{HeaderValue, Method};
use http_body_util::{BodyExt, Limited};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::Instant;
use url::Url;

use super::password_watch::{BlockReason, PasswordContent, PasswordWatch};
use crate::agent::attempt::Availability;
use crate::agent::learn::PasswordPlace;
use crate::agent::login::error::LoginError;
use crate::agent::login::now;
use crate::agent::login::outcome::SecretFate;
use crate::agent::login::steps::{Navigator, ReachedBy, names_other_host};
use crate::agent::page::{MAX_PAGE_BYTES, decompress};
use crate::formats::{
    MAX_RECORDED_REQUESTS, NameValue, Recorded, RecordedRequest, RecordedResponse, Resource,
    header_text,
};
use crate::system::browser::{Browser, BrowserEvent, BrowserEvents};
use crate::upstream::Upload;

/// The largest body that is handed to the browser. An application's scripts can be this large.
const MAX_BODY: usize = 32 << 20;
const MAX_RECORDED_BYTES: usize = 32 << 20;
/// A call that takes longer is taken for a long poll, which the page does not wait for.
const CALL_TIME: Duration = Duration::from_secs(2);
/// How long a call that may have the password is waited for. A server takes a while to hash it.
const LOGIN_CALL_TIME: Duration = Duration::from_secs(10);

/// What has passed between the browser and the origins so far.
#[derive(Default)]
pub(super) struct Traffic {
    pub watch: PasswordWatch,
    /// The frame that we have typed the password in.
    pub typed_in: Option<Url>,
    /// The page on which we have clicked a link, until the next page is asked for.
    pub clicked_on: Option<Url>,
    /// How the browser came to the host that it is on.
    pub reached_by: ReachedBy,
    /// Why the latest page failed to load, or why we held back a request that may have been the login.
    pub trouble: Option<LoginError>,
    /// How many requests the browser has made.
    pub requests: usize,
    /// True once a call that followed the password has had its response.
    pub has_response_after_password: bool,
    /// The requests to the hosts that may get the password, by their numbers.
    recording: BTreeMap<usize, Recorded>,
    recorded_bytes: usize,
    in_flight: BTreeMap<usize, InFlight>,
}

/// A request that has had no response yet.
struct InFlight {
    /// True if the login cannot go on without the response, however restless the page is.
    is_awaited: bool,
    /// When the request stops counting as activity, if it ever does.
    until: Option<Instant>,
}

/// Whether the browser is waiting for an origin.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum NetworkActivity {
    Idle,
    /// Only calls are in flight, of which some pages always have one.
    Calling,
    /// A page, a script or the password is in flight.
    Loading,
}

/// Whether a request's host may get the password.
#[derive(PartialEq)]
enum HostTrust {
    /// The host is the site's own or a provider's, and its exchanges are recorded.
    Trusted,
    Foreign,
}

/// Sends one browser's requests.
pub(super) struct Relay<'r, 'a> {
    pub browser: &'r Browser,
    pub navigator: &'r Navigator<'a>,
    pub traffic: &'r Mutex<Traffic>,
    /// The requests that show the password take turns, so that the first refusal stops the rest.
    pub password_turn: tokio::sync::Mutex<()>,
}

impl Traffic {
    /// Returns what the browser is waiting for. Calls that are taken for long polls do not count.
    pub(super) fn activity(&self, now: Instant) -> NetworkActivity {
        let mut activity = NetworkActivity::Idle;
        for request in self.in_flight.values() {
            if request.until.is_none_or(|until| now < until) {
                if request.is_awaited {
                    return NetworkActivity::Loading;
                }
                activity = NetworkActivity::Calling;
            }
        }
        activity
    }

    /// True if any request has had no response, even one that has been taken for a long poll.
    pub(super) fn has_open_request(&self) -> bool {
        !self.in_flight.is_empty()
    }

    pub(super) fn take_recording(&mut self) -> Vec<Recorded> {
        std::mem::take(&mut self.recording).into_values().collect()
    }

    /// Counts a request as in flight, and returns its number.
    fn start(
        &mut self,
        request: &RecordedRequest,
        resource: Resource,
        content: PasswordContent,
    ) -> usize {
        if resource == Resource::Document
            && let Some(page) = self.clicked_on.take()
            && names_other_host(&request.url, &page)
        {
            self.reached_by = ReachedBy::ForeignLink;
        }
        let is_write = !request.method.is_safe();
        let (is_awaited, limit) = match (resource, content) {
            (Resource::Document | Resource::Script, _) => (true, None),
            (_, PasswordContent::Password(PasswordPlace::InField)) => (true, None),
            (_, PasswordContent::Password(PasswordPlace::InHeader)) => {
                (true, Some(LOGIN_CALL_TIME))
            }
            (_, PasswordContent::PerhapsPassword) if is_write => (true, Some(LOGIN_CALL_TIME)),
            _ => (false, Some(CALL_TIME)),
        };
        self.requests += 1;
        let until = limit.map(|limit| Instant::now() + limit);
        self.in_flight.insert(self.requests, InFlight { is_awaited, until });
        self.requests
    }

    /// Adds an exchange to the recording. A body beyond the limits is left out.
    fn record(&mut self, number: usize, mut recorded: Recorded) {
        let size = recorded.response.body.len();
        if size > MAX_PAGE_BYTES || self.recorded_bytes + size > MAX_RECORDED_BYTES {
            recorded.response.body = Bytes::new();
        }
        self.recorded_bytes += recorded.response.body.len();
        self.recording.insert(number, recorded);
    }
}

impl Relay<'_, '_> {
    /// Deals with the browser's events until it ends.
    pub(super) async fn run(&self, mut events: BrowserEvents) {
        let mut running = FuturesUnordered::new();
        loop {
            tokio::select! {
                event = events.recv() => match event {
                    Some(event) => running.push(self.handle(event)),
                    None => return,
                },
                Some(()) = running.next() => {}
            }
        }
    }

    /// Deals with one event. A call to the browser fails only if its page has gone, and then nobody
    /// waits for it, so such errors are ignored.
    async fn handle(&self, BrowserEvent { method, session, params }: BrowserEvent) {
        match (method.as_str(), &session) {
            ("Page.javascriptDialogOpening", Some(session)) => {
                // A message is closed, and a question is answered with no.
                let choice = json!({"accept": params["type"] == "beforeunload"});
                self.browser.call_in(session, "Page.handleJavaScriptDialog", choice).await.ok();
            }
            ("Fetch.requestPaused", _) => self.complete_request(&params).await,
            _ => {}
        }
    }

    /// Gives the browser the response to a request that it has paused, or fails that request.
    async fn complete_request(&self, paused: &Value) {
        let id = &paused["requestId"];
        let Some(response) = self.respond_to(paused).await else {
            let failure = json!({"requestId": id, "errorReason": "Failed"});
            self.browser.call("Fetch.failRequest", failure).await.ok();
            return;
        };
        let fulfilment = json!({
            "requestId": id,
            "responseCode": response.status.as_u16(),
            "responsePhrase": response.status.canonical_reason().unwrap_or("Unknown"),
            "responseHeaders": NameValue::from_headers(&response.headers),
            "body": BASE64_STANDARD.encode(&response.body),
        });
        self.browser.call("Fetch.fulfillRequest", fulfilment).await.ok();
    }

    /// Returns the response for a request that the browser has paused, or `None` if the request is
    /// to fail.
    async fn respond_to(&self, paused: &Value) -> Option<RecordedResponse> {
        let request = RecordedRequest::from_devtools(&paused["request"])?;
        let resource = match paused["resourceType"].as_str()? {
            "Document" => Resource::Document,
            "Script" | "Stylesheet" => Resource::Script,
            "Image" => Resource::Decoration,
            // A login needs none of these, and the last never ends.
            "Font" | "Media" | "Prefetch" | "CSPViolationReport" | "EventSource" => return None,
            _ => Resource::Call,
        };
        let content = self.traffic.lock().watch.content_of(&request, resource);
        let number = self.traffic.lock().start(&request, resource, content);
        let may_be_login = content != PasswordContent::Nothing && !request.method.is_safe();
        let follows_password = resource == Resource::Call
            && request.method != Method::OPTIONS
            && !may_be_login
            && self.traffic.lock().watch.fate != SecretFate::NotSent;
        let mut response = None;
        if number <= MAX_RECORDED_REQUESTS {
            response = self.pass_on(number, request, resource, content).await;
        }
        let mut traffic = self.traffic.lock();
        traffic.in_flight.remove(&number);
        traffic.has_response_after_password |= follows_password && response.is_some();
        response
    }

    /// Sends the request if it may go, and records it if it went to the site. Returns `None` if it
    /// is to fail.
    async fn pass_on(
        &self,
        number: usize,
        request: RecordedRequest,
        resource: Resource,
        content: PasswordContent,
    ) -> Option<RecordedResponse> {
        let trace = self.navigator.trace;
        let mut _turn = None;
        if matches!(content, PasswordContent::Password(_)) {
            _turn = Some(self.password_turn.lock().await);
        }
        let trust = match self.admit(&request, resource, content) {
            Ok(trust) => trust,
            Err(reason) => {
                tracing::debug!(?reason, "a browser's request is held back");
                let origin = request.url.origin().ascii_serialization();
                trace.note(match reason {
                    BlockReason::ForeignHost => format!(
                        "A request to {origin} was held back, since it must not get the password."
                    ),
                    BlockReason::Repeat => {
                        "A request was held back, since it would try the password again.".into()
                    }
                });
                return None;
            }
        };

        let response = match self.send(&request).await {
            Ok(response) => response?,
            Err(error) => {
                let may_matter =
                    resource == Resource::Document || content != PasswordContent::Nothing;
                if trust == HostTrust::Trusted && may_matter {
                    self.traffic.lock().trouble = Some(error);
                }
                return None;
            }
        };
        if trust == HostTrust::Foreign {
            return Some(response);
        }
        let status = response.status;
        let availability = Availability::of(status, &response.headers, now());
        let mut traffic = self.traffic.lock();
        if resource == Resource::Document || !request.method.is_safe() {
            let url = traffic.watch.shown(&request.url);
            trace.request(format!("{} {url} {}", request.method, status.as_u16()));
        }
        traffic.watch.note_response(&request, content, status, availability);
        if resource == Resource::Document && availability.is_outage {
            traffic.trouble = Some(LoginError::Outage(status, availability.retry_after));
        }
        if resource != Resource::Decoration {
            traffic.record(number, Recorded { request, response: response.clone() });
        }
        Some(response)
    }

    /// Decides whether the request may go, and returns whether its host may get the password.
    fn admit(
        &self,
        request: &RecordedRequest,
        resource: Resource,
        content: PasswordContent,
    ) -> Result<HostTrust, BlockReason> {
        let mut traffic = self.traffic.lock();
        if resource == Resource::Document
            && let Some(home) = &self.navigator.rule().home
            && home.host() == request.url.host()
        {
            traffic.reached_by = ReachedBy::Site;
        }
        let from = traffic.typed_in.as_ref().unwrap_or(&request.url);
        match self.navigator.require_trusted_by_way(from, &request.url, traffic.reached_by) {
            Ok(()) => {
                // A preflight has only the names of the headers that are to follow.
                if request.method != Method::OPTIONS {
                    traffic.watch.admit(request, content)?;
                }
                Ok(HostTrust::Trusted)
            }
            Err(why_foreign) => {
                if let Err(reason) = traffic.watch.admit_foreign(request, resource) {
                    let may_be_login = match content {
                        PasswordContent::Password(_) => true,
                        PasswordContent::PerhapsPassword => request.method != Method::GET,
                        PasswordContent::Nothing => false,
                    };
                    if may_be_login {
                        traffic.trouble = Some(why_foreign);
                    }
                    return Err(reason);
                }
                Ok(HostTrust::Foreign)
            }
        }
    }

    /// Sends the request without the jar's cookies, and reads and decompresses its response.
    /// Returns `None` for a response that cannot be handed over whole.
    async fn send(
        &self,
        request: &RecordedRequest,
    ) -> Result<Option<RecordedResponse>, LoginError> {
        let mut outbound = self.navigator.request_to(&request.url, request.method.clone())?.request;
        let headers = &mut outbound.head.headers;
        let mut own = request.headers.clone();
        own.remove(HOST);
        headers.extend(own);
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
        if !request.method.is_safe() {
            headers.insert(CONTENT_LENGTH, request.body.len().into());
        }
        let upload = Upload::of_bytes(request.body.to_vec());
        let response = self.navigator.fetcher.send_without_jar(outbound, &upload).await?;

        let (mut head, download) = response.into_parts();
        if header_text(&head.headers, &CONTENT_TYPE).starts_with("text/event-stream") {
            return Ok(None);
        }
        let Ok(encoded) = Limited::new(download, MAX_BODY).collect().await else { return Ok(None) };
        let coding = head.headers.clone();
        let decode = move || decompress(&coding, encoded.to_bytes(), MAX_BODY);
        let body = tokio::task::spawn_blocking(decode).await.unwrap_or_default();
        for name in [CONTENT_ENCODING, CONTENT_LENGTH, TRANSFER_ENCODING] {
            head.headers.remove(name);
        }
        Ok(Some(RecordedResponse { status: head.status, headers: head.headers, body }))
    }
}
