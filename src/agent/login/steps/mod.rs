//! The requests that a login is made of: plain steps, browsing to a form, and a command.
//!
//! - `run` carries out one step. `request` builds it, and `response` judges it and makes its
//!   captures.
//! - `navigation` sends every request, and decides where the credentials may go.
//! - `browser` goes to a login form and fills it in, with no real browser. `browsing` decides how.
//! - `command` runs a login that is a program, and `session` installs one that was made elsewhere.
//! - `turn` fetches the tokens that are good for one request.

mod browser;
mod browsing;
mod command;
mod navigation;
mod request;
mod response;
mod run;
mod session;
mod turn;

pub(super) use browser::{Browsed, FormPolicy, Visitor, names_other_host};
pub(super) use command::run_command;
pub(crate) use command::{CommandRunner, LoginCommand};
pub(super) use navigation::{LoadedPage, Navigator, ReachedBy, RequestPurpose};
pub(super) use request::build;
pub(super) use run::{browse, run, store_session_values};
pub(super) use session::MadeSession;
