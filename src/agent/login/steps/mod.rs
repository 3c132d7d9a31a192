//! The requests that a login is made of: plain steps, browsing to a form, and a command.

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
pub(super) use navigation::{LoadedPage, Navigator, Purpose};
pub(super) use request::build;
pub(super) use run::{browse, run, store_session_values};
pub(super) use session::MadeSession;
