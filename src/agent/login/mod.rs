//! Renewing a session by a `[site.login]` rule.

mod command;
mod error;
mod limiter;
mod renewal;
mod request;

pub(crate) use command::CommandRunner;
pub(crate) use command::LoginCommand;
pub(crate) use error::LoginError;
pub(crate) use renewal::Logins;
pub(crate) use request::check_login;
