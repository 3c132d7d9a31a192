//! Keeping a session by a `[site.login]` rule.
//!
//! We guess a great deal here: which form is the login, and whether a response means "logged out".
//! A guess may cost an extra GET. It may never send a password, repeat a write or report a success.
//!
//! The decisions do no I/O, and are the place to start reading:
//!
//! - `exchange` is the state machine of one refused request.
//! - `evidence` compares responses with what a request with no session gets.
//! - `outcome` decides whether a login worked.
//! - `agent::account` decides whether a login may start.
//!
//! The rest is the I/O around them. `logins` is the way in, and `suspicion` is the look that every
//! response gets. `driver` carries out what `exchange` asks for: a `check`, or a login, which
//! `perform` makes of `steps`. Under `browser = true`, `chromium` comes before that.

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
pub(super) use chromium::lesson::{Lessons, Written};
pub(crate) use chromium::login::{PersonsLogin, Teacher};
pub(super) use context::{LoginContext, is_abandoned};
pub(super) use driver::{Delivered, Refusal};
pub(crate) use error::LoginError;
pub(super) use exchange::EarlierHops;
pub(super) use logins::Logins;
pub(crate) use logins::Proof;
pub(crate) use steps::{CommandRunner, LoginCommand};
pub(crate) use trace::{Trace, TraceLine};
