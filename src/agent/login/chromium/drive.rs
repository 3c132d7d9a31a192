//! One login in a headless browser, from its start to its end.

use std::path::Path;
use std::time::Duration;

use http::header::USER_AGENT;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};
use url::Url;

use super::moves::{LoginInputs, Move, ScreenEnd, ScreenFields, TypingProgress, next_move};
use super::pages::{Interaction, Pages};
use super::traffic::{NetworkActivity, Relay, Traffic};
use crate::agent::learn::TypedCredentials;
use crate::agent::login::error::LoginError;
use crate::agent::login::outcome::SecretFate;
use crate::agent::login::steps::Navigator;
use crate::agent::page::{Buttons, Element, Screen};
use crate::agent::request::shown;
use crate::agent::values::TemplateScope;
use crate::system::browser::Browser;

const FLAGS: [&str; 14] = [
    "--headless",
    "--window-size=1280,900",
    // The page can tell that a program drives the browser, and we do not hide that.
    "--enable-automation",
    // What does not come to us as a request, such as a WebSocket, has no way out.
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--no-proxy-server",
    "--force-webrtc-ip-handling-policy=disable_non_proxied_udp",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-extensions",
    "--disable-breakpad",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--no-startup-window",
];

/// The pause between two looks at the screen. Waits are counted in looks, since a page that is busy
/// computing holds up a look, and has not been quiet meanwhile.
const LOOK_INTERVAL: Duration = Duration::from_millis(150);
/// After so many looks, a page that never stops making calls counts as quiet.
const RESTLESS_LOOKS: u32 = 30;
/// How long slow calls are waited for, if without them the login would end with nothing to show.
const SLOW_CALL_TIMEOUT: Duration = Duration::from_secs(15);
/// How many looks a page gets to react to Enter, before a button is tried.
const LOOKS_AFTER_ENTER: u32 = 10;

/// Where a browser's login has ended.
pub(super) struct BrowserResult {
    /// The browser's cookies, as JSON that can be imported.
    pub cookies: Value,
    /// Why the login has failed, unless a check shows that it has not.
    pub doubt: Option<LoginError>,
}

/// Does in the browser what a person would: looks at the screen, types and clicks.
struct BrowserDriver<'p, 'a> {
    pages: Pages<'p>,
    navigator: &'p Navigator<'a>,
    values: TemplateScope<'a>,
    credentials: &'p TypedCredentials,
    traffic: &'p Mutex<Traffic>,
    progress: TypingProgress,
}

/// Starts the browser `program`, and logs in at `page`. What became of the password is left in
/// `traffic`, even if this is cut short.
pub(super) async fn drive(
    navigator: &Navigator<'_>,
    program: &Path,
    page: &Url,
    credentials: &TypedCredentials,
    traffic: &Mutex<Traffic>,
) -> Result<BrowserResult, LoginError> {
    let mut flags = Vec::from(FLAGS.map(String::from));
    let first_request = navigator.request_to(page, http::Method::GET)?.request;
    if let Some(user_agent) = first_request.head.headers.get(USER_AGENT)
        && let Ok(name) = user_agent.to_str()
    {
        flags.push(format!("--user-agent={name}"));
    }
    let (browser, events) = Browser::start(program, &flags)?;
    browser.call("Fetch.enable", json!({})).await?;
    navigator.trace.request("In a browser:".into());

    let relay = Relay { browser: &browser, navigator, traffic, password_turn: Default::default() };
    let log_in = async {
        let pages = Pages::open(&browser, page).await?;
        let values = navigator.values.clone();
        let progress = TypingProgress::default();
        BrowserDriver { pages, navigator, values, credentials, traffic, progress }
            .log_in(page)
            .await
    };
    let serve = async {
        relay.run(events).await;
        // The browser has ended, and the next call to it will say why.
        std::future::pending().await
    };
    tokio::select! {
        arrival = log_in => arrival,
        never = serve => never,
    }
}

impl BrowserDriver<'_, '_> {
    async fn log_in(mut self, page: &Url) -> Result<BrowserResult, LoginError> {
        let ending = loop {
            let (screen, next) = self.wait_for_next_move().await?;
            match next {
                Move::Fill(fields) => self.fill(&screen, fields).await?,
                Move::ClickEntrance(element, words) => {
                    self.navigator
                        .trace
                        .note(format!("It has no login form, so {words:?} is clicked."));
                    self.progress.entrances_tried.push(words);
                    self.traffic.lock().clicked_on = url_of(&screen, element).ok();
                    self.pages.click(element).await?;
                }
                Move::End(ending) => break ending,
            }
        };

        let place = shown(page);
        let fate = self.traffic.lock().watch.fate;
        if matches!(fate, SecretFate::NotSent | SecretFate::Unanswered) {
            let trouble = self.traffic.lock().trouble.take();
            return Err(why_password_unjudged(ending, fate, trouble, place));
        }
        Ok(BrowserResult { cookies: self.pages.cookies().await?, doubt: error_for(ending, place) })
    }

