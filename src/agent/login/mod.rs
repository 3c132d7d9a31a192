//! Keeping a session by a `[site.login]` rule.
//!
//! `renewal` is the whole story: an answer raises a `suspicion`, which `check` confirms; `limiter`
//! allows a login; `steps`, `browser` or a `command` carry it out; and the request is sent again.

mod browser;
mod check;
mod command;
mod error;
mod limiter;
mod memory;
mod navigation;
mod perform;
mod renewal;
mod steps;
mod suspicion;
mod totp;
mod trace;
mod variables;

pub(crate) use command::{CommandRunner, LoginCommand};
pub(crate) use error::LoginError;
pub(crate) use limiter::account_state;
pub(crate) use renewal::Logins;
pub(crate) use trace::{Trace, TraceLine};
pub(crate) use variables::check_secrets;
