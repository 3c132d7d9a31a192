//! Keeping a session by a `[site.login]` rule.
//!
//! We guess a great deal here: which form is the login, and whether a response means "logged out".
//! A guess may cost an extra GET. It may never send a password, repeat a write or report a success.
//!
//! # Terms
//!
//! - A *stranger* is a visitor with no cookies and no tokens. A *member* is one that has logged in.
//! - A *refusal* is a response that the site gives for lack of a session. It is what a stranger
//!   gets.
//! - The *check* is the rule's request that tells a member from a stranger, usually a GET of
//!   `page`.
//! - A *view* is what one visitor gets from the check, with the redirects on the way.
//! - An *entrance* is a link, a button or a redirect that leads to the login form.
//! - A *write* is a request that is not idempotent. A *replay* sends a refused request again.
//! - The *home* is the rule's `page`. The *gate* decides whether an account may log in now.
//!
//! # Where to start
//!
//! The decisions do no I/O, and are the place to start reading:
//!
//! - `exchange` is the state machine of one refused request.
//! - `evidence` compares responses with what a stranger gets.
//! - `outcome` decides whether a login worked.
//! - `agent::account` decides whether a login may start.
//!
//! The rest is the I/O around them. `logins` is the entry point, and `suspicion` examines every
//! response. `driver` carries out what `exchange` asks for: a `check`, or a login, which `perform`
//! makes of `steps`. Under `browser = true`, `chromium` comes before `perform`.

mod attempts;
mod check;
mod chromium;
mod context;
mod driver;
mod error;
mod evidence;
mod exchange;
mod logins;
mod logout;
mod outcome;
mod perform;
#[cfg(test)]
mod simulation;
mod steps;
mod suspicion;
mod trace;

pub(crate) use attempts::PastAttempt;
pub(super) use attempts::PastAttempts;
pub(crate) use chromium::lesson::{BrowserSettings, Lesson};
pub(super) use chromium::lesson::{ConfiguredRule, Lessons};
pub(crate) use chromium::login::{PersonsLogin, Teacher};
pub(super) use context::{LoginContext, is_abandoned};
pub(super) use driver::{Delivered, RefusalNote};
pub(crate) use error::LoginError;
pub(super) use exchange::EarlierHops;
pub(super) use logins::Logins;
pub(crate) use logins::Proof;
pub(crate) use steps::{CommandRunner, LoginCommand};
pub(crate) use trace::{Trace, TraceLine};

/// Returns the time by the system's clock.
fn now() -> crate::cookie::Timestamp {
    std::time::SystemTime::now().into()
}