    /// Looks at the screen until it has called for the same move for long enough.
    async fn wait_for_next_move(&mut self) -> Result<(Screen, Move), LoginError> {
        let inputs = LoginInputs {
            has_user: self.credentials.user.is_some(),
            has_totp: self.credentials.has_totp,
            form_action: self.navigator.rule().form_action.as_deref(),
        };
        let mut last_move = None;
        let mut last_requests = 0;
        let mut steady_looks = 0;
        let mut quiet_looks = 0;
        let mut slow_calls_deadline = None;
        loop {
            sleep(LOOK_INTERVAL).await;
            let screen = self.pages.screen().await?;
            let next = next_move(&screen, &self.progress, inputs);
            let traffic = self.traffic.lock();
            let now = Instant::now();
            let mut activity = traffic.activity(now);
            if ends_with_nothing(&next, &traffic) && traffic.has_open_request() {
                let deadline = *slow_calls_deadline.get_or_insert(now + SLOW_CALL_TIMEOUT);
                if now < deadline {
                    activity = NetworkActivity::Loading;
                }
            }

            let is_loading = activity == NetworkActivity::Loading
                || screen.frames.iter().any(|frame| frame.is_loading);
            let is_steady = last_move.as_ref() == Some(&next);
            let is_quiet = is_steady
                && !is_loading
                && activity == NetworkActivity::Idle
                && traffic.requests == last_requests;
            steady_looks = if is_steady { steady_looks + 1 } else { 0 };
            quiet_looks = if is_quiet { quiet_looks + 1 } else { 0 };

            let needed = quiet_looks_before(&next, traffic.watch.fate);
            let is_restless = !is_loading && steady_looks >= needed + RESTLESS_LOOKS;
            if quiet_looks >= needed || is_restless {
                return Ok((screen, next));
            }
            last_requests = traffic.requests;
            last_move = Some(next);
        }
    }

    /// Types the credentials, and sends the form. If the page has changed meanwhile, nothing is sent.
    async fn fill(&mut self, screen: &Screen, fields: ScreenFields) -> Result<(), LoginError> {
        let ScreenFields { user, password, code, buttons } = fields;
        let Some(last_field) = code.last().copied().or(password).or(user) else {
            // The form has no field for the name, and must not be chosen again.
            self.progress.has_typed_user = true;
            return Ok(());
        };
        let url = url_of(screen, last_field)?;
        let reached_by = self.traffic.lock().reached_by;
        self.navigator.require_trusted_by_way(&url, &url, reached_by)?;
        // A fresh code may have to be waited for, and the form is then filled in at one go.
        let digits = if code.is_empty() { String::new() } else { self.values.get("totp").await? };

        let mut roles = Vec::new();
        if let (Some(field), Some(name)) = (user, &self.credentials.user) {
            if self.pages.type_in(field, name).await? == Interaction::Missed {
                return Ok(());
            }
            self.progress.has_typed_user = true;
            roles.push("`user`");
        }
        if password.is_some() || !code.is_empty() {
            let mut traffic = self.traffic.lock();
            traffic.watch.note_typed(self.credentials);
            traffic.typed_in = Some(url.clone());
            traffic.trouble = None;
        }
        if let (Some(field), Some(secret)) = (password, &self.credentials.password) {
            // A page that draws its form anew after the name has not been given the password yet.
            if self.pages.type_in(field, secret).await? == Interaction::Missed {
                return Ok(());
            }
            self.progress.has_typed_password = true;
            roles.push("`password`");
        }
        if !code.is_empty() {
            self.progress.has_typed_code = true;
            roles.push("`totp`");
        }
        self.navigator.trace.note(format!(
            "The form at {} gets {}.",
            shown(&url),
            roles.join(", ")
        ));
        let requests_before_code = self.requests();
        self.type_code(&code, &digits).await?;

        // A script enables its button a moment later, or sends a whole code by itself.
        sleep(2 * LOOK_INTERVAL).await;
        if !code.is_empty() && self.requests() != requests_before_code {
            return Ok(());
        }
        self.submit(buttons, last_field).await
    }

