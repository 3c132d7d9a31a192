//! Why a login failed. No message holds a secret.

use std::process::ExitStatus;
use std::time::Duration;

use http::{HeaderName, StatusCode};

use crate::agent::error::FetchError;
use crate::agent::learn::Untraced;
use crate::agent::page::Limit;
use crate::agent::values::ValueError;
use crate::observe::LoginReason;
use crate::store::StoreError;
use crate::system::browser::BrowserError;

/// The advice for a login that needs JavaScript.
const CURES_FOR_SCRIPT: &str = "run `jarkeeper login URL --user NAME --save FILE` once, which learns \
    its steps in a browser, or add `browser = true` to the rule";

/// Why a login, a check or a logout failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum LoginError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error(transparent)]
    Value(#[from] ValueError),
    #[error(transparent)]
    Browser(#[from] BrowserError),
    #[error(transparent)]
    Untraced(#[from] Untraced),
    /// An error in one step. The number is the step's, counted from 1.
    #[error("in step {0}, {1}")]
    InStep(usize, Box<Self>),
    #[error("this jar is not among the site rule's `jars` or `accounts`. Name another with --jar")]
    NoAccount,
    #[error("a step's URL is not valid")]
    BadUrl,
    #[error("the header {0} has a control character")]
    BadHeader(HeaderName),
    #[error("the value for the cookie {0} has a semicolon or a control character")]
    BadCookie(String),
    #[error("the origin has no room for another session")]
    NoRoom,
    #[error("the origin answered {0}")]
    Status(StatusCode),
    /// The origin is failing or busy. The duration is the wait that its response asked for.
    #[error("the origin answered {0}")]
    Outage(StatusCode, Option<Duration>),
    /// An earlier Retry-After still holds, for this many seconds.
    #[error("it has asked to be left alone for another {0} s")]
    Busy(u64),
    #[error(
        "the response from {place} is not the step's `success`. Expected: {expected}. \
         Got: {actual}. Check the credentials"
    )]
    NoSuccess { place: String, expected: String, actual: String },
    #[error(
        "the response from {place} has nothing to capture as `{name}`. Expected: {expected}. \
         Got: {actual}"
    )]
    NotCaptured { name: String, place: String, expected: String, actual: String },
    #[error(
        "it leads to {0}, which must not get the credentials. If it may, list its host in `providers`"
    )]
    ForeignOrigin(String),
    #[error(
        "it leads from HTTPS to {0}, which must not get the credentials. Mend the site's links, or give a `page` that starts with http:"
    )]
    Downgrade(String),
    #[error("it was redirected more than {0} times")]
    TooManyRedirects(usize),
    #[error("it went through more than {0} pages")]
    TooManyPages(usize),
    #[error(
        "{0} is shown with no session, and has no login form or link to one. Give as `page` one that needs the login"
    )]
    NoForm(String),
    #[error(
        "{0} refuses a request with no session, but has no login form and leads to none. Give as `page` the one where a person logs in. If its form needs JavaScript, {CURES_FOR_SCRIPT}"
    )]
    RefusesWithoutForm(String),
    #[error("the browser shows no login form at {0}, and no way to one")]
    NoFormOnScreen(String),
    #[error(
        "the browser shows two forms at {0} that could be the login, so neither got the password"
    )]
    TwoFormsOnScreen(String),
    #[error(
        "the form at {0} was filled in, but its page sent no request. It may log in over a WebSocket, which the browser is not given"
    )]
    NothingSent(String),
    #[error("the form at {0} was sent, but the origin is failing or busy")]
    NoVerdict(String),
    #[error(
        "the rule has no password for the browser. Log in yourself, with `jarkeeper login --browser`"
    )]
    NeedsPerson,
    #[error("the recording has no request to {0}")]
    NotInRecording(String),
    #[error("they gave no session")]
    NoSession,
    #[error("what the browser has taught does not fit the rule: {0}")]
    BadRecipe(String),
    #[error("{0} is too large to read, since {1}. What the login needs is not in its first part")]
    TooLarge(String, Limit),
    #[error(
        "{} has two forms that could be the login, for {} and for {}. Name the right one's path as `form_action`", .0, .1[0], .1[1]
    )]
    TwoForms(String, [String; 2]),
    #[error(
        "the form at {0} is not the one by which the site logs in, so it did not get the password"
    )]
    UnknownForm(String),
    #[error("the login at {0} needs JavaScript. Either {CURES_FOR_SCRIPT}")]
    NeedsScript(String),
    #[error("the login at {0} has a captcha. Log in yourself, with `jarkeeper login --browser`")]
    Captcha(String),
    #[error("{0} asks for a one-time code. Give its key as `totp`")]
    NeedsCode(String),
    #[error("{0} still refuses after the login. Check the credentials")]
    StillRefused(String),
    #[error(
        "{0} still refuses after the login. Check the credentials. The form also has a script, which was not run: if it needs JavaScript, {CURES_FOR_SCRIPT}"
    )]
    StillRefusedWithScript(String),
    #[error("it took longer than its timeout of {}", humantime::format_duration(*.0))]
    Timeout(Duration),
    #[error("{0} ended with {1}")]
    CommandFailed(String, ExitStatus),
    #[error("cannot run {0}: {1}")]
    CannotRun(String, std::io::Error),
    #[error("it could not keep its place in the store, and another process has taken over")]
    LeaseLost,
    #[error("{}", .0.sentence())]
    Denied(LoginReason),
}

impl LoginError {
    /// Wraps the error to say that it came in the step with this index, counted from 0.
    pub(super) fn in_step(self, index: usize) -> Self {
        Self::InStep(index + 1, self.into())
    }

    /// True if a browser may log in where the plain form could not. No origin has judged the
    /// password.
    pub(crate) fn calls_for_browser(&self) -> bool {
        matches!(
            self,
            Self::NeedsScript(_)
                | Self::NoForm(_)
                | Self::RefusesWithoutForm(_)
                | Self::TooLarge(..)
        )
    }

    /// True if our own store failed, which says nothing of the origin or the password.
    pub(super) fn is_from_store(&self) -> bool {
        matches!(self, Self::Fetch(FetchError::Store(_) | FetchError::NotStored(_)))
    }
}

impl From<StoreError> for LoginError {
    fn from(error: StoreError) -> Self {
        Self::Fetch(error.into())
    }
}

/// Runs `work`, and fails with [`LoginError::Timeout`] if it takes longer than `limit`.
pub(super) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, LoginError>>,
) -> Result<T, LoginError> {
    tokio::time::timeout(limit, work).await.unwrap_or(Err(LoginError::Timeout(limit)))
}