    /// Sends a form: by its certain button, else by Enter in `last_field`, else by its
    /// likeliest button.
    async fn submit(&self, buttons: Buttons, last_field: Element) -> Result<(), LoginError> {
        if let Some(button) = buttons.certain
            && self.pages.click(button).await? == Interaction::Done
        {
            return Ok(());
        }
        let requests_before = self.requests();
        self.pages.press_enter(last_field).await?;
        let Some(button) = buttons.possible else { return Ok(()) };
        for _ in 0..LOOKS_AFTER_ENTER {
            sleep(LOOK_INTERVAL).await;
            if self.requests() != requests_before || !self.pages.is_shown(last_field).await? {
                return Ok(());
            }
        }
        self.pages.click(button).await?;
        Ok(())
    }

    /// Types a one-time code into one field, or into one field for each digit.
    async fn type_code(&self, fields: &[Element], digits: &str) -> Result<(), LoginError> {
        if let [field] = fields {
            self.pages.type_in(*field, digits).await?;
            return Ok(());
        }
        for (field, digit) in fields.iter().zip(digits.chars()) {
            self.pages.type_in(*field, &digit.to_string()).await?;
        }
        Ok(())
    }

    /// Returns how many requests the browser has made so far.
    fn requests(&self) -> usize {
        self.traffic.lock().requests
    }
}

/// Returns the error that `ending` suggests, or `None` if the screen looks logged in.
fn error_for(ending: ScreenEnd, place: String) -> Option<LoginError> {
    match ending {
        ScreenEnd::Landed => None,
        ScreenEnd::StillAsked => Some(LoginError::StillRefused(place)),
        ScreenEnd::NeedsCode => Some(LoginError::NeedsCode(place)),
        ScreenEnd::Captcha => Some(LoginError::Captcha(place)),
        ScreenEnd::TwoForms => Some(LoginError::TwoFormsOnScreen(place)),
        ScreenEnd::NoForm => Some(LoginError::NoFormOnScreen(place)),
    }
}

/// Returns the best explanation for a login in which no origin has judged the password. `trouble`
/// is why a request failed or was held back, if one was.
fn why_password_unjudged(
    ending: ScreenEnd,
    fate: SecretFate,
    trouble: Option<LoginError>,
    place: String,
) -> LoginError {
    match (ending, trouble) {
        (ScreenEnd::Captcha, _) => LoginError::Captcha(place),
        (_, Some(trouble)) => trouble,
        _ if fate == SecretFate::Unanswered => LoginError::NoVerdict(place),
        (ScreenEnd::Landed | ScreenEnd::StillAsked, None) => LoginError::NothingSent(place),
        (ScreenEnd::NeedsCode, None) => LoginError::NeedsCode(place),
        (ScreenEnd::TwoForms, None) => LoginError::TwoFormsOnScreen(place),
        (ScreenEnd::NoForm, None) => LoginError::NoFormOnScreen(place),
    }
}

/// True if `next` would end the login with no form found, or with no call that shows a session.
fn ends_with_nothing(next: &Move, traffic: &Traffic) -> bool {
    match next {
        Move::End(ScreenEnd::NoForm) => true,
        Move::End(ScreenEnd::Landed) => !traffic.has_response_after_password,
        _ => false,
    }
}

/// Returns for how many looks a page must have been quiet before the move `next`. To give up takes
/// longest.
fn quiet_looks_before(next: &Move, fate: SecretFate) -> u32 {
    match next {
        Move::Fill(ScreenFields { password: Some(_), .. }) => 2,
        Move::Fill(_) | Move::ClickEntrance(..) => 4,
        Move::End(ScreenEnd::StillAsked) if fate == SecretFate::Refused => 4,
        // The application now makes the calls that show how it carries its session.
        Move::End(
            ScreenEnd::Landed | ScreenEnd::NeedsCode | ScreenEnd::Captcha | ScreenEnd::TwoForms,
        ) => 8,
        Move::End(ScreenEnd::StillAsked | ScreenEnd::NoForm) => 20,
    }
}

/// Returns the URL of the frame that has `element`.
fn url_of(screen: &Screen, element: Element) -> Result<Url, LoginError> {
    let url = screen.frames.get(element.frame).and_then(|frame| Url::parse(&frame.url).ok());
    url.ok_or(LoginError::ForeignOrigin("a frame with no origin".into()))
}
